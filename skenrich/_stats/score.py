"""The score test of a binary outcome, whose variance is taken at the likeliest risks under the null.

For one subgroup it is the test of Farrington and Manning, and without a margin Pearson's.

Adjustment, weighting, a tilt and an estimated prevalence enter as one factor: the Wald variance
over the binomial one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skenrich._stats.arms import ARM_SIGN
from skenrich._stats.comparison import Comparison
from skenrich._stats.null_risks import null_risks, relative_slopes
from skenrich._typing import Array

_ARRAYS = ("risks", "sizes", "weights", "estimates", "inflation")


@dataclass(frozen=True)
class ScoreTest:
    """A score test of a binary outcome in some populations, against any null.

    A risk is the chance of the outcome's higher value.
    """

    scale: str
    span: float  # the distance between the outcome's two values
    risks: Array  # (batch, population, subgroup, arm), as observed
    sizes: Array  # as `risks`: the effective number of outcomes behind each risk
    weights: Array  # (batch, population, subgroup)
    estimates: Array  # (batch, population, arm): the population's risks, after any adjustment
    inflation: Array  # (batch, population): the estimate's variance over the binomial one

    @classmethod
    def of(
        cls,
        comparison: Comparison,
        levels: tuple[float, float],
        *,
        cell_means: Array,
        cell_sizes: Array,
        cell_noise: Array,
        weights: Array,
        means: Array,
        slopes: Array,
        variance: Array,
    ) -> "ScoreTest":
        """Return the score test that corresponds to a Wald test with these `means`, `slopes` and `variance`.

        The cells are unadjusted. Their means and sizes are (batch, subgroup, arm). Their noise is
        (batch, subgroup, population, arm), and counts only where a cell is constant. The weights are
        (batch, subgroup, population), and the means and slopes (batch, population, arm).
        """
        low, high = levels
        span = high - low
        risks = np.clip((cell_means - low) / span, 0, 1)[:, None]
        sizes = np.maximum(cell_sizes, 1)[:, None]
        weights = weights.swapaxes(1, 2)
        binomial = span**2 * risks * (1 - risks) / np.maximum(sizes - 1, 1)
        binomial = np.where(binomial > 1e-14 * span**2, binomial, cell_noise.swapaxes(1, 2))
        binomial_variance = ((weights[..., None] * slopes[:, :, None]) ** 2 * binomial).sum((2, 3))
        inflation = variance / np.maximum(binomial_variance, 1e-300)
        shape = (*inflation.shape, *risks.shape[2:])
        return cls(
            scale=comparison.scale,
            span=span,
            risks=np.asfortranarray(np.broadcast_to(risks, shape)),
            sizes=np.asfortranarray(np.broadcast_to(sizes, shape)),
            weights=np.asfortranarray(np.broadcast_to(weights, shape[:3])),
            estimates=(means - low) / span,
            inflation=inflation,
        )

    @classmethod
    def blank(cls, comparison: Comparison, levels: tuple[float, float]) -> "ScoreTest":
        """Return a placeholder for one population, of one subgroup, that has no test."""
        risks = np.full((1, 1, 1, 2), 0.5)
        span = levels[1] - levels[0]
        sizes = np.ones_like(risks)
        return cls(comparison.scale, span, risks, sizes, sizes[..., 0], risks[0], np.ones((1, 1)))

    def take(self, rows: Array | slice) -> "ScoreTest":
        """Return the test of the given trials."""
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return replace(self, **arrays)

    @staticmethod
    def join(tests: Sequence["ScoreTest"]) -> "ScoreTest":
        """Join the tests of several populations of the same trials, along the population axis."""
        arrays: dict[str, Any] = {}
        for name in _ARRAYS:
            arrays[name] = np.hstack([getattr(test, name) for test in tests])
        return replace(tests[0], **arrays)

    def statistic(self, null: Array | float) -> Array:
        """Return the z, as (batch, population), which is positive for an effect above `null`."""
        null = null + np.zeros(self.inflation.shape)
        comparison = Comparison(self.scale)
        if not comparison.is_ratio:
            null = null / self.span
        risks = null_risks(comparison, null, self.risks, self.sizes, self.weights)
        weights = self.weights[..., None]
        centres = (weights * risks).sum(axis=-2)
        noise = (weights**2 * risks * (1 - risks) / self.sizes).sum(axis=-2)
        slopes = relative_slopes(comparison, null, centres)
        score = (ARM_SIGN * slopes * (self.estimates - centres)).sum(axis=-1)
        variance = self.inflation * (slopes**2 * noise).sum(axis=-1)
        # Where nobody has an event and the null expects none, there is no evidence either way.
        is_silent = variance < 1e-250
        return np.where(is_silent, 0.0, score / np.sqrt(np.where(is_silent, 1.0, variance)))
