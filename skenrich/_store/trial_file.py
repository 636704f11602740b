"""A trial's one file: an enrolment log that starts at Stage 1, with a table of all else that happened.

One SQLite database, with `application_id` 0x534B4554. It has the tables of a log with several
looks, but starts at Stage 1, and `trial` has the protocol's fingerprint. In `decisions`:

- An `id` has a second row if a missing value arrived after the candidate was declined. An index
  allows only one of its rows to have an arm.
- The list of `covariates` of a subject ends with the date of entry. For a candidate who was declined
  it lists only the positions of any missing values.
- A `stratum` is a hash of the subgroup and the strata's labels, times 32, plus the stage.

Dates are days since 1970, or your own numbers.

The table `entries` has a row for all else: its `position`, `kind`, `time`, a JSON `body`, and the
SHA-256 `digest` of that text. The header's checksum covers all but the bodies.

- `protocol`: `state`, `parts`, `models` and `versions`, as in a design; the protocol in `words`;
  its `fingerprint`; and the `format` in which the trial began
- `columns`: the first candidate, as a `table` that fixes the names and types; whether the trial
  `has_dates`; and their time `zone`, as a name or as seconds east of UTC
- `correction`: the new `records` and `dates` by id; the `reason`; the ids that stay
  `as_randomised` though their stage was open; and `departures`
- `departure`: the `departures` that a call to enrol put on record; the keys of the doubts that it
  `answered`; and any subjects who were randomised `in_error`, each with their `id`, `record`,
  `date`, `stage` and `treatment`
- `look`: an `id` from its data; its `date`; the `advised` and the final `decision`, and whether
  that is `by_test`; the committee's `choice`; the next stage's locked `design`; `n_tested`, the
  stages tested so far; those newly `fixed`, and the later ones as they were `seen`; any enlarged
  `last_size`; what any `borrowed` model predicts for the first subjects; the test's `statistics`,
  with the library `versions` that gave them; any doubts about dates that it `answered`; and `departures`
- `end`: its `date`, the number of stages used as `n_used`, the remaining ones as `fixed`, and
  `statistics`, `versions`, `answered` and `departures`

A stage that is fixed or seen has its subjects' `ids`, each one's `outcome` and, for survival, each
`event` and the date of its `end`. `_plan/on_record.py` lists the statistics.

Version 1 has one row for each id, and no `format`, `zone`, `departure`, `as_randomised`, `ids` or
`statistics`. The first call that adds to it lays out its table of decisions again, with the same rows.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from skenrich._data.records import gaps_in
from skenrich._store.atomic import staged
from skenrich._store.database import DamageError, refuse_stale_journal, transaction
from skenrich._store.decisions import Candidates
from skenrich._store.log_format import (
    LOG_VERSION,
    STAGES,
    Layout,
    Row,
    StageRow,
    check_layout,
    checksum,
    lay_out,
    schema,
)
from skenrich._store.log_tables import LogTables, now
from skenrich._typing import Array
from skenrich._version import __version__

TRIAL_VERSION = 2
_ENTRIES = """CREATE TABLE entries (
        position INTEGER PRIMARY KEY, kind TEXT NOT NULL, time TEXT NOT NULL, digest TEXT NOT NULL,
        body TEXT NOT NULL)"""
_STAGES_IN_A_KEY = 32


def _decisions_schema(version: int) -> list[str]:
    """Return the statements that lay out the table of decisions and its indexes."""
    _, table, blocks = schema(LOG_VERSION)
    if version == 1:
        return [table, blocks]
    return [
        table.replace("id TEXT NOT NULL UNIQUE", "id TEXT NOT NULL"),
        blocks,
        "CREATE INDEX ids ON decisions (id)",
        "CREATE UNIQUE INDEX one_arm_each ON decisions (id) WHERE treatment IS NOT NULL",
    ]


_LAYOUT = Layout(
    "trial file",
    int.from_bytes(b"SKET"),
    TRIAL_VERSION,
    lambda version: [schema(LOG_VERSION)[0], *_decisions_schema(version), STAGES, _ENTRIES],
)


class Entry(NamedTuple):
    """A row of the table `entries`, without its body. The header's checksum covers these fields."""

    position: int
    kind: str
    time: str
    digest: str


