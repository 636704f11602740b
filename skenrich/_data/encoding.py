"""Raw covariates as a numeric matrix, for learners that take nothing else."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import is_numeric, read_numbers, with_true_zeros
from skenrich._data.frames import column, column_names, describe_column, is_frame
from skenrich._data.labels import (
    check_case,
    declared_labels,
    factorise,
    has_look_alikes,
    keeping_spellings,
    match_labels,
    parse_number,
    spelt_number,
)
from skenrich._data.numerals import describe_marked_column
from skenrich._data.problems import listing, quiet, warn
from skenrich._data.suspect_values import warn_of_new_codes
from skenrich._typing import Array

_MAX_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Levels:
    """The one-hot encoding of a column: an indicator for each `common` label, with None for missing.

    An `identifier` keeps no label that occurs only once, and a new label there is no surprise.
    """

    common: list[Any]
    seen: list[Any]
    identifier: bool

    def encode(self, values: Any, name: str) -> list[Array]:
        """Return an indicator column for each common label, and warn of labels not seen in training."""
        with keeping_spellings(has_look_alikes(self.seen)):
            codes, labels = factorise(values, name)
        places = match_labels(labels, self.seen)
        unseen = [label for label, place in zip(labels, places, strict=True) if place is None]
        if unseen:
            check_case([*self.seen, *unseen], name)
        if unseen and not self.identifier:
            warn(
                f"The label {listing(unseen)} in {name} was not seen in training. It is treated "
                "as none of the known categories."
            )
        position = {label: index for index, label in enumerate(self.common)}
        found = [-1 if place is None else position.get(self.seen[place], -1) for place in places]
        return list(np.array([*found, position.get(None, -1)])[codes] == np.c_[: len(position)])


@dataclass(frozen=True, eq=False)
class Encoder:
    """A fitted encoder that keeps complete numbers, imputes missing ones and one-hot encodes labels.

    The arrays describe the columns whose positions are in `numeric`. A gap takes the median, and
    gets an indicator if training had any.
    """

    numeric: Array
    median: Array
    low: Array
    high: Array
    has_gaps: Array
    levels: dict[int, Levels]

    def transform(self, X: Any, complete: Array | None = None) -> Array:
        """Return the numeric matrix for new rows. `complete` is X as numbers, if known to have no NaN."""
        if (
            complete is not None
            and len(self.numeric)
            and not self.levels
            and not self.has_gaps.any()
        ):
            warn_of_new_codes(X, self.numeric, complete, self.low, self.high)
            return complete
        numbers = None if self.levels else all_numbers(X)
        if numbers is None:
            names = column_names(X)
            found = [read_numbers(column(X, j), describe_column(names[j])) for j in self.numeric]
            numbers = _side_by_side(found, X.shape[0])
        warn_of_new_codes(X, self.numeric, numbers, self.low, self.high)
        return self.assemble(X, numbers)

    def assemble(self, X: Any, numbers: Array) -> Array:
        """Return the encoded matrix, with at least one column, from X's labels and its parsed `numbers`."""
        missing = np.isnan(numbers)
        filled = np.where(missing, self.median, numbers) if missing.any() else numbers
        if len(self.numeric) and not self.levels and not self.has_gaps.any():
            return filled
        parts = {
            position: [filled[:, j], missing[:, j]][: 1 + self.has_gaps[j]]
            for j, position in enumerate(self.numeric.tolist())
        }
        names = column_names(X)
        for position, levels in self.levels.items():
            parts[position] = levels.encode(column(X, position), describe_column(names[position]))
        encoded = [values for position in sorted(parts) for values in parts[position]]
        return _side_by_side(encoded or [np.zeros(len(numbers))], len(numbers))

    def sources(self) -> list[int]:
        """Return, for each column of the matrix, the position of the raw column that it came from."""
        widths = dict(zip(self.numeric.tolist(), (1 + self.has_gaps).tolist(), strict=True))
        widths |= {position: len(levels.common) for position, levels in self.levels.items()}
        return [position for position in sorted(widths) for _ in range(widths[position])]

    def restricted(self, positions: list[int]) -> "Encoder":
        """Return the encoder for a table of only the columns at `positions`, which must be increasing."""
        is_kept = np.isin(self.numeric, positions)
        levels = {new: self.levels[old] for new, old in enumerate(positions) if old in self.levels}
        return Encoder(
            np.searchsorted(positions, self.numeric[is_kept]),
            self.median[is_kept],
            self.low[is_kept],
            self.high[is_kept],
            self.has_gaps[is_kept],
            levels,
        )

    def make_up(self, size: int) -> Array:
        """Return `size` synthetic rows, spread over each column's range or its labels."""
        rows = np.empty((size, len(self.numeric) + len(self.levels)), dtype=object)
        shares = np.outer(np.arange(1, size + 1), np.sqrt(2 + np.pi * self.numeric)) % 1
        numbers = self.low * (1 - shares) + self.high * shares
        numbers[0, self.has_gaps] = np.nan
        if not self.levels:
            return np.asarray(numbers)
        rows[:, self.numeric] = numbers
        for position, levels in self.levels.items():
            for row in range(size):
                rows[row, position] = (levels.common or [None])[row % max(len(levels.common), 1)]
        return rows


