"""The chance of first crossing a boundary at each look, by recursive numerical integration."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from skenrich._typing import Array

# The running sum is followed over this many of its SDs, which loses nothing that can be seen.
_BELOW = 10.0
_ABOVE = 39.0


class Running(NamedTuple):
    """The null distribution of the running sum Σ w z at `time`, among trials that have not stopped.

    w is a stage's inverse-normal weight. The quadrature `points` and their log `masses` have the shape
    (node,). The methods take bounds on the z scale, which is the sum over √time.
    """

    points: Array
    masses: Array
    time: float

    @classmethod
    def at_start(cls) -> "Running":
        """Return the distribution before the first subject, which has all its mass at zero."""
        return cls(np.zeros(1), np.zeros(1), 0.0)

    def crossing(self, bound: float, time: float, drift: Array | float = 0.0) -> Array:
        """Return the log chance that a trial is still running and exceeds a finite `bound` at `time`.

        `drift` is the mean of the running sum per unit of time. The result has its shape.
        """
        step = time - self.time
        limit = bound * np.sqrt(time)
        drift = np.asarray(drift)[..., None]
        masses = self.masses + drift * (self.points - 0.5 * drift * self.time)
        tails = log_ndtr((self.points + drift * step - limit) / np.sqrt(step))
        terms = masses + tails
        top = terms.max(axis=-1, keepdims=True)
        return np.asarray(top[..., 0] + np.log(np.exp(terms - top).sum(axis=-1)))

    def find_bound(self, log_chance: float, time: float, lowest: float) -> float:
        """Return the bound at `time` whose log chance of being first crossed is `log_chance`.

        The bound lies between `lowest` and the critical value of a single test at that level.
        """
        highest = -float(ndtri_exp(log_chance))
        if highest - lowest < 1e-10 or highest > _ABOVE - 2:
            return highest

        def excess(bound: float) -> float:
            return float(self.crossing(bound, time) - log_chance)

        return float(brentq(excess, lowest - 0.01, highest + 0.01, xtol=1e-11))

    def advance(self, lower: float, upper: float, time: float, next_time: float) -> "Running":
        """Return the distribution at `time` among the trials whose z is then between the bounds.

        The quadrature is made fine enough for the step to `next_time`.
        """
        step = time - self.time
        sd = np.sqrt(time)
        low = max(lower, min(upper, 0) - _BELOW) * sd
        high = min(upper, _ABOVE) * sd
        narrowest = np.sqrt(min(step, next_time - time))
        nodes, weights = _rule(16 * int(2 + (high - low) / narrowest / 8))
        points = low + (high - low) * (nodes + 1) / 2
        distances = points[:, None] - self.points
        jumps = -0.5 * distances**2 / step - 0.5 * np.log(2 * np.pi * step)
        masses = logsumexp(self.masses + jumps, axis=1) + np.log(weights * (high - low) / 2)
        return Running(points, masses, time)


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss-Legendre quadrature on (−1, 1)."""
    return np.polynomial.legendre.leggauss(size)
