"""The report of a finished trial."""

import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from skenrich._analysis.estimator import AdaptiveATEEstimator, finished_state
from skenrich._analysis.options import SCORE_TEST
from skenrich._analysis.record import Record
from skenrich._data.settings import read_levels
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.words import describe_design
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import wald_pvalue
from skenrich._store.manifest import library_versions
from skenrich._summary import in_words
from skenrich.confirmatory._boundaries import SEQUENTIAL
from skenrich.confirmatory._closed_test import ClosedTest, findings_of
from skenrich.confirmatory._sequential_test import SequentialTest, monitored_state
from skenrich.confirmatory._words import describe_closed, describe_estimator, describe_sequential
from skenrich.plotting._forest import MAX_SUBGROUP_ROWS
from skenrich.plotting._results import IntervalsDisplay
from skenrich.report import _page as page
from skenrich.report._flow import flow_of, who_was_enrolled
from skenrich.report._numbers import exact, interval, number, percent, pvalue, rounded
from skenrich.report._page import Block
from skenrich.report._subjects import (
    arms_table,
    estimate_columns,
    hazards_table,
    name_effect,
    subgroup_names,
)
from skenrich.report._tests import (
    claims_path,
    claims_results,
    claims_section,
    claims_workings,
    describe_claims,
    describe_sequential_result,
    other_stop,
    sequential_path,
    sequential_workings,
)

_ESTIMANDS = {
    "optimal": "The design's target mixture of subgroups",
    "enrolled": "The population enrolled",
    "weighted": "Those enrolled, weighted by predicted benefit",
    "baseline": "Everyone, as before enrichment",
}


class Primary(NamedTuple):
    """What one kind of primary analysis gives to the report."""

    record: Record
    comparison: Comparison
    verdict: str
    result: str
    details: list[Block]
    workings: list[Block]
    method: list[str]
    n_used: int  # the stages that its test rests on
    missing: str


def final_report(
    estimator: AdaptiveATEEstimator | ClosedTest | SequentialTest,
    path: str | os.PathLike[str],
    *,
    closed_test: ClosedTest | None = None,
    log: str | os.PathLike[str] | None = None,
    hazard_ratios: pd.DataFrame | None = None,
    alpha: float = 0.05,
    confidence: float | None = None,
    outcome_name: str | None = None,
    title: str = "Final analysis",
    overwrite: bool = False,
) -> Path:
    """Write the result of a trial: whether it passed, who was in it, and how to check each p-value.

    Parameters
    ----------
    estimator : AdaptiveATEEstimator, ClosedTest or SequentialTest
        The fitted primary analysis.
    path : str or path-like
        The HTML file to write.
    closed_test : ClosedTest, optional
        A fitted closed test to include beside another primary analysis.
    log : str or path-like, optional
        The enrolment log, which adds the numbers screened and declined.
    hazard_ratios : DataFrame, optional
        For survival, the table from :func:`~skenrich.survival.hazard_ratios`, which has the events.
    alpha : float, default=0.05
        The level of an estimator's test, on its side. Sequential and closed tests have their own.
    confidence : float, optional
        The level of an estimator's interval, and of the descriptive ones; by default 1 − `alpha`.
        A protocol usually has ``alpha=0.025, confidence=0.95``.
    outcome_name : str, optional
        The name of the outcome.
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
    >>> path = pathlib.Path(tempfile.mkdtemp(), "final.html")
    >>> final_report(result, path, alpha=0.025, confidence=0.95).name
    'final.html'
    """
    alpha, confidence = read_levels(alpha, confidence)
    if isinstance(estimator, ClosedTest):
        if closed_test not in (None, estimator):
            raise ValueError(
                "The primary analysis is already a closed test, so leave closed_test out."
            )
        primary, closed_test = _of_claims(estimator), estimator
    elif isinstance(estimator, SequentialTest):
        primary = _of_sequential(estimator, closed_test)
    elif isinstance(estimator, AdaptiveATEEstimator):
        primary = _of_estimator(estimator, alpha, confidence)
    else:
        raise TypeError(
            "estimator must be an AdaptiveATEEstimator, a ClosedTest or a SequentialTest; got "
            f"{type(estimator).__name__}."
        )
    record, found = primary.record, None if closed_test is None else findings_of(closed_test)
    design, rule = record.design, record.design and record.design.rule
    if found is not None and found.record.tally.stage_sizes != record.tally.stage_sizes:
        raise ValueError("closed_test and the primary analysis were fitted on different subjects.")
    flow, departures = flow_of(
        record, None if log is None else Path(log), primary.n_used, primary.missing == "weight"
    )
    cautions = page.cautions([*record.cautions, *(found.record.cautions if found else [])])
    opening = [
        primary.result,
        *([describe_claims(found)] if found and closed_test is not estimator else []),
    ]
    opening += [f"The outcome is {outcome_name}."] * bool(outcome_name)
    pointer = [
        page.paragraph(
            "The analysis raised cautions. Read them under the departures from the plan.", "caution"
        )
    ] * bool(cautions)
    closed_method = []
    if found is not None:
        other = None
        if isinstance(estimator, SequentialTest) and monitored_state(estimator).monitor.can_stop:
            other = SEQUENTIAL
        closed_method = describe_closed(found.settings, found.design, record.kind, other)
    method = [
        describe_design(design) if design else [],
        primary.method,
        closed_method,
    ]
    provenance = (
        {} if design is None else {"Fingerprint of the last plan": design.designer.fingerprint_}
    )
    workings = [*primary.workings, *(claims_workings(found) if found else [])]
    sections = {
        "Result": [
            page.paragraph(primary.verdict, "verdict"),
            *map(page.paragraph, opening),
            *pointer,
        ],
        "From screening to analysis": flow,
        "Results by arm": [
            *arms_table(
                record.tally, rule, record.kind, primary.comparison, confidence, "no outcome"
            ),
            *hazards_table(hazard_ratios, sum(record.tally.stage_sizes)),
        ],
        "Who was enrolled": who_was_enrolled(record),
        "The overall effect": primary.details,
        "Claims": [*claims_section(found), *claims_path(found)] if found else [],
        "Departures from the plan": [*map(page.paragraph, departures), *cautions]
        or [page.paragraph("None was detected in the data given to this report.")],
        "How each p-value was computed": [
            x for k, x in enumerate(workings) if x not in workings[:k]
        ],
        "The planned design and analysis": [
            *(page.paragraph(" ".join(x)) for x in method if x),
            page.facts(provenance | page.versions(library_versions())),
        ],
    }
    return page.write(path, title, sections, overwrite)


