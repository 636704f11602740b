"""The final estimate and its influence-function variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from skenrich._stats.arms import ARM_SIGN, arm_probabilities, contrast
from skenrich._stats.cells import Cells, Support, weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.few_events import cell_variances, event_size, with_half_events
from skenrich._stats.risk_sets import RiskSets
from skenrich._stats.small_cells import ComparedWeights, is_small, steadied_noise
from skenrich._stats.stratified import Adjustment
from skenrich._stats.wald import Components
from skenrich._subgroups.policies.policy import (
    Gradient,
    Interim,
    Policy,
    StagePlan,
    StageSummary,
)
from skenrich._typing import Array

# Maps cells to each one's variance per outcome, and so sets the variance that a constant cell borrows.
VarianceRule: TypeAlias = Callable[[Cells], Array]


class Stage(NamedTuple):
    """One stage's cells, the propensity really used, and its realised share of all subjects.

    `planned` is the mixture that it was set to enrol, where the design holds that. Where weighting
    allowed for missing outcomes, the cells count everyone and `support` counts the observed.
    `levels` are the outcome's two values, which only a score test reads. Where there are
    `risk_sets`, the tests read those, and take only counts from the cells. `correlation` is that of
    each subgroup's adjusted effect with its unadjusted one, which only estimates after selection read.
    """

    cells: Cells
    propensity: Array
    share: Array | float
    enrolled: Array
    planned: Array | None
    adjustment: Adjustment | None = None
    support: Support | None = None
    levels: tuple[float, float] | None = (0.0, 1.0)
    risk_sets: RiskSets | None = None
    correlation: Array | None = None

    @property
    def n_observed(self) -> Array:
        """The number of observed outcomes in each cell."""
        return self.cells.count if self.support is None else self.support.n_observed

    @property
    def observed(self) -> Cells:
        """The cells, counting only the observed outcomes."""
        return self.cells if self.support is None else self.support.observed(self.cells)

    @property
    def effective_size(self) -> Array:
        """Each cell's effective sample size, after any weighting."""
        return self.cells.count if self.support is None else self.support.size

    def unadjusted(self) -> "Stage":
        """Return the stage as it was before any adjustment for covariates."""
        if self.adjustment is None:
            return self
        return self._replace(cells=self.adjustment.unadjusted, adjustment=None)

    @property
    def mixture(self) -> Array:
        """The stage's planned subgroup shares, or else the shares that it enrolled."""
        return (
            StageSummary(self.cells, self.enrolled).mixture
            if self.planned is None
            else self.planned
        )


@dataclass(frozen=True)
class CellTrial:
    """A batch of trials as the moments of their cells, with the design's latest look.

    Where the outcomes are adjusted for covariates, `cross` has the covariances of Stage 1's adjusted
    outcome with the unadjusted residual r, and with r².
    """

    interim: Interim
    plan: StagePlan
    stages: tuple[Stage, ...]
    cross: tuple[Array, Array] | None = None

    def pooled(self) -> Cells:
        """Return the cells of all stages, merged."""
        return reduce(Cells.merge, (stage.cells for stage in self.stages))

    def unadjusted(self) -> "CellTrial":
        """Return the trial as it was before any adjustment for covariates."""
        return replace(self, stages=tuple(x.unadjusted() for x in self.stages), cross=None)

    def population(self, estimand: str) -> Array:
        """Return the weight that an estimand gives to each subgroup, as (batch, subgroup)."""
        if estimand == "enrolled":
            return reduce(np.add, (stage.share * stage.mixture for stage in self.stages))
        return self.plan.target if estimand == "optimal" else self.plan.prevalence

    @property
    def n_observed(self) -> Array:
        """The number of observed outcomes in each cell, over all stages."""
        return np.asarray(reduce(np.add, (stage.n_observed for stage in self.stages)))

    def is_compared(self, stage_adjusted: bool) -> Array:
        """Flag the subgroups with outcomes in both arms: of one stage, if `stage_adjusted`."""
        counts = [stage.cells.count for stage in self.stages]
        if not stage_adjusted:
            counts = [reduce(np.add, counts)]
        return np.asarray(reduce(np.logical_or, (x[..., 0] * x[..., 1] > 0 for x in counts)))


