"""Event times as they stood at a date."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import (
    as_column,
    check_aligned,
    check_lengths,
    read_indicator,
    read_numbers,
)
from skenrich._data.date_axis import CutOff, DateAxis, NumberAxis, read_follow_up
from skenrich._data.date_units import warn_of_first_day
from skenrich._data.dates import is_date
from skenrich._data.labels import clean_label
from skenrich._data.problems import listing, warn
from skenrich._data.settings import check_count
from skenrich._data.suspect_values import warn_of_censoring_flag
from skenrich._stats.events import date_of_event
from skenrich._stats.ties import TOLERANCE
from skenrich._typing import Array
from skenrich.survival._times import check_times

# Without stage=, the whole trial is cut as one stage, under this key.
_WHOLE_TRIAL = 1
# A bound on the rounding in a sum, relative to the size of its terms.
_ROUNDING = 1e-14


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
        When each subject was randomised: dates, which may be ISO text. Or, with `time` in the same
        form, numbers or durations since the trial began.
    time : array-like of shape (n_subjects,)
        The date of the event or of the last contact, or the time from entry until then. Beside
        entry dates, a number means days. ADaM's ``AVAL`` counts the first day, and so is one too
        many: give the dates, ``STARTDT`` and ``ADT``.
    event : array-like of shape (n_subjects,)
        1 or True for an event, 0 or False if censored. CDISC's ``CNSR`` is the opposite.
    until : date, number, duration or dict, optional
        When follow-up ends, in the form of `entry`. A dict gives it by stage. An event on that date
        counts, and a date without a zone is local to `entry`.
    events : int or dict, optional
        End at this many events instead, and any tied with the last. A dict gives each stage a count
        of its own events, and follows it until its last subject has entered if that is later. A
        stage that is in both dicts ends at whichever comes first.
    stage : array-like of shape (n_subjects,), optional
        The stage in which each subject was enrolled; needed with a dict.

    Returns
    -------
    DataFrame
        For every subject, with the index of `time`: the ``time`` and ``event`` as known then, and
        whether they had ``entered``, which means strictly before the end, or in a stage that its
        events ended. If not, the time is NaN. Dates and durations give times in days.

        ``attrs["cut_off"]`` is the end: ISO text if the entries are dates, and else a float. With
        `stage`, it is a dict by stage.

    Notes
    -----
    Dates and durations may come from pandas, polars, pyarrow, NumPy or `datetime`. They are read as
    follows.

    - a duration: days; refused beside plain numbers as `time` or `entry`, whose unit is unknown
    - a number as `time`, beside entry dates: days, with a warning if it looks like weeks, months or
      years
    - ADaM's `AVAL`, which counts the first day: as it is, with a warning; give `STARTDT` and `ADT`
      instead
    - ISO text, or text with one reading, such as `30JUN2021`: a date; `01/02/2021` and `2021-06`
      are refused
    - dates with a zone, and no time of day: local calendar dates, whatever the zone and its clock
      changes
    - `time` in whole days, or as dates with no time of day: calendar days; the hour of entry counts
      only if an `until` has one
    - `time` or `until` with a time of day: that moment, in the zone of `entry`; without a zone, it
      is local
    - text whose offsets differ: each by its own local clock
    - `until` as a plain date: follow-up ends at that day's last event, or at its start if it has
      none
    - the same, with `time` as numbers that have fractions: it ends at the day's start, with a
      warning if that leaves out events
    - a missing date, or one before entry: an error that names the rows
    - times within a relative 1e-8 of each other, or of a horizon: tied; at a cut-off, relative to
      the time since the first entry

    Examples
    --------
    >>> from skenrich.survival import cut_follow_up
    >>> randomised = ["2021-01-10", "2021-02-01", "2021-07-05"]
    >>> last_seen = ["2021-06-30", "2021-09-01", "2021-08-01"]
    >>> cut_follow_up(randomised, last_seen, [1, 1, 0], until="2021-06-30")
        time  event  entered
    0  171.0   True     True
    1  149.0  False     True
    2    NaN  False    False
    >>> cut_follow_up([0, 2, 9], [4, 10, 3], [1, 1, 1], events=1).attrs
    {'cut_off': 4.0}
    """
    index = time.index if isinstance(time, pd.Series) else None
    staged = stage is not None
    event, stages = _read_events_and_stages(entry, time, event, stage)
    if until is None and events is None:
        raise ValueError("cut_follow_up needs until=, a date, or events=, a count.")
    dates = _by_stage(until, "until", stages, staged)
    counts = _by_stage(events, "events", stages, staged)
    counts = {key: _read_count(count) for key, count in counts.items()}
    _check_all_end(stages, [*dates, *counts])
    follow_up = read_follow_up(entry, time, event, dates)
    if not is_date(time):
        check_times(follow_up.time)
        warn_of_first_day(time)

    known_time = np.empty(len(event))
    known_event = np.empty(len(event), dtype=bool)
    entered = np.empty(len(event), dtype=bool)
    cut_offs = {}
    for key in sorted({*dates, *counts}):
        rows = stages == key
        subjects = _Subjects(
            entry=follow_up.entry[rows],
            time=follow_up.time[rows],
            event=event[rows],
            axis=follow_up.axis,
            time_is_numbers=follow_up.time_is_numbers,
            stage=key if staged else None,
        )
        end = _find_end(subjects, follow_up.cut_offs.get(key), counts.get(key))
        known_time[rows], known_event[rows] = _known_at(subjects, end)
        entered[rows] = end.entered
        cut_offs[key] = end.description
    cut = pd.DataFrame({"time": known_time, "event": known_event, "entered": entered}, index)
    cut.attrs["cut_off"] = cut_offs if staged else cut_offs[_WHOLE_TRIAL]
    return cut


