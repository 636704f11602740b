"""Warnings for times that are taken as days since entry, but seem to be something else."""

import re
from typing import Any

import numpy as np

from skenrich._data.dates import only_column
from skenrich._data.problems import is_quiet, warn
from skenrich._typing import Array

# The lengths in days that each unit is commonly given, the most usual first.
_UNITS = {
    "weeks": (7.0,),
    "months": (30.4375, 30.0, 30.4, 30.42, 30.44, 30.5, 365 / 12),
    "years": (365.25, 365.0),
}
# A unit in a column's name, unless beside a number: "os_5_years" gives the length of follow-up.
_UNIT_NAME = re.compile(r"(?<![a-z\d])(?<!\d[ _-])(week|month|year)s?(?![a-z])(?![ _-]?\d)")
_MIN_VALUES = 10


def warn_of_first_day(time: Any) -> None:
    """Warn if the `time` column is named AVAL, which in CDISC ADaM counts the day of entry as day 1."""
    if _name_of(time) == "aval":
        warn(
            "time is the column 'AVAL', which in ADaM counts the first day: ADT - STARTDT + 1. "
            "Every event would be dated a day late, and one on the cut-off date censored. Give "
            "STARTDT as entry and ADT as time; if you have already taken off the day, rename it."
        )


def warn_of_other_unit(entry: Array, time: Array, event: Array, column: Any) -> None:
    """Warn if numeric times, which are read as days beside entry dates, look like weeks, months or years."""
    if is_quiet() or not (time >= 0).all():
        return
    unit = (
        _unit_in_name(_name_of(column))
        or _unit_that_gives_whole_days(time)
        or _unit_that_aligns(entry[~event], time[~event])
        or _unit_of_short_fractions(entry, time)
    )
    if unit is not None:
        warn(
            f"entry holds dates, so time is read as days, but it looks like {unit}: the longest is "
            f"{time.max():g}, and the entries span {np.ptp(entry):,.0f} days. If so, the cut is "
            "wrong. Give time as the date of the event or last contact, or in days. A duration "
            "draws no warning."
        )


def _name_of(column: Any) -> str:
    return str(getattr(only_column(column), "name", "")).strip().lower()


def _unit_in_name(name: str) -> str | None:
    if "day" in name:
        return None
    match = _UNIT_NAME.search(name)
    return None if match is None else f"{match[1]}s"


def _unit_that_gives_whole_days(time: Array) -> str | None:
    """Return the unit whose length in days turns every time into a whole number of days, or None."""
    values = np.unique(time)
    # Days in hours or in tenths would also be whole in some of these units.
    if len(values) < 3 or _is_whole(values * 24).all() or _is_whole(values * 10).all():
        return None
    for unit, lengths in _UNITS.items():
        if any(_is_whole(values * length).all() for length in lengths):
            return unit
    return None


def _unit_that_aligns(entry: Array, time: Array) -> str | None:
    """Return the unit in which most censored subjects were last seen at about one date, or None.

    That is the usual pattern under administrative censoring. `entry` and `time` are for the censored
    subjects only.
    """
    if len(time) < _MIN_VALUES:
        return None
    spreads = {unit: _spread(entry + time * lengths[0]) for unit, lengths in _UNITS.items()}
    unit = min(spreads, key=spreads.__getitem__)
    # A few subjects could line up by chance, so they must do so more closely.
    share = min(0.4, len(time) / 100)
    if spreads[unit] < share * min(_spread(entry), _spread(entry + time)):
        return unit
    return None


def _unit_of_short_fractions(entry: Array, time: Array) -> str | None:
    """Name a longer unit if the times are mostly fractional and short beside the enrolment period.

    Days between calendar dates are whole, and seldom so short. Return None if the times could be days.
    """
    if len(time) < _MIN_VALUES or not _is_whole(entry).all() or _is_whole(2 * time).mean() > 0.5:
        return None
    if np.quantile(time, 0.9) < np.ptp(entry) / 10:
        return "months, or another unit longer than days"
    return None


def _is_whole(values: Array) -> Array:
    return np.asarray(np.abs(values - np.round(values)) < 1e-3)


def _spread(values: Array) -> float:
    """Return the width of the narrowest interval that holds over half of the values (the shortest half)."""
    ordered = np.sort(values)
    half = len(values) // 2
    return float((ordered[half:] - ordered[: len(values) - half]).min())
