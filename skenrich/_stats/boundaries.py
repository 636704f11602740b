"""Group-sequential efficacy boundaries by alpha spending, and inference after a stop.

The statistics are inverse-normal combinations of the stages' p-values.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri, ndtri_exp

from skenrich._stats.crossing import Running
from skenrich._stats.spending import Spending, log_cumulative, log_increments
from skenrich._typing import Array

SPENDING = ("obrien-fleming", "pocock")
_STATISTICS = np.linspace(-4, 10, 281)[:, None]
_MAX_STEPS = 200
_DRIFTS = np.linspace(-5, 11, 129)


@dataclass(frozen=True)
class Boundary:
    """The one-sided efficacy boundary of a group-sequential test at the level `alpha`.

    `times` is the planned share of subjects at each look, then 1. `efficacy` is the alpha spending
    function.
    """

    times: tuple[float, ...]
    efficacy: Spending
    alpha: float

    @property
    def fractions(self) -> Array:
        """Each stage's planned share of subjects, whose root is its inverse-normal weight."""
        return np.diff(self.times, prepend=0)

    @property
    def critical(self) -> Array:
        """The critical z at each look and at the end; infinite where the trial cannot stop."""
        return _solve(self)[0]

    def log_spent(self) -> Array:
        """Return the log of the cumulative alpha that is spent by each look."""
        return log_cumulative(self.efficacy, np.array(self.times), self.alpha)

    def level(self, statistic: Array, look: int) -> Array:
        """Return the repeated p-value: the least alpha at which `statistic` crosses at this look.

        Looks count from 0. The result is at most `alpha` exactly when the statistic reaches the critical
        value.
        """
        own_critical = self.critical[look]
        if np.isinf(own_critical):
            return np.ones(np.shape(statistic))
        if self.efficacy is None:
            level = np.where(np.isnan(statistic), 1.0, ndtr(-statistic))
        else:
            scores, critical_by_look = _levels(self)
            critical = critical_by_look[:, look]
            score = CubicSpline(critical, scores)(np.clip(statistic, critical[0], critical[-1]))
            level = np.where(statistic > critical[0], ndtr(-score), 1.0)
        # Rounding must not put a statistic beside the boundary on the wrong side of alpha.
        if_crossed = np.minimum(level, self.alpha)
        if_not_crossed = np.maximum(level, np.nextafter(self.alpha, 1))
        return np.where(statistic >= own_critical, if_crossed, if_not_crossed)

    def median_unbiased(self, statistic: Array, look: int, pace: Array) -> Array:
        """Return the median-unbiased estimate of the statistic's mean, after a stop at this look.

        It is the mean under which the observed stop is the median, in the stage-wise ordering.
        `statistic` and `pace` are (batch,).

        `pace` is the earlier stages' drift per unit of planned time, over that of all stages. It is
        below one after the last stage was enlarged.
        """
        if not np.isfinite(self.critical[:look]).any():
            return statistic
        grid = _STATISTICS[:, 0]
        medians = _medians(self, look)
        planned = statistic
        # Find the statistic that would be as extreme if every stage had the earlier ones' drift.
        for _ in range(_MAX_STEPS):
            mean = (np.interp(planned, grid, medians) + np.minimum(planned - grid[0], 0)) / pace
            gap = statistic - (1 - pace) * mean - planned
            is_moving = np.abs(gap) > 1e-7
            if not is_moving.any():
                break
            # Each trial stops at its own step, so that it has the same estimate in any batch.
            planned = np.where(is_moving, planned + gap * np.minimum(pace, 1), planned)
        return np.asarray(mean)


@lru_cache(maxsize=256)
def _solve(boundary: Boundary) -> tuple[Array, list[Running]]:
    """Return the critical values, and the null distribution of the running trials before each look."""
    times = boundary.times
    critical = np.full(len(times), np.inf)
    running = Running.at_start()
    if boundary.efficacy is None:
        critical[-1] = -ndtri(boundary.alpha)
        return critical, [running] * len(times)
    spent = boundary.log_spent()
    increments = log_increments(boundary.efficacy, np.array(times), boundary.alpha)
    running_by_look = []
    for look, time in enumerate(times):
        running_by_look.append(running)
        if increments[look] == -np.inf:  # no trial stops, so the next step spans this look
            continue
        # No critical value is below that of a single test at the cumulative alpha.
        lowest = -float(ndtri_exp(spent[look]))
        critical[look] = running.find_bound(increments[look], time, lowest)
        if look + 1 < len(times):
            running = running.advance(-np.inf, critical[look], time, times[look + 1])
    return critical, running_by_look


@lru_cache(maxsize=16)
def _levels(boundary: Boundary) -> tuple[Array, Array]:
    """Return a grid of levels as normal quantiles, and their critical values as (level, look).

    The boundary's own alpha is on the grid, so that decisions and p-values agree.
    """
    own = -ndtri(boundary.alpha)
    scores = np.r_[np.arange(-2.5, 5, 0.25), 5, 5.5, 6, 7, 8, 9]
    scores = np.sort(np.append(scores[np.abs(scores - own) > 0.05], own))
    return scores, np.array([replace(boundary, alpha=float(ndtr(-x))).critical for x in scores])


@lru_cache(maxsize=64)
def _medians(boundary: Boundary, look: int) -> Array:
    """Return the median-unbiased mean of the statistic, for a stop at `look` with each of `_STATISTICS`."""
    critical, running = _solve(boundary)
    times = boundary.times
    drifts = _DRIFTS / np.sqrt(times[look])
    # The chance of a result at least as extreme, of shape (statistic, drift).
    chance = np.zeros((len(_STATISTICS), len(_DRIFTS)))
    for earlier in np.flatnonzero(np.isfinite(critical[:look])):
        chance += np.exp(running[earlier].crossing(critical[earlier], times[earlier], drifts))
    chance += np.exp([running[look].crossing(x, times[look], drifts) for x in _STATISTICS[:, 0]])
    scores = np.maximum.accumulate(ndtri(np.clip(chance, 1e-12, 1 - 1e-12)), axis=1)
    return np.array([np.interp(0, row, _DRIFTS) for row in scores])
