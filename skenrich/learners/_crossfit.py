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
    """Out-of-fold μ̂(d, x), with a column for each arm. They are the same if the model is `blind`.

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
    """φ for checked subjects."""
    return aipw_scores(outcomes.outcome, outcomes.treatment, outcomes.propensity, means)


def own_means(trial: Trial) -> Array | None:
    """μ̂ from these rows alone, by the default model on the columns that it can read.

    It is None if they are too few.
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
    """φ from these rows alone, with the warnings of `outcome_means`."""
    means = own_means(trial)
    if means is None:
        return held_out_scores(trial, None)
    warn_of_leaks(trial, means)
    return scores_of(trial, means)


def check_covariates(trial: Trial) -> None:
    """Only those warnings, for a learner that adjusts in its own way."""
    if not is_quiet():
        checked_scores(trial)


def held_out_scores(trial: Trial, strata: Array | None) -> Array:
    """φ from these rows alone, so that candidates in a search are judged by the same φ."""
    means = own_means(trial) if strata is None else None
    if means is None:
        means = np.full((len(trial), 2), trial.outcome.mean())
        for groups in (np.zeros(len(trial), int), strata):
            means = means if groups is None else _means_of_others(trial, groups, means)
    return scores_of(trial, means)


def _means_of_others(outcomes: Outcomes, groups: Array, fallback: Array) -> Array:
    """Each arm's mean among the other subjects of the same group, where there are any."""
    means = fallback.copy()
    for arm, own in enumerate((~outcomes.treatment, outcomes.treatment)):
        count = np.bincount(groups, own)[groups] - own
        total = np.bincount(groups, own * outcomes.outcome)[groups] - own * outcomes.outcome
        np.divide(total, count, out=means[:, arm], where=count > 0)
    return means
