"""Joining p-values: over hypotheses within a stage, and over stages."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from skenrich._typing import Array

# A p-value of 0 or 1 would combine to an infinite statistic.
_Z_LIMIT = -ndtri(1e-100)


def subsets(size: int) -> Array:
    """Every non-empty subset of the hypotheses, as rows of flags."""
    return np.asarray(np.arange(1, 2**size)[:, None] >> np.arange(size) & 1, dtype=bool)


def intersect(pvalues: Array, sets: Array, method: str) -> Array:
    """The p-value of each subset, from its members that have one; NaN if none has."""
    order = np.argsort(pvalues, axis=1)
    ordered = np.take_along_axis(pvalues, order, axis=1)[..., None]
    present = sets.T[order] & ~np.isnan(ordered)  # (batch, rank, subset)
    rank = np.cumsum(present, axis=1)
    divisor = np.maximum(rank, 1) if method == "simes" else 1
    smallest = np.where(present, ordered * rank[:, -1:] / divisor, 1).min(axis=1)
    return np.where(rank[:, -1] > 0, np.minimum(smallest, 1), np.nan)


def normal_score(pvalue: Array) -> Array:
    """The z that has this one-sided p-value."""
    return np.asarray(np.clip(-ndtri(pvalue), -_Z_LIMIT, _Z_LIMIT))


def combine(pvalues: Sequence[Array], fractions: Sequence[float] | Array) -> Array:
    """The inverse-normal statistic after each stage, along a new first axis.

    Each stage's weight is the root of its planned fraction.
    """
    total = np.zeros(1)
    time = 0.0
    statistics = []
    for pvalue, fraction in zip(pvalues, fractions, strict=False):
        total = total + np.sqrt(fraction) * normal_score(pvalue)
        time = time + fraction
        statistics.append(total / np.sqrt(time))
    return np.array(statistics)
