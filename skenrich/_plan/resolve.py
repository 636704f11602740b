"""Functions that check a public estimator's or test's settings, and resolve them into a plan."""

from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.outcomes import MISSING
from skenrich._data.settings import (
    MAX_TRIALS,
    check_choice,
    check_count,
    check_flag,
    check_number,
    fixed_seed,
    read_boundary,
    read_comparison,
    refuse_settings,
)
from skenrich._data.stopping import read_futility_bounds
from skenrich._plan.mode import Mode
from skenrich._plan.plan import ClosedPlan, EffectSettings, EstimatorPlan, SequentialPlan, side_of
from skenrich._stats.sequential import SequentialRules
from skenrich.learners._folds import Folding
from skenrich.learners._seeding import set_aside

_ESTIMANDS = ("auto", "optimal", "enrolled", "weighted", "baseline")


def plan_estimator(estimator: Any, mode: Mode, kind: str) -> EstimatorPlan:
    """Return the plan of an `AdaptiveATEEstimator`, for an outcome of this `kind`."""
    settings = _effect_settings(estimator, mode, kind, estimator.cv, estimator.n_jobs)
    estimand = check_choice(estimator.estimand, "estimand", _ESTIMANDS)
    if estimand == "auto":
        estimand = mode.estimands(settings)[0]
    alternative = _alternative(estimator, mode, ("greater", "less", "two-sided"))
    if settings.comparison.margin and alternative == "two-sided":
        raise ValueError(
            'A margin makes the test one-sided; leave alternative at "auto", or give the side of benefit.'
        )
    return EstimatorPlan(
        **vars(settings),
        estimand=estimand,
        alternative=alternative,
        inference=check_choice(estimator.inference, "inference", ("influence", "bootstrap")),
        stage_adjusted=check_flag(estimator.stage_adjusted, "stage_adjusted"),
        cate_learner=set_aside(estimator.cate_learner),
        n_bootstrap=check_count(estimator.n_bootstrap, "n_bootstrap", 2, MAX_TRIALS),
    )


def plan_sequential(test: Any, mode: Mode, kind: str) -> SequentialPlan:
    """Return the plan of a `SequentialTest`, for an outcome of this `kind`."""
    assert mode.schedule is not None
    settings = _effect_settings(test, mode, kind, check_count(test.cv, "cv", 2), None)
    comparison = settings.comparison
    direction = 1 if _alternative(test, mode, ("greater", "less")) == "greater" else -1
    alpha = check_number(test.alpha, "alpha", 0, 0.5)
    boundary = read_boundary(mode.schedule, test.efficacy, alpha)
    rules = _with_futility(SequentialRules(boundary, direction, comparison.null(direction)), test)
    if kind == LOGRANK:
        context = "for log-rank scores, where the test follows the trend"
        refuse_settings(test, {"effect": None}, context)
    if kind != HAZARDS:
        refuse_settings(test, {"events": None}, "unless y has times with events, and no horizon")
    if test.events is not None:
        rules = replace(rules, events=check_count(test.events, "events", 2))
    if test.effect is not None:
        effect = check_number(test.effect, "effect", 0 if comparison.is_ratio else -np.inf)
        rules = replace(rules, assumed=comparison.linked(effect))
    return SequentialPlan(**vars(settings), rules=_with_reestimation(rules, test))


def plan_closed(test: Any, mode: Mode, kind: str) -> ClosedPlan:
    """Return the plan of a `ClosedTest`, for an outcome of this `kind`."""
    settings = _effect_settings(test, mode, kind, check_count(test.cv, "cv", 2), None)
    procedure, intersection = mode.closed_procedure(test, settings.comparison.null(mode.direction))
    rules = SequentialRules(procedure.boundary, procedure.direction, procedure.null)
    if procedure.boundary.efficacy is None:
        refuse_settings(test, {"stop_when": "all"}, "without efficacy, as no claim can come early")
    return ClosedPlan(
        **vars(settings),
        procedure=procedure,
        intersection=intersection,
        populations=set_aside(test.populations),
        rules=_with_reestimation(_with_futility(rules, test), test),
        stop_when=check_choice(test.stop_when, "stop_when", ("all", "any")),
    )


def read_futility(futility: Any) -> float:
    """Check and return the conditional power below which a trial may stop for futility."""
    return check_number(futility, "futility", 0, 1, "[]")


def _effect_settings(
    analysis: Any, mode: Mode, kind: str, cv: Any, n_jobs: int | None
) -> EffectSettings:
    folding = Folding.of(cv, fixed_seed(analysis.random_state), n_jobs)
    comparison = read_comparison(
        analysis.scale, analysis.margin, analysis.statistic, of_hazards=kind == HAZARDS
    )
    return EffectSettings(
        kind=kind,
        comparison=comparison,
        missing=check_choice(analysis.missing, "missing", MISSING),
        outcome_learner=set_aside(analysis.outcome_learner),
        is_adjusted=mode.adjusts(analysis.outcome_learner),
        cv=folding.cv,
        seed=folding.seed,
        n_jobs=folding.n_jobs,
        strata=mode.strata_in_words,
    )


def _alternative(analysis: Any, mode: Mode, sides: tuple[str, ...]) -> str:
    alternative = check_choice(analysis.alternative, "alternative", ("auto", *sides))
    return side_of(mode.direction) if alternative == "auto" else alternative


def _with_futility(rules: SequentialRules, test: Any) -> SequentialRules:
    if test.futility is None:
        return rules
    if np.ndim(test.futility):
        return replace(rules, least=read_futility_bounds(test.futility, rules.boundary))
    return replace(rules, futility=read_futility(test.futility))


def _with_reestimation(rules: SequentialRules, test: Any) -> SequentialRules:
    if test.target_power is None:
        refuse_settings(test, {"max_increase": 2.0, "promising": 0.3}, "without target_power")
        return rules
    target = check_number(test.target_power, "target_power", 0, 1)
    name = "max_increase, a multiple of the last stage's size,"
    return replace(
        rules,
        target_power=target,
        max_increase=check_number(test.max_increase, name, 1, 100, "[]"),
        promising=check_number(test.promising, "promising", 0, target, "[)"),
    )
