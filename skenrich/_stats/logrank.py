"""The stratified log-rank test of any hazard ratio, and the estimate that agrees with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skenrich._stats.risk_sets import Moments, RiskSets
from skenrich._typing import Array

_MAX_STEPS = 50
_SETTLED = 1e-6


class Term(NamedTuple):
    """One stage's risk sets, and their `weights` of shape (batch, stratum, population)."""

    sets: RiskSets
    weights: Array


class Solution(NamedTuple):
    """Minus the log hazard ratio, and its standard error. Both are NaN without an informative event."""

    effect: Array
    stderr: Array
    is_finite: Array  # if not, an arm had no events, and the effect is that of half an event there


@dataclass(frozen=True)
class LogrankTest:
    """A weighted, stratified log-rank test of some populations, against any hazard ratio.

    The score is U = Σ c (E − O) over the strata of every term, and its variance is Σ c² V. c is a
    stratum's weight, and E and O are the expected and observed events among its treated subjects. Results
    are (batch, population).
    """

    terms: tuple[Term, ...]

    @classmethod
    def of(cls, stages: Sequence[RiskSets], weights: Array | None = None) -> "LogrankTest":
        """Return the test over these stages, with the same `weights` in each; by default all are one."""
        shape = stages[0].n_events.shape
        if weights is None:
            weights = np.ones((1, 1, 1))
        weights = np.broadcast_to(weights, (*shape, weights.shape[2]))
        return cls(tuple(Term(sets, weights) for sets in stages))

    def take(self, rows: Array | slice) -> "LogrankTest":
        """Return the test of the given trials."""
        return LogrankTest(tuple(Term(x.sets.take(rows), x.weights[rows]) for x in self.terms))

    @staticmethod
    def join(tests: Sequence["LogrankTest"]) -> "LogrankTest":
        """Join tests of one population each, in the same trials, into one test of them all."""
        terms = []
        for test, column in zip(tests, np.eye(len(tests)), strict=True):
            terms += [Term(sets, weights * column) for sets, weights in test.terms]
        return LogrankTest(tuple(terms))

    @property
    def n_events(self) -> Array:
        """The number of events in each population, as (batch, population)."""
        return reduce(np.add, (_total(x.sets.n_events, x.weights > 0) for x in self.terms))

    @property
    def _observed(self) -> Array:
        return reduce(np.add, (_total(x.sets.observed, x.weights) for x in self.terms))

    def statistic(self, null: Array | float) -> Array:
        """Return z = U / √(Σ c² V), positive if the treated have fewer events than `null` implies."""
        expected, _, variance = self._moments(null)
        return np.asarray((expected - self._observed) / np.sqrt(_or_nan(variance)))

    def shares(self) -> Array:
        """Return each stratum's share of each estimate's information, as (batch, stratum, population)."""
        parts = [x.weights * x.sets.moments(0.0).information[..., None] for x in self.terms]
        information = np.sum(parts, axis=0)
        return np.asarray(information / _or_nan(information.sum(axis=1, keepdims=True)))

    def covariance(self) -> Array:
        """Return the covariance of the scores at no effect, as (batch, population, population)."""
        parts = (
            np.einsum("bs,bsp,bsq->bpq", sets.moments(0.0).variance, weights, weights)
            for sets, weights in self.terms
        )
        return np.asarray(reduce(np.add, parts))

    def solve(self, *, exactly: bool = True) -> Solution:
        """Return the effect at which the score is zero, found by Newton's method, and its standard error.

        Without `exactly`, only the first step is taken, which is quick.
        """
        total = _or_nan(reduce(np.add, (_total(x.sets.total, x.weights) for x in self.terms)))
        share = self._observed / total
        is_finite = (share > 1e-12) & (share < 1 - 1e-12)
        counts = reduce(np.add, (_total(x.sets.n_telling, x.weights > 0) for x in self.terms))
        half_event = 0.5 / (counts + 1)
        share = np.where(is_finite, share, np.clip(share, half_event, 1 - half_event))
        effect = np.zeros(total.shape)
        stderr = np.full(total.shape, np.nan)
        is_moving = ~np.isnan(total)
        for number in range(_MAX_STEPS):
            expected, information, variance = self._moments(effect if number else 0.0)
            # On the logit scale the expected share of the events is nearly linear in the effect.
            rest = _or_nan(total - expected)
            gap = np.log(_or_nan(expected) / rest * (1 - share) / share)
            step = np.clip(gap * expected * rest / (total * _or_nan(information)), -2, 2)
            # Each trial stops at its own step, so that it has the same estimate in any batch.
            effect = np.where(is_moving, effect + step, effect)
            stderr = np.where(is_moving, np.sqrt(_or_nan(variance)) / _or_nan(information), stderr)
            is_moving &= np.abs(step) > _SETTLED
            if not (exactly and is_moving.any()):
                break
        return Solution(np.where(np.isnan(stderr), np.nan, effect), stderr, is_finite)

    def _moments(self, effect: Array | float) -> Moments:
        """Return the score's moments for each population, each at its own `effect`."""
        if not isinstance(effect, np.ndarray) or effect.size == 1:
            return self._summed(float(np.ravel(effect)[0]), slice(None))
        if effect.shape[1] == 1:
            return self._summed(effect, slice(None))
        columns = [self._summed(effect[:, [j]], slice(j, j + 1)) for j in range(effect.shape[1])]
        return Moments(*np.concatenate(columns, axis=2))

    def _summed(self, effect: Array | float, populations: slice) -> Moments:
        """Return the weighted sums of the strata's moments for some `populations`, at a common `effect`."""
        parts: list[Any] = []
        for sets, weights in self.terms:
            expected, information, variance = sets.moments(effect)
            own = weights[..., populations]
            parts.append(
                [_total(expected, own), _total(information, own), _total(variance, own**2)]
            )
        return Moments(*reduce(np.add, parts))


def solve_each_stratum(stages: Sequence[RiskSets]) -> Solution:
    """Return each stratum's own effect in one trial, over these stages, as (stratum, 1)."""
    return LogrankTest.of([sets.apart() for sets in stages]).solve()


def _total(values: Array, weights: Array) -> Array:
    return np.asarray(np.einsum("bs,bsp->bp", values, weights))


def _or_nan(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
