"""Penalised logistic regression by Newton's method, which gives the same fit under any library."""

import numpy as np
from scipy.special import expit, logit

from skenrich._typing import Array

_MAX_STEPS = 100
_TOLERANCE = 1e-9
# A longer step in any subject's log odds could overshoot.
_MAX_MOVE = 3.0


def fitted_chances(X: Array, flags: Array, prior_variance: float | Array) -> Array:
    """Return the fitted chance of each flag, at the mode of the posterior.

    `X` has the shape (n_rows, n_columns). The slopes of its standardised columns have independent
    normal priors about zero, with one `prior_variance` for all or one for each column.
    """
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    # Stretching a column widens its prior, so that one variance then serves all the columns.
    least = np.min(prior_variance)
    X = (X - X.mean(axis=0)) / spread * np.sqrt(prior_variance / least)
    if X.shape[1] > len(X):  # the same fit, from no more columns than rows
        X = np.linalg.qr(X.T).R.T
    X = np.column_stack([np.ones(len(X)), X])
    precision = np.full(X.shape[1], 1 / least)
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
