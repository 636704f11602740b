"""Covariate rows as JSON data, for the enrolment log and for probes."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import clean_label
from skenrich._data.frames import is_frame, to_pandas
from skenrich._data.plain import digest, from_plain, to_plain


def to_records(X: Any) -> list[list[Any]]:
    """Each row's values as they came, with None where missing."""
    if isinstance(X, pd.DataFrame):
        rows = X.to_numpy(dtype=object).tolist()
    else:
        rows = X.rows() if is_frame(X) else X.tolist()
    return [[_record(value) for value in row] for row in rows]


def record_digest(record: list[Any]) -> str:
    """A digest that ignores padding, 1 against 1.0, and the last digits of a float."""
    values = [clean_label(_restore(value)) for value in record]
    return digest([_comparable(value) for value in values])


def append_records(X: Any, records: list[list[Any]]) -> Any:
    """X with more rows, keeping its column types where the new values allow."""
    early = to_pandas(X) if is_frame(X) else pd.DataFrame(X)
    rows = [[np.nan if value is None else _restore(value) for value in row] for row in records]
    late = pd.DataFrame(rows, columns=early.columns)
    for position, dtype in enumerate(early.dtypes):
        values = late.iloc[:, position]
        if isinstance(dtype, pd.CategoricalDtype) and values.dropna().isin(dtype.categories).all():
            late.isetitem(position, values.astype(dtype))
    both = pd.concat([early, late], ignore_index=True)
    return both if is_frame(X) else both.to_numpy()


def _record(value: Any) -> Any:
    if isinstance(value, bytes):
        return {"$bytes": value.hex()}
    if isinstance(value, str | bool):
        return value
    if clean_label(value) is None:
        return None
    if isinstance(value, date):
        return {"$time": value.isoformat()}
    if isinstance(value, int | float | np.number | np.bool_ | pd.Interval):
        return to_plain(value)
    return to_plain(clean_label(value)) if hasattr(value, "__float__") else str(value)


def _restore(value: Any) -> Any:
    if isinstance(value, dict) and "$bytes" in value:
        return bytes.fromhex(value["$bytes"])
    if isinstance(value, dict) and "$time" in value:
        return pd.Timestamp(value["$time"])
    return from_plain(value)


def _comparable(value: Any) -> Any:
    if isinstance(value, int | float):
        return [f"{value:.12g}" if isinstance(value, float) else str(int(value))]
    return None if value is None else str(value)
