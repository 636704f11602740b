"""Labels and settings as JSON and back, and the digests taken of them."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def to_plain(value: Any) -> Any:
    """JSON data. Types that JSON lacks become objects with one key that starts with "$"."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        return to_plain(value.tolist())
    if isinstance(value, tuple):
        return {"$tuple": to_plain(list(value))}
    if isinstance(value, pd.Interval):
        return {"$interval": [str(value.left), str(value.right), value.closed]}
    if isinstance(value, Mapping | pd.Series):
        if all(isinstance(key, str) and not key.startswith("$") for key, _ in value.items()):
            return {key: to_plain(item) for key, item in value.items()}
        return {"$mapping": [to_plain(list(pair)) for pair in value.items()]}
    if isinstance(value, list | range):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{value!r} is not text, a number, a boolean or an interval.")


def from_plain(value: Any) -> Any:
    """The inverse of `to_plain`; arrays come back as lists."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$tuple" in value:
        return tuple(from_plain(value["$tuple"]))
    if "$interval" in value:
        *ends, closed = value["$interval"]
        return pd.Interval(*(int(x) if x.lstrip("-").isdigit() else float(x) for x in ends), closed)
    if "$mapping" in value:
        return dict(from_plain(value["$mapping"]))
    if "$float" in value:
        return float(value["$float"])
    return {key: from_plain(item) for key, item in value.items()}


def plain_names(columns: list[Any]) -> Any:
    """Column names as JSON data; an unusual one, such as a date, as its text."""
    return [to_plain(x if isinstance(x, str | int | float) else str(x)) for x in columns]


def describe_object(value: Any) -> str:
    """A repr on one line, without memory addresses."""
    return re.sub(r"\s+", " ", re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)))


def digest(plain: Any) -> str:
    """The SHA-256 of JSON data, whatever its layout on disk."""
    text = json.dumps(plain, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def fingerprint(columns: Any, rule: Any) -> str:
    """Sixteen hexadecimal digits that identify a fitted rule, given as JSON data."""
    digits = digest({"columns": columns, "rule": rule})
    return "-".join(digits[start : start + 4] for start in range(0, 16, 4))
