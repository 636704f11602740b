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
    """The scale, margin and test statistic by which the two arms are compared.

    Effects are differences of linked arm means, so a ratio is held as its log. So is a ratio's `margin`.

    A hazard ratio is held as minus its log, so that a greater effect always means a longer time.
    """

    scale: str = "difference"
    margin: float = 0.0
    statistic: str = "wald"

    @property
    def is_ratio(self) -> bool:
        """Whether the effect is a ratio of means, odds or hazards, and so is held on a log scale."""
        return self.scale != "difference"

    @property
    def is_hazard_ratio(self) -> bool:
        """Whether the effect is a hazard ratio, which comes from risk sets and not from means."""
        return self.scale == HAZARD_RATIO

    @property
    def of_means(self) -> "Comparison":
        """The comparison, with a hazard ratio replaced by a difference in mean log-rank scores."""
        return Comparison() if self.is_hazard_ratio else self

    @property
    def reads_counts(self) -> bool:
        """Whether the test depends on how many events each arm has."""
        return self.of_means.is_ratio or self.statistic == "score"

    @property
    def given_margin(self) -> float:
        """The margin as users give it: for a ratio, the ratio itself and not its log."""
        return float(np.exp(self.margin)) if self.is_ratio else self.margin

    def null(self, direction: int) -> float:
        """Return the effect at the edge of the null hypothesis, −`direction` × `margin`."""
        return -direction * self.margin + 0.0

    def inside(self, means: Array) -> Array:
        """Return the arm means, with NaN for any outside the domain of the link function."""
        if not self.is_ratio:
            return means
        top = 1 if self.scale == "odds_ratio" else np.inf
        return np.where((means > 0) & (means < top), means, np.nan)

    def effect(self, means: Array) -> Array:
        """Return the effect on the linked scale, from `means` of shape (..., arm)."""
        if self.is_ratio:
            means = (np.log if self.scale == "ratio" else logit)(self.inside(means))
        return contrast(means)

    def slopes(self, means: Array) -> Array:
        """Return the link's derivative at each arm's mean, for the delta method."""
        if not self.is_ratio:
            return np.ones((1,) * (means.ndim - 1) + (2,))
        means = self.inside(means)
        return np.asarray(1 / (means if self.scale == "ratio" else means * (1 - means)))

    def reported(self, effect: Any) -> Any:
        """Convert an effect from the linked scale to the scale that users see."""
        if self.is_hazard_ratio:
            return np.exp(-effect)
        return np.exp(effect) if self.is_ratio else effect

    def reported_limits(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Convert a confidence interval to the scale that users see, with its lesser limit first."""
        if self.is_hazard_ratio:
            return self.reported(upper), self.reported(lower)
        return self.reported(lower), self.reported(upper)

    def linked(self, reported: Any) -> Any:
        """Convert an effect from the scale that users see to the linked scale, undoing `reported`."""
        if self.is_hazard_ratio:
            return -np.log(reported)
        return np.log(reported) if self.is_ratio else reported

    def logged(self, effect: Any) -> Any:
        """Return a linked effect with its usual sign, so that a hazard ratio appears as its own log."""
        return 0.0 - effect if self.is_hazard_ratio else effect
