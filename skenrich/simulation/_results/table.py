"""Several studies in one table."""

import json
from collections.abc import Iterable
from typing import Any

import pandas as pd

from skenrich._store.manifest import library_versions
from skenrich._words.studies import label_stops, name_position
from skenrich.simulation._results.cautions import cautions_of, is_null
from skenrich.simulation._results.measures import measures_of, selected_columns
from skenrich.simulation._results.paths import MAX_PATHS, retitle_path
from skenrich.simulation._results.result import SimulationResult, study_behind
from skenrich.simulation._study import Study

_N_EXAMPLES = 3


def tabulate(results: Iterable[tuple[Any, Any, SimulationResult]]) -> pd.DataFrame:
    """Return a table with a row for each (design name, scenario name, result).

    The table's `attrs` keep what a report needs, as plain data.
    """
    rows = []
    studies = []
    for design, scenario, result in results:
        study = study_behind(result)
        plan = study.plan
        trials = result.trials
        names = {"design": design, "scenario": scenario}
        row = names | {
            "estimand": "claims" if plan.has_only_claims else plan.overall.estimand,
            "alpha": plan.closed.alpha
            if plan.closed and plan.rejects_by_claims
            else plan.overall.alpha,
            "confidence": plan.overall.confidence,
            "null": is_null(trials, study),
        }
        measures = measures_of(trials, study)
        for measure, (value, error) in measures.items():
            row |= {measure: value, f"{measure}_mc_error": error}
        rows.append(row)
        record = {
            "n_trials": len(trials),
            "examples": json.loads(trials.head(_N_EXAMPLES).to_json(orient="records")),
            "cautions": cautions_of(trials, study),
            "measures": list(measures),
            "labels": _labels(trials, study),
        }
        studies.append(names | study.describe() | record)
    _require_own_columns(studies)
    _fill_untaken_paths(rows)
    table = pd.DataFrame(rows)
    table.attrs = {"studies": studies, "versions": library_versions()}
    return table


def _fill_untaken_paths(rows: list[dict[str, Any]]) -> None:
    """Give a rate of zero to the paths that only other studies took, if a study lists all of its own."""
    names = dict.fromkeys(name for row in rows for name in row if name.startswith("path_"))
    for row in rows:
        if "other_paths" not in row and names.keys() & row.keys():
            row |= {name: 0.0 for name in names if name not in row}


def without_records(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table without its `attrs`, which pandas would copy whole into every slice of it."""
    bare = pd.DataFrame(table)
    bare.attrs = {}
    return bare


def _labels(trials: pd.DataFrame, study: Study) -> dict[str, str]:
    """Return the labels of the measures whose meaning depends on the study. All of these are shares."""
    columns = trials.columns
    labels = {}
    table = study.subgroup_table
    claims = _after("claim_", columns)
    titles: dict[str, str] = {}
    if claims and study.plan.closed is not None:
        titles = study.blueprint.name_claims(study.plan.closed, claims, table)
    for name, title in titles.items():
        labels[f"claim_{name}"] = f"Claim for {title}"
    flags = {name: trials[name].to_numpy() for name in trials.filter(like="selected_")}
    for name in _after("selected_", selected_columns(flags)):
        title = titles.get(name, f'"{name}"')
        labels[f"selected_{name}"] = f"In the last stage: {title}"
    if "path" in trials:
        for path in trials["path"].value_counts().index[:MAX_PATHS]:
            labels[f"path_{path}"] = f"Path: {retitle_path(path, titles)}"
    for key in _after("mixture_", columns):
        subgroup = f"subgroup {key}"
        if table is None and not study.model.labelled:  # a position need not be the label
            subgroup = name_position(int(key))
        labels[f"mixture_{key}_mean"] = f"Share of {subgroup}"
        labels[f"mixture_{key}_sd"] = f"Share of {subgroup}: SD"
    return labels | label_stops(study.plan)


def _after(prefix: str, columns: Iterable[str]) -> list[str]:
    """Return the names of the columns that start with `prefix`, with the prefix removed."""
    return [name.removeprefix(prefix) for name in columns if name.startswith(prefix)]


def _require_own_columns(studies: list[dict[str, Any]]) -> None:
    """Raise if a population's name makes its column clash with another's Monte Carlo error column."""
    measures = {measure for study in studies for measure in study["measures"]}
    for measure in sorted(measures):
        if f"{measure}_mc_error" in measures:
            name = measure.removeprefix("claim_")
            raise ValueError(
                f"The column '{measure}_mc_error' would hold both the claim for '{name}_mc_error' "
                f"and the Monte Carlo error of the claim for '{name}'. Rename one population."
            )
