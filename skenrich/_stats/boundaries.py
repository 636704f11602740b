"""Alpha spending for inverse-normal statistics, and inference after a stop."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from skenrich._typing import Array

SPENDING = ("obrien-fleming", "pocock")
# The running sum is followed over this many of its SDs, which loses nothing that can be seen.
_BELOW = 10.0
_ABOVE = 39.0
_STATISTICS = np.linspace(-4, 10, 281)[:, None]
_MAX_STEPS = 200
_DRIFTS = np.linspace(-5, 11, 129)


class _Running(NamedTuple):
    """The null distribution of Σ w z among trials that have not stopped: points and log masses."""

    points: Array
    masses: Array

    def crossing(
        self, limit: Array | float, step: float, drift: Array | float, time: float
    ) -> Array:
        """The log chance of exceeding `limit` a `step` later, with this drift per unit of time."""
        limit = np.asarray(limit)[..., None]
        drift = np.asarray(drift)[..., None]
        masses = self.masses + drift * (self.points - 0.5 * drift * time)
        tails = log_ndtr((self.points + drift * step - limit) / np.sqrt(step))
        terms = masses + tails
        top = terms.max(axis=-1, keepdims=True)
        return np.asarray(top[..., 0] + np.log(np.exp(terms - top).sum(axis=-1)))


@dataclass(frozen=True)
class Boundary:
    """One-sided critical values. `times` is the planned share of subjects at each look, then 1."""

    times: tuple[float, ...]
    efficacy: str | float | None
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
        times = np.array(self.times)
        shape = self.efficacy
        if shape == "obrien-fleming":
            return np.asarray(np.log(2) + log_ndtr(ndtri(self.alpha / 2) / np.sqrt(times)))
        if shape is None:
            return np.where(times < 1, -np.inf, np.log(self.alpha))
        if isinstance(shape, str):
            times = np.log1p((np.e - 1) * times)
        elif shape:
            times = np.expm1(-shape * times) / np.expm1(-shape)
        return np.asarray(np.log(self.alpha * times))

    def level(self, statistic: Array, look: int) -> Array:
        """The smallest alpha at which this statistic crosses at this look, counting from 0."""
        if self.efficacy is None:
            last = look == len(self.times) - 1
            return np.where(last & ~np.isnan(statistic), ndtr(-statistic), 1.0)
        scores, critical = _levels(self)
        score = CubicSpline(critical[:, look], scores)(np.clip(statistic, *critical[[0, -1], look]))
        return np.where(statistic > critical[0, look], ndtr(-score), 1.0)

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
def _solve(boundary: Boundary) -> tuple[Array, list[_Running]]:
    """The critical values, and the trials still running before each look."""
    steps = boundary.fractions
    spent = boundary.log_spent()
    critical = np.full(len(steps), np.inf)
    running = [_Running(np.zeros(1), np.zeros(1))]
    if boundary.efficacy is None:
        critical[-1] = -ndtri(boundary.alpha)
        return critical, running
    for look, (time, step) in enumerate(zip(boundary.times, steps, strict=True)):
        before = spent[look - 1] if look else -np.inf
        sd = np.sqrt(time)
        # A steep spending function can leave a late look less than rounding can tell from nothing.
        share = spent[look] + np.log(max(-np.expm1(before - spent[look]), 1e-16))
        critical[look] = _limit(running[-1], share, spent[look], step, sd)
        if look + 1 < len(steps):
            narrowest = np.sqrt(min(step, steps[look + 1]))
            running.append(_advance(running[-1], min(critical[look], _ABOVE), step, sd, narrowest))
    return critical, running


def _limit(running: _Running, share: float, spent: float, step: float, sd: float) -> float:
    """The critical value lies between those of single tests at the total spent, and at its share."""
    low = -float(ndtri_exp(spent))
    high = -float(ndtri_exp(share))
    if high - low < 1e-10 or high > _ABOVE - 2:
        return high

    def excess(value: float) -> float:
        return float(running.crossing(value * sd, step, 0.0, 0.0) - share)

    return float(brentq(excess, low - 0.01, high + 0.01, xtol=1e-11))


def _advance(
    running: _Running, critical: float, step: float, sd: float, narrowest: float
) -> _Running:
    low = (min(critical, 0) - _BELOW) * sd
    high = critical * sd
    nodes, weights = _rule(16 * int(2 + (high - low) / narrowest / 8))
    points = low + (high - low) * (nodes + 1) / 2
    jumps = -0.5 * (points[:, None] - running.points) ** 2 / step - 0.5 * np.log(2 * np.pi * step)
    masses = logsumexp(running.masses + jumps, axis=1) + np.log(weights * (high - low) / 2)
    return _Running(points, masses)


@cache
def _rule(size: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(size)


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
    times = np.array(boundary.times)
    steps = boundary.fractions
    sd = np.sqrt(times)
    chance = np.zeros((len(_STATISTICS), len(_DRIFTS)))
    for k in range(look + 1):
        limits = [critical[k]] if k < look else _STATISTICS[:, 0]
        chance += np.exp(
            [
                running[k].crossing(x * sd[k], steps[k], _DRIFTS / sd[look], times[k] - steps[k])
                for x in limits
            ]
        )
    scores = np.maximum.accumulate(ndtri(np.clip(chance, 1e-12, 1 - 1e-12)), axis=1)
    return np.array([np.interp(0, row, _DRIFTS) for row in scores])
