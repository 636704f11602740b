"""Estimates that allow for the selection: the result, and the parts that every mode shares."""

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
# This is about five events in one arm, or eight in each.
_ROUGH_LOG_RATIO = 0.5


class Obstacle(IntEnum):
    """Why the stages that a look saw cannot be used."""

    NONE = 0
    LEARNED = 1  # the population itself was learned from them
    REVEALED = 2  # the plan's shares give away just what the look saw
    OVERRULED = 3  # the trial did not do as the rules said
    SEARCHED = 4  # a search chose the rule from them
    OTHER_OUTCOME = 5
    REFITTED = 6  # the design was fitted again, on outcomes that may have changed
    UNRECORDED = 7  # what an earlier look saw was not given


class Selected(NamedTuple):
    """On the linked scale, as (batch, population); NaN for one that the last stage did not test."""

    naive: Array
    stderr: Array
    unbiased: Array
    median: Array
    lower: Array
    upper: Array
    first_stage: Array  # (batch,): the first that the last four use, from 0
    obstacle: Array  # (batch,): why that is not 0
    prevalence_error: (
        Array  # its variance, over that of the outcomes; it is allowed for only roughly
    )

    def reported(self, comparison: Comparison) -> dict[str, Array]:
        """The estimates as users see them, by the names of their columns."""
        lower, upper = comparison.reported_limits(self.lower, self.upper)
        return {
            "naive": comparison.reported(self.naive),
            "unbiased": comparison.reported(self.unbiased),
            "median": comparison.reported(self.median),
            "ci_lower": lower,
            "ci_upper": upper,
        }


def plain_estimates(stages: Sequence[Evidence]) -> tuple[Array, Array]:
    """The stages' effects weighted by their precision, and the standard error of that."""
    is_tested = ~np.isnan(stages[-1].effect)
    effect, stderr = pooled(stages, np.nan_to_num([1 / stage.stderr**2 for stage in stages]))
    return np.where(is_tested, effect, np.nan), np.where(is_tested, stderr, np.nan)


def from_last_stage(stages: Sequence[Evidence], test: ClosedPlan, obstacle: Obstacle) -> Selected:
    """What the last stage alone shows. No look saw it, so it holds after any choice."""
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
    none = np.zeros(stage.effect.shape)
    bound = ndtri(tail_for(stage, alpha))
    return shifted(stage, Shifts(none, none, bound, -bound))


def unless_few_events(
    found: Selected, stderr: Array, stages: Sequence[Evidence], test: ClosedPlan
) -> Selected:
    """A log ratio with this standard error is far from normal. It keeps only the last stage's interval."""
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
    """The normal tail beyond a bound. It is less than alpha where the test would be Welch's."""
    is_small = evidence.freedom < LARGE_SAMPLE_FREEDOM
    return np.where(is_small, ndtr(stdtrit(np.where(is_small, evidence.freedom, 1), alpha)), alpha)


def shifted(evidence: Evidence, shifts: Shifts) -> list[Array]:
    """The four estimates. A score or a log-rank test gives the effects at which its own z is that far."""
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
    """With an independent error of this variance, in that of the estimate."""
    extra = variance * ndtri(tail) ** 2
    below = np.sqrt((shifts.median - shifts.lower) ** 2 + extra)
    above = np.sqrt((shifts.upper - shifts.median) ** 2 + extra)
    return shifts._replace(lower=shifts.median - below, upper=shifts.median + above)
