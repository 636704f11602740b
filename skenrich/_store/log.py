"""The enrolment log on disk: one SQLite file."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.plain import from_plain, plain_names
from skenrich._data.records import record_digest, to_records
from skenrich._data.settings import entropy
from skenrich._store.decisions import Candidates, Decisions, Earlier, Terms, log_frame
from skenrich._typing import Array
from skenrich._version import __version__

_APPLICATION_ID = int.from_bytes(b"SKEN")
_FORMAT_VERSION = 1
_LOCK_TIMEOUT_SECONDS = 60
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
    """CREATE TABLE trial (
        fingerprint TEXT NOT NULL, greater_is_better INTEGER NOT NULL, columns TEXT NOT NULL,
        seed TEXT NOT NULL, n_subjects INTEGER, block_size INTEGER,
        created TEXT NOT NULL, skenrich_version TEXT NOT NULL)""",
    """CREATE TABLE decisions (
        position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, id_is_number INTEGER NOT NULL,
        time TEXT NOT NULL, acceptance_probability REAL NOT NULL, propensity REAL NOT NULL,
        treatment INTEGER, n_enrolled INTEGER NOT NULL, stratum INTEGER, stratum_count INTEGER,
        covariate_digest TEXT NOT NULL, covariates TEXT)""",
    "CREATE INDEX blocks ON decisions (stratum, stratum_count) WHERE stratum IS NOT NULL",
)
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
    with connect(Path(path)) as book:
        book.header()
        return book.frame()


class Book:
    """The log within one transaction."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._execute, self._connection, self._path = connection.execute, connection, path

    def is_blank(self) -> bool:
        """Whether the file holds nothing yet."""
        return not self._execute("SELECT 1 FROM sqlite_master").fetchone()

    def create(self, identity: dict[str, Any], terms: Terms) -> None:
        """Lay out a new log."""
        for statement in _SCHEMA:
            self._execute(statement)
        columns = json.dumps(plain_names(identity["columns"]))
        row = (identity["fingerprint"], identity["greater_is_better"], columns, str(terms.seed))
        self._execute(
            "INSERT INTO trial VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (*row, *terms[1:], _now(), __version__),
        )

    def header(self) -> tuple[dict[str, Any], Terms]:
        """Check the format; return the design's identity and the terms of enrolment."""
        if self._execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError(f"{self._path} is not a skenrich enrolment log; it was left as it is.")
        found = self._execute("PRAGMA user_version").fetchone()[0]
        if found > _FORMAT_VERSION:
            raise ValueError(
                f"{self._path} has format version {found}, which is newer than the version "
                f"{_FORMAT_VERSION} that skenrich {__version__} reads. Upgrade skenrich."
            )
        fingerprint, greater, columns, seed, *sizes = self._execute(
            "SELECT fingerprint, greater_is_better, columns, seed, n_subjects, block_size FROM trial"
        ).fetchone()
        identity = {"fingerprint": fingerprint, "greater_is_better": bool(greater)}
        return identity | {"columns": from_plain(json.loads(columns))}, Terms(int(seed), *sizes)

    def counts(self) -> tuple[int, int]:
        """How many were screened, and how many enrolled; read off the last row."""
        query = "SELECT position + 1, n_enrolled FROM decisions ORDER BY position DESC LIMIT 1"
        return self._execute(query).fetchone() or (0, 0)

    def enrolled_in(self, stratum: int) -> int:
        """How many were enrolled in one subgroup, under permuted blocks."""
        query = "SELECT max(stratum_count) FROM decisions WHERE stratum = ?"
        return self._execute(query, (stratum,)).fetchone()[0] or 0

    def lookup(self, keys: Iterable[str]) -> dict[str, Earlier]:
        """The decisions already made on these ids."""
        query = f"SELECT covariate_digest, {_DECISION} FROM decisions WHERE id = ?"
        rows = ((key, self._execute(query, (key,)).fetchone()) for key in keys)
        return {key: Earlier(*row) for key, row in rows if row}

    def append(self, candidates: Candidates, treatment: Array) -> None:
        """Record new decisions. Covariates are kept only for those who are enrolled."""
        start, n_enrolled = self.counts()
        ids, strata, rows, now = candidates.ids or [], candidates.strata, [], _now()
        sizes = {} if strata is None else {j: self.enrolled_in(j) for j in set(strata.tolist())}
        for row, (id_, record) in enumerate(zip(ids, to_records(candidates.X), strict=True)):
            arm = stratum = count = covariates = None
            if treatment[row] >= 0:
                arm, covariates, n_enrolled = (
                    int(treatment[row]),
                    json.dumps(record),
                    n_enrolled + 1,
                )
                if strata is not None:
                    stratum = int(strata[row])
                    sizes[stratum] = count = sizes[stratum] + 1
            who = start + row, str(id_), isinstance(id_, int), now
            chances = float(candidates.acceptance[row]), float(candidates.propensity[row])
            rows.append(
                (*who, *chances, arm, n_enrolled, stratum, count, record_digest(record), covariates)
            )
        self._connection.executemany(f"INSERT INTO decisions VALUES (?{', ?' * 11})", rows)

    def frame(self) -> pd.DataFrame:
        """All decisions so far."""
        query = f"SELECT id, id_is_number, time, {_DECISION} FROM decisions ORDER BY position"
        rows = self._execute(query).fetchall()
        numbers = np.array([row[3:] for row in rows], dtype=float).reshape(-1, 3).T
        ids = [int(row[0]) if row[1] else row[0] for row in rows]
        return log_frame(Decisions(*numbers), ids, [row[2] for row in rows])

    def covariates(self) -> list[list[Any]]:
        """The covariates of the enrolled, in order."""
        query = "SELECT covariates FROM decisions WHERE treatment IS NOT NULL ORDER BY position"
        return [json.loads(text) for (text,) in self._execute(query)]


