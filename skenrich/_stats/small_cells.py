"""What an analysis of subgroups does with a cell that has few outcomes, or none.

A cell is one arm of one subgroup. The subgroups keep their weights however small their cells are.

- A cell with fewer than five outcomes takes the greater of its own variance and one that is shrunk
  towards its arm's pooled variance.
- A subgroup with an empty arm counts as having the effect of the null hypothesis, with the variance
  of one outcome in that arm. If such subgroups have the weight W and the others have the effect θ,
  then the estimate less any null δ is (1 − W)(θ − δ). So the test of every null is that of θ, with
  the whole population's standard error divided by 1 − W.
"""

from typing import NamedTuple

import numpy as np

from skenrich._stats.cells import Cells
from skenrich._typing import Array

SMALL_CELL = 5
# The arm's pooled variance counts as this many observations in a small cell.
PRIOR_WEIGHT = 4.0
# Pooling stages gives effective counts, which are not whole numbers.
_ROUNDING = 1e-9


def is_small(count: Array) -> Array:
    """Return whether each cell has fewer than five outcomes."""
    return np.asarray(count < SMALL_CELL - _ROUNDING)


def steadied_variances(variances: Array, cells: Cells, prior_weight: float = PRIOR_WEIGHT) -> Array:
    """Return the variance of one outcome in each cell, where a small cell's is steadied.

    A small cell takes at least (Σ squares + k s²) / (n − 1 + k), where k is the `prior_weight` and
    s² is the arm's variance, pooled within subgroups. A cell with fewer than two outcomes takes s²
    itself. The cells are (batch, subgroup, arm). Their own `variances` have that shape, or else
    (batch, subgroup, population, arm).
    """
    small = is_small(cells.count)
    if not small.any():
        return variances
    freedom = np.maximum(cells.count - 1, 0)
    pooled = _over_subgroups(cells.squares) / np.maximum(_over_subgroups(freedom), 1)
    shrunk = (cells.squares + prior_weight * pooled) / np.maximum(freedom + prior_weight, 1)
    has_own = (freedom > 0) | (shrunk == 0)
    if variances.ndim > small.ndim:
        small, shrunk, has_own = (x[:, :, None] for x in (small, shrunk, has_own))
    return np.where(small, np.maximum(variances * has_own, shrunk), variances)


def steadied_freedom(freedom: Array, count: Array, prior_weight: float = PRIOR_WEIGHT) -> Array:
    """Return the degrees of freedom of each cell's steadied variance, as (batch, subgroup, arm).

    A small cell gains the `prior_weight`, or as many as its arm's other cells have if that is fewer.
    """
    small = is_small(count)
    if not small.any():
        return freedom
    own = np.maximum(freedom, 0)
    return np.where(small, own + np.minimum(_over_subgroups(own) - own, prior_weight), freedom)


def steadied_noise(noise: Array, cells: Cells) -> Array:
    """Return the variance of each cell's mean, where a small cell's is steadied.

    An empty cell counts as one outcome. All arrays are (batch, subgroup, arm).
    """
    small = is_small(cells.count)
    if not small.any():
        return noise
    size = np.maximum(cells.count, 1)
    return np.where(small, steadied_variances(noise * size, cells) / size, noise)


def score_correction(weights: Array, count: Array) -> Array:
    """Return the factor by which small cells make a score test's variance too small.

    The test fits a risk to every cell, so it finds on average (n − 1) / n of a cell's variance, and
    none of a single outcome's. The factor is Σ w² / n over the same sum with each small cell's term
    so reduced. It is at most two: the null ties the arms together, which restores the variance where
    small cells are the whole population. `weights` is (batch, subgroup, population), `count` is
    (batch, subgroup, arm), and the result is (batch, population).
    """
    small = is_small(count)
    if count.shape[1] == 1 or not small.any():
        return np.ones((1, 1))
    inverse = 1 / np.maximum(count, 1)
    whole = (weights**2 * inverse.sum(axis=2, keepdims=True)).sum(axis=1)
    lost = (weights**2 * (small * inverse**2).sum(axis=2, keepdims=True)).sum(axis=1)
    return np.asarray(1 / np.maximum(1 - lost / np.maximum(whole, 1e-300), 0.5))


class ComparedWeights(NamedTuple):
    """A population's weights among the subgroups that have outcomes in both arms.

    `share` is those subgroups' part of the population, 1 − W. A population without any such
    subgroup has no estimate: `is_known` is False, and its other fields are stand-ins.
    """

    weights: Array
    share: Array
    is_known: Array

    @classmethod
    def of(cls, weights: Array, is_compared: Array) -> "ComparedWeights":
        """Rescale the `weights`, which sum to one over their second axis, the subgroup.

        `is_compared` flags the subgroups with both arms, and broadcasts against the weights. `share`
        and `is_known` keep the subgroup's axis, with a length of one.
        """
        if is_compared.all():
            whole = np.ones((1,) * weights.ndim)
            return cls(weights, whole, whole > 0)
        kept = weights * is_compared
        share = kept.sum(axis=1, keepdims=True)
        is_known = share > 0
        is_partial = is_known & (kept != weights).any(axis=1, keepdims=True)
        share = np.where(is_partial, share, 1)
        return cls(np.where(is_partial, kept / share, weights), share, is_known)


def _over_subgroups(values: Array) -> Array:
    return np.asarray(values.sum(axis=1, keepdims=True))
