"""Resolving the arguments of `simulate` into a `Study` with one analysis plan."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.frames import as_table
from skenrich._data.kinds import LOGRANK, RESTRICTED_MEAN
from skenrich._data.settings import (
    check_count,
    check_flag,
    check_number,
    read_levels,
    refuse_settings,
    require_one_look,
)
from skenrich._design.unwrap import Unwrapped, template_of, unwrap
from skenrich._plan.mode import Blueprint
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.resolve import plan_closed, plan_estimator, plan_sequential, read_futility
from skenrich._plan.truth import Reference
from skenrich._protocol.protocol import TrialProtocol
from skenrich._stats.randomisation import stream
from skenrich.confirmatory._closed_test import ClosedTest, default_test
from skenrich.confirmatory._sequential_test import SequentialTest, refuse_looks
from skenrich.learners._evidence_use import forgetting_cautions
from skenrich.learners._seeding import parts_of, seeded
from skenrich.simulation._calendar.accrual import calendar_of
from skenrich.simulation._call import write_call
from skenrich.simulation._engines.earlier import borrowing_cautions
from skenrich.simulation._engines.trial import stage_sizes
from skenrich.simulation._protocol import unpack
from skenrich.simulation._scenarios.model import TrueModel, model_of
from skenrich.simulation._scenarios.survival import SurvivalModel
from skenrich.simulation._study import Study

# To check a design against a scenario with random covariates, sample as for a trial of this size.
_TRIAL_SIZE = 2000
# In the same check, pipeline steps such as binning by quantiles are fitted on this many subjects.
_N_FITTED = 20_000
_UNUSED_BESIDE_SEQUENTIAL = {
    "margin": 0.0,
    "scale": "difference",
    "outcome_learner": None,
    "inference": "influence",
    "alternative": "auto",
}


def study_of(design: Any, given: SimpleNamespace) -> Study:
    """Return the `Study`, after checking the `given` arguments against each other and the design."""
    model = model_of(given.scenario)
    call = write_call(design, vars(given))
    forgotten = [
        x for part in parts_of([design, given.estimator]) for x in forgetting_cautions(part)
    ]
    terms = None
    if isinstance(design, TrialProtocol):
        terms, given, model = unpack(design, given, model)
        design = terms.design
    elif given.n_subjects is None:
        raise TypeError(
            "simulate needs n_subjects, unless it is given a TrialProtocol that has it."
        )
    design = clone(design) if hasattr(design, "get_params") else design
    unwrapped = unwrap(design)
    if unwrapped.is_fitted:
        raise ValueError("simulate fits the design in each trial, so it cannot take a frozen one.")
    blueprint = unwrapped.blueprint
    if isinstance(blueprint.subgroup, str) and not unwrapped.steps:
        model = model.renamed(blueprint.subgroup)
    sizes = stage_sizes(design, check_count(given.n_subjects, "n_subjects", 2))
    calendar = calendar_of(given.accrual, model, sizes)
    kind = model.kind
    if not kind and calendar is not None and isinstance(model, SurvivalModel):
        kind = RESTRICTED_MEAN
    # On a calendar, follow-up is incomplete at a look, so log-rank scores replace restricted means.
    seen = LOGRANK if kind == RESTRICTED_MEAN and calendar is not None and terms is None else kind
    blueprint = blueprint.for_outcome(seen, kind)
    estimator, sequential, closed = _templates(given, blueprint)
    for template in (unwrapped.designer, estimator, sequential, closed):
        # On a calendar some outcomes are pending or lost, completely at random.
        if calendar is not None and template is not None and template.missing == "raise":
            template.missing = "drop"

    alpha, confidence = read_levels(given.alpha, given.confidence)
    overall = replace(
        plan_estimator(estimator, blueprint, kind), alpha=alpha, confidence=confidence
    )
    if sequential is None:
        plan = AnalysisPlan(sizes, estimator=overall)
    else:
        refuse_looks(sequential)
        plan = AnalysisPlan(sizes, sequential=plan_sequential(sequential, blueprint, kind))
        _check_beside_sequential(given, estimator, plan)
    if closed is not None:
        test = plan_closed(closed, blueprint, kind)
        plan = replace(plan, closed=replace(test, estimates_selected=given.selected_effects))
        family = blueprint.populations if closed.populations is None else closed.populations
        _require_distinct_texts(family if isinstance(family, Mapping) else [], "populations")
    has_only_claims = terms is not None and closed is not None
    plan = replace(
        plan, drops_populations=blueprint.drops_populations, has_only_claims=has_only_claims
    )
    if sum(rules.target_power is not None for rules in plan.rules) > 1:
        raise ValueError(
            "Only one test can re-estimate the size. Give target_power to one of them."
        )
    if given.futility is not None:
        plan = _with_futility(plan, given.futility, blueprint)
    if plan.can_grow and calendar is not None and calendar.look_events:
        raise ValueError(
            "target_power needs looks that are set by enrolment; give events as one number."
        )
    _require_distinct_texts(model.labels or [], "subgroups")
    cautions = blueprint.scenario_cautions(partial(_reference, unwrapped, model), plan.closed)
    redraws = check_flag(given.redraw_earlier, "redraw_earlier")
    cautions += [
        *dict.fromkeys(forgotten),
        *borrowing_cautions([design, estimator], model, redraws),
    ]
    study = Study(
        design=design,
        estimator=estimator,
        closed_test=closed,
        blueprint=blueprint,
        plan=plan,
        scenario=given.scenario,
        model=model,
        stage1_propensity=check_number(given.stage1_propensity, "stage1_propensity", 0, 1),
        calendar=calendar,
        seed=given.random_state,
        cautions=cautions + _plan_cautions(plan),
        redraws_earlier=redraws,
        terms=terms,
        call=call,
    )
    # A search or a subclass may fit another kind of design, so then each trial checks its own.
    if plan.estimator is not None and not study.fits_copies:
        blueprint.check_estimator(plan.estimator)
    return study


def _templates(given: SimpleNamespace, blueprint: Blueprint) -> tuple[Any, Any, Any]:
    """Return copies of the estimator, the sequential test and the closed test; an unused test is None."""
    estimator = AdaptiveATEEstimator()
    if given.estimator is not None:
        estimator = template_of(given.estimator, AdaptiveATEEstimator, "estimator")
    sequential = None
    if given.sequential_test is not None:
        sequential = template_of(given.sequential_test, SequentialTest, "sequential_test")
    closed = given.closed_test
    if check_flag(given.selected_effects, "selected_effects") and closed is False:
        raise ValueError("selected_effects are those of the closed test, so the study needs one.")
    if closed is None:
        closed = bool(blueprint.is_for_claims or given.selected_effects)
    if isinstance(closed, bool):
        return estimator, sequential, default_test(blueprint) if closed else None
    return estimator, sequential, template_of(closed, ClosedTest, "closed_test")


def _check_beside_sequential(
    given: SimpleNamespace, estimator: AdaptiveATEEstimator, plan: AnalysisPlan
) -> None:
    """Raise if an argument asks for an analysis other than the sequential test's.

    A sequential test takes the estimator's place, so such an argument would have no effect.
    """
    context = "beside sequential_test, which has its own settings"
    refuse_settings(estimator, _UNUSED_BESIDE_SEQUENTIAL, context)
    if estimator.estimand != "enrolled":
        refuse_settings(estimator, {"estimand": "auto"}, context)
    if given.alpha != plan.overall.alpha:
        refuse_settings(given, {"alpha": 0.05}, context)
    if given.confidence is not None and not math.isclose(given.confidence, plan.overall.confidence):
        raise ValueError(
            f"The repeated intervals of sequential_test are at {plan.overall.confidence:g}, not "
            f"confidence={given.confidence:g}."
        )


def _with_futility(plan: AnalysisPlan, futility: Any, blueprint: Blueprint) -> AnalysisPlan:
    """Return the plan with the `futility=` rule of `simulate`; raise where that rule does not apply."""
    plan = replace(plan, futility=read_futility(futility))
    remedy = "Use sequential_test=SequentialTest(futility=...)."
    if plan.closed is not None and plan.ends_unplanned:
        remedy = "Use closed_test=ClosedTest(futility=...)."
    require_one_look(blueprint.schedule, "futility=", remedy)
    comparison = plan.overall.comparison
    has_margin_on_hazards = comparison.is_hazard_ratio and comparison.margin
    if plan.is_sequential or comparison.of_means.is_ratio or has_margin_on_hazards:
        raise ValueError(
            "futility= is for a difference, or a hazard ratio with no margin, in a trial with no "
            f"other stop. {remedy}"
        )
    return plan


def _plan_cautions(plan: AnalysisPlan) -> list[str]:
    if plan.sequential is None or plan.sequential.rules.boundary.efficacy is None:
        return []
    if plan.closed is None or plan.closed.claims_early:
        return []
    return [
        "A trial that sequential_test stops for efficacy makes no claim, as the closed test has no "
        "early boundary. To stop for a claim, give only closed_test=ClosedTest(efficacy=...)."
    ]


def _reference(design: Unwrapped, model: TrueModel) -> Reference:
    """Return the scenario's baseline population, as the designer sees it after any pipeline steps.

    The steps are fitted on a large sample, to stand for those of a typical trial.
    """
    rng = stream(0, 14)
    population = model.population(_TRIAL_SIZE, rng)
    X = population.X
    if design.steps:
        X = seeded(Pipeline(design.steps), 0).fit(model.draw(_N_FITTED, rng).X).transform(X)
    return population.as_reference(as_table(X), model.sampled)


def _require_distinct_texts(names: Iterable[Any], what: str) -> None:
    """Raise if two names print alike, since their results would then share one column."""
    seen: dict[str, Any] = {}
    for name in names:
        if str(name) in seen:
            raise ValueError(
                f"The {what} {seen[str(name)]!r} and {name!r} print alike, so their results would "
                "share a column. Rename one."
            )
        seen[str(name)] = name
