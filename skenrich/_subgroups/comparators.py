"""The paper's comparators, as policies."""

from dataclasses import dataclass

import numpy as np

from skenrich._stats.arms import effect_variance
from skenrich._stats.populations import overall_mixture
from skenrich._subgroups.policy import (
    Gradient,
    Parameters,
    Plan,
    PluginPolicy,
    Progress,
    plan_of,
)
from skenrich._typing import Array


@dataclass(frozen=True)
class NonAdaptivePolicy(PluginPolicy):
    """Stage 2 continues as Stage 1."""

    target_description = "the baseline population"

    def plan(self, parameters: Parameters, progress: Progress) -> Plan:
        prevalence = parameters.prevalence + np.zeros_like(parameters.effects)
        return Plan(
            parameters.prevalence, prevalence, prevalence, parameters.propensity, prevalence
        )

    def gradient(self, parameters: Parameters, plan: Plan, effects: Array) -> Gradient:
        return Gradient(prevalence=effects)


@dataclass(frozen=True)
class WinnerPolicy(PluginPolicy):
    """Stage 2 enrols the subgroup with the best interim effect; tied subgroups share it."""

    target_description = "the best subgroup, estimated by the one that led at the interim"

    def plan(self, parameters: Parameters, progress: Progress) -> Plan:
        benefit = self.direction * parameters.effects
        margin = 1e-9 * np.sqrt(parameters.variances.mean(axis=(1, 2)))[:, None]
        stage2 = parameters.prevalence * (benefit >= benefit.max(axis=1, keepdims=True) - margin)
        stage2 /= stage2.sum(axis=1, keepdims=True)
        return plan_of(parameters, progress, stage2)

    def gradient(self, parameters: Parameters, plan: Plan, effects: Array) -> Gradient:
        return Gradient()

    def irregularity(self, parameters: Parameters, plan: Plan) -> str | None:
        return "picking the winner overestimates its effect when the subgroups are close"


@dataclass(frozen=True)
class GridPolicy(PluginPolicy):
    """Stage 2 enrols everyone or one subgroup, whichever gives the best standardised effect."""

    target_description = "the best population on the grid, with Holm's adjustment of the p-value"

    def plan(self, parameters: Parameters, progress: Progress) -> Plan:
        prevalence = parameters.prevalence + np.zeros_like(parameters.effects)
        options = self._stage2_options(prevalence)
        grid = overall_mixture(prevalence[..., None], options, self.stage1_fraction)
        variances = effect_variance(parameters.variances, parameters.propensity)
        values = self.direction * (grid * parameters.effects[..., None]).sum(axis=1)
        values /= np.sqrt((grid * variances[..., None]).sum(axis=1))
        rows, best = np.arange(len(values)), values.argmax(axis=1)
        mixture, stage2 = grid[rows, :, best], options[rows, :, best]
        return Plan(prevalence, mixture, stage2, parameters.propensity, mixture)

    def gradient(self, parameters: Parameters, plan: Plan, effects: Array) -> Gradient:
        everyone = (plan.stage2_mixture > 0).all(axis=1, keepdims=True)
        return Gradient(prevalence=effects * np.where(everyone, 1, self.stage1_fraction))

    def family(self, plan: Plan) -> Array:
        options = self._stage2_options(plan.prevalence)
        return overall_mixture(plan.prevalence[..., None], options, self.stage1_fraction)

    @staticmethod
    def _stage2_options(prevalence: Array) -> Array:
        batch, size = prevalence.shape
        single = np.broadcast_to(np.eye(size), (batch, size, size))
        return np.concatenate([prevalence[..., None], single], axis=2)
