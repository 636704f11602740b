"""The sizes of the stages, and the populations that they enrol."""

import numpy as np
from scipy.special import xlogy

from skenrich._typing import Array


def planned_stage2(n_stage1: int, stage1_fraction: float) -> int:
    """N⁽²⁾ = N⁽¹⁾ (1 − κ) / κ."""
    return max(round(n_stage1 * (1 - stage1_fraction) / stage1_fraction), 1)


def over_both_stages(prevalence: Array, stage2_mixture: Array, stage1_fraction: float) -> Array:
    """The mixture p = κ q + (1 − κ) p⁽²⁾."""
    return stage1_fraction * prevalence + (1 - stage1_fraction) * stage2_mixture


def divergence(density_ratio: Array, weights: Array | None = None) -> float:
    """KL(P ‖ Q) from dP / dQ at points drawn from Q, or weighted by Q."""
    return max(float(np.average(xlogy(density_ratio, density_ratio), weights=weights)), 0.0)
