"""From the arguments of `simulate` to a checked study."""

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from sklearn.base import clone

from skenrich._analysis.estimator import AdaptiveATEEstimator, options_of
from skenrich._data.kinds import RESTRICTED_MEAN
from skenrich._data.problems import InsufficientDataError
from skenrich._data.settings import (
    check_count,
    check_number,
    read_levels,
    refuse_settings,
    require_one_look,
)
from skenrich._data.subgroups import Subgroups
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import Unwrapped, template_of, unwrap
from skenrich._stats.monitoring import Monitor
from skenrich.confirmatory._claims import design_cautions, subgroup_claims, tilt_claims
from skenrich.confirmatory._closed_test import ClosedTest, default_test, is_for_claims
from skenrich.confirmatory._sequential_test import SequentialTest, monitor_of
from skenrich.simulation._accrual import calendar_of
from skenrich.simulation._groups import Grouped
from skenrich.simulation._prevalence import prevalence_cautions, true_subgroups
from skenrich.simulation._study import Study
from skenrich.simulation._survival import SurvivalWorld
from skenrich.simulation._trial import stage_sizes
from skenrich.simulation._world import World, world_of


def study_of(design: Any, given: SimpleNamespace) -> Study:
    """Check the arguments against each other, and against the design."""
    world = world_of(given.scenario)
    design = clone(design) if hasattr(design, "get_params") else design
    unwrapped = unwrap(design)
    if unwrapped.is_fitted:
        raise ValueError("simulate fits the design in each trial, so it cannot take a frozen one.")
    blueprint, estimator = unwrapped.blueprint, given.estimator
    column = getattr(blueprint, "subgroup", None)
    if isinstance(world, Grouped) and isinstance(column, str) and not unwrapped.steps:
        world = world.renamed(column)
    estimator = template_of(
        AdaptiveATEEstimator() if estimator is None else estimator,
        AdaptiveATEEstimator,
        "estimator",
    )
    sizes = stage_sizes(design, check_count(given.n_subjects, "n_subjects", 2))
    calendar, closed = (
        calendar_of(given.accrual, world, sizes),
        _closed_test(design, given.closed_test),
    )
    kind = world.kind or RESTRICTED_MEAN * (
        calendar is not None and isinstance(world, SurvivalWorld)
    )
    if calendar is not None:
        _allow_missing(unwrapped.designer, estimator, closed)
    options = options_of(estimator, blueprint, kind)
    (alpha, confidence), futility = read_levels(given.alpha, given.confidence), given.futility
    sequential = monitor = None
    if given.sequential_test is not None:
        sequential = template_of(given.sequential_test, SequentialTest, "sequential_test")
        monitor = monitor_of(sequential, blueprint, kind)
        _check_beside_sequential(given, estimator, monitor)
        if calendar is not None:
            _allow_missing(sequential)
            if calendar.look_events and monitor.target_power is not None:
                raise ValueError(
                    "target_power needs looks that are set by enrolment; give events as one number."
                )
        alpha, confidence = monitor.boundary.alpha, 1 - 2 * monitor.boundary.alpha
        options = replace(
            options, estimand="enrolled", alternative="greater" if monitor.direction > 0 else "less"
        )
    if futility is not None:
        futility, remedy = (
            check_number(futility, "futility", 0, 1, "[]"),
            "Use sequential_test=SequentialTest(futility=...).",
        )
        require_one_look(blueprint.schedule, "futility=", remedy)
        if (
            monitor is not None
            or options.comparison.is_ratio
            or getattr(closed, "efficacy", None) is not None
        ):
            raise ValueError(
                f"futility= is for a difference, in a trial with no other stop. {remedy}"
            )
    cautions = _cautions(unwrapped, world) + prevalence_cautions(unwrapped, blueprint, world)
    if closed is not None and isinstance(blueprint, SubgroupBlueprint):
        cautions += _closed_test_cautions(closed, unwrapped, blueprint, world)
    elif closed is not None:
        tilt_claims(closed, blueprint.schedule, blueprint.direction)
    if (
        monitor is not None
        and closed is not None
        and closed.efficacy is None
        and monitor.boundary.efficacy is not None
    ):
        cautions.append(
            "A trial that sequential_test stops for efficacy makes no claim, as the closed test "
            "has no early boundary. To stop for a claim, give only closed_test=ClosedTest(efficacy=...)."
        )
    return Study(
        design=design,
        scenario=given.scenario,
        world=world,
        estimator=estimator,
        options=options,
        sizes=sizes,
        stage1_propensity=check_number(given.stage1_propensity, "stage1_propensity", 0, 1),
        alpha=alpha,
        futility=futility,
        closed_test=closed,
        sequential_test=sequential,
        monitor=monitor,
        confidence=confidence,
        calendar=calendar,
        seed=given.random_state,
        cautions=cautions,
    )


def _allow_missing(*templates: Any) -> None:
    """On a calendar some outcomes are pending or lost, completely at random. These are our own copies."""
    for template in templates:
        if template is not None and template.missing == "raise":
            template.missing = "drop"


def _closed_test(design: Any, given: Any) -> ClosedTest | None:
    if given is True or (given is None and is_for_claims(design)):
        return default_test(design)
    return (
        None if given is None or given is False else template_of(given, ClosedTest, "closed_test")
    )


def _check_beside_sequential(
    given: SimpleNamespace, estimator: AdaptiveATEEstimator, monitor: Monitor
) -> None:
    """A sequential test takes the estimator's place, so nothing else may ask for another analysis."""
    context, level = "beside sequential_test, which has its own settings", monitor.boundary.alpha
    unused = {
        "margin": 0.0,
        "scale": "difference",
        "outcome_learner": None,
        "inference": "influence",
        "alternative": "auto",
    }
    refuse_settings(
        estimator,
        unused | ({} if estimator.estimand == "enrolled" else {"estimand": "auto"}),
        context,
    )
    if given.alpha != level:
        refuse_settings(given, {"alpha": 0.05}, context)
    if given.confidence is not None and not math.isclose(given.confidence, 1 - 2 * level):
        raise ValueError(
            f"The repeated intervals of sequential_test are at {1 - 2 * level:g}, not "
            f"confidence={given.confidence:g}."
        )


def _closed_test_cautions(
    test: ClosedTest, design: Unwrapped, blueprint: SubgroupBlueprint, world: World
) -> list[str]:
    """Where the test is not the one that the design plans for."""
    if test.populations is None or not is_for_claims(design.designer):
        return design_cautions(test, blueprint.policy, None)
    try:
        subgroups = true_subgroups(design, blueprint.subgroup, world)[0]
    except InsufficientDataError:
        return []  # the trials fail for the same reason, and report it
    policy = blueprint.policy_for(subgroups)
    return design_cautions(
        test, policy, subgroup_claims(test, subgroups, policy, blueprint.schedule)
    )


def _cautions(design: Unwrapped, world: World) -> list[str]:
    """What the trials would each have warned of, were they not quiet."""
    blueprint = design.blueprint
    if design.steps or not (
        isinstance(world, Grouped) and isinstance(blueprint, SubgroupBlueprint)
    ):
        return []
    subgroups, _ = Subgroups.learn(world.table(), blueprint.subgroup)
    return subgroups.order_cautions(blueprint.prevalence, "The design's prevalence")
