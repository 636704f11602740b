"""Penalised logistic regression by Newton's method, which gives the same fit under any library."""

import numpy as np
from scipy.special import expit, logit

from skenrich._typing import Array

_MAX_STEPS = 100
_TOLERANCE = 1e-9
# A longer step in any subject's log odds could overshoot.
_MAX_MOVE = 3.0


def fitted_chances(X: Array, flags: Array, prior_variance: float) -> Array:
    """The chance of each flag, where the slopes of the standardised columns have a normal prior."""
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    X = (X - X.mean(axis=0)) / spread
    if X.shape[1] > len(X):  # the same fit, from no more columns than rows
        X = np.linalg.qr(X.T).R.T
    X = np.column_stack([np.ones(len(X)), X])
    precision = np.full(X.shape[1], 1 / prior_variance)
    precision[0] = 0
    coefficients = np.zeros(X.shape[1])
    coefficients[0] = logit(flags.mean())
    for _ in range(_MAX_STEPS):
        chances = expit(X @ coefficients)
        gradient = (flags - chances) @ X - precision * coefficients
        curvature = (X.T * (chances * (1 - chances))) @ X + np.diag(precision)
        step = np.linalg.solve(curvature, gradient)
        move = np.abs(X @ step).max()
        coefficients += step * _MAX_MOVE / max(move, _MAX_MOVE)
        if move < _TOLERANCE:
            break
    return np.asarray(expit(X @ coefficients))
