"""The true values of simulated subgroup trials."""

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from skenrich._plan.plan import ClosedPlan, EstimatorPlan
from skenrich._plan.truth import Reference, TrueValues
from skenrich._stats.arms import contrast
from skenrich._subgroups.cells.analysis import effect_in
from skenrich._subgroups.cells.sampling import Look, TrueCells
from skenrich._subgroups.policies.policy import Parameters, Policy
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._subgroups.rule import SubgroupRule


def true_effect(
    rule: "SubgroupRule", plan: EstimatorPlan, looks: Sequence[tuple[Any, Reference]], sizes: Array
) -> TrueValues:
    """Return the true values of one trial that was simulated subject by subject."""
    reference = looks[-1][1]
    key = "cells", *rule.subgroups.labels
    if key not in reference.memo:
        reference.memo[key] = _true_cells(rule, reference)
    truth = reference.memo[key]
    accepted = [truth.prevalence * earlier.plan.acceptance for earlier, _ in looks]
    populations = [shares / shares.sum() for shares in (truth.prevalence, *accepted)]
    look = Look(rule.interim, rule.plan)
    return true_values(plan, rule.policy, truth, look, populations, list(sizes / sizes.sum()))


def true_values(
    plan: EstimatorPlan,
    policy: Policy,
    truth: TrueCells,
    look: Look,
    populations: list[Array],
    shares: Sequence[Any],
) -> TrueValues:
    """Return the true values of a batch with this last `look`.

    `populations` has the subgroup mixture that each stage drew from, and `shares` each stage's share of
    the subjects.
    """
    effects = contrast(truth.mean)
    if plan.estimand == "baseline":
        mixture = truth.prevalence
    elif plan.estimand == "optimal":
        parameters = Parameters(effects, truth.variance, truth.prevalence, look.interim.propensity)
        mixture = policy.oracle(parameters).target
    else:
        if look.interim.known_prevalence is None:
            # Stage 1's own shares, and the plan made from them, then define the estimand.
            populations = [look.plan.prevalence, *populations[1:-1], look.plan.stage2_mixture]
        mixture = reduce(np.add, map(np.multiply, shares, populations))
    return TrueValues(effect_in(mixture, truth.mean, plan.comparison), effects)


def null_populations(rule: "SubgroupRule", plan: ClosedPlan, reference: Reference) -> Array:
    """Flag the populations with no true benefit. The flags are cached for trials with these subgroups."""
    key = "nulls", *rule.subgroups.labels
    if key not in reference.memo:
        members = rule.members(rule.family(plan), reference.X)
        reference.memo[key] = reference.null_populations(plan, members)
    return np.asarray(reference.memo[key])


def _true_cells(rule: "SubgroupRule", reference: Reference) -> TrueCells:
    """Return each subgroup's true prevalence, and its true mean and variance in each arm."""
    codes = rule.strata(reference.X)
    size = len(rule.subgroups.labels)
    shares = np.bincount(codes, reference.weights, size)

    means, variances = np.empty((2, size, 2))
    for arm in (0, 1):
        own = reference.means[:, arm]
        means[:, arm] = np.bincount(codes, reference.weights * own, size) / shares
        squares = reference.variances[:, arm] + (own - means[:, arm][codes]) ** 2
        variances[:, arm] = np.bincount(codes, reference.weights * squares, size) / shares
    return TrueCells(shares[None] / shares.sum(), means[None], variances[None])
