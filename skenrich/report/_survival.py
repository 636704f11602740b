"""A survival trial's tables and curves, which the interim and the final report share."""

from collections.abc import Iterable

import pandas as pd

from skenrich._data.kinds import HAZARDS
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evidence import Strata
from skenrich._plan.lost import Lost
from skenrich._plan.tally import Tally
from skenrich._stats.comparison import Comparison
from skenrich._words import survival as words
from skenrich._words.findings import name_restricted_effect
from skenrich._words.names import name_strata
from skenrich._words.numbers import rounded
from skenrich.plotting._curves import Curves, tabulate_curves
from skenrich.plotting._survival import SurvivalDisplay
from skenrich.report import _page as page
from skenrich.report._page import Block
from skenrich.report._subjects import estimate_columns


def survival_tables(
    tally: Tally,
    strata: Strata,
    kind: str,
    comparison: Comparison,
    confidence: float,
    lost: Lost | None,
) -> list[Block]:
    """Show the events by stage, and then the results by stratum."""
    return [
        page.lay_out(words.stages_sheet(tally, lost)),
        page.paragraph(words.describe_at_risk(lost), "note"),
        survival_table(tally, strata, kind, comparison, confidence),
        *survival_notes(tally, strata, kind, comparison),
    ]


def survival_table(
    tally: Tally, strata: Strata, kind: str, comparison: Comparison, confidence: float
) -> Block:
    """Show each stratum's events and medians, with its hazard ratio or its restricted means."""
    events = tally.events
    assert events is not None
    rows = [*strata.shown, -1]
    names = [*name_strata(strata), words.ALL_SUBJECTS]
    arms = tally.compare_arms(comparison, kind, confidence)
    if kind == HAZARDS:
        effects = events.hazard_ratios(confidence)[rows]
        heading = "Hazard ratio"
        caption = "Medians and hazard ratios"
    else:
        effects = arms.effects[rows]
        heading = name_restricted_effect(comparison)
        caption = f"Medians, and restricted means up to {events.horizon:,g}"

    columns: dict[str, Iterable[str]] = {}
    for arm, name in enumerate(words.ARMS):
        counts = events.by_row[rows, arm]
        columns |= words.arm_columns(arm, counts, arms.known[rows, arm], events.medians[rows, arm])
        if kind != HAZARDS:
            width = arms.overall_sd / 2
            means = arms.mean[rows, arm]
            columns[f"{name}: restricted mean"] = [rounded(mean, width) for mean in means]
    estimates = pd.DataFrame(effects, columns=["estimate", "ci_lower", "ci_upper"])
    columns |= estimate_columns(estimates, heading, f"{100 * confidence:g}% interval")
    columns[heading] = [text or "not estimable" for text in columns[heading]]
    return page.table(strata.title, names, columns, caption)


def survival_notes(tally: Tally, strata: Strata, kind: str, comparison: Comparison) -> list[Block]:
    """Say whom the table of results by stratum describes, and how it was estimated."""
    assert tally.events is not None
    if kind == HAZARDS:
        method = words.describe_hazard_ratios(tally, strata)
    else:
        method = words.describe_restricted_means(tally.events.horizon, comparison)
    return page.notes([*words.enrichment_notes(tally, strata), method])


def curves_by_stratum(tally: Tally, strata: Strata) -> list[Block]:
    """Return the Kaplan-Meier curves of each stratum and of everyone, or a note on why there are none."""
    if tally.events is None:
        return []
    groups = words.groups_by_stratum(tally, strata)
    if not groups:
        return page.notes([words.NO_CURVES])
    return [_figure(Curves(groups, tally.events.horizon), by_population=False)]


def curves_by_population(result: ClosedResult | None) -> list[Block]:
    """Return the events and medians of a closed test's populations, and then their Kaplan-Meier curves."""
    if result is None or result.record.tally.events is None:
        return []
    groups = words.groups_by_population(result)
    curves = Curves(groups, result.record.tally.events.horizon)
    return [page.lay_out(words.populations_sheet(groups)), _figure(curves, by_population=True)]


def _figure(curves: Curves, *, by_population: bool) -> Block:
    caption = words.caption_curves(curves.horizon, by_population=by_population)
    display = SurvivalDisplay(tabulate_curves(curves.groups), horizon=curves.finite_horizon)
    return page.figure(display, caption) | {"is_tall": True}
