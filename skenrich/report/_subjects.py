"""Tables of a real trial's subjects, which the interim and the final report share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.kinds import LOGRANK, describe_effect
from skenrich._data.populations import BASELINE
from skenrich._design.naming import EVERYONE, spell_label
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tally import Tally
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import wald_interval
from skenrich._summary import Summary
from skenrich.report import _page as page
from skenrich.report._numbers import count, interval, percent, rounded, typical
from skenrich.report._page import Block

_HAZARD_COLUMNS = ["events_control", "events_treated", "hazard_ratio", "ci_lower", "ci_upper"]


def subgroup_names(rule: Any) -> tuple[str, list[str], list[int]]:
    """The heading, the user's labels in their own order, and the subgroups' numbers in that order."""
    if not isinstance(rule, SubgroupRule):
        return "", [], []
    labels = (rule.subgroups.labels[j] for j in rule.subgroups.shown)
    names = [" / ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    return rule.subgroups.title, names, rule.subgroups.shown


def name_effect(comparison: Comparison, kind: str, binary: bool) -> str:
    """A column heading for an effect."""
    if comparison.is_ratio:
        return (
            "Odds ratio"
            if comparison.scale == "odds_ratio"
            else "Risk ratio"
            if binary
            else "Ratio of means"
        )
    return (
        "Difference in log-rank scores"
        if kind == LOGRANK
        else "Risk difference"
        if binary
        else "Difference in means"
    )


def arm_results(
    tally: Tally, rule: Any, kind: str, comparison: Comparison, confidence: float
) -> pd.DataFrame:
    """The plain comparison in each subgroup, and then in all the subjects."""
    _, names, order = subgroup_names(rule)
    cells = tally.pooled()
    variances = (cells.exchangeable() if kind == LOGRANK else cells).variance()
    noise = (
        comparison.slopes(cells.mean) ** 2
        * variances
        / np.where(cells.count > 1, cells.count, np.nan)
    )
    effect = comparison.effect(cells.mean)[0]
    columns = comparison.reported(
        np.array([effect, *wald_interval(effect, np.sqrt(noise.sum(axis=2))[0], 1 - confidence)])
    )
    return pd.DataFrame(
        columns.T[[*order, -1]], [*names, "All subjects"], ["estimate", "ci_lower", "ci_upper"]
    )


def arms_table(
    tally: Tally, rule: Any, kind: str, comparison: Comparison, confidence: float, lacking: str
) -> list[Block]:
    """Counts, events and results by arm. `lacking` heads those who have no outcome."""
    title, _, order = subgroup_names(rule)
    results, cells, rows = (
        arm_results(tally, rule, kind, comparison, confidence),
        tally.pooled(),
        [*order, -1],
    )
    enrolled = np.vstack([tally.enrolled.sum(axis=0), tally.enrolled.sum(axis=(0, 1))])[rows]
    columns: dict[str, Iterable[str]] = {}
    spread = float(np.sqrt(cells.overall_variance()).item()) / 2
    for arm, name in enumerate(("Control", "Treated")):
        known, mean, squares = (x[0, rows, arm] for x in (cells.count, cells.mean, cells.squares))
        columns[f"{name}: enrolled"] = map(count, enrolled[:, arm])
        if tally.n_missing:
            columns[f"{name}: {lacking}"] = map(count, enrolled[:, arm] - known)
        if tally.binary:
            columns[f"{name}: events"] = [
                f"{count(n * x)} ({percent(x, 1)})" for n, x in zip(known, mean, strict=True)
            ]
        elif kind != LOGRANK:
            sds = np.sqrt(squares / np.maximum(known - 1, 1))
            columns[f"{name}: mean (SD)"] = [
                f"{rounded(x, spread)} ({rounded(sd, spread)})"
                for x, sd in zip(mean, sds, strict=True)
            ]
    columns |= estimate_columns(
        results, name_effect(comparison, kind, tally.binary), f"{100 * confidence:g}% interval"
    )
    note = (
        f"Each comparison is {describe_effect(comparison, kind)}. It describes the outcomes as they "
        "were recorded, with no adjustment for covariates, for the looks or for multiplicity."
    )
    return [page.table(title, results.index, columns), page.paragraph(note, "note")]


def estimate_columns(results: pd.DataFrame, effect: str, limits: str) -> dict[str, Iterable[str]]:
    """An estimate and its interval, to the same decimal place."""
    rows = results[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    width = typical(rows[:, 2] - rows[:, 1])
    return {
        effect: [rounded(x, width) for x in rows[:, 0]],
        limits: [interval(a, b, width) for a, b in rows[:, 1:]],
    }


def _name_hazard_row(name: Any, size: int, n_subjects: int) -> str:
    """The table does not say who is in a population, so only its size can show that it is everyone."""
    if isinstance(name, str) and name == BASELINE:
        return EVERYONE if size == n_subjects else f"“{name}”"
    return spell_label(name)


def hazards_table(found: Any, n_subjects: int) -> list[Block]:
    """The result of `hazard_ratios`, with its own caveats, for a trial of so many subjects."""
    if found is None:
        return []
    if not isinstance(found, Summary) or not set(_HAZARD_COLUMNS) <= set(found.columns):
        raise TypeError(
            "hazard_ratios must be the table that skenrich.survival.hazard_ratios returns."
        )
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
        *(page.paragraph(x, "note") for x in found.notes),
    ]
