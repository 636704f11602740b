"""Giving new rows the types that a user's learner saw in `fit`.

One candidate's values do not say that a column is a category, nor which categories it has.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import is_numeric, is_polars, read_numbers
from skenrich._data.encoding import Encoding, encode
from skenrich._data.frames import column, describe_column, is_frame
from skenrich._data.labels import clean_label, match_labels
from skenrich._data.problems import listing, warn
from skenrich._data.records import polars_column_like
from skenrich._data.trial import Covariates

# Beyond this a float has lost the last digits of a whole number.
_LARGEST_EXACT = 2**53


class _Retyped(Covariates):
    """Rows converted to the dtypes that a user's learner saw. Our own learners encode the rows as given."""

    def __init__(self, table: Any, given: Any) -> None:
        super().__init__(table)
        self._given = given

    @cached_property
    def encoding(self) -> Encoding:
        return encode(self._given)


def typed_like(X: Any, example: Any) -> Covariates:
    """Return X as `Covariates`, in the frame library and dtypes of `example` wherever no value changes."""
    if not is_frame(X) or not is_frame(example) or _has_same_types(X, example):
        return Covariates(X)
    if is_polars(example):
        return _Retyped(_as_polars(X, example), X)
    return _Retyped(_as_pandas(X, example), X)


def _has_same_types(X: Any, example: Any) -> bool:
    if is_polars(X) != is_polars(example):
        return False
    return all(map(_is_same_type, X.dtypes, example.dtypes))


def _is_same_type(given: Any, seen: Any) -> bool:
    if isinstance(given, pd.CategoricalDtype) and isinstance(seen, pd.CategoricalDtype):
        # pandas calls them equal in any order, but the order sets the codes.
        return bool(given.ordered == seen.ordered and given.categories.equals(seen.categories))
    return bool(given == seen)


def _as_polars(X: Any, example: Any) -> Any:
    columns = []
    for position, seen in enumerate(example.get_columns()):
        values = X.to_series(position) if is_polars(X) else X.iloc[:, position]
        if is_polars(X) and values.dtype == seen.dtype:
            columns.append(values)
            continue
        if type(seen.dtype).__name__ == "Enum":
            declared = pd.CategoricalDtype(seen.dtype.categories.to_list())
            labels = pd.Series(column(X, position))
            values = _as_categories(labels, declared, describe_column(seen.name))
        columns.append(polars_column_like(seen, values))
    return type(example)(columns)


def _as_pandas(X: Any, example: pd.DataFrame) -> pd.DataFrame:
    columns = []
    for position, (name, dtype) in enumerate(example.dtypes.items()):
        values = pd.Series(column(X, position)) if is_polars(X) else X.iloc[:, position]
        if _is_same_type(values.dtype, dtype):
            columns.append(values)
        elif isinstance(dtype, pd.CategoricalDtype):
            columns.append(_as_categories(values, dtype, describe_column(name)))
        else:
            columns.append(_cast_exactly(values, dtype))
    return pd.concat(columns, axis=1).set_axis(example.columns, axis=1)


def _as_categories(values: pd.Series, dtype: pd.CategoricalDtype, name: str) -> pd.Series:
    """Convert a column to a categorical in which the categories of `dtype` keep their codes.

    New labels are added after them, with a warning, so that none becomes missing.
    """
    given = pd.Categorical(values)
    categories = dtype.categories.tolist()
    exact = {category: place for place, category in enumerate(categories)}
    labels = [clean_label(category) for category in given.categories]
    matches = match_labels(labels, [clean_label(category) for category in categories])
    places = []
    for category, label, match in zip(given.categories, labels, matches, strict=True):
        place = exact.get(category, match)
        if place is None and label is not None:
            place = len(categories)
            categories.append(category)
        places.append(-1 if place is None else place)
    codes = np.array([*places, -1])[given.codes]
    n_known = len(dtype.categories)
    unseen = [categories[code] for code in np.unique(codes[codes >= n_known])]
    if unseen:
        warn(
            f"The label {listing(unseen)} in {name} was not seen in training. Your learner gets it "
            "as a new category, after the known ones."
        )
    if len(categories) > n_known:
        dtype = pd.CategoricalDtype(pd.Index(categories, tupleize_cols=False), dtype.ordered)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), index=values.index)


def _cast_exactly(values: pd.Series, dtype: Any) -> pd.Series:
    """Cast a column to `dtype` if no value changes, and otherwise return it uncast.

    An integer dtype, for example, cannot hold 1.5 or a missing value.
    """
    try:
        if getattr(dtype, "kind", "O") in "biuf" and not is_numeric(values):
            numbers = read_numbers(values, "X")
            if (np.abs(numbers) >= _LARGEST_EXACT).any():
                return values
            values = pd.Series(numbers, index=values.index)
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
        known = values.notna().to_numpy()
        if not np.array_equal(cast.notna().to_numpy(), known):
            return values
        is_exact = (cast[known] == values[known]).all()
    except (TypeError, ValueError, OverflowError):
        return values  # the learner may not read this column, and can object if it does
    return cast if is_exact else values
