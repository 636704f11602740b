"""Sentences on a test's rules for stopping and sample size re-estimation, and their verdict at a look."""

import numpy as np

from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.results import SequentialResult
from skenrich._stats.sequential import SequentialRules
from skenrich._summary import in_words
from skenrich._words.numbers import chance, count, percent

NOT_BINDING = "The rule is not binding: going on would keep the tests valid."


def describe_rules(rules: SequentialRules, statistic: str, power: str) -> list[str]:
    """Describe, for a protocol, the rules for futility, follow-up and sample size re-estimation.

    `statistic` and `power` are the phrases for the z and the conditional power that the rules read.
    """
    sentences = []
    if rules.futility is not None:
        sentences.append(
            f"It may stop for futility if {power} is below {rules.futility:g}; this is not binding."
        )
    if rules.least is not None:
        looks = enumerate(rules.least, start=1)
        bounds = [f"{z:g} at look {look}" for look, z in looks if np.isfinite(z)] or ["no bound"]
        sentences.append(
            f"It may stop for futility if {statistic} is below {in_words(bounds)}; this is not binding."
        )
    if rules.events is not None:
        sentences.append(
            f"Each stage is followed until it has its part of {rules.events:,} events."
        )
    if rules.target_power is not None:
        sentences.append(
            f"If {power} is between {rules.promising:g} and {rules.target_power:g} at the last look, "
            f"the last stage is enlarged to reach {rules.target_power:g}, up to "
            f"{rules.max_increase:g} times its planned size. The weights stay as planned."
        )
    return sentences


def describe_deciding_power(result: SequentialResult | ClosedResult) -> list[str]:
    """Give the conditional power that a test's rules for futility or re-estimation read, if any."""
    rules = result.plan.rules
    if np.isnan(result.conditional_power) or (
        rules.futility is None and rules.target_power is None
    ):
        return []
    n_stages = len(result.stages)
    power = "conditional power"
    if isinstance(result, ClosedResult):
        power = "the greatest conditional power among the populations that go on"
    return [
        f"After Stage {n_stages}'s test, {power} is {chance(result.conditional_power)}, with the "
        f"{count(sum(result.sizes[n_stages:]))} further subjects that were planned. That is the figure "
        "that the rules read."
    ]


def describe_enough(result: ClosedResult) -> str:
    """Say why the claims made so far end the trial at a look."""
    if result.plan.stop_when == "any":
        return "The trial stops at its first claim."
    if result.keeps_none:
        return "The design keeps no population for a further claim."
    return "The claims cover everyone who is being enrolled."


def describe_futile_claims(result: ClosedResult) -> str:
    """Say why a closed test stops for futility at a look."""
    if result.keeps_none:
        return "The design keeps no population."
    rules = result.plan.rules
    assert result.outlook is not None
    not_binding = "" if result.record.has_ended else f" {NOT_BINDING}"
    if np.isinf(result.outlook.statistics[-1, 0]):
        return "No population of this test goes on."
    if rules.least is not None:
        return (
            f"The greatest z among the populations that go on is {result.outlook.statistics[-1, 0]:.3f}, "
            f"below the bound of {rules.least[len(result.stages) - 1]:g}.{not_binding}"
        )
    return (
        "The greatest conditional power among the populations that go on is "
        f"{chance(result.conditional_power)}, below the limit of {percent(rules.futility or 0)}."
        f"{not_binding}"
    )


def describe_early_end(n_stages: int, n_planned: int) -> str:
    """Say that a trial ended where its test would have let it go on."""
    return (
        f"The trial ended after Stage {n_stages} of {n_planned}, although no rule of this test "
        "stops it there."
    )


def describe_look(result: ClosedResult) -> str:
    """Give the decision of a closed test before its last stage, with the reason."""
    if result.was_cut_short:
        return describe_early_end(len(result.stages), len(result.sizes))
    opening = f"After Stage {len(result.stages)} of {len(result.sizes)}, the decision is to"
    if result.record.has_ended:
        opening = (
            f"The trial ended after Stage {len(result.stages)} of {len(result.sizes)}, where its "
            "rules said to"
        )
    if result.decision == "futility":
        return f"{opening} stop for futility. {describe_futile_claims(result)}"
    if result.decision == "efficacy":
        reason = describe_enough(result)
        return f"{opening} stop, as {reason[0].lower()}{reason[1:]}"
    if result.outlook is None:
        return f"{opening} go on."
    planned = result.sizes[len(result.stages)]
    size = "as planned" if result.next_size == planned else f"up from the planned {planned:,}"
    return (
        f"{opening} go on. Among the populations that do, the greatest z is "
        f"{result.outlook.statistics[-1, 0]:.3f} and the greatest conditional power "
        f"{chance(result.conditional_power)}. The next stage has {result.next_size:,} subjects, {size}."
    )
