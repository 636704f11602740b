"""The report of a simulation study."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from skenrich.plotting import ComparisonDisplay
from skenrich.report import _page as page
from skenrich.simulation._result import SimulationResult, tabulate

_ERROR = "_mc_error"
_EXAMPLE_COLUMNS = [
    "estimate",
    "stderr",
    "pvalue",
    "target",
    "rejected",
    "n_screened",
    "stopped",
    "failure",
]


def simulation_report(
    results: pd.DataFrame | SimulationResult,
    path: str | os.PathLike[str],
    *,
    title: str = "Simulation study",
    overwrite: bool = False,
) -> Path:
    """Write a simulation study: designs, scenarios, operating characteristics, examples and seeds.

    Parameters
    ----------
    results : DataFrame or SimulationResult
        The table from :func:`~skenrich.simulation.compare`, whose first design is taken as the
        proposed one and the rest as comparators; or one result of
        :func:`~skenrich.simulation.simulate`.
    path : str or path-like
        The HTML file to write.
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
        tabulate([("design", "scenario", results)])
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

    designs = []
    for index, (name, study) in enumerate({x["design"]: x for x in studies}.items()):
        designs.append(
            page.facts({"Comparator" if index else "Proposed": name} | study["settings"])
        )
    characteristics = [
        page.paragraph(
            "Each figure has its Monte Carlo standard error in brackets. The rejection rate is the "
            "type I error where there is no benefit, and the power elsewhere. Bias, SD, RMSE and "
            "coverage refer to each design's own target."
        ),
        *(
            page.paragraph(f"{x['design']}, under {x['scenario']}: {text}", caution=True)
            for x in studies
            for text in [*x.get("notes", []), *x["cautions"]]
        ),
        page.figure(
            ComparisonDisplay(table), "Power, size and bias, with 95% Monte Carlo intervals."
        ),
        *(
            page.table(_measures(rows), f"{name}" + " (no benefit)" * bool(rows["null"].all()))
            for name, rows in table.groupby("scenario", sort=False)
        ),
    ]
    examples = pd.DataFrame(
        [
            {"design": x["design"], "scenario": x["scenario"]} | row
            for x in studies
            for row in x["examples"]
        ]
    )
    examples = (
        examples.set_index(["design", "scenario"])
        .filter(_EXAMPLE_COLUMNS)
        .dropna(axis=1, how="all")
    )
    provenance = {
        "trials for each pair": f"{studies[0]['n_trials']:,}",
        "random_state": studies[0]["seed"],
    }
    sections = {
        "Designs": designs,
        "Scenarios": [page.facts({x["scenario"]: x["truth"] for x in studies})],
        "Operating characteristics": characteristics,
        "Example trials": [
            page.paragraph("The first few simulated trials of each pair."),
            page.table(examples),
        ],
        "Seeds and versions": [page.facts(provenance | table.attrs["versions"])],
    }
    return page.write(path, title, sections, overwrite)


def _measures(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each measure and a column for each design."""
    names = [name.removesuffix(_ERROR) for name in rows.columns if name.endswith(_ERROR)]
    cells = {"estimand": rows["estimand"].tolist()}
    for name in names:
        if rows[name].notna().any():
            cells[name] = list(map(_with_error, rows[name], rows[name + _ERROR]))
    return pd.DataFrame(cells, index=rows["design"].tolist()).T.rename_axis("measure")


def _with_error(value: float, error: float) -> str:
    """Both to the second significant digit of the error."""
    if np.isnan(value):
        return ""
    if not error > 1e-9 * abs(value):
        return f"{value:.4g}"
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:,.{digits}f} ({error:,.{digits}f})"
