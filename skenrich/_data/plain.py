"""Conversion of labels, settings and table values to JSON data and back, and digests of that data."""

import datetime as dt
import hashlib
import json
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def _refuse(value: Any) -> Any:
    raise TypeError(f"{value!r} is not text, a number, a boolean, a time or an interval.")


def to_plain(value: Any, other: Callable[[Any], Any] = _refuse) -> Any:
    """Convert a value to JSON data. A type that JSON lacks becomes an object with one "$..." key.

    `other` gives the data for a value of any type that is not known here.
    """
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range):
        return [to_plain(item, other) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": to_plain(list(value), other)}
    if isinstance(value, Mapping | pd.Series):
        if all(isinstance(key, str) and not key.startswith("$") for key, _ in value.items()):
            return {key: to_plain(item, other) for key, item in value.items()}
        return {"$mapping": [to_plain(list(pair), other) for pair in value.items()]}
    if value is pd.NaT or value is pd.NA:
        return None
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    return other(value)


def from_plain(value: Any, part: Callable[[int], Any] | None = None) -> Any:
    """Invert `to_plain`, except that arrays come back as lists. `part` resolves a ``$part`` index."""
    if isinstance(value, list):
        return [from_plain(item, part) for item in value]
    if not isinstance(value, dict):
        return value
    tag: Any = next(iter(value), None)
    content: Any = value.get(tag)
    if tag == "$tuple":
        return tuple(from_plain(content, part))
    if tag == "$mapping":
        return dict(from_plain(content, part))
    if tag == "$part" and part is not None:
        return part(content)
    if tag in _TAGGED:
        return _TAGGED[tag][2](content)
    return {key: from_plain(item, part) for key, item in value.items()}


def _zone(time: Any) -> list[str]:
    """Return a list with the name of the time's zone, or an empty list if it has at most a UTC offset."""
    zone = getattr(time, "tzinfo", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return [name] if name else []


def _write_time(time: dt.datetime) -> str:
    return time.isoformat() + "".join(f"[{name}]" for name in _zone(time))


def _read_time(text: str) -> pd.Timestamp:
    time, _, zone = text.removesuffix("]").partition("[")
    return pd.Timestamp(time).tz_convert(zone) if zone else pd.Timestamp(time)


def _read_interval(content: list[str]) -> pd.Interval:
    left, right, closed, *zone = content
    ends = [_read_end(left), _read_end(right)]
    if getattr(ends[0], "tzinfo", None) is not None:
        ends = [end.tz_convert(zone[0] if zone else ends[0].tzinfo) for end in ends]
    return pd.Interval(*ends, closed)


def _read_end(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return pd.Timedelta(text) if "day" in text else pd.Timestamp(text)


def _write_duration(duration: dt.timedelta) -> list[Any]:
    exact = pd.Timedelta(duration)
    return [int(exact.to_numpy().astype(np.int64)), exact.unit]


# For each tag: the type, its writer and its reader. A datetime is also a date, so it must come first.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "$float": (float, str, float),
    "$bytes": (bytes, bytes.hex, bytes.fromhex),
    "$decimal": (Decimal, str, Decimal),
    "$time": (dt.datetime, _write_time, _read_time),
    "$date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "$clock": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "$duration": (dt.timedelta, _write_duration, lambda x: pd.Timedelta(np.timedelta64(*x))),
    "$period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda x: pd.Period(ordinal=x[0], freq=x[1]),
    ),
    "$interval": (
        pd.Interval,
        lambda x: [str(x.left), str(x.right), x.closed, *_zone(x.left)],
        _read_interval,
    ),
}


def plain_names(columns: list[Any]) -> Any:
    """Return column names as JSON data. An unusual name, such as a date, becomes its text."""
    return [to_plain(x if isinstance(x, str | int | float) else str(x)) for x in columns]


def describe_object(value: Any) -> str:
    """Return an object's repr on one line, without memory addresses."""
    return re.sub(r"\s+", " ", re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)))


def digest(plain: Any) -> str:
    """Return the SHA-256 of JSON data in canonical form, so that key order and spacing do not matter."""
    text = json.dumps(plain, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def fingerprint(columns: Any, rule: Any) -> str:
    """Return 16 hexadecimal digits that identify a fitted rule and its columns, both given as JSON data."""
    digits = digest({"columns": columns, "rule": rule})
    return "-".join(digits[start : start + 4] for start in range(0, 16, 4))
