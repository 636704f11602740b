"""The stages side by side, for signs that a look changed the trial."""

from collections.abc import Iterable

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._plan.evidence import Strata
from skenrich._plan.stage_comparison import compare_stages
from skenrich._plan.tally import Tally
from skenrich._typing import Array
from skenrich._words.names import name_strata
from skenrich._words.numbers import count, number, percent, pvalue, rounded
from skenrich._words.survival import ARMS
from skenrich.report import _page as page
from skenrich.report._page import Block

_MOST_ROWS = 36
_HOW_TO_READ = (
    "These checks are descriptive, unadjusted and of little power, with each arm's variance pooled over "
    "the stages. A population that was chosen tends to have looked better before the look than after "
    "it. A clear difference calls for an explanation, such as other sites or care, or news of the look."
)
_WITHOUT_SUBGROUPS = "A design that enriches by covariates makes the stages differ on purpose."


def stages_section(tally: Tally, strata: Strata, kind: str) -> list[Block]:
    """Return the test of whether the stages differ, with a row for each subgroup and stage compared.

    Only those with enough outcomes are compared.
    """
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
    if kind in SCORED:  # show z, as differences in log-rank scores would be misread as ratios
        finding += ", by log-rank statistics"
        statistics = (compared.difference / compared.stderr)[stages, places]
        columns = _events_by_arm(tally, stages, places)
        columns["z, above 0 if the treated did better"] = [rounded(z, 0.1) for z in statistics]
    else:
        finding += f"; for one in the outcome under control, {pvalue(compared.control_pvalue)}"
        measure = "risk" if tally.binary else "mean"
        columns = {
            "No outcome": map(percent, compared.missing[stages, places]),
            f"{measure.capitalize()} under control": map(number, compared.control[stages, places]),
            f"Difference in {measure}s": map(number, compared.difference[stages, places]),
            "Its standard error": map(number, compared.stderr[stages, places]),
        }
    blocks = [page.paragraph(f"{finding}.{within}")]
    if len(names) <= _MOST_ROWS:
        blocks.append(
            page.table("Subgroup and stage" if strata.labels else "Stage", names, columns)
        )
    notes = [_HOW_TO_READ] if strata.labels else [_HOW_TO_READ, _WITHOUT_SUBGROUPS]
    return [*blocks, *page.notes(notes)]


def _events_by_arm(tally: Tally, stages: Array, places: Array) -> dict[str, Iterable[str]]:
    if tally.events is None:
        return {}
    events = tally.events.events[stages, places]
    known = tally.known[stages, places]
    return {
        f"{name}: events": [
            f"{count(n_events)} of {count(n_known)}"
            for n_events, n_known in zip(events[:, arm], known[:, arm], strict=True)
        ]
        for arm, name in enumerate(ARMS)
    }
