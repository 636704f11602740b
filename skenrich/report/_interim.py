"""The report of an interim analysis: unblinded for the monitoring committee, or open for the sponsor."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.conduct import Conduct, planned_sizes
from skenrich._data.kinds import HAZARDS, SCORED
from skenrich._data.problems import quiet
from skenrich._data.settings import check_flag
from skenrich._design.base import Fitted
from skenrich._design.unwrap import Unwrapped, unwrap_fitted
from skenrich._plan.interim_result import InterimResult
from skenrich._plan.lost import Lost
from skenrich._plan.mode import Rule
from skenrich._plan.tally import Tally
from skenrich._protocol.protocol import describe_terms
from skenrich._running.outcome import Look, Record, record_of
from skenrich._stats.comparison import Comparison
from skenrich._store.manifest import library_versions
from skenrich._words import interim as words
from skenrich._words import survival
from skenrich._words.findings import describe_claims
from skenrich._words.numbers import count
from skenrich._words.protocol import CLOSED, SEQUENTIAL
from skenrich._words.stopping import describe_deciding_power
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._interim import review_look
from skenrich.confirmatory._sequential_test import SequentialTest
from skenrich.plotting._enrolment import EnrolmentDisplay
from skenrich.plotting._objective import ObjectiveDisplay, PenaltyPathDisplay
from skenrich.report import _page as page
from skenrich.report._cut_off import cut_off_blocks, cut_off_cautions
from skenrich.report._page import Block
from skenrich.report._subjects import arms_table, hazards_table, pooled_events
from skenrich.report._survival import curves_by_population, curves_by_stratum, survival_tables
from skenrich.report._tests import claims_path, claims_section, reasons_section, sequential_path
from skenrich.report._trial import (
    conduct_of,
    departures_at_look,
    follow_up_notes,
    levels_of,
    lost_in,
    protocol_facts,
    refuse_beside_trial,
    trial_notes,
)

_PENALTIES = "What it would have chosen at each penalty for leaving the general population."
_NO_NEW_CHANCE = (
    "The chance of any claim under other effects is not shown, as it needs a design's forecast and this "
    "look fits no design."
)
_ENDED_STAGES = "A stage whose follow-up has ended is counted up to that end, as in the test."
_FROM_THE_TRIAL: dict[str, Any] = dict.fromkeys(
    (
        "X",
        "sequential_test",
        "closed_test",
        "futility",
        "maturity",
        "events",
        "hazard_ratios",
        "cut_off",
        "confidence",
    )
)


class _Seen(NamedTuple):
    """The subjects at a look's cut-off. A design from the first file format has no tally."""

    sizes: list[int]
    n_planned: int
    n_missing: int
    kind: str
    tally: Tally | None
    lost: Lost | None

    @property
    def has_times(self) -> bool:
        """Whether the outcomes are times to an event."""
        return self.tally is not None and self.tally.events is not None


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
    cut_off: Any = None,
    alpha: float | None = None,
    confidence: float | None = None,
    blinded: bool = False,
    title: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the recommendation at a look, and the evidence for it. It is for the committee alone.

    Parameters
    ----------
    design : Look, designer, pipeline or search
        What :meth:`Trial.look <skenrich.Trial.look>` returned, which needs no other argument but the
        path, `effect` and `blinded`; or the design, fitted on the stages so far.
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
        The table from :func:`~skenrich.survival.hazard_ratios`. With ready-made scores, it adds the
        events. Times with events need none.
    cut_off : date, float, dict or DataFrame, optional
        When follow-up ended: a date or its ISO text, a time, a dict of those by stage, or the frame
        from :func:`~skenrich.survival.cut_follow_up`. It is only printed. For times with events,
        the report says if it was not given.
    alpha : float, optional
        The one-sided level of the final overall test: by default 0.05, or a protocol's. Sequential
        and closed tests have their own.
    confidence : float, optional
        The level of the descriptive intervals; by default 1 − `alpha`, or a protocol's.
    blinded : bool, default=False
        Write the open version, for the sponsor. It has only pooled counts, any cut-off and the
        planned design: no arms, effects, recommendation or direction of enrichment.
    title : str, optional
        The heading; by default "Interim decision" or, for the open version, "Trial progress".
    overwrite : bool, default=False
        Whether to replace an existing file.

    Returns
    -------
    Path
        The file.

    Notes
    -----
    It takes tests of the finished stages beside a design that has seen later ones too. It says
    which stages each test rests on, and after a stop how many subjects are an overrun. A test on
    more stages than the design is an error.

    The sequential test's conditional power is given the tested stages alone. A claim's also counts
    the later outcomes that are in. The sequential test's futility rule uses its own
    `conditional_power_`, which the report gives beside the table. The last stage is re-estimated
    only once the stage before it has been tested.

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
    trial = None
    of_trial = design if isinstance(design, Look) else None
    if of_trial is not None:
        refuse_beside_trial(locals(), **_FROM_THE_TRIAL)
        trial = record_of(of_trial)
        design = of_trial.design
        sequential_test, closed_test = _tests_of(of_trial)
        X = trial.baseline
        cut_off = trial.cut_offs
        alpha = None
    unwrapped = unwrap_fitted(design, "interim_report")
    conduct = conduct_of(trial, sequential_test, closed_test)
    alpha, confidence = levels_of(alpha, confidence, conduct)
    blinded = check_flag(blinded, "blinded")
    fitted = unwrapped.fitted
    rule = fitted.rule
    planned = list(map(page.paragraph, _planned_design(unwrapped, trial, blinded)))
    seen = _seen_at_look(unwrapped, trial, conduct)
    if blinded:
        progress = _open_progress(rule, seen, trial, hazard_ratios, cut_off)
        sections = {"Progress": progress, "The planned design": planned}
        return page.write(
            path, "Trial progress" if title is None else title, sections, overwrite, "open"
        )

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
        conduct=conduct,
    )
    if of_trial is not None:
        look = replace(
            look,
            decision=of_trial.decision,
            next_size=of_trial.next_stage_size or look.next_size,
        )
    results = [
        *_progress(rule, seen, trial, cut_off, seen.has_times),
        *_by_arm(rule, seen, look, confidence),
        *hazards_table(hazard_ratios, sum(rule.stage_sizes), fitted.tally, rule.stratum_labels),
        *_curves(rule, seen, look),
    ]
    sections = {
        "Recommendation": [*_recommendation(look, unwrapped, events, trial), *trial_notes(trial)],
        "The rules at this look": list(map(page.paragraph, words.describe_thresholds(look))),
        "Departures from the plan": departures_at_look(trial, closed_test or sequential_test),
        "The rule of selection": reasons_section(rule.reasons()),
        "Subjects and results so far": results,
        "Boundaries and the path so far": [
            *sequential_path(look.sequential, look.closed),
            *claims_path(look.closed),
        ],
        "Claims so far": [*claims_section(look.closed), *curves_by_population(look.closed)],
    }
    may_go_on = look.decision != "efficacy" and not rule.has_stopped
    if may_go_on:
        sections["Conditional power"] = _outlook(look, fitted, effect, maturity, trial)
        condition = "" if look.decision == "continue" else ", if the trial goes on"
        sections[f"Plan for Stage {rule.stage}{condition}"] = _plan(design, fitted, X, trial)
    provenance = protocol_facts(trial) | {
        "Fingerprint of this plan": unwrapped.designer.fingerprint_
    }
    sections["The planned design"] = [
        *planned,
        page.facts(provenance | page.versions(library_versions())),
    ]
    if may_go_on:
        sections["Appendix: how the plan was chosen"] = _diagnostics(
            design, unwrapped, look.next_size
        )
    title = "Interim decision" if title is None else title
    return page.write(path, title, sections, overwrite, "unblinded")


