"""A trial's clock. Its dates are calendar days in one time zone, or else numbers of the user's own."""

import datetime
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.date_columns import Dates, read_dates
from skenrich._data.dates import as_time_column, is_date, is_duration, plain_value
from skenrich._data.labels import parse_number
from skenrich._data.problems import listing, rows_of, warn
from skenrich._running.doubts import Doubt
from skenrich._typing import Array

_EPOCH = pd.Timestamp("1970-01-01")
_YEARS = (1900, 2199)
# Just under the ten years that a wrong digit for the decade would add.
_LONGEST_GAP = 9 * 365.25
_NEARLY_A_YEAR = 300
_MOST_STRAYS = 2
_FEWEST_ENTRY_DAYS = 10
_SUMMER_TIME = pd.Timedelta(hours=1)
# A number in this range, such as 20270301, is a date that was read as a number.
_WRITTEN_AS_DIGITS = (19_000_101, 21_000_101)
_DIGITS = "These look like dates written as digits. Write a date as text, such as '2027-03-01'."
_DIGIT_FORMATS = {
    "yymmdd": "%y%m%d",
    "ddmmyy": "%d%m%y",
    "mmddyy": "%m%d%y",
    "ddmmyyyy": "%d%m%Y",
    "mmddyyyy": "%m%d%Y",
}
# The range of each program's date numbers for the years 1990 to 2050, with their unit and origin.
_DAY_COUNTS = {
    "SAS or Stata day numbers": (10_958, 32_873, "D", "1960-01-01"),
    "Excel day numbers": (32_874, 54_789, "D", "1899-12-30"),
    "SAS datetimes": (9.5e8, 2.84e9, "s", "1960-01-01"),
}


class Clock(NamedTuple):
    """The reader of a trial's dates, which it holds as days since 1970 if it `has_dates`.

    A time of day is dropped, so that an event on the day of a cut-off counts. `zone` is the time zone of
    the first dates, as a name or as seconds east of UTC, if they had one.
    """

    has_dates: bool
    zone: str | int | None = None

    @classmethod
    def of(cls, values: Any, name: str) -> "Clock":
        """Return the clock of the first dates that a trial is given."""
        given = _given(values, name)[0]
        if not is_date(given):
            return cls(has_dates=False)
        dates = read_dates(given, name)
        if dates.utc is None:
            return cls(has_dates=True)
        offsets = dates.local - dates.utc
        if offsets.max() - offsets.min() > _SUMMER_TIME:  # each site's own local dates
            return cls(has_dates=True)
        zone = getattr(dates.zone, "key", None) or getattr(dates.zone, "zone", None)
        return cls(True, zone or int(offsets[0].total_seconds()))

    def read(self, values: Any, name: str) -> Array:
        """Return a column as days, with NaN where it is blank."""
        given, is_given = _given(values, name)
        days = np.full(len(is_given), np.nan)
        if not len(given):
            return days
        if is_duration(given) or is_date(given) != self.has_dates:
            wanted = "dates" if self.has_dates else "numbers on the clock of the entries"
            raise ValueError(
                f"{name} must hold {wanted}, but has {listing(given, 3)}. {_what_else(given)}"
            )
        if self.has_dates:
            local = self._local(read_dates(given, name), name)
            is_far = (local.year < _YEARS[0]) | (local.year > _YEARS[1])
            if is_far.any():
                raise ValueError(
                    f"{name} has {listing(map(str, given[is_far]))} in {rows_of(is_far, given)}. "
                    "That year cannot be right."
                )
            days[is_given] = (local.normalize() - _EPOCH).days
        else:
            days[is_given] = read_numbers(given, name)
            if ((days > _WRITTEN_AS_DIGITS[0]) & (days < _WRITTEN_AS_DIGITS[1])).any():
                raise ValueError(f"{name} has {listing(given, 1)}. {_DIGITS}")
        return days

    def _local(self, dates: Dates, name: str) -> pd.DatetimeIndex:
        """Return `dates` as local times in the trial's own time zone."""
        if dates.utc is None:
            return dates.local
        is_utc = bool((dates.local == dates.utc).all())
        if self.zone is None:
            if is_utc and dates.has_times:
                warn(
                    f"{name} has times in UTC, but the trial has no time zone, so the dates in UTC are "
                    "used. If the entries have local dates, convert these times to that zone first."
                )
            return dates.local
        zone: Any = self.zone
        if isinstance(zone, int):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        own = dates.in_zone(zone).local
        is_near = (abs(own - dates.local) <= _SUMMER_TIME).all()
        if isinstance(self.zone, int) and is_near and not (is_utc and self.zone):
            return dates.local  # an offset does not know of summer time
        days = [(own + shift).normalize() for shift in (-_SUMMER_TIME, _SUMMER_TIME)]
        if isinstance(self.zone, int) and dates.has_times and (days[0] != days[1]).any():
            warn(
                f"{name} has times that are near midnight at the trial's offset, {zone}. An offset does "
                "not know of summer time, so these dates may be a day out. Convert the times to the "
                "sites' own zone first."
            )
        if not dates.has_times and (own.normalize() != dates.local).any():
            raise ValueError(
                f"{name} is at midnight in another time zone than the trial's, {zone}, where it is "
                "another day. If these are calendar dates, give them without a zone. If they are "
                "moments, convert them to the trial's zone."
            )
        return own

    def read_one(self, value: Any, name: str) -> float:
        """Return a single date as days."""
        if np.ndim(value):
            raise TypeError(f"{name} must be one date; got a {type(value).__name__}.")
        (day,) = self.read([value], name)
        if np.isnan(day):
            raise ValueError(f"{name} is missing.")
        return float(day)

    def show(self, day: float) -> Any:
        """Return a day as a user would write it."""
        return str(np.datetime64(int(day), "D")) if self.has_dates else day

    def doubts(self, days: Array, known: Iterable[float]) -> list[Doubt]:
        """Question new `days` that seem mistyped beside the trial's `known` ones. NaN is ignored."""
        known = np.fromiter(known, float)
        known = known[~np.isnan(known)]
        days = np.unique(days[~np.isnan(days)])
        if not len(days):
            return []
        return self._if_far(days, known) if self.has_dates else _if_digits(np.union1d(days, known))

    def doubts_about_entries(self, days: Array, known: Collection[float]) -> list[Doubt]:
        """Question a lone new entry that is about a year or more before all the others.

        An entry that is a year too late needs no such check, as it falls after the next cut-off.
        """
        days = days[~np.isnan(days)]
        if not self.has_dates or not len(days) or days.min() >= min(known, default=np.inf):
            return []
        every = np.union1d(days, list(known))
        gaps = np.flatnonzero(np.diff(every[: _MOST_STRAYS + 1]) > _NEARLY_A_YEAR)
        if len(every) < _FEWEST_ENTRY_DAYS or not len(gaps):
            return []
        text = (
            f"The date of entry {self.show(every[0])} is long before the other entries, which begin on "
            f"{self.show(every[gaps[-1] + 1])}, so its year seems mistyped."
        )
        return [Doubt(f"date {every[0]}", text)]

    def _if_far(self, days: Array, known: Array) -> list[Doubt]:
        """Split all the dates at gaps of many years, and question each run that holds no `known` date."""
        every = np.union1d(days, known)
        runs = np.split(every, np.flatnonzero(np.diff(every) > _LONGEST_GAP) + 1)
        usual = [run for run in runs if np.isin(run, known).any()] or [max(runs, key=len)]
        return [
            Doubt(
                f"date {run[0]}",
                f"The date {self.show(run[0])} is many years from the trial's other dates, such as "
                f"{self.show(usual[0][-1])}, so one of them seems mistyped.",
            )
            for run in runs
            if not any(run is other for other in usual)
        ]


