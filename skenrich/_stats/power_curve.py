"""Where a simulated power curve reaches its target: the size, then its 95% limits."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._typing import Array

# The mean z statistic grows as N to some power: a half in a plain trial, more where a design learns.
_EXPONENTS = np.linspace(0.2, 1.3, 23)[:, None]
_STEP = 0.002


def probit_size(
    sizes: Array, powers: Array, n_trials: int, target: float
) -> tuple[int, ...] | None:
    """From a probit line in √N through nearby sizes; None if its slope is lost in the noise."""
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


def pooled_size(
    counts: Mapping[int, tuple[int, int]], target: float, alpha: float, limit: int
) -> tuple[int, ...]:
    """From the rejections and trials at any sizes, by the posterior of a curve that starts at α."""
    answers, start = np.arange(np.log(8), np.log(limit), _STEP), ndtri(min(alpha, target / 2))
    evidence = np.zeros((len(_EXPONENTS), len(answers)))
    for size, (rejected, total) in counts.items():
        probit = start + (ndtri(target) - start) * np.exp(_EXPONENTS * (np.log(size) - answers))
        # Failed or stopped trials can keep the power off the curve's extremes.
        power = ndtr(probit).clip(0.002, max(0.998, (1 + target) / 2))
        evidence += rejected * np.log(power) + (total - rejected) * np.log1p(-power)
    mass = np.exp(evidence - evidence.max()).sum(axis=0).cumsum()
    quantiles = np.interp(np.array([0.5, 0.025, 0.975]) * mass[-1], mass, answers + _STEP / 2)
    return tuple(math.ceil(size) for size in np.exp(quantiles))
