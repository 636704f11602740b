"""From columns of labels to subgroup numbers, and the prevalence that goes with them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.frames import column, column_names, name_column
from skenrich._data.labels import (
    check_case,
    clean_key,
    declared_labels,
    factorise,
    has_look_alikes,
    keeping_spellings,
    label_order,
    match_labels,
)
from skenrich._data.problems import TOO_FEW, InsufficientDataError, listing, rows_of, warn
from skenrich._typing import Array

MAX_SUBGROUPS = 1000  # the log's stratum keys depend on this value
TILT_HINT = (
    "Merge subgroups, or leave subgroup=None for a continuous tilt, which needs no cut-offs."
)


@dataclass(frozen=True)
class Subgroups:
    """The columns that define subgroups, and the sorted labels: tuples if columns are crossed.

    `shown` lists the subgroups' numbers in the order that the user's categories declare.
    """

    positions: list[int]
    names: list[Any]
    labels: list[Any]
    shown: list[int]

    @classmethod
    def learn(cls, X: Any, subgroup: Any, argument: str = "subgroup") -> tuple["Subgroups", Array]:
        """Find the subgroups in X; also return the subgroup of each row."""
        positions = locate(X, subgroup, argument)
        names = [column_names(X)[position] for position in positions]
        parts = [column(X, position) for position in positions]
        codes, labels = cross(parts, names)
        flat = [part for label in labels for part in (label if len(names) > 1 else [label])]
        fractional = len({part for part in flat if isinstance(part, float)})
        if len(labels) > MAX_SUBGROUPS or (fractional > 5 and 4 * len(labels) > len(codes)):
            raise ValueError(
                f"{argument}={subgroup!r} gives {len(labels):,} distinct values in {len(codes):,} "
                f"rows: it is continuous, or over the limit of {MAX_SUBGROUPS:,}. {TILT_HINT}"
            )
        odd = [part for part in flat if not isinstance(part, str | int | float | pd.Interval)]
        if odd:
            raise TypeError(
                f"Subgroup labels must be text, numbers, booleans or intervals; got {odd[0]!r}. "
                "Convert the column with .astype(str)."
            )
        return cls(positions, names, labels, _declared_order(parts, labels)), codes

    def with_rare(self, prevalence: Any, largest_share: float) -> "Subgroups":
        """Add the subgroups that `prevalence` names, and that are rare enough to be absent by chance.

        Nothing is added unless every subgroup that was seen is named too, since a name that matches
        no subject is otherwise likely to be a misspelling.
        """
        if not isinstance(prevalence, Mapping | pd.Series):
            return self
        keys = [clean_key(key) for key, _ in prevalence.items()]
        places = match_labels(keys, self.labels)
        if None not in places or not set(places) >= set(range(len(self.labels))):
            return self
        shares = read_numbers([share for _, share in prevalence.items()], "prevalence")
        rare = [
            key
            for key, place, share in zip(keys, places, shares, strict=True)
            if place is None and share < largest_share and type(key) is type(self.labels[0])
        ]
        labels = sorted([*self.labels, *rare], key=label_order)
        shown = [labels.index(label) for label in [*(self.labels[j] for j in self.shown), *rare]]
        is_sorted = self.shown == sorted(self.shown)
        return replace(self, labels=labels, shown=sorted(shown) if is_sorted else shown)

    def codes(self, X: Any) -> Array:
        """Return the subgroup number of each row of X. Raise for a label that is not among the subgroups."""
        with keeping_spellings(has_look_alikes(self.labels)):
            codes, labels = cross([column(X, position) for position in self.positions], self.names)
        if labels == self.labels:
            return codes
        known = match_labels(labels, self.labels)
        unseen = [label for label, index in zip(labels, known, strict=True) if index is None]
        if unseen:
            raise InsufficientDataError(
                f"The subgroup {listing(unseen)} in {self.title} was not seen at the interim, so "
                f"the design has no plan for it. Its subgroups are {listing(self.labels)}.",
                TOO_FEW,
            )
        return np.array(known, dtype=np.intp)[codes]

    @property
    def title(self) -> str:
        """The names of the subgroup columns as a heading, such as "sex x region"."""
        return " x ".join(map(name_column, self.names))

    def array(self) -> Array:
        """Return the labels as a one-dimensional array."""
        kinds = {type(label) for label in self.labels}
        if kinds in ({bool}, {int}) or kinds <= {int, float}:
            return np.array(self.labels)
        return np.fromiter(self.labels, dtype=object, count=len(self.labels))

    def index(self) -> pd.Index:
        """Return the labels as the index of a table."""
        return pd.Index(self.array(), name=self.title, tupleize_cols=False)

    def find(self, label: Any) -> int | None:
        """Return the number of the subgroup that a user's label names, or None."""
        return match_labels([clean_key(label)], self.labels)[0]

    def arrange(self, values: Any, name: str, item: str) -> Any:
        """Return a value for each subgroup: a dict or Series matched by label, and a list unchanged."""
        if isinstance(values, Mapping | pd.Series):
            return by_label(values, self.labels, name, item)
        for caution in self.order_cautions(values, name):
            warn(caution)
        return values

    def order_cautions(self, values: Any, name: str) -> list[str]:
        """Return a warning message if a plain list could have been meant in the declared category order."""
        if isinstance(values, Mapping | pd.Series) or self.shown == sorted(self.shown):
            return []
        if len(set(np.ravel(values).tolist())) < 2:
            return []
        message = (
            f"{name} is a list, so it is read in sorted order ({listing(self.labels)}) and not in "
            f"the order that {self.title} declares ({listing(self.labels[j] for j in self.shown)}). "
            "Give it as a dict, by label."
        )
        return [message]

    def read_prevalence(self, prevalence: Any) -> Array:
        """Return the checked prevalence of each subgroup in label order, from a mapping or a sequence."""
        prevalence = self.arrange(prevalence, "prevalence", "share")
        size = len(read_numbers(prevalence, "prevalence"))
        if size != len(self.labels):
            message = (
                f"prevalence has {size} shares, but Stage 1 has {len(self.labels)} subgroups: "
                f"{listing(self.labels)}. Give one share for each, in that order."
            )
            if size > len(self.labels):
                raise InsufficientDataError(message, TOO_FEW)
            raise ValueError(message)
        return read_shares(prevalence)


