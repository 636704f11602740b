"""A trial's one file: an enrolment log that starts at Stage 1, with a table of all else that happened.

One SQLite database, with `application_id` 0x534B4554. It has the tables of a log with several
looks, but starts at Stage 1, and `trial` has the protocol's fingerprint. Each list of `covariates`
ends with the date of entry. A `stratum` is a hash of the subgroup and the strata's labels, times
32, plus the stage. Dates are days since 1970, or your own numbers.

The table `entries` has a row for all else: its `position`, `kind`, `time`, a JSON `body`, and the
SHA-256 `digest` of that text. The header's checksum covers all but the bodies.

- `protocol`: `state`, `parts`, `models` and `versions`, as in a design; the protocol in `words`;
  and its `fingerprint`
- `columns`: the first candidate, as a `table` that fixes the names and types; and whether the trial
  `has_dates`
- `correction`: the new `records` and `dates` by id, and the `reason`
- `look`: an `id` from its data; its `date`; the `advised` and the final `decision`, and whether
  that is `by_test`; the committee's `choice`; the next stage's locked `design`; `n_tested`, the
  stages tested so far; those newly `fixed`, and the later ones as they were `seen`; any enlarged
  `last_size`; what any `borrowed` model predicts for the first subjects; and `departures`
- `end`: its `date`, the number of stages used as `n_used`, the remaining ones as `fixed`, and
  `departures`

A fixed stage has each subject's `outcome` in the order of enrolment and, for survival, each `event`
and the date of its `end`.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from skenrich._store.atomic import staged
from skenrich._store.database import DamageError, transaction
from skenrich._store.log_format import (
    LOG_VERSION,
    STAGES,
    Layout,
    StageRow,
    check_layout,
    checksum,
    lay_out,
    schema,
)
from skenrich._store.log_tables import LogTables, now
from skenrich._version import __version__

TRIAL_VERSION = 1
_ENTRIES = """CREATE TABLE entries (
        position INTEGER PRIMARY KEY, kind TEXT NOT NULL, time TEXT NOT NULL, digest TEXT NOT NULL,
        body TEXT NOT NULL)"""
_LAYOUT = Layout(
    "trial file",
    int.from_bytes(b"SKET"),
    TRIAL_VERSION,
    lambda _: [*schema(LOG_VERSION), STAGES, _ENTRIES],
)
_STAGES_IN_A_KEY = 32


class Entry(NamedTuple):
    """One thing that happened, without its body. The header's checksum covers these."""

    position: int
    kind: str
    time: str
    digest: str


class TrialTables(LogTables):
    """A trial's file within one transaction, at its latest stage."""

    first_stage = 1

    def _check_layout(self, path: Path) -> int:
        check_layout(self._connection, path, _LAYOUT)
        rows = self._execute("SELECT position, kind, time, digest FROM entries ORDER BY position")
        self.entries = [Entry(*row) for row in rows]
        return LOG_VERSION

    def _seal(self) -> int:
        return checksum(self.entries, super()._seal())

    def _block(self, stratum: int) -> int:
        return stratum * _STAGES_IN_A_KEY + self.terms.stage

    def digests(self, X: Any) -> list[list[str]]:
        return [[digest] for _, digest in self._records(X, self.version)]

    def check_content(self) -> None:
        super().check_content()
        for entry in self.entries:
            self._text_of(entry)

    def arms(self) -> tuple[int, int, float]:
        """In its stage: how many were enrolled, how many treated, and how many of those were expected."""
        query = "SELECT count(treatment), total(treatment), total(propensity) FROM decisions"
        query += " WHERE position >= ? AND treatment IS NOT NULL"
        n_enrolled, n_treated, expected = self._execute(
            query, [self._own.first_position]
        ).fetchone()
        return n_enrolled, int(n_treated), expected

    def date_of(self, key: str) -> float | None:
        """On which this id was enrolled; None if it was not, or had no date."""
        query = "SELECT covariates FROM decisions WHERE id = ? AND treatment IS NOT NULL"
        row = self._execute(query, [key]).fetchone()
        day: float | None = None if row is None else json.loads(row[0])[-1]
        return day

    def read(self, entry: Entry) -> Any:
        """Its body."""
        return json.loads(self._text_of(entry))

    def _text_of(self, entry: Entry) -> str:
        (text,) = self._execute(
            "SELECT body FROM entries WHERE position = ?", [entry.position]
        ).fetchone()
        if not isinstance(text, str) or _digest(text) != entry.digest:
            raise DamageError(f"entry {entry.position} does not match its digest")
        return text

    def add(self, kind: str, body: Any) -> None:
        """Record one more."""
        self.entries.append(_insert(self._connection, len(self.entries), kind, body))
        self._execute("UPDATE trial SET checksum = ?", [self._seal()])


@contextmanager
def open_tables(path: Path, *, write: bool = False) -> Iterator[TrialTables]:
    """Read or write under one lock; a write is on disk when the block ends."""
    with transaction(path, write=write, noun=_LAYOUT.noun) as connection:
        yield TrialTables(connection, path)


def create(path: Path, protocol: dict[str, Any], seed: int, first: StageRow) -> None:
    """The file appears whole. Its header is that of a log whose design is the protocol."""
    header = [
        first.fingerprint,
        1,
        "[]",
        str(seed),
        first.n_subjects,
        first.block_size,
        now(),
        __version__,
    ]
    with (
        staged(path, overwrite=False) as scratch,
        transaction(scratch, name=path, noun=_LAYOUT.noun) as connection,
    ):
        running = lay_out(connection, header, [])
        connection.execute(f"PRAGMA application_id = {_LAYOUT.application_id}")
        connection.execute(f"PRAGMA user_version = {TRIAL_VERSION}")
        connection.execute(STAGES)
        connection.execute(_ENTRIES)
        connection.execute(f"INSERT INTO stages VALUES (?{', ?' * (len(first) - 1)})", first)
        entry = _insert(connection, 0, "protocol", protocol)
        seal = checksum([entry], checksum([header, first], running))
        connection.execute("UPDATE trial SET checksum = ?", [seal])


def _insert(connection: sqlite3.Connection, position: int, kind: str, body: Any) -> Entry:
    text = json.dumps(body, allow_nan=False)
    entry = Entry(position, kind, now(), _digest(text))
    connection.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?)", [*entry, text])
    return entry


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
