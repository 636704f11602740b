"""Reports on a real trial: the interim decision and the final analysis."""

import os
from pathlib import Path
from typing import Any

from skenrich._analysis.estimator import AdaptiveATEEstimator, finished_state
from skenrich._data.plain import describe_object
from skenrich._design.unwrap import Unwrapped, unwrap_fitted
from skenrich._store.manifest import library_versions
from skenrich.confirmatory import ClosedTest, conditional_power
from skenrich.plotting import EnrolmentDisplay, ForestDisplay, ObjectiveDisplay, PenaltyPathDisplay
from skenrich.plotting._objective import penalised_parts
from skenrich.report import _page as page


def interim_report(
    design: Any,
    path: str | os.PathLike[str],
    *,
    X: Any = None,
    alpha: float = 0.05,
    title: str = "Interim decision",
    overwrite: bool = False,
) -> Path:
    """Write the plan for Stage 2. It shows unblinded effects, so it is for the committee alone.

    Parameters
    ----------
    design : designer, pipeline or search
        The fitted design.
    path : str or path-like
        The HTML file to write.
    X : array-like or DataFrame, optional
        Stage 1 covariates, to show how Stage 2 will differ from them. A tilt has no other figure.
    alpha : float, default=0.05
        The one-sided level of the final test, for conditional power.
    title : str, default="Interim decision"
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
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.report import interim_report
    >>> X, y = make_trial(400, random_state=0)
    >>> design = KLEnrichmentDesigner(random_state=0).fit(X, y)
    >>> interim_report(design, pathlib.Path(tempfile.mkdtemp(), "interim.html"), X=X).name
    'interim.html'
    """
    unwrapped, figures = unwrap_fitted(design, "interim_report"), []
    if X is not None:
        caption = "Who is enrolled in Stage 2, for the covariates that shift most."
        figures.append(page.figure(EnrolmentDisplay(design, X), caption))
    if penalised_parts(design):
        figures.append(
            page.figure(ObjectiveDisplay(design), "The objective that the design maximised.")
        )
        figures.append(
            page.figure(PenaltyPathDisplay(design), "What other penalties would have chosen.")
        )
    trend, none = (conditional_power(design, effect=x, alpha=alpha) for x in (None, 0.0))
    outlook = (
        f"If the interim estimates are right, the final one-sided test at level {alpha:g} succeeds "
        f"with probability {_chance(trend)}. If there is no effect from here on, it does with "
        f"probability {_chance(none)}."
    )
    sections = {
        "Plan for Stage 2": page.summary(unwrapped.designer.summary()),
        "Conditional power": [page.paragraph(outlook)],
        "Figures": figures,
        "Design": [_design_facts(unwrapped)],
        "Versions": [page.facts(library_versions())],
    }
    return page.write(path, title, sections, overwrite)


def final_report(
    estimator: AdaptiveATEEstimator,
    path: str | os.PathLike[str],
    *,
    closed_test: ClosedTest | None = None,
    alpha: float = 0.05,
    outcome_name: str | None = None,
    title: str = "Final analysis",
    overwrite: bool = False,
) -> Path:
    """Write the result of a trial, with any cautions that its analysis raised.

    Parameters
    ----------
    estimator : AdaptiveATEEstimator
        The fitted analysis.
    path : str or path-like
        The HTML file to write.
    closed_test : ClosedTest, optional
        A fitted closed test to include.
    alpha : float, default=0.05
        One minus the confidence level.
    outcome_name : str, optional
        The name of the outcome, for the figure.
    title : str, default="Final analysis"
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
    >>> from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.report import final_report
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    >>> X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    >>> result = AdaptiveATEEstimator(design).fit(X, y)
    >>> final_report(result, pathlib.Path(tempfile.mkdtemp(), "final.html")).name
    'final.html'
    """
    forest = ForestDisplay(estimator, alpha=alpha, outcome_name=outcome_name)
    _, design, options, _, _ = finished_state(estimator)
    explanation = (
        "Only the primary estimand was tested. 'enrolled' is the population that this trial was set "
        "to enrol, 'baseline' is the one before enrichment, and 'optimal' (subgroups only) is the one "
        "that the design would choose if it knew the truth. 'weighted', where it was chosen, is the "
        "enrolled population weighted towards predicted benefit. Each variance is split into the noise in "
        "the outcomes, the noise in the interim decision, and their covariance."
    )
    settings = {name: _setting(value) for name, value in vars(options).items()}
    sections = {
        "Result": page.summary(estimator.summary(alpha)),
        "Estimands and subgroups": [
            page.figure(
                forest, "Effects with their intervals, and where the uncertainty comes from."
            ),
            page.paragraph(explanation),
            page.table(forest.estimands.rename_axis("estimand")),
        ],
        "Who benefits": [] if closed_test is None else page.summary(closed_test.summary()),
        "Design": []
        if design is None
        else [_design_facts(design), page.table(design.designer.summary())],
        "Analysis settings": [page.facts(settings)],
        "Versions": [page.facts(library_versions())],
    }
    return page.write(path, title, sections, overwrite)


def _design_facts(design: Unwrapped) -> page.Block:
    designer = design.designer
    items = {"designer": type(designer).__name__, "fingerprint": designer.fingerprint_}
    items |= {f"step {name}": describe_object(step) for name, step in design.steps}
    given = {name: value for name, value in design.fitted.settings.items() if value is not None}
    return page.facts(items | {name: _setting(value) for name, value in given.items()})


def _chance(value: float) -> str:
    return "over 0.999" if value > 0.999 else "under 0.001" if value < 0.001 else f"{value:.3f}"


def _setting(value: Any) -> str:
    return value if isinstance(value, str) else describe_object(value)
