"""A warning where a skewed outcome, with unequal arms or a margin, inflates a test's type I error."""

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

# The Edgeworth expansion omits higher terms, which add to a Wald test's type I error. So warn well before
# that error is 1.2 times alpha. These are the tolerated multiples of alpha.
_TOLERATED = {"wald": 1.1, "score": 1.2}
# A sample's skewness counts once it is this many of its standard errors from zero.
_EVIDENT = 3.5
_MAX_FITTED_ROWS = 5000


class PlannedTest(NamedTuple):
    """The settings of a one-sided test that its type I error depends on."""

    comparison: Comparison
    direction: int
    alpha: float
    is_adjusted: bool


class Part(NamedTuple):
    """A part of the trial with its own statistic, such as a stage: its planned share and subject weights."""

    fraction: float
    weights: Array


def warn_if_liberal(
    trial: Trial, strata: Array | None, test: PlannedTest, populations: Mapping[str, Sequence[Part]]
) -> None:
    """Warn if skewness inflates a test's type I error, and name the population where it is worst.

    The error is predicted by the Edgeworth expansion in `_stats.skewness`. `populations` gives the
    parts of each population's test by its name. Equal arms without a margin are not checked.
    """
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
    """Return each subject's probability of treatment, given that their outcome is observed.

    By Bayes' rule it is e r₁ / (e r₁ + (1 − e) r₀), where e is the propensity and r is an arm's share
    of observed outcomes. Realised arm sizes are not used, since chance imbalance averages out.
    """
    control, treated = np.bincount(trial.treatment, seen) / np.bincount(trial.treatment)
    observed = trial.propensity * treated
    return np.asarray(observed / (observed + (1 - trial.propensity) * control))


def _binary_moments(
    trial: Trial, weights: Array, levels: tuple[float, float], test: PlannedTest
) -> Moments | None:
    """Return a binary outcome's moments in each arm, at the maximum likelihood risks under the null.

    `weights`, of shape (subject,), selects the population, and `levels` has the outcome's two values.
    Return None if an arm is empty, or has a risk of 0 or 1.
    """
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
    """Return the observed outcomes' residuals from their cell means, after any covariate adjustment.

    Skewness is measured on residuals because a strong covariate can hide it in the raw outcome.
    """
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
    """Return the outcome's mean and the residuals' second and third moments, the same for both arms.

    Return None unless the residuals' skewness is over `_EVIDENT` times √(6 / n), its standard error for
    normal data.
    """
    assert residuals is not None
    variance = np.mean(residuals**2)
    third = np.mean(residuals**3)
    if not len(outcome) or abs(third) <= _EVIDENT * np.sqrt(6 / len(residuals)) * variance**1.5:
        return None
    return Moments(np.full(2, outcome.mean()), np.full(2, variance), np.full(2, third))