class ArmMeans(NamedTuple):
    """The pooled means μ̂(d), their sampling variances, and each later stage's share in them.

    `is_compared` flags the subgroups that have both arms. The others' means are only stand-ins.
    `shared` is the covariance that adjustment for covariates adds, as (batch, subgroup, arm, arm).
    """

    mean: Array
    variance: Array
    later_shares: list[Array]
    is_compared: Array
    shared: Array | None = None

    @property
    def first_share(self) -> Array:
        """Stage 1's share in the pooled means."""
        return np.asarray(1 - reduce(np.add, self.later_shares))

    @property
    def shares(self) -> list[Array]:
        """Every stage's share in the pooled means."""
        return [self.first_share, *self.later_shares]

    def standing_in(self, weights: Array) -> "ArmMeans":
        """Give each subgroup with an empty arm the means of the rest of this population."""
        if self.is_compared.all():
            return self
        rest = standardised(ComparedWeights.of(weights, self.is_compared).weights, self.mean)
        return self._replace(mean=np.where(self.is_compared[..., None], self.mean, rest))


def arm_means(
    trial: CellTrial, stage_adjusted: bool, variance_of: VarianceRule = Cells.variance
) -> ArmMeans:
    """Pool the stages by inverse probability weighting, or by their counts if `stage_adjusted`."""
    means = (_within_stages if stage_adjusted else _by_propensity)(trial, variance_of)
    adjustments = [stage.adjustment for stage in trial.stages if stage.adjustment is not None]
    if not adjustments:
        return means
    parts = (
        share[..., None] * share[..., None, :] * adjustment.shared
        for share, adjustment in zip(means.shares, adjustments, strict=True)
    )
    return means._replace(shared=reduce(np.add, parts))


def half_events(trial: CellTrial, weights: Array, comparison: Comparison) -> Array:
    """Return the continuity correction to each arm's mean that lets a ratio be estimated.

    It is zero except for a ratio with a score test. That test itself needs no correction.
    """
    if not comparison.is_ratio or comparison.statistic != "score":
        return np.zeros((1, 1, 2))
    pooled = trial.pooled()
    means = standardised(weights, pooled.mean)
    moved = with_half_events(means, pooled, weights[..., None], comparison, event_size(pooled))
    return np.asarray(moved - means)


def variance_rule(trial: CellTrial, weights: Array, comparison: Comparison) -> VarianceRule:
    """Return the rule for the variance that a constant cell borrows, in the population with `weights`."""
    if not comparison.is_ratio:
        return Cells.variance
    pooled = trial.pooled()
    means = standardised(weights, pooled.mean)
    size = event_size(pooled)
    moved = means + half_events(trial, weights, comparison)

    def variance_of(cells: Cells) -> Array:
        return cell_variances(cells, cells.variance(), means, moved, comparison, size)[:, :, 0]

    return variance_of


def effective_sizes(trial: CellTrial, means: ArmMeans) -> Array:
    """Return each pooled mean's effective sample size, 1 / Σ (share² / size) over the stages."""
    parts = (
        share**2 / np.maximum(stage.effective_size, 1)
        for share, stage in zip(means.shares, trial.stages, strict=True)
    )
    return np.asarray(1 / reduce(np.add, parts))


