"""The whole final analysis, for one trial or many.

In the `enrolled` estimand of subgroups, the stages between the first and the last count at the
shares that they enrolled, and the variance allows for that sampling.
"""

from typing import NamedTuple

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.estimate import z_statistic
from skenrich._stats.evidence import NullTest
from skenrich._stats.score import ScoreTest
from skenrich._stats.small_cells import ComparedWeights, score_correction
from skenrich._stats.wald import Components, wald_pvalue
from skenrich._subgroups.cells.analysis import (
    ArmMeans,
    CellTrial,
    arm_means,
    effect_in,
    effective_sizes,
    half_events,
    influence_variance,
    slopes_in,
    standardised,
    subgroup_variances,
    variance_rule,
    without_empty_arms,
)
from skenrich._subgroups.cells.bootstrap import Bootstrap, bootstrap
from skenrich._subgroups.cells.hazards import estimand_test, reweighted_test
from skenrich._subgroups.cells.sampling import CellDesign
from skenrich._typing import Array


class Method(NamedTuple):
    """The estimand and how to test it. The variance is by bootstrap only if `n_replicates` is given."""

    estimand: str
    alternative: str
    stage_adjusted: bool
    n_replicates: int | None
    comparison: Comparison

    @property
    def null(self) -> float:
        """The effect at the edge of the null hypothesis."""
        return self.comparison.null(-1 if self.alternative == "less" else 1)

    def pvalue(self, estimate: Array, stderr: Array, score: NullTest | None) -> Array:
        """Return the p-value of each trial's test."""
        return wald_pvalue(z_statistic(estimate, stderr, score, self.null), self.alternative)


class Inference(NamedTuple):
    """Each trial's estimate, standard error and p-value, with the parts that they came from."""

    estimate: Array
    stderr: Array
    pvalue: Array
    components: Components
    weights: Array
    means: ArmMeans
    bootstrap: Bootstrap | None
    score: NullTest | None


def infer(
    design: CellDesign,
    trial: CellTrial,
    method: Method,
    levels: tuple[float, float] | None,
    rng: np.random.Generator | None,
) -> Inference:
    """Estimate and test the effect in each trial, by Section 3.2 of Shao, Gong, Shen and Wei.

    For a difference the estimate is Σ p (μ̂(1) − μ̂(0)) over the subgroups, with the estimand's weights p.
    `levels` are the two values of a binary outcome. Only the bootstrap uses `rng`.
    """
    estimand, _, stage_adjusted, n_replicates, comparison = method
    if comparison.is_hazard_ratio:
        return _infer_hazards(design, trial, method)
    compared = ComparedWeights.of(trial.population(estimand), trial.is_compared(stage_adjusted))
    weights = compared.weights
    variance_of = variance_rule(trial, weights, comparison)
    observed = arm_means(trial, stage_adjusted, variance_of).standing_in(weights)
    means = observed
    if comparison.statistic == "score":
        means = observed._replace(mean=observed.mean + half_events(trial, weights, comparison))
    resampled = None
    estimate = np.where(compared.is_known[:, 0], effect_in(weights, means.mean, comparison), np.nan)
    if n_replicates is None:
        components = influence_variance(trial, design.policy, means, estimand, comparison)
    else:
        assert rng is not None
        resampled = bootstrap(
            design,
            trial,
            means,
            levels=levels,
            estimand=estimand,
            stage_adjusted=stage_adjusted,
            comparison=comparison,
            variance_of=variance_of,
            n_replicates=n_replicates,
            rng=rng,
        )
        components = resampled.components
    components = without_empty_arms(components, compared)
    stderr = components.stderr()
    score = _score_test(trial, weights, means, stderr, method, levels)
    pvalue = method.pvalue(estimate, stderr, score)
    family = design.policy.holm_family(trial.plan)
    if family is not None:
        pvalues = _family_pvalues(family, trial, means, method, levels)
        pvalue = _holm(pvalue, pvalues, family, trial.plan.target)
    return Inference(estimate, stderr, pvalue, components, weights, observed, resampled, score)


def _infer_hazards(design: CellDesign, trial: CellTrial, method: Method) -> Inference:
    test = estimand_test(trial, method.estimand, design.policy.enriches)
    estimate, stderr, _ = (values[:, 0] for values in test.solve())
    pvalue = method.pvalue(estimate, stderr, test)
    family = design.policy.holm_family(trial.plan)
    if family is not None:
        statistics = reweighted_test(list(trial.stages), family).statistic(method.null)
        pvalues = wald_pvalue(statistics, method.alternative)
        pvalue = _holm(pvalue, pvalues, family, trial.plan.target)
    nothing = np.zeros(len(stderr))
    return Inference(
        estimate=estimate,
        stderr=stderr,
        pvalue=pvalue,
        components=Components(stderr**2, nothing, nothing),
        weights=trial.population(method.estimand),
        means=arm_means(trial, stage_adjusted=True),
        bootstrap=None,
        score=test,
    )


def _score_test(
    trial: CellTrial,
    weights: Array,
    means: ArmMeans,
    stderr: Array,
    method: Method,
    levels: tuple[float, float] | None,
) -> ScoreTest | None:
    """Return the score test of the population with these `weights`; None if the method has none."""
    comparison = method.comparison
    if comparison.statistic != "score":
        return None
    assert levels is not None
    trial = trial.unadjusted()
    plain = arm_means(trial, method.stage_adjusted, variance_rule(trial, weights, comparison))
    tested = plain if means.shared is None else means  # without any half event
    return ScoreTest.of(
        comparison,
        levels,
        cell_means=plain.mean,
        cell_sizes=effective_sizes(trial, plain),
        cell_noise=plain.variance[:, :, None],
        weights=weights[..., None],
        means=standardised(weights, tested.mean),
        slopes=slopes_in(weights, means.mean, comparison),
        variance=stderr[:, None] ** 2 * score_correction(weights[..., None], trial.n_observed),
    )


def _family_pvalues(
    family: Array,
    trial: CellTrial,
    means: ArmMeans,
    method: Method,
    levels: tuple[float, float] | None,
) -> Array:
    """Return the p-value of the method's test for each member of the `family`, as (batch, member)."""
    columns = []
    for whole in np.moveaxis(family, 2, 0):
        weights, share, is_known = ComparedWeights.of(whole, means.is_compared)
        slopes = slopes_in(weights, means.mean, method.comparison)
        variance = weighted_sum((whole / share) ** 2, subgroup_variances(means, slopes))
        stderr = np.sqrt(variance[:, 0])
        score = _score_test(trial, weights, means, stderr, method, levels)
        estimate = effect_in(weights, means.mean, method.comparison)
        estimate = np.where(is_known[:, 0], estimate, np.nan)
        columns.append(method.pvalue(estimate, stderr, score))
    return np.array(columns).T


def _holm(pvalue: Array, pvalues: Array, family: Array, target: Array) -> Array:
    """Return the target population's p-value, adjusted for its family by Holm's step-down method."""
    chosen = np.abs(family - target[..., None]).sum(axis=1).argmin(axis=1)
    pvalues[np.arange(len(pvalues)), chosen] = pvalue
    pvalues = np.sort(np.nan_to_num(pvalues, nan=1), axis=1)
    steps = pvalues * np.arange(pvalues.shape[1], 0, -1) * (pvalues <= pvalue[:, None])
    return np.asarray(np.minimum(steps.max(axis=1), 1))
