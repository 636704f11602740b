"""Event times as they stood at a date."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import as_column, read_numbers
from skenrich._data.labels import clean_label
from skenrich._data.problems import listing, rows_of
from skenrich._data.settings import check_count, check_number
from skenrich._stats.events import cut_at, date_of_event
from skenrich._typing import Array
from skenrich.survival._times import read_times


def cut_follow_up(
    entry: Any, time: Any, event: Any, *, until: Any = None, events: Any = None, stage: Any = None
) -> pd.DataFrame:
    """End follow-up at a date or at a number of events, for the whole trial or for each stage.

    At a look, cut everyone at its date. For the final analysis, end each stage by a rule that the
    protocol fixed for that stage: a date, or a count of its own events. The end of the trial is not
    such a rule, because the interim decision moves it.

    Parameters
    ----------
    entry : array-like of shape (n_subjects,)
        When each subject was randomised: numbers in the unit of `time`, or dates if that is days.
    time : array-like of shape (n_subjects,)
        The time from entry to the event or to censoring.
    event : array-like of shape (n_subjects,)
        1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the opposite.
    until : number, date or dict, optional
        When follow-up ends. A dict gives it by stage.
    events : int or dict, optional
        End at this many events instead. A dict gives each stage a count of its own events. A stage
        that is in both dicts ends at whichever comes first.
    stage : array-like of shape (n_subjects,), optional
        The stage in which each subject was enrolled; needed with a dict.

    Returns
    -------
    DataFrame
        For every subject, with the index of `time`: the ``time`` and ``event`` as known then, and
        whether they had ``entered``, which means strictly before the end. If not, the time is NaN.

    Examples
    --------
    >>> from skenrich.survival import cut_follow_up
    >>> cut_follow_up([0, 2, 9], [4, 10, 3], [1, 1, 1], until=8)
       time  event  entered
    0   4.0   True     True
    1   6.0  False     True
    2   NaN  False    False
    """
    index = time.index if isinstance(time, pd.Series) else None
    time, event, _, _ = read_times(time, event, None, entry=entry, stage=stage)
    entry, to_number = _read_entries(entry)
    if until is None and events is None:
        raise ValueError("cut_follow_up needs until=, a date, or events=, a count.")
    stages = np.ones(len(time)) if stage is None else read_numbers(stage, "stage")
    ends = np.full(len(time), np.inf)
    for rows, _, date in _by_stage(until, "until", stages, stage is not None):
        ends[rows] = to_number(date)
    for rows, whose, count in _by_stage(events, "events", stages, stage is not None):
        if isinstance(count, float) and count == 1:
            raise ValueError("events is a count of events, and 1.0 reads as a share. Give a count.")
        count = check_count(count, "events")
        date = date_of_event(
            entry[None, rows], time[None, rows], event[None, rows], np.array([count])
        )
        ends[rows] = np.minimum(ends[rows], date)
        if np.isinf(ends[rows]).any():
            raise ValueError(
                f"{whose} has {event[rows].sum():,} events so far, short of the {count:,} at which "
                "its follow-up ends."
            )
    if np.isinf(ends).any():
        raise ValueError(
            "until and events give no end for Stage "
            f"{listing(map(clean_label, np.unique(stages[np.isinf(ends)])))}."
        )
    entered = entry < ends
    time, event = cut_at(entry, time, event, ends)
    return pd.DataFrame(
        {"time": np.where(entered, time, np.nan), "event": event & entered, "entered": entered},
        index,
    )


def _by_stage(
    given: Any, name: str, stages: Array, staged: bool
) -> Iterator[tuple[Array, str, Any]]:
    """The rows that each value is for. One for a stage still to come has none."""
    if isinstance(given, Mapping):
        if not staged:
            raise ValueError(f"{name} is given by stage, so cut_follow_up needs stage=.")
        for key, value in given.items():
            rows = stages == check_count(key, f"Each stage in {name}")
            if rows.any():
                yield rows, f"Stage {key}", value
    elif given is not None:
        if staged:
            raise ValueError(
                f"With stage=, {name} must be a dict by stage. To end all stages at once, leave stage out."
            )
        yield np.ones(len(stages), bool), "The trial", given


def _read_entries(entry: Any) -> tuple[Array, Callable[[Any], float]]:
    """The entries as numbers, and the way to put a date on the same scale."""
    values = pd.Series(as_column(entry, "entry"))
    if pd.api.types.infer_dtype(values) not in ("datetime64", "datetime", "date"):
        numbers = read_numbers(entry, "entry")
        convert = partial(check_number, name="until")
    else:
        dates = pd.to_datetime(values)
        numbers = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
        convert = partial(_days_since, dates.min())
    if np.isnan(numbers).any():
        raise ValueError(f"entry is missing in {rows_of(np.isnan(numbers), entry)}.")
    return numbers, convert


def _days_since(origin: pd.Timestamp, date: Any) -> float:
    if isinstance(date, Real) or pd.isna(date):
        raise TypeError(f"entry holds dates, so until must be a date too; got {date!r}.")
    return float((pd.Timestamp(date) - origin) / pd.Timedelta(days=1))
