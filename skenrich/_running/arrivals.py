"""Reading a user's list of candidates into the trial's columns, ids and clock."""

import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import (
    as_column,
    check_aligned,
    check_lengths,
    id_column,
    is_blank,
    is_polars,
    read_ids,
)
from skenrich._data.frames import as_candidates, column, column_names, is_frame, select, take
from skenrich._data.labels import appearance
from skenrich._data.problems import listing, rows_of
from skenrich._data.records import to_cells
from skenrich._running.dates import Clock
from skenrich._running.history import History
from skenrich._store.decisions import Decisions
from skenrich._typing import Array

_FEWEST_TO_TELL = 5
_LEAKS = ("id", "date", "treatment", "arm", "outcome", "event")
# What pandas and polars call a column without a header.
_NO_HEADER = re.compile(r"\s*|Unnamed: \d+|__UNNAMED__\d+|_duplicated_\d+")


class Arrivals(NamedTuple):
    """Candidates with the trial's columns in its order, and without the list's blank rows."""

    X: Any
    ids: list[int | str]
    days: Array  # the dates of entry; NaN if no date was given
    clock: Clock | None
    labels: Any  # the index of the whole list
    is_given: Array  # for each row of the whole list, whether it is a candidate's

    @property
    def keys(self) -> list[str]:
        """The ids as text, which is how the trial's file stores them."""
        return list(map(str, self.ids))

    def take(self, rows: Array) -> "Arrivals":
        """Return the candidates at these positions."""
        ids = [self.ids[row] for row in rows]
        return self._replace(X=take(self.X, rows), ids=ids, days=self.days[rows])

    def own(self, values: Any, name: str) -> Any:
        """Return `values`, which has one for each row of the whole list, without the blank rows."""
        values = as_column(values, name)
        check_lengths(**{"X": self.is_given, name: values})
        stray = ~self.is_given & ~is_blank(values)
        if stray.any():
            raise ValueError(f"{name} has a value in {rows_of(stray)}, where X and ids are blank.")
        return values[self.is_given]

    def answer(self, decisions: Decisions) -> pd.DataFrame:
        """Return the decisions with a row for each row of the list. A blank row is not accepted."""
        size = len(self.is_given)
        whole = Decisions(np.full(size, np.nan), np.full(size, np.nan), np.full(size, -1))
        for values, own in zip(whole, decisions, strict=True):
            values[self.is_given] = own
        return whole.frame(self.labels)


def read_arrivals(
    history: History, X: Any, ids: Any, date: Any, *, empty: list[Any], needs_dates: bool = True
) -> Arrivals:
    """Read a call's candidates, ids and dates. X may omit the `empty` columns, which never had a value."""
    X = _as_table(X, history.template, empty)
    if ids is None:
        raise ValueError(
            "A trial needs ids=, so that nobody is screened twice. If they are the index of X, give "
            "ids=X.index."
        )
    check_aligned(X=X, ids=ids, date=date)
    ids = id_column([ids] if np.isscalar(ids) else ids, "ids")
    check_lengths(X=X, ids=ids)
    is_given = ~is_blank(ids)
    if not is_given.all():
        is_given |= ~np.all([is_blank(column(X, j)) for j in range(X.shape[1])], axis=0)
    labels = X.index if is_frame(X) else None
    ids = read_ids(ids[is_given], "ids")
    X = take(X, np.flatnonzero(is_given))
    if len(ids) and history.template is None:
        _refuse_leaks(X, ids)
    elif len(ids):
        X = _like(X, history.template, empty)
    if date is None and needs_dates and history.terms.endpoint == "survival":
        raise ValueError("A survival trial needs date=, on which each candidate is randomised.")
    clock, days = _read_entry_dates(history.clock, date, is_given)
    return Arrivals(X, ids, days, clock, labels, is_given)


def _as_table(X: Any, template: Any, empty: list[Any]) -> Any:
    """Return X as an array, or as a pandas frame whose dtypes the trial's file can store."""
    if isinstance(X, dict | pd.Series):
        needed = [] if template is None else [x for x in column_names(template) if x not in empty]
        is_one = isinstance(X, dict) or (needed and set(needed) <= set(X.keys()))
        is_one = is_one and not any(np.ndim(value) for _, value in X.items())
        X = as_candidates(X, list(X.keys()) if is_one else [])
    X = as_candidates(X, [])
    if is_polars(X):
        X = pd.DataFrame(to_cells(X), columns=X.columns).infer_objects()
    if not is_frame(X):
        return X
    X = X.copy(deep=False)
    kept = []
    for position, name in enumerate(X.columns):
        values = column(X, position)  # which makes an Arrow dictionary a categorical
        if pd.api.types.infer_dtype(values) == "decimal":
            values = pd.Series([x if isinstance(x, Decimal) else None for x in values], dtype=float)
        X.isetitem(position, values.array if values.dtype != object else values)
        if not (_NO_HEADER.fullmatch(str(name)) and len(X) and is_blank(values).all()):
            kept.append(position)
    return select(X, kept)


def _refuse_leaks(X: Any, ids: list[int | str]) -> None:
    """Raise if a column of X seems to hold the ids, a date, the arm or the outcome."""
    for position, name in enumerate(column_names(X)):
        is_named_so = appearance(str(name)).casefold() in _LEAKS
        if is_named_so or (len(ids) >= _FEWEST_TO_TELL and list(column(X, position)) == ids):
            raise ValueError(
                f"X has the column {name!r}, but must hold only what was known of a candidate before "
                "randomisation, without ids or dates. Leave it out, or rename it if it is such a covariate."
            )


def _like(X: Any, template: Any, empty: list[Any]) -> Any:
    """Return X with the template's columns, under its names and in its order."""
    names = column_names(template)
    own = {appearance(name): name for name in names}
    given = [x if x in names else own.get(appearance(x), x) for x in column_names(X)]
    if is_frame(X):
        X = X.set_axis(given, axis=1)
        for name in [x for x in empty if x not in given]:
            X[name] = np.nan
    if set(column_names(X)) != set(names) or X.shape[1] != len(names):
        raise ValueError(
            f"The trial has the columns {listing(names, 30)}, but X has {listing(given, 30)}."
        )
    return select(X, [column_names(X).index(name) for name in names])


def _read_entry_dates(
    clock: Clock | None, date: Any, is_given: Array
) -> tuple[Clock | None, Array]:
    if date is None or not is_given.any():
        return clock, np.full(is_given.sum(), np.nan)
    clock = clock or Clock.of(date, "date")
    days = clock.read(date, "date")
    if not np.ndim(date):
        days = np.repeat(days, len(is_given))
    check_lengths(X=is_given, date=days)
    if np.isnan(days[is_given]).any():
        raise ValueError(f"date is missing in {rows_of(np.isnan(days) & is_given)}.")
    return clock, days[is_given]