def _given(values: Any, name: str) -> tuple[pd.Series, Array]:
    """Return the values that are not blank, with their own row labels, and a mask of them."""
    column = pd.Series(as_time_column(values if np.ndim(values) else [values], name))
    is_given = np.array(column.notna())
    if column.dtype.kind not in "mMfiub":
        is_given &= np.array([plain_value(value) is not None for value in column], bool)
    return column[is_given], is_given


def _what_else(given: pd.Series) -> str:
    """Return advice for a column of the wrong kind, guessing from its values what it holds."""
    numbers = [parse_number(plain_value(value)) for value in given]
    if None not in numbers:
        values = np.array(numbers, float)
        for program, (low, high, unit, origin) in _DAY_COUNTS.items():
            if low <= values.min() and values.max() <= high:
                return (
                    f"These look like {program}. If so, convert them with "
                    f'pandas.to_datetime(column, unit="{unit}", origin="{origin}").'
                )
        if _digit_format(values) or values.min() > _WRITTEN_AS_DIGITS[0]:
            return _DIGITS
    return "Give the date itself, as the entries were given, and not the time since entry."


def _digit_format(numbers: Array) -> str | None:
    """Return a format, such as "yymmdd", in which every one of these numbers spells a date."""
    if not 100_000 <= numbers.max() < 1e8 or (numbers % 1).any():
        return None
    for name, form in _DIGIT_FORMATS.items():
        texts = [f"{number:0{len(name)}.0f}" for number in numbers]
        if len(max(texts, key=len)) == len(name):
            dates = pd.to_datetime(texts, format=form, errors="coerce")
            if ((dates.year >= _YEARS[0]) & (dates.year <= _YEARS[1])).all():
                return name
    return None


def _if_digits(numbers: Array) -> list[Doubt]:
    """Question numeric dates that all spell calendar dates, as 270301 does."""
    form = _digit_format(numbers)
    if form is None:
        return []
    text = (
        f"The dates look as if they were written as the digits {form}, such as {numbers[-1]:.0f}, "
        "but numbers are read as a count of time. Write a date as text, such as '2027-03-01'."
    )
    return [Doubt("dates as digits", text)]
