"""Covariate adjustment for an analysis in subgroups.

It subtracts a cross-fitted prediction that sees neither the arm nor a later stage, and runs the
cell formulas on what is left. The prediction is centred within stage and subgroup. Its mean cancels
from a difference, and its variance is added for a ratio.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.plan import EffectSettings
from skenrich._plan.tally import stage_strata
from skenrich._stats.cells import Cells
from skenrich._stats.prognosis import score_correlation
from skenrich._stats.risk_sets import RiskSets
from skenrich._stats.stratified import Adjustment
from skenrich._subgroups.cells.analysis import CellTrial
from skenrich._typing import Array
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._prognosis import working_model
from skenrich.learners._regression import is_search
from skenrich.learners._stagewise import stagewise


def adjust(
    trial: CellTrial, subjects: Trial, subgroups: Subgroups, settings: EffectSettings
) -> CellTrial:
    """Return the trial with a cross-fitted prediction subtracted, if there is an outcome learner.

    The prediction sees neither the arm nor a later stage. For a hazard ratio it adjusts the risk sets.
    """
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
    if subjects.kind == HAZARDS:
        return _with_prognosis(trial, subjects, codes, predicted, settings)
    # Each stage's subgroups are groups of their own, so that one pass serves all the stages.
    n_groups = size * len(trial.stages)
    group = stage_strata(codes, subjects, size)[has_outcome]
    cell = 2 * group + subjects.treatment[has_outcome]
    raw = subjects.outcome[has_outcome]
    predicted = predicted[has_outcome]
    counts = np.maximum(np.bincount(group, minlength=n_groups), 1)
    # Centring keeps each arm's mean on the outcome's own scale, which a ratio needs.
    centred = predicted - (np.bincount(group, predicted, n_groups) / counts)[group]
    adjusted = raw - centred
    cells = Cells.from_rows(cell, adjusted, n_groups)
    covariance = partial(_covariance, cell, adjusted - cells.mean.ravel()[cell], cells.count)
    spread = np.bincount(group, centred**2, n_groups) / counts
    joint = covariance(centred)
    shared = spread[:, None, None] + joint[..., None] + joint[..., None, :]
    shared /= counts[:, None, None]
    residual = raw - np.concatenate([stage.cells.mean for stage in trial.stages]).ravel()[cell]
    with_raw = covariance(residual)
    cross = with_raw[:, :size], covariance(residual**2)[:, :size]

    stages = []
    for index, (stage, own) in enumerate(zip(trial.stages, cells.split(size), strict=True)):
        groups = slice(index * size, (index + 1) * size)
        adjustment = Adjustment(stage.cells, shared[:, groups])
        seen = own.exchangeable() if subjects.kind == LOGRANK else own
        correlation = None
        if settings.estimates_selected:
            correlation = _correlation(stage.cells, own, with_raw[:, groups])
        stages.append(stage._replace(cells=seen, adjustment=adjustment, correlation=correlation))
    return replace(trial, stages=tuple(stages), cross=cross)


def _correlation(raw: Cells, adjusted: Cells, covariance: Array) -> Array:
    """Return the correlation of each subgroup's unadjusted and adjusted effects, as (batch, subgroup).

    `covariance` is that of the unadjusted and the adjusted outcome in each cell.
    """
    count = np.maximum(raw.count, 1)
    variances = [(cells.squares / count**2).sum(axis=2) for cells in (raw, adjusted)]
    scale = np.sqrt(variances[0]) * np.sqrt(variances[1])
    return np.where(scale > 0, (covariance / count).sum(axis=2) / np.maximum(scale, 1e-300), 1)


def _with_prognosis(
    trial: CellTrial, subjects: Trial, codes: Array, index: Array, settings: EffectSettings
) -> CellTrial:
    """Return the trial with its risk sets adjusted by a Cox working model on the prognostic `index`."""
    assert subjects.times is not None
    stages = []
    for number, stage in enumerate(trial.stages, start=1):
        rows = np.flatnonzero((subjects.stage == number) & ~np.isnan(subjects.outcome))
        time, event, _ = subjects.times.take(rows)
        own = time, event, subjects.treatment[rows]
        prognosis = working_model(
            subjects.take(rows), index[rows], codes[rows], settings.comparison
        )
        n_subgroups = stage.enrolled.shape[1]
        sets = RiskSets.adjusted(*own, codes[rows], n_subgroups, np.ones(len(rows)), prognosis)
        correlation = None
        if settings.estimates_selected:
            correlation = score_correlation(time, event, codes[rows], n_subgroups, prognosis)[None]
        stages.append(stage._replace(risk_sets=sets, correlation=correlation))
    return replace(trial, stages=tuple(stages))


def _covariance(cell: Array, centred: Array, count: Array, values: Array) -> Array:
    """Return each cell's covariance of `values` with a variable that is `centred` within the cells."""
    return np.asarray(
        np.bincount(cell, centred * values, count.size).reshape(count.shape) / np.maximum(count, 1)
    )


def readable(subgroups: Subgroups, X: Covariates, learner: Any) -> Covariates:
    """Return `X` in a form that the learner can read: a bare regressor gets subgroups as indicators."""
    if isinstance(learner, str | Pipeline | None) or is_search(learner):
        return X
    encoder, matrix, fault, _ = X.encoding
    has_only_subgroups = set() < set(encoder.levels) <= set(subgroups.positions)
    if has_only_subgroups and fault is None and not encoder.has_gaps.any():
        return Covariates(matrix)
    return X
