"""Time-to-event outcomes, as pseudo-values that can serve as the outcome anywhere."""

from typing import Any

import numpy as np

from skenrich._data.event_times import SHORT_OF_HORIZON, read_horizon
from skenrich._data.problems import InsufficientDataError
from skenrich._stats.pseudo_values import pseudo_values, short_follow_up
from skenrich._typing import Array
from skenrich.survival._times import read_times


def restricted_mean(time: Any, event: Any, *, horizon: Any, strata: Any = None) -> Array:
    """Jackknife pseudo-values of the restricted mean survival time.

    Within each stratum they average to the area under the Kaplan-Meier curve up to `horizon`, so
    the treatment effect becomes the event-free time gained by then.

    ``trial_outcomes(time, arm, event=event, horizon=horizon)`` does this, and chooses the strata.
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
    ends = short_follow_up(time, event, codes, horizon)
    short = np.flatnonzero(~np.isnan(ends))
    if len(short):
        raise InsufficientDataError(
            f"horizon={horizon:g} is beyond the follow-up of the stratum {labels[short[0]]!r}, which "
            f"ends at {ends[short[0]]:g} ({np.sum(codes == short[0]):,} subjects). Use a shorter "
            "horizon, or merge strata.",
            SHORT_OF_HORIZON,
        )
    return pseudo_values(time, event, codes, horizon)
