"""The stages side by side, for signs that a look changed the trial."""

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._plan.evidence import Strata
from skenrich._plan.stage_comparison import compare_stages
from skenrich._plan.tally import Tally
from skenrich._words.names import name_strata
from skenrich._words.numbers import number, percent, pvalue
from skenrich.report import _page as page
from skenrich.report._page import Block

_MOST_ROWS = 36
_HOW_TO_READ = (
    "These checks are descriptive, unadjusted and of little power. A population that was chosen tends to "
    "have looked better before the look than after it. A clear difference calls for an explanation, such "
    "as other sites or care, or news of the look."
)
_WITHOUT_SUBGROUPS = "A design that enriches by covariates makes the stages differ on purpose."


def stages_section(tally: Tally, strata: Strata, kind: str) -> list[Block]:
    """A row for each subgroup and stage that has enough outcomes."""
    if len(tally.enrolled) < 2:
        return []
    compared = compare_stages(tally)
    if np.isnan(compared.difference_pvalue):
        return [page.paragraph("No subgroup has enough outcomes in two stages to compare them.")]
    shown = np.array(strata.shown if strata.labels else [0])
    rows, stages = np.nonzero(~np.isnan(compared.difference.T[shown]))
    places = shown[rows]
    names = [f"Stage {stage + 1}" for stage in stages]
    if strata.labels:
        labels = name_strata(strata)
        names = [f"{labels[row]}, {name}" for row, name in zip(rows, names, strict=True)]
    within = " Each subgroup is compared with itself." if strata.labels else ""
    finding = (
        "For a change in the effect between the stages, the p-value is "
        f"{pvalue(compared.difference_pvalue)}"
    )
    if kind in SCORED:  # the test is of log-rank scores, whose values would be read as ratios
        blocks = [page.paragraph(f"{finding}, by log-rank scores.{within}")]
    else:
        finding += f"; for one in the outcome under control, {pvalue(compared.control_pvalue)}"
        blocks = [page.paragraph(f"{finding}.{within}")]
        measure = "risk" if tally.binary else "mean"
        columns = {
            "No outcome": map(percent, compared.missing[stages, places]),
            f"{measure.capitalize()} under control": map(number, compared.control[stages, places]),
            f"Difference in {measure}s": map(number, compared.difference[stages, places]),
            "Its standard error": map(number, compared.stderr[stages, places]),
        }
        if len(names) <= _MOST_ROWS:
            blocks.append(
                page.table("Subgroup and stage" if strata.labels else "Stage", names, columns)
            )
    notes = [_HOW_TO_READ] if strata.labels else [_HOW_TO_READ, _WITHOUT_SUBGROUPS]
    return [*blocks, *page.notes(notes)]