class Encoding(NamedTuple):
    """A table's encoder and matrix, learned from that table, without the columns that cannot be encoded.

    `fault` is the error for the first such column, and `cautions` are warnings about the columns used.
    """

    encoder: Encoder
    matrix: Array
    fault: Exception | None
    cautions: list[str]


def encode(X: Any) -> Encoding:
    """Learn how to encode a table, and encode it."""
    numbers = all_numbers(X)
    positions = np.arange(X.shape[1])
    levels: dict[int, Levels] = {}
    faults = []
    cautions = list[str]()
    measured = {}
    if numbers is None:
        for position, name in enumerate(map(describe_column, column_names(X))):
            values = column(X, position)
            try:
                found = None if is_numeric(values) else _learn_levels(values, name, cautions)
                if found is None:
                    measured[position] = read_numbers(values, name)
                else:
                    levels[position] = found
            except (TypeError, ValueError) as error:
                faults.append(error)
        positions = np.array(list(measured), dtype=int)
        numbers = _side_by_side(list(measured.values()), X.shape[0])
    ordered = np.sort(numbers.T, axis=1)  # gaps go last
    count = len(numbers) - np.isnan(ordered).sum(axis=1)
    ranks = np.array([0 * count, (count - 1) // 2, count // 2, count - 1])
    low, below, above, high = np.where(count > 0, ordered[np.arange(len(count)), ranks], 0.0)
    encoder = Encoder(positions, (below + above) / 2, low, high, count < len(numbers), levels)
    with quiet():
        matrix = encoder.assemble(X, numbers)
    return Encoding(encoder, matrix, faults[0] if faults else None, cautions)


def _side_by_side(columns: list[Array], n_rows: int) -> Array:
    return np.array(columns, dtype=float).reshape(len(columns), n_rows).T


def all_numbers(X: Any) -> Array | None:
    """Return the table as a float matrix if it holds only finite or missing numbers, and otherwise None."""
    if isinstance(X, pd.DataFrame) and all(dtype.kind in "biuf" for dtype in X.dtypes):
        X = X.to_numpy(float, na_value=np.nan)
    if is_frame(X) or not is_numeric(X):
        return None
    numbers = with_true_zeros(np.asarray(X, dtype=float))
    return None if np.count_nonzero(np.isinf(numbers)) else numbers


def are_measurements(labels: list[Any]) -> bool:
    """Say whether a text column with these distinct values is read as numbers, and not as labels."""
    numbers = [label for label in labels if parse_number(label) is not None]
    # Mostly numbers with a few "<0.1" is a faulty measurement, not a set of categories.
    are_most = len(numbers) == len(labels) or len(numbers) > max(10, 0.8 * len(labels))
    return are_most and None not in map(spelt_number, numbers)


def _learn_levels(values: Any, name: str, cautions: list[str]) -> Levels | None:
    """Return the `Levels` of a column with a non-numeric dtype, or None if its values are measurements."""
    codes, labels = factorise(values, name)
    if getattr(values.dtype, "kind", "O") in "mMc" or any(hasattr(x, "year") for x in labels):
        raise TypeError(
            f"The type {values.dtype} of {name} is neither real numbers nor labels. Convert "
            "it (a date to days since a fixed day, say), or leave it out."
        )
    if declared_labels(values) is None and are_measurements(labels):
        return None
    check_case(labels, name)
    marked = describe_marked_column(labels, name) if declared_labels(values) is None else None
    if marked is not None:
        cautions.append(f"{marked} Until then its values are used as labels.")
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)
    ranked = [i for i in np.argsort(-counts, kind="stable") if counts[i] > 1]
    identifier = bool(2 * counts[ranked].sum() < len(codes))
    if len(ranked) > _MAX_LEVELS or identifier:
        cautions.append(
            f"There are {len(labels):,} labels in {name}. Only those that repeat are used, and at "
            f"most {_MAX_LEVELS}; leave the column out if it is an identifier."
        )
    common = [labels[i - 1] if i else None for i in sorted(ranked[:_MAX_LEVELS])]
    return Levels(
        common, [x for x in common if x is not None] if identifier else labels, identifier
    )
