"""The report of a simulation study."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._summary import in_words
from skenrich._words.numbers import count, number, percent, pvalue, with_error
from skenrich._words.studies import ESTIMATES
from skenrich._words.survival import are_of_hazard_ratios
from skenrich.plotting._results import PowerDisplay
from skenrich.report import _page as page
from skenrich.report import _review as review
from skenrich.report._page import Block
from skenrich.simulation._results.result import SimulationResult
from skenrich.simulation._results.table import tabulate, without_records

_ERROR = "_mc_error"
_RATES = {
    "rejection_rate": "Overall test passes",
    "rejection_rate_without_stopping": "Overall test passes, if no trial stopped",
    "any_claim": "Any claim",
    "familywise_error": "A false claim",
    "coverage": "Overall interval covers",
    "stopping_probability": "Stops early",
    "enlarged": "Last stage is enlarged",
    "short_of_events": "A stage falls short of its events",
    "other_paths": "Any other path",
    "failure_rate": "Cannot be analysed",
}
_AMOUNTS = {
    "target": "True effect",
    "bias": "Bias",
    "sd": "SD of the error",
    "rmse": "Root mean square error",
    "interval_width": "Width of the interval",
    "n_screened": "Screened after Stage\N{NO-BREAK SPACE}1",
    "expected_sample_size": "Subjects",
    "sample_size_sd": "Subjects: SD",
    "sample_size_p10": "Subjects: 10th percentile",
    "sample_size_median": "Subjects: median",
    "sample_size_p90": "Subjects: 90th percentile",
    "sample_size_max": "Subjects: most",
    "duration": "Duration",
    "duration_p90": "Duration: 90th percentile",
    "n_known": "Known at the end",
    "selected_bias": "Bias in the favoured subgroup",
    "selected_bias_corrected": "Bias in the favoured subgroup, corrected",
    "selected_rmse": "Root mean square error in the favoured subgroup",
    "selected_rmse_corrected": "Root mean square error in the favoured subgroup, corrected",
}
_OF_HAZARD_RATIOS = {
    "target": "True hazard ratio",
    "bias": "Bias of the log hazard ratio",
    "sd": "SD of its error",
    "rmse": "Its root mean square error",
    "interval_width": "Width of its interval",
}
_OF_ESTIMATES = [
    ("bias", "bias", False),
    ("rmse", "root mean square error", False),
    ("coverage", "coverage", True),
    ("width", "interval width", False),
]
# Measures whose names hold a look's number or a user's label: (pattern, label, whether it is a share).
# A study's own labels come first; a table from an earlier release has none, and relies on these.
_PATTERNS = [
    (r"claim_(.*)", 'Claim for "{}"', True),
    (r"selected_(.*)", 'In the last stage: "{}"', True),
    (r"mixture_(.*)_mean", 'Share of "{}"', True),
    (r"mixture_(.*)_sd", 'Share of "{}": SD', True),
    (r"efficacy_at_look_(.*)", "Stops for efficacy at look {}", True),
    (r"futility_at_look_(.*)", "Stops for futility at look {}", True),
    (r"path_(.*)", "Path: {}", True),
    (r"estimated_(.*)", 'Ends with an estimate for "{}"', True),
    *(
        (
            rf"{kind}_{measure}_(.*)",
            f'"{{}}", given its selection: {label} of the {estimate}',
            is_share,
        )
        for kind, estimate in ESTIMATES.items()
        for measure, label, is_share in _OF_ESTIMATES
    ),
    (r"time_at_look_(.*)", "Time of look {}", False),
    (r"enrolled_at_look_(.*)", "Enrolled by look {}", False),
    (r"known_at_look_(.*)", "Known at look {}", False),
]
_HEADLINE = [
    "any_claim",
    "familywise_error",
    "rejection_rate",
    "coverage",
    "expected_sample_size",
    "n_screened",
    "duration",
]


def simulation_report(
    results: pd.DataFrame | SimulationResult,
    path: str | os.PathLike[str],
    *,
    questions: str | Sequence[str] | None = None,
    reasons: str | Mapping[Any, str] | None = None,
    title: str = "Simulation study",
    overwrite: bool = False,
) -> Path:
    """Write a simulation study: its main figures first, and last the design in words for a protocol.

    It leads with the primary test: the claims of a protocol's closed test or of a design for claims, and
    otherwise the overall test.

    Parameters
    ----------
    results : DataFrame or SimulationResult
        The table from :func:`~skenrich.simulation.compare`, whose first design is taken as the
        proposed one and the rest as comparators; or one result of
        :func:`~skenrich.simulation.simulate`.
    path : str or path-like
        The HTML file to write.
    questions : str or list of str, optional
        What the study is to answer, in your own words.
    reasons : dict or str, optional
        By scenario, why it is there.
    title : str, default="Simulation study"
        The heading.
    overwrite : bool, default=False
        Whether to replace an existing file.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.report import simulation_report
    >>> from skenrich.simulation import SubgroupScenario, compare
    >>> designs = {"enriched": KLEnrichmentDesigner(subgroup=0), "fixed": NonAdaptive(subgroup=0)}
    >>> table = compare(designs, {"gap": SubgroupScenario([0, 0.4])}, n_subjects=400)
    >>> simulation_report(table, pathlib.Path(tempfile.mkdtemp(), "study.html")).name
    'study.html'
    """
    table = (
        tabulate([("The design", "The scenario", results)])
        if isinstance(results, SimulationResult)
        else results
    )
    recorded = {
        (x["design"], x["scenario"]): x for x in getattr(table, "attrs", {}).get("studies", [])
    }
    pairs = (
        list(zip(table.get("design", []), table.get("scenario", []), strict=False))
        if recorded
        else []
    )
    if not pairs or not set(pairs) <= set(recorded):
        raise ValueError(
            "results must be the result of simulate, or rows of one table from compare: the report "
            "needs the settings and seeds kept in its attrs."
        )
    studies = [recorded[pair] for pair in pairs]
    versions = table.attrs["versions"]

    table = without_records(table).reset_index(drop=True)
    # Where a study rejects by its claims, the rejection rate only repeats the column for any claim.
    by_claims = np.array([study.get("rejects_by_claims", False) for study in studies])
    overall = [x for x in ("rejection_rate", f"rejection_rate{_ERROR}") if x in table]
    if by_claims.all():
        table = table.drop(columns=overall)
    else:
        table.loc[by_claims, overall] = np.nan
    table["expected_sample_size"] = table.get(
        "expected_sample_size", pd.Series(np.nan, table.index)
    ).fillna(pd.Series([x["n_subjects"] for x in studies], table.index))
    designs, scenarios = ({x[key]: x for x in studies} for key in ("design", "scenario"))
    for kind, given in {"designs": designs, "scenarios": scenarios}.items():
        if len({str(name) for name in given}) < len(given):
            raise ValueError(f"Some {kind} have names that print alike; rename one.")
    names = []
    for row in table[["design", "scenario", "null"]].itertuples():
        name = f"{row.scenario}, {row.design}"
        if len(designs) == 1:
            name = str(row.scenario)
        elif len(scenarios) == 1:
            name = str(row.design)
        names.append(f"{name} (no benefit)" if row.null else name)
    places = {name: place for place, name in enumerate(scenarios)}
    order = np.argsort([places[x] for x in table["scenario"]], kind="stable")
    primary = _primary_measures(table, studies)
    headline = _headline(primary.iloc[order])
    n_trials = min(x["n_trials"] for x in studies)
    reading = (
        f"Each row has {count(n_trials)} simulated trials, so a percentage is good to about "
        f"+/-{98 / n_trials**0.5:.1f} points, and better near 0% or 100%. Subjects, screening and "
        "duration are means. Where there is no benefit, a pass is a type I error."
    )
    summary = [
        page.table(
            "Scenario and design" if len(designs) > 1 else "Scenario",
            [names[k] for k in order],
            headline,
        ),
        page.paragraph(reading, "note"),
        *map(page.paragraph, _said_of(studies, lambda x: [x["levels"]])),
        *page.cautions(_said_of(studies, lambda x: x["cautions"])),
        page.figure(
            PowerDisplay(primary),
            "The power or, where there is no benefit, the type I error; with 95% Monte Carlo intervals.",
        ),
    ]
    protocol = [
        block
        for index, (name, study) in enumerate(designs.items())
        for block in [page.paragraph(f"{'Comparator' if index else 'Proposed'}: {name}", "lead")]
        * (len(designs) > 1)
        + [*map(page.paragraph, study["protocol"])]
    ]
    if len(designs) == 1:
        details = [_details(table, studies, "scenario", "")]
    else:
        details = [
            _details(rows, [studies[k] for k in rows.index], "design", str(name))
            for name, rows in table.groupby("scenario", sort=False)
        ]
    sections = {
        "Questions": review.questions_section(questions),
        "Summary": summary,
        "Selection and claims": review.selection_section(table.iloc[order], studies, names),
        "Estimates, given the selection": review.estimates_section(
            table.iloc[order], studies, names
        ),
        "How to read the figures": [*map(page.paragraph, _said_of(studies, lambda x: x["notes"]))],
        "Scenarios": review.scenarios_section(scenarios, reasons),
        "Limits of the study": [*map(page.paragraph, _limits(table, studies))],
        "All measures, with their Monte Carlo errors": details,
        "Example trials": [_examples(studies)],
        "Reproducing the study": [
            page.facts({"Random seed": studies[0]["seed"]} | page.versions(versions)),
            *review.code_blocks(studies),
        ],
        "The design in words": protocol,
    }
    return page.write(path, title, sections, overwrite)


def _primary_measures(table: pd.DataFrame, studies: list[dict[str, Any]]) -> pd.DataFrame:
    """Return the table without the secondary test's measures, unless some row lacks the primary test."""
    others = ["any_claim", "familywise_error"]
    own = "rejection_rate"
    if studies[0].get("is_for_claims"):
        others = ["rejection_rate", "coverage"]
        own = "any_claim"
    if own not in table or table[own].isna().any():
        return table
    return table.drop(columns=others, errors="ignore")


