"""Telling dates and durations from numbers, and reading durations as days."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import as_column, is_numeric, is_polars, read_numbers
from skenrich._data.labels import clean_label
from skenrich._data.problems import listing, rows_of
from skenrich._data.settings import check_number
from skenrich._typing import Array

_DAY = np.timedelta64(1, "D")
_DURATION = datetime.timedelta | np.timedelta64
_DATE = datetime.date | np.datetime64
MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Only a hint that a date was meant: 2021-06-30, 30/06/21, 20210630T12, 30JUN2021 or June 30, 2021.
_DATE_TEXT = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d|\d{{8}}T|(\d{{1,2}}[- ]?)?{MONTH_NAME}[-., ]*\d",
    re.IGNORECASE,
)


def is_duration(values: Any) -> bool:
    """Return whether a scalar is a duration, or a column holds any duration."""
    column = _scalar_or_column(values)
    if column.dtype.kind == "m":
        return True
    return any(isinstance(value, _DURATION) for value in _objects(column))


def is_date(values: Any) -> bool:
    """Return whether a scalar, or any value of a column, is a date or text that looks like one."""
    column = _scalar_or_column(values)
    if column.dtype.kind == "M":
        return True
    for value in _objects(column):
        if isinstance(value, _DATE):
            return True
        if isinstance(value, str) and _DATE_TEXT.match(value):
            return True
    return False


def read_durations(values: Any, name: str) -> Array:
    """Read a column of times as floats, NaN where missing: numbers as they are, and durations as days."""
    column = as_time_column(values, name)
    if is_date(column):
        raise ValueError(
            f"{name} holds dates, but must be the time since entry. Subtract the entry dates, or "
            "use skenrich.survival.cut_follow_up, which takes dates."
        )
    if not is_duration(column):
        return read_numbers(column, name)
    if column.dtype.kind == "m":
        return _in_days(np.asarray(column), name)
    days = np.full(len(column), np.nan)
    bad = np.zeros(len(column), dtype=bool)
    for row, value in enumerate(map(plain_value, column)):
        if isinstance(value, np.timedelta64):
            days[row] = _in_days(np.asarray(value), name)
        elif isinstance(value, datetime.timedelta):
            days[row] = value / datetime.timedelta(days=1)
        elif value is not None:
            bad[row] = True
    if bad.any():
        raise ValueError(
            f"{name} holds durations, but also {listing(np.asarray(column)[bad])} in "
            f"{rows_of(bad, column)}, whose unit is unknown. Give only durations, or only numbers."
        )
    return days


def read_duration(value: Any, name: str) -> float:
    """Read one positive number, or one positive duration as days."""
    if is_duration(value) and _is_scalar(value):
        value = read_durations([value], name)[0]
    return check_number(value, name, 0)


def as_time_column(values: Any, name: str) -> Any:
    """Return a column as `as_column` does, but keep the type and time zone of dates and durations."""
    values = only_column(values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "mM":
        values = values.filled(values.dtype.type("NaT"))
    if isinstance(values, list | tuple):
        kinds = set(map(type, values))
        if kinds & {np.timedelta64, np.datetime64} or any(map(_is_arrow_type, kinds)):
            # NumPy would give a bare number the unit of its neighbours.
            return np.fromiter(values, dtype=object, count=len(values))
    column = as_column(values, name)
    index = column.index if isinstance(column, pd.Series) else None
    zone = _foreign_zone(values)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        arrow = column.array.__arrow_array__()
        zone = _foreign_zone(arrow)
        column = pd.Series(np.asarray(arrow), index=index)
    if zone is None:
        return column
    # NumPy converts polars and Arrow dates to UTC and drops their zone, so restore it.
    return pd.Series(column, index=index).dt.tz_localize("UTC").dt.tz_convert(zone)


def plain_value(value: Any) -> Any:
    """Return a scalar without any Arrow wrapper, cleaned by `clean_label`, or None if it is missing."""
    if _is_arrow_type(type(value)) and hasattr(value, "as_py"):
        value = value.as_py()
    if isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value):
        return None
    return clean_label(value)


def _is_arrow_type(kind: type) -> bool:
    return kind.__module__.startswith("pyarrow.")


def only_column(values: Any) -> Any:
    """Return the column of a one-column frame, and any other input unchanged.

    Converting the frame to an array would lose its time zone.
    """
    if getattr(values, "shape", ())[1:] != (1,):
        return values
    if isinstance(values, pd.DataFrame):
        return values.iloc[:, 0]
    if is_polars(values) and hasattr(values, "to_series"):
        return values.to_series()
    if _is_arrow_type(type(values)):
        return values.column(0)
    return values


def _foreign_zone(values: Any) -> str | None:
    """Return the time zone of a polars or Arrow column, or None."""
    if is_polars(values):
        return getattr(getattr(values, "dtype", None), "time_zone", None)
    if _is_arrow_type(type(values)):
        return getattr(getattr(values, "type", None), "tz", None)
    return None


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or not hasattr(value, "__len__")


def _scalar_or_column(values: Any) -> Any:
    if _is_scalar(values):
        return np.fromiter([values], dtype=object, count=1)
    try:
        return as_time_column(values, "values")
    except ValueError:  # not one column; the reader will report that under the argument's name
        return np.empty(0)


def _objects(column: Any) -> Any:
    """Return the column's plain values, or nothing if its dtype is numeric, datetime or timedelta."""
    if is_numeric(column) or column.dtype.kind in "mM":
        return ()
    return map(plain_value, column)


def _in_days(durations: Array, name: str) -> Array:
    unit = np.datetime_data(durations.dtype)[0]
    if unit in ("Y", "M", "generic"):
        raise ValueError(
            f"{name} is of the type {durations.dtype}, which has no fixed length in days. Give days "
            "or a finer unit, or plain numbers."
        )
    return np.asarray(durations / _DAY)
