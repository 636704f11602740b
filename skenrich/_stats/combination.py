"""Joining p-values: over hypotheses within a stage, and over stages."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from skenrich._typing import Array

# A p-value of 0 or 1 would combine to an infinite statistic.
_Z_LIMIT = -ndtri(1e-100)


def subsets(size: int) -> Array:
    """Return every non-empty subset of `size` hypotheses, as flags of shape (2 ** size − 1, size)."""
    return np.asarray(np.arange(1, 2**size)[:, None] >> np.arange(size) & 1, dtype=bool)


def intersect(pvalues: Array, sets: Array, method: str) -> Array:
    """Return the p-value of each intersection hypothesis, as (batch, subset), by Simes or Bonferroni.

    `pvalues` is (batch, hypothesis), and `sets` comes from `subsets`. Among a subset's n members that
    have a p-value, Simes's is the least n p₍ⱼ₎ / j, and Bonferroni's is n p₍₁₎. It is NaN if no member
    has one.
    """
    order = np.argsort(pvalues, axis=1)
    ordered = np.take_along_axis(pvalues, order, axis=1)[..., None]
    present = sets.T[order] & ~np.isnan(ordered)  # (batch, rank, subset)
    rank = np.cumsum(present, axis=1)
    divisor = np.maximum(rank, 1) if method == "simes" else 1
    smallest = np.where(present, ordered * rank[:, -1:] / divisor, 1).min(axis=1)
    return np.where(rank[:, -1] > 0, np.minimum(smallest, 1), np.nan)


def normal_score(pvalue: Array) -> Array:
    """Return Φ⁻¹(1 − p), the z that has this one-sided p-value, clipped to stay finite."""
    return np.asarray(np.clip(-ndtri(pvalue), -_Z_LIMIT, _Z_LIMIT))


def combine(pvalues: Sequence[Array], fractions: Sequence[float] | Array) -> Array:
    """Return the inverse-normal combination statistic after each stage, along a new first axis.

    It is Σ √f Φ⁻¹(1 − p) / √(Σ f) over the stages so far, where f is a stage's planned fraction.
    """
    total = np.zeros(1)
    time = 0.0
    statistics = []
    for pvalue, fraction in zip(pvalues, fractions, strict=False):
        total = total + np.sqrt(fraction) * normal_score(pvalue)
        time = time + fraction
        statistics.append(total / np.sqrt(time))
    return np.array(statistics)