def _limits(table: pd.DataFrame, studies: list[dict[str, Any]]) -> list[str]:
    """Return the sentences on what the study does not show."""
    limits = list(_said_of(studies, lambda x: x.get("limits", [])))
    if not table["null"].any():
        limits.insert(0, "No scenario is without benefit, so the study shows no type I error.")
    return limits


def _said_of(
    studies: list[dict[str, Any]], texts: Callable[[dict[str, Any]], list[str]]
) -> Iterator[str]:
    """Yield each of the studies' `texts` once, naming its designs and scenarios unless it applies to all."""
    about: dict[str, list[dict[str, Any]]] = {}
    for study in studies:
        for text in texts(study):
            about.setdefault(text, []).append(study)
    n_names = {key: len({str(x[key]) for x in studies}) for key in ("design", "scenario")}
    for text, own in about.items():
        parts = []
        for key in ("design", "scenario"):
            names = list(dict.fromkeys(str(x[key]) for x in own))
            if len(names) < n_names[key]:
                parts.append(in_words(names))
        yield f"For {', under '.join(parts)}: {text}" if parts else text


def _label(measure: str, own_labels: dict[str, str] | None = None) -> tuple[str, bool]:
    """Return a measure's label, and whether the measure is a share."""
    if own_labels is not None and measure in own_labels:
        return own_labels[measure], True
    if measure in _RATES | _AMOUNTS:
        return (_RATES | _AMOUNTS)[measure], measure in _RATES
    for pattern, label, is_share in _PATTERNS:
        if found := re.fullmatch(pattern, measure, re.DOTALL):
            return label.format(found[1]), is_share
    raise KeyError(measure)


