"""The sample size at which a simulated power curve reaches its target, with 95% limits.

A pooled search fits probit(power) = z_α + (z_target − z_α)(N / N*)ᵇ to all its trials, with flat
priors on log N* and on b between 0.2 and 1.3. Its rounds use fresh draws: sharing them between
sizes would smooth the curve, but leave its level less certain.
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._typing import Array

# The mean z statistic grows as N to some power: a half in a plain trial, more where a design learns.
_EXPONENTS = np.linspace(0.2, 1.3, 23)[:, None]
_STEP = 0.002


def probit_size(
    sizes: Array, powers: Array, n_trials: int, target: float
) -> tuple[int, ...] | None:
    """Return the sample size for the `target` power, then its lower and upper 95% limits.

    A line of probit(power) against √N is fitted to nearby `sizes`, each with `n_trials` simulated trials.
    The limits are by the delta method. The result is None if the slope is under two standard errors.
    """
    rates = (powers * n_trials + 0.5) / (n_trials + 1)
    probits = ndtri(rates)
    errors = np.sqrt(rates * (1 - rates) / n_trials * 2 * np.pi) * np.exp(probits**2 / 2)
    (slope, intercept), covariance = np.polyfit(
        np.sqrt(sizes), probits, 1, w=1 / errors, cov="unscaled"
    )
    if slope < 2 * np.sqrt(covariance[0, 0]):
        return None
    root = (ndtri(target) - intercept) / slope
    gradient = np.array([root, 1]) / slope
    error = np.sqrt(gradient @ covariance @ gradient)
    return tuple(math.ceil(max(root + z * error, 1) ** 2) for z in (0, -1.96, 1.96))


class PooledCurve:
    """The posterior of a power curve that starts at α, from trials at any sizes."""

    def __init__(self, target: float, alpha: float, limit: int) -> None:
        self._target = target
        self._start = ndtri(min(alpha, target / 2))
        self._answers = np.arange(np.log(8), np.log(limit), _STEP)
        self._evidence = np.zeros((len(_EXPONENTS), len(self._answers)))

    def add(self, size: int, rejected: Array) -> None:
        """Update the posterior with simulated trials of one `size`, given whether each `rejected`."""
        growth = np.exp(_EXPONENTS * (np.log(size) - self._answers))
        power = ndtr(self._start + (ndtri(self._target) - self._start) * growth)
        # Failed or stopped trials can keep the power off the curve's extremes.
        power = power.clip(0.002, max(0.998, (1 + self._target) / 2))
        self._evidence += rejected.sum() * np.log(power) + (~rejected).sum() * np.log1p(-power)

    def size(self) -> tuple[int, ...]:
        """Return the posterior median of the sample size for the target power, then its 95% limits."""
        mass = np.exp(self._evidence - self._evidence.max()).sum(axis=0).cumsum()
        shares = np.array([0.5, 0.025, 0.975]) * mass[-1]
        return tuple(map(math.ceil, np.exp(np.interp(shares, mass, self._answers + _STEP / 2))))
