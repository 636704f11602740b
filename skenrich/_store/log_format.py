"""The layout of the enrolment log, and the checks that a file still has it.

One SQLite database, with `application_id` 0x534B454E and the format version in `user_version`.

The table `trial` has one row: the design's `fingerprint`, `greater_is_better`, `columns` (JSON),
`seed`, `n_subjects`, `block_size`, `created`, `skenrich_version` and `checksum`.

The table `decisions` has a row for each candidate screened:

- `position`: the order of screening, from 0
- `id`, `id_is_number`: the id as unique text, and whether it was given as a number
- `time`: UTC, in ISO 8601
- `acceptance_probability`, `propensity`: the design's values
- `treatment`: 0 or 1, or null if not accepted
- `n_enrolled`: the running total
- `stratum`, `stratum_count`: under permuted blocks, the subgroup's number, plus 1,000 for each
  stage after the second, and its running total
- `covariate_digest`: a digest of the covariates, blind to padding and to digits beyond the twelfth
- `covariates`: a JSON list, for the enrolled only
- `checksum`: a running CRC-32 of this row and all before it

With several looks there is also a table `stages`, and `trial` describes Stage 2. It has a row for
each `stage` that has opened: the design's `fingerprint` and `looks`, `n_subjects`, `block_size`,
the `first_position` and `n_enrolled_before` at which it began, and when it `opened`.

Each row enters the CRC as compact ASCII JSON and a comma. The header's checksum, which covers the
stages, continues the last row's, so rows lost from the end show too. Opening a log checks every
page and row; a decision checks the header and the rows that it reads. None of this is a signature,
nor can it tell a whole older copy from the current log.
"""

import json
import sqlite3
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skenrich._stats.randomisation import draw_candidates
from skenrich._store.database import DamageError
from skenrich._store.decisions import Terms, with_blocks
from skenrich._version import __version__

APPLICATION_ID = int.from_bytes(b"SKEN")
LOG_VERSION = 2
HEADER = "fingerprint, greater_is_better, columns, seed, n_subjects, block_size, created, skenrich_version"
_ROWS_AT_ONCE = 10_000


class Row(NamedTuple):
    """A row of the table of decisions, before its checksum."""

    position: int
    id: str
    id_is_number: int
    time: str
    acceptance_probability: float
    propensity: float
    treatment: int | None
    n_enrolled: int
    stratum: int | None
    stratum_count: int | None
    covariate_digest: str
    covariates: str | None


ROW = ", ".join(Row._fields)


class StageRow(NamedTuple):
    """A row of the table of stages: its design and terms, and the counts when it opened."""

    stage: int
    fingerprint: str
    looks: str | None
    n_subjects: int | None
    block_size: int | None
    first_position: int
    n_enrolled_before: int
    opened: str


# Only a trial with several looks has this table. The header's checksum covers its rows.
STAGES = """CREATE TABLE stages (
        stage INTEGER PRIMARY KEY, fingerprint TEXT NOT NULL, looks TEXT, n_subjects INTEGER,
        block_size INTEGER, first_position INTEGER NOT NULL, n_enrolled_before INTEGER NOT NULL,
        opened TEXT NOT NULL)"""


def read_stages(connection: sqlite3.Connection) -> list[StageRow]:
    """Return the rows of the table `stages`, or an empty list if the log has no such table."""
    if connection.execute("SELECT 1 FROM sqlite_master WHERE sql = ?", [STAGES]).fetchone() is None:
        return []
    return [StageRow(*row) for row in connection.execute("SELECT * FROM stages ORDER BY stage")]


def lay_out(
    connection: sqlite3.Connection, layout: "Layout", header: Sequence[Any], rows: Sequence[Row]
) -> int:
    """Write the tables of a layout's latest version, and return the last row's checksum."""
    connection.execute(f"PRAGMA application_id = {layout.application_id}")
    connection.execute(f"PRAGMA user_version = {layout.version}")
    for statement in layout.schema(layout.version):
        connection.execute(statement)
    running = 0
    for row in rows:
        running = checksum([row], running)
        connection.execute(f"INSERT INTO decisions VALUES (?{', ?' * len(row)})", [*row, running])
    connection.execute(
        f"INSERT INTO trial VALUES (?{', ?' * len(header)})", [*header, checksum([header], running)]
    )
    return running


