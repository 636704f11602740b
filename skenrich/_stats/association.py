"""Measures and tests of the association between columns and a target."""

import numpy as np
from scipy.special import chdtrc

from skenrich._typing import Array


def squared_correlations(matrix: Array, target: Array) -> Array:
    """Return each column's squared Pearson correlation with `target`, or zero if either is constant.

    The shapes are (n, p) and (n,), and the result's is (p,).
    """
    matrix = matrix - matrix.mean(axis=0)
    target = target - target.mean()
    scale = np.einsum("ij,ij->j", matrix, matrix) * (target @ target)
    return np.asarray((target @ matrix) ** 2 / np.maximum(scale, 1e-300))


def product_statistics(left: Array, right: Array, residuals: Array) -> Array:
    """Return |Σ t r| / √V for the product t of each `left` column with each `right` one.

    The shapes are (n, a), (n, b) and (n,), and the result's is (a, b). The residuals r have a mean of
    zero. V is the larger of Σ t² r² and Σ t² mean(r²): either alone is too small too often where a
    few subjects make up most of a product.
    """
    squares = residuals**2
    squared = right**2
    variance = np.maximum((left.T**2 * squares) @ squared, left.T**2 @ squared * squares.mean())
    return np.asarray(np.abs((left.T * residuals) @ right) / np.sqrt(np.maximum(variance, 1e-300)))


def added_fit_pvalue(extra: Array, base: Array, target: Array) -> float:
    """Return the p-value of the score test that `extra` columns explain `target` beyond the `base` ones.

    With `base` regressed out of both, n R² is referred to χ² with the rank of `extra` as its degrees of
    freedom. The shapes are (n, a) for `extra`, (n, b) for `base` and (n,) for `target`.
    """
    values = np.column_stack([target, extra])
    values -= base @ np.linalg.lstsq(base, values)[0]
    left = values[:, 0]
    extra = values[:, 1:]
    slopes, _, rank, _ = np.linalg.lstsq(extra, left)
    if rank == 0 or not left.any():
        return 1.0
    return float(chdtrc(rank, len(left) * np.sum((extra @ slopes) ** 2) / (left @ left)))
