"""Single columns: extracting one from a user's input, and reading it as numbers, flags or ids."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.labels import SAS_ZERO, clean_label, factorise, normalise_text, parse_number
from skenrich._data.numerals import describe_marks, describe_thousands_points
from skenrich._data.problems import listing, rows_of, warn
from skenrich._typing import Array

_POLARS_LABELS = ("Categorical", "Enum")
_FLAG_WORDS = {"y": 1, "yes": 1, "t": 1, "true": 1, "n": 0, "no": 0, "f": 0, "false": 0}


def is_polars(value: Any) -> bool:
    """Return whether a frame or a column comes from polars, without importing polars."""
    return any(kind.__module__.startswith("polars.") for kind in type(value).__mro__)


def as_column(values: Any, name: str) -> Any:
    """Return any single column as a Series, a Categorical or a one-dimensional array."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary"):
            return pd.Series(_from_dictionary(values.array.__arrow_array__()), index=values.index)
        return values
    if is_polars(values) and type(getattr(values, "dtype", None)).__name__ in _POLARS_LABELS:
        order = values.dtype.categories.to_list() if type(values.dtype).__name__ == "Enum" else None
        return pd.Categorical(values.to_list(), order)  # no index, as the polars column has none
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    column = np.asarray(values)
    if column.dtype.kind in "US" and not isinstance(values, np.ndarray):
        column = np.asarray(values, dtype=object)  # or NaN among strings would become "nan"
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise ValueError(
            f"{name} must be one column, a value per subject; got shape {column.shape}."
        )
    return column


def _from_dictionary(array: Any) -> pd.Categorical:
    """Convert an Arrow dictionary column to a Categorical, keeping its label order only if it is ordered."""
    array = array.combine_chunks()
    order = array.dictionary.drop_null().to_pylist() if array.type.ordered else None
    return pd.Categorical(array.to_pylist(), order)


def check_aligned(**arguments: Any) -> None:
    """Raise if pandas arguments have different indexes, since rows are matched by position."""
    indexed = [(k, v) for k, v in arguments.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, value in indexed[1:]:
        if not value.index.equals(indexed[0][1].index):
            raise ValueError(
                f"{indexed[0][0]} and {name} have different indexes, so their rows may not be the "
                "same subjects. Align them (for example with .loc), or pass arrays."
            )


def check_lengths(**arguments: Any) -> None:
    """Raise unless every argument has as many rows as the first."""
    lengths = {k: v.shape[0] if hasattr(v, "shape") else len(v) for k, v in arguments.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"Found inconsistent numbers of samples (rows): {found}.")


def is_numeric(column: Any) -> bool:
    """Return whether the column's dtype holds only real numbers or booleans."""
    return getattr(column.dtype, "kind", "O") in "biuf"


def is_blank(values: Any) -> Array:
    """Say which of a column's values are missing, or are text with nothing visible in it."""
    column = as_column(values, "values")
    blank = np.array(pd.isna(column))
    if getattr(column.dtype, "kind", "O") in "biufmM":
        return blank
    blank |= np.array([isinstance(x, str) and not normalise_text(x) for x in column], bool)
    return blank


def with_true_zeros(numbers: Array) -> Array:
    """Return `numbers` with 0 in place of `SAS_ZERO`, which is how pandas reads a SAS file's zero."""
    sas_zero = numbers == SAS_ZERO
    return np.where(sas_zero, 0.0, numbers) if sas_zero.any() else numbers


def read_numbers(values: Any, name: str) -> Array:
    """Read a column as floats, with NaN where missing.

    Text that spells a number is parsed. Other text and infinities raise an error.
    """
    column = as_column(values, name)
    if is_numeric(column):
        plain = column.to_numpy(float, na_value=np.nan) if isinstance(column, pd.Series) else column
        numbers = with_true_zeros(np.ascontiguousarray(plain, dtype=float))
    else:
        codes, labels = factorise(column, name)
        parsed = [parse_number(label) for label in labels]
        numbers = np.array([*(np.inf if x is None else x for x in parsed), np.nan])[codes]
        doubt = describe_thousands_points(labels, name)
        if doubt is not None:
            warn(f"{doubt} It is read as a decimal point.")
    bad = np.isinf(numbers)
    if bad.any():
        found = list(dict.fromkeys(np.asarray(column, dtype=object)[bad]))
        remedy = describe_marks(found) or (
            "Correct these values (no words, units or '<'), or set them to NaN if missing."
        )
        raise ValueError(
            f"{name} must hold finite numbers, but has {listing(found)} in "
            f"{rows_of(bad, column)}. {remedy}"
        )
    return numbers


def read_flags(values: Any, name: str) -> Array:
    """Read a column as `read_numbers` does, with words such as "Y" and "FALSE" as 1 and 0."""
    column = as_column(values, name)
    if is_numeric(column):
        return read_numbers(column, name)
    codes, labels = factorise(column, name)
    flags = [_FLAG_WORDS.get(str(label).casefold(), parse_number(label)) for label in labels]
    bad = np.array([*(flag is None for flag in flags), False])[codes]
    if bad.any():
        found = [label for label, flag in zip(labels, flags, strict=True) if flag is None]
        raise ValueError(
            f"{name} must be 1 or 0, Y or N, or TRUE or FALSE, but has {listing(found)} in "
            f"{rows_of(bad, column)}."
        )
    return np.array([*flags, np.nan], float)[codes]


def read_indicator(values: Any, name: str) -> Array:
    """Read a column of 0 and 1 as booleans. Raise for any other value, or a missing one."""
    numbers = read_flags(values, name)
    bad = (numbers != 0) & (numbers != 1)
    if bad.any():
        found = listing(np.unique(numbers[bad]))
        raise ValueError(f"{name} must be 0 or 1 (or a bool), but has {found} in {rows_of(bad)}.")
    return np.asarray(numbers == 1)


def id_column(values: Any, name: str) -> Any:
    """Return ids as one column, or explain how to make one from a MultiIndex."""
    if isinstance(values, pd.MultiIndex):
        raise TypeError(
            f"{name} is a MultiIndex, but each subject needs one id. Join its levels, as in "
            "index.map('{0[0]}-{0[1]}'.format), and use the same ids in every call."
        )
    return as_column(values, name)


def read_ids(values: Any, name: str) -> list[int | str]:
    """Read subject ids as whole numbers or stripped text. Callers compare them as text, so 7 is "7"."""
    given = id_column(values, name).tolist()
    ids = [clean_label(value) for value in given]
    # Beyond 2 ** 53 a float has already lost digits, so two people could share it.
    bad = [
        not isinstance(id_, int | str)
        or isinstance(id_, bool)
        or (isinstance(id_, str) and not normalise_text(id_))
        or (isinstance(value, float) and abs(value) >= 2**53)
        for id_, value in zip(ids, given, strict=True)
    ]
    if any(bad):
        raise ValueError(
            f"{name} must be exact whole numbers or text, none missing; found "
            f"{listing(compress(given, bad))} in {rows_of(bad)}."
        )
    return ids
