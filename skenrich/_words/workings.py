"""How each p-value was computed, with the numbers from which a reader can check it."""

import math

import numpy as np
import pandas as pd

from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.mode import Describer, Passage
from skenrich._plan.plan import EffectSettings
from skenrich._plan.results import EstimatorResult, SequentialResult
from skenrich._stats.boundaries import Boundary
from skenrich._summary import Sheet, in_words
from skenrich._words.numbers import exact, number
from skenrich._words.protocol import name_test

_TAILS = {"greater": "the upper", "less": "the lower", "two-sided": "twice the smaller"}


def estimator_workings(result: EstimatorResult) -> list[Passage]:
    """Return the text and table that lead from the estimator's effect to its p-value."""
    plan = result.plan
    analysis = result.analysis
    stderr = analysis.overall.stderr.item()
    tail = f"p-value is {_TAILS[plan.alternative]} tail of the normal distribution"
    text = (
        "The overall statistic is the effect, less the null value, over its standard error, and its "
        f"{tail}. The standard error comes from {analysis.method}."
    )
    if name_test(plan):
        text = (
            f"The overall statistic is that of {name_test(plan)}. It does not use the standard error shown, "
            f"which comes from {analysis.method}. Its {tail}."
        )
    if plan.comparison.is_hazard_ratio:
        text += (
            " The statistic is positive where the treated have fewer events than the null expects."
        )
    outcome, decision, covariance = np.ravel(analysis.estimate.components)
    if decision or covariance:
        text += (
            f" The outcomes' own noise is {outcome / stderr**2:.0%} of its variance; the rest comes "
            "from how the population was arrived at."
        )
    pvalue = analysis.overall.pvalue.item()
    if analysis.multiplicity and not math.isclose(result.unadjusted_pvalue, pvalue, rel_tol=1e-9):
        factor = exact(pvalue / result.unadjusted_pvalue)
        text += f" {analysis.multiplicity}, then multiplies it by {factor}."
    values = {
        _name_effect(plan): plan.comparison.logged(analysis.estimate.effect),
        "Null value": plan.comparison.logged(plan.null),
        "Standard error": stderr,
        "Statistic": result.statistic,
        "P-value": result.unadjusted_pvalue,
    }
    columns = {name: [_exact_or_zero(value)] for name, value in values.items()}
    return [text, Sheet("Test", ["Overall"], columns)]


def sequential_workings(result: SequentialResult) -> list[Passage]:
    """Return the text and table that lead from each stage's effect to the repeated p-value."""
    plan = result.plan
    return [
        _stage_rule(plan),
        describe_combining(plan.rules.boundary, len(result.stages)),
        _stage_sheet(result.stage_tests(), ["those enrolled"], plan, plan.null),
    ]


def claims_workings(result: ClosedResult, rule: Describer) -> list[Passage]:
    """Return the text and tables that lead from each stage's effects to the adjusted p-values."""
    plan = result.plan
    return [
        _stage_rule(plan),
        _stage_sheet(result.stage_tests(), result.titles, plan, plan.procedure.null),
        *rule.claim_workings(result),
    ]


def describe_combining(boundary: Boundary, n_stages: int) -> str:
    """Explain how the inverse-normal rule combines the first `n_stages` stages into one p-value."""
    weights = in_words([exact(weight) for weight in np.sqrt(boundary.fractions[:n_stages])])
    rule = (
        f"The combined statistic is the sum of the stages' normal scores, with the weights {weights}, "
        "over the root of the sum of the squared weights."
    )
    if boundary.efficacy is None:
        return f"{rule} Its p-value is the upper normal tail."
    return (
        f"{rule} Its p-value is the smallest level at which this spending function's boundary would "
        "have been crossed by now."
    )


def _stage_rule(settings: EffectSettings) -> str:
    """Explain how each stage's statistic and p-value are computed."""
    if name_test(settings):
        return (
            f"Each stage's statistic is that of {name_test(settings)}, signed so that benefit is "
            "positive. It does not use the standard error shown. Its p-value is the upper tail of the "
            "normal distribution."
        )
    return (
        "Each stage's statistic is its effect, less the null value, over its standard error, signed so "
        "that benefit is positive; a ratio enters by its logarithm. Its p-value is the upper tail of "
        "the normal distribution or, where degrees of freedom are shown, of Student's t."
    )


def _stage_sheet(
    tests: pd.DataFrame, titles: list[str], settings: EffectSettings, null: float
) -> Sheet:
    columns = {
        _name_effect(settings): map(exact, settings.comparison.logged(tests["effect"])),
        "Standard error": map(exact, tests["stderr"]),
        "Statistic": map(exact, tests["statistic"]),
        "Degrees of freedom": (number(freedom, 4) for freedom in tests["freedom"]),
        "One-sided p-value": map(exact, tests["pvalue"]),
    }
    names = [f"Stage {stage}, {titles[place]}" for place, stage in tests["stage"].items()]
    edge = _exact_or_zero(settings.comparison.logged(null))
    caption = f"Each stage on its own, against a null value of {edge}"
    return Sheet("Test", names, columns, caption)


def _name_effect(settings: EffectSettings) -> str:
    return "Logarithm of the effect" if settings.comparison.is_ratio else "Effect"


def _exact_or_zero(value: float) -> str:
    return exact(value) if value else "0"
