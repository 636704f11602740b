"""The final estimate and its influence-function variance."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import ARM_SIGN, arm_probabilities, contrast
from skenrich._stats.cells import Cells, weighted_sum
from skenrich._stats.populations import over_both_stages
from skenrich._stats.wald import Components, wald_pvalue
from skenrich._subgroups.policy import Gradient, Interim, Parameters, Plan, Policy
from skenrich._typing import Array


class Stage(NamedTuple):
    """One stage's cells, the propensity really used, and its realised share of all subjects."""

    cells: Cells
    propensity: Array
    share: float


@dataclass(frozen=True)
class CellTrial:
    """A finished trial, as the moments of its cells."""

    interim: Interim
    plan: Plan
    stages: tuple[Stage, ...]

    def pooled(self) -> Cells:
        """The cells of all stages together."""
        return reduce(Cells.merge, (stage.cells for stage in self.stages))

    def population(self, estimand: str) -> Array:
        """The weight that an estimand gives to each subgroup."""
        return population(self.plan, estimand, self.stages[0].share)


class ArmMeans(NamedTuple):
    """The pooled means μ̂(d), their sampling variances, and each later stage's share in them."""

    mean: Array
    variance: Array
    later_shares: list[Array]

    @property
    def first_share(self) -> Array:
        """What the later stages leave to Stage 1."""
        return np.asarray(1 - reduce(np.add, self.later_shares))


def arm_means(trial: CellTrial, stage_adjusted: bool) -> ArmMeans:
    """Pool the stages: by inverse propensity, or by stage counts when `stage_adjusted`."""
    if stage_adjusted:
        return _within_stages([stage.cells for stage in trial.stages])
    (first, propensity, _), *later = trial.stages
    chances = arm_probabilities(propensity)
    # Weights are relative to that of a Stage 1 subject, and means are measured from Stage 1's.
    odds = [chances / arm_probabilities(stage.propensity) for stage in later]
    weights = [stage.cells.count * x for stage, x in zip(later, odds, strict=True)]
    gaps = [stage.cells.mean - first.mean for stage in later]
    unit = 1 / sum(weights, first.count)
    shares = [weight * unit for weight in weights]
    shift = reduce(np.add, map(np.multiply, shares, gaps))
    squares, count = first.squares + first.count * shift**2, first.count
    for (cells, _, _), ratio, gap in zip(later, odds, gaps, strict=True):
        squares += ratio**2 * (cells.squares + cells.count * (gap - shift) ** 2)
        count = count + cells.count
    # n / (n − 1) makes this the usual s² / n at equal weights; without it small cells undercover.
    variance = unit**2 * squares * count / (count - 1)
    if not variance.all():
        exposure = unit**2 * sum(map(np.multiply, weights, odds), first.count)
        variance = np.where(variance > 0, variance, trial.pooled().variance() * exposure)
    return ArmMeans(first.mean + shift, variance, shares)


def _within_stages(stages: list[Cells]) -> ArmMeans:
    # A subgroup with an empty arm in some stage has no difference in means to contribute there.
    sizes = [
        x.count.sum(axis=2, keepdims=True) * x.count.all(axis=2, keepdims=True) for x in stages
    ]
    total, first = sum(sizes), stages[0]
    shares, early = [size / total for size in sizes], first.variance()
    mean, variance = first.mean, shares[0] ** 2 * early / first.count
    for cells, share in zip(stages[1:], shares[1:], strict=True):
        own = np.where(cells.squares > 0, cells.squares / np.maximum(cells.count - 1, 1), early)
        mean = mean + share * (cells.mean - first.mean)
        variance += share**2 * own / np.maximum(cells.count, 1)
    return ArmMeans(mean, variance, shares[1:])


def population(plan: Plan, estimand: str, stage1_share: float) -> Array:
    """The weight that an estimand gives to each subgroup."""
    if estimand == "enrolled":
        return over_both_stages(plan.prevalence, plan.stage2_mixture, stage1_share)
    return plan.target if estimand == "optimal" else plan.prevalence


def true_value(truth: Parameters, plan: Plan, estimand: str, stage1_share: float) -> Array:
    """The estimand itself. `plan` is the trial's own for the enrolled one, and else the oracle's."""
    return weighted_sum(population(plan, estimand, stage1_share), truth.effects)[:, 0]


def influence_variance(
    trial: CellTrial, policy: Policy, means: ArmMeans, estimand: str
) -> Components:
    """Sum the squared influence of every subject, from the moments of their cells."""
    interim, cells = trial.interim, trial.interim.cells
    weights = trial.population(estimand)
    outcome = weighted_sum(weights**2, means.variance.sum(axis=2))[:, 0]
    if estimand == "enrolled":
        return Components(outcome, np.zeros_like(outcome), np.zeros_like(outcome))
    effects = contrast(means.mean)
    gradient = Gradient(prevalence=effects)
    if estimand == "optimal":
        gradient = policy.gradient(interim.parameters, trial.plan, effects)

    # A subject seen at the interim, with residual r, moves the decision by
    # linear * r + quadratic * (r² − mean r²), and the estimate by ± leverage * (r + offset).
    inverse = 1 / cells.count
    linear = np.asarray(gradient.effects)[..., None] * inverse * ARM_SIGN
    quadratic = gradient.variances * inverse
    with_residual = linear * cells.squares + quadratic * cells.cubes
    with_square = linear * cells.cubes + quadratic * (cells.fourths - cells.squares**2 * inverse)
    decision = (linear * with_residual + quadratic * with_square).sum(axis=(1, 2))
    if interim.known_prevalence is None:
        # Everyone enrolled by the interim also moves it through q̂.
        pull = gradient.prevalence - weighted_sum(
            trial.plan.prevalence, np.asarray(gradient.prevalence)
        )
        pull /= interim.enrolled.sum(axis=1, keepdims=True)
        decision += weighted_sum(interim.enrolled, pull**2)[:, 0]
        with_residual += pull[..., None] * cells.count * (cells.mean - means.mean)
    leverage = means.first_share / trial.stages[0].cells.count
    covariance = 2 * weighted_sum(weights, contrast(leverage * with_residual))[:, 0]
    # Cauchy-Schwarz can bind only if Stage 1 outcomes were revised after the interim.
    decision = np.maximum(decision, 0)
    limit = 2 * np.sqrt(outcome * decision)
    return Components(outcome, decision, np.minimum(np.maximum(covariance, -limit), limit))


def final_pvalue(
    trial: CellTrial, policy: Policy, means: ArmMeans, statistic: Array, alternative: str
) -> Array:
    """The Wald p-value, with Holm's adjustment if the design tests a family of populations."""
    pvalue = wald_pvalue(statistic, alternative)
    family = policy.family(trial.plan)
    if family is None:
        return pvalue
    estimates = (family * contrast(means.mean)[..., None]).sum(axis=1)
    variances = (family**2 * means.variance.sum(axis=2, keepdims=True)).sum(axis=1)
    pvalues = wald_pvalue(estimates / np.sqrt(variances), alternative)
    chosen = np.abs(family - trial.plan.target[..., None]).sum(axis=1).argmin(axis=1)
    pvalues[np.arange(len(pvalues)), chosen] = pvalue
    pvalues.sort(axis=1)
    steps = pvalues * np.arange(pvalues.shape[1], 0, -1) * (pvalues <= pvalue[:, None])
    adjusted: Array = np.minimum(steps.max(axis=1), 1)
    return adjusted
