"""The review of an interim analysis: the joint decision of all its rules, and its conditional power."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._analysis.agreement import units_of
from skenrich._analysis.base import result_of
from skenrich._data.conduct import Conduct, planned_sizes
from skenrich._data.kinds import HAZARDS, SCORED
from skenrich._design.base import Fitted
from skenrich._design.unwrap import unwrap
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evaluate import DECISIONS, evaluate
from skenrich._plan.evidence import TrialEvidence, is_claimed, wanted_claims
from skenrich._plan.interim_result import InterimResult, Outlook
from skenrich._plan.mode import Remainder, Rule, assumed_difference
from skenrich._plan.plan import AnalysisPlan, ClosedPlan, side_of
from skenrich._plan.resolve import read_futility
from skenrich._plan.results import SequentialResult, TrialRecord
from skenrich._stats.sequential import Trend
from skenrich._words.interim import is_behind
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._power import (
    claim_plan,
    claim_power,
    overall_power,
    read_maturity,
    remainder_of,
)
from skenrich.confirmatory._sequential_test import SequentialTest


def review_look(
    design: Any,
    sequential_test: SequentialTest | None,
    closed_test: ClosedTest | None,
    *,
    futility: float | None,
    claim: Any,
    effect: Any,
    maturity: float | None,
    events: int | None,
    alpha: float,
    conduct: Conduct | None = None,
) -> InterimResult:
    """Return the decision, the next stage's size and the conditional powers at a look.

    `conduct` comes from a `Trial`, and the other arguments are those of `interim_report`.
    """
    fitted = unwrap(design).fitted
    rule = fitted.rule
    sequential = None if sequential_test is None else result_of(sequential_test)
    closed = result_of(closed_test) if closed_test and hasattr(closed_test, "decision_") else None
    _check_tests(rule, sequential, closed)
    if futility is not None and sequential is not None:
        raise ValueError("futility has no meaning beside sequential_test, which has its own.")
    is_template = closed is None and closed_test is not None
    if is_template and claim_plan(fitted, closed_test, None).rules.forecasts:
        raise ValueError(
            "closed_test has rules for futility or re-estimation, but is not fitted. Fit it on the "
            "stages so far."
        )
    sizes = planned_sizes(rule.schedule, rule.stage_sizes[0], conduct)
    next_size = sizes[rule.stage - 1]
    for test in (closed, sequential):
        # The next stage of a test that is behind the design has already been enrolled.
        if test is not None and not is_behind(test, rule):
            next_size = max(test.next_size, next_size)
    n_remaining = sum(sizes[rule.stage :]) + next_size
    n_planned = sum(sizes[rule.stage - 1 :])
    if events is None and maturity is None and fitted.kind == HAZARDS:
        events = _planned_events(fitted, n_planned, sequential, conduct)
    share = read_maturity(fitted, maturity, events, n_planned)
    effects = [None] if effect is None else [None, effect]
    remainders = [remainder_of(fitted, n_remaining, value, share) for value in effects]
    nothing = rule.read_effect(0.0, "effect")
    remainders.append(remainders[0]._replace(effect=nothing, of_hazards=fitted.kind in SCORED))

    outlooks = []
    comparison = None
    if claim is not None or closed_test is not None or rule.is_for_claims:
        plan = claim_plan(fitted, closed_test, None) if closed is None else closed.plan
        outlooks += _claim_outlook(
            fitted, plan, closed, "any" if claim is None else claim, remainders
        )
        comparison = plan.comparison
    if sequential is not None:
        converted, scaled = _in_units_of(
            sequential.record, sequential.plan.direction, fitted, remainders
        )
        powers = [_sequential_power(sequential, converted.rule, remainder) for remainder in scaled]
        outlooks.append(Outlook("sequential", sequential.plan.alpha, powers))
        comparison = sequential.plan.comparison
    elif not outlooks or not rule.is_for_claims:
        side = side_of(rule.direction)
        powers = [overall_power(fitted, "auto", side, alpha, remainder) for remainder in remainders]
        outlooks.append(Outlook("overall", alpha, powers))

    limit = None if futility is None else read_futility(futility)
    power = outlooks[0].powers[0]
    decision = _decide(rule, sizes, sequential, closed, limit, power)
    if sequential is not None:
        limit = sequential.plan.rules.futility
        power = sequential.conditional_power
    return InterimResult(
        decision,
        sequential,
        closed,
        outlooks,
        next_size,
        power,
        limit,
        comparison,
        share,
        sizes,
        conduct,
    )


def _planned_events(
    fitted: Fitted, n_to_come: int, sequential: SequentialResult | None, conduct: Conduct | None
) -> int | None:
    """Return the events of the final analysis, if they are known and some are still to come."""
    if conduct is None:
        return None if sequential is None else sequential.plan.rules.events
    if conduct.event_share is None or fitted.tally is None or fitted.tally.events is None:
        return None
    events = conduct.events_for(sum(fitted.rule.stage_sizes) + n_to_come)
    return events if events > fitted.tally.events.n_events else None


def _decide(
    rule: Rule,
    planned: tuple[int, ...],
    sequential: SequentialResult | None,
    closed: ClosedResult | None,
    futility: float | None,
    power: float,
) -> str:
    """Return the look's decision, by evaluating the tests as one plan, as a simulation would."""
    plan = AnalysisPlan(planned, futility=futility)
    sizes = [np.array([size]) for size in rule.stage_sizes]
    evidence = TrialEvidence(
        sizes, [], rule.stratum_labels, powers={len(sizes) - 1: np.array([power])}
    )
    if sequential is not None:
        own = sequential.evidence
        plan = replace(plan, sequential=sequential.plan, sizes=sequential.sizes)
        evidence = replace(own, sizes=[*own.sizes, *sizes[len(own.sizes) :]])
    if closed is not None:
        plan = replace(plan, closed=closed.plan)
        evidence = replace(
            evidence,
            counts=closed.evidence.counts,
            populations=closed.populations,
            by_population=closed.stages,
            worth=closed.evidence.worth,
            prospects=closed.evidence.prospects,
        )
    if rule.kept is not None:
        plan = replace(plan, drops_populations=rule.drops_populations)
        evidence = replace(evidence, kept={len(sizes) - 1: rule.kept})
    return DECISIONS[evaluate(plan, evidence).decisions[-1, 0]]


