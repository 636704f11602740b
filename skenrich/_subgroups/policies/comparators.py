"""The designs that Shao, Gong, Shen and Wei compare theirs with, as policies."""

from dataclasses import dataclass

import numpy as np

from skenrich._stats.arms import effect_variance
from skenrich._stats.populations import overall_mixture
from skenrich._subgroups.policies.policy import (
    Gradient,
    Parameters,
    PluginPolicy,
    Progress,
    StagePlan,
    plan_of,
)
from skenrich._typing import Array
from skenrich._words.enrolment import ENROLS_EVERYONE


@dataclass(frozen=True)
class NonAdaptivePolicy(PluginPolicy):
    """The design without enrichment: Stage 2 enrols and randomises as Stage 1 did."""

    optimum = "the baseline population"
    enriches = False
    shifts_shares = False

    def describe(self, family: str) -> list[str]:
        return [ENROLS_EVERYONE]

    def plan(self, parameters: Parameters, progress: Progress) -> StagePlan:
        prevalence = parameters.prevalence + np.zeros_like(parameters.effects)
        return StagePlan(
            parameters.prevalence, prevalence, prevalence, parameters.propensity, prevalence
        )

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        return Gradient(prevalence=effects)


@dataclass(frozen=True)
class WinnerPolicy(PluginPolicy):
    """Pick the winner: Stage 2 enrols the subgroup with the best interim effect, or all that tie."""

    optimum = "the best subgroup, estimated by the one that led at the interim"
    shifts_shares = False

    def describe(self, family: str) -> list[str]:
        return ["The next stage enrols only the subgroup with the largest estimated benefit."]

    def plan(self, parameters: Parameters, progress: Progress) -> StagePlan:
        benefit = self.direction * parameters.effects
        margin = 1e-9 * np.sqrt(parameters.variances.mean(axis=(1, 2)))[:, None]
        stage2 = parameters.prevalence * (benefit >= benefit.max(axis=1, keepdims=True) - margin)
        stage2 /= stage2.sum(axis=1, keepdims=True)
        return plan_of(parameters, progress, stage2)

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        return Gradient()

    def irregularity(self, parameters: Parameters, plan: StagePlan) -> str | None:
        return "picking the winner overestimates its effect when the subgroups are close"


@dataclass(frozen=True)
class GridPolicy(PluginPolicy):
    """Stage 2 enrols everyone or one subgroup, whichever gives the best standardised effect."""

    optimum = "the best population on the grid, with Holm's adjustment of the p-value"
    shifts_shares = False

    def describe(self, family: str) -> list[str]:
        return [
            "Stage 2 enrols everyone or one subgroup, whichever gives the largest standardised benefit."
        ]

    def work(self, base: int, n_subgroups: int) -> int:
        return base * n_subgroups

    def plan(self, parameters: Parameters, progress: Progress) -> StagePlan:
        prevalence = parameters.prevalence + np.zeros_like(parameters.effects)
        options = self._stage2_options(prevalence)
        grid = overall_mixture(prevalence[..., None], options, self.stage1_fraction)
        variances = effect_variance(parameters.variances, parameters.propensity)
        values = self.direction * (grid * parameters.effects[..., None]).sum(axis=1)
        values /= np.sqrt((grid * variances[..., None]).sum(axis=1))
        rows = np.arange(len(values))
        best = values.argmax(axis=1)
        mixture = grid[rows, :, best]
        return StagePlan(
            prevalence, mixture, options[rows, :, best], parameters.propensity, mixture
        )

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        everyone = (plan.stage2_mixture > 0).all(axis=1, keepdims=True)
        return Gradient(prevalence=effects * np.where(everyone, 1, self.stage1_fraction))

    def holm_family(self, plan: StagePlan) -> Array:
        options = self._stage2_options(plan.prevalence)
        return overall_mixture(plan.prevalence[..., None], options, self.stage1_fraction)

    @staticmethod
    def _stage2_options(prevalence: Array) -> Array:
        """Return the baseline mixture and then each subgroup alone, as (batch, subgroup, option)."""
        batch, size = prevalence.shape
        single = np.broadcast_to(np.eye(size), (batch, size, size))
        return np.concatenate([prevalence[..., None], single], axis=2)
