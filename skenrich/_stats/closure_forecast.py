"""The closed test's final claims in many continuations of one trial, for a large family.

`ClosedProcedure` passes over every member of every subset. Here a subset is a bit mask, and its value
follows in one step from that of the subset without its last member.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr

from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.combination import normal_score, subsets
from skenrich._stats.dunnett import exceedance
from skenrich._stats.evidence import Evidence
from skenrich._typing import Array

# Dunnett's p-value is worked out at a few z, and interpolated to a grid that spans any z.
_KNOTS = np.array([-2.0, -1.4, -0.6, 0.4, 1.5, 2.8, 4.5, 7.0])
_GRID = np.linspace(-22, 22, 881)
_QUADRATURE_NODES = 5


class ClosureForecast:
    """A quick form of a `ClosedProcedure`, for simulated continuations of one trial.

    Simes's and Bonferroni's tests are exact. Dunnett's takes one correlation matrix for each stage: the
    mean over the first batch. Continuations differ in that matrix only by sampling error.
    """

    def __init__(self, closure: ClosedProcedure) -> None:
        self._closure = closure
        self._curves: dict[int, Array] = {}

    def final_claims(self, stages: Sequence[Evidence]) -> Array:
        """Return the final claims, as (batch, population). A finished stage may be a batch of one."""
        boundary = self._closure.boundary
        size = stages[0].effect.shape[1]
        total = np.zeros(1)
        crossed = np.zeros(1, bool)
        for index, stage in enumerate(stages):
            # The inverse-normal rule of `combine`, a stage at a time to save memory.
            total = total + np.sqrt(boundary.fractions[index]) * self._scores(index, stage)
            if np.isfinite(boundary.critical[index]):
                needed = boundary.critical[index] * np.sqrt(boundary.times[index])
                crossed = crossed | (total >= needed)
        masks = np.arange(2**size, dtype=np.uint16)
        blocked = np.bitwise_or.reduce(masks * ~crossed, axis=1)
        return np.asarray((blocked[:, None] >> np.arange(size)) & 1 == 0)

    def _scores(self, index: int, stage: Evidence) -> Array:
        """Return each subset's z in one stage, as (batch, mask); NaN where no member has a test."""
        closure = self._closure
        pvalues = stage.pvalue(closure.null, closure.direction)
        if closure.intersection == "dunnett":
            if index not in self._curves:
                assert stage.correlation is not None
                correlation = np.nan_to_num(stage.correlation).mean(axis=0)
                self._curves[index] = _dunnett_curves(correlation)
            scores = _dunnett_scores(pvalues, self._curves[index])
            places = np.arange(pvalues.shape[1])
        else:
            scores = _ordered_scores(np.sort(pvalues, axis=1), closure.intersection)
            places = pvalues.argsort(axis=1).argsort(axis=1)
        # Each subset is tested by its members that have a test, or else by its leader alone.
        bits = np.where(np.isnan(pvalues), 0, 1 << places)
        used = _over_subsets(np.add, bits, 0)
        if stage.leader is not None:
            leader = (stage.leader * bits).sum(axis=1, keepdims=True)
            used = np.where(used & leader, leader, used)
        return _look_up(scores, used)


def _over_subsets(join: np.ufunc, values: Array, empty: float) -> Array:
    """Reduce `values`, of shape (batch, member), by `join` within each subset, giving (batch, mask)."""
    joined = np.full((len(values), 2 ** values.shape[1]), empty, values.dtype)
    for member in range(values.shape[1]):
        bit = 1 << member
        join(joined[:, :bit], values[:, member, None], out=joined[:, bit : 2 * bit])
    return joined


def _look_up(tables: Array, places: Array) -> Array:
    """Return `take_along_axis(tables, places, axis=1)`, at a third of its cost."""
    starts = tables.shape[1] * np.arange(len(tables))[:, None]
    return np.asarray(tables.ravel().take(places + starts))


def _ordered_scores(ordered: Array, method: str) -> Array:
    """Return each subset's z, as (batch, mask), from sorted p-values of shape (batch, member).

    For n members, Simes's p-value is the least n p₍ⱼ₎ / j, and Bonferroni's is n p₍₁₎.
    """
    n_draws, size = ordered.shape
    ranks = np.arange(1, size + 1)
    divisors = ranks if method == "simes" else np.ones(size)
    # p / j takes few values. So subsets hold a code for theirs, and each z is computed only once.
    members, places = np.tril_indices(size)
    ratios = ordered[:, members] / divisors[places]
    codes = ratios.argsort(axis=1).argsort(axis=1).astype(np.uint8)
    counts = _over_subsets(np.add, np.ones((1, size), np.intp), 0)[0]
    least = np.full((n_draws, 2**size), len(members) - 1, np.uint8)
    for member in range(size):
        bit = 1 << member
        # This member has the largest p-value so far, so its rank is the size of the new subset.
        own = codes[:, members == member].take(counts[:bit], axis=1)
        np.minimum(least[:, :bit], own, out=least[:, bit : 2 * bit])
    pvalues = np.sort(ratios, axis=1)[:, None] * ranks[:, None]  # (batch, count, code)
    tables = normal_score(np.minimum(pvalues, 1)).reshape(n_draws, -1)
    scores = _look_up(tables, np.maximum(counts - 1, 0) * len(members) + least)
    scores[:, 0] = np.nan
    return scores


def _dunnett_curves(correlation: Array) -> Array:
    """Return each subset's Dunnett z, as (mask, grid), as a function of its members' largest z."""
    sets = subsets(len(correlation))
    sizes = sets.sum(axis=1)
    # The number of independent tests that would give the same p-value varies slowly with z.
    n_tests = np.ones((len(sets), len(_KNOTS)))
    for size in range(2, len(correlation) + 1):
        members = np.nonzero(sets[sizes == size])[1].reshape(-1, size)
        matrices = correlation[members[:, :, None], members[:, None, :]]
        thresholds = np.tile(_KNOTS, len(matrices))
        joint = exceedance(thresholds, matrices.repeat(len(_KNOTS), axis=0), _QUADRATURE_NODES)
        found = np.log1p(-np.minimum(joint, 1 - 1e-16)) / log_ndtr(thresholds)
        n_tests[sizes == size] = found.reshape(len(matrices), -1)
    curves = CubicSpline(_KNOTS, n_tests, axis=1)(np.clip(_GRID, _KNOTS[0], _KNOTS[-1]))
    scores = normal_score(-np.expm1(curves * log_ndtr(_GRID)))
    return np.vstack([np.full(len(_GRID), np.nan), scores])


def _dunnett_scores(pvalues: Array, curves: Array) -> Array:
    """Read each subset's curve at the largest z of its members, by linear interpolation."""
    positions = (normal_score(pvalues) - _GRID[0]) / (_GRID[1] - _GRID[0])
    largest = _over_subsets(np.fmax, positions, 0)
    cells = largest.astype(np.intp)
    places = cells + len(_GRID) * np.arange(len(curves))
    below = curves.ravel().take(places)
    above = curves.ravel().take(places + 1)
    return np.asarray(below + (largest - cells) * (above - below))