def schema(version: int) -> list[str]:
    """Return the SQL statements that create a log's tables. Format 2 adds a checksum to each table."""
    checksum = ", checksum INTEGER NOT NULL" if version > 1 else ""
    return [
        f"""CREATE TABLE trial (
        fingerprint TEXT NOT NULL, greater_is_better INTEGER NOT NULL, columns TEXT NOT NULL,
        seed TEXT NOT NULL, n_subjects INTEGER, block_size INTEGER,
        created TEXT NOT NULL, skenrich_version TEXT NOT NULL{checksum})""",
        f"""CREATE TABLE decisions (
        position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, id_is_number INTEGER NOT NULL,
        time TEXT NOT NULL, acceptance_probability REAL NOT NULL, propensity REAL NOT NULL,
        treatment INTEGER, n_enrolled INTEGER NOT NULL, stratum INTEGER, stratum_count INTEGER,
        covariate_digest TEXT NOT NULL, covariates TEXT{checksum})""",
        "CREATE INDEX blocks ON decisions (stratum, stratum_count) WHERE stratum IS NOT NULL",
    ]


def checksum(rows: Sequence[Sequence[Any]], previous: int) -> int:
    """Continue the running CRC-32 `previous` over `rows`.

    Passing many rows at once gives the same result as passing them one by one, and is quicker.
    """
    text = json.dumps(rows, separators=(",", ":"), default=repr)
    return zlib.crc32(f"{text[1:-1]},".encode(), previous) if rows else previous


class Layout(NamedTuple):
    """A kind of file: its name in messages, its id, its latest version, and each version's tables."""

    noun: str
    application_id: int
    version: int
    schema: Callable[[int], list[str]]


LOG = Layout("enrolment log", APPLICATION_ID, LOG_VERSION, schema)


def check_layout(connection: sqlite3.Connection, path: Path, layout: Layout) -> int:
    """Check a file's application id, size and tables against `layout`, and return its format version."""
    application, version, n_pages, page_size, journal = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version", "page_count", "page_size", "journal_mode")
    )
    size = path.stat().st_size
    if size < page_size:
        raise DamageError("it is empty, or too short to be a database")
    if application != layout.application_id:
        raise ValueError(f"{path} is not a skenrich {layout.noun}; it was left as it is.")
    if version > layout.version:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version {layout.version} "
            f"that skenrich {__version__} reads. Upgrade skenrich."
        )
    # SQLite reads the missing end of a last page as zeros, and says nothing.
    if size < n_pages * page_size and journal != "wal":
        raise DamageError(f"it has {size:,} of its {n_pages * page_size:,} bytes")
    found = {sql for (sql,) in connection.execute("SELECT sql FROM sqlite_master")}
    if version < 1 or not found.issuperset(layout.schema(version)):
        raise DamageError(f"its tables are not those of format {version}")
    return int(version)


def check_content(connection: sqlite3.Connection, version: int, terms: Terms, last: int) -> None:
    """Check every page, index and row. `last` is the checksum that the rows should come to."""
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamageError(" ".join(verdict.split()))
    if version == 1:
        _check_draws(connection, terms)
        return
    cursor = connection.execute(f"SELECT {ROW} FROM decisions ORDER BY position")
    running = 0
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        running = checksum(rows, running)
    if running != last:
        raise DamageError("its rows do not match their checksum")


def _check_draws(connection: sqlite3.Connection, terms: Terms) -> None:
    """Check a format 1 log, which has no checksums: its counts must add up and its seed give every draw."""
    rows = connection.execute(
        "SELECT position, acceptance_probability, propensity, treatment, n_enrolled, stratum, "
        "stratum_count FROM decisions ORDER BY position"
    ).fetchall()
    position, acceptance, propensity, arm, n_enrolled, strata, counts = (
        np.array(rows, dtype=float).reshape(-1, 7).T
    )
    accepted, treated = draw_candidates(terms.seed, 0, acceptance, propensity)
    whole = (position == np.arange(len(rows))).all() and (n_enrolled == accepted.cumsum()).all()
    if terms.block_size is not None:
        whole &= (accepted == ~np.isnan(strata)).all()
        treated = with_blocks(
            terms, treated, accepted, np.nan_to_num(strata).astype(int), propensity, lambda _: 0
        )
        for stratum in np.unique(strata[accepted]):
            whole &= (counts[strata == stratum] == 1 + np.arange(np.sum(strata == stratum))).all()
    if not (whole and np.array_equal(arm, np.where(accepted, treated, np.nan), equal_nan=True)):
        raise DamageError("its decisions do not follow from its seed")
