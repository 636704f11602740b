"""The capped exponential tilt: from utilities to acceptance probabilities."""

import numpy as np
from scipy.optimize import brentq

from skenrich._typing import Array

_ENDS = np.array([-np.inf, np.inf])


def acceptance(utility: Array, cap: Array | float, penalty: Array | float) -> Array:
    """Return the probability of acceptance, min(1, exp((g − cap) / λ)), at each utility g.

    This is w / M, where w = exp((g − ν) / λ) is the density ratio of the exponential tilt (Shao, Gong,
    Shen and Wei, Section 4.2), and M is the bound at which it is capped. So cap = ν + λ log M. The
    arguments broadcast. The exponent is never positive, so it cannot overflow.
    """
    exponent = np.minimum(utility - cap, 0)
    exponent /= penalty
    return np.asarray(np.exp(exponent, out=exponent))


def find_cap(utility: Array, penalty: float, min_acceptance_rate: float | None) -> float:
    """Return the cap: the utility at and above which every candidate is accepted.

    It is the greatest of the utilities, lowered if need be until the mean probability of acceptance is
    `min_acceptance_rate`. A rate of 1 gives −inf.
    """
    low = float(utility.min())
    high = float(utility.max())
    if min_acceptance_rate == 1:
        return -np.inf
    if min_acceptance_rate is None:
        return high

    def surplus(cap: float) -> float:
        return float(acceptance(utility, cap, penalty).mean()) - min_acceptance_rate

    if surplus(high) >= 0:
        return high
    cap = float(brentq(surplus, low, high, xtol=1e-12 * penalty, maxiter=500))
    while surplus(cap) < 0:  # the root may have been rounded to the wrong side of the budget
        cap -= max(1e-12 * penalty, abs(float(np.spacing(cap))))
    return cap


def carry_over(held_out: Array, fold_training: Array, final_training: Array, own: Array) -> Array:
    """Move a fold model's held-out utilities to the scale of the final model.

    Held-out utilities show how a learner treats new candidates, but each fold's model has its own
    level and spread, and it is the final model that will screen. So a held-out value keeps its rank
    among the fold model's training utilities, and takes the final model's value at that rank. The
    final model's `own` value for the row settles ties.
    """
    fold_training = np.sort(fold_training)
    ladder = np.concatenate([_ENDS, final_training])
    ladder.sort()
    below = fold_training.searchsorted(held_out, side="left")
    above = fold_training.searchsorted(held_out, side="right")
    return np.asarray(np.minimum(np.maximum(own, ladder[below]), ladder[above + 1]))


def is_favoured(accepted: Array, acceptance_rate: float) -> Array:
    """Return whether each density ratio, `accepted` / `acceptance_rate`, is at least one.

    The tolerance allows for rounding in a flat design, where every ratio is one.
    """
    return np.asarray(accepted >= acceptance_rate * (1 - 1e-12))
