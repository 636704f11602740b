"""Outcomes that are missing at random, given the covariates and the arm.

Under `missing="weight"`, the mean of a cell is mean(μ̂) + Σ w (Y − μ̂) / Σ w. The sums are over its
observed outcomes, and w = 1 / π̂. A cell is one stage, subgroup and arm; for a tilt's claim, the
favoured population is the subgroup. So a level that μ̂ learned elsewhere cancels.

- μ̂ is cross-fitted by arm on the stages so far. Each fold's model is centred on the cell.
- π̂ is logistic within each stage and arm, and at least 0.05.
- The bias is the product of the two models' errors, so both are shrunk less than would predict
  best.
- Each subject gets a stand-in outcome, so that the usual formulas give that mean and its variance.
  With shares s = w / Σ w, a squared residual is divided by 1 − 2 s + Σ s², which is unbiased at
  equal variances. The degrees of freedom are (Σ w²)² / Σ w⁴ − 1.
- For a binary outcome, μ̂ may move a risk at most halfway from the weighted mean to 0 or to 1.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skenrich._data.kinds import HAZARDS
from skenrich._data.outcomes import MISSING, Weighting
from skenrich._data.problems import InsufficientDataError, is_quiet, listing, quiet, warn
from skenrich._data.settings import check_choice
from skenrich._data.trial import Covariates, Trial
from skenrich._kernels.logistic import fitted_chances
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.populations import MAX_STAGES
from skenrich._stats.weighting import filled_in, leftover_imbalance
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split
from skenrich.learners._regression import RIDGE, Regression, arms, classifies
from skenrich.learners._stagewise import stagewise

# No subject stands for more than twenty.
_LEAST_CHANCE = 0.05
_MIN_MODELLED = 3
# The bias is the product of the two models' errors, so both shrink less than would predict best.
_PENALTY_PER_COLUMN = 0.03
_PRIOR_VARIANCE = 4.0  # of the log odds of having an outcome, over all columns
# Weighting has failed if it leaves a covariate this many SDs off, and this many standard errors.
_MAX_IMBALANCE = 0.25
_MAX_IMBALANCE_Z = 4.5


def completed(
    trial: Trial, missing: str, learner: Any, folding: Folding, groups: Array | None = None
) -> Trial:
    """Under "weight", the trial with an outcome for everyone; otherwise the trial as it is.

    A cell is one arm of one of the `groups` in one stage. Its mean becomes
    mean(μ̂) + Σ w (Y − μ̂) / Σ w, with the sums over its observed outcomes and w = 1 / π̂, the modelled
    chance of having one. That is right if either model is, and a level that μ̂ learned from another
    cell cancels. A cell with fewer than two outcomes keeps its gaps.
    """
    if check_choice(missing, "missing", MISSING) != "weight":
        return trial
    seen = trial.observed("drop")
    if trial.kind == HAZARDS and not seen.all():
        raise ValueError(
            f'{np.sum(~seen):,} times are missing (NaN), and missing="weight" cannot fill in a time. A '
            'subject who was lost is censored at their last contact; if there was none, use "drop".'
        )
    groups = np.zeros(len(trial), int) if groups is None else groups
    key = (groups * 2 + trial.treatment) * (MAX_STAGES + 1) + trial.stage
    cell = np.unique(key, return_inverse=True)[1]
    n_seen = np.bincount(cell, seen)
    is_fillable = (n_seen >= 2) & (n_seen < np.bincount(cell))
    if not is_fillable.any():
        return trial
    stages = np.unique(trial.stage[is_fillable[cell]]).tolist()
    has_outcomes = np.isin(trial.stage, trial.stage[seen])
    means = stagewise(trial, folding, partial(_predict, learner, cell), has_outcomes, stages)[:, 0]

    outcome = trial.outcome.copy()
    weights = seen.astype(float)
    levels = trial.levels
    n_unlikely = 0
    for stage in stages:
        rows = np.flatnonzero(trial.stage == stage)
        X = Covariates(trial.X.take(rows).table)  # other stages must not reach the encoding
        chances = _chances(X.matrix(X.encoder()), groups[rows], trial.treatment[rows], seen[rows])
        n_unlikely += int(np.sum(chances < _LEAST_CHANCE))
        inverse = seen[rows] / np.maximum(chances, _LEAST_CHANCE)
        for number in np.unique(cell[rows][is_fillable[cell[rows]]]):
            members = cell[rows] == number
            own = rows[members]
            weights[own] = inverse[members] / inverse[members].mean()
            outcome[own] = filled_in(trial.outcome[own], means[own], weights[own], levels)
            _warn_of_imbalance(X, members, weights[own], stage)
    if n_unlikely > 0.01 * len(trial):
        warn(
            f"{n_unlikely:,} subjects had a chance below {_LEAST_CHANCE:.0%} of having an "
            "outcome. Their weights are capped, so the result rests on the outcome model for people "
            "like them."
        )
    return replace(trial, outcome=outcome, weighting=Weighting(weights, levels))


def after_weighting(missing: str, learner: Any) -> tuple[str, Any]:
    """The policy and the outcome learner for a `completed` trial, whose outcomes are no longer binary."""
    if missing != "weight":
        return missing, learner
    return "drop", RIDGE if classifies(learner) else learner


def _predict(learner: Any, cell: Array, folds: Folds, splits: list[Split]) -> Array:
    """μ̂ in each subject's own arm, less the mean that the same model gives the subject's cell.

    Each fold's model has its own level, which would otherwise pass for a difference between people.
    """
    trial = folds.trial
    seen = ~np.isnan(trial.outcome)
    tasks = [arms(trial.treatment, split.training & seen) for split in splits]
    if not np.any(tasks, axis=2).all():
        raise InsufficientDataError(
            'An arm has too few outcomes for missing="weight" to model them.'
        )
    target = np.where(seen, trial.outcome, np.nanmin(trial.outcome))  # stand-ins are never fitted
    kernel = partial(fit_ridge, most=_PENALTY_PER_COLUMN * trial.X.encoding.matrix.shape[1])
    regression = Regression.bind(learner, kernel, trial.X, target, "outcome_learner", folds.seed)
    models = regression.fit(tasks, folds.n_jobs)
    found = np.full((len(trial), 2), np.nan)
    with quiet():
        for split, model in zip(splits, models, strict=True):
            rows = np.flatnonzero(trial.stage == trial.stage[split.test.argmax()])
            both = model.predict(trial.X, rows)
            own = np.where(trial.treatment[rows], both[:, 1], both[:, 0])
            cells = cell[folds.rows[rows]]
            own -= np.bincount(cells, own)[cells] / np.bincount(cells)[cells]
            found[split.test] = own[split.test[rows], None]
    return found


def _chances(matrix: Array, groups: Array, treatment: Array, seen: Array) -> Array:
    """π̂ in one stage: logistic in each arm, with a penalty that grows with the number of columns."""
    prior_variance = _PRIOR_VARIANCE / max(matrix.shape[1], 2)
    labels = np.unique(groups)
    if len(labels) > 2:  # their codes in X need not be in any order
        matrix = np.column_stack([matrix, groups[:, None] == labels])
    chances = np.empty(len(seen))
    for rows in map(np.flatnonzero, arms(treatment)):
        n_seen = np.count_nonzero(seen[rows])
        if min(n_seen, len(rows) - n_seen) < _MIN_MODELLED:
            chances[rows] = n_seen / max(len(rows), 1)
        else:
            chances[rows] = fitted_chances(matrix[rows], seen[rows], prior_variance)
    return chances


def _warn_of_imbalance(X: Covariates, members: Array, weights: Array, stage: int) -> None:
    """Name a covariate in which some kind of subject has nobody to stand for them."""
    if is_quiet():
        return
    encoder, matrix, _, _ = X.encoding
    gaps, stderr = leftover_imbalance(matrix[members], weights)
    failed = np.flatnonzero(np.abs(gaps) > max(_MAX_IMBALANCE, _MAX_IMBALANCE_Z * stderr))
    if len(failed):
        names = dict.fromkeys(X.names[encoder.sources()[column]] for column in failed)
        warn(
            f"In Stage {stage}, weighting cannot make those with an outcome resemble the rest in the "
            f"column {listing(names)} of X: some kinds of subject have almost no outcomes. The "
            "result rests on the outcome model for them, and the test may reject too often."
        )
