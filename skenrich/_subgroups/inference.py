"""The whole final analysis, for one trial or many."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import contrast
from skenrich._stats.cells import weighted_sum
from skenrich._stats.wald import Components
from skenrich._subgroups.analysis import (
    ArmMeans,
    CellTrial,
    arm_means,
    final_pvalue,
    influence_variance,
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
    estimand, alternative, stage_adjusted, n_replicates = method
    means, resampled = arm_means(trial, stage_adjusted), None
    weights = trial.population(estimand)
    estimate = weighted_sum(weights, contrast(means.mean))[:, 0]
    if n_replicates is None:
        components = influence_variance(trial, protocol.policy, means, estimand)
    else:
        resampled = bootstrap(
            protocol,
            trial,
            means,
            levels=levels,
            estimand=estimand,
            stage_adjusted=stage_adjusted,
            n_replicates=n_replicates,
            rng=rng,
        )
        components = resampled.components
    stderr = components.stderr()
    pvalue = final_pvalue(trial, protocol.policy, means, estimate / stderr, alternative)
    return Result(estimate, stderr, pvalue, components, weights, means, resampled)
