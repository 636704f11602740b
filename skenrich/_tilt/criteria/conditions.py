"""Eligibility criteria: who meets them, and how they read. Their fields are part of the design format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skenrich._data.columns import read_numbers
from skenrich._data.encoding import Levels
from skenrich._data.frames import column, describe_column, name_column
from skenrich._data.labels import factorise
from skenrich._data.suspect_values import warn_of_new_codes
from skenrich._data.trial import Covariates
from skenrich._typing import Array

_COMPARISONS = {">": np.greater, "<=": np.less_equal, "=": np.equal}


def compare(numbers: Array, relation: str, cut: float) -> Array:
    """Return whether each number stands in this `relation` to the `cut`.

    A number that equals the cut in single precision counts as the cut itself, so the answer does not
    depend on how a value was stored.
    """
    numbers = np.where(numbers == float(np.float32(cut)), cut, numbers)
    return np.asarray(_COMPARISONS[relation](numbers, cut))


def _spell(label: Any) -> str:
    """Write a label, in quotes if it could be read as several labels or conditions."""
    if label is None:
        return "blank"
    is_ambiguous = any(mark in str(label) for mark in (",", " and ", "(", ")"))
    return f'"{label}"' if is_ambiguous else str(label)


@dataclass(frozen=True)
class Condition:
    """One condition on a column: a comparison with a number, or membership "in" some labels.

    `seen` is what the look saw of the column: every label, or the least and the greatest number. If that
    is a single value, the column is a flag, in which a blank means no. The label None is that blank.
    """

    position: int
    name: str
    relation: str
    value: Any
    seen: list[Any]

    @classmethod
    def on(
        cls, X: Covariates, position: int, relation: str, value: Any, seen: list[Any]
    ) -> "Condition":
        """Build a condition on the column of `X` at `position`, taking its name from `X`."""
        return cls(position, name_column(X.names[position]), relation, value, seen)

    def __str__(self) -> str:
        if self.relation != "in":
            number = np.format_float_positional(self.value, trim="-")
            return f"{self.name} {self.relation} {number}"
        if len(self.value) == 1:
            return f"{self.name} is {_spell(self.value[0])}"
        return f"{self.name} in ({', '.join(map(_spell, self.value))})"

    @property
    def is_on_flag(self) -> bool:
        """Whether the look saw only one value in the column, and otherwise blanks."""
        return len(set(self.seen)) == 1

    def holds(self, X: Covariates) -> Array:
        """Return whether each row meets the condition. An unknown value or a new label does not."""
        name = describe_column(X.names[self.position])
        values = column(X.table, self.position)
        if self.relation == "in":
            return np.asarray(
                np.any(Levels(self.value, self.seen, False).encode(values, name), axis=0)
            )
        numbers = read_numbers(values, name)
        low, high = np.array(self.seen)[:, None]
        warn_of_new_codes(X.table, np.array([self.position]), numbers[:, None], low, high)
        return compare(numbers, self.relation, self.value)

    def is_unknown(self, X: Covariates) -> Array:
        """Return whether each row lacks its value. A flag's blank is a value."""
        if self.is_on_flag:
            return np.zeros(len(X), bool)
        name = describe_column(X.names[self.position])
        values = column(X.table, self.position)
        if self.relation == "in":
            return np.asarray(factorise(values, name)[0] < 0)
        return np.asarray(np.isnan(read_numbers(values, name)))


@dataclass(frozen=True)
class Criteria:
    """Eligibility criteria: conditions that must all hold. With no conditions, everyone is eligible."""

    conditions: tuple[Condition, ...] = ()

    def __str__(self) -> str:
        return " and ".join(map(str, self.conditions)) or "everyone"

    @property
    def names(self) -> list[str]:
        """The names of the columns that the conditions read."""
        return list(dict.fromkeys(condition.name for condition in self.conditions))

    @property
    def flags(self) -> list[str]:
        """The names of the columns in which a blank means no."""
        return list(dict.fromkeys(x.name for x in self.conditions if x.is_on_flag))

    @property
    def required(self) -> list[str]:
        """The names of the columns that are not flags, whose values must be known."""
        return [name for name in self.names if name not in self.flags]

    def are_met(self, X: Covariates) -> Array:
        """Return whether each row meets every condition."""
        are_met = np.ones(len(X), bool)
        for condition in self.conditions:
            are_met &= condition.holds(X)
        return are_met

    def are_undecided(self, X: Covariates) -> Array:
        """Return whether each row fails the criteria only because a value is missing."""
        could_be_met = np.ones(len(X), bool)
        for condition in self.conditions:
            could_be_met &= condition.holds(X) | condition.is_unknown(X)
        return could_be_met & ~self.are_met(X)
