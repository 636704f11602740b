"""The planned analyses in sentences, as a protocol would give them."""

from typing import Any

import numpy as np

from skenrich._analysis.options import POPULATIONS, SCORE_TEST, Options, describe_null
from skenrich._data.kinds import LOGRANK, describe_effect
from skenrich._data.populations import BASELINE
from skenrich._design.base import blueprint_of, without_rule
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import Unwrapped
from skenrich._design.words import describe_family, describe_learner
from skenrich._stats.boundaries import Boundary
from skenrich._stats.few_events import MIN_ADJUSTED_EVENTS
from skenrich._stats.monitoring import Monitor
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._summary import in_words
from skenrich._tilt.claims import FAVOURED
from skenrich.confirmatory._boundaries import CLOSED, SEQUENTIAL, boundary_of, describe_spending
from skenrich.confirmatory._claims import intersection_of, tilt_claims
from skenrich.confirmatory._sequential_test import NULL_HYPOTHESIS, TARGET
from skenrich.confirmatory._stages import Reading
from skenrich.learners._averaging import ModelAveragingRegressor

_TESTS = {"dunnett": "Dunnett's test", "simes": "Simes' test", "bonferroni": "Bonferroni's test"}


def describe_estimator(
    options: Options, level: float, confidence: float, subgroups: bool
) -> list[str]:
    """The overall test and its interval."""
    name = "Wald" if options.comparison.statistic == "wald" else "score"
    side, population = (
        options.alternative,
        POPULATIONS.get(
            options.estimand,
            "the population that the design would choose if it knew the true effects",
        ),
    )
    test = (
        "for an effect in either direction"
        if side == "two-sided"
        else f"of {describe_null(options.comparison, -1 if side == 'less' else 1, options.kind)}"
    )
    error = (
        f"{options.n_bootstrap:,} bootstrap reruns of the whole trial"
        if options.inference == "bootstrap"
        else "the influence function"
    )
    learner = (
        f" The weights are learned by {describe_learner(options.cate_learner or ModelAveragingRegressor())}."
        * (options.estimand == "weighted")
    )
    return [
        f"The overall estimand is the average effect in {population}.{learner}",
        f"It has a {'two' if side == 'two-sided' else 'one'}-sided {name} test at the level {level:g}, "
        f"{test}, and a two-sided {100 * confidence:g}% interval. The standard error comes from "
        f"{error}{', with arms compared within each stage' * options.stage_adjusted}.",
        _reading(
            Reading(options.comparison, options.outcome_learner, options.folding, options.missing),
            options.kind,
            subgroups,
        ),
    ]


def describe_sequential(
    monitor: Monitor, reading: Reading, kind: str, subgroups: bool, other: str | None = None
) -> list[str]:
    """The stopping rules, and any re-estimation. `other` names another rule that can stop the trial."""
    assumed = (
        "the observed trend"
        if monitor.assumed is None
        else f"an effect of {reading.comparison.reported(monitor.assumed):g}"
    )
    sentences = [
        "After each stage, the stages so far have a one-sided test of "
        f"{describe_null(reading.comparison, monitor.direction, kind)}. Its null hypothesis is "
        f"{NULL_HYPOTHESIS}. {_combination(monitor.boundary, SEQUENTIAL, other)}"
    ]
    if monitor.boundary.efficacy is not None:
        sentences.append("The trial stops for efficacy when the boundary is crossed.")
    sentences.append(
        f"It reports a repeated {100 * (1 - 2 * monitor.boundary.alpha):g}% interval and a "
        f"median-unbiased estimate, for {TARGET}."
    )
    if monitor.futility is not None:
        sentences.append(
            f"It may stop for futility if conditional power under {assumed} is below "
            f"{monitor.futility:g}; this is not binding."
        )
    if monitor.target_power is not None:
        sentences.append(
            f"If conditional power under {assumed} is between {monitor.promising:g} and "
            f"{monitor.target_power:g} at the last look, the last stage is enlarged to reach "
            f"{monitor.target_power:g}, up to {monitor.max_increase:g} times its planned size. The "
            "weights stay as planned."
        )
    return [*sentences, _reading(reading, kind, subgroups)]


def describe_closed(test: Any, design: Unwrapped, kind: str, other: str | None = None) -> list[str]:
    """The family, and how its error is controlled. `other` is as for a sequential test."""
    blueprint = blueprint_of(without_rule(design.designer) if design.is_fitted else design.designer)
    reading, subgroups = Reading.of(test), isinstance(blueprint, SubgroupBlueprint)
    opening = f"Claims are tested one-sidedly at a familywise level of {test.alpha:g}, for"
    null = f"Each is a test of {describe_null(reading.comparison, blueprint.direction, kind)}."
    if not isinstance(blueprint, SubgroupBlueprint):
        names = tilt_claims(test, blueprint.schedule, blueprint.direction).names
        parts = {
            FAVOURED: (
                "the favoured population, whose chance of acceptance is at least the mean one, on "
                "the last stage alone"
            ),
            BASELINE: "everyone, on Stage 1 alone",
        }
        split = " Each has half of the level, and a claim for everyone passes its half on." * (
            len(names) > 1
        )
        return [
            f"{opening} {'; and for '.join(parts[x] for x in names)}. {null}{split}",
            _reading(reading, kind, subgroups),
        ]
    focused = isinstance(blueprint.policy, ClaimPolicy)
    leader = (
        " After Stage 1, an intersection that holds the enrolled population takes that population's p-value."
        * focused
    )
    family = describe_family(
        blueprint.populations if test.populations is None else test.populations
    )
    return [
        f"{opening} {family}. {null} The closed test uses {_TESTS[intersection_of(test, focused)]} "
        f"within each stage.{leader} "
        f"{_combination(boundary_of(blueprint.schedule, test.efficacy, test.alpha), CLOSED, other)}"
        + " The trial stops once the claims cover every subgroup that it is enrolling."
        * (test.efficacy is not None),
        _reading(reading, kind, subgroups),
    ]


def _combination(boundary: Boundary, test: str, other: str | None) -> str:
    weights = in_words([f"{x:.4f}" for x in np.sqrt(boundary.fractions)])
    values = f" The critical values are {in_words([f'{x:.3f}' for x in boundary.critical])}." * (
        boundary.efficacy is not None
    )
    return (
        f"The stages are joined by the inverse-normal rule, with the weights {weights}. "
        f"{describe_spending(boundary, test, other)}{values}"
    )


def _reading(reading: Reading, kind: str, subgroups: bool) -> str:
    adjusted = "is not adjusted for other covariates"
    if reading.outcome_learner is not None or not subgroups:
        adjusted = (
            "is adjusted for the covariates by cross-fitted "
            f"{describe_learner(reading.outcome_learner)}"
        )
        if reading.comparison.reads_counts:
            adjusted += f", unless an arm has fewer than {MIN_ADJUSTED_EVENTS} events"
    missing = {
        "drop": " Subjects without an outcome are left out.",
        "weight": " Missing outcomes are allowed for by doubly robust weighting.",
    }
    scores = f" The scores are computed within each stage{' and subgroup' * subgroups}." * (
        kind == LOGRANK
    )
    effect = describe_effect(reading.comparison, kind)
    text = f"The effect is {effect}. It {adjusted}.{scores}{missing.get(reading.missing, '')}"
    if reading.comparison.statistic == "score":
        text += f" Tests and intervals come from {SCORE_TEST}."
    return text
