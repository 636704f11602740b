"""The flow of subjects through a finished trial, and its departures from the plan."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skenrich._data.conduct import Conduct, planned_sizes
from skenrich._design.unwrap import Unwrapped
from skenrich._plan.results import TrialRecord
from skenrich._store.log import open_log
from skenrich._typing import Array
from skenrich._words.names import name_strata
from skenrich._words.numbers import count, percent, rounded
from skenrich.report import _page as page
from skenrich.report._page import Block

# A stage this far from its planned size is worth a sentence; further still, the analysis warns.
_OFF_PLAN = 0.05


class Logged(NamedTuple):
    """The numbers screened and enrolled in each stage, and the fingerprint of each stage's plan."""

    screened: Array
    enrolled: Array
    fingerprints: dict[int, str]
    sizes: tuple[int, ...] = ()  # the stage sizes that a `Trial` set, after any re-estimation


def flow_of(
    record: TrialRecord,
    design: Unwrapped | None,
    logged: Logged | None,
    n_used: int,
    weighted: bool,
    *,
    is_own_log: bool = False,
) -> tuple[list[Block], list[str]]:
    """Return the table of subjects from screened to analysed, and the departures that it shows.

    The test uses the first `n_used` stages and, if `weighted`, their subjects without an outcome too.
    `is_own_log` says that `logged` comes from a `Trial`, whose analysis leaves out any overrun.
    """
    tally = record.tally
    given = np.array(tally.stage_sizes, float)
    has_log = logged is not None
    logged = logged or Logged(np.full(len(given), np.nan), given, {})
    screened = logged.screened
    enrolled = logged.enrolled
    unseen = 0, len(enrolled) - len(given)
    given = np.pad(given, unseen)
    known = np.pad(tally.known.sum(axis=(1, 2)), unseen)
    departures = [
        f"The log has {count(enrolled[k])} subjects in Stage {k + 1}, and the analysis was given "
        f"{count(given[k])}."
        for k in np.flatnonzero(enrolled != given)
        if not is_own_log  # a trial leaves out only its overrun
    ]
    if design is not None:
        departures += _departures_from(design, logged, n_used, record.conduct)
    if tally.n_missing:
        departures.append(
            f"{count(tally.n_missing)} of the {count(given.sum())} subjects "
            f"({percent(tally.n_missing / given.sum(), 1)}) have no outcome."
        )
    n_later = (enrolled if is_own_log else given)[n_used:].sum()
    if n_later:
        departures.append(
            f"The {count(n_later)} subjects enrolled after Stage {n_used} take no part "
            "in the primary test."
        )
    lacking = "Without an outcome" if tally.events is None else "Without follow-up"
    counts = {
        "Screened": screened,
        "Declined": screened - enrolled,
        "Enrolled": enrolled,
        lacking: (given if is_own_log else enrolled) - known,
        "Analysed": np.where(np.arange(len(given)) < n_used, given if weighted else known, 0),
    }
    columns = {header: map(count, [*values, values.sum()]) for header, values in counts.items()}
    if is_own_log and unseen[1]:  # the analysis has not seen an overrun's outcomes
        n_lacking = counts[lacking][: -unseen[1]]
        columns[lacking] = map(count, [*n_lacking, *[np.nan] * unseen[1], n_lacking.sum()])
    blocks = [page.table("Stage", [*range(1, len(given) + 1), "All"], columns)]
    if not has_log:
        note = "No enrolment log was given to this report, so the numbers screened are not shown."
        blocks.append(page.paragraph(note, "note"))
    return blocks, departures


def read_counts(path: str | os.PathLike[str], given: list[int]) -> Logged:
    """Read the counts by stage from an enrolment log.

    A log starts at Stage 2, so Stage 1's count comes from the stage sizes that the analysis was `given`.
    """
    with open_log(Path(path)) as tables:
        decisions = tables.frame()
        fingerprints = {stage.stage: stage.fingerprint for stage in tables.stages}
    stage = np.broadcast_to(decisions.get("stage", 2), len(decisions))
    size = max(len(given), *fingerprints) + 1
    screened = np.bincount(stage, minlength=size)[1:].astype(float)
    enrolled = np.bincount(stage, decisions["accepted"], size)[1:].astype(float)
    screened[0] = enrolled[0] = given[0]
    return Logged(screened, enrolled, fingerprints)


def _departures_from(
    design: Unwrapped, logged: Logged, n_used: int, conduct: Conduct | None
) -> list[str]:
    """Return a sentence for each stage that was enrolled by another plan, or is off its planned size."""
    rule = design.rule
    departures = []
    fingerprint = logged.fingerprints.get(rule.stage)
    if fingerprint not in (None, design.designer.fingerprint_):
        departures.append(
            f"Stage {rule.stage} was enrolled by the plan {fingerprint}, which is not the one given "
            "to the analysis."
        )
    planned = logged.sizes or planned_sizes(rule.schedule, logged.enrolled[0], conduct)
    for index in range(n_used):
        if abs(logged.enrolled[index] - planned[index]) > _OFF_PLAN * planned[index] + 1:
            departures.append(
                f"Stage {index + 1} enrolled {count(logged.enrolled[index])} subjects, where the plan "
                f"gives it {count(planned[index])}."
            )
    return departures


def who_was_enrolled(record: TrialRecord) -> list[Block]:
    """Return a table of each stage's subgroups or, without any, of the covariates that shifted most."""
    columns = {}
    strata = record.strata
    if strata.labels:
        for number, counts in enumerate(record.tally.enrolled.sum(axis=2), start=1):
            shown = counts[strata.shown]
            columns[f"Stage {number}"] = [
                f"{count(n)} ({percent(n / counts.sum())})" for n in shown
            ]
        return [page.table(strata.title, name_strata(strata), columns)]
    if not record.shifts:
        return []
    for row in record.shifts.values():
        width = max(np.nanmax(np.abs(row)), 1e-3) / 2
        for number, value in enumerate(row, start=1):
            columns.setdefault(f"Stage {number}", []).append(rounded(value, width))
    note = (
        "Stage 1 stands for all candidates. These covariates moved furthest from it; a small move "
        "may be chance."
    )
    return [page.table("Covariate", record.shifts, columns), page.paragraph(note, "note")]
