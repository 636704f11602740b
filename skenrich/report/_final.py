"""The report of a finished trial."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from skenrich._analysis.base import design_of, result_of
from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.lost import Lost
from skenrich._plan.mode import Passage
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.results import EstimatorResult, SequentialResult
from skenrich._protocol.protocol import describe_conduct
from skenrich._running.outcome import Result, record_of
from skenrich._store.manifest import library_versions
from skenrich._words import findings, survival, workings
from skenrich._words.names import name_strata
from skenrich._words.numbers import number, percent
from skenrich._words.protocol import describe_closed, describe_overall
from skenrich._words.selected import describe_selected
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._sequential_test import SequentialTest
from skenrich.plotting._forest import MAX_SUBGROUP_ROWS
from skenrich.plotting._results import IntervalsDisplay
from skenrich.report import _page as page
from skenrich.report._cut_off import cut_off_blocks, cut_off_cautions, one_end_notes
from skenrich.report._flow import Logged, flow_of, read_counts, who_was_enrolled
from skenrich.report._page import Block
from skenrich.report._stages import stages_section
from skenrich.report._subjects import arms_table, estimate_columns, hazards_table
from skenrich.report._survival import curves_by_population, curves_by_stratum, survival_tables
from skenrich.report._tests import (
    claims_path,
    claims_section,
    reasons_section,
    selected_section,
    sequential_path,
)
from skenrich.report._trial import (
    all_follow_up_note,
    all_follow_up_section,
    conduct_of,
    follow_up_notes,
    levels_of,
    lost_in,
    other_analyses,
    protocol_facts,
    refuse_beside_trial,
    without_analysis,
)


class Primary(NamedTuple):
    """What the final report needs from the primary analysis, whichever of the three kinds it is."""

    result: EstimatorResult | SequentialResult | ClosedResult
    plan: AnalysisPlan
    finding: findings.Finding
    details: list[Block]
    workings: list[Passage]
    n_used: int  # the number of stages that the primary test uses


def final_report(
    estimator: Result | AdaptiveATEEstimator | ClosedTest | SequentialTest,
    path: str | os.PathLike[str],
    *,
    closed_test: ClosedTest | None = None,
    log: str | os.PathLike[str] | None = None,
    hazard_ratios: pd.DataFrame | None = None,
    cut_off: Any = None,
    alpha: float | None = None,
    confidence: float | None = None,
    outcome_name: str | None = None,
    title: str = "Final analysis",
    overwrite: bool = False,
) -> Path:
    """Write the result of a trial: whether it passed, who was in it, and how to check each p-value.

    Parameters
    ----------
    estimator : Result, AdaptiveATEEstimator, ClosedTest or SequentialTest
        What :meth:`Trial.finish <skenrich.Trial.finish>` returned, which needs no other argument but
        the path; or a fitted primary analysis.
    path : str or path-like
        The HTML file to write.
    closed_test : ClosedTest, optional
        A fitted closed test to include beside another primary analysis.
    log : str or path-like, optional
        The enrolment log, which adds the numbers screened and declined.
    hazard_ratios : DataFrame, optional
        The table from :func:`~skenrich.survival.hazard_ratios`. With ready-made scores, it adds the
        events. Times with events need none.
    cut_off : date, float, dict or DataFrame, optional
        When follow-up ended: a date or its ISO text, a time, a dict of those by stage, or the frame
        from :func:`~skenrich.survival.cut_follow_up`. The report says if that frame has other events
        than the analysis or, for times with events, if none was given.
    alpha : float, optional
        The level of an estimator's test, on its side: by default 0.05 or, if a :class:`~skenrich.Trial`
        fitted it, the protocol's. Sequential and closed tests have their own.
    confidence : float, optional
        The level of an estimator's interval, and of the descriptive ones; by default 1 − `alpha`.
        A protocol usually has ``alpha=0.025, confidence=0.95``, and a Trial supplies both.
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
    trial = None
    if isinstance(estimator, Result):
        if estimator.analysis is None:
            return page.write(path, title, without_analysis(record_of(estimator)), overwrite)
        trial = record_of(estimator)
        refuse_beside_trial(
            locals(),
            closed_test=None,
            log=None,
            hazard_ratios=None,
            cut_off=None,
            confidence=None,
        )
        estimator = estimator.analysis
        cut_off = trial.cut_offs
        alpha = None
    alpha, confidence = levels_of(alpha, confidence, conduct_of(trial, estimator))
    if isinstance(estimator, ClosedTest):
        if closed_test not in (None, estimator):
            raise ValueError(
                "The primary analysis is already a closed test, so leave closed_test out."
            )
        closed_test = estimator
    closed = None if closed_test is None else result_of(closed_test)
    if isinstance(estimator, SequentialTest):
        _require_ended(result_of(estimator), closed)
    primary = _primary(estimator, closed, alpha, confidence)
    record = primary.result.record
    settings = primary.result.plan
    design = design_of(estimator)
    plan = replace(primary.plan, closed=None if closed is None else closed.plan)
    opening = [primary.finding.result, *survival.result_notes(primary.result)]
    cautions = [*record.cautions, *cut_off_cautions(cut_off, record.tally)]
    methods = [[] if design is None else design.describe(record.kind), describe_overall(plan)]
    passages = primary.workings
    if closed_test is not None and closed is not None:
        if closed.record.tally.stage_sizes != record.tally.stage_sizes:
            raise ValueError(
                "closed_test and the primary analysis were fitted on different subjects."
            )
        if closed_test is not estimator:
            opening.append(findings.describe_claims(closed))
        opening += describe_selected(closed)
        closed_design = design_of(closed_test)
        assert closed_design is not None
        cautions += closed.record.cautions
        methods.append(describe_closed(plan, closed_design.blueprint))
        more = workings.claims_workings(closed, closed_design.rule)
        passages += [text for text in more if not (isinstance(text, str) and text in passages)]
    if outcome_name:
        opening.append(f"The outcome is {outcome_name}.")
    result = [page.paragraph(primary.finding.verdict, "verdict"), *map(page.paragraph, opening)]
    n_stages = len(record.tally.stage_sizes)
    result += cut_off_blocks(cut_off, n_stages, is_expected=record.tally.events is not None)
    result += one_end_notes(cut_off, record.tally)
    result += all_follow_up_note(trial)
    if cautions or (trial is not None and trial.departures):
        pointer = "There are cautions or departures. Read them under the departures from the plan."
        result.append(page.paragraph(pointer, "caution"))
    logged = None if log is None else read_counts(log, record.tally.stage_sizes)
    if trial is not None:
        logged = Logged(1.0 * trial.n_screened, 1.0 * trial.n_enrolled, {}, trial.sizes)
    flow, departures = flow_of(
        record,
        design,
        logged,
        primary.n_used,
        settings.missing == "weight",
        is_own_log=trial is not None,
    )
    if trial is not None:
        departures = [*trial.departures, *departures]
        methods.insert(1, describe_conduct(trial.terms))
    if not departures and not cautions:
        departures = ["None was detected in the data given to this report."]
    provenance = protocol_facts(trial)
    if design is not None:
        provenance["Fingerprint of the last plan"] = design.designer.fingerprint_
    reasons: Sequence[str] = [] if design is None else design.rule.reasons()
    if closed is not None:
        reasons = closed.reasons
    has_other_stops = plan.sequential is not None and plan.sequential.rules.can_stop
    lost = lost_in(trial, record.tally)
    sections = {
        "Result": result,
        "From screening to analysis": flow,
        "Results by arm": [
            *follow_up_notes(trial, lost),
            *_by_arm(primary.result, hazard_ratios, confidence, lost),
        ],
        "Who was enrolled": who_was_enrolled(record),
        "The rule of selection": reasons_section(reasons),
        "The overall effect": primary.details,
        "Claims": [
            *claims_section(closed, is_final=True),
            *curves_by_population(closed),
            *claims_path(closed),
        ],
        "Effects, given the selection": selected_section(closed, has_other_stops),
        "All follow-up": all_follow_up_section(trial, record.strata),
        "The stages compared": stages_section(record.tally, record.strata, record.kind),
        "Departures from the plan": [
            *map(page.paragraph, departures),
            *page.cautions(cautions),
            *other_analyses(trial, estimator),
        ],
        "How each p-value was computed": list(map(page.lay_out, passages)),
        "The planned design and analysis": [
            *(page.paragraph(" ".join(sentences)) for sentences in methods if sentences),
            page.facts(provenance | page.versions(library_versions())),
        ],
    }
    return page.write(path, title, sections, overwrite)


