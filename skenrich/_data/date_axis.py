"""Entry dates, follow-up times and data cut-offs, converted to numbers on one time axis."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.date_columns import Dates, read_date, read_dates, spells_time
from skenrich._data.date_units import warn_of_other_unit
from skenrich._data.dates import as_time_column, is_date, is_duration, plain_value, read_durations
from skenrich._data.problems import rows_of, warn
from skenrich._data.settings import check_number
from skenrich._stats.ties import TOLERANCE
from skenrich._typing import Array

_DAY = pd.Timedelta(days=1).as_unit("us")  # nanoseconds would overflow after 292 years
_CLOCK_CHANGE = pd.Timedelta(hours=1).as_unit("us")


class CutOff(NamedTuple):
    """A data cut-off's position on the time axis. For a plain date, `place` is the start of that day."""

    place: float
    is_plain_date: bool = False


class Until(NamedTuple):
    """A cut-off date, on the same clock as the entry dates."""

    date: Dates
    is_plain_date: bool


@dataclass(frozen=True)
class NumberAxis:
    """The time axis for entries that are plain numbers, or durations in days."""

    def next_day(self, place: float) -> float:
        """Return infinity, since plain numbers have no calendar days."""
        return np.inf

    def describe(self, cut_off: CutOff) -> float | str:
        """Return the cut-off as a number."""
        return float(cut_off.place)


@dataclass(frozen=True)
class DateAxis:
    """The time axis for entry dates, in days since `origin`.

    With a `zone` it measures elapsed time. Without one it follows the local clock.
    """

    origin: pd.Timestamp  # in UTC if there is a zone
    zone: datetime.tzinfo | None
    has_times: bool

    def places(self, dates: Dates, name: str) -> Array:
        """Return the position of each date on the axis, in days since `origin`."""
        return np.asarray((self.moments(dates, name) - self.origin) / _DAY, dtype=float)

    def moments(self, dates: Dates, name: str) -> pd.DatetimeIndex:
        """Return the dates on the clock of `origin`: UTC if the axis has a zone, and otherwise local."""
        if self.zone is None:
            return dates.local
        if dates.utc is None:
            return _localise(dates.local, self.zone, name)
        return dates.utc

    def cut_off(self, until: Until) -> CutOff:
        """Return the position of a cut-off date on the axis."""
        if until.is_plain_date:
            return CutOff(self._start_of(until.date.local[0]), is_plain_date=True)
        return CutOff(float(self.places(until.date, "until")[0]))

    def next_day(self, place: float) -> float:
        """Return the position at which the local date after `place` starts."""
        day = self._moment(place).tz_localize(None).normalize()
        if day.year >= datetime.MAXYEAR:  # 9999-12-31 stands for no end, and has no next day
            return np.inf
        return self._start_of(day + _DAY)

    def describe(self, cut_off: CutOff) -> float | str:
        """Return the cut-off as ISO text, with the time of day if the date alone would cut elsewhere."""
        moment = self._moment(cut_off.place)
        is_midnight = moment.time() == datetime.time()
        if cut_off.is_plain_date or (is_midnight and not self.has_times):
            return str(moment.date().isoformat())
        return str(moment.isoformat())

    def _moment(self, place: float) -> pd.Timestamp:
        moment = self.origin + np.timedelta64(round(place * 86_400e6), "us")
        if self.zone is None:
            return moment
        return moment.tz_localize("UTC").tz_convert(self.zone)

    def _start_of(self, day: pd.Timestamp) -> float:
        if self.zone is not None:
            day = day.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
            day = day.tz_convert(None)
        return float((day - self.origin) / _DAY)


class FollowUp(NamedTuple):
    """Each subject's entry and follow-up time, and the cut-offs by their keys, all on one `axis`."""

    entry: Array
    time: Array
    cut_offs: dict[int, CutOff]
    axis: NumberAxis | DateAxis
    time_is_numbers: bool


