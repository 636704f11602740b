"""The sequential and the closed test, as both reports lay them out. A test that is None has no blocks."""

from collections.abc import Sequence

import numpy as np

from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.results import SequentialResult, boundary_table
from skenrich._stats.boundaries import Boundary
from skenrich._typing import Array
from skenrich._words.findings import claims_notes, claims_table, name_result
from skenrich._words.numbers import interval, percent, pvalue, rounded, typical
from skenrich._words.protocol import (
    SEQUENTIAL,
    describe_boundary,
    describe_spending,
    name_closed_stop,
)
from skenrich._words.selected import BESIDE_SEQUENTIAL, name_level, selected_notes
from skenrich.plotting._results import BoundaryDisplay, IntervalsDisplay
from skenrich.plotting._selected import SelectedDisplay
from skenrich.report import _page as page
from skenrich.report._page import Block
from skenrich.report._subjects import estimate_columns

_MAX_PATH_COLUMNS = 4


def claims_section(result: ClosedResult | None, *, is_final: bool = False) -> list[Block]:
    """Return the table and figure of which claims are made, and how large the effects are."""
    if result is None:
        return []
    table = claims_table(result)
    pvalues = list(map(pvalue, table["pvalue_adjusted"]))
    if not result.has_spent_alpha:
        pvalues = ["not tested" if is_final else "not tested yet"] * len(table)
    level = f"{100 * (1 - 2 * result.plan.alpha):g}%"
    effect = name_result(result)
    columns = {
        "Claim": ["yes" if is_made else "no" for is_made in table["rejected"]],
        "Adjusted p-value": pvalues,
        **estimate_columns(table, effect, f"Simultaneous {level} interval"),
    }
    blocks = [page.table("Population", table.index, columns), *page.notes(claims_notes(result))]
    bounded = table[np.isfinite(table["ci_upper"])]
    if len(bounded) > 1:
        label = f"{effect}, with simultaneous {level} intervals"
        plan = result.plan
        display = IntervalsDisplay(bounded, label, plan.comparison, plan.procedure.direction)
        blocks.append(page.figure(display, "The effect in each population that has an interval."))
    return blocks


def reasons_section(reasons: Sequence[str]) -> list[Block]:
    """Return the paragraphs on why a stated selection rule kept or dropped each population."""
    if not reasons:
        return []
    note = "The rule sees all that is known at its look, unadjusted, so its figures are not the test's."
    return [*map(page.paragraph, reasons), page.paragraph(note, "note")]


def selected_section(result: ClosedResult | None, beside_stops: bool) -> list[Block]:
    """Return the estimates after selection, which are the ones to quote.

    `beside_stops` says that another test could have stopped the trial, which adds a note.
    """
    if result is None or result.decision == "continue":
        return []
    notes = selected_notes(result)
    table = result.selected_table
    if table.empty or result.stopped_early:  # the estimate to quote is then that of the claim
        return page.notes(notes)
    width = typical(table["ci_upper"] - table["ci_lower"])
    headings = {"unbiased": "Unbiased estimate", "median": "Median", "naive": "Plain estimate"}
    columns = {
        heading: [rounded(value, width) for value in table[name]]
        for name, heading in headings.items()
        if table[name].notna().any()
    }
    columns[f"Conditional {name_level(result)} interval"] = [
        interval(row.ci_lower, row.ci_upper, width) for row in table.itertuples()
    ]
    if beside_stops:
        notes.append(BESIDE_SEQUENTIAL)
    titles = [result.titles[place] for place in result.selected_places]
    caption = "The effect in each population that the last stage tested."
    return [
        page.table("Population", titles, columns, name_result(result)),
        *page.notes(notes),
        page.figure(SelectedDisplay(result, advice=False), caption),
    ]


def claims_path(result: ClosedResult | None) -> list[Block]:
    """Return a closed test's efficacy boundary, with each population's statistic at each look.

    The statistic is that of the least favourable intersection hypothesis that holds the population.
    """
    if result is None or not result.plan.claims_early:
        return []
    boundary = result.plan.procedure.boundary
    caption = (
        "For each population, the least favourable of the intersections that hold it. One that has "
        "crossed at an earlier look stays rejected."
    )
    return _path(boundary, describe_boundary(boundary), result.least_favourable(), caption)


def sequential_path(result: SequentialResult | None, closed: ClosedResult | None) -> list[Block]:
    """Return a sequential test's efficacy boundary, with its statistic at each look.

    `closed` is any closed test that runs beside the sequential one.
    """
    if result is None:
        return []
    boundary = result.plan.rules.boundary
    other = name_closed_stop(None if closed is None else closed.plan)
    paths = {"those enrolled": result.table["statistic"].to_numpy()}
    caption = "The trial may stop for efficacy once the statistic reaches the boundary."
    return _path(boundary, describe_spending(boundary, SEQUENTIAL, other), paths, caption)


def _path(boundary: Boundary, spending: str, paths: dict[str, Array], caption: str) -> list[Block]:
    """Return the text on alpha `spending`, then a table and a figure of the boundary and the `paths`."""
    plan = boundary_table(boundary)
    columns = {
        "Share of the trial": map(percent, plan["fraction"]),
        "Level spent": [f"{level:.5f}" for level in plan["cumulative_alpha"]],
        "Critical value": [
            "no stop" if np.isinf(z) else f"{z:.3f}" for z in plan["critical_value"]
        ],
    }
    if len(paths) <= _MAX_PATH_COLUMNS:
        for name, path in paths.items():
            padded = np.pad(path, (0, len(plan) - len(path)), constant_values=np.nan)
            columns[f"Statistic: {name}"] = [rounded(statistic, 0.1) for statistic in padded]
    return [
        page.paragraph(spending),
        page.table("After stage", plan.index, columns),
        page.figure(BoundaryDisplay(boundary, paths), caption),
    ]
