"""The conditional error function: the inverse-normal rule's, but never below half of alpha.

It is the level that Stage 1 leaves to Stage 2. With Stage 1's share κ and its z, A(z) = max(Φ((√κ
z − c) / √(1 − κ)), α / 2). The constant c makes the mean of A equal α under the null.
"""

from functools import cache

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from skenrich._typing import Array

_LARGEST = 1 - 1e-9


def level_left(statistic: Array, fraction: float, alpha: float) -> Array:
    """Return the conditional error A(z), where z is Stage 1's `statistic` and κ is its `fraction`."""
    spent = (np.sqrt(fraction) * statistic - critical_value(fraction, alpha)) / np.sqrt(
        1 - fraction
    )
    return np.asarray(np.maximum(ndtr(spent), alpha / 2))


@cache
def critical_value(fraction: float, alpha: float) -> float:
    """Return the c at which A has the null mean α. It lies between Φ⁻¹(1 − α) and Φ⁻¹(1 − α / 2)."""
    nearest = -float(ndtri(alpha))
    furthest = -float(ndtri(alpha / 2))
    return float(
        brentq(lambda c: _excess(c, fraction, alpha), nearest - 1e-3, furthest + 1e-3, xtol=1e-12)
    )


def least_level(combined: float, fraction: float) -> float:
    """Return the least α whose critical value c is reached by a `combined` inverse-normal statistic."""
    tail = float(ndtr(-combined))
    if tail < 1e-100 or _excess(combined, fraction, _LARGEST) > 0:
        return min(2 * tail, 1.0)
    bounds = 0.999 * tail, min(2.001 * tail, _LARGEST)
    return float(
        brentq(lambda alpha: _excess(combined, fraction, alpha), *bounds, xtol=1e-12 * tail)
    )


def _excess(critical: float, fraction: float, alpha: float) -> float:
    """Return E[A] / α − 1 under the null, where E[A] is Φ(−c) plus what the floor of α / 2 adds."""
    early = np.sqrt(fraction)
    late = np.sqrt(1 - fraction)
    corner = (critical + late * ndtri(alpha / 2)) / early

    def added(statistic: float) -> float:
        shortfall = 0.5 - ndtr((early * statistic - critical) / late) / alpha
        return float(shortfall * np.exp(-(statistic**2) / 2) / np.sqrt(2 * np.pi))

    floor, _ = quad(added, min(corner, 0) - 9, min(corner, 9), epsabs=1e-12)
    return float(ndtr(-critical) / alpha + floor - 1)