def has_labels(values: Any) -> bool:
    """Return whether values are named by a dict's keys, or by an index other than pandas' default."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return not values.index.equals(pd.RangeIndex(len(values)))
    return isinstance(values, Mapping)


def by_label(values: Any, labels: list[Any], name: str, item: str) -> list[Any]:
    """Return the values of a dict or a Series in the order of `labels`, each of which it must name once."""
    keys = [clean_key(label) for label, _ in values.items()]
    places = match_labels(keys, labels)
    unknown = [key for key, place in zip(keys, places, strict=True) if place is None]
    if unknown:
        raise InsufficientDataError(
            f"{name} names {listing(unknown)}, which has no Stage 1 subjects. The subgroups are "
            f"{listing(labels)}; merge or remove the others.",
            TOO_FEW,
        )
    given = {place: value for place, (_, value) in zip(places, values.items(), strict=True)}
    if len(given) < len(keys):
        raise ValueError(f"{name} repeats a label: {listing(values.keys())}.")
    absent = [label for place, label in enumerate(labels) if place not in given]
    if absent:
        raise ValueError(f"{name} gives no {item} for the subgroup {listing(absent)}.")
    return [given[place] for place in range(len(labels))]


def _declared_order(parts: list[Any], labels: list[Any]) -> list[int]:
    ranks = [{x: i for i, x in enumerate(declared_labels(part) or [])} for part in parts]

    def place(index: int) -> list[Any]:
        label = labels[index] if len(parts) > 1 else [labels[index]]
        return [(rank.get(x, 0), label_order(x)) for rank, x in zip(ranks, label, strict=True)]

    return sorted(range(len(labels)), key=place) if any(ranks) else list(range(len(labels)))


def read_shares(prevalence: Any) -> Array:
    """Return positive shares rescaled to sum to one. The input may have been rounded to two decimals."""
    shares = read_numbers(prevalence, "prevalence")
    if not (shares > 0).all():
        raise ValueError(f"Each prevalence must lie in (0, 1]; got {listing(shares)}.")
    if abs(shares.sum() - 1) > min(0.005 * len(shares), 0.02) + 1e-12:
        raise ValueError(f"prevalence must sum to 1, but sums to {shares.sum():.6g}.")
    return np.asarray(shares / shares.sum())


def locate(X: Any, keys: Any, argument: str) -> list[int]:
    """Return the positions of the columns named by `keys`. An integer that names no column is a position."""
    names = column_names(X)
    positions = []
    for key in keys if isinstance(keys, list | tuple | np.ndarray | pd.Index) else [keys]:
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise TypeError(
                f"{argument} must be a column name or position in X, or a list of them; got a "
                f"{type(key).__name__}."
            )
        if names.count(key) > 1:
            raise ValueError(
                f"{argument}={key!r} names {names.count(key)} columns of X; rename one."
            )
        if key in names:
            positions.append(names.index(key))
        elif not isinstance(key, str) and -len(names) <= int(key) < len(names):
            positions.append(int(key) % len(names))
        else:
            raise ValueError(
                f"{argument}={key!r} is not among the columns of X: {listing(names, 30)}."
            )
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"{argument} must name one or more different columns; got {keys!r}.")
    return positions


def cross(parts: list[Any], names: list[Any]) -> tuple[Array, list[Any]]:
    """Return the row codes and sorted labels of the combinations that occur in the columns `parts`."""
    factors = []
    for part, name in zip(parts, names, strict=True):
        codes, labels = factorise(part, f"column {name!r}")
        check_case(labels, f"Column {name!r}")
        if np.count_nonzero(codes < 0):
            raise ValueError(
                f"Column {name!r} has a missing label (NaN, None or blank) in {rows_of(codes < 0, part)}. "
                "Fill it in, or give those subjects a label of their own."
            )
        factors.append((codes, labels))
    codes, labels = factors[0]
    if len(factors) == 1:
        return codes, labels
    labels = [(label,) for label in labels]
    for inner, values in factors[1:]:
        codes, pairs = pd.factorize(codes * len(values) + inner, sort=True)
        labels = [(*labels[pair // len(values)], values[pair % len(values)]) for pair in pairs]
    return codes, labels