def _by_propensity(trial: CellTrial, variance_of: VarianceRule) -> ArmMeans:
    """Pool the stages by normalised inverse probability weighting (Hajek's estimator)."""
    (first, propensity, *_), *later = trial.stages
    chances = arm_probabilities(propensity)
    # Weights are relative to that of a Stage 1 subject, and means are measured from Stage 1's.
    odds = [chances / arm_probabilities(stage.propensity) for stage in later]
    weights = [stage.cells.count * x for stage, x in zip(later, odds, strict=True)]
    gaps = [stage.cells.mean - first.mean for stage in later]
    total = sum(weights, first.count)
    unit = 1 / np.where(total > 0, total, 1)
    shares = [weight * unit for weight in weights]
    shift = reduce(np.add, map(np.multiply, shares, gaps))
    squares = first.squares + first.count * shift**2
    count = first.count
    for (cells, *_), ratio, gap in zip(later, odds, gaps, strict=True):
        squares += ratio**2 * (cells.squares + cells.count * (gap - shift) ** 2)
        count = count + cells.count
    # n / (n − 1) makes this the usual s² / n at equal weights; without it small cells undercover.
    variance = unit**2 * squares * count / np.where(count > 1, count - 1, 1)
    if not variance.all():
        exposure = unit**2 * sum(map(np.multiply, weights, odds), first.count)
        exposure = np.where(count > 0, exposure, 1)
        variance = np.where(variance > 0, variance, variance_of(trial.pooled()) * exposure)
    if is_small(trial.n_observed).any():
        observed = reduce(Cells.merge, (stage.observed for stage in trial.stages))
        variance = steadied_noise(variance, observed)
    return ArmMeans(first.mean + shift, variance, shares, trial.is_compared(stage_adjusted=False))


def _within_stages(trial: CellTrial, variance_of: VarianceRule) -> ArmMeans:
    """Pool the stages with the same weights in both arms: each stage's count in the subgroup."""
    # A subgroup with an empty arm in some stage has no difference in means to contribute there.
    stages = [stage.cells for stage in trial.stages]
    sizes = [
        x.count.sum(axis=2, keepdims=True) * x.count.all(axis=2, keepdims=True) for x in stages
    ]
    is_compared = trial.is_compared(stage_adjusted=True)
    # If no stage has both of its arms, a subgroup takes the variance of Stage 1.
    sizes[0] = sizes[0] + ~is_compared[..., None]
    total = sum(sizes)
    first = stages[0]
    shares = [size / total for size in sizes]
    early = variance_of(first)
    mean = first.mean
    noise = early / np.maximum(first.count, 1)
    variance = shares[0] ** 2 * steadied_noise(noise, trial.stages[0].observed)
    for stage, share in zip(trial.stages[1:], shares[1:], strict=True):
        cells = stage.cells
        own = np.where(cells.squares > 0, cells.squares / np.maximum(cells.count - 1, 1), early)
        mean = mean + share * (cells.mean - first.mean)
        variance += share**2 * steadied_noise(own / np.maximum(cells.count, 1), stage.observed)
    return ArmMeans(mean, variance, shares[1:], is_compared)


def standardised(weights: Array, means: Array) -> Array:
    """Return each arm's mean in a mixture of the subgroups, as (batch, 1, arm)."""
    return weighted_sum(weights[..., None], means)


def effect_in(weights: Array, means: Array, comparison: Comparison) -> Array:
    """Return the effect in the mixture of subgroups with these `weights`, as (batch,)."""
    if comparison.is_ratio:
        return comparison.effect(standardised(weights, means))[:, 0]
    return weighted_sum(weights, contrast(means))[:, 0]


def slopes_in(weights: Array, means: Array, comparison: Comparison) -> Array:
    """Return the delta method's slopes for `effect_in`: the link's derivative in each arm's mean."""
    return comparison.slopes(standardised(weights, means) if comparison.is_ratio else means)


def subgroup_variances(means: ArmMeans, slopes: Array) -> Array:
    """Return the variance of each subgroup's contrast, with its arms' means scaled by `slopes`."""
    variance: Array = (slopes**2 * means.variance).sum(axis=2)
    if means.shared is None:
        return variance
    signed = slopes * ARM_SIGN
    return np.asarray(
        variance + (signed[..., None] * means.shared * signed[..., None, :]).sum(axis=(2, 3))
    )


