"""Cross-fitted outcome models, and the AIPW scores φ that every tilt computation rests on."""

from functools import partial
from typing import Any

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import is_quiet, quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.arms import aipw_scores
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split
from skenrich.learners._leaks import warn_of_leaks
from skenrich.learners._regression import Regression, arms

# Held-out sets with fewer subjects in an arm are scored without covariate adjustment.
_MIN_ADJUSTED_ARM = 10
OWN_FOLDING = Folding(5, 0, None)


def outcome_means(
    folds: Folds, learner: Any, splits: list[Split], *, blind: bool = False, any_order: bool = False
) -> Array:
    """Return the out-of-fold outcome predictions μ̂(d, x), as (subject, arm).

    A `blind` model is fitted to both arms together, so its two columns are equal. A subject whom no split
    holds out has NaN. Warns if the covariates seem to leak the outcome or the arm.

    An analysis may sum in `any_order`, which is quicker. A design may not: see `batches`.
    """
    trial = folds.trial
    default = partial(fit_ridge, any_order=any_order)
    regression = Regression.bind(
        learner, default, trial.X, trial.outcome, "outcome_learner", folds.seed
    )
    tasks = [[x.training] if blind else arms(trial.treatment, x.training) for x in splits]
    tests = [split.test.nonzero()[0] for split in splits]
    predicted = regression.cross_predict(tasks, tests, folds.n_jobs)
    means = np.empty((len(trial), 2))
    means[:, 0] = predicted[:, 0]
    means[:, 1] = predicted[:, -1]  # a blind model has only one column
    if not is_quiet():
        rows = np.flatnonzero(~np.isnan(means[:, 0]))
        warn_of_leaks(trial if len(rows) == len(trial) else trial.take(rows), means[rows])
    return means


def scores_of(outcomes: Outcomes, means: Array) -> Array:
    """Return each subject's AIPW score φ, given outcome predictions `means` of shape (subject, arm)."""
    return aipw_scores(outcomes.outcome, outcomes.treatment, outcomes.propensity, means)


def own_means(trial: Trial) -> Array | None:
    """Return μ̂(d, x) as (subject, arm), cross-fitted on this trial alone; None if an arm is too small.

    The model is the default ridge, on the columns that can be encoded.
    """
    if min(trial.treatment.sum(), (~trial.treatment).sum()) < _MIN_ADJUSTED_ARM:
        return None
    numeric = Trial.of(Covariates(trial.X.encoding.matrix), trial)
    folds = Folds.split(numeric, np.ones(len(trial)), OWN_FOLDING)
    means = np.empty((len(trial), 2))
    with quiet():
        means[folds.rows] = outcome_means(folds, None, folds.splits())
    return means


def checked_scores(trial: Trial) -> Array:
    """Return AIPW scores from this trial alone, and warn if its covariates seem to leak the outcome."""
    means = own_means(trial)
    if means is None:
        return held_out_scores(trial, None)
    warn_of_leaks(trial, means)
    return scores_of(trial, means)


def check_covariates(trial: Trial) -> None:
    """Warn if the covariates seem to leak the outcome, for a learner that adjusts in its own way."""
    if not is_quiet():
        checked_scores(trial)


def held_out_scores(trial: Trial, strata: Array | None) -> Array:
    """Return AIPW scores from these subjects alone, so that a search judges every candidate alike.

    With `strata`, or too few subjects for the ridge, μ̂ is each arm's leave-one-out mean, within any
    strata.
    """
    means = own_means(trial) if strata is None else None
    if means is None:
        means = np.full((len(trial), 2), trial.outcome.mean())
        for groups in (np.zeros(len(trial), int), strata):
            means = means if groups is None else _means_of_others(trial, groups, means)
    return scores_of(trial, means)


def _means_of_others(outcomes: Outcomes, groups: Array, fallback: Array) -> Array:
    """Return each arm's mean outcome among the other subjects of the same group, as (subject, arm).

    Where the group has no other subject in that arm, the value is the `fallback`.
    """
    means = fallback.copy()
    for arm, own in enumerate((~outcomes.treatment, outcomes.treatment)):
        count = np.bincount(groups, own)[groups] - own
        total = np.bincount(groups, own * outcomes.outcome)[groups] - own * outcomes.outcome
        np.divide(total, count, out=means[:, arm], where=count > 0)
    return means
