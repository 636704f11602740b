"""The score test of a binary outcome, whose variance is taken at the likeliest risks under the null.

For one subgroup it is the test of Farrington and Manning, and without a margin Pearson's.

With one Lagrange multiplier, each cell's risk is the root of a quadratic, so a batch needs only a
bisection. An odds ratio repeats that until its slopes settle. Adjustment, weighting, a tilt and an
estimated prevalence enter as one factor: the Wald variance over the binomial one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from skenrich._stats.arms import ARM_SIGN, by_arm
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array

_BITS = 42
# A small batch tries many multipliers at once, since it costs no more than trying one.
_MAX_PROBES = 64
_PROBED_CELLS = 1024
_MAX_RELINEARISATIONS = 15
_MAX_LOG_RATIO = 20.0
_MAX_DIFFERENCE = 1 - 1e-9
_ARRAYS = ("risks", "sizes", "weights", "estimates", "inflation")


@dataclass(frozen=True)
class ScoreTest:
    """All that it takes to test some populations against any null. Risks are of the higher value."""

    scale: str
    span: float  # between the outcome's two values
    risks: Array  # (batch, population, subgroup, arm), as observed
    sizes: Array  # the same shape: the effective number of outcomes behind each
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
        """The counterpart of a Wald test, which has these `means`, `slopes` and `variance`.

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
        """What stands for one population of one subgroup that has no test."""
        risks = np.full((1, 1, 1, 2), 0.5)
        span = levels[1] - levels[0]
        sizes = np.ones_like(risks)
        return cls(comparison.scale, span, risks, sizes, sizes[..., 0], risks[0], np.ones((1, 1)))

    def take(self, rows: Array | slice) -> "ScoreTest":
        """The given trials."""
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in _ARRAYS}
        return replace(self, **arrays)

    @staticmethod
    def join(tests: Sequence["ScoreTest"]) -> "ScoreTest":
        """Several populations of the same trials, side by side."""
        arrays: dict[str, Any] = {}
        for name in _ARRAYS:
            arrays[name] = np.hstack([getattr(test, name) for test in tests])
        return replace(tests[0], **arrays)

    def statistic(self, null: Array | float) -> Array:
        """The z of each population, which is positive if its effect is above the null."""
        null = null + np.zeros(self.inflation.shape)
        comparison = Comparison(self.scale)
        if not comparison.is_ratio:
            null = null / self.span
        risks = null_risks(comparison, null, self.risks, self.sizes, self.weights)
        weights = self.weights[..., None]
        centres = (weights * risks).sum(axis=-2)
        noise = (weights**2 * risks * (1 - risks) / self.sizes).sum(axis=-2)
        slopes = _relative_slopes(comparison, null, centres)
        score = (ARM_SIGN * slopes * (self.estimates - centres)).sum(axis=-1)
        variance = self.inflation * (slopes**2 * noise).sum(axis=-1)
        # Where nobody has an event and the null expects none, there is no evidence either way.
        is_silent = variance < 1e-250
        return np.where(is_silent, 0.0, score / np.sqrt(np.where(is_silent, 1.0, variance)))


def null_risks(
    comparison: Comparison, null: Array, risks: Array, sizes: Array, weights: Array
) -> Array:
    """The risks of greatest likelihood among those that give the population the `null` effect.

    The last two axes of `risks` and `sizes` are the subgroup and the arm. An odds ratio is not
    linear in the risks, so its slopes are taken again at each solution until they settle.
    """
    limit = _MAX_LOG_RATIO if comparison.is_ratio else _MAX_DIFFERENCE
    null = np.clip(null, -limit, limit)
    leverage = weights[..., None] / sizes
    leverage = leverage / leverage.sum(axis=(-2, -1), keepdims=True)
    observed = (weights[..., None] * risks).sum(axis=-2).mean(axis=-1)
    slopes = _relative_slopes(comparison, null, _odds_apart(observed, null))
    for _ in range(_MAX_RELINEARISATIONS):
        pressure = leverage * (ARM_SIGN * slopes)[..., None, :]
        found = _solve(comparison, null, risks, pressure, weights)
        previous = slopes
        slopes = _relative_slopes(comparison, null, (weights[..., None] * found).sum(axis=-2))
        if not (np.abs(slopes - previous) > 1e-7 * slopes).any():
            break
    return found


def _odds_apart(risk: Array, log_ratio: Array) -> Array:
    """Two risks near this one that have the odds ratio."""
    events = by_arm(risk * expit(-log_ratio), risk * expit(log_ratio))
    return np.asarray(events / (events + (1 - risk[..., None]) / 2))


def _relative_slopes(comparison: Comparison, null: Array, centres: Array) -> Array:
    """The link's slopes at two risks that have the null effect, scaled to sum to one."""
    if not comparison.is_ratio:
        return np.full(centres.shape, 0.5)
    log_ratio = np.clip(null, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    if comparison.scale == "odds_ratio":
        # P₁(1 − P₁) / P₀(1 − P₀), in a form that holds at risks of 0 and 1 too.
        log_ratio = log_ratio - 2 * np.log1p(centres[..., 0] * np.expm1(log_ratio))
    return by_arm(expit(log_ratio), expit(-log_ratio))


def _solve(
    comparison: Comparison, null: Array, risks: Array, pressure: Array, weights: Array
) -> Array:
    """Find the Lagrange multiplier, which is u / (1 − |u|) for some u in (−1, 1), by sectioning."""
    n_sections = 2 ** int(np.log2(np.clip(_PROBED_CELLS / risks.size, 2, _MAX_PROBES)))
    steps = np.arange(1, n_sections).reshape(-1, *[1] * null.ndim)
    low = np.full(null.shape, -1.0, order="F")
    width = 2.0

    def risks_at(position: Array) -> Array:
        multiplier = position / (1 - np.abs(position))
        return _pushed(risks, multiplier[..., None, None] * pressure)

    while width > 2.0**-_BITS:
        width /= n_sections
        centres = (weights[..., None] * risks_at(low + width * steps)).sum(axis=-2)
        low += width * (_excess(comparison, null, centres) > 0).sum(axis=0)
    return risks_at(low + width / 2)


def _pushed(observed: Array, force: Array) -> Array:
    """The root p in [0, 1] of observed − p = force · p (1 − p)."""
    is_down = force >= 0
    # A push upwards is a push downwards on the chance of no event.
    start = np.where(is_down, observed, 1 - observed)
    force = np.abs(force)
    root = np.sqrt((1 - force) ** 2 + 4 * force * (1 - start))
    risk = 2 * start / (1 + force + root)
    return np.asarray(np.clip(np.where(is_down, risk, 1 - risk), 0, 1))


def _excess(comparison: Comparison, null: Array, centres: Array) -> Array:
    """A number that is positive where two risks have an effect above the null."""
    control = centres[..., 0]
    treated = centres[..., 1]
    if not comparison.is_ratio:
        return np.asarray(treated - control - null)
    if comparison.scale == "ratio":
        return np.asarray(treated - np.exp(null) * control)
    return np.asarray(treated * (1 - control) - np.exp(null) * control * (1 - treated))
