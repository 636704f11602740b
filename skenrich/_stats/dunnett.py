"""The chance that the largest of some correlated standard normals exceeds a threshold.

SciPy's multivariate normal is randomised and takes one matrix at a time. This is Plackett's
reduction with a fixed quadrature rule, so it is deterministic and works on a batch. The matrices
may be singular, as they are when a family holds some subgroups and their union.

The rule is good to 1e-4. A simulation first brackets the chance, by one pair and by Hunter's bound,
and works it out only where a claim is in doubt.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, owens_t

from skenrich._typing import Array

# The work grows about tenfold with each hypothesis.
MAX_DUNNETT = 8
_ALMOST_ONE = 1 - 1e-12
_JITTER = 1e-10
_BLOCK = 2**18


def exceedance(threshold: Array, correlation: Array, n_nodes: int | None = None) -> Array:
    """P(max Z > threshold), for correlations of shape (batch, size, size).

    Fewer `n_nodes` than the default are much quicker, and good enough for a forecast.
    """
    low, high = exceedance_bounds(threshold, correlation)
    size = correlation.shape[1]
    if size <= 2:
        return high
    if n_nodes is None:
        n_nodes = 12 if size <= 6 else 10
    step = max(_BLOCK // (n_nodes * size // 2) ** (size // 2), 1)
    limits = np.repeat(threshold[:, None], size, axis=1)
    found = np.empty(len(threshold))
    # Two equal populations would leave conditional correlations of 0 / 0.
    correlation = correlation + _JITTER * (np.eye(size) - correlation)
    for start in range(0, len(found), step):
        rows = slice(start, start + step)
        found[rows] = _outside(limits[rows], correlation[rows], n_nodes)
    return np.asarray(np.clip(found, low, high))


def exceedance_bounds(threshold: Array, correlation: Array) -> tuple[Array, Array]:
    """Quick bounds on it, exact for a pair: from the least correlated pair, and Hunter's."""
    single = ndtr(-threshold)
    size = correlation.shape[1]
    if size == 1:
        return single, single

    def only_second(rho: Array) -> Array:
        rho = np.clip(rho, -_ALMOST_ONE, 1)
        return np.asarray(2 * owens_t(threshold, np.sqrt((1 - rho) / (1 + rho))))

    high = single + sum(only_second(correlation[:, i, :i].max(axis=1)) for i in range(1, size))
    high = np.minimum(high, 1)
    if size == 2:
        return high, high
    return np.minimum(single + only_second(correlation.min(axis=(1, 2))), high), high


@cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Nodes on (0, 1) that crowd towards 1, where a singular matrix makes the integrand steep."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    gaps = (1 - nodes) / 2
    return 1 - gaps**3, 1.5 * weights * gaps**2


def _outside(limits: Array, correlation: Array, n_nodes: int) -> Array:
    """P(some Z exceeds its limit).

    The first variable starts independent of the rest, and its correlations grow to their values.
    The derivative along that path is a sum of problems with two variables fewer.
    """
    size = limits.shape[1]
    first = ndtr(-limits[:, 0])
    if size == 1:
        return np.asarray(first)
    total = first + (1 - first) * _outside(limits[:, 1:], correlation[:, 1:, 1:], n_nodes)
    path, weights = _rule(n_nodes)
    for other in range(1, size):
        rest = [i for i in range(1, size) if i != other]
        full = np.clip(correlation[:, 0, other, None], -_ALMOST_ONE, _ALMOST_ONE)
        full = np.where(np.abs(full) < 1e-30, 1e-30, full)
        angle = np.arcsin(full)
        a = limits[:, :1]
        b = limits[:, other, None]
        rho = np.sin(angle * path)
        slack = 1 - rho**2
        density = np.exp(-0.5 * ((a - rho * b) ** 2 / slack + b**2)) * angle / (2 * np.pi)
        if rest:
            on_other = correlation[:, None, other, rest]
            on_first = (rho / full)[..., None] * correlation[:, None, 0, rest]
            on_first = (on_first - rho[..., None] * on_other) / np.sqrt(slack)[..., None]
            mean = on_other * b[..., None] + on_first * ((a - rho * b) / np.sqrt(slack))[..., None]
            sd = np.sqrt(np.maximum(1 - on_other**2 - on_first**2, 1e-24))
            left = correlation[:, rest][:, None, :, rest] if len(rest) > 1 else np.ones((1,) * 4)
            for loading in (on_other, on_first):
                left = left - loading[..., None] * loading[..., None, :]
            left = left / (sd[..., None] * sd[..., None, :])
            given = np.clip((limits[:, None, rest] - mean) / sd, -40, 40).reshape(-1, len(rest))
            inner = _outside(given, np.clip(left, -1, 1).reshape(-1, len(rest), len(rest)), n_nodes)
            density *= 1 - inner.reshape(density.shape)
        total -= density @ weights
    return np.asarray(total)
