"""The report of a look, for the monitoring committee; and its open version."""

import os
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.frames import name_column
from skenrich._data.settings import check_flag, check_number, read_levels
from skenrich._design.naming import name_populations
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.summary import plan_cautions
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import Unwrapped, unwrap_fitted
from skenrich._design.words import describe_design
from skenrich._stats.comparison import Comparison
from skenrich._store.manifest import library_versions
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._summary import in_words
from skenrich.confirmatory._boundaries import CLOSED, SEQUENTIAL
from skenrich.confirmatory._closed_test import ClosedTest, findings_of
from skenrich.confirmatory._findings import Findings
from skenrich.confirmatory._sequential_test import Monitored, SequentialTest, monitored_state
from skenrich.confirmatory._stages import Reading
from skenrich.plotting._enrolment import EnrolmentDisplay
from skenrich.plotting._objective import ObjectiveDisplay, PenaltyPathDisplay, penalised_parts
from skenrich.report import _page as page
from skenrich.report._numbers import chance, count, number, percent
from skenrich.report._outlook import Outlook
from skenrich.report._page import Block
from skenrich.report._pending import describe_untested, is_behind, name_stages
from skenrich.report._subjects import arms_table, hazards_table, subgroup_names
from skenrich.report._tests import (
    claims_path,
    claims_section,
    describe_claims,
    describe_sequential_result,
    other_stop,
    sequential_path,
)

# A design that accepts more than this share of candidates is not enriching to speak of.
_EVERYONE = 0.995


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
    claim, effect, maturity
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
    unwrapped, (alpha, confidence) = (
        unwrap_fitted(design, "interim_report"),
        read_levels(alpha, confidence),
    )
    fitted, rule, planned = (
        unwrapped.fitted,
        unwrapped.rule,
        [page.paragraph(" ".join(describe_design(unwrapped)))],
    )
    if check_flag(blinded, "blinded"):
        sections = {"Progress": _progress(unwrapped), "The planned design": planned}
        return page.write(path, title, sections, overwrite, "open")

    monitored = None if sequential_test is None else monitored_state(sequential_test)
    found = findings_of(closed_test) if hasattr(closed_test, "decision_") and closed_test else None
    _check_tests(rule, monitored, found)
    if futility is not None and monitored is not None:
        raise ValueError("futility has no meaning beside sequential_test, which has its own.")
    outlook = Outlook.of(design, sequential_test, closed_test, claim, effect, maturity, alpha)
    stop = _reason_to_stop(sequential_test, closed_test if found else None, outlook, futility, rule)
    size = rule.n_stage2
    # The next stage of a test that is behind the design has already been enrolled.
    if sequential_test is not None and monitored is not None and not is_behind(monitored, rule):
        size = sequential_test.next_stage_size_ or rule.n_stage2
    rules = any(x is not None for x in (sequential_test, found, futility))

    comparison = Comparison()
    if monitored is not None:
        comparison = monitored.reading.comparison
    elif found is not None:
        comparison = found.claims.reading.comparison
    elif closed_test is not None:
        comparison = Reading.of(closed_test).comparison
    results = (
        []
        if fitted.tally is None
        else arms_table(fitted.tally, rule, fitted.kind, comparison, confidence, "pending")
    )
    figures = (
        []
        if X is None
        else [
            page.figure(
                EnrolmentDisplay(design, X),
                f"Whom Stage {rule.stage} would enrol, for the covariates that shift most.",
            )
        ]
    )
    ended = stop is not None and stop[0] == "efficacy"
    sections = {
        "Recommendation": [
            *(
                _go_on(unwrapped, size, rules)
                if stop is None
                else [
                    page.paragraph(f"Stop the trial for {stop[0]}.", "verdict"),
                    page.paragraph(stop[1]),
                ]
            ),
            *_untested(rule, monitored, found, stop is not None),
            *(
                [page.paragraph(describe_claims(found))]
                if found and found.rejected.any() and not ended
                else []
            ),
            *page.cautions(
                [
                    *(x for test in (monitored, found) if test for x in test.record.cautions),
                    *plan_cautions(rule),
                ]
            ),
        ],
        "Subjects and results so far": [
            *_progress(unwrapped),
            *results,
            *hazards_table(hazard_ratios, sum(rule.stage_sizes)),
        ],
        "Boundaries and the path so far": [
            *(sequential_path(monitored, other_stop(found)) if monitored else []),
            *(claims_path(found) if found else []),
        ],
        "Claims so far": claims_section(found) if found else [],
        "Conditional power": [] if ended else outlook.blocks(),
        f"Plan for Stage {rule.stage}" + ", if the trial goes on" * (stop is not None): []
        if ended
        else [_plan(unwrapped), *figures],
        "The planned design": [
            *planned,
            page.facts(
                {"Fingerprint of this plan": unwrapped.designer.fingerprint_}
                | page.versions(library_versions())
            ),
        ],
        "Appendix: how the plan was chosen": [] if ended else _diagnostics(design, unwrapped),
    }
    return page.write(path, title, sections, overwrite, "unblinded")


