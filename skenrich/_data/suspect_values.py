"""Warnings for values that can be read, but probably do not mean what they seem to."""

import re
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import is_numeric
from skenrich._data.frames import column, column_names, describe_column, is_frame
from skenrich._data.labels import clean_label
from skenrich._data.problems import is_quiet, listing, rows_of, warn
from skenrich._typing import Array

# Counts less likely than this under the stated plan point to a mistake, not to chance.
IMPLAUSIBLE = 1e-6

_NINES = [10**k - gap for k in range(2, 8) for gap in (1, 2, 3)]
_REPEATED = [digit * (10**k - 1) // 9 for k in range(2, 8) for digit in (7, 8)]
_LONG = [*_NINES, *_REPEATED, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = np.array([-1, *(sign * x for x in (7, 8, 9, *_LONG) for sign in (1, -1))])
_MIN_REPEATS = 3

_ID_NAME = re.compile(
    r"id|(u?subj(ect)?|patient|participant)|(u?subj(ect)?|pat(ient)?|participant|person|pt?)"
    r"[ _.-]?(id|no|nr|num|number)",
    re.IGNORECASE,
)
_CENSORING_NAME = re.compile(r"cnsr|censor|(\b|_)cens(\b|_)", re.IGNORECASE)
_MIN_IDS = 10
_HEAD = 2000


def is_code(values: Any) -> Array:
    """Return a mask of the values that are customary missing-value codes, such as -1 or 999."""
    return np.isin(values, _CODES)


def warn_of_codes(values: Array, name: str) -> None:
    """Warn of any extreme value that is a missing-value code and stands apart from the rest."""
    _warn_of(describe_codes(values, name))


def describe_codes(values: Any, name: str) -> str | None:
    """Return a message about any outlying missing-value code, or None. A Series' rows go by its index."""
    numbers = np.asarray(values)
    if not is_code([np.fmin.reduce(numbers), np.fmax.reduce(numbers)]).any():
        return None
    levels = np.unique(numbers[~np.isnan(numbers)])
    ordinary = levels[~is_code(levels)]
    return describe_if_apart(values, name, ordinary[0], ordinary[-1]) if len(ordinary) else None


def _warn_of(codes: str | None) -> None:
    if codes is not None:
        warn(f"{codes} It is used as it is; if it means missing, replace it with NaN.")


def warn_of_new_codes(X: Any, positions: Array, numbers: Array, low: Array, high: Array) -> None:
    """Warn of missing-value codes in new rows that stand apart from a column's training range."""
    if is_quiet():
        return
    outside = (numbers < low) | (numbers > high)
    outside[outside] = is_code(numbers[outside])
    suspects = np.flatnonzero(outside.any(axis=0)).tolist()
    names = column_names(X) if suspects else []
    for j in suspects:
        name = describe_column(names[positions[j]])
        _warn_of(describe_if_apart(numbers[:, j], name, low[j], high[j]))


def describe_if_apart(given: Any, name: str, low: float, high: float) -> str | None:
    """Describe any code among the values that lies far outside the range from `low` to `high`."""
    values = np.asarray(given)
    outside = values[(values < low) | (values > high)]
    codes, counts = np.unique(outside[is_code(outside)], return_counts=True)
    found = []
    for index in np.argsort(np.abs(codes - (low + high) / 2)):
        if _is_apart(codes[index], counts[index], low, high):
            found.append(codes[index])
        else:
            low = min(low, codes[index])
            high = max(high, codes[index])
    if not found:
        return None
    return (
        f"The value {listing(map(clean_label, found))} in {name} looks like a code for a missing "
        f"value: it is in {rows_of(np.isin(values, found), given)}, and the rest lie between {low:g} "
        f"and {high:g}."
    )


def _is_apart(code: float, count: int, low: float, high: float) -> bool:
    """Return whether a code lies far enough outside [low, high] to be taken for a missing value.

    A one-digit code is often a real value, so it must stand further out than a long one.
    """
    gap = max(low - code, code - high)
    span = high - low
    long = abs(code) > 9
    if not span or (gap <= 2 and not long):
        return False
    if code < 0 <= low and (long or (count >= _MIN_REPEATS and gap >= 7)):
        return True
    return gap > span * (1 if long else 3) / (4 if count >= _MIN_REPEATS else 1)


def warn_of_repeated_ids(X: Any, treatment: Array) -> None:
    """Warn of a column whose labels repeat, if it is named like an id or no label occurs in both arms."""
    kinds = [dtype.kind for dtype in X.dtypes] if isinstance(X, pd.DataFrame) else None
    if not is_frame(X) and is_numeric(X):
        return
    for position, name in enumerate(column_names(X)):
        named = isinstance(name, str) and _ID_NAME.fullmatch(name.strip()) is not None
        if kinds is not None and kinds[position] in "fb" and not named:
            continue
        values = column(X, position)
        if not named and _label_sizes(_head(values), treatment[:_HEAD], apart=True) is None:
            continue
        sizes = _label_sizes(values, treatment, apart=not named)
        if sizes is None or len(sizes) < _MIN_IDS or sizes.max() == 1:
            continue
        share = treatment.mean()
        if named or np.prod(share**sizes + (1 - share) ** sizes) < IMPLAUSIBLE:
            warn(
                f"The {describe_column(name)} looks like a repeated id: {sizes.sum():,} rows have "
                f"only {len(sizes):,} labels{'' if named else ', each in one arm'}. Rows are taken to "
                "be independent subjects, so the standard error would be too small. Keep one row "
                "for each subject."
            )


def _head(values: Any) -> Any:
    return values.iloc[:_HEAD] if isinstance(values, pd.Series) else values[:_HEAD]


def _label_sizes(values: Any, treatment: Array, *, apart: bool) -> Array | None:
    """Return the number of rows with each label, or None if `apart` is set and a label is in both arms."""
    try:
        codes = pd.factorize(values)[0]
    except TypeError:  # lists, say, which are no ids
        return None
    sizes, treated = (np.bincount(codes + 1, weights)[1:] for weights in (None, treatment))
    return None if apart and ((treated > 0) & (treated < sizes)).any() else sizes


def is_censoring_name(name: Any) -> bool:
    """Return whether a column's name suggests that 1 means censored."""
    return isinstance(name, str) and bool(_CENSORING_NAME.search(name))


def warn_of_censoring_flag(event: Any) -> None:
    """Warn if the column given as `event` is named like a censoring flag, which is its opposite."""
    names = column_names(event) if is_frame(event) else [getattr(event, "name", None)]
    if is_censoring_name(names[0]):
        warn(
            f"event is the column {names[0]!r}, whose name suggests that 1 means censored, as in "
            "CDISC's CNSR. Here 1 must mean an event. Pass (column == 0).to_numpy(); if you have "
            "already turned it round, rename it."
        )
