"""The whole final analysis, for one trial or many."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import Components, wald_pvalue
from skenrich._subgroups.analysis import (
    ArmMeans,
    CellTrial,
    arm_means,
    effect_in,
    influence_variance,
    slopes_in,
    subgroup_variances,
)
from skenrich._subgroups.bootstrap import Bootstrap, bootstrap
from skenrich._subgroups.sampling import Protocol
from skenrich._typing import Array


class Method(NamedTuple):
    """What to estimate and how. Without `n_replicates`, the influence function gives the error."""

    estimand: str
    alternative: str
    stage_adjusted: bool
    n_replicates: int | None
    comparison: Comparison

    def pvalue(self, estimate: Array, stderr: Array) -> Array:
        """The Wald p-value."""
        null = self.comparison.null(-1 if self.alternative == "less" else 1)
        return wald_pvalue((estimate - null) / stderr, self.alternative)


class Result(NamedTuple):
    """What each trial reports."""

    estimate: Array
    stderr: Array
    pvalue: Array
    components: Components
    weights: Array
    means: ArmMeans
    bootstrap: Bootstrap | None


def infer(
    protocol: Protocol,
    trial: CellTrial,
    method: Method,
    levels: tuple[float, float] | None,
    rng: np.random.Generator,
) -> Result:
    """Analyse each trial. `levels` are the two values of a binary outcome."""
    estimand, _, stage_adjusted, n_replicates, comparison = method
    means, resampled = arm_means(trial, stage_adjusted), None
    weights = trial.population(estimand)
    estimate = effect_in(weights, means.mean, comparison)
    if n_replicates is None:
        components = influence_variance(trial, protocol.policy, means, estimand, comparison)
    else:
        resampled = bootstrap(
            protocol,
            trial,
            means,
            levels=levels,
            estimand=estimand,
            stage_adjusted=stage_adjusted,
            comparison=comparison,
            n_replicates=n_replicates,
            rng=rng,
        )
        components = resampled.components
    stderr = components.stderr()
    pvalue, family = method.pvalue(estimate, stderr), protocol.policy.family(trial.plan)
    if family is not None:
        pvalue = _holm(pvalue, family, trial.plan.target, means, method)
    return Result(estimate, stderr, pvalue, components, weights, means, resampled)


def _holm(pvalue: Array, family: Array, target: Array, means: ArmMeans, method: Method) -> Array:
    """Adjust the target's p-value for Wald tests of the rest of its family."""
    columns = []
    for weights in np.moveaxis(family, 2, 0):
        slopes = slopes_in(weights, means.mean, method.comparison)
        variance = weighted_sum(weights**2, subgroup_variances(means, slopes))[:, 0]
        columns.append(
            method.pvalue(effect_in(weights, means.mean, method.comparison), np.sqrt(variance))
        )
    pvalues, chosen = (
        np.array(columns).T,
        np.abs(family - target[..., None]).sum(axis=1).argmin(axis=1),
    )
    pvalues[np.arange(len(pvalues)), chosen] = pvalue
    pvalues = np.sort(np.nan_to_num(pvalues, nan=1), axis=1)
    steps = pvalues * np.arange(pvalues.shape[1], 0, -1) * (pvalues <= pvalue[:, None])
    return np.asarray(np.minimum(steps.max(axis=1), 1))
