"""The final estimate and its influence-function variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._subgroups.cells import ARM_SIGN, Cells, arm_probabilities, contrast, weighted_sum
from skenrich._subgroups.policy import Gradient, Interim, Parameters, Plan, Policy, over_both_stages
from skenrich._typing import Array


@dataclass(frozen=True)
class Trial:
    """A finished trial. `stage1_share` is the realised κ; propensities are those really used."""

    interim: Interim
    plan: Plan
    stage1: Cells
    stage2: Cells
    stage1_propensity: Array
    stage2_propensity: Array
    stage1_share: float


class ArmMeans(NamedTuple):
    """The pooled means μ̂(d), their sampling variances, and Stage 2's share in each."""

    mean: Array
    variance: Array
    stage2_share: Array


class Components(NamedTuple):
    """The parts of the variance of the estimate."""

    outcome: Array
    decision: Array
    covariance: Array

    def stderr(self) -> Array:
        """The standard error that they add up to."""
        stderr: Array = np.sqrt(np.maximum(self.outcome + self.decision + self.covariance, 0))
        return stderr


def arm_means(trial: Trial, stage_adjusted: bool) -> ArmMeans:
    """Pool the stages: by inverse propensity, or by stage counts when `stage_adjusted`."""
    first, second = trial.stage1, trial.stage2
    gap = second.mean - first.mean
    count, divisor = first.count + second.count, np.maximum(second.count, 1)
    if stage_adjusted:
        # A Stage 2 subgroup with an empty arm has no difference in means to contribute.
        usable = second.count.sum(axis=2, keepdims=True) * second.count.all(axis=2, keepdims=True)
        share = usable / (usable + first.count.sum(axis=2, keepdims=True))
        rest = 1 - share
        early = first.variance()
        late = np.where(second.squares > 0, second.squares / np.maximum(second.count - 1, 1), early)
        variance = rest**2 * early / first.count + share**2 * late / divisor
        return ArmMeans(first.mean + share * gap, variance, share)
    odds = arm_probabilities(trial.stage1_propensity) / arm_probabilities(trial.stage2_propensity)
    weight = second.count * odds
    unit = 1 / (first.count + weight)  # the weight of one Stage 1 subject
    share = weight * unit
    shift = share * gap
    squares = first.squares + first.count * shift**2
    squares += odds**2 * (second.squares + second.count * (gap - shift) ** 2)
    # n / (n − 1) makes this the usual s² / n at equal weights; without it small cells undercover.
    variance = unit**2 * squares * count / (count - 1)
    if not variance.all():
        shrunk = first.merge(second).variance() * unit**2 * (first.count + weight * odds)
        variance = np.where(variance > 0, variance, shrunk)
    return ArmMeans(first.mean + shift, variance, share)


def population(plan: Plan, estimand: str, stage1_share: float) -> Array:
    """The weight that an estimand gives to each subgroup."""
    if estimand == "enrolled":
        return over_both_stages(plan.prevalence, plan.stage2_mixture, stage1_share)
    return plan.target if estimand == "optimal" else plan.prevalence


def true_value(
    policy: Policy, truth: Parameters, plan: Plan, estimand: str, stage1_share: float
) -> Array:
    """The estimand itself. Only the enrolled one depends on the plan that a trial chose."""
    if estimand != "enrolled":
        plan = policy.plan(truth)
    return weighted_sum(population(plan, estimand, stage1_share), truth.effects)[:, 0]


def influence_variance(trial: Trial, policy: Policy, means: ArmMeans, estimand: str) -> Components:
    """Sum the squared influence of every subject, from the moments of their cells."""
    interim, cells = trial.interim, trial.interim.cells
    weights = population(trial.plan, estimand, trial.stage1_share)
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
    leverage = (1 - means.stage2_share) / trial.stage1.count
    covariance = 2 * weighted_sum(weights, contrast(leverage * with_residual))[:, 0]
    # Cauchy-Schwarz can bind only if Stage 1 outcomes were revised after the interim.
    decision = np.maximum(decision, 0)
    limit = 2 * np.sqrt(outcome * decision)
    return Components(outcome, decision, np.minimum(np.maximum(covariance, -limit), limit))


def critical_value(alpha: float, alternative: str = "two-sided") -> float:
    """The standard normal quantile that a test at level `alpha` must exceed."""
    return -float(ndtri(alpha / 2 if alternative == "two-sided" else alpha))


def wald_pvalue(statistic: Array | float, alternative: str) -> Array:
    """The p-value of a standard normal statistic."""
    if alternative == "two-sided":
        return np.asarray(2 * ndtr(-np.abs(statistic)))
    return np.asarray(ndtr(-statistic if alternative == "greater" else statistic))


def final_pvalue(
    trial: Trial, policy: Policy, means: ArmMeans, statistic: Array, alternative: str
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
