"""The covariates X, as an array, a pandas frame or a polars frame."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from skenrich._data.columns import as_column, is_polars
from skenrich._data.plain import plain_names
from skenrich._data.problems import listing, warn
from skenrich._typing import Array

_MAX_DENSE_CELLS = 2e8


def as_table(X: Any, *, allow_empty: bool = False) -> Any:
    """Check X and return it as a table: a frame unchanged, and anything else as a dense 2-D array."""
    if issparse(X):
        if np.prod(X.shape, dtype=float) > _MAX_DENSE_CELLS:
            raise TypeError(f"Sparse X is made dense here, and {X.shape} is too large for that.")
        X = X.toarray()
    if not is_frame(X):
        given = X
        X = np.asarray(X)
        if X.dtype.kind in "US" and not isinstance(given, np.ndarray):
            X = np.asarray(given, dtype=object)  # or numbers beside text would become text
        if X.dtype.kind == "c":
            raise ValueError("Complex data not supported in X.")
    if len(X.shape) != 2:
        raise ValueError(
            f"X must be a table with a row per subject; got shape {X.shape}. Reshape your data: "
            'X[["column"]] for one column, or X.iloc[[row]] for one subject.'
        )
    if not X.shape[1]:
        raise ValueError(f"X has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required.")
    if not X.shape[0] and not allow_empty:
        raise ValueError(f"X has 0 samples (shape={X.shape}) while a minimum of 1 is required.")
    return X


def as_candidates(X: Any, names: list[Any]) -> Any:
    """Return candidates as a table, which may be empty.

    One candidate may be given as a dict or a Series whose keys are the columns in `names`.
    """
    if (
        isinstance(X, dict | pd.Series)
        and names
        and set(X.keys()) == set(names)
        and np.ndim(X[names[0]]) == 0
    ):
        label = getattr(X, "name", None)
        return pd.DataFrame([dict(X)], columns=names, index=[0 if label is None else label])
    return as_table(X, allow_empty=True)


def is_frame(X: Any) -> bool:
    """Return whether X is a pandas or polars frame."""
    return hasattr(X, "columns") and hasattr(X, "shape")


def column_names(X: Any) -> list[Any]:
    """Return the names of X's columns, or their positions if X is an array."""
    return list(X.columns) if is_frame(X) else list(range(X.shape[1]))


def column(X: Any, position: int) -> Any:
    """Return the column of X at `position`, as `as_column` gives it."""
    if isinstance(X, pd.DataFrame):
        return as_column(X.iloc[:, position], "X")
    if type(X) is np.ndarray:  # it needs none of the conversions
        return X[:, int(position)]
    return as_column(X[:, int(position)], "X")


def name_column(name: Any) -> str:
    """Return a column's name for use in a sentence: the name if it is text, and otherwise "column 3"."""
    return name if isinstance(name, str) else f"column {name}"


def describe_column(name: Any) -> str:
    """Return a column's description for errors and warnings, such as "column 'age' of X"."""
    return f"column {name!r} of X"


def take(X: Any, rows: Array) -> Any:
    """Return the rows of X at the given positions."""
    if isinstance(X, np.ndarray) and X.flags.c_contiguous:
        return X.take(rows, axis=0)  # several times quicker than indexing, in this layout
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def select(X: Any, positions: Sequence[int]) -> Any:
    """Return the columns of X at the given positions."""
    return X.iloc[:, list(positions)] if isinstance(X, pd.DataFrame) else X[:, list(positions)]


def with_column_from(X: Any, position: int, rows: Array) -> Any:
    """Return a copy of X in which the column at `position` takes its values from the given `rows`."""
    if is_polars(X):
        return X.with_columns(X.to_series(position).gather(rows))
    changed = X.copy()
    if is_frame(X):
        changed.isetitem(position, X.iloc[rows, position].array)
    else:
        changed[:, position] = X[rows, position]
    return changed


def concatenate(tables: Sequence[Any]) -> Any:
    """Stack the rows of tables of one type, and reset any index."""
    if is_polars(tables[0]):
        return reduce(type(tables[0]).vstack, tables)
    return pd.concat(tables, ignore_index=True) if is_frame(tables[0]) else np.concatenate(tables)


def check_columns(X: Any, fitted: list[Any], owner: str) -> None:
    """Raise unless X has the columns seen in `fit`: by name where both have names."""
    names = column_names(X)
    if names == fitted or plain_names(names) == fitted:
        return  # a file may hold a name such as a tuple or a date as its text
    has_text, had_text = (any(isinstance(x, str) for x in side) for side in (names, fitted))
    if is_frame(X) and (had_text or not has_text):
        given = set(names)
        wanted = set(fitted)
        absent = [x for x in fitted if x not in given]
        extra = [x for x in names if x not in wanted]
        detail = ""
        if absent:
            detail += f"Missing columns: {listing(absent)}. "
        if extra:
            detail += f"Unexpected columns: {listing(extra)}. "
        detail = detail or f"The order differs: got {listing(names)}. "
        raise ValueError(
            "The feature names should match those that were passed during fit. "
            f"{detail}Pass the columns {listing(fitted, 30)}, in that order."
        )
    if len(names) != len(fitted):
        raise ValueError(
            f"X has {len(names)} features, but {owner} is expecting {len(fitted)} features as "
            f"input: the columns {listing(fitted, 30)}."
        )
    if has_text != had_text:
        warn(
            f"{owner} was fitted {'with' if had_text else 'without'} column names, but X has "
            f"{'some' if has_text else 'none'}. Its columns are matched by position."
        )
