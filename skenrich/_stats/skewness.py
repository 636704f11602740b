"""The type I error of a one-sided test to first order in skewness, by Edgeworth's expansion.

An estimate Z with skewness γ is studentised to about Z + b Z². That has the mean b and the skewness
γ + 6 b, and both add up over the stages of an inverse-normal combination.

The skewness is the outcome's under the null, at the planned allocation. That finds most of the
excess, so a Wald test warns at 1.1 times its level, and a score or log-rank test at 1.2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skenrich._stats.arms import ARM_SIGN, arm_probabilities
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array


class Moments(NamedTuple):
    """The outcome's mean, and its second and third central moments, in each arm under the null."""

    mean: Array
    variance: Array
    third: Array


class StageWeights(NamedTuple):
    """A stage's planned share; and its subjects' weights in the estimate, and chances of treatment."""

    fraction: float
    weights: Array
    propensity: Array


def predicted_size(
    stages: Sequence[StageWeights],
    moments: Moments,
    comparison: Comparison,
    direction: int,
    alpha: float,
) -> float:
    """Return the approximate type I error of a test at the level `alpha`, on the side of `direction`.

    It is α + direction φ(c) (m + g (c² − 1) / 6), where c is the critical value, and m and g are the mean
    and the skewness of the combined statistic.
    """
    total = sum(stage.fraction for stage in stages)
    mean = 0.0
    skewness = 0.0
    for stage in stages:
        estimate_skewness, bend = _shape(stage, moments, comparison)
        weight = np.sqrt(stage.fraction / total)
        mean += weight * bend
        skewness += weight**3 * (estimate_skewness + 6 * bend)
    critical = -ndtri(alpha)
    density = np.exp(-0.5 * critical**2) / np.sqrt(2 * np.pi)
    return float(alpha + direction * density * (mean + skewness * (critical**2 - 1) / 6))


def _shape(stage: StageWeights, moments: Moments, comparison: Comparison) -> tuple[float, float]:
    """Return the skewness γ of one stage's estimate, and the b of its studentised form Z + b Z²."""
    shares = stage.weights / stage.weights.sum()
    chances = arm_probabilities(stage.propensity)
    slopes = ARM_SIGN * comparison.slopes(moments.mean)
    variances = moments.variance * (shares**2 @ chances**-1)
    cubed_stderr = (slopes**2 @ variances) ** 1.5
    skewness = slopes**3 @ (moments.third * (shares**3 @ chances**-2)) / cubed_stderr
    if comparison.statistic == "score":
        return skewness, 0.0  # its variance does not move with the estimate
    curvature = np.zeros(2)  # the link's second derivative, over its first
    if comparison.is_ratio:
        curvature = -1 / moments.mean
    if comparison.scale == "odds_ratio":
        curvature += 1 / (1 - moments.mean)
    return skewness, -0.5 * (skewness + (curvature * slopes**3) @ variances**2 / cubed_stderr)
