"""Running many trials, in chunks with their own seeds."""

from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from tqdm import tqdm

from skenrich._analysis.estimator import AdaptiveATEEstimator, options_of
from skenrich._data.problems import warn
from skenrich._data.settings import (
    MAX_DRAWN_SUBJECTS,
    MAX_TRIALS,
    check_count,
    check_flag,
    check_number,
    entropy,
)
from skenrich._data.subgroups import Subgroups
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import Unwrapped, unwrap
from skenrich._parallel import one_blas_thread, run_tasks
from skenrich._typing import Array, Seed
from skenrich.confirmatory._closed_test import NEEDS_SUBGROUPS, ClosedTest
from skenrich.simulation._cell_path import CellPath
from skenrich.simulation._groups import Grouped
from skenrich.simulation._result import SimulationResult, cautions_of
from skenrich.simulation._study import Study, blank
from skenrich.simulation._subject_path import SubjectPath, stage_sizes
from skenrich.simulation._world import Scenario, World, world_of

_PROGRESS_DELAY_SECONDS = 2
_INTERIM_COLUMNS = ("conditional_power", "mixture_", "target")


def simulate(
    design: Any,
    scenario: Scenario,
    *,
    n_subjects: int,
    n_trials: int = 10_000,
    estimator: AdaptiveATEEstimator | None = None,
    alpha: float = 0.05,
    stage1_propensity: float = 0.5,
    futility: float | None = None,
    closed_test: ClosedTest | bool | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool | str = "auto",
) -> SimulationResult:
    """Simulate a design's operating characteristics.

    A subgroup designer under a :class:`SubgroupScenario` runs on per-cell statistics, at a cost
    that does not grow with `n_subjects`. Anything else runs subject by subject, at a few hundred
    trials a second or fewer.

    Parameters
    ----------
    design : designer or pipeline
        A template, fitted afresh in each trial.
    scenario : scenario
        The true state of the world.
    n_subjects : int
        N, over both stages; the design's `stage1_fraction` divides it.
    n_trials : int, default=10_000
        The number of trials, R.
    estimator : AdaptiveATEEstimator, optional
        A template for the final analysis, without a design.
    alpha : float, default=0.05
        The level of the test, on the estimator's side, and of the two-sided interval.
    stage1_propensity : float, default=0.5
        The probability of treatment in Stage 1.
    futility : float, optional
        Stop at the interim when conditional power is below this. The rule is non-binding: the
        final test is not relaxed to make up for it. With the "weighted" estimand, it is the
        conditional power of the "enrolled" one.
    closed_test : ClosedTest or bool, optional
        A template for a closed test to run as well, at its own `alpha`; True for the default one.
    n_jobs : int, optional
        The number of joblib workers. Results are the same for any number, and any backend. Each
        worker uses one BLAS thread.
    random_state : int, Generator or RandomState, optional
        Seeds everything.
    progress : bool or "auto", default="auto"
        Whether to show a progress bar; "auto" shows one after two seconds.

    Returns
    -------
    SimulationResult
        The trials and their summary.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, simulate
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.5)
    >>> result = simulate(design, SubgroupScenario([0, 0.4]), n_subjects=1000, random_state=0)
    >>> round(float(result.summary().loc["rejection_rate", "value"]), 1)
    1.0
    """
    n_trials = check_count(n_trials, "n_trials", 1, MAX_TRIALS)
    if progress != "auto":
        check_flag(progress, "progress")
    world = world_of(scenario)
    design = clone(design) if hasattr(design, "get_params") else design
    unwrapped = unwrap(design)
    if unwrapped.is_fitted:
        raise ValueError("simulate fits the design in each trial, so it cannot take a frozen one.")
    blueprint = unwrapped.blueprint
    estimator = _template(estimator, AdaptiveATEEstimator, "estimator")
    closed = None
    if closed_test is not None and closed_test is not False:
        closed = _template(None if closed_test is True else closed_test, ClosedTest, "closed_test")
        if not isinstance(blueprint, SubgroupBlueprint):
            raise ValueError(NEEDS_SUBGROUPS)
    study = Study(
        design=design,
        scenario=scenario,
        estimator=estimator,
        options=options_of(estimator, blueprint),
        sizes=stage_sizes(design, check_count(n_subjects, "n_subjects", 2)),
        stage1_propensity=check_number(stage1_propensity, "stage1_propensity", 0, 1),
        alpha=check_number(alpha, "alpha", 0, 1),
        futility=None if futility is None else check_number(futility, "futility", 0, 1, "[]"),
        closed_test=closed,
        seed=entropy(random_state),
        cautions=_cautions(unwrapped, world),
    )
    path = CellPath.prepare(study) or SubjectPath(study)
    if isinstance(path, SubjectPath):
        check_count(n_subjects, "n_subjects, drawn one by one,", 2, MAX_DRAWN_SUBJECTS)
    columns, failure = _run(path, n_trials, n_jobs, progress)
    if study.futility is not None:
        _stop_for_futility(columns, study, np.asarray(failure.isna()))
    result = SimulationResult(pd.DataFrame(columns | {"failure": failure}, copy=False), study)
    for message in cautions_of(result):
        warn(message)
    return result


