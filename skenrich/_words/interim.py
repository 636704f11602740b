"""The sentences that a data monitoring committee reads at a look (an interim analysis)."""

from typing import Any

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.interim_result import InterimResult, Outlook
from skenrich._plan.lost import Lost
from skenrich._plan.mode import Rule
from skenrich._plan.results import SequentialResult
from skenrich._summary import Sheet, in_words, spell
from skenrich._words.findings import (
    Finding,
    claims_table,
    describe_claims,
    describe_sequential_result,
)
from skenrich._words.numbers import chance, count, percent
from skenrich._words.protocol import CLOSED, SEQUENTIAL
from skenrich._words.stopping import (
    NOT_BINDING,
    describe_enough,
    describe_futile_claims,
    describe_rules,
)
from skenrich._words.summaries import name_aim

# A design that accepts more than this share of candidates is not enriching to speak of.
_EVERYONE = 0.995
EXPECTED_EFFECT = "Expected effect"


def is_behind(test: SequentialResult | ClosedResult | None, rule: Rule) -> bool:
    """Return whether a test was fitted on fewer stages than the design, the rest being in follow-up."""
    return test is not None and len(test.stages) < len(rule.stage_sizes)


def recommend(look: InterimResult, rule: Rule, columns: list[Any]) -> Finding:
    """Return the recommendation at a look, to stop or to go on, with its reason."""
    if look.decision != "continue":
        return Finding(f"Stop the trial for {look.decision}.", _reason_to_stop(look, rule))
    verdict = "Go on, enrolling everyone."
    screening = "accepts every eligible candidate"
    if rule.acceptance_rate < _EVERYONE:
        action = "Go on, and enrich" if rule.stage == 2 else "Go on"  # a later stage may already be
        verdict = f"{action}: {rule.whom(columns)}."
        screening = (
            f"should accept {percent(rule.acceptance_rate)} of candidates, so about "
            f"{count(look.next_size / rule.acceptance_rate)} must be screened"
        )
    size = f"{count(look.next_size)} subjects"
    planned = look.sizes[rule.stage - 1]
    if look.next_size != planned:
        size += f", up from the planned {count(planned)} because the trend is promising"
        verdict += f" Enlarge Stage {rule.stage} to {count(look.next_size)} subjects."
    rules = "No stopping rule was met."
    has_rule = look.sequential or look.closed or rule.drops_populations
    if not has_rule and look.futility is None:
        rules = "No stopping rule was given to this report."
        if look.conduct is not None:
            rules = "No rule of the protocol can stop the trial at this look."
    if look.closed is not None and look.closed.rejected.any():
        table = claims_table(look.closed)
        claimed = in_words(list(table.index[table["rejected"]]))
        verdict = f"{name_aim(look.closed.plan)} is shown in {claimed}. {verdict}"
        rules = "A claim stands once its boundary is crossed, and the trial goes on for the others."
    return Finding(verdict, f"Stage {rule.stage} enrols {size}. It {screening}. {rules}")


def _reason_to_stop(look: InterimResult, rule: Rule) -> str:
    if look.closed is not None and look.closed.decision == "efficacy":
        if look.closed.plan.stop_when == "any" or rule.drops_populations:
            return f"{describe_claims(look.closed)} {describe_enough(look.closed)}"
        covered = "everyone who is being enrolled"
        if is_behind(look.closed, rule):
            covered = f"everyone whom Stage {len(look.closed.stages)} enrolled"
        return f"{describe_claims(look.closed)} That covers {covered}."
    if look.sequential is not None and look.sequential.decision == "efficacy":
        return (
            f"The boundary was crossed after Stage {look.sequential.stage}. "
            f"{describe_sequential_result(look.sequential)}"
        )
    if rule.has_stopped:
        reason = "The rule of selection keeps no population."
        if look.closed is not None and look.decision == "efficacy":
            reason += f" {describe_claims(look.closed)}"
        return reason
    if look.closed is not None and look.closed.decision == "futility":
        return describe_futile_claims(look.closed)
    if look.sequential is not None and look.sequential.plan.rules.least is not None:
        stage = look.sequential.stage
        return (
            f"The statistic is {look.sequential.table.loc[stage, 'statistic']:.3f}, below the bound of "
            f"{look.sequential.plan.rules.least[stage - 1]:g}. {NOT_BINDING}"
        )
    assert look.futility is not None
    return (
        f"Conditional power is {chance(look.power)}, below the limit of {percent(look.futility)}. "
        f"{NOT_BINDING}"
    )


def describe_thresholds(look: InterimResult) -> list[str]:
    """Describe each rule for stopping or for enlarging the trial, with its threshold at this look."""
    sentences = []
    for name, test in {SEQUENTIAL: look.sequential, CLOSED: look.closed}.items():
        if test is None:
            continue
        rules = test.plan.rules
        n_stages = len(test.stages)
        statistic = "its combined z"
        power = "its conditional power"
        efficacy = "stops for efficacy if its combined z reaches"
        if test is look.closed:
            statistic = "the greatest z among the populations that go on"
            power = "their greatest conditional power"
            efficacy = "claims a population if, in every intersection that holds it, z reaches"
        critical = rules.boundary.critical[n_stages - 1]
        opening = f"After Stage {n_stages}, {name} {efficacy} {critical:.3f}."
        if np.isinf(critical):
            opening = (
                f"After Stage {n_stages}, {name} spends none of its level, and so shows no benefit."
            )
        sentences.append(" ".join([opening, *describe_rules(rules, statistic, power)]))
    has_own_limit = look.sequential is not None or (
        look.closed and look.closed.plan.rules.can_give_up
    )
    if look.futility is not None and not has_own_limit:
        sentences.append(
            f"The trial may stop for futility if conditional power is below {percent(look.futility)}."
        )
    return sentences


