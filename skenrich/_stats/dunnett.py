"""Dunnett's p-value: the chance that the largest of correlated standard normals exceeds a threshold.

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
_BLOCK = 2**17
_LEAST_EXPONENT = -600.0


def exceedance(threshold: Array, correlation: Array, n_nodes: int | None = None) -> Array:
    """Return P(max Z > threshold), in the shape of `threshold`.

    `correlation` is (batch, size, size). `threshold` is (batch,), or (batch, k) for k thresholds
    that share each matrix, which costs far less than repeating the matrix. Fewer `n_nodes` than the
    default are much quicker, and good enough for a forecast.
    """
    low, high = exceedance_bounds(threshold, correlation)
    size = correlation.shape[1]
    if size <= 2:
        return high
    if n_nodes is None:
        n_nodes = 12 if size <= 6 else 10
    thresholds = np.atleast_2d(threshold.T)
    step = max(_BLOCK // (len(thresholds) * n_nodes ** (size // 2)), 1)
    found = np.empty(thresholds.shape)
    # Two equal populations would leave conditional correlations of 0 / 0.
    correlation = correlation + _JITTER * (np.eye(size) - correlation)
    for start in range(0, len(correlation), step):
        rows = slice(start, start + step)
        matrices = np.ascontiguousarray(correlation[rows].transpose(1, 2, 0))
        found[:, rows] = _outside(
            thresholds[:, rows], np.ones(matrices.shape[1:]), matrices, n_nodes
        )
    return np.asarray(np.clip(found.T.reshape(threshold.shape), low, high))


def exceedance_bounds(threshold: Array, correlation: Array) -> tuple[Array, Array]:
    """Return a lower and an upper bound on `exceedance`, which are exact for a pair."""
    thresholds = np.atleast_2d(threshold.T)
    is_member = np.ones((correlation.shape[1], *thresholds.shape), bool)
    widest, total = _pair_terms(thresholds, correlation, is_member)
    low, high = _bounds(ndtr(-thresholds), widest[-1], total[-1])
    return low.T.reshape(threshold.shape), high.T.reshape(threshold.shape)


def subset_bounds(scores: Array, correlation: Array) -> tuple[Array, Array]:
    """Return `exceedance_bounds` for every non-empty subset of the variables, at its largest score.

    `scores` is (batch, size). The bounds are (2 ** size - 1, batch), and the bits of s flag the
    members of the subset in row s - 1. They mean nothing for a subset in which a score is NaN.
    """
    scores = np.ascontiguousarray(scores.T)
    size, n_trials = scores.shape
    widest, total = _pair_terms(scores, correlation, scores[:, None] <= scores)
    # Each subset has terms at every variable's score. Keep those at its own largest score.
    largest = np.full((2**size, n_trials), -np.inf)
    best = np.zeros(largest.shape, np.intp)
    for i, score in enumerate(scores):
        best[2**i : 2 ** (i + 1)] = np.maximum(best[: 2**i], i * (score > largest[: 2**i]))
        np.fmax(largest[: 2**i], score, out=largest[2**i : 2 ** (i + 1)])
    among_scores = best[1:] * n_trials + np.arange(n_trials)
    among_terms = among_scores + scores.size * np.arange(1, 2**size)[:, None]
    single = ndtr(-scores).take(among_scores)
    return _bounds(single, widest.take(among_terms), total.take(among_terms))


def _bounds(single: Array, widest: Array, total: Array) -> tuple[Array, Array]:
    """Return the lower bound and Hunter's upper bound, from P(Z > t) and the `_pair_terms`."""
    high = np.minimum(single + total, 1)
    return np.minimum(single + widest, high), high


