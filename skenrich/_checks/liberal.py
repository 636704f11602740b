"""A warning where a skewed outcome, with unequal arms or a margin, makes a test reject too often."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._data.problems import warn
from skenrich._data.trial import Trial
from skenrich._stats.comparison import Comparison
from skenrich._stats.null_risks import null_risks
from skenrich._stats.skewness import Moments, StageWeights, predicted_size
from skenrich._typing import Array
from skenrich.learners._crossfit import own_means

# The expansion leaves out later terms, which add to a Wald test's size. So it warns well before
# that is a fifth over the level.
_TOLERATED = {"wald": 1.1, "score": 1.2}
# A sample's skewness counts once it is this many of its standard errors from zero.
_EVIDENT = 3.5
_MAX_FITTED_ROWS = 5000


class PlannedTest(NamedTuple):
    """A one-sided test, as far as its size depends on it."""

    comparison: Comparison
    direction: int
    alpha: float
    is_adjusted: bool


class Part(NamedTuple):
    """What a test reads on its own, such as one stage: its planned share, and each subject's weight."""

    fraction: float
    weights: Array


def warn_if_liberal(
    trial: Trial, strata: Array | None, test: PlannedTest, populations: Mapping[str, Sequence[Part]]
) -> None:
    """Name the population whose test is likeliest to reject a true null, if that is too likely."""
    seen = ~np.isnan(trial.outcome)
    propensity = _propensity_among_observed(trial, seen)
    test = test._replace(comparison=test.comparison.of_means)
    if not test.comparison.margin and np.abs(propensity - 0.5).max() < 0.01:
        return
    if trial.kind in SCORED:  # the arms share one variance, as in a score test
        test = test._replace(comparison=test.comparison._replace(statistic="score"))
    levels = trial.levels
    residuals = None if levels else _residuals(trial, strata, seen, test.is_adjusted)
    sizes = {}
    for name, parts in populations.items():
        weights = sum(part.weights for part in parts) * seen
        if levels is not None:
            moments = _binary_moments(trial, weights, levels, test)
        else:
            moments = _moments(trial.outcome[weights > 0], residuals, test)
        if moments is None:
            continue
        stages = [StageWeights(x.fraction, x.weights[seen], propensity[seen]) for x in parts]
        sizes[name] = predicted_size(stages, moments, test.comparison, test.direction, test.alpha)
    worst = max(sizes, key=sizes.__getitem__, default=None)
    if worst is None or not sizes[worst] > _TOLERATED[test.comparison.statistic] * test.alpha:
        return
    remedy = "Equal arms, a larger trial or a less skewed scale would mend it."
    if levels is not None and test.comparison.statistic == "wald":
        remedy = 'Use statistic="score".'
    elif levels is not None:
        remedy = "Equal arms, or more events, would mend it."
    if trial.kind in SCORED:
        remedy = "Equal arms, or more events, would mend it."
    cause = "The outcome is skewed" if levels is None else "The risk is far from one half"
    setting = "there is a margin" if test.comparison.margin else "the arms are unequal"
    warn(
        f"{cause} and {setting}, so the test of {worst} may reject too often: in about "
        f"{sizes[worst]:.1%} of trials like this one with no benefit, at a one-sided level of "
        f"{test.alpha:.1%}. {remedy}"
    )


def _propensity_among_observed(trial: Trial, seen: Array) -> Array:
    """The chance of being treated, given an outcome. Chance imbalance between arms averages out."""
    control, treated = np.bincount(trial.treatment, seen) / np.bincount(trial.treatment)
    observed = trial.propensity * treated
    return np.asarray(observed / (observed + (1 - trial.propensity) * control))


def _binary_moments(
    trial: Trial, weights: Array, levels: tuple[float, float], test: PlannedTest
) -> Moments | None:
    """At the population's likeliest risks under the null; None if those leave nothing to chance."""
    low, high = levels
    span = high - low
    sizes = np.bincount(trial.treatment, weights, 2)
    if not sizes.all():
        return None
    events = np.bincount(trial.treatment, weights * (trial.outcome == high), 2)
    null = test.comparison.null(test.direction)
    if not test.comparison.is_ratio:
        null /= span
    risks = null_risks(
        test.comparison, np.array([null]), (events / sizes)[None, None], sizes, np.ones((1, 1))
    )[0, 0]
    spread = risks * (1 - risks)
    if not (spread > 1e-9).all():
        return None
    return Moments(low + span * risks, span**2 * spread, span**3 * spread * (1 - 2 * risks))


def _residuals(trial: Trial, strata: Array | None, seen: Array, is_adjusted: bool) -> Array:
    """What the analysis leaves unexplained. A strong covariate can hide the skewness of that."""
    rows = np.flatnonzero(seen)
    if is_adjusted:
        rows = rows[:: 1 + len(rows) // _MAX_FITTED_ROWS]
    trial = trial.take(rows)
    residuals = trial.outcome
    means = own_means(trial) if is_adjusted else None
    if means is not None:
        residuals = residuals - np.where(trial.treatment, means[:, 1], means[:, 0])
    cell = trial.stage * 2 + trial.treatment.astype(int)
    if strata is not None:
        cell = cell + strata[rows] * (cell.max() + 1)
    return np.asarray(residuals - np.bincount(cell, residuals)[cell] / np.bincount(cell)[cell])


def _moments(outcome: Array, residuals: Array | None, test: PlannedTest) -> Moments | None:
    """The same shape in both arms; None unless it is evidently skewed."""
    assert residuals is not None
    variance = np.mean(residuals**2)
    third = np.mean(residuals**3)
    if not len(outcome) or abs(third) <= _EVIDENT * np.sqrt(6 / len(residuals)) * variance**1.5:
        return None
    return Moments(np.full(2, outcome.mean()), np.full(2, variance), np.full(2, third))
