"""Estimates after selection: their result type, and the steps that every mode shares."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from skenrich._plan.plan import ClosedPlan
from skenrich._stats.comparison import Comparison
from skenrich._stats.conditional import Shifts
from skenrich._stats.evidence import LARGE_SAMPLE_FREEDOM, Evidence, invert, pooled
from skenrich._typing import Array

_HALVINGS = 32
# The standard error of a log ratio with about five events in one arm, or eight in each.
_ROUGH_LOG_RATIO = 0.5


class Obstacle(IntEnum):
    """A reason why an estimate after selection cannot use the stages that a look saw."""

    NONE = 0
    LEARNED = 1  # the population itself was learned from those stages
    REVEALED = 2  # the plan's shares reveal exactly what the look saw
    OVERRULED = 3  # the trial did not do as the rules said
    SEARCHED = 4  # a search chose the rule from those stages
    OTHER_OUTCOME = 5
    REFITTED = 6  # the design was fitted again, on outcomes that may have changed
    UNRECORDED = 7  # what an earlier look saw was not given


class Selected(NamedTuple):
    """The estimates after selection, on the linked scale, as (batch, population).

    They are NaN for a population that the last stage did not test.
    """

    naive: Array
    stderr: Array
    unbiased: Array
    median: Array
    lower: Array
    upper: Array
    first_stage: Array  # (batch,): the first stage, from 0, behind all but `naive` and `stderr`
    obstacle: Array  # (batch,): the `Obstacle` that rules out the stages before `first_stage`
    prevalence_error: (
        Array  # the variance from an estimated prevalence, over the outcomes'; allowed for roughly
    )

    def reported(self, comparison: Comparison) -> dict[str, Array]:
        """Return the estimates on the reported scale, by column name."""
        lower, upper = comparison.reported_limits(self.lower, self.upper)
        return {
            "naive": comparison.reported(self.naive),
            "unbiased": comparison.reported(self.unbiased),
            "median": comparison.reported(self.median),
            "ci_lower": lower,
            "ci_upper": upper,
        }


def plain_estimates(stages: Sequence[Evidence]) -> tuple[Array, Array]:
    """Return the inverse-variance weighted mean of the stages' effects, and its standard error."""
    is_tested = ~np.isnan(stages[-1].effect)
    effect, stderr = pooled(stages, np.nan_to_num([1 / stage.stderr**2 for stage in stages]))
    return np.where(is_tested, effect, np.nan), np.where(is_tested, stderr, np.nan)


def from_last_stage(stages: Sequence[Evidence], test: ClosedPlan, obstacle: Obstacle) -> Selected:
    """Return estimates from the last stage alone. No look saw it, so they hold after any selection."""
    last = stages[-1]
    n_trials = len(last.effect)
    columns = [
        *plain_estimates(stages),
        *_alone(last, test.alpha),
        np.full(n_trials, len(stages) - 1),
        np.full(n_trials, obstacle.value),
        np.zeros(last.effect.shape),
    ]
    found = Selected(*columns)
    return unless_few_events(found, last.stderr, stages, test)


def _alone(stage: Evidence, alpha: float) -> list[Array]:
    """Return one stage's estimate, as both the unbiased and the median one, and its confidence bounds."""
    none = np.zeros(stage.effect.shape)
    bound = ndtri(tail_for(stage, alpha))
    return shifted(stage, Shifts(none, none, bound, -bound))


def unless_few_events(
    found: Selected, stderr: Array, stages: Sequence[Evidence], test: ClosedPlan
) -> Selected:
    """Return `found`, less the estimates of any log ratio whose `stderr` is too large to be normal.

    Such a population has no unbiased or median estimate, and takes the last stage's confidence interval.
    """
    is_rough = (stderr > _ROUGH_LOG_RATIO) & ~np.isnan(found.naive)
    if not (test.comparison.is_ratio and is_rough.any()):
        return found
    *_, lower, upper = _alone(stages[-1], test.alpha)
    return found._replace(
        unbiased=np.where(is_rough, np.nan, found.unbiased),
        median=np.where(is_rough, np.nan, found.median),
        lower=np.where(is_rough, lower, found.lower),
        upper=np.where(is_rough, upper, found.upper),
    )


def tail_for(evidence: Evidence, alpha: float) -> Array:
    """Return the normal tail probability beyond a confidence bound at the one-sided level `alpha`.

    It is Φ(the t quantile at `alpha`) where the test would be Welch's, and so is less than `alpha` there.
    """
    is_small = evidence.freedom < LARGE_SAMPLE_FREEDOM
    return np.where(is_small, ndtr(stdtrit(np.where(is_small, evidence.freedom, 1), alpha)), alpha)


def shifted(evidence: Evidence, shifts: Shifts) -> list[Array]:
    """Return the unbiased and median estimates and the two bounds, each as effect + shift × stderr.

    A score or log-rank test is inverted for the last three: each is the null at which z = −shift.
    """
    unbiased, *others = (evidence.effect + shift * evidence.stderr for shift in shifts)
    if evidence.score is None:
        return [unbiased, *others]
    thrice = evidence.take(np.tile(np.arange(len(unbiased)), 3))
    wanted = -np.concatenate(shifts[1:])
    centre = np.nan_to_num(np.concatenate(others))
    stderr = np.nan_to_num(thrice.stderr, nan=1)

    # A bound that no effect reaches is infinite, on its own side.
    side = np.where(wanted >= 0, -1, 1)
    found = invert(
        lambda null: side * (wanted - thrice.statistic(null, 1)) >= 0,
        centre,
        stderr,
        side,
        _HALVINGS,
    )
    return [unbiased, *np.split(np.where(np.isnan(thrice.effect), np.nan, found), 3)]


def widened(shifts: Shifts, variance: Array, tail: Array) -> Shifts:
    """Widen the confidence bounds for an independent normal error.

    `variance` is that error's, over the estimate's. A bound at the distance d from the median moves to
    √(d² + variance × z²), where z is the normal quantile of `tail`.
    """
    extra = variance * ndtri(tail) ** 2
    below = np.sqrt((shifts.median - shifts.lower) ** 2 + extra)
    above = np.sqrt((shifts.upper - shifts.median) ** 2 + extra)
    return shifts._replace(lower=shifts.median - below, upper=shifts.median + above)
