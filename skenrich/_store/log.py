"""The enrolment log on disk: one SQLite file."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from skenrich._data.plain import plain_names
from skenrich._data.plausibility import CHECK_DESIGN
from skenrich._data.problems import warn
from skenrich._data.settings import entropy
from skenrich._store.atomic import staged
from skenrich._store.database import refuse_stale_journal, transaction
from skenrich._store.decisions import Terms
from skenrich._store.log_format import (
    LOG,
    lay_out,
)
from skenrich._store.log_tables import Identity, LogTables, now
from skenrich._version import __version__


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
        ``acceptance_probability``, ``propensity`` and ``treatment``. If the trial has several
        looks, there is also the ``stage``.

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
    with open_log(Path(path)) as tables:
        return tables.frame()


class Opening(NamedTuple):
    """The stage that a design enrols, its looks, and how many subjects it saw in each earlier stage."""

    stage: int
    looks: tuple[float, ...]
    seen: list[int]

    @property
    def recorded_looks(self) -> str:
        """The looks as the JSON text that the log stores."""
        return json.dumps(self.looks)


class FileLog:
    """One stage of a log file. No connection outlives a call, so it is safe across forks and threads."""

    def __init__(
        self, path: Path, identity: Identity, opening: Opening, asked: dict[str, int | None]
    ) -> None:
        self.path = path.absolute()
        self._fingerprint = identity.fingerprint
        self._stage = opening.stage
        if not self.path.exists():
            if opening.stage > 2:
                raise ValueError(
                    f"This design enrols Stage {opening.stage}, but there is no log at {path}. A trial has "
                    "one log, which Stage 2 starts; give that file."
                )
            terms = Terms(entropy(asked["random_state"]), asked["n_subjects"], asked["block_size"])
            try:
                _create(self.path, identity, opening, terms)
            except OSError as error:
                if not self.path.exists():  # else another process was quicker
                    raise OSError(f"Could not use the enrolment log {path}: {error}.") from error
        with open_log(self.path) as tables:
            if tables.terms.stage == opening.stage:
                self._check(tables, write=True)
        if asked["random_state"] not in (None, tables.terms.seed):
            raise ValueError(
                f"{path} was started with another seed. Leave random_state=None to go on with it."
            )
        if tables.terms.stage < opening.stage:
            self._open(identity, opening, asked)
        with transaction(self.path) as connection:
            tables = LogTables(connection, self.path, self._stage)
            self.terms = self._check(tables, write=True)
            self._seen = (tables.totals(), self.path.stat().st_mtime_ns)
        for name in ("n_subjects", "block_size"):
            if asked[name] not in (None, getattr(self.terms, name)):
                raise ValueError(
                    f"{path} was started with {name}={getattr(self.terms, name)}, not {asked[name]}. "
                    "That cannot change during a stage."
                )

    def _open(self, identity: Identity, opening: Opening, asked: dict[str, int | None]) -> None:
        """Close the log's current stage and open the next, in one transaction with any format migration."""
        with transaction(self.path, write=True) as connection:
            tables = LogTables(connection, self.path)
            if tables.terms.stage >= opening.stage:  # another process was quicker
                return
            self._check_opening(tables, identity, opening)
            tables.open_stage(
                identity.fingerprint,
                opening.recorded_looks,
                asked["n_subjects"],
                asked["block_size"],
            )

    def _check_opening(self, tables: LogTables, identity: Identity, opening: Opening) -> None:
        """Raise unless this design can open the log's next stage, and warn if the stage's counts disagree."""
        current = tables.stages[-1]
        _, n_enrolled = tables.counts()
        planned = tables.terms.n_subjects
        if opening.stage > current.stage + 1 or not n_enrolled:
            raise ValueError(
                f"This design enrols Stage {opening.stage}, but {self.path} is at Stage "
                f"{current.stage}, with {n_enrolled:,} enrolled. Stages open in order, and none can "
                "be skipped."
            )
        theirs = (
            tables.identity.greater_is_better,
            plain_names(tables.identity.columns),
            current.looks or opening.recorded_looks,
        )
        if theirs != (
            identity.greater_is_better,
            plain_names(identity.columns),
            opening.recorded_looks,
        ):
            raise ValueError(
                f"{self.path} belongs to a trial with other looks, columns or direction of benefit than "
                "this design has. Fit every look with the same settings and columns."
            )
        if planned is not None and n_enrolled < planned:
            warn(
                f"Stage {current.stage} closes with {n_enrolled:,} of its {planned:,} subjects, and "
                "cannot be opened again."
            )
        if opening.seen[-1] > n_enrolled:
            warn(
                f"The design was fitted on {opening.seen[-1]:,} Stage {current.stage} subjects, but "
                f"the log has only {n_enrolled:,}. {CHECK_DESIGN}"
            )

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[LogTables]:
        """Read or write under one lock; a write is on disk when the block ends."""
        with transaction(self.path, write=write) as connection:
            tables = LogTables(connection, self.path, self._stage)
            totals, modified = self._seen
            if self._check(tables, write=write) != self.terms or tables.totals() < totals:
                raise ValueError(
                    f"{self.path} was replaced by another log, or an older copy, while it was in use."
                )
            if tables.totals() == totals and self.path.stat().st_mtime_ns != modified:
                tables.check_content()  # something other than a sampler has written to it
            yield tables
        self._seen = tables.totals(), self.path.stat().st_mtime_ns

    def _check(self, tables: LogTables, *, write: bool) -> Terms:
        """Return the stage's terms. Raise if it has another design, or is closed and `write` is set."""
        latest = tables.stages[-1].stage
        if write and latest > self._stage:
            raise ValueError(
                f"This design enrols Stage {self._stage}, but {self.path} has moved on to Stage {latest}. "
                "A closed stage cannot be opened again; load the design of the current one."
            )
        if tables.identity.fingerprint != self._fingerprint:
            raise ValueError(
                f"{self.path} belongs to the design with fingerprint {tables.identity.fingerprint}, not "
                f"{self._fingerprint}. Load the locked design that started Stage {tables.terms.stage}, "
                "or use a new log."
            )
        return tables.terms


@contextmanager
def open_log(path: Path) -> Iterator[LogTables]:
    """Yield a log's tables for reading, after checking every page and row."""
    with transaction(path) as connection:
        tables = LogTables(connection, path)
        tables.check_content()
        yield tables


def _create(path: Path, identity: Identity, opening: Opening, terms: Terms) -> None:
    """Create a log atomically, so that an empty file is never a log that is still being set up."""
    columns = json.dumps(plain_names(identity.columns))
    header = [identity.fingerprint, int(identity.greater_is_better), columns, str(terms.seed)]
    header += [terms.n_subjects, terms.block_size, now(), __version__]
    refuse_stale_journal(path)
    with staged(path, overwrite=False) as scratch:
        with transaction(scratch, name=path) as connection:
            lay_out(connection, LOG, header, [])
        if len(opening.looks) > 1:
            with transaction(scratch, write=True, name=path) as connection:
                LogTables(connection, scratch).record_stages(opening.recorded_looks)
