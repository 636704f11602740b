"""Reading dates from any library or from text, on their local clocks."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.dates import MONTH_NAME, as_time_column, plain_value
from skenrich._data.problems import listing, rows_of

_UNIT = "datetime64[us]"
_TICK = pd.Timedelta(microseconds=1)
# The whole text must be a date with its day, month and year, and perhaps a time and an offset.
_CLOCK = r"(?P<clock>[T ]\s*\d{1,2}(:?\d\d){0,2}(\.\d+)?( ?[ap]m)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?)?"
_FORMS = (
    r"\d{4}[-/.](0?[1-9]|1[0-2])[-/.]\d{1,2}",
    r"(19|20)\d\d(0[1-9]|1[0-2])\d\d",
    rf"\d{{1,2}}[- ]?{MONTH_NAME}[-, ]*\d{{4}}",
    rf"{MONTH_NAME}\.? \d{{1,2}},? \d{{4}}",
    r"(?P<first>\d{1,2})[-/.](?P<second>\d{1,2})[-/.]\d{4}",
)
# SAS joins the date and the time with a colon, as in 04JAN2021:00:00:00.
_SAS_COLON = re.compile(rf"^(\d\d{MONTH_NAME}\d{{4}}):", re.IGNORECASE)
_WRITTEN_DATE = [re.compile(form + _CLOCK, re.IGNORECASE) for form in _FORMS]


class Dates(NamedTuple):
    """Dates in local time and, if known, the same moments in UTC and the one time zone that they share."""

    local: pd.DatetimeIndex
    utc: pd.DatetimeIndex | None = None
    zone: datetime.tzinfo | None = None

    @property
    def has_times(self) -> bool:
        """Whether any date has a time of day. If none does, they are calendar dates."""
        return bool((self.local != self.local.normalize()).any())

    def in_zone(self, zone: datetime.tzinfo) -> "Dates":
        """Convert the dates to another time zone. They must be known in UTC."""
        return _from_index(pd.DatetimeIndex(self.utc).tz_localize("UTC").tz_convert(zone))


def read_dates(values: Any, name: str, remedy: str = "") -> Dates:
    """Read a column of dates. If any is missing, raise an error that ends with `remedy`."""
    column = as_time_column(values, name)
    if column.dtype.kind == "M":
        if isinstance(column.dtype, np.dtype) and _lacks_day(column.dtype):
            raise ValueError(f"{name} is of the type {column.dtype}, which does not give the day.")
        dates = _from_index(pd.DatetimeIndex(column))
    else:
        dates = _from_objects(column, name)
    if dates.local.hasnans:
        raise ValueError(f"{name} is missing in {rows_of(dates.local.isna(), column)}.{remedy}")
    return dates


def read_date(value: Any, name: str) -> Dates:
    """Read a single date, as `Dates` of length one."""
    moment = _parse(plain_value(value))
    if moment is None:
        raise ValueError(f"{name} must be a date, but is {value!r}. {_how_to_write([value])}")
    if moment.tzinfo is None:
        return Dates(pd.DatetimeIndex([moment], dtype=_UNIT))
    return _from_index(pd.DatetimeIndex([moment]))


def spells_time(value: Any) -> bool:
    """Return whether `value` is the text of a date with a time of day, even if that is midnight."""
    match = _match(plain_value(value))
    return match is not None and match["clock"] is not None


def _from_index(index: pd.DatetimeIndex) -> Dates:
    if index.tz is None:
        return Dates(index.astype(_UNIT))
    local = index.tz_localize(None).astype(_UNIT)
    # Where a clock change skips midnight, the day starts at 01:00. Count that as a plain date.
    starts_day = (index - _TICK).tz_localize(None) < local.normalize()
    local = local.where(~starts_day, local.normalize())
    return Dates(local, index.tz_convert(None).astype(_UNIT), index.tz)


def _from_objects(column: Any, name: str) -> Dates:
    """Parse dates one by one, because pandas would guess a format, and refuses mixed UTC offsets."""
    values = [plain_value(value) for value in column]
    parsed_text = {text: _parse(text) for text in {x for x in values if isinstance(x, str)}}
    moments = [parsed_text[x] if isinstance(x, str) else _parse(x) for x in values]
    missing = np.array([value is None for value in values])
    bad = np.array([moment is None for moment in moments]) & ~missing
    if bad.any():
        found = [values[row] for row in np.flatnonzero(bad)]
        raise ValueError(
            f"{name} holds dates, but has {listing(found)} in {rows_of(bad, column)}. "
            f"{_how_to_write(found)}"
        )
    zoned = np.array([moment is not None and moment.tzinfo is not None for moment in moments])
    if not zoned.any():
        return Dates(pd.DatetimeIndex(moments, dtype=_UNIT))
    if not (zoned | missing).all():
        raise ValueError(
            f"{name} has a time zone in some rows, but none in {rows_of(~zoned & ~missing, column)}. "
            "Give all a zone, or none."
        )
    in_utc = pd.to_datetime(moments, utc=True)
    zones = {str(moment.tzinfo): moment.tzinfo for moment in moments if moment is not None}
    if len(zones) == 1:
        return _from_index(in_utc.tz_convert(*zones.values()))
    local = [None if moment is None else moment.tz_localize(None) for moment in moments]
    return Dates(pd.DatetimeIndex(local).astype(_UNIT), in_utc.tz_convert(None).astype(_UNIT))


def _parse(value: Any) -> pd.Timestamp | None:
    """Return the timestamp of a `plain_value`, or None unless it is a complete, unambiguous date."""
    if isinstance(value, np.datetime64) and _lacks_day(value.dtype):
        return None
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    match = _match(value)
    if match is None or _is_ambiguous(value):
        return None
    try:
        return pd.Timestamp(match.string)
    except ValueError:  # such as 30 February
        return None


def _match(value: Any) -> re.Match[str] | None:
    if not isinstance(value, str):
        return None
    text = _SAS_COLON.sub(r"\1 ", value)
    for form in _WRITTEN_DATE:
        match = form.fullmatch(text)
        if match is not None:
            return match
    return None


def _is_ambiguous(value: Any) -> bool:
    """Return whether a written date's day and month could be swapped, as in 01/02/2021."""
    match = _match(value)
    if match is None or "first" not in match.re.groupindex:
        return False
    numbers = {int(match["first"]), int(match["second"])}
    return len(numbers) == 2 and max(numbers) <= 12


def _lacks_day(dtype: Any) -> bool:
    return np.datetime_data(dtype)[0] in ("Y", "M")


def _how_to_write(found: list[Any]) -> str:
    remedy = "Write whole dates as YYYY-MM-DD, or convert them with pandas.to_datetime(format=...)."
    if any(map(_is_ambiguous, found)):
        return f"That is ambiguous, as either the day or the month could come first. {remedy}"
    return remedy
