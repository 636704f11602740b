"""Alpha spending for inverse-normal statistics, and inference after a stop."""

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
    """One-sided critical values. `times` is the planned share of subjects at each look, then 1."""

    times: tuple[float, ...]
    efficacy: Spending
    alpha: float

    @property
    def fractions(self) -> Array:
        """Each stage's planned share, whose root is its weight."""
        return np.diff(self.times, prepend=0)

    @property
    def critical(self) -> Array:
        """The value at each look; infinite where the trial cannot stop."""
        return _solve(self)[0]

    def log_spent(self) -> Array:
        """The log of the alpha spent by each look."""
        return log_cumulative(self.efficacy, np.array(self.times), self.alpha)

    def level(self, statistic: Array, look: int) -> Array:
        """The smallest alpha at which this statistic crosses at this look, counting from 0.

        It is at most `alpha` exactly when the statistic reaches the critical value.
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
        """The mean of the statistic at which this stop is the median, in the stage-wise ordering.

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
    """The critical values, and the trials still running before each look."""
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
        # No critical value is below that of a single test at all that has been spent.
        lowest = -float(ndtri_exp(spent[look]))
        critical[look] = running.find_bound(increments[look], time, lowest)
        if look + 1 < len(times):
            running = running.advance(-np.inf, critical[look], time, times[look + 1])
    return critical, running_by_look


@lru_cache(maxsize=16)
def _levels(boundary: Boundary) -> tuple[Array, Array]:
    """The critical values along a range of levels. One is its own, so decisions and p-values agree."""
    own = -ndtri(boundary.alpha)
    scores = np.r_[np.arange(-2.5, 5, 0.25), 5, 5.5, 6, 7, 8, 9]
    scores = np.sort(np.append(scores[np.abs(scores - own) > 0.05], own))
    return scores, np.array([replace(boundary, alpha=float(ndtr(-x))).critical for x in scores])


@lru_cache(maxsize=64)
def _medians(boundary: Boundary, look: int) -> Array:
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