def _cautions(design: Unwrapped, world: World) -> list[str]:
    """What the trials would each have warned of, were they not quiet."""
    blueprint = design.blueprint
    if design.steps or not (
        isinstance(world, Grouped) and isinstance(blueprint, SubgroupBlueprint)
    ):
        return []
    subgroups, _ = Subgroups.learn(world.table(), blueprint.subgroup)
    return subgroups.order_cautions(blueprint.prevalence, "The design's prevalence")


def _template(given: Any, kind: type, name: str) -> Any:
    if given is None:
        return kind()
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be an unfitted {kind.__name__}; got {type(given).__name__}.")
    template = clone(given)
    return template.set_params(design=None)  # each trial brings its own


def _run(
    path: CellPath | SubjectPath, n_trials: int, n_jobs: int | None, progress: bool | str
) -> tuple[dict[str, Array], pd.Categorical]:
    """Fill the result columns chunk by chunk, so that little else is held in memory."""
    columns = {name: blank(n_trials, float) for name in ("estimate", "stderr", "pvalue", "target")}
    columns |= {name: blank(n_trials, bool) for name in ("rejected", "covered")}
    columns["n_screened"] = blank(n_trials, float)
    reasons: dict[str, int] = {}
    codes, size = np.full(n_trials, -1, dtype=np.int8), path.chunk_size
    spans = [slice(start, min(start + size, n_trials)) for start in range(0, n_trials, size)]
    chunks = run_tasks(path.run, spans, n_jobs)
    delay = _PROGRESS_DELAY_SECONDS if progress == "auto" else 0
    bar = tqdm(total=n_trials, unit="trial", delay=delay, disable=not progress, leave=False)
    with bar, one_blas_thread(), closing(chunks):
        for span, chunk in zip(spans, chunks, strict=True):
            for name, values in chunk.columns.items():
                if name not in columns:
                    columns[name] = blank(n_trials, values.dtype)
                columns[name][span] = values
            for reason, struck in chunk.failures.items():
                if struck.any():
                    codes[span][struck] = reasons.setdefault(reason, len(reasons))
            bar.update(span.stop - span.start)
    if reasons:
        _erase(columns, codes >= 0, ())
    return columns, pd.Categorical.from_codes(codes, list(reasons))


def _stop_for_futility(columns: dict[str, Array], study: Study, analysed: Array) -> None:
    power = columns.setdefault("conditional_power", blank(len(analysed), float))
    stopped, continued = power < study.futility, columns["rejected"].copy()
    _erase(columns, stopped, _INTERIM_COLUMNS)
    columns["n_screened"][stopped] = 0
    sizes = np.where(analysed, np.where(stopped, study.sizes[0], sum(study.sizes)), np.nan)
    columns |= {"stopped": stopped, "n_subjects": sizes, "rejected_if_continued": continued}


def _erase(columns: dict[str, Array], rows: Array, kept: tuple[str, ...]) -> None:
    for name, values in columns.items():
        if not name.startswith(kept):
            values[rows] = blank(1, values.dtype)
