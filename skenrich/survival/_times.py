"""Reading and validating event times and their strata."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.columns import as_column, check_aligned, check_lengths, read_indicator
from skenrich._data.dates import read_durations
from skenrich._data.event_times import tie_times
from skenrich._data.frames import column, column_names
from skenrich._data.problems import is_quiet, listing, rows_of
from skenrich._data.subgroups import cross
from skenrich._data.suspect_values import warn_of_censoring_flag, warn_of_codes
from skenrich._typing import Array


class Times(NamedTuple):
    """Each subject's time, whether it is an event, and the number of their stratum."""

    time: Array
    event: Array
    stratum: Array
    labels: list[Any]


def read_times(
    time: Any, event: Any, strata: Any, *, horizon: float = np.inf, **others: Any
) -> Times:
    """Validate the times, events and strata, and that the `others` are columns for the same subjects.

    Durations become days. Times that differ only by rounding become equal, to each other and to the
    `horizon`.
    """
    parts = stratum_columns(strata)
    others = {name: x for name, x in others.items() if x is not None}
    check_aligned(time=time, event=event, **parts, **others)
    warn_of_censoring_flag(event)
    time = read_durations(time, "time")
    event = read_indicator(event, "event")
    check_lengths(
        time=time, event=event, **parts, **{name: as_column(x, name) for name, x in others.items()}
    )
    check_times(time)
    time = tie_times(time, horizon)
    if not parts:
        return Times(time, event, np.zeros(len(time), dtype=int), ["all subjects"])
    return Times(time, event, *cross(list(parts.values()), list(parts)))


def check_times(time: Array) -> None:
    """Raise if a time is missing or negative, and warn if one looks like a code."""
    bad = ~(time >= 0)
    if bad.any() or not len(time):
        hint = ""
        if np.isnan(time).any():
            hint = " After cut_follow_up, keep only the rows that have 'entered'."
        raise ValueError(
            f"time must be 0 or more, but is {listing(time[bad])} in {rows_of(bad)}.{hint}"
        )
    if not is_quiet():
        warn_of_codes(time, "time")


def stratum_columns(strata: Any) -> dict[str, Any]:
    """Return the column or columns of `strata`, keyed by the names that error messages give them."""
    if strata is None:
        return {}
    if len(getattr(strata, "shape", ())) == 2:
        names = column_names(strata)
        return {f"strata[{name!r}]": column(strata, i) for i, name in enumerate(names)}
    if isinstance(strata, list | tuple) and len(strata) and np.ndim(strata[0]) == 1:
        if isinstance(strata[0], tuple):  # a label for each subject, such as zip(stage, arm) gives
            strata = list(zip(*strata, strict=True))
        return {f"strata[{i}]": as_column(part, "strata") for i, part in enumerate(strata)}
    return {"strata": as_column(strata, "strata")}
