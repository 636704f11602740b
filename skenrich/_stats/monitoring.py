"""The group-sequential test of one population: stopping, and re-estimating the last stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import Closure
from skenrich._stats.combination import combine
from skenrich._stats.evidence import Evidence, pooled
from skenrich._typing import Array

DECISIONS = ("continue", "efficacy", "futility", "not rejected")


class Trend(NamedTuple):
    """What to expect of the subjects still to come: the effect, and its variance per subject."""

    effect: Array
    variance: Array


@dataclass(frozen=True)
class Monitor:
    """The rules of a sequential test. Evidence has one population, and results are by trial."""

    boundary: Boundary
    direction: int
    null: float
    futility: float | None = None
    target_power: float | None = None
    max_increase: float = 1.0
    promising: float = 0.0
    assumed: float | None = None

    @property
    def closure(self) -> Closure:
        """The same test, as a family of one."""
        return Closure("bonferroni", self.boundary, self.direction, self.null)

    @property
    def can_stop(self) -> bool:
        """Whether any of its rules ends a trial early."""
        return self.boundary.efficacy is not None or self.futility is not None

    def statistics(self, stages: Sequence[Evidence], null: Array | None = None) -> Array:
        """The inverse-normal statistic, of shape (look, batch)."""
        pvalues = [x.pvalue(self.null if null is None else null, self.direction) for x in stages]
        return combine(pvalues, self.boundary.fractions)[..., 0]

    def trend(self, stages: Sequence[Evidence], sizes: Sequence[Any], gain: Array | float) -> Trend:
        """The effect so far, plus the `gain` in the treated mean that the design expects next."""
        effect = pooled(stages, self.boundary.fractions)[0][:, 0] + gain * stages[-1].slope[:, 0]
        squares = sum((n * x.stderr[:, 0]) ** 2 for x, n in zip(stages, sizes, strict=False))
        variance = np.asarray(squares / sum(sizes[: len(stages)]))
        return Trend(
            effect if self.assumed is None else np.full_like(effect, self.assumed), variance
        )

    def needed(self, statistic: Array, look: int) -> Array:
        """The z that all the remaining stages need together, to pass at the end."""
        time = self.boundary.times[look]
        return np.asarray(
            (self.boundary.critical[-1] - np.sqrt(time) * statistic) / np.sqrt(1 - time)
        )

    def _signal(self, trend: Trend) -> Array:
        return np.asarray(self.direction * (trend.effect - self.null) / np.sqrt(trend.variance))

    def conditional_power(
        self, statistic: Array, look: int, trend: Trend, n_remaining: Any
    ) -> Array:
        """The chance of passing at the end. It leaves out the chance of crossing sooner."""
        return np.asarray(
            ndtr(self._signal(trend) * np.sqrt(n_remaining) - self.needed(statistic, look))
        )

    def last_size(self, statistic: Array, trend: Trend, planned: Any) -> Array:
        """The last stage's size: larger than planned only where the trend is promising."""
        look, signal = len(self.boundary.times) - 2, self._signal(trend)
        if self.target_power is None:
            return np.asarray(planned + np.zeros(len(statistic), int))
        promising = (signal > 0) & (
            self.conditional_power(statistic, look, trend, planned) >= self.promising
        )
        gap = np.maximum(self.needed(statistic, look) + ndtri(self.target_power), 0)
        wanted = np.where(promising, np.ceil((gap / np.maximum(signal, 1e-12)) ** 2), 0)
        return np.asarray(
            np.clip(wanted, planned, np.floor(self.max_increase * planned + 1e-9)), int
        )

    def decisions(self, statistics: Array, powers: Sequence[Array]) -> Array:
        """Each look's place in `DECISIONS`. `powers` are the conditional powers at the interims."""
        codes = np.zeros(statistics.shape, np.int8)
        if self.futility is not None and len(powers):
            codes[: len(powers)] = 2 * (np.array(powers) < self.futility)
        codes[len(self.boundary.times) - 1 :] = 3
        codes[statistics >= self.boundary.critical[: len(codes), None]] = 1
        return codes

    def estimate(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """The median-unbiased effect if the trial ends with these stages, and the plain standard error."""
        effect, stderr = (x[:, 0] for x in pooled(stages, self.boundary.fractions))
        statistic = self.direction * (effect - self.null) / stderr
        look, fractions = len(stages) - 1, self.boundary.fractions
        earlier = pooled(stages[: max(look, 1)], fractions)[1][:, 0] * np.sqrt(
            self.boundary.times[max(look - 1, 0)]
        )
        median = self.boundary.median_unbiased(
            statistic, look, stderr * np.sqrt(self.boundary.times[look]) / earlier
        )
        return self.null + self.direction * median * stderr, stderr
