"""Who was at risk at each event, and the log-rank score and variance at any hazard ratio.

An effect is minus the log of the hazard ratio, so that a greater one means a longer time.

Ties are Breslow's, since only then is U the log-rank score. If an arm has no events, the estimate
is that of half an event there, and the interval is open on that side.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import by_arm
from skenrich._stats.cells import Cells
from skenrich._stats.ordering import Ordered
from skenrich._stats.prognosis import Prognosis
from skenrich._typing import Array

_MAX_EFFECT = 30.0
# A plan asks again and again for no effect and for its null.
_REMEMBERED = 3


class Moments(NamedTuple):
    """The expected events among the treated, their rate of fall with the effect, and the score's variance."""

    expected: Array
    information: Array
    variance: Array


@dataclass(frozen=True)
class RiskSets:
    """Every event, with the arms' odds in its risk set.

    The first four arrays are (batch, stratum). The rest hold the events end to end, in that order.
    An event at which only one arm was at risk says nothing of a hazard ratio, and has odds of zero.
    """

    n_events: Array
    n_telling: Array  # the informative events: those at which both arms were at risk
    total: Array  # the sum of the informative events' weights
    observed: Array  # the part of `total` that is among the treated
    odds: Array  # the odds that each event is a treated subject's, at no effect
    weight: Array | None = None
    spread: Array | None = None  # multiplies each event's binomial variance
    memo: dict[float, Moments] = field(default_factory=dict, compare=False)

    @classmethod
    def of(
        cls,
        time: Array,
        event: Array,
        treated: Array,
        stratum: Array,
        n_strata: int,
        *,
        efron: bool = False,
    ) -> "RiskSets":
        """Build the risk sets from arrays of shape (batch, subject). Ties are Breslow's, unless `efron`."""
        ordered, treated = Ordered.with_arms(time, event, treated, stratum, n_strata)
        at_risk = _count_arms(ordered, treated)
        if efron:  # tied events leave the risk set by equal parts
            gone = (np.arange(len(ordered.first)) - ordered.first.searchsorted(ordered.first)) / (
                ordered.n_tied
            )
            n_treated = np.bincount(ordered.first, treated[ordered.events])[ordered.first]
            at_risk = (
                at_risk[0] - gone * (ordered.n_tied - n_treated),
                at_risk[1] - gone * n_treated,
            )
            return cls._gather(ordered, treated, at_risk, at_risk, n_strata)
        # Single trials are stacked, so they must all have the same fields.
        is_plain = len(time) > 1 and ordered.first is ordered.events
        spread = None if is_plain else _tie_factor(ordered)
        return cls._gather(ordered, treated, at_risk, at_risk, n_strata, spread=spread)

    @classmethod
    def adjusted(
        cls,
        time: Array,
        event: Array,
        treated: Array,
        stratum: Array,
        n_strata: int,
        weights: Array,
        prognosis: Prognosis,
    ) -> "RiskSets":
        """Build one trial's covariate-adjusted risk sets, with each subject at their modelled relative risk.

        Arrays are (subject,), and the `weights` must be positive. The model's variance is scaled by the
        squared martingale residuals over what it expects of them. So the test holds if the model is
        wrong, and the arms share one variance.
        """
        ordered = Ordered.of(time[None], event[None], stratum[None], n_strata)
        events = ordered.events
        treated = ordered.arrange(treated)
        weights = ordered.arrange(weights)
        risk, ratio, inflation = prognosis.take(ordered.order)
        sizes = weights * risk * np.array([~treated, treated])  # (arm, place)
        control, exposed, *squares = ordered.at_risk(np.concatenate([sizes, sizes * weights]))
        fitted = control + ratio[events] * exposed
        chance = 1 - control / fitted
        mean_weights = squares / np.maximum([control, exposed], 1e-300)  # (arm, event)

        own_risk = np.where(treated, risk * ratio, risk)
        residuals = own_risk * ordered.accumulate(weights[events] / fitted)
        residuals[events] -= 1
        numbers = ordered.arrange(stratum)
        found = np.bincount(numbers, (weights * residuals) ** 2, n_strata)
        leverage = (weights * own_risk)[events] / fitted + (ordered.n_tied - 1) / ordered.n_at_risk
        typical = (squares[0] + ratio[events] * squares[1]) / fitted
        expected = ordered.by_stratum(weights[events] * typical * np.maximum(1 - leverage, 0))
        misfit = np.divide(found, expected, out=np.ones(n_strata), where=expected > 1e-9 * found)

        spread = chance * mean_weights[0] + (1 - chance) * mean_weights[1]
        spread *= (weights * inflation)[events] * misfit[ordered.stratum] * _tie_factor(ordered)
        counts = _count_arms(ordered, treated)
        return cls._gather(
            ordered, treated, counts, (control, exposed), n_strata, weights[events], spread
        )

    @classmethod
    def empty(cls) -> "RiskSets":
        """Return risk sets without events, to stand for a weighted population that a stage does not test."""
        none = np.zeros((1, 1), int)
        return cls(none, 1.0 * none, 1.0 * none, 1.0 * none, np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def _gather(
        cls,
        ordered: Ordered,
        treated: Array,
        counts: tuple[Array, Array],
        sizes: tuple[Array, Array],
        n_strata: int,
        weight: Array | None = None,
        spread: Array | None = None,
    ) -> "RiskSets":
        """Build the risk sets, given each arm's `counts` at risk at each event and their weighted `sizes`."""
        n_events = ordered.n_events.reshape(-1, n_strata)
        is_telling = (counts[0] > 0) & (counts[1] > 0)
        is_observed = is_telling & (treated.take(ordered.events) > 0)
        n_telling = _sums(is_telling, n_events)
        return cls(
            n_events=n_events,
            n_telling=n_telling,
            total=n_telling if weight is None else _sums(is_telling, n_events, weight),
            observed=_sums(is_observed, n_events, weight),
            odds=np.divide(sizes[1], sizes[0], out=np.zeros(len(is_telling)), where=is_telling),
            weight=weight,
            spread=spread,
        )

    def moments(self, effect: Array | float) -> Moments:
        """Return the score's moments as (batch, stratum), at an `effect` that broadcasts to that shape."""
        if not isinstance(effect, np.ndarray) and effect in self.memo:
            return self.memo[effect]
        ratio = np.empty(self.n_events.shape)
        ratio[:] = np.exp(-np.minimum(np.maximum(effect, -_MAX_EFFECT), _MAX_EFFECT))
        odds = ratio.ravel().repeat(self.n_events.ravel())
        odds *= self.odds
        moments = self._moments(odds)
        if not isinstance(effect, np.ndarray) and len(self.memo) < _REMEMBERED:
            self.memo[effect] = moments
        return moments

    def _moments(self, odds: Array) -> Moments:
        """Return the moments under Cox's model, overwriting `odds`.

        Each event is a treated subject's with the chance odds / (1 + odds).
        """
        against = odds + 1
        np.reciprocal(against, out=against)
        chance = np.multiply(odds, against, out=odds)
        binomial = np.multiply(chance, against, out=against)
        expected = _sums(chance, self.n_events, self.weight)
        information = _sums(binomial, self.n_events, self.weight)
        if self.spread is None:
            return Moments(expected, information, information)
        return Moments(expected, information, _sums(binomial, self.n_events, self.spread))

    def cells(self, count: Array) -> Cells:
        """Return cells of log-rank scores whose Wald statistic is each stratum's log-rank z.

        `count` is the number of subjects, as (batch, stratum, arm).
        """
        expected, _, variance = self.moments(0.0)
        score = expected - self.observed
        sizes = np.maximum(count, 1)
        spread = variance * (1 / sizes).sum(axis=2)
        squares = spread[..., None] * np.maximum(count - 1, 0)
        return Cells(count, by_arm(-score, score) / sizes, squares)

    def take(self, rows: Array | slice) -> "RiskSets":
        """Return the risk sets of the given trials."""
        lengths = self.n_events.sum(axis=1)
        if isinstance(rows, slice) and len(lengths[rows]) == len(lengths):
            return self
        shifts = lengths.cumsum()[rows] - lengths[rows].cumsum()
        events = shifts.repeat(lengths[rows]) + np.arange(lengths[rows].sum())
        return replace(
            self._regrouped([values[rows] for values in self._by_stratum]),
            odds=self.odds[events],
            weight=None if self.weight is None else self.weight[events],
            spread=None if self.spread is None else self.spread[events],
        )

    def merged(self) -> "RiskSets":
        """Return the risk sets with each trial's strata summed as one. Each event keeps its own risk set."""
        return self._regrouped([values.sum(axis=1, keepdims=True) for values in self._by_stratum])

    def apart(self) -> "RiskSets":
        """Return the risk sets with each stratum as a trial of its own."""
        return self._regrouped([values.reshape(-1, 1) for values in self._by_stratum])

    def leading(self, n_strata: int) -> "RiskSets":
        """Return the risk sets of the first `n_strata` strata. The other strata must have no events."""
        return self._regrouped([values[:, :n_strata] for values in self._by_stratum])

    def _regrouped(self, arrays: list[Array]) -> "RiskSets":
        n_events, n_telling, total, observed = arrays
        return RiskSets(n_events, n_telling, total, observed, self.odds, self.weight, self.spread)

    @property
    def _by_stratum(self) -> list[Array]:
        return [self.n_events, self.n_telling, self.total, self.observed]


def _count_arms(ordered: Ordered, treated: Array) -> tuple[Array, Array]:
    """Return the numbers at risk at each event, under control and under treatment."""
    n_treated = ordered.at_risk(treated)
    return ordered.n_at_risk - n_treated, n_treated


def _tie_factor(ordered: Ordered) -> Array:
    """Return (n − d) / (n − 1) for d tied events among n at risk, the hypergeometric variance's factor."""
    size = ordered.n_at_risk
    return np.asarray((size - ordered.n_tied) / np.maximum(size - 1, 1))


def _sums(values: Array, lengths: Array, weight: Array | None = None) -> Array:
    """Sum `values`, times any `weight`, over consecutive runs of these `lengths`, in their shape."""
    if weight is not None:
        values = values * weight
    flat = lengths.ravel()
    filled = flat.nonzero()[0]
    sums = np.zeros(len(flat))
    sums[filled] = np.add.reduceat(
        values, (flat.cumsum() - flat)[filled], dtype=np.result_type(values, np.int32)
    )
    return sums.reshape(lengths.shape)
