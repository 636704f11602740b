"""Tables of a real trial's subjects, which the interim and the final report share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.kinds import LOGRANK, describe_effect
from skenrich._data.populations import BASELINE
from skenrich._plan.evidence import Strata
from skenrich._plan.lost import Lost
from skenrich._plan.tally import Tally
from skenrich._stats.comparison import Comparison
from skenrich._summary import Summary
from skenrich._words.findings import name_effect
from skenrich._words.names import name_strata, spell_label
from skenrich._words.numbers import count, interval, percent, rounded, typical
from skenrich._words.survival import AT_RISK, describe_events, describe_no_total, enrichment_notes
from skenrich.report import _page as page
from skenrich.report._page import Block

_HAZARD_COLUMNS = ["events_control", "events_treated", "hazard_ratio", "ci_lower", "ci_upper"]


def arms_table(
    tally: Tally,
    strata: Strata,
    kind: str,
    comparison: Comparison,
    confidence: float,
    lacking: str,
    lost: Lost | None,
) -> list[Block]:
    """Return a table of the counts, events and results by arm, for each subgroup and for all subjects.

    `lacking` is the header for subjects who have no outcome and are not `lost`.
    """
    arms = tally.compare_arms(comparison, kind, confidence)
    rows = [*strata.shown, -1]
    width = arms.overall_sd / 2
    n_lost = np.zeros(arms.enrolled.shape)
    if lost is not None:
        n_lost = np.vstack([lost.total.sum(axis=0), lost.total.sum(axis=(0, 1))])
    columns: dict[str, Iterable[str]] = {}
    for arm, name in enumerate(("Control", "Treated")):
        enrolled, known, means, sds = (values[rows, arm] for values in arms[:4])
        columns[f"{name}: enrolled"] = map(count, enrolled)
        if lost is not None:
            columns[f"{name}: lost"] = map(count, n_lost[rows, arm])
        if tally.n_missing > n_lost[-1].sum():
            columns[f"{name}: {lacking}"] = map(count, enrolled - known - n_lost[rows, arm])
        if tally.binary:
            columns[f"{name}: events"] = [
                f"{count(size * risk)} ({percent(risk, 1)})"
                for size, risk in zip(known, means, strict=True)
            ]
        elif kind != LOGRANK:
            columns[f"{name}: mean (SD)"] = [
                f"{rounded(mean, width)} ({rounded(sd, width)})"
                for mean, sd in zip(means, sds, strict=True)
            ]
    effects = pd.DataFrame(arms.effects[rows], columns=["estimate", "ci_lower", "ci_upper"])
    heading = name_effect(comparison, kind, tally.binary)
    columns |= estimate_columns(effects, heading, f"{100 * confidence:g}% interval")
    note = (
        f"Each comparison is {describe_effect(comparison, kind)}. It describes the outcomes as they "
        "were recorded, with no adjustment for covariates, for the looks or for multiplicity."
    )
    names = [*name_strata(strata), "All subjects"]
    return [page.table(strata.title, names, columns), page.paragraph(note, "note")]


def estimate_columns(results: pd.DataFrame, effect: str, limits: str) -> dict[str, Iterable[str]]:
    """Return text columns of estimates and their confidence intervals, to the same decimal place.

    `effect` and `limits` are the headers of the two columns.
    """
    rows = results[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    width = typical(rows[:, 2] - rows[:, 1])
    return {
        effect: [rounded(x, width) for x in rows[:, 0]],
        limits: [interval(a, b, width) for a, b in rows[:, 1:]],
    }


def _name_hazard_row(name: Any, size: int, n_subjects: int) -> str:
    """Return the label of a row of the `hazard_ratios` table.

    The table does not say who is in a population, so only a row's `size` can show that it has everyone.
    """
    if isinstance(name, str) and name == BASELINE:
        return "all enrolled" if size == n_subjects else f'"{name}"'
    return spell_label(name)


def _check_hazards(found: Any) -> None:
    if not isinstance(found, Summary) or not set(_HAZARD_COLUMNS) <= set(found.columns):
        raise TypeError(
            "hazard_ratios must be the table that skenrich.survival.hazard_ratios returns."
        )


def pooled_events(found: Any, n_followed: int) -> list[Block]:
    """Return the total events, over both arms, from the `hazard_ratios` table `found`.

    Only a row that holds all `n_followed` subjects is used. Without one, the text says so.
    """
    _check_hazards(found)
    whole = found[found["n"] == n_followed]
    if whole.empty:
        return [page.paragraph(describe_no_total(n_followed))]
    n_events = whole["events_control"].iloc[0] + whole["events_treated"].iloc[0]
    return [page.paragraph(describe_events(n_events, n_followed)), page.paragraph(AT_RISK, "note")]


def hazards_table(found: Any, n_subjects: int, tally: Tally | None, strata: Strata) -> list[Block]:
    """Lay out the `hazard_ratios` table `found`, with its own caveats, for a trial of `n_subjects`."""
    if found is None:
        return []
    _check_hazards(found)
    notes = list(found.notes)
    if tally is not None and found["n"].max() > tally.stage_sizes[0]:
        notes = [*enrichment_notes(tally, strata), *notes]
    columns = {
        "Subjects": map(count, found["n"]),
        "Control: events": map(count, found["events_control"]),
        "Treated: events": map(count, found["events_treated"]),
    }
    estimates = estimate_columns(
        found.rename(columns={"hazard_ratio": "estimate"}), "Hazard ratio", "Interval"
    )
    return [
        page.table(
            "Population",
            [_name_hazard_row(name, size, n_subjects) for name, size in found["n"].items()],
            {**columns, **estimates},
            "Events and hazard ratios",
        ),
        *page.notes(notes),
    ]