def _seen_at_look(design: Unwrapped, trial: Record | None, conduct: Conduct | None) -> _Seen:
    """Return the subjects that the design saw or, if the look fits no design, its own."""
    fitted = design.fitted
    rule = fitted.rule
    n_planned = sum(planned_sizes(rule.schedule, rule.stage_sizes[0], conduct))
    if trial is not None and trial.so_far is not None:
        tally, kind = trial.so_far
        return _Seen(
            tally.stage_sizes, n_planned, tally.n_missing, kind, tally, lost_in(trial, tally)
        )
    lost = None if fitted.tally is None else lost_in(trial, fitted.tally)
    return _Seen(
        rule.stage_sizes, n_planned, design.designer.n_missing_, fitted.kind, fitted.tally, lost
    )


def _tests_of(look: Look) -> tuple[SequentialTest | None, ClosedTest | None]:
    """Return a look's primary analysis as (sequential test, closed test), of which at most one is set."""
    if isinstance(look.analysis, SequentialTest):
        return look.analysis, None
    if look.analysis is not None:
        return None, look.analysis
    planned = record_of(look).terms.analysis
    if not isinstance(planned, ClosedTest):
        return None, None
    # No stage has finished, so no rule applies.
    without_rules = {"futility": None, "target_power": None, "max_increase": 2.0, "promising": 0.3}
    return None, clone(planned).set_params(**without_rules)


