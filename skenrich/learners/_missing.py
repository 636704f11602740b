"""Augmented inverse probability weighting (AIPW) for outcomes missing at random, given X and the arm.

Under `missing="weight"`, the mean of a cell is mean(μ̂) + Σ w (Y − μ̂) / Σ w. The sums are over its
observed outcomes, and w = 1 / π̂. A cell is one stage, subgroup and arm; for a tilt's claim, the
favoured population is the subgroup. So a level that μ̂ learned elsewhere cancels.

- μ̂ is cross-fitted by arm on the stages so far. Each fold's model is centred on the cell.
- π̂ is logistic within each stage and arm, and at least 0.05.
- The bias is the product of the two models' errors, so both are shrunk less than would predict
  best.
- A column that drives the loss, in the stages so far, has an almost unpenalised slope in π̂. It gives
  μ̂ two hinges and its normal scores. A user's learner takes X as it came, so there those terms are
  fitted to its residuals.
- A product of two columns that drives the loss enters both models, and a sum of columns gives μ̂ two
  hinges.
- Each subject gets a stand-in outcome, so that the usual formulas give that mean and its variance.
  With shares s = w / Σ w, a squared residual is divided by 1 − 2 s + Σ s², which is unbiased at
  equal variances. The degrees of freedom are (Σ w²)² / Σ w⁴ − 1.
- For a binary outcome, μ̂ may move a risk at most halfway from the weighted mean to 0 or to 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from skenrich._data.kinds import HAZARDS
from skenrich._data.outcomes import MISSING, Weighting
from skenrich._data.problems import InsufficientDataError, is_quiet, listing, quiet, warn
from skenrich._data.settings import check_choice
from skenrich._data.trial import Covariates, Trial
from skenrich._kernels.forms import Kernel, Linear
from skenrich._kernels.logistic import fitted_chances
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.populations import MAX_STAGES
from skenrich._stats.weighting import filled_in, leftover_imbalance
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split
from skenrich.learners._leftover_bias import warn_of_leftover_bias
from skenrich.learners._loss_drivers import Drivers, can_model_loss, find_drivers
from skenrich.learners._regression import RIDGE, Model, Regression, arms, classifies
from skenrich.learners._stagewise import stagewise

# No subject stands for more than twenty.
_LEAST_CHANCE = 0.05
# The bias is the product of the two models' errors, so both shrink less than would predict best.
_PENALTY_PER_COLUMN = 0.03
_PRIOR_VARIANCE = 4.0  # of the log odds of having an outcome, over all columns
_DRIVER_PRIOR_VARIANCE = 10.0  # of one driver's slope: only enough shrinkage to keep it finite
# Weighting has failed if it leaves a covariate this many SDs off, and this many standard errors.
_MAX_IMBALANCE = 0.25
_MAX_IMBALANCE_Z = 4.5


def completed(
    trial: Trial,
    missing: str,
    learner: Any,
    folding: Folding,
    groups: Array | None = None,
    *,
    is_tested: bool = False,
) -> Trial:
    """Return the trial with its missing outcomes filled in by AIPW, or unchanged unless under "weight".

    A cell is one arm of one of the `groups` in one stage. Its mean becomes
    mean(μ̂) + Σ w (Y − μ̂) / Σ w, with the sums over its observed outcomes and w = 1 / π̂, the modelled
    chance of having one. In large samples that is right if either model is; in a trial of ordinary
    size both models are shrunk, and some bias can remain. A level that μ̂ learned from another cell
    cancels. A cell with fewer than two outcomes keeps its gaps. That bias is looked for, and warned
    of, only if the result `is_tested`.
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
    cell, is_fillable = _cells(trial, groups)
    if not is_fillable.any():
        return trial
    stages = np.unique(trial.stage[is_fillable[cell]]).tolist()
    drivers = {stage: find_drivers(trial, stage) for stage in stages}
    has_outcomes = np.isin(trial.stage, trial.stage[seen])
    predict = partial(_predict, learner, cell, drivers)
    means = stagewise(trial, folding, predict, has_outcomes, stages)[:, 0]

    outcome = trial.outcome.copy()
    weights = seen.astype(float)
    levels = trial.levels
    n_unlikely = 0
    for stage in stages:
        rows = np.flatnonzero(trial.stage == stage)
        X = Covariates(trial.X.take(rows).table)  # other stages must not reach the encoding
        terms = [drivers[stage].loss_terms(arm)[rows] for arm in (0, 1)]
        matrix = X.matrix(X.encoder())
        chances = _chances(matrix, terms, groups[rows], trial.treatment[rows], seen[rows])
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
    filled = replace(trial, outcome=outcome, weighting=Weighting(weights, levels))
    if is_tested:
        means[~np.isin(trial.stage, stages)] = np.nan
        warn_of_leftover_bias(trial, filled, means, cell, drivers[stages[-1]])
    return filled


