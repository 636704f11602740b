"""The group-sequential test of one population: stopping, and re-estimating the last stage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.combination import combine
from skenrich._stats.evidence import Evidence, ShiftedTest, pooled
from skenrich._stats.logrank import LogrankTest
from skenrich._typing import Array


class Trend(NamedTuple):
    """What to expect of the subjects still to come: the effect, and its variance per subject."""

    effect: Array
    variance: Array


def count_events(stages: Sequence[Evidence]) -> Array:
    """Return each trial's number of events in the log-rank tests of these stages, as (batch,)."""
    scores = [x.score.test if isinstance(x.score, ShiftedTest) else x.score for x in stages]
    tests = [score for score in scores if isinstance(score, LogrankTest)]
    return np.asarray(np.sum([test.n_events[:, 0] for test in tests], axis=0))


class Gain(NamedTuple):
    """How a design expects its next stage to differ from the stages so far."""

    effect: Any  # how much greater its treated mean will be
    event_rate: Any = 1.0  # for a hazard ratio: how many times as many events for each subject


@dataclass(frozen=True)
class SequentialRules:
    """The rules of a sequential test. Evidence has one population, and results are by trial."""

    boundary: Boundary
    direction: int
    null: float
    futility: float | None = None
    target_power: float | None = None
    max_increase: float = 1.0
    promising: float = 0.0
    assumed: float | None = None
    least: tuple[float, ...] | None = None  # each look's bound on z, in place of `futility`
    events: int | None = None  # as planned for the whole trial

    @property
    def procedure(self) -> ClosedProcedure:
        """The equivalent closed test, of a family with one population."""
        return ClosedProcedure("bonferroni", self.boundary, self.direction, self.null)

    @property
    def can_stop(self) -> bool:
        """Whether a rule for efficacy or futility can end a trial early."""
        return self.boundary.efficacy is not None or self.can_give_up

    @property
    def can_give_up(self) -> bool:
        """Whether there is a futility rule."""
        return self.futility is not None or self.least is not None

    @property
    def forecasts(self) -> bool:
        """Whether a decision needs the design's plan for the next stage at each look."""
        return self.can_give_up or self.target_power is not None

    def is_futile(self, look: int, statistic: Array, power: Array) -> Array:
        """Return whether an interim `look` advises a stop for futility.

        It does if `statistic` is below the look's bound or, without bounds, if the conditional `power` is
        below `futility`.
        """
        if self.least is not None:
            return np.asarray(statistic < self.least[look])
        return np.asarray(power < (self.futility or 0.0))

    def statistics(self, stages: Sequence[Evidence], null: Array | None = None) -> Array:
        """Return the inverse-normal statistic, of shape (look, batch)."""
        pvalues = [x.pvalue(self.null if null is None else null, self.direction) for x in stages]
        return combine(pvalues, self.boundary.fractions)[..., 0]

    def trend(
        self, stages: Sequence[Evidence], sizes: Sequence[Any], gain: Gain, n_planned: int
    ) -> Trend:
        """Return the effect and the variance per subject to assume for conditional power.

        The effect is the `assumed` one, or else the estimate so far plus the `gain` that the design
        expects.
        """
        effect = pooled(stages, self.boundary.fractions)[0][:, 0]
        effect = effect + gain.effect * stages[-1].slope[:, 0]
        squares = sum((n * x.stderr[:, 0]) ** 2 for x, n in zip(stages, sizes, strict=False))
        size = sum(sizes[: len(stages)])
        event_rate = gain.event_rate
        if self.events is not None:
            event_rate = self.events / n_planned * size / np.maximum(count_events(stages), 1)
        # The information of a log-rank test goes as its events.
        variance = np.asarray(squares / size / event_rate)
        return Trend(
            effect if self.assumed is None else np.full_like(effect, self.assumed), variance
        )

    def needed(self, statistic: Array, look: int) -> Array:
        """Return the z that the remaining stages need together, to reject at the end.

        It is (c − √t z) / √(1 − t), for the final critical value c, and the `statistic` z at the look's
        time t.
        """
        time = self.boundary.times[look]
        return np.asarray(
            (self.boundary.critical[-1] - np.sqrt(time) * statistic) / np.sqrt(1 - time)
        )

    def drift(self, trend: Trend, n_subjects: Any) -> Array:
        """Return the expected z of `n_subjects` more subjects: direction (effect − null) √(n / variance)."""
        signal = self.direction * (trend.effect - self.null) / np.sqrt(trend.variance)
        return np.asarray(signal * np.sqrt(n_subjects))

    def conditional_power(self, statistic: Array, look: int, drift: Array) -> Array:
        """Return the conditional power at the end, Φ(`drift` − the needed z), ignoring looks between."""
        return np.asarray(ndtr(drift - self.needed(statistic, look)))

    def last_size(self, statistic: Array, trend: Trend, planned: int) -> Array:
        """Return the last stage's size after sample size re-estimation, as (batch,).

        Where the trend is promising, it is the size whose conditional power is `target_power`, kept
        between `planned` and `largest`. Elsewhere it is `planned`.
        """
        if self.target_power is None:
            return np.full(len(statistic), planned)
        look = len(self.boundary.times) - 2
        signal = self.drift(trend, 1)
        power = self.conditional_power(statistic, look, self.drift(trend, planned))
        is_promising = (signal > 0) & (power >= self.promising)
        gap = np.maximum(self.needed(statistic, look) + ndtri(self.target_power), 0)
        wanted = np.where(is_promising, np.ceil((gap / np.maximum(signal, 1e-12)) ** 2), 0)
        return np.asarray(np.clip(wanted, planned, self.largest(planned)), int)

    def largest(self, planned: int) -> int:
        """Return the most subjects that a last stage of this planned size can grow to."""
        return math.floor(self.max_increase * planned + 1e-9)

    def estimate(self, stages: Sequence[Evidence]) -> Array:
        """Return the median-unbiased estimate of the effect, if the trial ends with these stages."""
        boundary = self.boundary
        look = len(stages) - 1
        before = max(look - 1, 0)
        effect, stderr = pooled(stages, boundary.fractions)
        _, stderr_before = pooled(stages[: before + 1], boundary.fractions)
        statistic = self.direction * (effect - self.null) / stderr
        scale = stderr * np.sqrt(boundary.times[look])
        scale_before = stderr_before * np.sqrt(boundary.times[before])
        median = boundary.median_unbiased(statistic[:, 0], look, (scale / scale_before)[:, 0])
        return np.asarray(self.null + self.direction * median * stderr[:, 0])
