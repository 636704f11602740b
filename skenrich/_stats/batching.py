"""Putting single trials together, so that one call of a batched formula serves them all."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from skenrich._typing import Array

T = TypeVar("T")


def stack(parts: Sequence[T]) -> T:
    """Join records of the same structure into one batch.

    Every array, however nested, is joined along its first axis. Anything else must be the same in
    all the parts. A dataclass field that is left out of comparisons is a cache, and starts afresh.
    """
    first: Any = parts[0]
    if len(parts) == 1:
        return parts[0]
    joined = first
    if isinstance(first, np.ndarray):
        joined = np.concatenate(parts)  # type: ignore[arg-type]
    elif is_dataclass(first):
        names = [field.name for field in fields(first) if field.compare]
        values = {name: stack([getattr(part, name) for part in parts]) for name in names}
        joined = type(joined)(**values)
    elif isinstance(first, tuple | list):
        items = [stack(column) for column in zip(*parts, strict=True)]
        joined = getattr(first, "_make", type(first))(items)
    return joined  # type: ignore[no-any-return]


def take_rows(batch: T, rows: Array) -> T:
    """Return the given trials of a batched record, by taking these rows of every nested array.

    An array of one row stands for every trial. Cache fields start afresh, as in `stack`.
    """
    whole: Any = batch
    part = whole
    if isinstance(whole, np.ndarray):
        # The short axes then come last in memory, where the formulas are quickest.
        part = whole.T.take(rows, axis=-1, mode="clip").T
    elif is_dataclass(whole):
        names = [field.name for field in fields(whole) if field.compare]
        part = type(part)(**{name: take_rows(getattr(whole, name), rows) for name in names})
    elif isinstance(whole, tuple | list):
        part = getattr(whole, "_make", type(whole))([take_rows(item, rows) for item in whole])
    elif isinstance(whole, dict):
        part = {key: take_rows(item, rows) for key, item in whole.items()}
    return part  # type: ignore[no-any-return]