def _check_tests(
    rule: SubgroupRule | TiltRule, monitored: Monitored | None, found: Findings | None
) -> None:
    """A test may be behind the design, if it is a test of the same trial, but never ahead of it."""
    for name, test in {"sequential_test": monitored, "closed_test": found}.items():
        if test is not None and len(test.stages) > rule.stage - 1:
            raise ValueError(
                f"The design was fitted on {rule.stage - 1} stages, but {name} on {len(test.stages)}. "
                "Fit both at the same look."
            )
    if monitored is not None and is_behind(monitored, rule):
        _check_looks("sequential_test", monitored.monitor.boundary.times, rule)
    if found is not None and is_behind(found, rule):
        _check_looks("closed_test", found.claims.procedure.boundary.times, rule)
        if _labels(found.design.rule) != _labels(rule):
            raise ValueError("closed_test and the design were fitted on different subgroups.")


def _check_looks(name: str, times: Sequence[float], rule: SubgroupRule | TiltRule) -> None:
    planned = rule.schedule.times
    if len(times) != len(planned) or not np.allclose(times, planned):
        raise ValueError(
            f"{name} has the looks {list(times[:-1])}, but the design has {list(planned[:-1])}."
        )


def _labels(rule: SubgroupRule | TiltRule) -> list[Any]:
    return rule.subgroups.labels if isinstance(rule, SubgroupRule) else []


def _untested(
    rule: SubgroupRule | TiltRule, monitored: Monitored | None, found: Findings | None, stops: bool
) -> list[Block]:
    """What a reader must know of tests that leave out the stages still in follow-up."""
    blocks = []
    for name, test in {SEQUENTIAL: monitored, CLOSED: found}.items():
        if test is None or not is_behind(test, rule):
            continue
        blocks.append(page.paragraph(describe_untested(name, test, rule, stops)))
        n_given = sum(test.record.tally.stage_sizes)
        n_seen = sum(rule.stage_sizes[: len(test.stages)])
        if n_given != n_seen:
            message = (
                f"In {name_stages(1, len(test.stages))}, {name} was given {count(n_given)} subjects "
                f"and the design {count(n_seen)}."
            )
            blocks += page.cautions([message])
    if monitored is None or stops or not is_behind(monitored, rule):
        return blocks
    if monitored.monitor.target_power is not None and rule.stage == rule.schedule.n_stages:
        message = (
            f"The size of Stage {rule.stage} is the planned one. It can be re-estimated only once "
            f"Stage {rule.stage - 1} has been tested."
        )
        blocks.append(page.paragraph(message))
    return blocks


def _progress(design: Unwrapped) -> list[Block]:
    """Counts that say nothing of the arms, the outcomes or whom the design favours."""
    sizes, schedule, tally = design.rule.stage_sizes, design.rule.schedule, design.fitted.tally
    n_missing, planned = design.designer.n_missing_, sizes[0] + schedule.remaining(sizes[0], 2)
    which = (
        "the only look"
        if len(schedule.looks) == 1
        else f"look {len(sizes)} of {len(schedule.looks)}"
    )
    text = (
        f"This is {which}. So far {count(sum(sizes))} of the planned {count(planned)} subjects are "
        "enrolled."
    )
    if n_missing or not design.fitted.kind:
        text += f" The outcome is pending or missing for {count(n_missing) if n_missing else 'none'} of them."
    if tally is None or len(sizes) == 1:
        return [page.paragraph(text)]
    known = tally.known.sum(axis=(1, 2))
    columns = {
        "Enrolled": map(count, sizes),
        "Outcome known": map(count, known),
        "Pending or missing": map(count, sizes - known),
    }
    return [page.paragraph(text), page.table("Stage", range(1, len(sizes) + 1), columns)]


