"""A look at which the design has seen stages that a test has not, as they are still in follow-up."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from skenrich._analysis.forecast import assumed_effects
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._summary import in_words
from skenrich._typing import Array
from skenrich.confirmatory._findings import Findings
from skenrich.confirmatory._sequential_test import Monitored
from skenrich.report._numbers import count


def is_behind(test: Findings | Monitored, rule: SubgroupRule | TiltRule) -> bool:
    """Whether a test was fitted on fewer stages than the design."""
    return len(test.stages) < len(rule.stage_sizes)


def name_stages(first: int, last: int) -> str:
    """Such as "Stage 2" or "Stages 1 and 2"."""
    if first == last:
        return f"Stage {first}"
    return f"Stages {in_words([str(stage) for stage in range(first, last + 1)])}"


def describe_untested(
    name: str, test: Findings | Monitored, rule: SubgroupRule | TiltRule, stops: bool
) -> str:
    """Which stages the test of this `name` rests on, and what becomes of the later subjects."""
    n_tested = len(test.stages)
    later = name_stages(n_tested + 1, len(rule.stage_sizes))
    text = (
        f"{name.capitalize()} rests on {name_stages(1, n_tested)} alone. The "
        f"{count(sum(rule.stage_sizes[n_tested:]))} subjects of {later} take no part in it"
    )
    if stops:
        return f"{text}; if the trial stops, report them as an overrun."
    return f"{text} yet, though the plan and the results by arm use their outcomes so far."


def sequential_power(state: Monitored, rule: SubgroupRule | TiltRule, effect: Any) -> float:
    """The chance of passing at the end, given the tested stages alone.

    Each later stage counts with its planned weight, and with its own size and population.
    """
    monitor = replace(state.monitor, assumed=None)
    n_tested = len(state.stages)
    slope = state.stages[-1].slope[0, 0]
    trend = monitor.trend(state.stages, state.record.tally.stage_sizes, 0.0)
    sizes = [*rule.stage_sizes[n_tested:], *_planned_sizes(rule)]
    if effect is None:
        effects = np.full(len(sizes), trend.effect[0])
        effects += slope * _gains(rule, n_tested)
    else:
        if isinstance(rule, SubgroupRule):
            effect = (_later_mixtures(rule, n_tested) * assumed_effects(rule, effect)).sum(axis=1)
        effects = np.full(len(sizes), slope) * effect
    expected = monitor.direction * (effects - monitor.null) * np.sqrt(sizes / trend.variance)
    fractions = monitor.boundary.fractions[n_tested:]
    combined = np.sqrt(fractions / fractions.sum()) @ expected
    needed = monitor.needed(monitor.statistics(state.stages)[-1], n_tested - 1)
    return float(ndtr(combined - needed[0]))


def _planned_sizes(rule: SubgroupRule | TiltRule) -> list[int]:
    """The sizes of the stages that have not begun."""
    stages = range(rule.stage, rule.schedule.n_stages + 1)
    return [rule.schedule.planned(rule.stage_sizes[0], stage) for stage in stages]


def _later_mixtures(rule: SubgroupRule, n_tested: int) -> Array:
    """By untested stage, the subgroups' shares: as they were enrolled, or else as now planned."""
    mixtures = [stage.mixture[0] for stage in rule.interim.stages[n_tested:]]
    for _ in _planned_sizes(rule):
        mixtures.append(rule.plan.stage2_mixture[0])
    return np.array(mixtures)


def _gains(rule: SubgroupRule | TiltRule, n_tested: int) -> Array:
    """How far each untested stage's effect should exceed that of the tested ones."""
    if isinstance(rule, TiltRule):  # it does not keep the tilts of earlier stages
        gains = np.zeros(rule.schedule.n_stages - n_tested)
        gains[len(rule.stage_sizes) - n_tested :] = rule.expected_gain
        return gains
    tested = replace(rule.interim, stages=rule.interim.stages[:n_tested], earlier=None)
    shifts = _later_mixtures(rule, n_tested) - tested.prevalence * tested.progress.ratio
    return np.asarray(shifts @ tested.parameters.effects[0])