def _headline(rows: pd.DataFrame) -> dict[str, list[str]]:
    """Return the main measures as columns of text, without their Monte Carlo errors."""
    columns = {}
    for measure in _HEADLINE:
        if measure not in rows:
            continue
        label, is_share = _label(measure)
        if is_share:
            columns[label] = [percent(x, 1) for x in rows[measure]]
        elif measure == "duration":
            columns[label] = [number(x) for x in rows[measure]]
        else:
            columns[label] = [count(x) for x in rows[measure]]
    return columns


def _details(rows: pd.DataFrame, studies: list[dict[str, Any]], across: str, caption: str) -> Block:
    """Return a table with a row for each informative measure, and a column for each design or scenario."""
    cells: dict[str, list[str]] = {}
    of_hazard_ratios = are_of_hazard_ratios(studies)
    paths: dict[str, str] = {}  # pooled, as a study has no label for a path that it never took
    for study in studies:
        paths |= {x: label for x, label in study.get("labels", {}).items() if x.startswith("path_")}
    for measure in _measures(rows, studies):
        values = rows[measure].to_numpy(float)
        errors = rows[measure + _ERROR].to_numpy(float)
        if measure in ("failure_rate", "short_of_events") and not np.nansum(values):
            continue
        # One column of the table can mean a different population in each study.
        for place in np.flatnonzero(~np.isnan(values)).tolist():
            label, is_share = _label(measure, paths | studies[place].get("labels", {}))
            if of_hazard_ratios:
                label = _OF_HAZARD_RATIOS.get(measure, label)
            if is_share:
                text = with_error(values[place], errors[place], 100, "%")
            else:
                text = with_error(values[place], errors[place])
            if label not in cells:
                cells[label] = [""] * len(rows)
            cells[label][place] = text
    columns = {}
    for place, name in enumerate(rows[across]):
        columns[str(name)] = [row[place] for row in cells.values()]
    return page.table("Measure", cells, columns, caption)


