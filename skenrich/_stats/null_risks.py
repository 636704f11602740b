"""Restricted maximum likelihood: the likeliest risks under a null about a population's two arms.

Given a Lagrange multiplier, each cell's risk is the root of a quadratic. So a whole batch needs
only one search, for the multiplier at which the arms have the null effect.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from skenrich._stats.arms import ARM_SIGN, by_arm
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array

_BITS = 42
# A small batch tries many multipliers at once, since it costs no more than trying one.
_MAX_PROBES = 64
_PROBED_CELLS = 1024
_MAX_LOG_RATIO = 20.0
_MAX_DIFFERENCE = 1 - 1e-9
# An odds ratio's multiplier is searched for between this size and its reciprocal.
_LEAST_MULTIPLIER = 1e-13


def null_risks(
    comparison: Comparison, null: Array, risks: Array, sizes: Array, weights: Array
) -> Array:
    """Return the risks of greatest likelihood among those that give a population the `null` effect.

    `risks`, as observed, and `sizes` are (..., subgroup, arm), `weights` are (..., subgroup), and
    `null` is (...). A ratio is given as its log.
    """
    limit = _MAX_LOG_RATIO if comparison.is_ratio else _MAX_DIFFERENCE
    null = np.clip(null, -limit, limit)
    leverage = weights[..., None] / sizes
    leverage = leverage / leverage.sum(axis=(-2, -1), keepdims=True)
    if comparison.scale == "odds_ratio":
        return _under_odds_ratio(null, risks, leverage, weights)
    return _under_linear_null(comparison, null, risks, leverage, weights)


def relative_slopes(comparison: Comparison, null: Array, centres: Array) -> Array:
    """Return the link's slopes at two risks that have the null effect, scaled to sum to one."""
    if not comparison.is_ratio:
        return np.full(centres.shape, 0.5)
    log_ratio = np.clip(null, -_MAX_LOG_RATIO, _MAX_LOG_RATIO)
    if comparison.scale == "odds_ratio":
        log_ratio = np.log(_variance_ratio(centres[..., 0], np.exp(log_ratio)))
    return by_arm(expit(log_ratio), expit(-log_ratio))


def _variance_ratio(control: Array, odds_ratio: Array) -> Array:
    """Return P1 (1 - P1) / (P0 (1 - P0)) from P0, in a form that holds at risks of 0 and 1 too."""
    return np.asarray(odds_ratio / (np.maximum(1 - control, 0) + odds_ratio * control) ** 2)


def _under_linear_null(
    comparison: Comparison, null: Array, risks: Array, leverage: Array, weights: Array
) -> Array:
    """Solve for a difference or a ratio. The multiplier is u / (1 - |u|), for some u in (-1, 1)."""
    slopes = relative_slopes(comparison, null, np.zeros((*null.shape, 2)))
    pressure = leverage * (ARM_SIGN * slopes)[..., None, :]

    def risks_at(position: Array) -> Array:
        multiplier = position / (1 - np.abs(position))
        return _pushed(risks, multiplier[..., None, None] * pressure)

    def is_above_null(position: Array) -> Array:
        centres = (weights[..., None] * risks_at(position)).sum(axis=-2)
        if comparison.is_ratio:
            return np.asarray(centres[..., 1] > np.exp(null) * centres[..., 0])
        return np.asarray(centres[..., 1] - centres[..., 0] > null)

    low, high = _bracket(is_above_null, null.shape, risks.size)
    return risks_at((low + high) / 2)


def _under_odds_ratio(null: Array, risks: Array, leverage: Array, weights: Array) -> Array:
    """Solve for a log odds ratio, whose slope in each arm's risk P is 1 / (P (1 - P)).

    The search is for the control arm's multiplier. That gives the control risk, and under the null
    the control risk fixes the ratio of the two slopes, and so the treated arm's multiplier. The
    ratio can be vast, so the search is on a scale that is logarithmic away from zero.
    """
    odds_ratio = np.exp(null)
    reach = np.arcsinh(_LEAST_MULTIPLIER**-2)

    def arms_at(position: Array) -> tuple[Array, Array, Array]:
        multiplier = _LEAST_MULTIPLIER * np.sinh(reach * position)
        controls = _pushed(risks[..., 0], -multiplier[..., None] * leverage[..., 0])
        control = (weights * controls).sum(axis=-1)
        multiplier = multiplier / _variance_ratio(control, odds_ratio)
        return controls, _pushed(risks[..., 1], multiplier[..., None] * leverage[..., 1]), control

    def is_above_null(position: Array) -> Array:
        controls, treated, control = arms_at(position)
        # Summing the complements keeps an arm in which everyone has an event at exactly zero.
        above = (weights * treated).sum(axis=-1) * (weights * (1 - controls)).sum(axis=-1)
        return np.asarray(above > odds_ratio * control * (weights * (1 - treated)).sum(axis=-1))

    # At the upper end, data without any event keep risks of exactly zero.
    _, high = _bracket(is_above_null, null.shape, risks.size // 2)
    return by_arm(*arms_at(high)[:2])


def _bracket(
    is_above: Callable[[Array], Array], shape: tuple[int, ...], n_cells: int
) -> tuple[Array, Array]:
    """Return the ends of a tiny interval of (-1, 1) in which `is_above` turns from true to false.

    `is_above` takes positions as (probe, *shape), and works on `n_cells` cells for each probe.
    """
    n_sections = 2 ** int(np.log2(np.clip(_PROBED_CELLS / n_cells, 2, _MAX_PROBES)))
    steps = np.arange(1, n_sections).reshape(-1, *[1] * len(shape))
    low = np.full(shape, -1.0, order="F")
    width = 2.0
    while width > 2.0**-_BITS:
        width /= n_sections
        low += width * np.logical_and.accumulate(is_above(low + width * steps)).sum(axis=0)
    return low, low + width


def _pushed(observed: Array, force: Array) -> Array:
    """Return the root p in [0, 1] of observed − p = force · p (1 − p)."""
    is_down = force >= 0
    # A push upwards is a push downwards on the chance of no event.
    start = np.where(is_down, observed, 1 - observed)
    force = np.abs(force)
    root = np.sqrt((1 - force) ** 2 + 4 * force * (1 - start))
    risk = 2 * start / (1 + force + root)
    return np.asarray(np.clip(np.where(is_down, risk, 1 - risk), 0, 1))
