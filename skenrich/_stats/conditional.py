"""Estimates and confidence bounds conditional on a selection, in standard errors from the plain one.

The plain estimate t is at 0, with a variance of 1. Given t, what the interim analyses saw is x ~ N(t,
s²), whatever the true effect θ. They decided as they did because x lay in a region A. So given that
decision, t has a density proportional to φ(t − θ) P(x ∈ A | t). A problem is one such estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, roots_legendre

from skenrich._stats.evidence import invert
from skenrich._typing import Array

# The density is integrated this far on each side of the observed t.
_REACH = 9.0
_UNIT_NODES, _UNIT_WEIGHTS = roots_legendre(40)
_ONE_SIDE = (_UNIT_NODES + 1) * _REACH / 2
_NODES = np.concatenate([-_ONE_SIDE, _ONE_SIDE])
_LOG_WEIGHTS = np.tile(np.log(_UNIT_WEIGHTS), 2) - _NODES**2 / 2
_HALVINGS = 32


class Region(NamedTuple):
    """Each problem's selection region A, as intervals of x.

    The arrays are (interval,), sorted by problem. Every problem has at least one interval.
    """

    problem: Array
    lower: Array
    upper: Array


class Shifts(NamedTuple):
    """What to add to each plain estimate, in its standard errors, to allow for the selection.

    The shifts give the conditionally unbiased estimate, the median-unbiased one, and the confidence
    bounds.
    """

    unbiased: Array
    median: Array
    lower: Array
    upper: Array


def shifts_given(region: Region, spread: Array, alpha: Array) -> Shifts:
    """Return the shifts that make each estimate and its bounds valid given that x lay in `region`.

    `spread` is s, and `alpha` is the chance that each bound misses. Both are (problem,).
    """
    starts = np.searchsorted(region.problem, np.arange(len(spread)))
    scale = spread[region.problem]
    lower = region.lower / scale
    upper = region.upper / scale

    # Kimani, Todd and Stallard's estimate, for any region: t − E[x − t | t, x ∈ A] / s².
    log_chance = np.logaddexp.reduceat(_log_between(lower, upper), starts)[region.problem]
    edges = np.exp(-(lower**2) / 2 - log_chance) - np.exp(-(upper**2) / 2 - log_chance)
    unbiased = -np.add.reduceat(edges, starts) / (np.sqrt(2 * np.pi) * spread)

    centres = _NODES / scale[:, None]  # (interval, node)
    log_chances = _log_between(lower[:, None] - centres, upper[:, None] - centres)
    log_density = _LOG_WEIGHTS + np.logaddexp.reduceat(log_chances, starts)

    def effect_with(share_below: Array | float) -> Array:
        """Return the θ under which t falls below its observed value with the chance `share_below`."""

        def is_too_low(effect: Array) -> Array:
            tilted = log_density + effect[:, None] * _NODES
            density = np.exp(tilted - tilted.max(axis=1, keepdims=True))
            below = density[:, : len(_ONE_SIDE)].sum(axis=1)
            return np.asarray(below >= share_below * density.sum(axis=1))

        # `invert` looks 16 units the other way, and no bound is further off than the last stage's.
        unit = np.sqrt(1 + 1 / spread**2)
        return invert(is_too_low, unbiased, unit, -1, _HALVINGS)

    return Shifts(unbiased, effect_with(0.5), effect_with(1 - alpha), effect_with(alpha))


def _log_between(lower: Array, upper: Array) -> Array:
    """Return log(Φ(upper) − Φ(lower)), accurately even far out in either tail."""
    is_right = lower > -upper
    near = log_ndtr(np.where(is_right, -lower, upper))
    far = log_ndtr(np.where(is_right, -upper, lower))
    return np.asarray(near + np.log(-np.expm1(far - near)))