class TrialTables(LogTables):
    """A trial's file within one transaction, at its latest stage."""

    first_stage = 1

    def _check_layout(self, path: Path) -> int:
        self._format = check_layout(self._connection, path, _LAYOUT)
        rows = self._execute("SELECT position, kind, time, digest FROM entries ORDER BY position")
        self.entries = [Entry(*row) for row in rows]
        return LOG_VERSION

    def _upgrade(self) -> None:
        """Bring an older file to the latest format. Until the transaction commits, the old file stands."""
        if self._format == TRIAL_VERSION:
            return
        rows = self._execute("SELECT * FROM decisions ORDER BY position").fetchall()
        self._execute("DROP TABLE decisions")
        for statement in _decisions_schema(TRIAL_VERSION):
            self._execute(statement)
        marks = ", ".join("?" * (len(Row._fields) + 1))
        self._connection.executemany(f"INSERT INTO decisions VALUES ({marks})", rows)
        self._execute(f"PRAGMA user_version = {TRIAL_VERSION}")
        self._format = TRIAL_VERSION

    def append(self, candidates: Candidates, treatment: Array) -> None:
        self._upgrade()
        super().append(candidates, treatment)

    def _kept_of_declined(self, record: list[Any]) -> str | None:
        gaps = gaps_in(record)
        return json.dumps(gaps) if gaps else None

    def gaps_of(self, key: str) -> list[int] | None:
        """Return the positions of a declined candidate's missing values; None if none are on record."""
        row, _ = self._row("WHERE id = ? ORDER BY position DESC", key)
        return None if row is None or row.covariates is None else list(json.loads(row.covariates))

    def screenings_of(self, key: str) -> dict[str, float]:
        """Return the chance of acceptance at each of an id's screenings, by its covariates' digest."""
        query = "SELECT covariate_digest, acceptance_probability FROM decisions WHERE id = ?"
        return dict(self._execute(query, [key]).fetchall())

    def screened_since(self, position: int) -> list[tuple[int | str, list[Any] | None]]:
        """Return each id from this position on, with its covariates and date if it was enrolled."""
        query = "SELECT id, id_is_number, treatment, covariates FROM decisions WHERE position >= ?"
        rows = self._execute(f"{query} ORDER BY position", [position])
        return [
            (int(id_) if is_number else id_, None if arm is None else json.loads(covariates))
            for id_, is_number, arm, covariates in rows
        ]

    def stage_of(self, key: str) -> int:
        """Return the stage in which this id was enrolled, or 0 if it was not."""
        row, _ = self._row("WHERE id = ? AND treatment IS NOT NULL", key)
        return 0 if row is None else sum(x.first_position <= row.position for x in self.stages)

    def checksum_after(self, n_screened: int) -> int:
        """Return the running checksum of the first `n_screened` decisions, or 0 if there are fewer."""
        return self._row("WHERE position = ?", n_screened - 1)[1]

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
        """Return this stage's numbers of subjects enrolled, treated, and expected to be treated."""
        query = "SELECT count(treatment), total(treatment), total(propensity) FROM decisions"
        query += " WHERE position >= ? AND treatment IS NOT NULL"
        n_enrolled, n_treated, expected = self._execute(
            query, [self._own.first_position]
        ).fetchone()
        return n_enrolled, int(n_treated), expected

    def entry_of(self, key: str) -> tuple[list[Any], float | None]:
        """Return the covariates and any date with which this id was enrolled; none, if it was not."""
        query = "SELECT covariates FROM decisions WHERE id = ? AND treatment IS NOT NULL"
        row = self._execute(query, [key]).fetchone()
        *record, day = [None] if row is None else json.loads(row[0])
        return record, day

    def read(self, entry: Entry) -> Any:
        """Return an entry's body as JSON data, after checking it against its digest."""
        return json.loads(self._text_of(entry))

    def _text_of(self, entry: Entry) -> str:
        (text,) = self._execute(
            "SELECT body FROM entries WHERE position = ?", [entry.position]
        ).fetchone()
        if not isinstance(text, str) or _digest(text) != entry.digest:
            raise DamageError(f"entry {entry.position} does not match its digest")
        return text

    def add(self, kind: str, body: Any) -> None:
        """Append an entry of this `kind` to the trial's file, and update the file's checksum."""
        self._upgrade()
        self.entries.append(_insert(self._connection, len(self.entries), kind, body))
        self._execute("UPDATE trial SET checksum = ?", [self._seal()])


@contextmanager
def open_tables(path: Path, *, write: bool = False) -> Iterator[TrialTables]:
    """Read or write under one lock; a write is on disk when the block ends."""
    with transaction(path, write=write, noun=_LAYOUT.noun) as connection:
        yield TrialTables(connection, path)


def create(path: Path, protocol: dict[str, Any], seed: int, first: StageRow) -> None:
    """Create a trial's file atomically. Its header is that of a log whose design is the protocol."""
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
    refuse_stale_journal(path)
    with (
        staged(path, overwrite=False) as scratch,
        transaction(scratch, name=path, noun=_LAYOUT.noun) as connection,
    ):
        running = lay_out(connection, _LAYOUT, header, [])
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
