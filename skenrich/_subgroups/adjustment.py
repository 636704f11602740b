"""What the covariates add to an analysis in subgroups."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skenrich._data.kinds import LOGRANK
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.plan import EffectSettings
from skenrich._stats.cells import Cells
from skenrich._stats.stratified import Adjustment
from skenrich._subgroups.cells.analysis import CellTrial
from skenrich._typing import Array
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._regression import is_search
from skenrich.learners._stagewise import stagewise


def adjust(
    trial: CellTrial, subjects: Trial, subgroups: Subgroups, settings: EffectSettings
) -> CellTrial:
    """The same trial, less a cross-fitted prediction that sees neither the arm nor a later stage."""
    learner = settings.outcome_learner
    if learner is None:
        return trial
    codes = subjects.X.codes(subgroups)
    size = len(subgroups.labels)
    has_outcome = ~np.isnan(subjects.outcome)
    chances = np.concatenate([stage.propensity for stage in trial.stages])[
        subjects.stage - 1, codes
    ]
    predicted = stagewise(
        replace(subjects, X=readable(subgroups, subjects.X, learner), propensity=chances),
        settings.folding,
        lambda folds, splits: outcome_means(folds, learner, splits, blind=True, any_order=True),
        has_outcome,
    )[:, 0]
    stages = []
    cross = None
    for number, stage in enumerate(trial.stages, start=1):
        rows = np.flatnonzero((subjects.stage == number) & has_outcome)
        group = codes[rows]
        raw = subjects.outcome[rows]
        cell = 2 * group + subjects.treatment[rows]
        counts = np.maximum(np.bincount(group, minlength=size), 1)
        # Centring keeps each arm's mean on the outcome's own scale, which a ratio needs.
        centred = predicted[rows] - (np.bincount(group, predicted[rows], size) / counts)[group]
        cells = Cells.from_rows(cell, raw - centred, size)
        covariance = partial(
            _covariance, cell, raw - centred - cells.mean.ravel()[cell], cells.count
        )
        spread = np.bincount(group, centred**2, size) / counts
        joint = covariance(centred)
        shared = spread[:, None, None] + joint[..., None] + joint[..., None, :]
        if subjects.kind == LOGRANK:
            cells = cells.exchangeable()
        adjustment = Adjustment(stage.cells, shared / counts[:, None, None])
        stages.append(stage._replace(cells=cells, adjustment=adjustment))
        if number == 1:
            residual = raw - stage.cells.mean.ravel()[cell]
            cross = covariance(residual), covariance(residual**2)
    return replace(trial, stages=tuple(stages), cross=cross)


def _covariance(cell: Array, centred: Array, count: Array, values: Array) -> Array:
    return np.asarray(
        np.bincount(cell, centred * values, count.size).reshape(count.shape) / np.maximum(count, 1)
    )


def readable(subgroups: Subgroups, X: Covariates, learner: Any) -> Covariates:
    """A bare regressor could not read the subgroup's labels, so it gets indicators of them."""
    if isinstance(learner, str | Pipeline | None) or is_search(learner):
        return X
    encoder, matrix, fault, _ = X.encoding
    has_only_subgroups = set() < set(encoder.levels) <= set(subgroups.positions)
    if has_only_subgroups and fault is None and not encoder.has_gaps.any():
        return Covariates(matrix)
    return X
