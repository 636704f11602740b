"""The enrolment log on disk: one SQLite file."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.plain import from_plain, plain_names
from skenrich._data.records import record_digest, to_records
from skenrich._data.settings import entropy
from skenrich._store import format1
from skenrich._store.atomic import staged
from skenrich._store.database import DamageError, transaction
from skenrich._store.decisions import Candidates, Decisions, Earlier, Terms, log_frame
from skenrich._store.log_format import (
    APPLICATION_ID,
    HEADER,
    LOG_VERSION,
    ROW,
    Row,
    check_content,
    check_layout,
    checksum,
    schema,
)
from skenrich._typing import Array
from skenrich._version import __version__

_DECISION = "acceptance_probability, propensity, coalesce(treatment, -1)"


def read_log(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read an enrolment log, without its design.

    Parameters
    ----------
    path : str or path-like
        The `log` of a :class:`~skenrich.TiltSampler`.

    Returns
    -------
    DataFrame
        A row for each candidate screened, in order: ``id``, ``time`` (UTC), ``accepted``,
        ``acceptance_probability``, ``propensity`` and ``treatment``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skenrich import KLEnrichmentDesigner, TiltSampler, read_log
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    >>> path = pathlib.Path(tempfile.mkdtemp(), "log.sqlite")
    >>> _ = TiltSampler(design, log=path).screen(X[:2], ids=["A-1", "A-2"])
    >>> read_log(path)["id"].tolist()
    ['A-1', 'A-2']
    """
    with open_log(Path(path)) as book:
        return book.frame()


class Identity(NamedTuple):
    """The design that a log belongs to."""

    fingerprint: str
    greater_is_better: bool
    columns: list[Any]