def influence_variance(
    trial: CellTrial, policy: Policy, means: ArmMeans, estimand: str, comparison: Comparison
) -> Components:
    """Return the estimate's variance, as the sum of every subject's squared influence.

    This is Theorem 2 of Shao, Gong, Shen and Wei, computed from the cells' moments. Its components, each
    (batch,), are the variance from the outcomes, Σ p² Var(τ̂) over the subgroups; the variance from the
    estimated mixture p; and twice their covariance.

    The variance is that of the whole population, before `without_empty_arms` rescales it.
    """
    interim = trial.interim
    cells = trial.interim.stages[0].cells
    weights = trial.population(estimand)
    slopes = slopes_in(weights, means.mean, comparison)
    outcome = weighted_sum(weights**2, subgroup_variances(means, slopes))[:, 0]
    effects = contrast(slopes * means.mean)
    nothing = np.zeros_like(outcome)
    if estimand == "enrolled":
        # A stage that counts at the shares it enrolled has sampled them from its population.
        sampled = (_mixture_variance(x, effects) for x in trial.stages if x.planned is None)
        return Components(outcome, sum(sampled, nothing), nothing)
    gradient = Gradient(prevalence=effects)
    if estimand == "optimal":
        gradient = policy.gradient(interim.parameters, trial.plan, effects)

    # A subject seen at the interim, with residual r, moves the decision by
    # linear * r + quadratic * (r² − mean r²), and the estimate by ± leverage * (r + offset).
    inverse = 1 / np.maximum(cells.count, 1)
    linear = np.asarray(gradient.effects)[..., None] * inverse * ARM_SIGN
    quadratic = gradient.variances * inverse
    with_residual = linear * cells.squares + quadratic * cells.cubes
    with_square = linear * cells.cubes + quadratic * (cells.fourths - cells.squares**2 * inverse)
    decision = (linear * with_residual + quadratic * with_square).sum(axis=(1, 2))
    early = cells.mean
    if trial.cross is not None:
        with_residual = cells.count * (linear * trial.cross[0] + quadratic * trial.cross[1])
        early = trial.stages[0].cells.mean
    if interim.known_prevalence is None:
        # Everyone enrolled by the interim also moves it through q̂.
        pull = gradient.prevalence - weighted_sum(
            trial.plan.prevalence, np.asarray(gradient.prevalence)
        )
        pull /= interim.enrolled.sum(axis=1, keepdims=True)
        decision += weighted_sum(interim.enrolled, pull**2)[:, 0]
        with_residual += pull[..., None] * cells.count * (early - means.mean)
    leverage = slopes * means.first_share / np.maximum(trial.stages[0].cells.count, 1)
    leverage = leverage * means.is_compared[..., None]
    covariance = 2 * weighted_sum(weights, contrast(leverage * with_residual))[:, 0]
    # Cauchy-Schwarz can bind only if Stage 1 outcomes were revised after the interim.
    decision = np.maximum(decision, 0)
    limit = 2 * np.sqrt(outcome * decision)
    return Components(outcome, decision, np.minimum(np.maximum(covariance, -limit), limit))


def without_empty_arms(components: Components, compared: ComparedWeights) -> Components:
    """Rescale a population's variance to the estimate in its subgroups that have both arms."""
    return Components(*(part / compared.share[:, 0] ** 2 for part in components))


def _mixture_variance(stage: Stage, effects: Array) -> Array:
    """Return the variance that a stage's multinomial subgroup shares add to the enrolled estimand."""
    spread = weighted_sum(stage.mixture, (effects - weighted_sum(stage.mixture, effects)) ** 2)
    return np.asarray(stage.share**2 * spread / stage.enrolled.sum(axis=1, keepdims=True))[:, 0]
