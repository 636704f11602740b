"""Conditional power: what the final test is expected to show, seen from the interim."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skenrich._subgroups.analysis import (
    Trial,
    arm_means,
    critical_value,
    influence_variance,
    population,
)
from skenrich._subgroups.cells import Cells, arm_probabilities, by_arm, contrast, weighted_sum
from skenrich._subgroups.policy import Interim, Plan, Policy
from skenrich._typing import Array


class Forecast(NamedTuple):
    """The mean and SD of the final estimate given the interim data, and its standard error."""

    mean: Array
    sd: Array
    stderr: Array

    def power(self, alternative: str, alpha: float) -> Array:
        """The probability that the final Wald test rejects."""
        critical = critical_value(alpha, alternative) * self.stderr
        above, below = (ndtr((sign * self.mean - critical) / self.sd) for sign in (1, -1))
        return np.asarray((alternative != "less") * above + (alternative != "greater") * below)


def forecast(
    interim: Interim,
    plan: Plan,
    policy: Policy,
    sizes: tuple[int, int],
    effects: Array,
    estimand: str,
) -> Forecast:
    """Analyse the trial to expect at these stage sizes, if `effects` are the true effects."""
    n_stage2, share = sizes[1], sizes[0] / sum(sizes)
    seen, variance = interim.cells, interim.parameters.variances
    mean = by_arm(seen.mean[..., 0], seen.mean[..., 0] + effects)

    def expected(count: Array) -> Cells:
        return Cells(count, mean, variance * count)

    pending = (interim.enrolled - seen.count.sum(axis=2))[..., None]
    pending = pending * arm_probabilities(interim.propensity)
    stage1 = seen.merge(expected(pending))
    stage2 = expected(
        n_stage2 * plan.stage2_mixture[..., None] * arm_probabilities(plan.propensity)
    )
    trial = Trial(interim, plan, stage1, stage2, interim.propensity, plan.propensity, share)
    means = arm_means(trial, stage_adjusted=False)
    weights = population(plan, estimand, share)
    unseen = means.stage2_share**2 / np.maximum(stage2.count, 1e-300)
    unseen += pending * ((1 - means.stage2_share) / stage1.count) ** 2
    return Forecast(
        weighted_sum(weights, contrast(means.mean))[:, 0],
        np.sqrt(weighted_sum(weights**2, (variance * unseen).sum(axis=2)))[:, 0],
        influence_variance(trial, policy, means, estimand).stderr(),
    )
