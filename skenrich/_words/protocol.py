"""The planned analyses in sentences, as a protocol would give them."""

import numpy as np

from skenrich._data.kinds import LOGRANK, describe_direction, describe_effect, describe_outcome
from skenrich._plan.mode import Blueprint
from skenrich._plan.plan import (
    AnalysisPlan,
    ClosedPlan,
    EffectSettings,
    EstimatorPlan,
    SequentialPlan,
)
from skenrich._stats.boundaries import Boundary
from skenrich._stats.few_events import MIN_ADJUSTED_EVENTS
from skenrich._stats.futility import Futility
from skenrich._stats.spending import ListedSpending
from skenrich._summary import in_words
from skenrich._words.designs import describe_learner
from skenrich._words.stopping import describe_rules
from skenrich.learners._averaging import ModelAveragingRegressor

CLOSED = "the closed test"
SEQUENTIAL = "the sequential test"
SCORE_TEST = "the score test, whose variance is taken at the likeliest risks under the null"
TARGET = (
    "the mean of the stages' effects, each weighted by its stage's weight over its standard error. "
    "That is the effect in all who were enrolled only if the stages share one effect"
)
POPULATIONS = {
    "optimal": "the population that the design would choose if it knew the true effects",
    "enrolled": (
        "the population that this trial was set to enrol, Stage 1 and the enriched stages together"
    ),
    "weighted": (
        "the subjects of this trial, counting for more those whom the earlier subjects' outcomes "
        "marked as likely to benefit, and those enrolled later. It is expected to exceed the effect "
        "in an average patient"
    ),
    "baseline": "the baseline population, as enrolled in Stage 1",
}
_GOING_ON = "among the populations that go on"
_BEST_POWER = f"the greatest conditional power {_GOING_ON}, each under its own trend,"
_SPENDING = {"obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}
_MISSING = {
    "drop": " Subjects without an outcome are left out.",
    "weight": " Missing outcomes are allowed for by doubly robust weighting.",
}


def describe_overall(plan: AnalysisPlan) -> list[str]:
    """Describe the estimator's test or the sequential one, with its interval and any stopping rule."""
    if plan.sequential is not None:
        return _describe_sequential(plan, plan.sequential)
    if plan.estimator is None:
        return []
    sentences = _describe_estimator(plan.estimator)
    if plan.futility is not None:
        sentences.append(
            "The trial may stop at the look if that test's conditional power is below "
            f"{plan.futility:g}; this is not binding."
        )
    return sentences


def describe_closed(plan: AnalysisPlan, blueprint: Blueprint) -> list[str]:
    """Describe the closed test's populations, and how it controls the familywise error rate."""
    closed = plan.closed
    if closed is None:
        return []
    other = None
    if plan.futility is not None:
        other = "the futility rule"
    elif plan.sequential is not None and plan.sequential.rules.can_stop:
        other = SEQUENTIAL
    null = f"Each is a test of {describe_null(closed, closed.procedure.direction)}."
    combination = _describe_combination(closed.procedure.boundary, CLOSED, other)
    return [
        f"Claims are tested one-sidedly at a familywise level of {closed.alpha:g}, for "
        f"{blueprint.describe_claims(closed, null, combination)}",
        *describe_rules(closed.rules, f"the greatest z {_GOING_ON}", _BEST_POWER),
        _describe_effect(closed),
    ]


def planning_cautions(claim_level: float, plan: ClosedPlan, remedy: str) -> list[str]:
    """Return cautions if a design was planned for another alpha than its closed test's, or for no margin.

    `remedy` is the advice to append in the case of a margin.
    """
    cautions = []
    if claim_level != plan.alpha:
        cautions.append(
            f"The design was planned for alpha={claim_level:g}, but the closed test runs at its "
            f"own alpha={plan.alpha:g}. Give both the same level."
        )
    if plan.comparison.margin:
        cautions.append(
            "The design was planned for superiority, with no margin, but the closed test has a margin "
            f"of {plan.comparison.given_margin:g}. The test is valid, but the design "
            f"may drop a population that would have passed it. {remedy}"
        )
    return cautions


def describe_null(settings: EffectSettings, direction: int) -> str:
    """Return a phrase for what a one-sided test sets out to show: a benefit, or non-inferiority."""
    comparison = settings.comparison
    aside = ""
    if settings.kind and direction < 0:
        aside = f" ({describe_direction(settings.kind, direction)})"
    if not comparison.margin:
        change = "raises" if direction > 0 else "lowers"
        if comparison.is_hazard_ratio:
            change = "lengthens" if direction > 0 else "shortens"
        return f"whether treatment {change} {describe_outcome(settings.kind)}{aside}"
    limit = comparison.reported(comparison.null(direction))
    side = "above" if (direction > 0) != comparison.is_hazard_ratio else "below"
    return f"non-inferiority, that is whether the effect is {side} {limit:.4g}{aside}"


def name_stage_null(settings: EffectSettings) -> str:
    """Return a phrase for the null hypothesis of a sequential test."""
    if settings.comparison.margin:
        return "a harm of at least the margin in every stage's population"
    return "no benefit in any stage's population"


def describe_logrank_null(settings: EffectSettings) -> str:
    """State the null hypothesis of a log-rank test, and what a claim about a hazard ratio means."""
    null = "no part of a population benefits"
    claim = "benefit"
    if settings.comparison.margin:
        null = "every part of a population is harmed by at least the margin"
        claim = "non-inferiority"
    return (
        f"The null is that {null}. If hazard ratios differ within it, a claim means {claim} on balance "
        "over the events seen."
    )


def name_test(settings: EffectSettings) -> str | None:
    """Name the test that gives the p-values and confidence intervals, or return None for Wald's."""
    if settings.comparison.is_hazard_ratio:
        adjusted = "covariate-adjusted " if settings.is_adjusted else ""
        return f"the {adjusted}log-rank test, stratified by {settings.strata}"
    return SCORE_TEST if settings.comparison.statistic == "score" else None


def describe_logrank_variance(settings: EffectSettings) -> str:
    """Return a phrase for where a hazard ratio's standard error comes from."""
    if settings.is_adjusted and settings.comparison.margin:
        return "a penalised Cox model of the covariates, and a variance that allows for misfit"
    if settings.is_adjusted:
        return "a Cox model with a cross-fitted prognostic index, and a variance that allows for misfit"
    return "the variance of the log-rank score"


def describe_boundary(boundary: Boundary, futility: Futility | None = None) -> str:
    """Describe the alpha spending, and any futility bounds."""

    def name_function(shape: str | float) -> str:
        if isinstance(shape, str):
            return f"Lan and DeMets' function of the {_SPENDING[shape]} type"
        return f"Hwang, Shih and DeCani's function with gamma = {shape:g}"

    level = f"The one-sided level of {boundary.alpha:g}"
    efficacy = boundary.efficacy
    if efficacy is None:
        text = f"{level} is all kept for the end."
    elif isinstance(efficacy, ListedSpending):
        amounts = in_words([f"{boundary.alpha * share:g}" for share in efficacy.shares])
        text = f"{level} is spent as listed: the totals by the end of each stage are {amounts}."
        idle_looks = np.flatnonzero(np.isinf(boundary.critical)) + 1
        if len(idle_looks) > 0:
            looks = in_words([f"look {look}" for look in idle_looks])
            text += f" Nothing is spent at {looks}, so the boundary cannot be crossed there."
    else:
        text = f"{level} is spent over the looks by {name_function(efficacy)}."
    if futility is None:
        return text
    text += (
        " The trial may stop for futility at a look where z is below the futility value. This is "
        "not binding: the critical values ignore it, so the level holds if the trial goes on."
    )
    beta = futility.spending
    if beta is None:
        return text
    return (
        f"{text} The futility values spend a type II error of {1 - beta.power:g} by "
        f"{name_function(beta.shape)}. If they are obeyed, the power is {beta.power:g} when the "
        f"last z has a mean of {beta.drift:.4f} (the drift). That needs a largest size of "
        f"{beta.inflation:.4f} times that of a trial with no interim look (the inflation)."
    )


def describe_spending(boundary: Boundary, test: str, other: str | None) -> str:
    """Say how `test` spends its alpha. `other` names another rule that can stop the trial early."""
    if other is None or boundary.efficacy is not None:
        return describe_boundary(boundary)
    return (
        f"{test.capitalize()} can pass only at the last stage, at its one-sided level of "
        f"{boundary.alpha:g}. It does not pass in a trial that {other} stops before then."
    )


def name_closed_stop(closed: ClosedPlan | None) -> str | None:
    """Return the words "the closed test" if that test can stop the trial early, and otherwise None."""
    return CLOSED if closed is not None and closed.rules.can_stop else None


def describe_assumption(plan: SequentialPlan, trend: str) -> str:
    """Name the effect that conditional power assumes, or return `trend` if none was set."""
    if plan.rules.assumed is None:
        return trend
    return f"an effect of {plan.comparison.reported(plan.rules.assumed):g}"


def name_sides(plan: EstimatorPlan | SequentialPlan) -> str:
    """Return "one-sided" or "two-sided", as the test is."""
    return "two-sided" if plan.alternative == "two-sided" else "one-sided"


def _describe_estimator(plan: EstimatorPlan) -> list[str]:
    estimand = f"The overall estimand is the average effect in {POPULATIONS[plan.estimand]}."
    if plan.estimand == "weighted":
        learner = describe_learner(plan.cate_learner or ModelAveragingRegressor())
        estimand += f" The weights are learned by {learner}."
    name = "Wald" if plan.comparison.statistic == "wald" else "score"
    aim = f"of {describe_null(plan, plan.direction)}"
    if plan.is_two_sided:
        aim = "for an effect in either direction"
    error = "the influence function"
    if plan.comparison.is_hazard_ratio:
        name = "log-rank"
        error = describe_logrank_variance(plan)
    if plan.inference == "bootstrap":
        error = f"{plan.n_bootstrap:,} bootstrap reruns of the whole trial"
    if plan.stage_adjusted:
        error += ", with arms compared within each stage"
    return [
        estimand,
        f"It has a {name_sides(plan)} {name} test at the level {plan.alpha:g}, {aim}, and a two-sided "
        f"{100 * plan.confidence:g}% interval. The standard error comes from {error}.",
        _describe_effect(plan),
    ]


def _describe_sequential(plan: AnalysisPlan, test: SequentialPlan) -> list[str]:
    rules = test.rules
    assumed = describe_assumption(test, "the observed trend")
    combination = _describe_combination(rules.boundary, SEQUENTIAL, name_closed_stop(plan.closed))
    sentences = [
        "After each stage, the stages so far have a one-sided test of "
        f"{describe_null(test, test.direction)}. Its null hypothesis is {name_stage_null(test)}. "
        f"{combination}"
    ]
    if rules.boundary.efficacy is not None:
        sentences.append("The trial stops for efficacy when the boundary is crossed.")
    sentences.append(
        f"It reports a repeated {100 * test.confidence:g}% interval and a median-unbiased estimate, "
        f"for {TARGET}."
    )
    sentences += describe_rules(rules, "the statistic", f"conditional power under {assumed}")
    return [*sentences, _describe_effect(test)]


def _describe_combination(boundary: Boundary, test: str, other: str | None) -> str:
    """Describe the inverse-normal combination of the stages: its weights and its critical values."""
    weights = in_words([f"{weight:.4f}" for weight in np.sqrt(boundary.fractions)])
    text = (
        f"The stages are joined by the inverse-normal rule, with the weights {weights}. "
        f"{describe_spending(boundary, test, other)}"
    )
    if boundary.efficacy is not None:
        values = [f"{z:.3f}" if np.isfinite(z) else "none" for z in boundary.critical]
        text += f" The critical values are {in_words(values)}."
    return text


def _describe_effect(settings: EffectSettings) -> str:
    """Say what the effect measures, and how covariates and missing outcomes are handled."""
    adjusted = "is not adjusted for other covariates"
    if settings.is_adjusted:
        learner = describe_learner(settings.outcome_learner)
        adjusted = f"is adjusted for the covariates by cross-fitted {learner}"
        if settings.comparison.is_hazard_ratio and settings.comparison.margin:
            adjusted += ", whose prediction joins the covariates in a penalised Cox model"
        elif settings.comparison.is_hazard_ratio:
            adjusted += ", whose prediction is the one covariate of a Cox model"
        if settings.comparison.reads_counts:
            adjusted += f", unless an arm has fewer than {MIN_ADJUSTED_EVENTS} events"
    text = f"The effect is {describe_effect(settings.comparison, settings.kind)}. It {adjusted}."
    if settings.kind == LOGRANK:
        text += f" The scores are computed within each {settings.strata}."
    text += _MISSING.get(settings.missing, "")
    if name_test(settings):
        text += f" Tests and intervals come from {name_test(settings)}."
    if settings.comparison.is_hazard_ratio:
        text += f" {describe_logrank_null(settings)}"
    return text