def _claim_outlook(
    fitted: Fitted,
    plan: ClosedPlan,
    closed: ClosedResult | None,
    claim: Any,
    remainders: list[Remainder],
) -> list[Outlook]:
    """Return the conditional power of `claim` under each remainder; nothing if the rule cannot forecast."""
    rule = fitted.rule
    populations = rule.family(plan) if closed is None else closed.populations
    titles = rule.titles(populations) if closed is None else closed.titles
    wanted = wanted_claims(claim, populations.names)
    named = None if wanted is None else [titles[place] for place in wanted]
    if closed is not None and is_claimed(closed.rejected, wanted):
        return [Outlook("claim", plan.alpha, [1.0] * len(remainders), named, is_made=True)]
    if not rule.can_forecast_claims:
        return []
    if closed is not None:
        fitted, remainders = _in_units_of(closed.record, None, fitted, remainders)
        if is_behind(closed, rule):
            remainders = [remainder._replace(tested=closed.stages) for remainder in remainders]
    powers = [claim_power(fitted, plan, populations, wanted, remainder) for remainder in remainders]
    return [Outlook("claim", plan.alpha, powers, named)]


def _sequential_power(test: SequentialResult, rule: Rule, remainder: Remainder) -> float:
    """Return the sequential test's conditional power, given the tested stages alone.

    Each later stage counts with its own weight, size and population.
    """
    rules = replace(test.plan.rules, assumed=None)
    n_tested = len(test.stages)
    slope = test.stages[-1].slope[0, 0]
    of_hazards = test.plan.comparison.is_hazard_ratio
    gains = rule.gains(n_tested, of_hazards)
    trend = rules.trend(
        test.stages, test.evidence.sizes, gains._replace(effect=0.0), sum(test.sizes)
    )
    assumed = assumed_difference(rule.score_variance, remainder)
    if assumed is None:
        effects = trend.effect + slope * gains.effect
    elif not of_hazards:
        effects = slope * rule.later_effects(assumed, n_tested)
    else:
        effects = rule.later_effects(assumed / rule.score_variance, n_tested)
    sizes = [*rule.stage_sizes[n_tested:], remainder.n_subjects]
    shares = np.diff([*rules.boundary.times[n_tested - 1 : rule.stage - 1], 1])
    drift = np.sqrt(shares / shares.sum()) @ rules.drift(Trend(effects, trend.variance), sizes)
    return float(rules.conditional_power(rules.statistics(test.stages)[-1], n_tested - 1, drift)[0])


def _in_units_of(
    record: TrialRecord, direction: int | None, fitted: Fitted, remainders: list[Remainder]
) -> tuple[Fitted, list[Remainder]]:
    """Convert the design, and the effects assumed on its scale, to the units of a test's outcome."""
    units = units_of(fitted, record, direction)
    if units is None:
        return fitted, remainders
    scaled = []
    for part in remainders:
        assumed = assumed_difference(fitted.rule.score_variance, part)
        effect = None if assumed is None else units.factor * assumed
        scaled.append(part._replace(effect=effect, of_hazards=False))
    return replace(
        fitted, rule=fitted.rule.in_units(units), kind=record.kind, tally=record.tally
    ), scaled


def _check_tests(
    rule: Rule, sequential: SequentialResult | None, closed: ClosedResult | None
) -> None:
    """Raise unless the fitted tests are of the design's trial. They may lag the design, but never lead it."""
    if sequential is not None:
        _check_looks(
            "sequential_test", len(sequential.stages), sequential.plan.rules.boundary.times, rule
        )
    if closed is not None:
        _check_looks("closed_test", len(closed.stages), closed.plan.procedure.boundary.times, rule)
        if list(closed.record.strata.labels) != list(rule.stratum_labels.labels):
            raise ValueError("closed_test and the design were fitted on different subgroups.")
        kept = closed.evidence.kept.get(rule.stage - 2)
        if kept is not None and rule.kept is not None and not np.array_equal(kept, rule.kept):
            raise ValueError(
                "closed_test was fitted with a design that kept other populations at this look. Give it "
                "this one."
            )


def _check_looks(name: str, n_tested: int, times: Sequence[float], rule: Rule) -> None:
    """Raise if a test has more stages than the design saw, or lags or has ended on another schedule."""
    if n_tested > rule.stage - 1:
        raise ValueError(
            f"The design was fitted on {rule.stage - 1} stages, but {name} on {n_tested}. Fit both at "
            "the same look."
        )
    planned = rule.schedule.times
    is_same_plan = len(times) == len(planned) and np.allclose(times, planned)
    is_waiting = n_tested < rule.stage - 1
    has_ended = n_tested == len(times)
    if not is_same_plan and (is_waiting or has_ended):
        raise ValueError(
            f"{name} has the looks {list(times[:-1])}, but the design has {list(planned[:-1])}."
        )