class _Subjects(NamedTuple):
    """The subjects whom one rule cuts: a stage, or the whole trial if `stage` is None."""

    entry: Array
    time: Array
    event: Array
    axis: NumberAxis | DateAxis
    time_is_numbers: bool
    stage: int | None

    @property
    def name(self) -> str:
        return "The trial" if self.stage is None else f"Stage {self.stage}"


class _End(NamedTuple):
    """The end of follow-up: its place on the time axis, who had entered, and the cut-off to record."""

    place: float
    entered: Array
    description: float | str


def _read_events_and_stages(entry: Any, time: Any, event: Any, stage: Any) -> tuple[Array, Array]:
    columns = {"time": time, "event": event, "entry": entry}
    if stage is not None:
        columns["stage"] = stage
    check_aligned(**columns)
    check_lengths(**{name: as_column(values, name) for name, values in columns.items()})
    warn_of_censoring_flag(event)
    event = read_indicator(event, "event")
    if not len(event):
        raise ValueError("cut_follow_up needs at least one subject, but time is empty.")
    if stage is None:
        return event, np.full(len(event), _WHOLE_TRIAL)
    return event, read_numbers(stage, "stage")


def _by_stage(given: Any, name: str, stages: Array, staged: bool) -> dict[int, Any]:
    """Return `until` or `events` as a dict by stage, without any stage that has no subjects yet."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if staged:
            raise ValueError(
                f"With stage=, {name} must be a dict by stage. To end all stages at once, leave stage out."
            )
        return {_WHOLE_TRIAL: given}
    if not staged:
        raise ValueError(f"{name} is given by stage, so cut_follow_up needs stage=.")
    values = {check_count(key, f"Each stage in {name}"): value for key, value in given.items()}
    return {key: value for key, value in values.items() if (stages == key).any()}


def _check_all_end(stages: Array, ended: list[int]) -> None:
    endless = np.unique(stages[~np.isin(stages, ended)])
    if len(endless):
        raise ValueError(
            f"until and events give no end for Stage {listing(map(clean_label, endless))}."
        )


def _find_end(subjects: _Subjects, cut_off: CutOff | None, count: int | None) -> _End:
    """Return the end of follow-up, at the date or at the `count` of events, whichever comes first."""
    by_count = None
    if count is not None and count <= subjects.event.sum():
        by_count = _end_at_count(subjects, count)
    if cut_off is None:
        if by_count is None:
            raise ValueError(
                f"{subjects.name} has {subjects.event.sum():,} events so far, short of the "
                f"{count:,} at which its follow-up ends."
            )
        return by_count
    latest = _place_of(subjects, cut_off)
    if by_count is not None and by_count.place <= latest + _slack(subjects, latest):
        return by_count
    return _end_at_date(subjects, cut_off)


def _read_count(count: Any) -> int:
    if isinstance(count, float) and count == 1:
        raise ValueError("events is a count of events, and 1.0 reads as a share. Give a count.")
    return check_count(count, "events")


def _end_at_count(subjects: _Subjects, count: int) -> _End:
    batch = (subjects.entry[None], subjects.time[None], subjects.event[None])
    place = float(date_of_event(*batch, np.array([count]))[0])
    if subjects.stage is None:
        entered = _entered_before(subjects, place)
    else:
        # As in the simulator, a stage is followed until it closes, so that it loses no subject.
        place = max(place, float(subjects.entry.max()))
        entered = np.ones(len(subjects.entry), dtype=bool)
    return _End(place, entered, subjects.axis.describe(CutOff(place)))


def _end_at_date(subjects: _Subjects, cut_off: CutOff) -> _End:
    place = _place_of(subjects, cut_off)
    entered = _entered_before(subjects, place)
    description = subjects.axis.describe(cut_off)
    if subjects.time_is_numbers:
        n_later = len(_events_later_that_day(subjects, cut_off))
        if n_later:
            warn(
                f"time holds plain numbers and the hour matters, so follow-up ends at the start of "
                f"{description}, which leaves out {n_later:,} of that day's events. To count them, "
                f"give time as dates or durations, or until as '{description}T23:59:59'."
            )
    if subjects.stage is not None and not entered.all():
        warn(
            f"until ends {subjects.name} at {description}, which leaves out {(~entered).sum():,} of "
            f"its {len(entered):,} subjects, as they had not entered before then. The final "
            "analysis should hold everyone who was randomised, so check the date."
        )
    return _End(place, entered, description)


def _place_of(subjects: _Subjects, cut_off: CutOff) -> float:
    """Return the place on the time axis at which a cut-off ends follow-up.

    A date with no time of day runs on to that day's last event. If `time` holds plain numbers, the cut is
    exactly where the date starts.
    """
    if subjects.time_is_numbers:
        return cut_off.place
    return float(_events_later_that_day(subjects, cut_off).max(initial=cut_off.place))


def _events_later_that_day(subjects: _Subjects, cut_off: CutOff) -> Array:
    """Return the places of the events that fall on a plain cut-off date, after its start."""
    if not cut_off.is_plain_date:
        return np.empty(0)
    places = (subjects.entry + subjects.time)[subjects.event]
    next_day = subjects.axis.next_day(cut_off.place)
    later = places > cut_off.place + _slack(subjects, cut_off.place)
    same_day = places < next_day - _ROUNDING * abs(next_day)
    return np.asarray(places[later & same_day])


def _slack(subjects: _Subjects, place: float) -> float:
    """Return the tolerance within which a time counts as tied with `place`.

    It is relative to the time since the first entry, so that neither unit nor origin matters.
    """
    first = float(subjects.entry.min())
    slack = max(TOLERANCE * abs(place - first), _ROUNDING * abs(place))
    # A cut at 23:59:59 must not reach the events of the next date.
    return min(slack, (subjects.axis.next_day(place) - place) / 2)


def _entered_before(subjects: _Subjects, place: float) -> Array:
    return np.asarray(subjects.entry < place - _slack(subjects, place))


def _known_at(subjects: _Subjects, end: _End) -> tuple[Array, Array]:
    """Return the times and event indicators, administratively censored at the `end` of follow-up."""
    slack = _slack(subjects, end.place)
    available = end.place - subjects.entry
    available[np.abs(available) <= slack] = 0.0
    is_over = subjects.entry + subjects.time <= end.place + slack
    time = np.where(is_over, subjects.time, available)
    return np.where(end.entered, time, np.nan), subjects.event & is_over & end.entered
