"""One trial's estimate of one effect, and the interval that agrees with its test."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.evidence import invert
from skenrich._stats.score import ScoreTest
from skenrich._stats.wald import Components, critical_value, wald_interval


class Estimate(NamedTuple):
    """An effect, on the linked scale; its variance; and its score test, if one was asked for."""

    effect: float
    components: Components
    score: ScoreTest | None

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