def stages_with_drivers(trial: Trial, groups: Array | None) -> list[int]:
    """Return the stages in which a driver of the loss adds a term to either model of `completed`."""
    cell, is_fillable = _cells(trial, np.zeros(len(trial), int) if groups is None else groups)
    seen = ~np.isnan(trial.outcome)
    found = []
    for stage in np.unique(trial.stage[is_fillable[cell]]).tolist():
        drivers = find_drivers(trial, stage)
        is_modelled = [can_model_loss(seen[x]) for x in arms(trial.treatment, trial.stage == stage)]
        if drivers.has_outcome_terms or drivers.in_arm[is_modelled].any():
            found.append(stage)
    return found


def after_weighting(missing: str, learner: Any) -> tuple[str, Any]:
    """Return the `missing` setting and outcome learner for a `completed` trial, no longer binary."""
    if missing != "weight":
        return missing, learner
    return "drop", RIDGE if classifies(learner) else learner


def _cells(trial: Trial, groups: Array) -> tuple[Array, Array]:
    """Return each subject's cell number, and flag the cells with missing outcomes and at least two known."""
    key = (groups * 2 + trial.treatment) * (MAX_STAGES + 1) + trial.stage
    cell = np.unique(key, return_inverse=True)[1]
    n_seen = np.bincount(cell, ~np.isnan(trial.outcome))
    return cell, (n_seen >= 2) & (n_seen < np.bincount(cell))


def _predict(
    learner: Any, cell: Array, drivers: dict[int, Drivers], folds: Folds, splits: list[Split]
) -> Array:
    """Return each subject's out-of-fold μ̂ in their own arm, less the same model's mean over their cell.

    Each fold's model has its own level, which would otherwise pass for a difference between people.
    """
    trial = folds.trial
    found = np.full((len(trial), 2), np.nan)
    curved = [stage for stage, own in drivers.items() if own.has_outcome_terms]

    def stage_of(split: Split) -> int:
        return int(trial.stage[split.test.argmax()])

    # The stages whose models gain no terms are fitted in one batch.
    for stage, group in groupby(splits, lambda x: stage_of(x) if stage_of(x) in curved else None):
        own_splits = list(group)
        terms = None if stage is None else drivers[stage].outcome_terms()[folds.rows]
        members = [np.flatnonzero(trial.stage == stage_of(split)) for split in own_splits]
        predictions = _arm_means(learner, folds, own_splits, terms, members)
        for split, rows, both in zip(own_splits, members, predictions, strict=True):
            own = np.where(trial.treatment[rows], both[:, 1], both[:, 0])
            cells = cell[folds.rows[rows]]
            own -= np.bincount(cells, own)[cells] / np.bincount(cells)[cells]
            found[split.test] = own[split.test[rows], None]
    return found