def _verdict(passed: bool, whom: str, comparison: Comparison) -> str:
    test = "The primary test" + " of non-inferiority" * bool(comparison.margin)
    return f"{test} passed, for {whom}." if passed else f"{test} did not pass."


def _of_claims(test: ClosedTest) -> Primary:
    found = findings_of(test)
    results = claims_results(found)
    claimed, comparison = list(results.index[results["rejected"]]), found.claims.reading.comparison
    verdict = _verdict(bool(claimed), in_words(claimed), comparison)
    result = (
        f"{describe_claims(found)} The p-values are one-sided, at a familywise level of "
        f"{found.claims.procedure.boundary.alpha:g}."
    )
    return Primary(
        found.record,
        comparison,
        verdict,
        result,
        [],
        [],
        [],
        len(found.stages),
        found.claims.reading.missing,
    )


def _of_sequential(test: SequentialTest, closed_test: ClosedTest | None) -> Primary:
    state = monitored_state(test)
    monitor, record, n_stages = state.monitor, state.record, len(state.monitor.boundary.times)
    found = None if closed_test is None else findings_of(closed_test)
    claims_stopped = False
    if closed_test is not None and found is not None:
        claims_stopped = closed_test.decision_ == "efficacy" and len(found.stages) < n_stages
    if test.decision_ == "continue":
        remedy = "Use interim_report."
        if claims_stopped:
            remedy = "If the trial stopped for its claims, give the closed test as the estimator."
        raise ValueError(
            f"The sequential test says to go on after Stage {test.stage_}, so there is no final "
            f"result. {remedy}"
        )
    if test.stage_ == n_stages:
        ending = "The trial ran to its end."
    elif claims_stopped and test.decision_ == "futility":
        ending = (
            f"The trial stopped for the closed test's claims after Stage {test.stage_} of "
            f"{n_stages}, where the sequential test advised a stop for futility."
        )
    else:
        ending = f"The trial stopped for {test.decision_} after Stage {test.stage_} of {n_stages}."
    subgroups = isinstance(record.design and record.design.rule, SubgroupRule)
    method = describe_sequential(monitor, state.reading, record.kind, subgroups, other_stop(found))
    return Primary(
        record,
        state.reading.comparison,
        _verdict(test.rejected_, "those enrolled in at least one stage", state.reading.comparison),
        f"{ending} {describe_sequential_result(test)}",
        sequential_path(state, other_stop(found)),
        sequential_workings(state),
        method,
        test.stage_,
        state.reading.missing,
    )


