"""Single columns, read as labels or as numbers."""

from collections.abc import Hashable, Iterable
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.problems import listing, rows_of
from skenrich._typing import Array

# pandas.read_sas turns the zero of a SAS transport file into 16 ** -65.
_SAS_ZERO = 16.0**-65


def as_column(values: Any, name: str) -> Any:
    """A Series or a one-dimensional array, from anything that holds one column."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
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


def clean_label(value: Any) -> Any:
    """One spelling for each label: unpadded text, 1 for 1.0, and None for a missing one."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise ValueError(
                f"The label {value!r} is not UTF-8 text; read the file with its encoding=."
            ) from None
    if isinstance(value, str):
        return value.strip() or None
    if isinstance(value, Decimal):
        value = float(value)
    if isinstance(value, float):
        if value != value:
            return None
        return int(value) if value.is_integer() or value == _SAS_ZERO else value
    return None if value is None or value is pd.NA or value is pd.NaT else value


def label_order(label: Any) -> tuple[Any, ...]:
    """A sort key that puts numbers before intervals before text."""
    if isinstance(label, tuple):
        return (3, *map(label_order, label))
    if isinstance(label, pd.Interval):
        return (1, label.left, label.right)
    return (0, label) if isinstance(label, int | float) else (2, str(label))


def factorise(column: Any, name: str) -> tuple[Array, list[Any]]:
    """Codes, −1 where missing, and the clean labels that occur, in sorted order."""
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise TypeError(f"{name}: each argument must be a string or a number; {error}.") from None
    cleaned = [clean_label(value) for value in uniques]
    labels = sorted(set(cleaned) - {None}, key=label_order)
    position = {label: index for index, label in enumerate(labels)}
    return np.array([*(position.get(label, -1) for label in cleaned), -1])[codes], labels


def check_case(labels: Iterable[Hashable], name: str) -> None:
    """Raise if two labels differ only by case: they are probably one, but we do not guess."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and seen.setdefault(label.casefold(), label) != label:
            raise ValueError(
                f"{name} has labels that differ only by case: {seen[label.casefold()]!r} and "
                f"{label!r}. Use one spelling, or names that differ."
            )


def tally(codes: Array, labels: list[Any]) -> str:
    """Labels with their counts, for a message."""
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)
    parts = [f"{label!r} ({count:,})" for label, count in zip(labels[:8], counts[1:], strict=False)]
    if len(labels) > 8:
        parts.append(f"{len(labels) - 8:,} more values")
    return ", ".join(parts + [f"missing ({counts[0]:,})"] * bool(counts[0]))


def is_numeric(column: Any) -> bool:
    """Whether the column's type holds only real numbers or booleans."""
    return getattr(column.dtype, "kind", "O") in "biuf"


def parse_number(label: Any) -> float | None:
    """The number that a clean label spells, if any."""
    if isinstance(label, int | float):
        return float(label)
    if not isinstance(label, str) or "_" in label:
        return None
    try:
        number = float(label)
    except ValueError:
        return None
    return number if number == number else None


def read_numbers(values: Any, name: str) -> Array:
    """Floats, NaN where missing. Numeric text is read; other text and infinities are errors."""
    column = as_column(values, name)
    if is_numeric(column):
        plain = column.to_numpy(float, na_value=np.nan) if isinstance(column, pd.Series) else column
        numbers = np.ascontiguousarray(plain, dtype=float)
        sas_zero = numbers == _SAS_ZERO
        if sas_zero.any():
            numbers = np.where(sas_zero, 0.0, numbers)
    else:
        codes, labels = factorise(column, name)
        parsed = [parse_number(label) for label in labels]
        numbers = np.array([*(np.inf if x is None else x for x in parsed), np.nan])[codes]
    bad = np.isinf(numbers)
    if bad.any():
        found = listing(dict.fromkeys(np.asarray(column, dtype=object)[bad]))
        raise ValueError(
            f"{name} must hold finite numbers, but has {found} in {rows_of(bad, column)}. "
            "Correct these values (a decimal point; no units or '<'), or set them to NaN if missing."
        )
    return numbers


def read_indicator(values: Any, name: str) -> Array:
    """Booleans from a column of 0 and 1, with nothing missing."""
    numbers = read_numbers(values, name)
    bad = (numbers != 0) & (numbers != 1)
    if bad.any():
        found = listing(np.unique(numbers[bad]))
        raise ValueError(f"{name} must be 0 or 1 (or a bool), but has {found} in {rows_of(bad)}.")
    return np.asarray(numbers == 1)


def read_ids(values: Any, name: str) -> list[int | str]:
    """Subject ids, as whole numbers or unpadded text. Compare them as text: 7 is "7"."""
    given = as_column(values, name).tolist()
    ids = [clean_label(value) for value in given]
    # Beyond 2 ** 53 a float has already lost digits, so two people could share it.
    bad = [
        not isinstance(id_, int | str)
        or isinstance(id_, bool)
        or (isinstance(value, float) and abs(value) >= 2**53)
        for id_, value in zip(ids, given, strict=True)
    ]
    if any(bad):
        raise ValueError(
            f"{name} must be exact whole numbers or text, none missing; found "
            f"{listing(compress(given, bad))} in {rows_of(bad)}."
        )
    return ids
