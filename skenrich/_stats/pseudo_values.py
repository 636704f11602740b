"""Jackknife pseudo-values of the restricted mean survival time (RMST)."""

import numpy as np

from skenrich._stats.life_table import LifeTable
from skenrich._stats.ties import TOLERANCE
from skenrich._typing import Array


def pseudo_values(time: Array, event: Array, stratum: Array, horizon: float) -> Array:
    """Return each subject's pseudo-value n θ̂ − (n − 1) θ̂₋ᵢ, computed within their stratum.

    θ̂ is the area under the stratum's Kaplan-Meier curve up to the `horizon`, and θ̂₋ᵢ leaves out subject
    i. A curve that ends before the horizon is taken to stay level, at a height that is treated as known.
    All arrays have the shape (subject,).
    """
    order = np.argsort(stratum, kind="stable")
    sizes = np.bincount(stratum)
    values = np.empty(len(time))
    for rows in np.split(order, np.cumsum(sizes[sizes > 0])[:-1]):
        last = time[rows].max()
        values[rows] = _jackknife(time[rows], event[rows], min(horizon, last))
        if last < horizon:
            values[rows] += (horizon - last) * final_survival(time[rows], event[rows])
    return values


def continued_pseudo_values(time: Array, event: Array, is_member: Array, horizon: float) -> Array:
    """Return the pseudo-values of a group whose curve ends, above zero, before the horizon.

    The arrays describe a pool of subjects, and `is_member` marks the group within it. After the
    group's last time L, its curve S follows the hazard of the pool's curve P, which adds the area
    S(L) A, with A = ∫ P(t) / P(L) dt from L to the horizon. A level curve up to L + A has the same
    area, and so the jackknife is taken with that horizon. It treats A as known.
    """
    last = time[is_member].max()
    times, curve = _kaplan_meier(time, event)
    start = times.searchsorted(last)
    widths = np.diff(np.minimum(times[start:], horizon), append=horizon)
    end = last + curve[start:] @ widths / curve[start]
    time = time[is_member]
    event = event[is_member]
    return _jackknife(np.where((time == last) & ~event, end, time), event, end)


def final_survival(time: Array, event: Array) -> float:
    """Return the height at which the Kaplan-Meier curve of these subjects ends."""
    return float(_kaplan_meier(time, event)[1][-1])


def _kaplan_meier(time: Array, event: Array) -> tuple[Array, Array]:
    table = LifeTable.of(time, event, np.zeros(len(time), bool))
    return table.times, table.survival()[:, 0]


def short_follow_up(time: Array, event: Array, stratum: Array, horizon: float) -> Array:
    """Return each stratum's last time if its curve ends above zero before the horizon, and else NaN."""
    last = np.zeros(stratum.max() + 1)
    np.maximum.at(last, stratum, time)
    is_open = np.bincount(stratum, (time == last[stratum]) & ~event) > 0
    return np.where(is_open & (last < horizon * (1 - TOLERANCE)), last, np.nan)


def _jackknife(time: Array, event: Array, horizon: float) -> Array:
    """Return the restricted mean's pseudo-values n θ̂ − (n − 1) θ̂₋ᵢ for every subject i, from one sort.

    Leaving a subject out shrinks the risk set before their time and changes nothing after it. So
    each leave-one-out curve is a common reduced curve, then one step, then the full curve's tail.
    """
    size = len(time)
    early = time < horizon
    if not event[early].any():
        return np.full(size, horizon)
    times, step = np.unique(time[early], return_inverse=True)
    exits = np.bincount(step)
    events = np.bincount(step, event[early])
    at_risk = size - np.cumsum(exits) + exits  # at least 2, as someone reaches the horizon
    widths = np.diff(times, prepend=0, append=horizon)

    survival = np.cumprod(1 - events / at_risk)
    tail = np.cumsum((survival * widths[1:])[::-1])[::-1]
    reduced = np.cumprod(np.concatenate([[1], 1 - events / (at_risk - 1)]))
    head = np.cumsum(reduced * widths)

    left_out = np.full(size, head[-1])
    own_step = 1 - (events[step] - event[early]) / (at_risk[step] - 1)
    left_out[early] = head[step] + reduced[step] * own_step * tail[step] / survival[step]
    return np.asarray(size * (widths[0] + tail[0]) - (size - 1) * left_out)
