"""Covariate rows as JSON data and back, for the enrolment log and for probes."""

import datetime as dt
import importlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import as_column, is_polars
from skenrich._data.frames import column_names, is_frame, take
from skenrich._data.labels import (
    clean_label,
    declared_labels,
    factorise,
    match_labels,
    spelt_number,
)
from skenrich._data.plain import digest, from_plain, to_plain


def to_cells(X: Any) -> list[list[Any]]:
    """Return each row of X as a list of Python objects, with None where a value is missing."""
    if is_polars(X):
        return list(map(list, zip(*map(_cells, X.get_columns()), strict=True)))
    cells = (X if is_frame(X) else pd.DataFrame(X)).to_numpy(dtype=object)
    return np.where(pd.isna(cells), np.array(None), cells).tolist()  # type: ignore[no-any-return]


def to_records(X: Any) -> list[list[Any]]:
    """Return each row of X as JSON data. An object of an unknown type becomes a float or its text."""
    return to_plain(to_cells(X), _as_text)  # type: ignore[no-any-return]


def record_digest(record: list[Any]) -> str:
    """Return a digest of a row that ignores padding, 1 against 1.0 or "1", and a float's last digits."""
    # Bytes need not be text: a design may ignore their column, or a user's learner may read it.
    cells = (
        x.decode(errors="backslashreplace") if isinstance(x, bytes) else x
        for x in from_plain(record)
    )
    labels = [clean_label(cell) for cell in cells]
    numbers = [spelt_number(label) for label in labels]
    return digest([comparable(x if n is None else n) for x, n in zip(labels, numbers, strict=True)])


def gaps_in(record: list[Any]) -> list[int]:
    """Return the positions of a record's missing values, which include blank text."""
    return [
        position
        for position, cell in enumerate(record)
        if cell is None or (isinstance(cell, str) and not cell.strip())
    ]


def comparable(label: Any) -> Any:
    """Return a clean label in the form that is hashed: as text, with a float cut to 12 significant digits.

    A number is wrapped in a list, to tell it from text.
    """
    if isinstance(label, int | float):
        return [f"{label:.12g}" if isinstance(label, float) else str(int(label))]
    return None if label is None else str(label)


def append_records(X: Any, records: list[list[Any]]) -> Any:
    """Return X with `records` appended, in X's library. A dtype widens only if a new value needs it."""
    late = [list(values) for values in zip(*from_plain(records), strict=True)]
    if is_polars(X):
        return type(X)(
            {x.name: _extend_polars(x, new) for x, new in zip(X.get_columns(), late, strict=True)}
        )
    early = X if is_frame(X) else pd.DataFrame(X)
    parts = [_extend(values, new) for (_, values), new in zip(early.items(), late, strict=True)]
    both = pd.concat(parts, axis=1).set_axis(early.columns, axis=1)
    if is_frame(X):
        return both
    text = X.dtype.kind in "US" and both.notna().all(axis=None)
    return both.to_numpy(X.dtype.kind if text else object if X.dtype == object else None)


def table_of(template: Any, records: list[list[Any]]) -> Any:
    """Return records as a table with the names and, where they fit, the types of a template row."""
    X = take(append_records(template, records), np.arange(1, len(records) + 1))
    return X.reset_index(drop=True) if is_frame(X) else X


def describe_table(X: Any) -> dict[str, Any]:
    """Return a small table's library, names, dtypes and values, from which `build_table` rebuilds it."""
    table = {"names": column_names(X), "rows": to_cells(X)}
    if is_polars(X):
        return table | {"library": "polars", "types": list(X.dtypes)}
    if is_frame(X):
        index = to_cells(X.index.to_frame())
        types = [_describe_type(dtype) for dtype in X.dtypes]
        return table | {"library": "pandas", "types": types, "index": index}
    return {"library": "numpy", "types": [X.dtype.str], "rows": table["rows"]}


def build_table(table: dict[str, Any]) -> Any:
    """Rebuild a table from the output of `describe_table`."""
    columns = [list(values) for values in zip(*table["rows"], strict=True)]
    types = table["types"]
    if table["library"] == "polars":
        parts = zip(table["names"], columns, types, strict=True)
        return _polars().DataFrame({part[0]: _polars_column(*part) for part in parts})
    if table["library"] == "numpy":
        held = object if np.dtype(types[0]).kind in "US" else types[0]
        return np.array([_pandas_column(x, held).to_numpy() for x in columns], dtype=types[0]).T
    frame = pd.concat(map(_pandas_column, columns, map(_build_type, types)), axis=1)
    index = [row[0] if len(row) == 1 else tuple(row) for row in table["index"]]
    return frame.set_axis(pd.Index(table["names"]), axis=1).set_axis(pd.Index(index))


def _polars() -> Any:
    return importlib.import_module("polars")


def _as_text(value: Any) -> Any:
    return float(value) if hasattr(value, "__float__") else str(value)


