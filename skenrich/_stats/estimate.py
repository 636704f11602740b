"""One trial's estimate of one effect, and the interval that agrees with its test."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.evidence import NullTest, invert
from skenrich._stats.wald import Components, critical_value, wald_interval
from skenrich._typing import Array


def z_statistic(effect: Array, stderr: Array, score: NullTest | None, null: Array | float) -> Array:
    """The z of each trial in a batch. It is Wald's without a `score`."""
    if score is None:
        return np.asarray((effect - null) / stderr)
    if np.ndim(null):
        null = np.reshape(null, (-1, 1))
    return np.where(np.isnan(effect), np.nan, score.statistic(null)[:, 0])


class Estimate(NamedTuple):
    """An effect, on the linked scale; its variance; and its score test, if one was asked for."""

    effect: float
    components: Components
    score: NullTest | None

    def statistic(self, null: float) -> float:
        """The z, which is positive for an effect above the null."""
        effect = np.array([self.effect])
        return float(z_statistic(effect, self.components.stderr(), self.score, null)[0])

    def limits(self, alpha: float) -> tuple[float, float]:
        """The nulls that its two-sided test does not reject at this level."""
        stderr = self.components.stderr()
        score = self.score
        if score is None or np.isnan(self.effect):
            lower, upper = wald_interval(self.effect, stderr[0], alpha)
            return float(lower), float(upper)
        critical = critical_value(alpha)
        centre = np.full((1, 1), self.effect)
        lower = invert(lambda null: score.statistic(null) >= critical, centre, stderr, -1)
        upper = invert(lambda null: score.statistic(null) <= -critical, centre, stderr, 1)
        return lower.item(), upper.item()
