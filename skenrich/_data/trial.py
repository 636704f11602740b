"""What the input layer passes down: checked covariates, encoded at most once, and their outcomes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skenrich._data.columns import read_numbers
from skenrich._data.encoding import Encoder, Encoding, all_numbers, encode
from skenrich._data.frames import column, column_names, describe_column, take
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import is_quiet, warn
from skenrich._data.subgroups import Subgroups
from skenrich._data.suspect_values import is_code, warn_of_codes, warn_of_repeated_ids
from skenrich._typing import Array


class Covariates:
    """A checked table of covariates. A user's learner gets `table` as given, and ours get it encoded."""

    def __init__(self, table: Any) -> None:
        self.table = table
        self._matrix: tuple[Encoder, Array] | None = None
        self._codes: tuple[Subgroups, Array] | None = None

    def __len__(self) -> int:
        return int(self.table.shape[0])

    @property
    def names(self) -> list[Any]:
        """The names of the columns, or their positions."""
        return column_names(self.table)

    def take(self, rows: Array) -> "Covariates":
        """Return the given rows, which share this table's encoding."""
        return _Rows(self, rows)

    @cached_property
    def encoding(self) -> Encoding:
        """The encoding of every column that can be encoded, for uses that can do without the others."""
        return encode(self.table)

    @cached_property
    def numbers(self) -> Array | None:
        """The table as a matrix if it is all numbers with none missing, and otherwise None.

        Any subset of such rows is its own encoding.
        """
        numbers = all_numbers(self.table)
        return None if numbers is None or np.isnan(numbers).any() else numbers

    @property
    def own_matrix(self) -> Array:
        """The matrix of `encoding`, without fitting an encoder if the table is already complete numbers."""
        return self.encoding.matrix if self.numbers is None else self.numbers

    def apart(self, rows: Array) -> "Covariates":
        """Return the given rows with an encoding that is learned from them alone."""
        return Covariates(take(self.table, rows)) if self.numbers is None else self.take(rows)

    def encoder(self) -> Encoder:
        """Return the encoder of all the columns, for a model to keep.

        Raise if a column cannot be encoded, and issue the encoding's warnings once.
        """
        encoder, _, fault, cautions = self.encoding
        if fault is not None:
            raise fault
        while cautions and not is_quiet():
            warn(cautions.pop(0))
        return encoder

    def warn_of_codes(self) -> None:
        """Warn of any value in a numeric column that looks like a missing-value code, such as 999."""
        encoder = self.encoding.encoder
        names = self.names
        for position in encoder.numeric[is_code(encoder.low) | is_code(encoder.high)].tolist():
            name = describe_column(names[position])
            warn_of_codes(read_numbers(column(self.table, position), name), name)

    def learn_subgroups(self, subgroup: Any) -> Subgroups:
        """Find the subgroups that the columns named by `subgroup` define, and cache each row's subgroup."""
        self._codes = Subgroups.learn(self.table, subgroup)
        return self._codes[0]

    def codes(self, subgroups: Subgroups) -> Array:
        """Return the subgroup number of each row. It is cached, because an analysis asks several times."""
        if self._codes is None or self._codes[0] != subgroups:
            self._codes = subgroups, subgroups.codes(self.table)
        return self._codes[1]

    def matrix(self, encoder: Encoder) -> Array:
        """Return the rows as a numeric matrix, encoded by a fitted model's `encoder`."""
        if "encoding" in vars(self) and encoder is self.encoding.encoder:
            return self.encoding.matrix
        if self._matrix is None or self._matrix[0] is not encoder:
            self._matrix = encoder, encoder.transform(self.table, self.numbers)
        return self._matrix[1]


class _Rows(Covariates):
    """A lazy subset of a table's rows, copied only in the forms that are asked for."""

    def __init__(self, whole: Covariates, rows: Array) -> None:
        self._whole = whole
        self._rows = rows
        self._matrix = None
        self._codes = None

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def names(self) -> list[Any]:
        return self._whole.names

    def warn_of_codes(self) -> None:
        self._whole.warn_of_codes()  # so that the warning has the user's own row numbers

    @cached_property
    def table(self) -> Any:
        return take(self._whole.table, self._rows)

    @cached_property
    def numbers(self) -> Array | None:
        return None if self._whole.numbers is None else self._whole.numbers.take(self._rows, axis=0)

    @cached_property
    def encoding(self) -> Encoding:
        encoder, matrix, fault, cautions = self._whole.encoding
        return Encoding(encoder, matrix[self._rows], fault, cautions)


@dataclass(frozen=True)
class Trial(Outcomes):
    """Checked subjects: the columns of `y`, and their covariates."""

    X: Covariates

    @classmethod
    def of(cls, X: Covariates, outcomes: Outcomes) -> Self:
        """Combine covariates and their outcomes into a `Trial`."""
        return cls(
            outcomes.outcome,
            outcomes.treatment,
            outcomes.stage,
            outcomes.propensity,
            X,
            kind=outcomes.kind,
            weighting=outcomes.weighting,
            times=outcomes.times,
        )

    def take(self, rows: Array) -> Self:
        """Return the subjects in the given rows, whose covariates share this trial's encoding."""
        return self.of(self.X.take(rows), Outcomes.take(self, rows))

    def apart(self, rows: Array) -> Self:
        """Return the subjects in `rows`, with their covariates encoded from those rows alone.

        `rows` must be in increasing order.
        """
        if len(rows) == len(self):
            return self
        return self.of(self.X.apart(rows), Outcomes.take(self, rows))


def read_trial(table: Any, outcomes: Outcomes) -> Trial:
    """Return the `Trial` to fit on, and warn of missing-value codes in the outcome and of repeated ids."""
    if not is_quiet():
        if outcomes.times is None:
            warn_of_codes(outcomes.outcome, "the outcome")
        warn_of_repeated_ids(table, outcomes.treatment)
    return Trial.of(Covariates(table), outcomes)
