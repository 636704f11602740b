"""Who went through a finished trial, and where that departs from the plan."""

from pathlib import Path

import numpy as np

from skenrich._analysis.record import Record
from skenrich._design.subgroups import SubgroupRule
from skenrich._store.log import open_log
from skenrich.report import _page as page
from skenrich.report._numbers import count, percent, rounded
from skenrich.report._page import Block
from skenrich.report._subjects import subgroup_names

# A stage this far from its planned size is worth a sentence; further still, the analysis warns.
_OFF_PLAN = 0.05


def flow_of(
    record: Record, log: Path | None, n_used: int, weighted: bool
) -> tuple[list[Block], list[str]]:
    """The table from screened to analysed, and the departures that it shows.

    The test rests on the first `n_used` stages and, if `weighted`, on their subjects without an outcome too.
    """
    tally, rule = record.tally, record.design and record.design.rule
    given, known = np.array(tally.stage_sizes, float), tally.known.sum(axis=(1, 2))
    screened, enrolled, departures = np.full(len(given), np.nan), given, []
    if log is not None:
        with open_log(log) as book:
            decisions, fingerprints = book.frame(), {x.stage: x.fingerprint for x in book.stages}
        stage, size = (
            np.broadcast_to(decisions.get("stage", 2), len(decisions)),
            max(len(given), max(fingerprints)),
        )
        screened, enrolled = (
            np.bincount(stage, x, size + 1)[1:].astype(float) for x in (None, decisions["accepted"])
        )
        screened[0] = enrolled[0] = given[0]
        given, known = (np.pad(x, (0, size - len(x))) for x in (given, known))
        departures += [
            f"The log has {count(n)} subjects in Stage {k}, and the analysis was given {count(m)}."
            for k, (n, m) in enumerate(zip(enrolled, given, strict=True), start=1)
            if n != m
        ]
        if (
            record.design
            and rule
            and fingerprints.get(rule.stage) not in (None, record.design.designer.fingerprint_)
        ):
            departures.append(
                f"Stage {rule.stage} was enrolled by the plan {fingerprints[rule.stage]}, which is "
                "not the one given to the analysis."
            )
    planned = np.full(len(given), np.nan)
    if rule is not None:
        planned[1:] = [rule.schedule.planned(int(given[0]), k) for k in range(2, len(given) + 1)]
        departures += [
            f"Stage {k + 1} enrolled {count(enrolled[k])} subjects, where the plan gives it "
            f"{count(planned[k])}."
            for k in np.flatnonzero(
                np.abs(enrolled - planned)[:n_used] > _OFF_PLAN * planned[:n_used] + 1
            )
        ]
    if tally.n_missing:
        departures.append(
            f"{count(tally.n_missing)} of the {count(given.sum())} subjects "
            f"({percent(tally.n_missing / given.sum(), 1)}) have no outcome."
        )
    if n_used < len(given) and given[n_used:].any():
        departures.append(
            f"The {count(given[n_used:].sum())} subjects enrolled after Stage {n_used} take no part "
            "in the primary test."
        )
    analysed = np.where(np.arange(len(given)) < n_used, given if weighted else known, 0)
    columns = {
        "Screened": screened,
        "Declined": screened - enrolled,
        "Enrolled": enrolled,
        "Without an outcome": enrolled - known,
        "Analysed": analysed,
    }
    names = [*range(1, len(given) + 1), "All"]
    blocks = [
        page.table(
            "Stage", names, {header: map(count, [*x, x.sum()]) for header, x in columns.items()}
        )
    ]
    if log is None:
        blocks.append(
            page.paragraph(
                "No enrolment log was given to this report, so the numbers screened are not shown.",
                "note",
            )
        )
    return blocks, departures


def who_was_enrolled(record: Record) -> list[Block]:
    """Each stage's subgroups or, for a tilt, the covariates that moved most."""
    rule, stages = (
        record.design and record.design.rule,
        [f"Stage {k + 1}" for k in range(len(record.tally.enrolled))],
    )
    if isinstance(rule, SubgroupRule):
        (title, names, order), counts = subgroup_names(rule), record.tally.enrolled.sum(axis=2)
        columns = {
            stage: [f"{count(n)} ({percent(n / x.sum())})" for n in x[order]]
            for stage, x in zip(stages, counts, strict=True)
        }
        return [page.table(title, names, columns)]
    if not record.shifts:
        return []
    cells = (
        [rounded(x, max(np.nanmax(np.abs(row)), 1e-3) / 2) for x in row]
        for row in record.shifts.values()
    )
    note = (
        "Stage 1 stands for all candidates. These covariates moved furthest from it; a small move "
        "may be chance."
    )
    return [
        page.table(
            "Covariate", record.shifts, dict(zip(stages, zip(*cells, strict=True), strict=True))
        ),
        page.paragraph(note, "note"),
    ]