class FileLog:
    """A sampler's log file. No connection outlives a call, so it is safe across forks and threads."""

    def __init__(self, path: Path, identity: dict[str, Any], asked: dict[str, int | None]) -> None:
        self.path, self._fingerprint = path.absolute(), identity["fingerprint"]
        with connect(self.path, write=True, create=True) as book:
            if book.is_blank():
                seed = entropy(asked["random_state"])
                book.create(identity, Terms(seed, asked["n_subjects"], asked["block_size"]))
            self.terms = self._check(book)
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
        with connect(self.path, write=write) as book:
            if self._check(book) != self.terms:
                raise ValueError(f"{self.path} was replaced by another log while it was in use.")
            yield book

    def _check(self, book: Book) -> Terms:
        identity, terms = book.header()
        if identity["fingerprint"] != self._fingerprint:
            raise ValueError(
                f"{self.path} belongs to the design with fingerprint {identity['fingerprint']}, not "
                f"{self._fingerprint}. Load the locked design that started it, or use a new log."
            )
        return terms


@contextmanager
def connect(path: Path, *, write: bool = False, create: bool = False) -> Iterator[Book]:
    """One transaction: committed if the block ends normally, and otherwise rolled back."""
    uri = f"{path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
    try:
        with closing(
            sqlite3.connect(uri, uri=True, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None)
        ) as connection:
            connection.execute("PRAGMA synchronous = EXTRA")
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield Book(connection, path)
            connection.execute("COMMIT")
    except sqlite3.OperationalError as error:
        if not create and not path.exists():
            raise FileNotFoundError(f"There is no enrolment log at {path}.") from error
        raise OSError(
            f"Could not use the enrolment log {path}: {error}. No new decision was returned, and "
            "earlier ones are intact. Check that the disk is not full and that the file and its "
            "folder are writable, then screen the same ids again."
        ) from error
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{path} is damaged or is not an enrolment log ({error}); it was left as it is."
        ) from error


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