def read_follow_up(entry: Any, time: Any, event: Array, until: dict[int, Any]) -> FollowUp:
    """Convert entries, follow-up times and the cut-offs in `until` to numbers on one time axis.

    `entry`, `time` and `event` must have the same length.
    """
    entry = as_time_column(entry, "entry")
    if is_date(entry):
        return _read_dated(read_dates(entry, "entry"), time, event, until)
    return _read_numbered(entry, time, until)


def _read_numbered(entry: Any, time: Any, until: dict[int, Any]) -> FollowUp:
    entries = read_durations(entry, "entry")
    if np.isnan(entries).any():
        raise ValueError(f"entry is missing in {rows_of(np.isnan(entries), entry)}.")
    if is_date(time):
        raise TypeError("time holds dates, so entry must hold dates too.")
    in_days = is_duration(entry)
    if is_duration(time) != in_days:
        durations = "entry" if in_days else "time"
        numbers = "time" if in_days else "entry"
        raise TypeError(
            f"{durations} holds durations, but {numbers} holds plain numbers, whose unit is unknown. "
            "Give both as durations, both as numbers in one unit, or entry as dates."
        )
    cut_offs = {}
    for key, value in until.items():
        if is_date(value):
            raise TypeError(f"until is the date {value!r}, so entry must hold dates too.")
        if is_duration(value):
            if not in_days:
                raise TypeError(
                    "until is a duration, but entry holds plain numbers, whose unit is unknown. "
                    "Give until as a number in that unit."
                )
            value = read_durations([value], "until")[0]
        cut_offs[key] = CutOff(check_number(value, "until"))
    return FollowUp(entries, read_durations(time, "time"), cut_offs, NumberAxis(), not in_days)


def _read_dated(entries: Dates, given_time: Any, event: Array, until: dict[int, Any]) -> FollowUp:
    time = as_time_column(given_time, "time")
    ends = {key: _read_until(value, entries) for key, value in until.items()}
    cuts_within_day = not all(end.is_plain_date for end in ends.values())
    time_is_numbers = False
    if is_date(time):
        axis, entry, days = _between_dates(entries, time, cuts_within_day)
    else:
        time_is_numbers = not is_duration(time)
        days = read_durations(time, "time")
        axis, entry, days = _from_days(entries, days, cuts_within_day)
    if time_is_numbers:
        warn_of_other_unit(entry, days, event, given_time)
    cut_offs = {key: axis.cut_off(end) for key, end in ends.items()}
    return FollowUp(entry, days, cut_offs, axis, time_is_numbers)


def _read_until(value: Any, entries: Dates) -> Until:
    plain = plain_value(value)
    if not isinstance(plain, str | datetime.date | np.datetime64):
        raise TypeError(f"entry holds dates, so until must be a date too; got {value!r}.")
    date = read_date(value, "until")
    is_plain_date = not date.has_times and not spells_time(value)
    if date.utc is None or entries.utc is None:
        return Until(Dates(date.local), is_plain_date)
    if is_plain_date and not entries.has_times:
        return Until(Dates(date.local), is_plain_date)
    if entries.zone is None:
        raise ValueError(
            "until has a time zone, but entry has several zones or offsets. Give until without "
            "one, to cut by each subject's local clock, or convert entry to one zone."
        )
    converted = date.in_zone(entries.zone)
    if converted.local[0] == date.local[0]:
        return Until(converted, is_plain_date)
    if not date.has_times:
        warn(
            f"until is midnight in another zone than entry's, so follow-up ends at "
            f"{converted.local[0]} in {entries.zone}. To end it with a local date, give until "
            "without a zone."
        )
    return Until(converted, is_plain_date=False)