def _cells(values: Any) -> list[Any]:
    if isinstance(values, pd.Series):
        return [None if gap else x for x, gap in zip(values.tolist(), values.isna(), strict=True)]
    cells: list[Any] = values.to_list()
    if getattr(values.dtype, "time_unit", None) == "ns":  # finer than Python's own types
        for row, count in enumerate(values.to_physical().to_list()):
            if count is not None and count % 1000:
                is_time = isinstance(cells[row], dt.datetime)
                cells[row] = (
                    pd.Timestamp(count, tz=cells[row].tzinfo) if is_time else pd.Timedelta(count)
                )
    return cells


def _describe_type(dtype: Any) -> Any:
    """Return a pandas dtype as plain data if that is enough to rebuild it, and otherwise unchanged."""
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories
        return [levels.tolist(), _describe_type(levels.dtype), bool(dtype.ordered)]
    try:
        return str(dtype) if pd.api.types.pandas_dtype(str(dtype)) == dtype else dtype
    except Exception:  # pandas has no one error for a name that it cannot read
        return dtype


def _build_type(described: Any) -> Any:
    if not isinstance(described, list):
        return described
    levels, dtype, ordered = described
    return pd.CategoricalDtype(pd.Index(_pandas_column(levels, dtype)), ordered)


def _pandas_column(cells: list[Any], dtype: Any) -> pd.Series:
    if not isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype in (
        object,
        "object",
        "|O",
    ):
        return pd.Series([np.nan if x is None else x for x in cells], dtype=object)
    return pd.Series(cells, dtype=dtype)


def _polars_column(name: str, cells: list[Any], dtype: Any) -> Any:
    unit = getattr(dtype, "time_unit", None)
    if unit is not None:
        kind = pd.Timestamp if dtype == _polars().Datetime else pd.Timedelta
        counts = [x if x is None else int(kind(x).as_unit(unit).asm8.view("i8")) for x in cells]
        return _polars().Series(name, counts, dtype=_polars().Int64).cast(dtype)
    return _polars().Series(name, cells, dtype=dtype, strict=False)


def _exactly(build: Callable[[], Any], cells: list[Any]) -> Any:
    """Return the column that `build` makes if it holds exactly `cells`, and otherwise None."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = build()
        pairs = zip(_cells(values), cells, strict=True)
        return values if all(a == b or (a != a and b != b) for a, b in pairs) else None
    except Exception:  # each library has its own errors for a value that does not fit a type
        return None


def _conform(early: Any, cells: list[Any]) -> list[Any]:
    """Convert new values to the form of the column `early`: 1 for "1", or a duration for its text."""
    sample = next((x for x in _cells(early[:1000]) if x is not None), None)
    if isinstance(sample, dt.timedelta):
        return [pd.Timedelta(x) if isinstance(x, str) else x for x in cells]
    if type(sample) is dt.date:
        return [
            x.date() if isinstance(x, pd.Timestamp) and x == x.normalize() else x for x in cells
        ]
    if isinstance(sample, dt.time):
        return [dt.time.fromisoformat(x) if isinstance(x, str) else x for x in cells]
    if all(x is None or isinstance(x, str) == isinstance(sample, str) for x in cells):
        return cells
    values = as_column(early, "X")
    known = declared_labels(values) or factorise(values, "X")[1]
    labels = [clean_label(x) for x in cells]
    measured = declared_labels(values) is None and isinstance(sample, int | float)
    spelt = [spelt_number(x) if measured else None for x in labels]
    return [
        known[place] if place is not None else number if number is not None or x is None else x
        for x, number, place in zip(labels, spelt, match_labels(labels, known), strict=True)
    ]


def _extend(early: pd.Series, cells: list[Any]) -> pd.Series:
    """Append values to a pandas column, keeping its dtype if that holds them exactly."""
    early = early.reset_index(drop=True)
    cells = _conform(early, cells)
    if isinstance(early.dtype, pd.CategoricalDtype):
        new = [
            x for x in dict.fromkeys(cells) if x is not None and x not in set(early.cat.categories)
        ]
        early = early.cat.add_categories(new) if new else early
    late = _exactly(lambda: _pandas_column(cells, early.dtype), cells)
    if late is None:
        late = pd.Series([np.nan if x is None else x for x in cells])
    return pd.concat([early, late], ignore_index=True)


def polars_column_like(early: Any, values: Any) -> Any:
    """Convert a pandas or polars column to polars, in the dtype of `early` if that holds its values."""
    cells = _conform(early, _cells(values))
    dtype = _with_labels(early, cells).dtype
    late = _exactly(lambda: _polars_column(early.name, cells, dtype), cells)
    if late is None:
        return _polars().Series(early.name, cells, strict=False)
    return late


def _with_labels(early: Any, cells: list[Any]) -> Any:
    """Return the polars column `early`, with any Enum dtype extended to the labels in `cells`."""
    polars = _polars()
    if early.dtype != polars.Enum:
        return early
    known = [*early.dtype.categories, *(x for x in cells if isinstance(x, str))]
    return early.cast(polars.String).cast(polars.Enum(list(dict.fromkeys(known))))


def _extend_polars(early: Any, cells: list[Any]) -> Any:
    polars = _polars()
    cells = _conform(early, cells)
    early = _with_labels(early, cells)
    late = _exactly(lambda: _polars_column(early.name, cells, early.dtype), cells)
    if late is None:
        return polars.Series(early.name, _cells(early) + cells, strict=False)
    return polars.concat([early, late])