def _arm_means(
    learner: Any, folds: Folds, splits: list[Split], terms: Array | None, members: list[Array]
) -> list[Array]:
    """Fit each arm's outcomes on X and any `terms` in every split, and predict the split's `members`.

    `terms` has the shape (n_subjects, n_terms), and each prediction has the shape (n_members, 2).
    """
    trial = folds.trial
    seen = ~np.isnan(trial.outcome)
    tasks = [arms(trial.treatment, split.training & seen) for split in splits]
    if not np.any(tasks, axis=2).all():
        raise InsufficientDataError(
            'An arm has too few outcomes for missing="weight" to model them.'
        )
    target = np.where(seen, trial.outcome, np.nanmin(trial.outcome))  # stand-ins are never fitted
    matrix = trial.X.encoding.matrix
    fit = fit_ridge if terms is None else _fit_extrapolating
    ridge = partial(fit, most=_PENALTY_PER_COLUMN * matrix.shape[1])
    regression = Regression.bind(learner, ridge, trial.X, target, "outcome_learner", folds.seed)
    is_default = regression.kernel is ridge
    if terms is not None and is_default:
        regression = regression._replace(X=Covariates(np.column_stack([matrix, terms])))
    predictions = []
    for model, task, rows in zip(regression.fit(tasks, folds.n_jobs), tasks, members, strict=True):
        with quiet():
            both = model.predict(regression.X, rows)
            if terms is not None and not is_default:
                both = both + _residual_means(model, task, trial, ridge, terms, rows)
        predictions.append(both)
    return predictions


def _fit_extrapolating(X: Array, y: Array, groups: Sequence[Array], most: float) -> list[Linear]:
    """Fit ridge regressions that go on beyond each column's training range, by that range's width.

    Selective loss puts the subjects without an outcome beyond those with one, where a flat prediction
    would be biased. The limit keeps one wild value from deciding the mean.
    """
    fits = []
    for fit in fit_ridge(X, y, groups, most):
        low, high, mean, sd = fit.moments
        fits.append(replace(fit, moments=np.array([2 * low - high, 2 * high - low, mean, sd])))
    return fits


def _residual_means(
    model: Model, task: list[Array], trial: Trial, ridge: Kernel, terms: Array, rows: Array
) -> Array:
    """Regress each arm's training residuals on the `terms`, and predict `rows`, as (len(rows), 2)."""
    groups = [np.flatnonzero(mask) for mask in task]
    residuals = np.zeros(len(trial))
    for estimator, training in zip(model.estimators, groups, strict=True):
        fitted = replace(model, estimators=[estimator]).predict(trial.X, training)[:, 0]
        residuals[training] = trial.outcome[training] - fitted
    return np.column_stack([fit.predict(terms[rows]) for fit in ridge(terms, residuals, groups)])


def _chances(
    matrix: Array, terms: list[Array], groups: Array, treatment: Array, seen: Array
) -> Array:
    """Return π̂, each subject's probability of having an outcome, for the subjects of one stage.

    The model is a logistic regression in each arm, whose ridge penalty grows with the number of columns.

    `terms` holds each arm's drivers of the loss, which are almost unpenalised.
    """
    prior_variance = _PRIOR_VARIANCE / max(matrix.shape[1], 2)
    labels = np.unique(groups)
    if len(labels) > 2:  # their codes in X need not be in any order
        matrix = np.column_stack([matrix, groups[:, None] == labels])
    chances = np.empty(len(seen))
    for rows, free in zip(map(np.flatnonzero, arms(treatment)), terms, strict=True):
        if can_model_loss(seen[rows]):
            widths = [matrix.shape[1], free.shape[1]]
            variances = np.repeat([prior_variance, _DRIVER_PRIOR_VARIANCE], widths)
            columns = np.column_stack([matrix[rows], free[rows]])
            chances[rows] = fitted_chances(columns, seen[rows], variances)
        else:
            chances[rows] = np.count_nonzero(seen[rows]) / max(len(rows), 1)
    return chances


def _warn_of_imbalance(X: Covariates, members: Array, weights: Array, stage: int) -> None:
    """Warn if weighting leaves a cell's covariate imbalanced, as when one kind of subject is all lost."""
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
