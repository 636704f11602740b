"""Running many trials, in chunks with their own seeds."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from skenrich._data.kinds import LOGRANK
from skenrich._data.settings import (
    MAX_TRIALS,
    check_count,
    check_flag,
    entropy,
)
from skenrich._parallel import one_blas_thread, run_tasks
from skenrich._typing import Array
from skenrich.simulation._cell_path import CellPath
from skenrich.simulation._limits import check_drawn_subjects, require_memory
from skenrich.simulation._result import SimulationResult
from skenrich.simulation._settings import study_of
from skenrich.simulation._study import Chunk, Study, blank
from skenrich.simulation._subject_path import SubjectPath
from skenrich.simulation._timeline import EMPTY_STAGE, RAN_OUT

_PROGRESS_DELAY_SECONDS = 2
_BLOCK_BYTES = 2**24
_INTERIM_COLUMNS = ("conditional_power", "mixture_", "target", "time_at", "enrolled_at", "known_at")


def progress_bar(n_trials: int, progress: bool | str) -> tqdm:
    """A bar that shows the time left."""
    if progress != "auto":
        check_flag(progress, "progress")
    total = check_count(n_trials, "n_trials", 1, MAX_TRIALS)
    delay = _PROGRESS_DELAY_SECONDS if progress == "auto" else 0
    return tqdm(total=total, unit="trial", delay=delay, disable=not progress, leave=False)


def run_studies(
    designs: Sequence[Any], arguments: dict[str, Any], bar: tqdm
) -> list[SimulationResult]:
    """Simulate designs that differ only in their penalty, with the `arguments` of `simulate`.

    They meet the same Stage 1 in each trial, so a tilt learns from it once for all of them.
    """
    given = SimpleNamespace(**arguments | {"random_state": entropy(arguments["random_state"])})
    n_trials = check_count(given.n_trials, "n_trials", 1, MAX_TRIALS)
    paths = [_prepare(design, given) for design in designs]
    tables = [_Table(n_trials) for _ in paths]
    starts = range(0, n_trials, paths[0].chunk_size)
    results = run_tasks(partial(_run_chunk, paths, starts), starts, given.n_jobs)
    with one_blas_thread(), closing(results):
        for start, chunks in zip(starts, results, strict=True):
            if start == 0:  # only now are the columns known
                require_memory(n_trials, chunks)
            span = _span(starts, start)
            for table, chunk in zip(tables, chunks, strict=True):
                table.fill(span, chunk)
            bar.update(len(paths) * (span.stop - span.start))
    return [table.result(path.study) for table, path in zip(tables, paths, strict=True)]


def _span(starts: range, start: int) -> slice:
    """The trials of one chunk. A list of all such spans could outgrow the results."""
    return slice(start, min(start + starts.step, starts.stop))


def _run_chunk(paths: list[CellPath | SubjectPath], starts: range, start: int) -> list[Chunk]:
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise every
    # temporary array comes back from the system as fresh pages, at about a tenth of the run's time.
    np.empty(_BLOCK_BYTES, np.uint8)
    shared: dict[Any, Any] = {}
    span = _span(starts, start)
    with one_blas_thread():  # a study in another thread may have ended, and lifted its limit
        return [x.run(span) if isinstance(x, CellPath) else x.run(span, shared) for x in paths]


def _prepare(design: Any, given: SimpleNamespace) -> CellPath | SubjectPath:
    study = study_of(design, given)
    path = CellPath.prepare(study) or SubjectPath(study)
    if isinstance(path, SubjectPath) or path.draws_subjects:
        check_drawn_subjects(study)
    return path


class _Table:
    """The result columns, filled chunk by chunk so that little else is held in memory."""

    def __init__(self, n_trials: int) -> None:
        self._n_trials = n_trials
        self._columns: dict[str, Array] = {}
        self._reasons: dict[str, int] = {}

    def _allocate(self) -> None:
        for name in ("estimate", "stderr", "pvalue", "target"):
            self._columns[name] = blank(self._n_trials, float)
        for name in ("rejected", "covered"):
            self._columns[name] = blank(self._n_trials, bool)
        self._columns["n_screened"] = blank(self._n_trials, float)
        self._codes = np.full(self._n_trials, -1, dtype=np.int8)

    def fill(self, span: slice, chunk: Chunk) -> None:
        if not self._columns:
            self._allocate()
        for name, values in chunk.columns.items():
            if name not in self._columns:
                self._columns[name] = blank(len(self._codes), values.dtype)
            self._columns[name][span] = values
        for reason, struck in chunk.failures.items():
            if struck.any():
                self._codes[span][struck] = self._reasons.setdefault(reason, len(self._reasons))

    def result(self, study: Study) -> SimulationResult:
        _require_a_workable_calendar(
            self._columns, {x: self._codes == code for x, code in self._reasons.items()}
        )
        if study.options.kind == LOGRANK:
            self._columns["target"][np.abs(self._columns["target"]) > 1e-12] = np.nan
        if self._reasons:
            _erase(self._columns, self._codes >= 0, ())
        if study.futility is not None:
            _stop_for_futility(self._columns, study, self._codes < 0)
        failure = pd.Categorical.from_codes(self._codes, list(self._reasons))
        return SimulationResult(
            pd.DataFrame(self._columns | {"failure": failure}, copy=False), study
        )


def _require_a_workable_calendar(columns: dict[str, Array], failures: dict[str, Array]) -> None:
    """A few such trials are chance, and are counted. When most are like this, the plan is at fault."""
    short = "a stage's subjects never reach their part of the events"
    struck = failures | {short: columns.get("short_of_events", np.zeros(1)) == 1}
    remedies = {
        RAN_OUT: "Accrue for longer, or decline fewer candidates.",
        EMPTY_STAGE: "Set the looks at fewer events, or further apart.",
        short: "Ask for fewer events, or enrol more subjects, or follow them for longer.",
    }
    for reason, remedy in remedies.items():
        if (share := np.mean(struck.get(reason, 0))) > 0.5:
            raise ValueError(
                f"This plan cannot be kept: in {share:.0%} of trials, {reason}. {remedy}"
            )


def _stop_for_futility(columns: dict[str, Array], study: Study, analysed: Array) -> None:
    power = columns.setdefault("conditional_power", blank(len(analysed), float))
    stopped, continued = power < study.futility, columns["rejected"].copy()
    _erase(columns, stopped, _INTERIM_COLUMNS)
    columns["n_screened"][stopped] = 0
    first = columns.get("enrolled_at_look_1", study.sizes[0])
    sizes = np.where(analysed, np.where(stopped, first, sum(study.sizes)), np.nan)
    if "duration" in columns:
        columns["duration"][stopped] = columns["time_at_look_1"][stopped]
    columns |= {"stopped": stopped, "n_subjects": sizes, "rejected_if_continued": continued}


def _erase(columns: dict[str, Array], rows: Array, kept: tuple[str, ...]) -> None:
    for name, values in columns.items():
        if not name.startswith(kept):
            values[rows] = blank(1, values.dtype)
