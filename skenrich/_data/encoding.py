"""Raw covariates as a numeric matrix, for learners that take nothing else."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skenrich._data.columns import check_case, factorise, is_numeric, parse_number, read_numbers
from skenrich._data.frames import column, columns, is_frame
from skenrich._data.problems import listing, warn
from skenrich._typing import Array

_MAX_LEVELS = 50


@dataclass(frozen=True)
class _Numbers:
    """A numeric column. Gaps take the median, and get an indicator if training had any."""

    median: float
    flag_missing: bool

    def encode(self, values: Any, name: str) -> list[Array]:
        numbers = read_numbers(values, name)
        missing = np.isnan(numbers)
        filled = np.where(missing, self.median, numbers) if missing.any() else numbers
        return [filled, missing] if self.flag_missing else [filled]


@dataclass(frozen=True)
class _Categories:
    """A column of labels: an indicator for each common one, where None stands for missing."""

    common: list[Any]
    seen: frozenset[Any]

    def encode(self, values: Any, name: str) -> list[Array]:
        codes, labels = factorise(values, name)
        unseen = [label for label in labels if label not in self.seen]
        if unseen:
            check_case([*self.seen, *unseen], name)
            warn(
                f"The label {listing(unseen)} in {name} was not seen in training. It is treated "
                "as none of the known categories."
            )
        position = {label: index for index, label in enumerate(labels)} | {None: -1}
        return [codes == position.get(label, -2) for label in self.common]


class Encoder:
    """Leaves complete numeric columns as they are, fills gaps, and expands labels.

    With `lenient`, a column that is neither numbers nor labels is skipped. That is only for uses
    where any subset of the covariates is valid, such as ordering rows.
    """

    def __init__(self, X: Any, *, lenient: bool = False) -> None:
        self.parts: list[tuple[int, str, _Numbers | _Categories]] = []
        for position, (name, values) in enumerate(columns(X)):
            try:
                self.parts.append((position, name, _learn(values, name)))
            except (TypeError, ValueError):
                if not lenient:
                    raise

    def transform(self, X: Any) -> Array:
        """The numeric matrix, with at least one column."""
        untouched = all(isinstance(p, _Numbers) and not p.flag_missing for _, _, p in self.parts)
        if untouched and len(self.parts) == X.shape[1] and _is_clean_matrix(X):
            return np.asarray(X)
        encoded = [x for i, name, part in self.parts for x in part.encode(column(X, i), name)]
        return np.array(encoded or [np.zeros(X.shape[0])], dtype=float).T


def encode(X: Any, *, lenient: bool = False) -> Array:
    """Encode a table by what it holds itself."""
    return np.asarray(X) if _is_clean_matrix(X) else Encoder(X, lenient=lenient).transform(X)


def _is_clean_matrix(X: Any) -> bool:
    return not is_frame(X) and X.dtype == float and bool(np.isfinite(X).all())


def _learn(values: Any, name: str) -> _Numbers | _Categories:
    if not is_numeric(values):
        codes, labels = factorise(values, name)
        if getattr(values.dtype, "kind", "O") in "mMc" or any(hasattr(x, "year") for x in labels):
            raise TypeError(
                f"The type {values.dtype} of {name} is neither real numbers nor labels. Convert "
                "it (a date to days since a fixed day, say), or leave it out."
            )
        n_numbers = sum(parse_number(label) is not None for label in labels)
        declared = str(values.dtype) == "category"
        # Mostly numbers with a few "<0.1" is a faulty measurement, not a set of categories.
        measured = n_numbers == len(labels) or n_numbers > max(10, 0.8 * len(labels))
        if declared or not measured:
            check_case(labels, name)
            counts = np.bincount(codes + 1, minlength=len(labels) + 1)
            ranked = [i for i in np.argsort(-counts, kind="stable") if counts[i] > 1]
            if len(ranked) > _MAX_LEVELS or 2 * counts[ranked].sum() < len(codes):
                warn(
                    f"There are {len(labels):,} labels in {name}. Only those that repeat are used, "
                    f"and at most {_MAX_LEVELS}; leave the column out if it is an identifier."
                )
            common = [labels[i - 1] if i else None for i in sorted(ranked[:_MAX_LEVELS])]
            return _Categories(common, frozenset(labels))
    numbers = read_numbers(values, name)
    present = numbers[~np.isnan(numbers)]
    return _Numbers(float(np.median(present)) if len(present) else 0.0, len(present) < len(numbers))
