"""How strongly columns go with a target."""

import numpy as np

from skenrich._typing import Array


def squared_correlations(matrix: Array, target: Array) -> Array:
    """One for each column; zero where either side is constant."""
    matrix = matrix - matrix.mean(axis=0)
    target = target - target.mean()
    scale = np.einsum("ij,ij->j", matrix, matrix) * (target @ target)
    return np.asarray((target @ matrix) ** 2 / np.maximum(scale, 1e-300))
