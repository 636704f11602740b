"""What a simulated trial was really estimating."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from skenrich._data.problems import NEVER_FILLED, InsufficientDataError
from skenrich._data.trial import Covariates
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.arms import contrast
from skenrich._subgroups.analysis import standardised
from skenrich._subgroups.policy import Interim, Parameters, PluginPolicy, Policy
from skenrich._subgroups.sampling import Look, Protocol, Truth
from skenrich._typing import Array
from skenrich.confirmatory._claims import Claims
from skenrich.simulation._trial import Enrolled
from skenrich.simulation._world import Population

# A true effect that comes from a sample counts as null within this many of its standard errors.
_DOUBT = 3


def subgroup_truth(rule: SubgroupRule, X: Covariates, population: Population) -> Truth:
    """The true moments of a rule's subgroups. `X` is the population as the designer sees it."""
    codes, size = rule.strata(X), len(rule.subgroups.labels)
    shares = np.bincount(codes, population.weights, size)

    def average(values: Array) -> Array:
        totals = [np.bincount(codes, population.weights * arm, size) for arm in values.T]
        return np.asarray(np.transpose(totals / shares))

    means = average(population.means)
    variances = average(population.variances + (population.means - means[codes]) ** 2)
    return Truth(shares[None] / shares.sum(), means[None], variances[None])


def true_parameters(truth: Truth, interim: Interim | Protocol) -> Parameters:
    """θ as the scenario has it, whatever prevalence the design was given."""
    return Parameters(contrast(truth.mean), truth.variance, truth.prevalence, interim.propensity)


def true_mixture(
    estimand: str,
    policy: Policy,
    truth: Parameters,
    look: Look,
    populations: list[Array],
    shares: Sequence[Any],
) -> Array:
    """The population of a subgroup estimand. `populations` are those that the stages drew from."""
    if estimand == "enrolled":
        mixtures = populations
        if look.interim.known_prevalence is None:
            # Stage 1's own shares, and the plan made from them, then define the estimand.
            mixtures = [look.plan.prevalence, *populations[1:-1], look.plan.stage2_mixture]
        return reduce(np.add, map(np.multiply, shares, mixtures))
    if estimand == "baseline":
        return truth.prevalence
    assert isinstance(policy, PluginPolicy)
    return policy.oracle(truth).target


def accepted_means(
    rule: SubgroupRule | TiltRule | None, X: Covariates, population: Population
) -> Array:
    """The true arm means among those whom a rule accepts; without one, at baseline."""
    weights = (
        population.weights if rule is None else population.weights * rule.enrolment(X).acceptance
    )
    if not weights.any():
        raise InsufficientDataError(*NEVER_FILLED)
    return np.asarray(weights @ population.means / weights.sum())


def false_claims(claims: Claims, weights: Array, means: Array, sampled: bool = False) -> Array:
    """Which populations have no benefit. `weights` has a column for each, over the rows of `means`."""
    procedure, comparison = claims.procedure, claims.reading.comparison
    weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
    centres = weights.T @ means
    slopes = comparison.slopes(centres)
    doubt = 1e-9 * np.abs(slopes * centres).max(axis=1) + 1e-12 * np.abs(contrast(means)).max()
    if sampled:
        spread = contrast(slopes * (means[:, None] - centres))
        doubt = doubt + _DOUBT * np.sqrt(np.sum((weights * spread) ** 2, axis=0))
    return np.asarray(
        ~(procedure.direction * (comparison.effect(centres) - procedure.null) > doubt)
    )


@dataclass(frozen=True)
class TrialTruth:
    """The true values for one trial that ran subject by subject. The population is drawn on demand."""

    run: Enrolled
    population: Callable[[], Population]
    sampled: bool

    @cached_property
    def _X(self) -> Covariates:
        return self.run.looks[-1].features(self.population().X)

    @cached_property
    def subgroups(self) -> Truth:
        """Those of a subgroup design's cells."""
        rule = self.run.looks[-1].rule
        assert isinstance(rule, SubgroupRule)
        return subgroup_truth(rule, self._X, self.population())

    @cached_property
    def stage_means(self) -> list[Array]:
        """The arm means of the population that each stage drew from."""
        population = self.population()
        later = (
            accepted_means(x.rule, x.features(population.X), population) for x in self.run.looks
        )
        return [accepted_means(None, self._X, population), *later]

    def means(self, estimand: str) -> Array:
        """The arm means that an estimand compares."""
        rule, sizes = self.run.looks[-1].rule, self.run.trial.stage_sizes()
        if isinstance(rule, TiltRule):
            return (
                np.asarray(np.average(self.stage_means, axis=0, weights=sizes))
                if estimand == "enrolled"
                else accepted_means(None, self._X, self.population())
            )
        truth = self.subgroups
        accepted = [
            truth.prevalence * x.rule.plan.acceptance
            for x in self.run.looks
            if isinstance(x.rule, SubgroupRule)
        ]
        populations = [x / x.sum() for x in (truth.prevalence, *accepted)]
        parameters = true_parameters(truth, rule.interim)
        look = Look(rule.interim, rule.plan)
        mixture = true_mixture(
            estimand, rule.policy, parameters, look, populations, list(sizes / sizes.sum())
        )
        return np.asarray(standardised(mixture, truth.mean)[0, 0])

    def false_claims(self, claims: Claims) -> Array:
        """Which populations have no benefit."""
        rule, population = self.run.looks[-1].rule, self.population()
        weights = population.weights[:, None] * claims.members(rule, self._X)
        return false_claims(claims, weights, population.means, self.sampled)