def _between_dates(
    entries: Dates, time: Any, cuts_within_day: bool
) -> tuple[DateAxis, Array, Array]:
    """Return the axis, entries and follow-up days, where `time` holds dates of event or last contact."""
    exits = read_dates(time, "time", " Without an event, give the date of the last contact.")
    exits = _on_entries_clock(exits, entries)
    if exits.has_times:
        axis = _make_axis(entries, has_times=True)
    elif entries.has_times and cuts_within_day:
        raise ValueError(
            "entry and until have times of day, but the dates in time have none, so the order "
            "within a day is unknown. Give until as a plain date."
        )
    else:
        entries = Dates(entries.local.normalize())
        axis = _make_axis(entries, has_times=False)
    # Subtracting before dividing keeps equal spans exactly equal.
    spans = axis.moments(exits, "time") - axis.moments(entries, "entry")
    days = np.asarray(spans / _DAY, dtype=float)
    if (days < 0).any():
        first = np.argmax(days < 0)
        raise ValueError(
            f"time is before entry in {rows_of(days < 0, time)}: the first has "
            f"{exits.local[first]}, and entered at {entries.local[first]}."
        )
    return axis, axis.places(entries, "entry"), days


def _on_entries_clock(exits: Dates, entries: Dates) -> Dates:
    """Return the dates of event or last contact on the same clock as the entry dates."""
    if exits.utc is None or entries.utc is None or not exits.has_times:
        return Dates(exits.local)
    # A bare offset, as in text, does not say when its clocks change. So one that differs from the
    # entry's by no more than such a change is taken for the same local clock.
    offset_gap = abs((exits.local - exits.utc) - (entries.local - entries.utc))
    far = np.asarray(offset_gap > _CLOCK_CHANGE)
    if entries.zone is None:
        if far.any():
            raise ValueError(
                f"entry has several zones or offsets, and time has yet another in {rows_of(far)}. "
                "Convert both to one zone, or give both by each subject's local clock."
            )
        return Dates(exits.local)
    is_bare_offset = bool(entries.zone.utcoffset(None))
    if is_bare_offset and not far.any() and not _is_utc(exits):
        return Dates(exits.local)
    return exits.in_zone(entries.zone)


def _is_utc(dates: Dates) -> bool:
    return dates.zone is not None and dates.zone.utcoffset(None) == datetime.timedelta(0)


def _from_days(entries: Dates, days: Array, cuts_within_day: bool) -> tuple[DateAxis, Array, Array]:
    """Return the axis, entries and follow-up days, where `time` was given as numbers or durations."""
    rounded = np.round(days)
    gaps = np.abs(days - rounded)
    whole = gaps <= TOLERANCE * rounded
    if entries.utc is not None and not entries.has_times:
        # Subtracting zoned dates across a clock change gives whole days, give or take its hour.
        whole |= (np.abs(gaps - _CLOCK_CHANGE / _DAY) <= TOLERANCE * rounded) & (rounded > 0)
    if whole.all():
        days = rounded
    if whole.all() and not cuts_within_day:
        # A count of days says nothing of the event's hour, so the entry's must not decide the cut.
        entries = Dates(entries.local.normalize())
    elif not entries.has_times and whole.mean() > 0.5:
        # Treat the times as calendar days, though a few may be half days.
        entries = Dates(entries.local)
    axis = _make_axis(entries, has_times=entries.has_times or not whole.all())
    return axis, axis.places(entries, "entry"), days


def _make_axis(entries: Dates, *, has_times: bool) -> DateAxis:
    if entries.zone is None or entries.utc is None:
        return DateAxis(entries.local.min(), None, has_times)
    return DateAxis(entries.utc.min(), entries.zone, has_times)


def _localise(local: pd.DatetimeIndex, zone: datetime.tzinfo, name: str) -> pd.DatetimeIndex:
    """Convert local times in `zone` to UTC. Raise for a time that a clock change skipped or repeated."""
    moments = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if moments.hasnans:
        raise ValueError(
            f"{name} has no time zone, and the clocks of entry's zone, {zone}, skipped or repeated "
            f"{local[moments.isna()][0]}. Give {name} with its zone."
        )
    return moments.tz_convert(None)