def _reason_to_stop(
    sequential: SequentialTest | None,
    closed: ClosedTest | None,
    outlook: Outlook,
    futility: float | None,
    rule: SubgroupRule | TiltRule,
) -> tuple[str, str] | None:
    if closed is not None and closed.decision_ == "efficacy":
        found = findings_of(closed)
        covered = "everyone who is being enrolled"
        if is_behind(found, rule):
            covered = f"everyone whom Stage {len(found.stages)} enrolled"
        return "efficacy", f"{describe_claims(found)} That covers {covered}."
    if sequential is not None and sequential.decision_ == "efficacy":
        return (
            "efficacy",
            f"The boundary was crossed after Stage {sequential.stage_}. "
            f"{describe_sequential_result(sequential)}",
        )
    power = outlook.trend
    limit = futility
    if sequential is not None:
        power = sequential.conditional_power_
        limit = monitored_state(sequential).monitor.futility
    if limit is not None and power < check_number(limit, "futility", 0, 1, "[]"):
        return (
            "futility",
            f"Conditional power is {chance(power)}, below the limit of {percent(limit)}. The rule is "
            "not binding: going on would keep the tests valid.",
        )
    return None


def _go_on(design: Unwrapped, size: int, has_rules: bool) -> list[Block]:
    rule, stage = design.rule, f"Stage {design.rule.stage}"
    verdict, whom = "Go on, enrolling everyone.", "accepts every eligible candidate"
    if rule.acceptance_rate < _EVERYONE:
        verdict, whom = (
            f"Go on, and enrich: {_whom(design)}.",
            f"should accept {percent(rule.acceptance_rate)} of candidates, so about "
            f"{count(size / rule.acceptance_rate)} must be screened",
        )
    grown = f", up from the planned {count(rule.n_stage2)} because the trend is promising" * (
        size != rule.n_stage2
    )
    rules = (
        "No stopping rule was met." if has_rules else "No stopping rule was given to this report."
    )
    return [
        page.paragraph(verdict, "verdict"),
        page.paragraph(f"{stage} enrols {count(size)} subjects{grown}. It {whom}. {rules}"),
    ]


def _whom(design: Unwrapped) -> str:
    rule = design.rule
    if isinstance(rule, TiltRule):
        columns = [name_column(design.fitted.columns[x]) for x in rule.interim.main_columns or []]
        return (
            "favour the candidates who are predicted to benefit most"
            + f", judged mainly by {in_words(columns)}" * bool(columns)
        )
    if isinstance(rule.policy, ClaimPolicy):
        populations = name_populations(rule.policy.names, rule.policy.members, rule.subgroups)
        return f"enrol only {populations[rule.population or 0]}"
    title, names, order = subgroup_names(rule)
    favoured = list(compress(names, rule.plan.density_ratio[0, order] > 1))
    listed = " or ".join(favoured) if len(favoured) <= 5 else f"one of {len(favoured)} values"
    return (
        f"{'enrol only' if (rule.plan.acceptance[0] > 0).sum() == len(favoured) else 'favour'} those "
        f"whose {title} is {listed}"
    )


def _plan(design: Unwrapped) -> Block:
    rule = design.rule
    if isinstance(rule, TiltRule):
        interim, (low, middle, high) = rule.interim, map(percent, rule.interim.acceptance_quantiles)
        treated = (
            "higher in the noisier arm"
            if rule.adapts_propensity
            else percent(rule.utility.stage1_propensity)
        )
        return page.facts(
            {
                "Chance of acceptance": (
                    f"{middle} for the median candidate; {low} and {high} at the 10th and 90th "
                    "percentiles"
                ),
                "Chance of treatment": treated,
                "Expected effect": (
                    f"{number(interim.stage2_effect)} in this stage, against "
                    f"{number(interim.baseline_effect)} in Stage 1"
                ),
            }
        )
    (title, names, order), plan = subgroup_names(rule), rule.plan
    columns = {
        "Prevalence": plan.prevalence,
        f"Share of Stage {rule.stage}": plan.stage2_mixture,
        "Chance of acceptance": plan.acceptance,
    }
    columns["Chance of treatment"] = np.where(plan.acceptance > 0, plan.propensity, np.nan)
    return page.table(
        title, names, {header: map(percent, x[0, order]) for header, x in columns.items()}
    )


def _diagnostics(design: Any, unwrapped: Unwrapped) -> list[Block]:
    rule, designer = unwrapped.rule, unwrapped.designer
    items = {
        "Divergence from the general population": (
            f"{designer.kl_divergence_:.3f} (Kullback-Leibler; 0 is no change)"
        )
    }
    if isinstance(rule, TiltRule):
        items["Penalty"] = (
            "none, as no tilt was worth its screening"
            if np.isinf(rule.penalty)
            else number(rule.penalty)
        )
        items["Effective sample size"] = (
            f"{count(designer.effective_sample_size_)} Stage 1 subjects stand for those who are favoured"
        )
    if not penalised_parts(design):
        return [page.facts(items)]
    return [
        page.facts(items),
        page.figure(ObjectiveDisplay(design), "The objective that the design maximised."),
        page.figure(PenaltyPathDisplay(design), "What other penalties would have chosen."),
    ]