def _by_arm(
    result: EstimatorResult | SequentialResult | ClosedResult,
    hazard_ratios: Any,
    confidence: float,
    lost: Lost | None,
) -> list[Block]:
    tally = result.record.tally
    strata = result.record.strata
    kind = result.record.kind
    comparison = result.plan.comparison
    if tally.events is None:
        blocks = arms_table(tally, strata, kind, comparison, confidence, "no outcome", lost)
    else:
        blocks = survival_tables(tally, strata, kind, comparison, confidence, lost)
    blocks += hazards_table(hazard_ratios, sum(tally.stage_sizes), tally, strata)
    if not isinstance(result, ClosedResult):  # a closed test's curves go with its claims
        blocks += curves_by_stratum(tally, strata)
    return blocks


def _primary(
    analysis: object, closed: ClosedResult | None, alpha: float, confidence: float
) -> Primary:
    if isinstance(analysis, AdaptiveATEEstimator):
        return _of_estimator(result_of(analysis), alpha, confidence)
    if isinstance(analysis, SequentialTest):
        return _of_sequential(result_of(analysis), closed)
    if isinstance(analysis, ClosedTest) and closed is not None:
        plan = AnalysisPlan(tuple(closed.record.tally.stage_sizes))
        return Primary(closed, plan, findings.claims_finding(closed), [], [], len(closed.stages))
    raise TypeError(
        "estimator must be an AdaptiveATEEstimator, a ClosedTest or a SequentialTest; got "
        f"{type(analysis).__name__}."
    )