def _of_estimator(estimator: AdaptiveATEEstimator, alpha: float, confidence: float) -> Primary:
    analysis, options, record = finished_state(estimator)
    comparison, side, (lower, upper) = (
        options.comparison,
        options.alternative,
        estimator.conf_int(1 - confidence),
    )
    direction, effect = (
        -1 if side == "less" else 1,
        name_effect(comparison, record.kind, record.tally.binary),
    )
    sided, level = (
        "two-sided" if side == "two-sided" else "one-sided",
        f"{100 * confidence:g}% interval",
    )
    result = (
        f"The {effect.lower()} is {rounded(estimator.ate_, upper - lower)} ({level} "
        f"{interval(lower, upper)}; {sided} p-value {pvalue(estimator.pvalue_)}, against the level "
        f"{alpha:g}). It is the average effect in {analysis.population}. It does not by itself show a "
        "benefit in every patient, or in any one subgroup."
    )
    found = analysis.estimands()
    rows = [
        comparison.reported(np.array([x.effect, *x.limits(1 - confidence)])) for x in found.values()
    ]
    names = [_ESTIMANDS[x] + " (primary)" * (x == options.estimand) for x in found]
    table = pd.DataFrame(rows, names, ["estimate", "ci_lower", "ci_upper"])
    details = [
        page.table("Average effect in", names, estimate_columns(table, effect, level)),
        page.paragraph("Only the primary one was tested.", "note"),
    ]
    if analysis.subgroups is not None:
        subgroups, (title, labels, _) = (
            estimator.summary(1 - confidence).iloc[1:],
            subgroup_names(record.design and record.design.rule),
        )
        columns = estimate_columns(subgroups, effect, level) | {
            "Weight in the primary effect": map(percent, subgroups["weight"])
        }
        if "corrected" in subgroups:
            columns["Corrected for selection"] = map(number, subgroups["corrected"])
        details.append(
            page.table(title, labels, columns, "The subgroups, as the analysis estimates them")
        )
        table = pd.concat([table, subgroups.iloc[:MAX_SUBGROUP_ROWS][table.columns]])
    details.append(
        page.figure(
            IntervalsDisplay(table, f"{effect}, with {level}s", comparison, direction),
            "Each effect with its interval."
            + " A subgroup that a look favoured tends to appear too good."
            * (analysis.subgroups is not None),
        )
    )
    return Primary(
        record,
        comparison,
        _verdict(estimator.pvalue_ <= alpha, _ESTIMANDS[options.estimand].lower(), comparison),
        result,
        details,
        _wald_workings(estimator, direction),
        describe_estimator(options, alpha, confidence, analysis.subgroups is not None),
        len(record.tally.stage_sizes),
        options.missing,
    )


def _wald_workings(estimator: AdaptiveATEEstimator, direction: int) -> list[Block]:
    analysis, options, _ = finished_state(estimator)
    null, side = options.comparison.null(direction), options.alternative
    estimate = np.array([analysis.estimate])
    statistic = options.method.statistic(estimate, analysis.components.stderr(), analysis.score)[0]
    plain, tail = (
        float(wald_pvalue(statistic, side)),
        {"greater": "the upper", "less": "the lower"}.get(side, "twice the smaller"),
    )
    values = {
        "Logarithm of the effect" if options.comparison.is_ratio else "Effect": analysis.estimate,
        "Null value": null,
        "Standard error": estimator.stderr_,
        "Statistic": statistic,
        "P-value": plain,
    }
    text = (
        "The overall statistic is the effect, less the null value, over its standard error, and its "
        f"p-value is {tail} tail of the normal distribution. The standard error comes from "
        f"{analysis.method}."
    )
    if analysis.score is not None:
        text = (
            f"The overall statistic is that of {SCORE_TEST}. It does not use the standard error shown, "
            f"which comes from {analysis.method}. Its p-value is {tail} tail of the normal distribution."
        )
    outcome, *decision = (float(x[0]) / estimator.stderr_**2 for x in analysis.components)
    if any(decision):
        text += (
            f" The outcomes' own noise is {outcome:.0%} of its variance; the rest comes from how the "
            "population was arrived at."
        )
    if not math.isclose(plain, estimator.pvalue_, rel_tol=1e-9):
        text += (
            " Holm's method, over the same test of every population on the design's grid, then "
            f"multiplies it by {exact(estimator.pvalue_ / plain)}."
        )
    return [
        page.paragraph(text),
        page.table(
            "Test", ["Overall"], {name: [exact(x) if x else "0"] for name, x in values.items()}
        ),
    ]
