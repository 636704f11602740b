"""A scenario's subgroups, and the values that a user gives for each of them."""

import copy
import math
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.labels import check_case, clean_key, label_order
from skenrich._data.problems import listing, warn
from skenrich._data.subgroups import by_label, has_labels, read_shares
from skenrich._typing import Array
from skenrich.simulation._scenarios.model import Cohort, Population, TrueModel


class Grouped(TrueModel):
    """A model whose only covariate is a column of subgroups. Without `labels`, they count from 0."""

    column = "subgroup"
    means: Array
    variances: Array

    def __init__(self, labels: list[Any] | None, prevalence: Any, size: int) -> None:
        self.labels = labels
        self.prevalence = np.full(size, 1 / size) if prevalence is None else read_shares(prevalence)
        if len(self.prevalence) != size:
            raise ValueError(f"prevalence has {len(self.prevalence)} shares for {size} subgroups.")
        if labels is not None and len(labels) != size:
            raise ValueError(f"There are {size} values for the subgroups {listing(labels)}.")

    def _cohort(self, groups: Array) -> Cohort:
        values = groups if self.labels is None else pd.Categorical.from_codes(groups, self.labels)
        X = pd.DataFrame({self.column: values})
        return Cohort(X, self.means[groups], self.variances[groups], groups)

    def renamed(self, column: str) -> "Grouped":
        model = copy.copy(self)
        model.column = column
        return model

    def table(self) -> pd.DataFrame:
        return self._cohort(np.arange(len(self.prevalence))).X

    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        return self._cohort(rng.choice(len(self.prevalence), size, p=self.prevalence))

    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        effects = self.effects_of(np.arange(len(self.prevalence)))
        return Population(self.table(), self.prevalence, self.means, self.variances, effects)


def align(**arguments: Any) -> tuple[list[Any] | None, list[Any]]:
    """Match per-subgroup arguments by label, and return the labels and the arguments in that order.

    The first argument that has labels sets the order. The labels are None if no argument has any, or
    if they are just 0, 1, 2 and so on.
    """
    named = {name: _as_pairs(x) for name, x in arguments.items() if has_labels(x)}
    if not named:
        return None, list(arguments.values())
    source, first = next(iter(named.items()))
    labels = list(dict.fromkeys(clean_key(label) for label, _ in first.items()))
    if None in labels:
        raise ValueError(f"{source} has a missing label.")
    check_case(labels, source)
    counting = set(labels) == set(range(len(labels))) and bool not in map(type, labels)
    labels = sorted(labels) if counting else labels
    lists = [
        name
        for name, x in arguments.items()
        if name not in named and np.unique(np.ravel(x)).size > 1
    ]
    if lists and labels != sorted(labels, key=label_order):
        warn(
            f"{lists[0]} is a list, so it is read in the order of {source}: {listing(labels)}. "
            "Give it as a dict, by label."
        )
    values = arguments | {name: by_label(x, labels, name, "value") for name, x in named.items()}
    # One column cannot hold the tuples of crossed subgroups.
    labels = [", ".join(map(str, x)) if isinstance(x, tuple) else x for x in labels]
    return None if counting else labels, list(values.values())


def _as_pairs(values: Any) -> Any:
    """Turn a DataFrame, such as an SD for each arm, into a Series of its rows by subgroup label."""
    if isinstance(values, pd.DataFrame):
        return pd.Series(values.to_numpy().tolist(), values.index)
    return values


def some_numbers(values: Any, name: str) -> Array:
    """Return `values` as an array; raise if it is empty or holds a NaN."""
    numbers = read_numbers(values, name)
    if not len(numbers) or np.isnan(numbers).any():
        raise ValueError(f"{name} must be one or more numbers, none of them missing (NaN).")
    return numbers


def per_row(values: Any, name: str, size: int) -> Array:
    """Return an array of `size` numbers, from one number for all rows or one for each."""
    if isinstance(values, int | float) and math.isfinite(values):
        return np.full(size, float(values))
    is_floats = type(values) is np.ndarray and values.dtype == float and values.shape == (size,)
    if is_floats and np.isfinite(values).all():  # a fast path, as this runs in every trial
        return np.asarray(values)
    numbers = some_numbers([values] if np.ndim(values) == 0 else values, name)
    if np.ndim(values) and len(numbers) != size:
        raise ValueError(f"{name} must be one number or {size:,} of them; got {len(numbers):,}.")
    return numbers if len(numbers) == size else numbers.repeat(size)
