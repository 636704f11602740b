"""The closed combination test of a family of populations, over any number of stages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri, xlog1py

from skenrich._stats.boundaries import Boundary
from skenrich._stats.combination import combine, intersect, normal_score, subsets
from skenrich._stats.dunnett import exceedance, exceedance_bounds
from skenrich._stats.evidence import Evidence, invert, pooled
from skenrich._typing import Array

MAX_HYPOTHESES = 16
_BLOCK = 2**20
_REFINEMENTS = 4
_MOST_SETTLED_ROUGHLY = 4


class Intersections:
    """One stage's p-value for each subset of the family, of shape (batch, subset).

    Dunnett's are costly for three or more populations. They start as bounds, `low` and `high`, and
    are worked out only where asked for.
    """

    def __init__(self, evidence: Evidence, pvalues: Array, method: str) -> None:
        size = pvalues.shape[1]
        self._correlation = evidence.correlation
        bits = 1 << np.arange(size)
        self._sets = subsets(size)
        # The subset that each one is really tested by: its leader, or its members that have a test.
        self._used = np.arange(1, 2**size) & (~np.isnan(pvalues) @ bits)[:, None]
        if evidence.leader is not None:
            leader = (evidence.leader @ bits)[:, None]
            self._used = np.where(self._used & leader, leader, self._used)
        self._table = np.full((2, 2**size, len(pvalues)), np.nan)
        if method != "dunnett":
            self._table[:, 1:] = intersect(pvalues, self._sets, method).T
            return
        self._table[:, bits] = pvalues.T
        self._scores = normal_score(pvalues)
        for subset, rows, *problem in self._problems(True, fewest=2):
            self._table[:, subset, rows] = exceedance_bounds(*problem)

    @property
    def low(self) -> Array:
        """The least that each p-value can be."""
        return np.asarray(self._table[0][self._used, np.arange(len(self._used))[:, None]])

    @property
    def high(self) -> Array:
        """The most."""
        return np.asarray(self._table[1][self._used, np.arange(len(self._used))[:, None]])

    def settle(self, wanted: Array | bool) -> Self:
        """Make the `wanted` p-values exact."""
        for subset, rows, threshold, correlation in self._problems(
            wanted & (self.low < self.high), 3
        ):
            # Forecasts of one trial share its past stages.
            keys = np.column_stack([threshold, correlation.reshape(len(rows), -1)])
            _, first, copies = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self._table[:, subset, rows] = exceedance(threshold[first], correlation[first])[
                copies.ravel()
            ]
        return self

    def _problems(
        self, wanted: Array | bool, fewest: int
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        needed = np.zeros(self._table.shape[1:], bool)
        needed[self._used * wanted, np.arange(len(self._used))[:, None]] = True
        for index in np.flatnonzero(needed[1:].any(axis=1) & (self._sets.sum(axis=1) >= fewest)):
            assert self._correlation is not None
            rows = np.flatnonzero(needed[index + 1])
            members = np.flatnonzero(self._sets[index])
            threshold = self._scores[:, members].max(axis=1)[rows]
            yield int(index) + 1, rows, threshold, self._correlation[np.ix_(rows, members, members)]


class ClosedPvalues(NamedTuple):
    """The full result. The first two axes are the stage, or the look, and the batch."""

    pvalues: Array  # of each subset, in that stage
    statistics: Array  # of each subset, combined so far
    levels: Array  # of each subset: the least at which it is rejected so far
    adjusted: Array  # the same, of each population


@dataclass(frozen=True)
class ClosedProcedure:
    """A population is claimed once every subset that holds it has crossed the boundary."""

    intersection: str
    boundary: Boundary
    direction: int
    null: float
    most_settled: int = MAX_HYPOTHESES  # in `claims`, a larger subset keeps its quick upper bound

    def roughly(self) -> Self:
        """The same, for finding where a decision changes. Dunnett's z can be a few hundredths low."""
        return replace(self, most_settled=_MOST_SETTLED_ROUGHLY)

    def _intersections(self, stages: Sequence[Evidence]) -> list[Intersections]:
        return [
            Intersections(x, x.pvalue(self.null, self.direction), self.intersection) for x in stages
        ]

    def test(self, stages: Sequence[Evidence]) -> ClosedPvalues:
        """Everything about a few trials."""
        pvalues = np.array([x.settle(True).high for x in self._intersections(stages)])
        statistics = combine(list(pvalues), self.boundary.fractions)
        levels = [self.boundary.level(x, look) for look, x in enumerate(statistics)]
        least = np.minimum.accumulate(levels)
        sets = subsets(stages[0].effect.shape[1])
        adjusted = np.stack([least[..., holds].max(axis=-1) for holds in sets.T], axis=-1)
        return ClosedPvalues(pvalues, statistics, least, _until_dropped(adjusted, stages))

    def claims(self, stages: Sequence[Evidence]) -> Array:
        """Only the decisions, of shape (look, batch, population), for any number of trials."""
        n_trials, size = stages[0].effect.shape
        blocks = []
        sets = subsets(size)
        step = max(_BLOCK // sets.size, 1)
        for start in range(0, n_trials, step):
            rows = slice(start, start + step)
            tests = self._intersections([stage.take(rows) for stage in stages])
            crossed = self._crossed([x.high for x in tests])
            if self.intersection == "dunnett" and size > 2:
                # Work out only what is in doubt, and could still change a claim.
                possible = self._crossed([x.low for x in tests])
                matters = (_claimed(possible, sets) & ~_claimed(crossed, sets)) @ sets.T
                doubtful = np.asarray((possible & ~crossed & matters).any(axis=0))
                doubtful &= sets.sum(axis=1) <= self.most_settled
                crossed = self._crossed([x.settle(doubtful).high for x in tests])
            blocks.append(_claimed(crossed, sets))
        return _until_dropped(np.concatenate(blocks, axis=1), stages)

    def least_favourable(self, stages: Sequence[Evidence]) -> Array:
        """By look, trial and population, the least statistic of a subset that holds it and is not rejected.

        Dunnett's p-values for three or more are taken at their quick upper bound.
        """
        pvalues = [x.high for x in self._intersections(stages)]
        statistics = combine(pvalues, self.boundary.fractions)
        statistics[self._crossed(pvalues)] = np.inf
        sets = subsets(stages[0].effect.shape[1])
        return np.stack([statistics[..., holds].min(axis=-1) for holds in sets.T], axis=-1)

    def _crossed(self, pvalues: list[Array]) -> Array:
        critical = self.boundary.critical[: len(pvalues), None, None]
        return np.asarray(
            np.logical_or.accumulate(combine(pvalues, self.boundary.fractions) >= critical)
        )

    def limits(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """The lower and upper bounds at the last of these looks; infinite where it had no test.

        Each stage's p-value is adjusted in a single step for all the populations that it tested,
        so the bounds hold jointly.
        """
        return self._limit(stages, -1), self._limit(stages, 1)

    def _limit(self, stages: Sequence[Evidence], side: int) -> Array:
        boundary = self.boundary
        dunnett = self.intersection == "dunnett"
        counts = [np.sum(~np.isnan(x.effect), axis=1, keepdims=True) for x in stages]

        def rejects(null: Array) -> Array:
            pairs = zip((x.pvalue(null, -side) for x in stages), counts, strict=True)
            adjusted = [
                -np.expm1(xlog1py(n, -p)) if dunnett else np.minimum(n * p, 1) for p, n in pairs
            ]
            return np.asarray(
                combine(adjusted, boundary.fractions)[-1] >= boundary.critical[len(stages) - 1]
            )

        search = partial(invert, rejects, *pooled(stages, boundary.fractions), side)
        for _ in range(_REFINEMENTS * dunnett):
            limit = search()
            counts = [_effective_tests(x, x.pvalue(limit, -side)) for x in stages]
        return search()


def _effective_tests(stage: Evidence, pvalues: Array) -> Array:
    """How many independent tests would give Dunnett's adjustment. It varies slowly with the p-value."""
    assert stage.correlation is not None
    tested = ~np.isnan(stage.effect)
    counts = np.ones(pvalues.shape)
    for pattern in np.unique(tested[tested.any(axis=1)], axis=0):
        rows, columns = np.nonzero(
            (tested == pattern).all(axis=1)[:, None] & (pvalues > 0) & (pvalues < 1)
        )
        single = np.clip(pvalues[rows, columns], 1e-100, 0.9)
        members = np.flatnonzero(pattern)
        joint = exceedance(-ndtri(single), stage.correlation[np.ix_(rows, members, members)])
        counts[rows, columns] = np.log1p(-np.minimum(joint, 1 - 1e-12)) / np.log1p(-single)
    return counts


def _until_dropped(values: Array, stages: Sequence[Evidence]) -> Array:
    """By look, trial and population: a population that was dropped keeps the result that it had."""
    for look, stage in enumerate(stages):
        if stage.is_kept is not None:
            values[look] = np.where(stage.is_kept, values[look], values[look - 1])
    return values


def _claimed(crossed: Array, sets: Array) -> Array:
    return np.stack([crossed[..., holds].all(axis=-1) for holds in sets.T], axis=-1)
