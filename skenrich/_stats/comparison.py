"""How two arms are compared: as a difference or a ratio, against which null, and by which statistic."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from skenrich._stats.arms import contrast
from skenrich._typing import Array

SCALES = {
    "difference": "treated minus control",
    "ratio": "treated over control",
    "odds_ratio": "odds if treated over odds under control",
}
HAZARD_RATIO = "hazard_ratio"
STATISTICS = ("wald", "score")


class Comparison(NamedTuple):
    """Effects are differences of linked arm means, so a ratio is held as its log. So is `margin`.

    A hazard ratio is held as minus its log, so that a greater effect always means a longer time.
    """

    scale: str = "difference"
    margin: float = 0.0
    statistic: str = "wald"

    @property
    def is_ratio(self) -> bool:
        """Whether the link is a log or a logit."""
        return self.scale != "difference"

    @property
    def is_hazard_ratio(self) -> bool:
        """Whether it comes from risk sets, and not from means."""
        return self.scale == HAZARD_RATIO

    @property
    def of_means(self) -> "Comparison":
        """The same, except that a hazard ratio gives way to a difference in scores."""
        return Comparison() if self.is_hazard_ratio else self

    @property
    def reads_counts(self) -> bool:
        """Whether its test depends on how many events each arm has."""
        return self.of_means.is_ratio or self.statistic == "score"

    @property
    def given_margin(self) -> float:
        """The margin as users give it."""
        return float(np.exp(self.margin)) if self.is_ratio else self.margin

    def null(self, direction: int) -> float:
        """The effect at the edge of the null hypothesis."""
        return -direction * self.margin + 0.0

    def inside(self, means: Array) -> Array:
        """Arm means, with NaN for any that the link cannot take."""
        if not self.is_ratio:
            return means
        top = 1 if self.scale == "odds_ratio" else np.inf
        return np.where((means > 0) & (means < top), means, np.nan)

    def effect(self, means: Array) -> Array:
        """The effect, from means with an arm axis."""
        if self.is_ratio:
            means = (np.log if self.scale == "ratio" else logit)(self.inside(means))
        return contrast(means)

    def slopes(self, means: Array) -> Array:
        """The link's derivative at each arm's mean."""
        if not self.is_ratio:
            return np.ones((1,) * (means.ndim - 1) + (2,))
        means = self.inside(means)
        return np.asarray(1 / (means if self.scale == "ratio" else means * (1 - means)))

    def reported(self, effect: Any) -> Any:
        """An effect as users see it."""
        if self.is_hazard_ratio:
            return np.exp(-effect)
        return np.exp(effect) if self.is_ratio else effect

    def reported_limits(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """An interval as users see it, with its lesser limit first."""
        if self.is_hazard_ratio:
            return self.reported(upper), self.reported(lower)
        return self.reported(lower), self.reported(upper)

    def linked(self, reported: Any) -> Any:
        """The way back."""
        if self.is_hazard_ratio:
            return -np.log(reported)
        return np.log(reported) if self.is_ratio else reported

    def logged(self, effect: Any) -> Any:
        """An effect as a statistician would check it: a ratio by its own logarithm."""
        return 0.0 - effect if self.is_hazard_ratio else effect