def name_look(rule: Rule, only_tests: bool) -> str:
    """Say which look this is. One that `only_tests` comes after the look that fitted `rule`."""
    if only_tests:
        return f"This look comes during Stage {rule.stage} of {rule.schedule.n_stages}."
    if rule.schedule.n_stages == 2:
        return "No later look changes who is enrolled."
    return f"This is the look after Stage {rule.stage - 1} of {rule.schedule.n_stages}."


def describe_enrolled(
    sizes: list[int], n_planned: int, n_missing: int, kind: str, lost: Lost | None
) -> str:
    """Give counts that say nothing of the arms, the outcomes or whom the design favours."""
    text = f"So far {count(sum(sizes))} of the planned {count(n_planned)} subjects are enrolled."
    state = "pending or missing"
    if lost is not None:
        n_missing -= int(lost.unseen.sum())
        state = "pending"
    if n_missing or not kind:
        text += f" The outcome is {state} for {count(n_missing) if n_missing else 'none'} of them."
    return text


def describe_untested(name: str, n_tested: int, rule: Rule, stops: bool) -> str:
    """Say which stages the test called `name` rests on, and what becomes of the later subjects."""
    text = (
        f"{name.capitalize()} rests on {name_stages(1, n_tested)} alone. The "
        f"{count(sum(rule.stage_sizes[n_tested:]))} subjects of "
        f"{name_stages(n_tested + 1, len(rule.stage_sizes))} take no part in it"
    )
    if stops:
        return f"{text}; if the trial stops, report them as an overrun."
    return f"{text} yet, though the plan and the results by arm use their outcomes so far."


def untested_cautions(name: str, tested_sizes: list[int], rule: Rule) -> list[str]:
    """Return a caution if the test called `name` and the design were given different numbers of subjects."""
    n_seen = sum(rule.stage_sizes[: len(tested_sizes)])
    if sum(tested_sizes) == n_seen:
        return []
    return [
        f"In {name_stages(1, len(tested_sizes))}, {name} was given {count(sum(tested_sizes))} "
        f"subjects and the design {count(n_seen)}."
    ]


def size_notes(look: InterimResult, rule: Rule) -> list[str]:
    """Return a note if the last stage's sample size cannot be re-estimated yet."""
    waiting = [test for test in (look.sequential, look.closed) if test and is_behind(test, rule)]
    if look.decision != "continue" or rule.stage < rule.schedule.n_stages:
        return []
    if all(test.plan.rules.target_power is None for test in waiting):
        return []
    return [
        f"The size of Stage {rule.stage} is the planned one. It can be re-estimated only once "
        f"Stage {rule.stage - 1} has been tested."
    ]


def outlook_sheet(look: InterimResult, effect: Any, kind: str) -> Sheet:
    """Tabulate each test's conditional power. `effect` is the planned effect, as the user gave it."""
    assumptions = ["The trend so far", "No effect"]
    if effect is not None:
        name = "hazard ratio" if kind in SCORED else "effect"
        assumptions.insert(1, f"The planned {name}: {spell(effect)}")
    columns = {
        _name_outlook(outlook): map(percent if outlook.is_made else chance, outlook.powers)
        for outlook in look.outlooks
    }
    return Sheet("Chance of success under", assumptions, columns)


def _name_outlook(outlook: Outlook) -> str:
    name = f"The {outlook.test} test"
    if outlook.test == "claim":
        name = "Any claim"
    if outlook.populations is not None:
        name = f"A claim for {in_words(outlook.populations)}"
    if outlook.is_made:
        return f"{name} (already made)"
    return f"{name}, at a one-sided {outlook.alpha:g}"


def outlook_notes(look: InterimResult, rule: Rule) -> list[str]:
    """Return notes on what the conditional powers of `outlook_sheet` assume."""
    notes = [
        "Each row assumes its effect for the outcomes still to come, and that the rest of the "
        "trial follows this plan. The trend flatters whichever population was chosen."
    ]
    if look.maturity is None:
        notes.append(
            "The follow-up so far is taken as complete. If subjects are still at risk, these "
            "chances are too near 0% or 100%."
        )
    if look.closed is not None and is_behind(look.closed, rule) and not look.outlooks[0].is_made:
        notes.append(
            f"The chance of a claim takes {name_stages(1, len(look.closed.stages))} as tested, and "
            "counts the later outcomes that are already in."
        )
    if look.sequential is not None and is_behind(look.sequential, rule):
        notes.append(_note_untested(look.sequential, rule))
    return notes


def _note_untested(test: SequentialResult, rule: Rule) -> str:
    later = name_stages(len(test.stages) + 1, len(rule.stage_sizes))
    note = (
        f"The sequential test's chances rest on {name_stages(1, len(test.stages))} alone: all the "
        f"outcomes of {later} count as still to come.{rule.trend_note(later)}"
    )
    if test.plan.rules.futility is not None and not np.isnan(test.conditional_power):
        note += (
            " The futility rule uses the test's own conditional power, "
            f"{chance(test.conditional_power)}, which knows nothing of {later}."
        )
    return note


def name_stages(first: int, last: int) -> str:
    """Name a range of stages, such as "Stage 2" or "Stages 1 and 2"."""
    if first == last:
        return f"Stage {first}"
    return f"Stages {in_words([str(stage) for stage in range(first, last + 1)])}"
