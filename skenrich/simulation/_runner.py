"""Running many trials, in chunks with their own seeds."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeAlias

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
from skenrich.simulation._calendar.timeline import EMPTY_STAGE, RAN_OUT
from skenrich.simulation._engines.cells import CellEngine
from skenrich.simulation._engines.columns import STEP, Chunk, blank
from skenrich.simulation._engines.subjects import SubjectEngine
from skenrich.simulation._limits import check_drawn_subjects, require_memory
from skenrich.simulation._results.measures import selected_columns
from skenrich.simulation._results.paths import name_paths
from skenrich.simulation._results.result import SimulationResult
from skenrich.simulation._settings import study_of
from skenrich.simulation._study import Study

Engine: TypeAlias = CellEngine | SubjectEngine
_PROGRESS_DELAY_SECONDS = 2
_BLOCK_BYTES = 2**24
_EVERY_TABLE = {"estimate": float, "stderr": float, "pvalue": float, "target": float}
_EVERY_TABLE |= {"rejected": bool, "covered": bool, "n_screened": float}
_OVERALL = ("estimate", "stderr", "pvalue", "target", "covered")
_WITH_FUTILITY = {"conditional_power": float, "stopped": bool, "n_subjects": float}
_WITH_FUTILITY |= {"rejected_if_continued": bool}


def progress_bar(n_trials: int, progress: bool | str) -> tqdm:
    """Return a progress bar over the trials. With "auto", the bar appears only after a short delay."""
    if progress != "auto":
        check_flag(progress, "progress")
    total = check_count(n_trials, "n_trials", 1, MAX_TRIALS)
    delay = _PROGRESS_DELAY_SECONDS if progress == "auto" else 0
    return tqdm(total=total, unit="trial", delay=delay, disable=not progress, leave=False)


def run_studies(
    designs: Sequence[Any], arguments: dict[str, Any], bar: tqdm
) -> list[SimulationResult]:
    """Simulate designs that differ only in their penalty, with the `arguments` of `simulate`.

    In each trial the designs share Stage 1, so the first look learns from it once for all of them.
    """
    given = SimpleNamespace(**arguments | {"random_state": entropy(arguments["random_state"])})
    n_trials = check_count(given.n_trials, "n_trials", 1, MAX_TRIALS)
    engines = [engine_of(design, given) for design in designs]
    tables = [_Table(n_trials) for _ in engines]
    starts = range(0, n_trials, engines[0].chunk_size(n_trials))
    results = run_tasks(partial(_run_chunk, engines, starts), starts, given.n_jobs)
    with one_blas_thread(), closing(results):
        for start, chunks in zip(starts, results, strict=True):
            if start == 0:  # only now are the columns known
                require_memory(n_trials, chunks)
            span = _span(starts, start)
            for table, chunk in zip(tables, chunks, strict=True):
                table.fill(span, chunk)
            bar.update(len(engines) * (span.stop - span.start))
    return [table.result(engine.study) for table, engine in zip(tables, engines, strict=True)]


def _span(starts: range, start: int) -> slice:
    """Return the slice of trials in the chunk that begins at `start`.

    Slices are made on demand, since a list of them all could take more memory than the results.
    """
    return slice(start, min(start + starts.step, starts.stop))


def _run_chunk(engines: list[Engine], starts: range, start: int) -> list[Chunk]:
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise every
    # temporary array comes back from the system as fresh pages, at about a tenth of the run's time.
    np.empty(_BLOCK_BYTES, np.uint8)
    shared: dict[Any, Any] = {"n_designs": len(engines)}
    span = _span(starts, start)
    with one_blas_thread():  # a study in another thread may have ended, and lifted its limit
        return [engine.run(span, shared) for engine in engines]


def engine_of(design: Any, given: SimpleNamespace) -> Engine:
    """Return the fastest engine that can run the design with the `given` arguments of `simulate`."""
    study = study_of(design, given)
    engine = CellEngine.prepare(study) or SubjectEngine(study)
    if engine.draws_subjects:
        check_drawn_subjects(study.plan)
    return engine


class _Table:
    """The result columns, filled chunk by chunk so that little else is held in memory."""

    def __init__(self, n_trials: int) -> None:
        self._n_trials = n_trials
        self._columns: dict[str, Array] = {}
        self._reasons: dict[str, int] = {}

    def _allocate(self, dtypes: Mapping[str, type]) -> None:
        for name, dtype in dtypes.items():
            if name not in self._columns:
                self._columns[name] = blank(self._n_trials, dtype)

    def fill(self, span: slice, chunk: Chunk) -> None:
        if not self._columns:  # allocate late, after the first chunk has passed the memory check
            self._allocate(_EVERY_TABLE)
            self._codes = np.full(self._n_trials, -1, dtype=np.int8)
        self._allocate({name: values.dtype.type for name, values in chunk.columns.items()})
        for name, values in chunk.columns.items():
            self._columns[name][span] = values
        for reason, struck in chunk.failures.items():
            if struck.any():
                self._codes[span][struck] = self._reasons.setdefault(reason, len(self._reasons))

    def result(self, study: Study) -> SimulationResult:
        columns = self._columns
        failures = {reason: self._codes == code for reason, code in self._reasons.items()}
        _require_a_workable_calendar(columns, failures)
        if study.plan.overall.kind == LOGRANK and study.model.common_effect != 0:
            columns["target"][:] = np.nan
        if study.plan.futility is not None:  # even if no trial could be analysed
            self._allocate(_WITH_FUTILITY)
        for struck in failures.values():
            for values in columns.values():
                values[struck] = blank(1, values.dtype)
        if study.plan.has_only_claims:
            columns = {name: x for name, x in columns.items() if name not in _OVERALL}
        failure = pd.Categorical.from_codes(self._codes, list(self._reasons))
        texts = {"failure": failure}
        steps = [columns.pop(name) for name in list(columns) if name.startswith(STEP)]
        if steps:
            names = [name.removeprefix("selected_") for name in selected_columns(columns)]
            texts = {"path": name_paths(steps, names)} | texts
        return SimulationResult(pd.DataFrame(columns | texts, copy=False), study)


def _require_a_workable_calendar(columns: dict[str, Array], failures: dict[str, Array]) -> None:
    """Raise if over half of the trials run out of candidates, have an empty stage or lack events.

    A few such trials are chance, and are only counted. When most are like this, the plan is at fault.
    """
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
