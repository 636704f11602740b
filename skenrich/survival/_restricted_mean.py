"""Time-to-event outcomes, as pseudo-values that can serve as the outcome anywhere."""

from typing import Any

import numpy as np

from skenrich._data.problems import InsufficientDataError
from skenrich._typing import Array
from skenrich.survival._times import read_horizon, read_times


def restricted_mean(time: Any, event: Any, *, horizon: float, strata: Any = None) -> Array:
    """Jackknife pseudo-values of the restricted mean survival time.

    Within each stratum they average to the area under the Kaplan-Meier curve up to `horizon`, so
    the treatment effect becomes the event-free time gained by then.

    Censoring must be independent of the event time within each stratum, and for a tilt of the
    covariates too. Stratify by stage and arm, and by subgroup if the design has subgroups.

    Parameters
    ----------
    time : array-like of shape (n_subjects,)
        The time to the event or to censoring. Durations are read as days.
    event : array-like of shape (n_subjects,)
        1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the opposite.
    horizon : float or duration
        The time up to which survival is counted. Every stratum needs someone followed that long,
        unless its curve has reached zero. It may be a duration only if `time` holds durations.
    strata : array-like, DataFrame or list of columns, optional
        One column of labels, or several to cross.

    Returns
    -------
    ndarray of shape (n_subjects,)
        One pseudo-outcome for each subject. Under censoring, some lie outside [0, `horizon`].

    Examples
    --------
    >>> from skenrich.survival import restricted_mean
    >>> restricted_mean([2, 4, 6, 12], [1, 0, 1, 0], horizon=10).round(2)
    array([ 2.,  8.,  4., 12.])
    """
    horizon = read_horizon(horizon, time)
    time, event, codes, labels = read_times(time, event, strata, horizon=horizon)
    order = np.argsort(codes, kind="stable")
    values = np.empty(len(time))
    for label, rows in zip(
        labels, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True
    ):
        last = time[rows].max()
        if last < horizon and not event[rows][time[rows] == last].all():
            raise InsufficientDataError(
                f"horizon={horizon:g} is beyond the follow-up of the stratum {label!r}, which ends at "
                f"{last:g} ({len(rows):,} subjects). Use a shorter horizon, or merge strata.",
                "horizon beyond a stratum's follow-up",
            )
        # A curve that has reached zero gains no more area.
        values[rows] = _pseudo_values(time[rows], event[rows], min(horizon, last))
    return values


def _pseudo_values(time: Array, event: Array, horizon: float) -> Array:
    """The values n θ̂ − (n − 1) θ̂₋ᵢ for every i, from one sort.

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
