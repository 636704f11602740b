"""Putting single trials together, so that one call of a batched formula serves them all."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def stack(parts: Sequence[T]) -> T:
    """One batch from records of the same structure.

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
