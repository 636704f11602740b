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
STATISTICS = ("wald", "score")


class Comparison(NamedTuple):
    """Effects are differences of linked arm means, so a ratio is held as its log. So is `margin`."""

    scale: str = "difference"
    margin: float = 0.0
    statistic: str = "wald"

    @property
    def is_ratio(self) -> bool:
        """Whether the link is a log or a logit."""
        return self.scale != "difference"

    @property
    def reads_counts(self) -> bool:
        """Whether its test depends on how many events each arm has."""
        return self.is_ratio or self.statistic == "score"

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
        return np.exp(effect) if self.is_ratio else effect

    def linked(self, reported: Any) -> Any:
        """The way back."""
        return np.log(reported) if self.is_ratio else reported
