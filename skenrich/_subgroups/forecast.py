"""Conditional power: what the final test is expected to show, seen from the interim."""

from collections.abc import Sequence

import numpy as np

from skenrich._stats.arms import arm_probabilities, by_arm, contrast
from skenrich._stats.cells import Cells, weighted_sum
from skenrich._stats.wald import Forecast
from skenrich._subgroups.analysis import CellTrial, Stage, arm_means, influence_variance
from skenrich._subgroups.policy import Interim, Plan, Policy
from skenrich._typing import Array


def forecast(
    interim: Interim,
    plan: Plan,
    policy: Policy,
    sizes: Sequence[int],
    effects: Array,
    estimand: str,
) -> Forecast:
    """Analyse the trial to expect at these stage sizes, if `effects` are the true effects."""
    seen, variance = interim.cells, interim.parameters.variances
    mean = by_arm(seen.mean[..., 0], seen.mean[..., 0] + effects)

    def expected(count: Array) -> Cells:
        return Cells(count, mean, variance * count)

    pending = (interim.enrolled - seen.count.sum(axis=2))[..., None]
    pending = pending * arm_probabilities(interim.propensity)
    planned = plan.stage2_mixture[..., None] * arm_probabilities(plan.propensity)
    stages = [Stage(seen.merge(expected(pending)), interim.propensity, sizes[0] / sum(sizes))]
    stages += [Stage(expected(n * planned), plan.propensity, n / sum(sizes)) for n in sizes[1:]]
    trial = CellTrial(interim, plan, tuple(stages))
    means, weights = arm_means(trial, stage_adjusted=False), trial.population(estimand)
    unseen = pending * (means.first_share / stages[0].cells.count) ** 2
    for stage, share in zip(stages[1:], means.later_shares, strict=True):
        unseen += share**2 / np.maximum(stage.cells.count, 1e-300)
    return Forecast(
        weighted_sum(weights, contrast(means.mean))[:, 0],
        np.sqrt(weighted_sum(weights**2, (variance * unseen).sum(axis=2)))[:, 0],
        influence_variance(trial, policy, means, estimand).stderr(),
    )
