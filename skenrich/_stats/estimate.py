"""One trial's estimate of one effect, and the interval that agrees with its test."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.evidence import NullTest, invert
from skenrich._stats.wald import Components, critical_value, wald_interval
from skenrich._typing import Array


def z_statistic(effect: Array, stderr: Array, score: NullTest | None, null: Array | float) -> Array:
    """Return each trial's z against `null`: that of the `score` test, or else (effect − null) / stderr."""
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
        """Return the z against `null`, which is positive for an effect above the null."""
        effect = np.array([self.effect])
        return float(z_statistic(effect, self.components.stderr(), self.score, null)[0])

    def limits(self, alpha: float) -> tuple[float, float]:
        """Return the 1 − `alpha` confidence interval: the nulls that the two-sided test does not reject."""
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