def _pair_terms(thresholds: Array, correlation: Array, is_member: Array) -> tuple[Array, Array]:
    """Return what each bound adds to P(Z > t), as (2 ** size, k, batch), for thresholds (k, batch).

    Let q(i, j) = P(Z_i > t, Z_j <= t). The lower bound adds the largest q of a pair in the subset.
    Hunter's bound adds, for each member i, the least q(i, j) of an earlier member j. The terms are
    right only for subsets of the variables that `is_member`, of shape (size, k, batch), flags.
    """
    size = len(is_member)
    widest = np.zeros((2**size, *thresholds.shape))
    total = np.zeros(widest.shape)
    for i in range(1, size):
        # Row s describes the pairs that variable i forms with subset s of the earlier variables.
        least = np.full((2**i, *thresholds.shape), np.inf)
        most = np.zeros(least.shape)
        for j in range(i):
            pair = _only_second(thresholds, correlation[:, i, j], is_member[i] & is_member[j])
            np.minimum(least[: 2**j], pair, out=least[2**j : 2 ** (j + 1)])
            np.maximum(most[: 2**j], pair, out=most[2**j : 2 ** (j + 1)])
        least[0] = 0
        np.add(total[: 2**i], least, out=total[2**i : 2 ** (i + 1)])
        np.maximum(widest[: 2**i], most, out=widest[2**i : 2 ** (i + 1)])
    return widest, total


def _only_second(thresholds: Array, rho: Array, is_wanted: Array) -> Array:
    """Return P(Z_1 <= t < Z_2) = 2 T(t, sqrt((1 - rho) / (1 + rho))) where wanted, and else 0."""
    rho = np.clip(rho, -_ALMOST_ONE, 1)
    slope = np.sqrt((1 - rho) / (1 + rho))
    places = np.flatnonzero(is_wanted)
    chances = np.zeros(thresholds.shape)
    chances.put(places, 2 * owens_t(thresholds.take(places), slope.take(places % len(slope))))
    return chances


@cache
def _rule(n_nodes: int) -> tuple[Array, Array]:
    """Return quadrature nodes on (0, 1) and their weights.

    The nodes crowd towards 1, where a singular matrix makes the integrand steep.
    """
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    gaps = (1 - nodes) / 2
    return 1 - gaps**3, 1.5 * weights * gaps**2


def _outside(scales: Array, limits: Array, correlation: Array, n_nodes: int) -> Array:
    """Return P(some Z exceeds its limit times the scale), in the shape of `scales`.

    `scales` is (k, batch), `limits` is (size, batch) and `correlation` is (size, size, batch).
    The first variable starts independent of the rest, and its correlations grow to their values.
    The derivative along that path is a sum of problems with two variables fewer. Their limits are
    proportional to the scale too, so all k scales share the work on the matrices.
    """
    size = len(limits)
    first = ndtr(scales * -limits[0])
    if size == 1:
        return np.asarray(first)
    total = first + (1 - first) * _outside(scales, limits[1:], correlation[1:, 1:], n_nodes)
    path, weights = _rule(n_nodes)
    squares = -0.5 * scales[:, None] ** 2
    for other in range(1, size):
        rest = [i for i in range(1, size) if i != other]
        full = np.clip(correlation[0, other], -_ALMOST_ONE, _ALMOST_ONE)
        full = np.where(np.abs(full) < 1e-30, 1e-30, full)
        angle = np.arcsin(full)
        rho = np.sin(angle * path[:, None])  # (node, batch)
        root = np.sqrt(1 - rho**2)
        residual = (limits[0] - rho * limits[other]) / root
        density = squares * (residual**2 + limits[other] ** 2)
        # An exponential that underflows is many times slower.
        np.exp(np.maximum(density, _LEAST_EXPONENT, out=density), out=density)
        if rest:
            on_other = correlation[other, rest, None]
            on_first = (rho / full * correlation[0, rest, None] - rho * on_other) / root
            mean = on_other * limits[other] + on_first * residual
            sd = np.sqrt(np.maximum(1 - on_other**2 - on_first**2, 1e-24))
            given = ((limits[rest, None] - mean) / sd).reshape(len(rest), -1)
            left = correlation[rest][:, rest, None] - on_other[:, None] * on_other
            left = (left - on_first[:, None] * on_first) / (sd[:, None] * sd)
            left = np.clip(left, -1, 1).reshape(len(rest), len(rest), -1)
            inner = _outside(np.tile(scales, n_nodes), given, left, n_nodes)
            density *= 1 - inner.reshape(density.shape)
        total -= weights @ density * (angle / (2 * np.pi))
    return np.asarray(total)