def _planned_design(design: Unwrapped, trial: Record | None, blinded: bool) -> list[str]:
    """Return the paragraphs that describe the planned design and, for a `Trial`, its protocol."""
    if trial is None:
        return [" ".join(design.describe(design.fitted.kind))]
    of_design, of_conduct, of_analysis = describe_terms(trial.terms)
    if blinded:  # the size of the blocks would help its reader to foresee allocations
        return [of_design, of_analysis]
    return [of_design, of_conduct, of_analysis]


def _next_events(look: InterimResult, rule: Rule, events: int | None, trial: Record | None) -> str:
    """Return the sentence on how many events the next stage needs."""
    if trial is not None:  # a stage that is already open may be overfull
        look = replace(
            look, next_size=max(look.next_size, int(trial.n_enrolled[rule.stage - 1 :].sum()))
        )
    return survival.describe_next_events(look, rule, events)


def _outlook(
    look: InterimResult, fitted: Fitted, effect: Any, maturity: float | None, trial: Record | None
) -> list[Block]:
    """Return the section on conditional power."""
    is_stale = trial is not None and trial.only_tests
    deciding = _deciding_powers(look)
    if is_stale and look.sequential is None:
        return [*deciding, page.paragraph(_NO_NEW_CHANCE, "note" if deciding else "")]
    notes = words.outlook_notes(look, fitted.rule)
    has_maturity = _has_times(fitted) and (fitted.kind == HAZARDS or maturity is not None)
    if has_maturity and not is_stale:
        notes += survival.maturity_notes(look)
    return [
        *deciding,
        page.lay_out(words.outlook_sheet(look, effect, fitted.kind)),
        *page.notes(notes),
    ]


def _deciding_powers(look: InterimResult) -> list[Block]:
    tests = [test for test in (look.sequential, look.closed) if test is not None]
    return [page.paragraph(text) for test in tests for text in describe_deciding_power(test)]


def _has_times(fitted: Fitted) -> bool:
    return fitted.tally is not None and fitted.tally.events is not None


def _recommendation(
    look: InterimResult, design: Unwrapped, events: int | None, trial: Record | None
) -> list[Block]:
    fitted = design.fitted
    rule = fitted.rule
    verdict, reason = words.recommend(look, rule, design.feature_names)
    blocks = [page.paragraph(verdict, "verdict"), page.paragraph(reason)]
    if look.decision == "continue" and look.next_size > look.sizes[rule.stage - 1]:
        blocks += _deciding_powers(look)
    if fitted.kind == HAZARDS and look.decision == "continue":
        blocks.append(page.paragraph(_next_events(look, rule, events, trial)))
    if look.sequential is not None and look.sequential.decision == "efficacy":
        blocks += map(page.paragraph, survival.result_notes(look.sequential))
    cautions = []
    for name, test in {SEQUENTIAL: look.sequential, CLOSED: look.closed}.items():
        if test is None:
            continue
        cautions += test.record.cautions
        if test.plan.rules.can_stop or test.plan.rules.forecasts:
            cautions += survival.unfinished_stages(test.record.tally, sum(test.sizes), events)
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
    blocks += page.cautions([*cautions, *rule.cautions()])
    if fitted.kind == HAZARDS and rule.shifts_shares and rule.cautions():
        blocks.append(page.paragraph(survival.ON_SCORES, "note"))
    return blocks


def _open_progress(
    rule: Rule, seen: _Seen, trial: Record | None, hazard_ratios: Any, cut_off: Any
) -> list[Block]:
    """Return the open report's pooled counts, which must not depend on the arms, the strata or the plan."""
    tally = seen.tally
    n_followed = sum(seen.sizes) - seen.n_missing
    blocks = _progress(rule, seen, trial, cut_off, seen.has_times or hazard_ratios is not None)
    if tally is not None and tally.events is not None:
        n_followed -= 0 if seen.lost is None else int(seen.lost.censored.sum())
        blocks.append(page.paragraph(survival.describe_events(tally.events.n_events, n_followed)))
        if len(seen.sizes) > 1:
            blocks.append(page.lay_out(survival.pooled_sheet(tally, seen.lost)))
        blocks.append(page.paragraph(survival.describe_at_risk(seen.lost), "note"))
    elif hazard_ratios is not None:
        blocks += pooled_events(hazard_ratios, n_followed)
    return blocks


