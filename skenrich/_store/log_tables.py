"""Reading and writing the tables of an enrolment log, within one transaction."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.plain import from_plain
from skenrich._data.records import record_digest, to_records
from skenrich._data.subgroups import MAX_SUBGROUPS
from skenrich._stats.populations import MAX_STAGES
from skenrich._store import format1
from skenrich._store.database import DamageError
from skenrich._store.decisions import Candidates, Decisions, Earlier, Terms, log_frame
from skenrich._store.log_format import (
    HEADER,
    LOG,
    LOG_VERSION,
    ROW,
    STAGES,
    Row,
    StageRow,
    check_content,
    check_layout,
    checksum,
    lay_out,
    read_stages,
)
from skenrich._typing import Array

_DECISION = "acceptance_probability, propensity, coalesce(treatment, -1)"


class Identity(NamedTuple):
    """What identifies the design that enrols a stage."""

    fingerprint: str
    greater_is_better: bool
    columns: list[Any]


class LogTables:
    """The tables of a log as one `stage` sees them; by default, the latest stage.

    The constructor checks the file's layout, its header and its last row.
    """

    first_stage = 2

    def __init__(self, connection: sqlite3.Connection, path: Path, stage: int = MAX_STAGES) -> None:
        self._connection = connection
        self._execute = connection.execute
        self.version = self._check_layout(path)
        # Format 1 has no checksums, and a log stays in that format unless it opens another stage.
        self._checksum = "checksum" if self.version > 1 else "0"
        headers = self._execute(f"SELECT {HEADER}, {self._checksum} FROM trial").fetchall()
        self._last, self._running = self._row("ORDER BY position DESC")
        if len(headers) != 1:
            raise DamageError("it has no header")
        *self._header, stored = headers[0]
        self._recorded = read_stages(connection)
        if self.version > 1 and stored != self._seal():
            raise DamageError("its header or its last rows do not match their checksum")
        with _as_damage():
            fingerprint, greater, columns, seed, n_subjects, block_size, created, _ = self._header
            self.stages = self._recorded or [
                StageRow(2, fingerprint, None, n_subjects, block_size, 0, 0, created)
            ]
            self._own, *self._later = self.stages[
                min(stage - self.first_stage, len(self.stages) - 1) :
            ]
            self.identity = Identity(
                self._own.fingerprint, bool(greater), from_plain(json.loads(columns))
            )
            self.terms = Terms(
                int(seed), self._own.n_subjects, self._own.block_size, self._own.stage
            )

    def _check_layout(self, path: Path) -> int:
        """Check the file's layout, and return the format version of its table of decisions."""
        return check_layout(self._connection, path, LOG)

    def _seal(self) -> int:
        """Return the header's checksum, which continues the last row's over the header and the stages."""
        return checksum([self._header, *self._recorded], self._running)

    def record_stages(self, looks: str | None) -> None:
        """Create the table `stages`, with a first row for the stage that the header describes."""
        self._execute(STAGES)
        self._record(self._own._replace(looks=looks))

    def open_stage(
        self, fingerprint: str, looks: str, n_subjects: int | None, block_size: int | None
    ) -> None:
        """Record that the next stage begins with the next candidate."""
        if self.version == 1:
            self._migrate()
        if not self._recorded:
            self.record_stages(None)
        self._record(
            StageRow(
                self._own.stage + 1,
                fingerprint,
                looks,
                n_subjects,
                block_size,
                *self.totals(),
                now(),
            )
        )

    def _migrate(self) -> None:
        """Rewrite a format 1 log with checksums. The old log stands until the transaction commits."""
        self.check_content()
        self.covariates()  # checks their digests, so that no damage gets a valid checksum
        rows = self._execute(f"SELECT {ROW} FROM decisions ORDER BY position").fetchall()
        self._execute("DROP TABLE trial")
        self._execute("DROP TABLE decisions")
        self._running = lay_out(self._connection, LOG, self._header, rows)
        self.version = LOG_VERSION
        self._checksum = "checksum"

    def _record(self, stage: StageRow) -> None:
        self._recorded.append(stage)
        self._execute(f"INSERT INTO stages VALUES (?{', ?' * (len(stage) - 1)})", stage)
        self._execute("UPDATE trial SET checksum = ?", [self._seal()])

    def _row(self, clause: str, *values: Any) -> tuple[Row | None, int]:
        """Return the first decision that an SQL clause selects, checked, and its running checksum.

        Return (None, 0) if the clause selects none.
        """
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
        """Check every page, index and row of the file."""
        with _as_damage():
            check_content(self._connection, self.version, self.terms, self._running)

    def totals(self) -> tuple[int, int]:
        """Return the numbers of candidates screened and enrolled, over all stages."""
        return (0, 0) if self._last is None else (self._last.position + 1, self._last.n_enrolled)

    def counts(self) -> tuple[int, int]:
        """Return the numbers of candidates screened and enrolled in this stage."""
        screened, enrolled = (
            (self._later[0].first_position, self._later[0].n_enrolled_before)
            if self._later
            else self.totals()
        )
        return screened - self._own.first_position, enrolled - self._own.n_enrolled_before

    def enrolled_in(self, stratum: int) -> int:
        """Return the number of subjects enrolled in one stratum in this stage, under permuted blocks."""
        row, _ = self._row("WHERE stratum = ? ORDER BY stratum_count DESC", self._block(stratum))
        return 0 if row is None else row.stratum_count or 0

    def _block(self, stratum: int) -> int:
        """Return the stored key of a stratum in this stage, since permuted blocks restart in each stage."""
        return stratum + MAX_SUBGROUPS * (self._own.stage - 2)

    def lookup(self, keys: Iterable[str]) -> dict[str, Earlier]:
        """Return the latest decision on each of these ids that has one."""
        rows = (self._row("WHERE id = ? ORDER BY position DESC", key)[0] for key in keys)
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

    def ids_since(self, position: int) -> list[int | str]:
        """Return the id of each decision from this position on."""
        query = "SELECT id, id_is_number FROM decisions WHERE position >= ? ORDER BY position"
        with _as_damage():
            return [int(x) if is_number else x for x, is_number in self._execute(query, [position])]

    def _records(self, X: Any, version: int) -> list[tuple[list[Any], str]]:
        """Return each row of covariates as the format `version` stores it, paired with its digest."""
        if version == 1:
            return [(record, format1.record_digest(record)) for record in format1.to_records(X)]
        return [(record, record_digest(record)) for record in to_records(X)]

    def digests(self, X: Any) -> list[list[str]]:
        """Return each row's digests: in this format, and in format 1 if Stage 2 may have used that."""
        versions = [self.version]
        if len(self.stages) > 1 and self.stages[0].looks is None:
            versions.append(1)
        return [
            [digest for _, digest in row]
            for row in zip(*(self._records(X, x) for x in versions), strict=True)
        ]

    def append(self, candidates: Candidates, treatment: Array) -> None:
        """Record new decisions. Covariates are kept only for those who are enrolled."""
        start, n_enrolled = self.totals()
        time = now()
        rows = []
        X, ids, acceptance, propensity, strata, notes = candidates
        sizes = {} if strata is None else {j: self.enrolled_in(j) for j in set(strata.tolist())}
        for index, (id_, (record, digest)) in enumerate(
            zip(ids or [], self._records(X, self.version), strict=True)
        ):
            arm = stratum = count = None
            if treatment[index] < 0:
                covariates = self._kept_of_declined(record)
            else:
                arm = int(treatment[index])
                covariates = json.dumps(record if notes is None else [*record, notes[index]])
                n_enrolled += 1
                if strata is not None:
                    subgroup = int(strata[index])
                    sizes[subgroup] += 1
                    stratum = self._block(subgroup)
                    count = sizes[subgroup]
            who = start + index, str(id_), int(isinstance(id_, int)), time
            chances = float(acceptance[index]), float(propensity[index])
            self._last = Row(*who, *chances, arm, n_enrolled, stratum, count, digest, covariates)
            self._running = checksum([self._last], self._running)
            rows.append((*self._last, self._running) if self.version > 1 else self._last)
        marks = ", ".join("?" * len(rows[0]))
        self._connection.executemany(f"INSERT INTO decisions VALUES ({marks})", rows)
        if self.version > 1:
            self._execute("UPDATE trial SET checksum = ?", [self._seal()])

    def _kept_of_declined(self, record: list[Any]) -> str | None:
        """Return what the column `covariates` holds for a candidate who was declined."""
        return None

    def frame(self) -> pd.DataFrame:
        """Return the decisions of all stages as a DataFrame."""
        query = f"SELECT id, id_is_number, time, {_DECISION} FROM decisions ORDER BY position"
        rows = self._execute(query).fetchall()
        with _as_damage():
            numbers = np.array([row[3:] for row in rows], dtype=float).reshape(-1, 3).T
            ids = [int(row[0]) if row[1] else row[0] for row in rows]
            frame = log_frame(Decisions(*numbers), ids, [row[2] for row in rows])
        if self._recorded:
            frame["stage"] = (
                self.first_stage
                - 1
                + np.searchsorted(
                    [x.first_position for x in self.stages], frame.index, side="right"
                )
            )
        return frame

    def covariates(self) -> list[list[Any]]:
        """Return the covariates of every enrolled subject as JSON data, in order of enrolment."""
        rows = self._execute(
            "SELECT covariates, covariate_digest FROM decisions WHERE treatment IS NOT NULL "
            "ORDER BY position"
        ).fetchall()
        with _as_damage():
            records = [json.loads(text) for text, _ in rows]
            if self.version == 1 and [*map(format1.record_digest, records)] != [x for _, x in rows]:
                raise DamageError("some covariates do not match their digest")
        return records


@contextmanager
def _as_damage() -> Iterator[None]:
    """Turn an error in reading a stored value into a `DamageError`, since we write no such value."""
    try:
        yield
    except (ArithmeticError, LookupError, MemoryError, TypeError, ValueError) as error:
        raise DamageError(f"a value cannot be read: {error}") from error


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")
