"""What a simulated trial was really estimating."""

import numpy as np

from skenrich._data.problems import NEVER_FILLED, InsufficientDataError
from skenrich._data.trial import Covariates
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.arms import contrast
from skenrich._subgroups.policy import Parameters
from skenrich._typing import Array
from skenrich.simulation._world import Population


def subgroup_truth(rule: SubgroupRule, X: Covariates, population: Population) -> Parameters:
    """The true θ of a rule's subgroups. `X` is the population as the designer sees it."""
    codes, size = rule.strata(X), len(rule.subgroups.labels)
    shares = np.bincount(codes, population.weights, size)

    def average(values: Array) -> Array:
        totals = [np.bincount(codes, population.weights * arm, size) for arm in values.T]
        return np.asarray(np.transpose(totals / shares))

    means = average(population.means)
    variances = average(population.variances + (population.means - means[codes]) ** 2)
    prevalence = rule.interim.known_prevalence
    if prevalence is None:
        prevalence = shares[None] / shares.sum()
    return Parameters(contrast(means)[None], variances[None], prevalence, rule.interim.propensity)


def tilt_truth(
    rule: TiltRule, X: Covariates, population: Population, estimand: str, stage1_share: float
) -> float:
    """The true value of a tilt's estimand."""
    effects, weights = contrast(population.means), population.weights
    baseline = float(weights @ effects / weights.sum())
    if estimand == "baseline":
        return baseline
    weights = weights * rule.enrolment(X).acceptance
    if not weights.any():
        raise InsufficientDataError(*NEVER_FILLED)
    return stage1_share * baseline + (1 - stage1_share) * float(weights @ effects / weights.sum())