def _by_arm(rule: Rule, seen: _Seen, look: InterimResult, confidence: float) -> list[Block]:
    if seen.tally is None:
        return []
    comparison = look.comparison or Comparison()
    strata = rule.stratum_labels
    if seen.has_times:
        return survival_tables(seen.tally, strata, seen.kind, comparison, confidence, seen.lost)
    return arms_table(seen.tally, strata, seen.kind, comparison, confidence, "pending", seen.lost)


def _curves(rule: Rule, seen: _Seen, look: InterimResult) -> list[Block]:
    """Draw Kaplan-Meier curves by stratum, unless a closed test draws the same stages by population."""
    if seen.tally is None or seen.tally.events is None:
        return []
    closed = look.closed
    if closed is not None and closed.life_tables and len(closed.stages) == len(seen.sizes):
        return []
    if not seen.tally.events.tables and look.sequential is not None:
        record = look.sequential.record
        return curves_by_stratum(record.tally, record.strata)
    return curves_by_stratum(seen.tally, rule.stratum_labels)


def _progress(
    rule: Rule, seen: _Seen, trial: Record | None, cut_off: Any, needs_cut_off: bool
) -> list[Block]:
    """Give the pooled counts and the cut-off, which both versions of the report show."""
    which = words.name_look(rule, trial is not None and trial.only_tests)
    enrolled = words.describe_enrolled(
        seen.sizes, seen.n_planned, seen.n_missing, seen.kind, seen.lost
    )
    blocks = [page.paragraph(f"{which} {enrolled}"), *_outcomes_by_stage(seen)]
    blocks += cut_off_blocks(cut_off, len(seen.sizes), is_expected=needs_cut_off)
    if trial is not None and seen.has_times and len(seen.sizes) > 1:
        blocks.append(page.paragraph(_ENDED_STAGES, "note"))
    blocks += page.cautions(cut_off_cautions(cut_off, seen.tally))
    return blocks + follow_up_notes(trial, seen.lost)


def _outcomes_by_stage(seen: _Seen) -> list[Block]:
    if seen.tally is None or len(seen.sizes) == 1 or seen.has_times:
        return []
    sizes = np.array(seen.sizes)
    known = seen.tally.known.sum(axis=(1, 2))
    columns = {"Enrolled": map(count, sizes)}
    # A subject who is still at risk has a score, though their outcome is not known.
    if seen.n_missing or seen.kind not in SCORED:
        columns["Outcome known"] = map(count, known)
        if seen.lost is None:
            columns["Pending or missing"] = map(count, sizes - known)
        else:
            n_lost = seen.lost.total.sum(axis=(1, 2))
            columns |= {"Lost": map(count, n_lost), "Pending": map(count, sizes - known - n_lost)}
    return [page.table("Stage", range(1, len(sizes) + 1), columns)]


def _plan(design: Any, fitted: Fitted, X: Any, trial: Record | None) -> list[Block]:
    """Return the section on whom the next stage will enrol."""
    rule = fitted.rule
    passage = rule.plan_passage()
    if fitted.kind == HAZARDS:
        passage = survival.label_scores(passage)
    blocks = [page.lay_out(passage)]
    if X is not None and rule.shifts_shares:  # otherwise the table says all there is to say
        caption = f"Whom Stage {rule.stage} would enrol, for the covariates that shift most."
        # A trial's own subjects are no candidates, so nothing warns that they would be declined.
        warnings = nullcontext() if trial is None else quiet()
        with warnings:
            display = EnrolmentDisplay(design, X)
        blocks.append(page.figure(display, caption))
    return blocks


def _diagnostics(design: Any, unwrapped: Unwrapped, next_size: int) -> list[Block]:
    """Return the appendix on how the next stage's plan was chosen.

    The divergence and the scores are left out for a design that only keeps or drops whole subgroups,
    since they say nothing about that choice.
    """
    rule = unwrapped.rule
    blocks = []
    if rule.shifts_shares:
        divergence = f"{unwrapped.designer.kl_divergence_:.3f} (Kullback-Leibler; 0 is no change)"
        facts = {"Divergence from the general population": divergence} | rule.diagnostics()
        blocks.append(page.facts(facts))
        if unwrapped.fitted.kind == HAZARDS:
            blocks.append(page.paragraph(survival.ON_SCORES, "note"))
    objective = rule.objective(None)
    if objective is None:
        return blocks
    blocks.append(page.figure(ObjectiveDisplay(design), "The objective that the design maximised."))
    if rule.shifts_shares or objective.penalty:
        caption = _PENALTIES
        if rule.n_stage2 != next_size:
            caption += f" The candidates are those for a stage of {count(rule.n_stage2)} subjects."
        blocks.append(page.figure(PenaltyPathDisplay(design), caption))
    return blocks
