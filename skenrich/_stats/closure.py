"""The closed combination test of a family of populations, over any number of stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, xlog1py

from skenrich._stats.boundaries import Boundary
from skenrich._stats.combination import combine, intersect, normal_score, subsets
from skenrich._stats.dunnett import exceedance, subset_bounds
from skenrich._stats.evidence import Evidence, invert, pooled
from skenrich._typing import Array

MAX_HYPOTHESES = 16
_BLOCK = 2**20
_REFINEMENTS = 4
_MOST_SETTLED_ROUGHLY = 4


class Intersections:
    """One stage's p-value for each intersection hypothesis of the family, of shape (batch, subset).

    Dunnett's p-values are costly for three or more populations. They start as bounds, `low` and `high`,
    and are made exact only where `settle` asks for them.
    """

    def __init__(self, evidence: Evidence, pvalues: Array, method: str) -> None:
        size = pvalues.shape[1]
        self._correlation = evidence.correlation
        bits = 1 << np.arange(size)
        self._sets = subsets(size)
        # The subset whose test each subset uses: its leader, or its members that have a test.
        self._used = np.arange(1, 2**size) & (~np.isnan(pvalues) @ bits)[:, None]
        if evidence.leader is not None:
            leader = (evidence.leader @ bits)[:, None]
            self._used = np.where(self._used & leader, leader, self._used)
        self._table = np.full((2, 2**size, len(pvalues)), np.nan)
        if method != "dunnett":
            self._table[:, 1:] = intersect(pvalues, self._sets, method).T
            return
        self._scores = normal_score(pvalues)
        if size > 1:
            assert self._correlation is not None
            if size == 2:  # the commonest family needs only one bound, which is exact
                largest = np.maximum(*self._scores.T)
                self._table[:, 3] = exceedance(largest, self._correlation)
            else:
                self._table[:, 1:] = subset_bounds(self._scores, self._correlation)
        self._table[:, bits] = pvalues.T

    @property
    def low(self) -> Array:
        """A lower bound on each subset's p-value."""
        return np.asarray(self._table[0][self._used, np.arange(len(self._used))[:, None]])

    @property
    def high(self) -> Array:
        """An upper bound on each subset's p-value."""
        return np.asarray(self._table[1][self._used, np.arange(len(self._used))[:, None]])

    def settle(self, wanted: Array | bool) -> Self:
        """Make the `wanted` p-values exact."""
        needed = np.zeros(self._table.shape[1:], bool)
        trials = np.arange(len(self._used))[:, None]
        needed[self._used * (wanted & (self.low < self.high)), trials] = True
        for index in np.flatnonzero(needed[1:].any(axis=1)):
            assert self._correlation is not None
            rows = np.flatnonzero(needed[index + 1])
            members = np.flatnonzero(self._sets[index])
            threshold = self._scores[np.ix_(rows, members)].max(axis=1)
            correlation = self._correlation[np.ix_(rows, members, members)]
            # Forecasts of one trial share its past stages, so equal problems are solved once.
            keys = np.column_stack([threshold, correlation.reshape(len(rows), -1)])
            _, first, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            pvalues = exceedance(threshold[first], correlation[first])
            self._table[:, index + 1, rows] = pvalues[copies.ravel()]
        return self


class ClosedPvalues(NamedTuple):
    """The full result of a closed test. The first two axes are the stage, or the look, and the batch."""

    pvalues: Array  # of each subset, in that stage
    statistics: Array  # of each subset, combined so far
    levels: Array  # of each subset: the least alpha at which it is rejected so far
    adjusted: Array  # of each population: its adjusted p-value so far


