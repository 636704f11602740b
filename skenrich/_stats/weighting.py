"""Inverse probability weighting for missing outcomes, within one cell.

Weights average one, and are zero where the outcome is missing.
"""

import numpy as np

from skenrich._typing import Array


def filled_in(
    outcome: Array, predicted: Array, weights: Array, levels: tuple[float, float] | None
) -> Array:
    """Return a pseudo-outcome for every subject, whose mean is the AIPW estimate of the cell's mean.

    That estimate is mean(μ̂) + Σ w (Y − μ̂) / Σ w, where μ̂ is `predicted`. The usual standard error of
    the pseudo-outcomes' mean is that of this estimate, so every later step can take them for outcomes.
    With equal weights and a constant μ̂, it is that of the observed outcomes. Arrays are (subject,), and
    `levels` are those of a binary outcome.
    """
    seen = weights > 0
    size = len(outcome)
    observed = outcome[seen]
    if observed.min() == observed.max():
        return np.full(size, observed[0])
    shares = weights[seen] / size
    residuals = observed - predicted[seen]
    level = shares @ residuals
    errors = shares * (residuals - level)
    # A residual is pulled towards the mean that it is part of, by this share of its variance.
    kept = 1 - 2 * shares + shares @ shares
    variance = np.sum(errors**2 / kept)
    stretch = np.sqrt(size * (size - 1) * variance / max(errors @ errors, 1e-300))
    filled = predicted + level
    filled[seen] += stretch * errors
    if levels is None:
        return np.asarray(filled)
    # With few events, the outcome model could take a risk to zero or beyond.
    plain = shares @ observed
    risk = np.clip(filled.mean(), (levels[0] + plain) / 2, (levels[1] + plain) / 2)
    return np.asarray(filled + (risk - filled.mean()))


def leftover_imbalance(matrix: Array, weights: Array) -> tuple[Array, float]:
    """Return each column's weighted mean less its plain mean, in SDs, and the gaps' standard error."""
    surplus = (weights - 1) / len(weights)
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.inf)
    gaps = surplus @ (matrix - matrix.mean(axis=0)) / spread
    return gaps, float(np.sqrt(surplus @ surplus))
