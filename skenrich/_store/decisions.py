"""Enrolment decisions, and the log that keeps them in memory."""

import copy
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skenrich._data.frames import take
from skenrich._data.records import record_digest, to_records
from skenrich._stats.randomisation import block_arms
from skenrich._typing import Array


class Decisions(NamedTuple):
    """Decisions for some candidates. `treatment` is −1 for those not accepted."""

    acceptance: Array
    propensity: Array
    treatment: Array

    @classmethod
    def blank(cls, size: int) -> "Decisions":
        """Return uninitialised arrays for `size` decisions."""
        return cls(np.empty(size), np.empty(size), np.empty(size, int))

    def frame(self, index: Any = None, **leading: Any) -> pd.DataFrame:
        """Return the decisions as the DataFrame that users see, after any `leading` columns."""
        refused = self.treatment < 0
        columns = leading | {
            "accepted": ~refused,
            "acceptance_probability": np.array(self.acceptance),
            "propensity": np.array(self.propensity),
            "treatment": pd.arrays.IntegerArray(self.treatment.astype(np.int64), refused),
        }
        return pd.DataFrame(columns, index=index, copy=False)


class Earlier(NamedTuple):
    """An earlier decision on an id, with the digest of the covariates that the candidate had then."""

    digest: str
    acceptance: float
    propensity: float
    treatment: int


class Candidates(NamedTuple):
    """Candidates with their probabilities of acceptance and of treatment.

    `strata` is given only under permuted blocks. `notes` has a value for each candidate (the date of
    entry), which a trial's file stores after the covariates of those who are enrolled.
    """

    X: Any
    ids: list[int | str] | None
    acceptance: Array
    propensity: Array
    strata: Array | None
    notes: list[Any] | None = None

    def take(self, rows: Array) -> "Candidates":
        """Return the candidates in the given rows. Their covariates are kept only if they have ids."""
        X = None
        ids = None
        if self.ids is not None:
            X = take(self.X, rows)
            ids = [self.ids[row] for row in rows]
        strata = None if self.strata is None else self.strata[rows]
        notes = None if self.notes is None else [self.notes[row] for row in rows]
        return Candidates(X, ids, self.acceptance[rows], self.propensity[rows], strata, notes)


class _Batch(NamedTuple):
    X: Any
    ids: list[int | str]
    decisions: Decisions


class Terms(NamedTuple):
    """The randomisation settings that are fixed when a stage opens."""

    seed: int
    n_subjects: int | None
    block_size: int | None
    stage: int = 2


def with_blocks(
    terms: Terms,
    treated: Array,
    accepted: Array,
    strata: Array,
    propensity: Array,
    enrolled_in: Callable[[int], int],
) -> Array:
    """Return `treated` with the arms of the accepted candidates assigned by permuted blocks.

    `enrolled_in(stratum)` gives the number of subjects whom that stratum has already enrolled.
    """
    treated = treated.copy()
    size = terms.block_size or 1
    for stratum in np.unique(strata[accepted]).tolist():
        rows = np.flatnonzero(accepted & (strata == stratum))
        start = enrolled_in(stratum)
        chance = propensity[rows[0]]
        treated[rows] = block_arms(terms.seed, stratum, start, len(rows), chance, size, terms.stage)
    return treated


def log_frame(decisions: Decisions, ids: Any, times: Any) -> pd.DataFrame:
    """Return the decisions as a DataFrame that begins with the columns ``id`` and ``time`` (UTC)."""
    return decisions.frame(id=ids, time=pd.to_datetime(times, utc=True).as_unit("us"))


class MemoryLog:
    """The in-memory log of a sampler without a file. It offers the same calls as `LogTables`."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._batches: list[_Batch] = []
        self._times: list[datetime] = []
        self._starts = [0]
        self._n_enrolled = 0
        self._strata: Counter[int] = Counter()
        self._positions: dict[str, int] = {}

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Self]:
        """Yield the log itself. It needs no lock, since `append` comes last and cannot fail half-way."""
        yield self

    def counts(self) -> tuple[int, int]:
        """Return the numbers of candidates screened and enrolled."""
        return self._starts[-1], self._n_enrolled

    def enrolled_in(self, stratum: int) -> int:
        """Return the number of subjects enrolled in one stratum, under permuted blocks."""
        return self._strata[stratum]

    def lookup(self, keys: Iterable[str]) -> dict[str, Earlier]:
        """Return the decision already made on each of these ids that has one."""
        found = {}
        for key in filter(self._positions.__contains__, keys):
            index = bisect_right(self._starts, self._positions[key]) - 1
            batch = self._batches[index]
            row = self._positions[key] - self._starts[index]
            digest = self.digests(take(batch.X, np.array([row])))[0][0]
            found[key] = Earlier(digest, *(values[row] for values in batch.decisions))
        return found

    def ids_since(self, position: int) -> list[int | str]:
        """Return the id of each decision from this position on, counting only those that have one."""
        newest = islice(reversed(self._positions), len(self._positions) - position)
        return list[int | str](newest)[::-1]

    def digests(self, X: Any) -> list[list[str]]:
        """Return each row's covariate digest in a list of one, to match `LogTables.digests`."""
        return [[record_digest(record)] for record in to_records(X)]

    def append(self, candidates: Candidates, treatment: Array) -> None:
        """Record the decisions on new candidates. A negative `treatment` means declined."""
        X, ids, acceptance, propensity, strata, _ = candidates
        start = self._starts[-1]
        accepted = treatment >= 0
        decisions = Decisions(acceptance, propensity, treatment)
        self._batches.append(_Batch(copy.deepcopy(X) if ids else None, ids or [], decisions))
        self._times.append(datetime.now(UTC))
        self._starts.append(start + len(accepted))
        self._n_enrolled += int(np.count_nonzero(accepted))
        self._positions.update((str(id_), start + row) for row, id_ in enumerate(ids or []))
        if strata is not None:
            self._strata.update(strata[accepted].tolist())

    def frame(self) -> pd.DataFrame:
        """Return all decisions as a DataFrame. Where no ids were given, the id is the screening order."""
        parts = zip(Decisions.blank(0), *(batch.decisions for batch in self._batches), strict=True)
        ids: Any = np.arange(self._starts[-1])
        if self._positions:
            ids = ids.tolist()
            for start, batch in zip(self._starts, self._batches, strict=False):
                ids[start : start + len(batch.ids)] = batch.ids
        times = pd.DatetimeIndex(self._times).repeat(np.diff(self._starts))
        return log_frame(Decisions(*map(np.concatenate, parts)), ids, times)