def _stopped_for_claims(result: SequentialResult, closed: ClosedResult | None) -> bool:
    if closed is None:
        return False
    return len(closed.stages) < len(result.sizes) and closed.decision == "efficacy"


def _require_ended(result: SequentialResult, closed: ClosedResult | None) -> None:
    if result.decision != "continue":
        return
    remedy = "Use interim_report."
    if _stopped_for_claims(result, closed):
        remedy = "If the trial stopped for its claims, give the closed test as the estimator."
    raise ValueError(
        f"The sequential test says to go on after Stage {result.stage}, so there is no final "
        f"result. {remedy}"
    )


def _of_sequential(result: SequentialResult, closed: ClosedResult | None) -> Primary:
    return Primary(
        result,
        AnalysisPlan(result.sizes, sequential=result.plan),
        findings.sequential_finding(result, _stopped_for_claims(result, closed)),
        sequential_path(result, closed),
        workings.sequential_workings(result),
        result.stage,
    )


def _of_estimator(result: EstimatorResult, alpha: float, confidence: float) -> Primary:
    sizes = tuple(result.record.tally.stage_sizes)
    return Primary(
        result,
        AnalysisPlan(sizes, estimator=replace(result.plan, alpha=alpha, confidence=confidence)),
        findings.estimator_finding(result, alpha, confidence),
        _estimands(result, confidence),
        workings.estimator_workings(result),
        len(sizes),
    )


def _estimands(result: EstimatorResult, confidence: float) -> list[Block]:
    """Return tables and one forest plot of the effect for every estimand and each subgroup."""
    plan = result.plan
    effect = findings.name_result(result)
    level = f"{100 * confidence:g}% interval"
    titles = findings.ESTIMANDS | {plan.estimand: f"{findings.ESTIMANDS[plan.estimand]} (primary)"}
    table = result.estimands(1 - confidence).rename(titles)
    blocks = [
        page.table("Average effect in", table.index, estimate_columns(table, effect, level)),
        page.paragraph("Only the primary one was tested.", "note"),
    ]
    if plan.comparison.is_hazard_ratio:
        blocks += page.notes(survival.enrichment_notes(result.record.tally, result.record.strata))
    caption = "Each effect with its interval."
    subgroups = result.table(1 - confidence).iloc[1:]
    if len(subgroups):
        strata = result.record.strata
        columns = estimate_columns(subgroups, effect, level)
        columns["Weight in the primary effect"] = map(percent, subgroups["weight"])
        if "corrected" in subgroups:
            columns["Corrected for selection"] = map(number, subgroups["corrected"])
        heading = "The subgroups, as the analysis estimates them"
        blocks.append(page.table(strata.title, name_strata(strata), columns, heading))
        table = pd.concat([table, subgroups.iloc[:MAX_SUBGROUP_ROWS][table.columns]])
        caption += " A subgroup that a look favoured tends to appear too good."
    display = IntervalsDisplay(table, f"{effect}, with {level}s", plan.comparison, plan.direction)
    return [*blocks, page.figure(display, caption)]
