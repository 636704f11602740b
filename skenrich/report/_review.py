"""The parts of a simulation report that a reviewer looks for: its aims, its choices and its code."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from skenrich._data.problems import listing
from skenrich._words.numbers import number, percent
from skenrich._words.studies import ESTIMATES
from skenrich.report import _page as page
from skenrich.report._page import Block

_IMPORTS = ("", ".baselines", ".confirmatory", ".learners", ".simulation")
_ABOUT_THE_CODE = (
    "With the versions above, each call gives its row. Your own functions, models and data appear by name "
    "or cut short, and a scenario's arrays to six decimals: supply those."
)


def questions_section(questions: Any) -> list[Block]:
    """Return the questions that the user says the study is to answer, as paragraphs."""
    if questions is None:
        return []
    texts = [questions] if isinstance(questions, str) else questions
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"questions must be text, or a list of texts; got {questions!r}.")
    return list(map(page.paragraph, texts))


def scenarios_section(scenarios: dict[Any, dict[str, Any]], reasons: Any) -> list[Block]:
    """Return each scenario's true settings, with the user's reason for including it."""
    if reasons is None:
        reasons = {}
    if isinstance(reasons, str) and len(scenarios) == 1:
        reasons = dict.fromkeys(scenarios, reasons)
    if not isinstance(reasons, Mapping) or not set(reasons) <= set(scenarios):
        raise ValueError(
            f"reasons must be a dict of text by scenario, among {listing(scenarios)}; got {reasons!r}."
        )
    facts = {}
    for name, study in scenarios.items():
        facts[name] = study["truth"]
        if name in reasons:
            facts[name] += f" Why: {reasons[name]}"
    return [page.facts(facts)]


def selection_section(
    rows: pd.DataFrame, studies: list[dict[str, Any]], names: list[str]
) -> list[Block]:
    """Return a table of each population's probability of being selected and claimed, in each study."""
    titles = []
    columns: dict[str, list[str]] = {"Goes on to the last stage": [], "Is claimed": []}
    for title, row, population in _populations(rows, studies, names):
        titles.append(title)
        for cells, measure in zip(columns.values(), ("selected", "claim"), strict=True):
            cells.append(_cell(row, f"{measure}_{population}", is_share=True))
    if not titles:
        return []
    note = (
        "Both are shares of all trials. The last stage is the last one that a trial ran, and a trial "
        "that stops after Stage 1 counts for no population there."
    )
    return [page.table("Population", titles, columns), page.paragraph(note, "note")]


def estimates_section(
    rows: pd.DataFrame, studies: list[dict[str, Any]], names: list[str]
) -> list[Block]:
    """Return a table of the bias and coverage of each population's estimates, given its selection."""
    titles = []
    columns: dict[str, list[str]] = {}
    for title, row, population in _populations(rows, studies, names):
        if not _cell(row, f"naive_bias_{population}", is_share=False):
            continue
        titles.append(title)
        for kind in ("naive", "conditional"):
            for measure in ("bias", "coverage"):
                cell = _cell(row, f"{kind}_{measure}_{population}", is_share=measure == "coverage")
                columns.setdefault(f"{ESTIMATES[kind].capitalize()}: {measure}", []).append(cell)
    if not titles:
        return []
    note = "Each row is among the trials that end with an estimate for it. A ratio's bias is of its log."
    return [page.table("Population", titles, columns), page.paragraph(note, "note")]


def _populations(
    rows: pd.DataFrame, studies: list[dict[str, Any]], names: list[str]
) -> list[tuple[str, "pd.Series[Any]", str]]:
    """Return (row title, the study's measures, population name) for each population of each study."""
    found = []
    for place, row in rows.iterrows():
        for measure, label in studies[place].get("labels", {}).items():
            if measure.startswith("claim_"):
                title = f"{names[place]}: {label.removeprefix('Claim for ')}"
                found.append((title, row, measure.removeprefix("claim_")))
    return found


def _cell(row: "pd.Series[Any]", measure: str, *, is_share: bool) -> str:
    if pd.isna(row.get(measure)):
        return ""
    return percent(row[measure], 1) if is_share else number(row[measure])


def code_blocks(studies: list[dict[str, Any]]) -> list[Block]:
    """Return the imports and the `simulate` call of each study that recorded one."""
    calls = [study["call"] for study in studies if study.get("call")]
    if not calls:
        return []
    imports = "\n".join(f"from skenrich{module} import *" for module in _IMPORTS)
    return [page.paragraph(_ABOUT_THE_CODE, "note"), *map(page.code, [imports, *calls])]