def _measures(rows: pd.DataFrame, studies: list[dict[str, Any]]) -> list[str]:
    """Return the columns that are measures, and not Monte Carlo errors, in the table's order."""
    recorded = {"expected_sample_size"}
    for study in studies:
        recorded.update(study.get("measures", rows.columns))
    return [x for x in rows.columns if x in recorded and f"{x}{_ERROR}" in rows]


def _examples(studies: list[dict[str, Any]]) -> Block:
    """Return a table of the proposed design's first few trials under each scenario."""
    own = [x for x in studies if x["design"] == studies[0]["design"]]
    names = [f"{x['scenario']}, trial {k}" for x in own for k in range(1, len(x["examples"]) + 1)]
    trials = pd.DataFrame([row for x in own for row in x["examples"]])
    shown = {
        "estimate": ("Estimate", number),
        "stderr": ("Standard error", number),
        "pvalue": ("P-value", pvalue),
        "n_subjects": ("Subjects", count),
        "n_screened": ("Screened after Stage\N{NO-BREAK SPACE}1", count),
    }
    if are_of_hazard_ratios(own):
        shown["estimate"] = ("Hazard ratio", number)
        shown["stderr"] = ("Standard error of its log", number)
    columns: dict[str, Iterable[str]] = {
        label: map(form, trials[x].astype(float))
        for x, (label, form) in shown.items()
        if x in trials
    }
    columns |= {
        label: ["yes" if x else "no" for x in trials[flag]]
        for flag, label in {
            "rejected": "Passed",
            "any_claim": "Any claim",
            "stopped": "Stopped",
        }.items()
        if flag in trials
    }
    return page.table("Trial", names, columns | {"Not analysed": trials["failure"].fillna("")})
