"""The report of a look, for the monitoring committee; and its open version."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.settings import check_flag, read_levels
from skenrich._design.unwrap import Unwrapped, unwrap_fitted
from skenrich._plan.mode import Rule
from skenrich._plan.results import InterimResult
from skenrich._stats.comparison import Comparison
from skenrich._store.manifest import library_versions
from skenrich._words import interim as words
from skenrich._words.findings import describe_claims
from skenrich._words.numbers import count
from skenrich._words.protocol import CLOSED, SEQUENTIAL
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._interim import review_look
from skenrich.confirmatory._sequential_test import SequentialTest
from skenrich.plotting._enrolment import EnrolmentDisplay
from skenrich.plotting._objective import ObjectiveDisplay, PenaltyPathDisplay
from skenrich.report import _page as page
from skenrich.report._page import Block
from skenrich.report._subjects import arms_table, hazards_table
from skenrich.report._tests import claims_path, claims_section, sequential_path


def interim_report(
    design: Any,
    path: str | os.PathLike[str],
    *,
    X: Any = None,
    sequential_test: SequentialTest | None = None,
    closed_test: ClosedTest | None = None,
    futility: float | None = None,
    claim: Any = None,
    effect: Any = None,
    maturity: float | None = None,
    events: int | None = None,
    hazard_ratios: pd.DataFrame | None = None,
    alpha: float = 0.05,
    confidence: float | None = None,
    blinded: bool = False,
    title: str = "Interim decision",
    overwrite: bool = False,
) -> Path:
    """Write the recommendation at a look, and the evidence for it. It is for the committee alone.

    Parameters
    ----------
    design : designer, pipeline or search
        The design, fitted on the stages so far.
    path : str or path-like
        The HTML file to write.
    X : array-like or DataFrame, optional
        Stage 1 covariates, to show how the next stage will differ from them.
    sequential_test : SequentialTest, optional
        Fitted on the same stages, or on the first of them if the rest are still in follow-up. Its
        rules decide whether to stop, and the next stage's size.
    closed_test : ClosedTest, optional
        The test of the claims. One that has `efficacy`, and is fitted in the same way, can also
        stop the trial.
    futility : float, optional
        Without a sequential test: advise a stop if conditional power under the trend is below this.
        It is the claim's, where there is one.
    claim, effect, maturity, events
        As in :func:`~skenrich.confirmatory.conditional_power`. `effect` is the one that the trial
        was planned for, and is shown beside the trend and no effect.
    hazard_ratios : DataFrame, optional
        For survival, the table from :func:`~skenrich.survival.hazard_ratios`, which has the events.
    alpha : float, default=0.05
        The one-sided level of the final overall test. Sequential and closed tests have their own.
    confidence : float, optional
        The level of the descriptive intervals; by default 1 − `alpha`.
    blinded : bool, default=False
        Write the open version, for the sponsor. It has only pooled counts and the planned design:
        no arms, effects, recommendation or direction of enrichment.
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
    unwrapped = unwrap_fitted(design, "interim_report")
    alpha, confidence = read_levels(alpha, confidence)
    planned = page.paragraph(" ".join(unwrapped.describe()))
    if check_flag(blinded, "blinded"):
        sections = {"Progress": _progress(unwrapped), "The planned design": [planned]}
        return page.write(path, title, sections, overwrite, "open")

    look = review_look(
        design,
        sequential_test,
        closed_test,
        futility=futility,
        claim=claim,
        effect=effect,
        maturity=maturity,
        events=events,
        alpha=alpha,
    )
    fitted = unwrapped.fitted
    rule = fitted.rule
    results = _progress(unwrapped)
    if fitted.tally is not None:
        comparison = look.comparison or Comparison()
        strata = rule.stratum_labels
        results += arms_table(fitted.tally, strata, fitted.kind, comparison, confidence, "pending")
    results += hazards_table(hazard_ratios, sum(rule.stage_sizes))
    sections = {
        "Recommendation": _recommendation(look, rule, fitted.columns),
        "Subjects and results so far": results,
        "Boundaries and the path so far": [
            *sequential_path(look.sequential, look.closed),
            *claims_path(look.closed),
        ],
        "Claims so far": claims_section(look.closed),
    }
    may_go_on = look.decision != "efficacy"
    if may_go_on:
        sections["Conditional power"] = [
            page.lay_out(words.outlook_sheet(look, effect, fitted.kind)),
            *page.notes(words.outlook_notes(look, rule)),
        ]
        condition = "" if look.decision == "continue" else ", if the trial goes on"
        sections[f"Plan for Stage {rule.stage}{condition}"] = _plan(design, rule, X)
    provenance = {"Fingerprint of this plan": unwrapped.designer.fingerprint_}
    sections["The planned design"] = [
        planned,
        page.facts(provenance | page.versions(library_versions())),
    ]
    if may_go_on:
        sections["Appendix: how the plan was chosen"] = _diagnostics(design, unwrapped)
    return page.write(path, title, sections, overwrite, "unblinded")


def _recommendation(look: InterimResult, rule: Rule, columns: list[Any]) -> list[Block]:
    verdict, reason = words.recommend(look, rule, columns)
    blocks = [page.paragraph(verdict, "verdict"), page.paragraph(reason)]
    cautions = []
    for name, test in {SEQUENTIAL: look.sequential, CLOSED: look.closed}.items():
        if test is None:
            continue
        cautions += test.record.cautions
        if words.is_behind(test, rule):
            stops = look.decision != "continue"
            blocks.append(
                page.paragraph(words.describe_untested(name, len(test.stages), rule, stops))
            )
            blocks += page.cautions(
                words.untested_cautions(name, test.record.tally.stage_sizes, rule)
            )
    blocks += map(page.paragraph, words.size_notes(look, rule))
    if look.closed is not None and look.closed.rejected.any() and look.decision != "efficacy":
        blocks.append(page.paragraph(describe_claims(look.closed)))
    return blocks + page.cautions([*cautions, *rule.cautions()])


def _progress(design: Unwrapped) -> list[Block]:
    fitted = design.fitted
    text = words.describe_progress(fitted.rule, design.designer.n_missing_, fitted.kind)
    sizes = np.array(fitted.rule.stage_sizes)
    if fitted.tally is None or len(sizes) == 1:
        return [page.paragraph(text)]
    known = fitted.tally.known.sum(axis=(1, 2))
    columns = {
        "Enrolled": map(count, sizes),
        "Outcome known": map(count, known),
        "Pending or missing": map(count, sizes - known),
    }
    return [page.paragraph(text), page.table("Stage", range(1, len(sizes) + 1), columns)]


def _plan(design: Any, rule: Rule, X: Any) -> list[Block]:
    blocks = [page.lay_out(rule.plan_passage())]
    if X is not None:
        caption = f"Whom Stage {rule.stage} would enrol, for the covariates that shift most."
        blocks.append(page.figure(EnrolmentDisplay(design, X), caption))
    return blocks


def _diagnostics(design: Any, unwrapped: Unwrapped) -> list[Block]:
    divergence = f"{unwrapped.designer.kl_divergence_:.3f} (Kullback-Leibler; 0 is no change)"
    facts = {"Divergence from the general population": divergence} | unwrapped.rule.diagnostics()
    if unwrapped.rule.objective(None) is None:
        return [page.facts(facts)]
    return [
        page.facts(facts),
        page.figure(ObjectiveDisplay(design), "The objective that the design maximised."),
        page.figure(PenaltyPathDisplay(design), "What other penalties would have chosen."),
    ]