class Book:
    """The log within one transaction. Making one checks its layout, its header and its last row."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection, self._execute = connection, connection.execute
        self.version = check_layout(connection, path)
        # Format 1 has no checksums, and a log stays in the format that it began in.
        self._checksum = "checksum" if self.version > 1 else "0"
        headers = self._execute(f"SELECT {HEADER}, {self._checksum} FROM trial").fetchall()
        self._last, self._running = self._row("ORDER BY position DESC")
        if len(headers) != 1:
            raise DamageError("it has no header")
        *self._header, stored = headers[0]
        if self.version > 1 and stored != checksum([self._header], self._running):
            raise DamageError("its header or its last rows do not match their checksum")
        with _as_damage():
            fingerprint, greater, columns, seed, *sizes = self._header[:6]
            self.identity = Identity(fingerprint, bool(greater), from_plain(json.loads(columns)))
            self.terms = Terms(int(seed), *sizes)

    def _row(self, clause: str, *values: Any) -> tuple[Row | None, int]:
        """The first row that a clause finds, checked, with its running checksum."""
        query = f"SELECT {ROW}, {self._checksum} FROM decisions {clause} LIMIT 1"
        found = self._execute(query, values).fetchone()
        if found is None:
            return None, 0
        row = Row(*found[:-1])
        if self.version > 1:
            query = "SELECT checksum FROM decisions WHERE position = ?"
            (previous,) = self._execute(query, (row.position - 1,)).fetchone() or (0,)
            if not isinstance(previous, int) or checksum([row], previous) != found[-1]:
                raise DamageError(f"decision {row.position:,} does not match its checksum")
        return row, found[-1]

    def check_content(self) -> None:
        """Check all of it."""
        with _as_damage():
            check_content(self._connection, self.version, self.terms, self._running)

    def counts(self) -> tuple[int, int]:
        """How many were screened, and how many enrolled."""
        return (0, 0) if self._last is None else (self._last.position + 1, self._last.n_enrolled)

    def enrolled_in(self, stratum: int) -> int:
        """How many were enrolled in one subgroup, under permuted blocks."""
        row, _ = self._row("WHERE stratum = ? ORDER BY stratum_count DESC", stratum)
        return 0 if row is None else row.stratum_count or 0

    def lookup(self, keys: Iterable[str]) -> dict[str, Earlier]:
        """The decisions already made on these ids."""
        rows = (self._row("WHERE id = ?", key)[0] for key in keys)
        return {
            x.id: Earlier(
                x.covariate_digest,
                x.acceptance_probability,
                x.propensity,
                -1 if x.treatment is None else x.treatment,
            )
            for x in rows
            if x is not None
        }

    def records(self, X: Any) -> list[tuple[list[Any], str]]:
        """Each row of covariates as this format keeps it, with its digest."""
        if self.version == 1:
            return [(record, format1.record_digest(record)) for record in format1.to_records(X)]
        return [(record, record_digest(record)) for record in to_records(X)]

    def append(self, candidates: Candidates, treatment: Array) -> None:
        """Record new decisions. Covariates are kept only for those who are enrolled."""
        (start, n_enrolled), now, rows = self.counts(), _now(), []
        X, ids, acceptance, propensity, strata = candidates
        sizes = {} if strata is None else {j: self.enrolled_in(j) for j in set(strata.tolist())}
        for index, (id_, (record, digest)) in enumerate(
            zip(ids or [], self.records(X), strict=True)
        ):
            arm = stratum = count = covariates = None
            if treatment[index] >= 0:
                arm, covariates = int(treatment[index]), json.dumps(record)
                n_enrolled += 1
                if strata is not None:
                    stratum = int(strata[index])
                    sizes[stratum] = count = sizes[stratum] + 1
            who = start + index, str(id_), int(isinstance(id_, int)), now
            chances = float(acceptance[index]), float(propensity[index])
            self._last = Row(*who, *chances, arm, n_enrolled, stratum, count, digest, covariates)
            self._running = checksum([self._last], self._running)
            rows.append((*self._last, self._running) if self.version > 1 else self._last)
        marks = ", ".join("?" * len(rows[0]))
        self._connection.executemany(f"INSERT INTO decisions VALUES ({marks})", rows)
        if self.version > 1:
            self._execute(
                "UPDATE trial SET checksum = ?", [checksum([self._header], self._running)]
            )

    def frame(self) -> pd.DataFrame:
        """All decisions so far."""
        query = f"SELECT id, id_is_number, time, {_DECISION} FROM decisions ORDER BY position"
        rows = self._execute(query).fetchall()
        with _as_damage():
            numbers = np.array([row[3:] for row in rows], dtype=float).reshape(-1, 3).T
            ids = [int(row[0]) if row[1] else row[0] for row in rows]
            return log_frame(Decisions(*numbers), ids, [row[2] for row in rows])

    def covariates(self) -> list[list[Any]]:
        """The covariates of the enrolled, in order."""
        rows = self._execute(
            "SELECT covariates, covariate_digest FROM decisions WHERE treatment IS NOT NULL "
            "ORDER BY position"
        ).fetchall()
        with _as_damage():
            records = [json.loads(text) for text, _ in rows]
            if self.version == 1 and [*map(format1.record_digest, records)] != [x for _, x in rows]:
                raise DamageError("some covariates do not match their digest")
        return records


class FileLog:
    """A sampler's log file. No connection outlives a call, so it is safe across forks and threads."""

    def __init__(self, path: Path, identity: Identity, asked: dict[str, int | None]) -> None:
        self.path, self._fingerprint = path.absolute(), identity.fingerprint
        if not self.path.exists():
            terms = Terms(entropy(asked["random_state"]), asked["n_subjects"], asked["block_size"])
            try:
                _create(self.path, identity, terms)
            except OSError as error:
                if not self.path.exists():  # else another process was quicker
                    raise OSError(f"Could not use the enrolment log {path}: {error}.") from error
        with open_log(self.path) as book:
            self.terms, self._seen = (
                self._check(book),
                (book.counts(), self.path.stat().st_mtime_ns),
            )
        if asked["random_state"] not in (None, self.terms.seed):
            raise ValueError(
                f"{path} was started with another seed. Leave random_state=None to go on with it."
            )
        for name in ("n_subjects", "block_size"):
            if asked[name] not in (None, getattr(self.terms, name)):
                raise ValueError(
                    f"{path} was started with {name}={getattr(self.terms, name)}, not {asked[name]}. "
                    "That cannot change during enrolment."
                )

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Book]:
        """Read or write under one lock; a write is on disk when the block ends."""
        with transaction(self.path, write=write) as connection:
            book, (counts, modified) = Book(connection, self.path), self._seen
            if self._check(book) != self.terms or book.counts() < counts:
                raise ValueError(
                    f"{self.path} was replaced by another log, or an older copy, while it was in use."
                )
            if book.counts() == counts and self.path.stat().st_mtime_ns != modified:
                book.check_content()  # something other than a sampler has written to it
            yield book
        self._seen = book.counts(), self.path.stat().st_mtime_ns

    def _check(self, book: Book) -> Terms:
        if book.identity.fingerprint != self._fingerprint:
            raise ValueError(
                f"{self.path} belongs to the design with fingerprint {book.identity.fingerprint}, not "
                f"{self._fingerprint}. Load the locked design that started it, or use a new log."
            )
        return book.terms


@contextmanager
def open_log(path: Path) -> Iterator[Book]:
    """A log to read, once all of it has been checked."""
    with transaction(path) as connection:
        book = Book(connection, path)
        book.check_content()
        yield book


def _create(path: Path, identity: Identity, terms: Terms) -> None:
    """A log appears whole, so an empty file is never one of ours that is about to begin."""
    columns = json.dumps(plain_names(identity.columns))
    header = [identity.fingerprint, int(identity.greater_is_better), columns, str(terms.seed)]
    header += [*terms[1:], _now(), __version__]
    with staged(path, overwrite=False) as scratch, transaction(scratch, name=path) as connection:
        connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        connection.execute(f"PRAGMA user_version = {LOG_VERSION}")
        for statement in schema(LOG_VERSION):
            connection.execute(statement)
        connection.execute(
            f"INSERT INTO trial VALUES (?{', ?' * 8})", [*header, checksum([header], 0)]
        )


@contextmanager
def _as_damage() -> Iterator[None]:
    """A stored value that cannot be read was not written by us."""
    try:
        yield
    except (ArithmeticError, LookupError, MemoryError, TypeError, ValueError) as error:
        raise DamageError(f"a value cannot be read: {error}") from error


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
