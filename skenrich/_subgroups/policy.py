"""What every subgroup design knows at the interim, and what it decides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from skenrich._stats.arms import contrast
from skenrich._stats.cells import Cells
from skenrich._typing import Array


class Parameters(NamedTuple):
    """θ, estimated or true: effects τ, variances σ²(d), prevalence q and Stage 1 propensity."""

    effects: Array
    variances: Array
    prevalence: Array
    propensity: Array


@dataclass(frozen=True)
class Interim:
    """The Stage 1 data that the design saw."""

    cells: Cells
    enrolled: Array  # per subgroup, with those whose outcome was pending
    propensity: Array
    known_prevalence: Array | None

    @cached_property
    def parameters(self) -> Parameters:
        """The estimate of θ."""
        prevalence = self.known_prevalence
        if prevalence is None:
            prevalence = self.enrolled / self.enrolled.sum(axis=1, keepdims=True)
        effects = contrast(self.cells.mean)
        return Parameters(effects, self.cells.variance(), prevalence, self.propensity)


@dataclass(frozen=True)
class Plan:
    """The interim decision."""

    prevalence: Array
    mixture: Array  # p*, over both stages
    stage2_mixture: Array
    propensity: Array
    target: Array  # the population that the `optimal` estimand is about

    @cached_property
    def density_ratio(self) -> Array:
        """Stage 2 shares over baseline shares."""
        return self.stage2_mixture / self.prevalence

    @cached_property
    def acceptance(self) -> Array:
        """The probability that a candidate from each subgroup is accepted."""
        acceptance: Array = self.density_ratio / self.density_ratio.max(axis=1, keepdims=True)
        return acceptance


class Gradient(NamedTuple):
    """The derivative in θ of the effect in the target population, subgroup effects held fixed."""

    effects: Array | float = 0.0
    variances: Array | float = 0.0
    prevalence: Array | float = 0.0


@dataclass(frozen=True)
class Policy(ABC):
    """A map from Stage 1 estimates to a plan. `direction` is 1 if greater is better, else −1."""

    target_description: ClassVar[str]

    stage1_fraction: float
    direction: int

    @abstractmethod
    def plan(self, parameters: Parameters) -> Plan:
        """Decide whom Stage 2 enrols and how it randomises them."""

    @abstractmethod
    def gradient(self, parameters: Parameters, plan: Plan, effects: Array) -> Gradient:
        """Differentiate `plan.target` · `effects`."""

    def family(self, plan: Plan) -> Array | None:
        """Populations (batch, subgroup, member) tested alongside the target by Holm's method."""
        return None

    def penalty_bound(self, parameters: Parameters, plan: Plan) -> Array | None:
        """λ̃, where the design has one."""
        return None

    def irregularity(self, parameters: Parameters, plan: Plan) -> str | None:
        """Why the `optimal` interval cannot be trusted for this one trial, if there is a reason."""
        return None

    def best_benefit(self, parameters: Parameters, plan: Plan) -> Array:
        """The largest planned benefit that the design could have chosen."""
        benefit: Array = self.direction * np.sum(plan.target * parameters.effects, axis=1)
        return benefit
