"""What the covariates add to an analysis: precision in subgroups, and weights for missing outcomes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skenrich._data.kinds import LOGRANK
from skenrich._data.trial import Covariates, Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.cells import Cells
from skenrich._stats.stratified import Adjustment
from skenrich._subgroups.analysis import CellTrial
from skenrich._typing import Array
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._folds import Folding
from skenrich.learners._missing import completed
from skenrich.learners._regression import is_search
from skenrich.learners._stagewise import stagewise


def adjust(
    rule: SubgroupRule, subjects: Trial, trial: CellTrial, learner: Any, folding: Folding
) -> CellTrial:
    """The same trial, less a cross-fitted prediction that sees neither the arm nor a later stage."""
    if learner is None:
        return trial
    codes, size = rule.strata(subjects.X), len(rule.subgroups.labels)
    chances = np.concatenate([x.propensity for x in trial.stages])[subjects.stage - 1, codes]
    seen = replace(subjects, X=readable(rule, subjects.X, learner), propensity=chances)
    predicted = stagewise(
        seen,
        folding,
        lambda folds, splits: outcome_means(folds, learner, splits, blind=True),
        ~np.isnan(seen.outcome),
    )[:, 0]
    stages, cross = [], None
    for number, stage in enumerate(trial.stages, start=1):
        rows = np.flatnonzero((subjects.stage == number) & ~np.isnan(subjects.outcome))
        group, raw = codes[rows], subjects.outcome[rows]
        cell, counts = (
            2 * group + subjects.treatment[rows],
            np.maximum(np.bincount(group, minlength=size), 1),
        )
        # Centring keeps each arm's mean on the outcome's own scale, which a ratio needs.
        centred = predicted[rows] - (np.bincount(group, predicted[rows], size) / counts)[group]
        cells = Cells.from_rows(cell, raw - centred, size)
        left = raw - centred - cells.mean.ravel()[cell]
        covariance = partial(_covariance, cell, left, cells.count)
        spread, joint = np.bincount(group, centred**2, size) / counts, covariance(centred)
        shared = (spread[:, None, None] + joint[..., None] + joint[..., None, :]) / counts[
            :, None, None
        ]
        cells = cells.exchangeable() if subjects.kind == LOGRANK else cells
        stages.append(stage._replace(cells=cells, adjustment=Adjustment(stage.cells, shared)))
        if number == 1:
            residual = raw - stage.cells.mean.ravel()[cell]
            cross = covariance(residual), covariance(residual**2)
    return replace(trial, stages=tuple(stages), cross=cross)


def _covariance(cell: Array, centred: Array, count: Array, values: Array) -> Array:
    return np.asarray(
        np.bincount(cell, centred * values, count.size).reshape(count.shape) / np.maximum(count, 1)
    )


def readable(rule: SubgroupRule | TiltRule | None, X: Covariates, learner: Any) -> Covariates:
    """A bare regressor could not read the subgroup's labels, so it gets indicators of them."""
    if (
        not isinstance(rule, SubgroupRule)
        or isinstance(learner, str | Pipeline | None)
        or is_search(learner)
    ):
        return X
    encoder, matrix, fault, _ = X.encoding
    only_subgroups = set() < set(encoder.levels) <= set(rule.subgroups.positions)
    return (
        Covariates(matrix) if only_subgroups and fault is None and not encoder.has_gaps.any() else X
    )


def with_weighting(
    rule: SubgroupRule | TiltRule | None,
    subjects: Trial,
    missing: str,
    learner: Any,
    folding: Folding,
    groups: Array | None = None,
) -> Trial:
    """The subjects, with their outcomes filled in if `missing` is "weight".

    Weights are normalised within the `groups` that will be tested; by default, any subgroups.
    """
    if missing != "weight":
        return subjects
    if groups is None and rule is not None:
        groups = rule.strata(subjects.X)
    seen = replace(subjects, X=readable(rule, subjects.X, learner))
    return replace(completed(seen, missing, learner, folding, groups), X=subjects.X)