@dataclass(frozen=True)
class ClosedProcedure:
    """A closed test, which controls the familywise type I error over a family of populations.

    A population is claimed once every subset that holds it has crossed the boundary.
    """

    intersection: str
    boundary: Boundary
    direction: int
    null: float
    most_settled: int = MAX_HYPOTHESES  # in `claims`, a larger subset keeps its quick upper bound

    def roughly(self) -> Self:
        """Return a quicker, slightly conservative procedure, for finding where a decision changes.

        Large subsets keep the upper bound on Dunnett's p-value, so their z can be a few hundredths low.
        """
        return replace(self, most_settled=_MOST_SETTLED_ROUGHLY)

    def _intersections(
        self, stages: Sequence[Evidence], pvalues: list[Array], rows: Array | slice
    ) -> list[Intersections]:
        """Return each stage's intersections in the given trials, from the populations' p-values."""
        return [
            Intersections(stage._replace(score=None).take(rows), own[rows], self.intersection)
            for stage, own in zip(stages, pvalues, strict=True)
        ]

    def test(self, stages: Sequence[Evidence]) -> ClosedPvalues:
        """Return every exact p-value and statistic of the closed test. For many trials, use `claims`."""
        own = [x.pvalue(self.null, self.direction) for x in stages]
        tests = self._intersections(stages, own, slice(None))
        pvalues = np.array([x.settle(True).high for x in tests])
        statistics = combine(list(pvalues), self.boundary.fractions)
        levels = [self.boundary.level(x, look) for look, x in enumerate(statistics)]
        least = np.minimum.accumulate(levels)
        sets = subsets(stages[0].effect.shape[1])
        adjusted = np.stack([least[..., holds].max(axis=-1) for holds in sets.T], axis=-1)
        return ClosedPvalues(pvalues, statistics, least, _until_dropped(adjusted, stages))

    def claims(self, stages: Sequence[Evidence]) -> Array:
        """Return which populations are claimed, as (look, batch, population), quickly for many trials."""
        pvalues = [x.pvalue(self.null, self.direction) for x in stages]
        # A claim needs the population's own test to cross, so other trials need no intersections.
        claimed = self._crossed(pvalues)
        size = claimed.shape[2]
        for rows in _in_blocks(np.flatnonzero(claimed[-1].any(axis=1)), size):
            claimed[:, rows] = self._claims_from(self._intersections(stages, pvalues, rows), size)
        return _until_dropped(claimed, stages)

    def _claims_from(self, tests: list[Intersections], size: int) -> Array:
        """Return the claims, working out only the p-values that could still change one."""
        sets = subsets(size)
        crossed = self._crossed([x.high for x in tests])
        claimed = _claimed(crossed, sets)
        if self.intersection != "dunnett" or size <= 2:
            return claimed
        can_settle = sets.sum(axis=1) <= self.most_settled
        possible = crossed | (self._crossed([x.low for x in tests]) & can_settle)
        matters = (_claimed(possible, sets) & ~claimed) @ sets.T
        doubtful = np.asarray((possible & ~crossed & matters).any(axis=0))
        if not doubtful.any():
            return claimed
        return _claimed(self._crossed([x.settle(doubtful).high for x in tests]), sets)

    def least_favourable(self, stages: Sequence[Evidence]) -> Array:
        """Return, for each population, the least statistic among the unrejected subsets that hold it.

        The result is (look, batch, population), and is infinite once all those subsets are rejected.
        Dunnett's p-values for three or more populations are taken at their quick upper bound.
        """
        own = [x.pvalue(self.null, self.direction) for x in stages]
        n_trials, size = own[0].shape
        least = np.empty((len(stages), n_trials, size))
        for rows in _in_blocks(np.arange(n_trials), size):
            pvalues = [x.high for x in self._intersections(stages, own, rows)]
            statistics = combine(pvalues, self.boundary.fractions)
            statistics[self._has_crossed(statistics)] = np.inf
            for population, holds in enumerate(subsets(size).T):
                least[:, rows, population] = statistics[..., holds].min(axis=-1)
        return least

    def _crossed(self, pvalues: list[Array]) -> Array:
        """Return whether each hypothesis has crossed the boundary by each look, from stage p-values."""
        return self._has_crossed(combine(pvalues, self.boundary.fractions))

    def _has_crossed(self, statistics: Array) -> Array:
        critical = self.boundary.critical[: len(statistics), None, None]
        return np.asarray(np.logical_or.accumulate(statistics >= critical))

    def limits(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """Return simultaneous lower and upper confidence bounds at the last of these looks.

        Both are (batch, population), and are infinite where that look had no test. Each stage's p-value
        is adjusted in a single step for all the populations that it tested, so the bounds hold jointly.
        """
        counts = [np.sum(~np.isnan(x.effect), axis=1)[None, :, None].repeat(2, 0) for x in stages]
        for _ in range(_REFINEMENTS if self.intersection == "dunnett" else 0):
            lower, upper = self._limits_given(stages, counts)
            counts = [
                _effective_tests(x, np.array([x.pvalue(lower, 1), x.pvalue(upper, -1)]))
                for x in stages
            ]
        return self._limits_given(stages, counts)

    def _limits_given(self, stages: Sequence[Evidence], counts: list[Array]) -> tuple[Array, Array]:
        """Return both bounds, given each stage's number of tests as (side, batch, population)."""
        boundary = self.boundary
        dunnett = self.intersection == "dunnett"

        def rejects(side: int, null: Array) -> Array:
            adjusted = []
            for stage, by_side in zip(stages, counts, strict=True):
                p = stage.pvalue(null, -side)
                n = by_side[int(side > 0)]
                adjusted.append(-np.expm1(xlog1py(n, -p)) if dunnett else np.minimum(n * p, 1))
            return np.asarray(
                combine(adjusted, boundary.fractions)[-1] >= boundary.critical[len(stages) - 1]
            )

        centre, stderr = pooled(stages, boundary.fractions)
        lower, upper = (invert(partial(rejects, side), centre, stderr, side) for side in (-1, 1))
        return lower, upper


def _effective_tests(stage: Evidence, pvalues: Array) -> Array:
    """Return how many independent tests would give Dunnett's adjustment of each p-value.

    That is log(1 - adjusted) / log(1 - p), which varies slowly with p. `pvalues` and the result are
    (side, batch, population).
    """
    assert stage.correlation is not None
    tested = ~np.isnan(stage.effect)
    is_open = (pvalues > 0) & (pvalues < 1)
    counts = np.ones(pvalues.shape)
    for pattern in np.unique(tested[tested.any(axis=1)], axis=0):
        rows = np.flatnonzero((tested == pattern).all(axis=1))
        sides, columns = np.nonzero(is_open[:, rows].any(axis=1))
        if not len(sides):
            continue
        places = sides, rows[:, None], columns  # all of a trial's p-values share its matrix
        single = np.clip(np.where(is_open[places], pvalues[places], 0.5), 1e-100, 0.9)
        members = np.flatnonzero(pattern)
        joint = exceedance(-ndtri(single), stage.correlation[np.ix_(rows, members, members)])
        counts[places] = np.log1p(-np.minimum(joint, 1 - 1e-12)) / np.log1p(-single)
    return np.where(is_open, counts, 1.0)


def _in_blocks(rows: Array, size: int) -> list[Array]:
    """Split the trials, so that the subsets of `size` populations take little memory in a block."""
    step = max(_BLOCK // (size * 2**size), 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _until_dropped(values: Array, stages: Sequence[Evidence]) -> Array:
    """Carry each dropped population's last result forward, in place in (look, batch, population)."""
    for look, stage in enumerate(stages):
        if stage.is_kept is not None:
            values[look] = np.where(stage.is_kept, values[look], values[look - 1])
    return values


def _claimed(crossed: Array, sets: Array) -> Array:
    """Return, for each population, whether every subset that holds it has `crossed`."""
    return np.stack([crossed[..., holds].all(axis=-1) for holds in sets.T], axis=-1)
