"""What every subgroup design knows at a look, and what it decides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np

from skenrich._stats.arms import contrast
from skenrich._stats.cells import Cells
from skenrich._stats.populations import Schedule, overall_mixture
from skenrich._typing import Array


class Parameters(NamedTuple):
    """θ, estimated or true: effects τ, variances σ²(d), prevalence q and Stage 1 propensity."""

    effects: Array
    variances: Array
    prevalence: Array
    propensity: Array


class Progress(NamedTuple):
    """The planned share of the trial that is enrolled, and its mixture over the prevalence."""

    share: float
    ratio: Array = np.ones((1, 1))


@dataclass(frozen=True)
class Seen:
    """One stage as a look sees it. `memo` keeps what a policy made of it, for the next look."""

    cells: Cells
    enrolled: Array  # per subgroup, with those whose outcome was pending
    memo: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def mixture(self) -> Array:
        """Each subgroup's share of the stage."""
        return np.asarray(self.enrolled / np.maximum(self.enrolled.sum(axis=1, keepdims=True), 1))


@dataclass(frozen=True)
class Interim:
    """The stages that the design saw. `earlier` is the previous look, if it saw them just the same."""

    stages: tuple[Seen, ...]
    propensity: Array  # of Stage 1
    known_prevalence: Array | None
    schedule: Schedule
    earlier: "Interim | None" = None

    @property
    def enrolled(self) -> Array:
        """Stage 1's counts, which alone stand for the baseline population."""
        return self.stages[0].enrolled

    @cached_property
    def cells(self) -> Cells:
        """The stages together."""
        if self.earlier is not None:
            return self.earlier.cells.merge(self.stages[-1].cells)
        return reduce(Cells.merge, (stage.cells for stage in self.stages))

    @cached_property
    def prevalence(self) -> Array:
        """q, given or estimated."""
        return self.stages[0].mixture if self.known_prevalence is None else self.known_prevalence

    @cached_property
    def parameters(self) -> Parameters:
        """The estimate of θ."""
        effects = contrast(self.cells.mean)
        return Parameters(effects, self.cells.variance(), self.prevalence, self.propensity)

    @cached_property
    def progress(self) -> Progress:
        """Stage 1 counts at the prevalence, and later stages at the shares that they enrolled."""
        *_, share = self.schedule.looks[: len(self.stages)]
        if len(self.stages) == 1:
            return Progress(share)
        before = (self.earlier or replace(self, stages=self.stages[:-1])).progress
        latest = self.stages[-1].mixture / self.prevalence
        return Progress(share, overall_mixture(before.ratio, latest, before.share / share))


@dataclass(frozen=True)
class Plan:
    """The decision at a look. Here "Stage 2" is whichever stage comes next."""

    prevalence: Array
    mixture: Array  # p*, over all stages, if no later look changed it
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
    """A map from the data so far to a plan. `direction` is 1 if greater is better, else −1."""

    stage1_fraction: float
    direction: int

    @abstractmethod
    def decide(self, interim: Interim) -> Plan:
        """Decide whom the next stage enrols and how it randomises them."""

    def family(self, plan: Plan) -> Array | None:
        """Populations (batch, subgroup, member) tested alongside the target by Holm's method."""
        return None

    def penalty_bound(self, parameters: Parameters, plan: Plan) -> Array | None:
        """λ̃, where a design with one look has one."""
        return None

    def best_benefit(self, interim: Interim, plan: Plan) -> Array:
        """The largest planned benefit that the design could have chosen."""
        benefit: Array = self.direction * np.sum(plan.target * interim.parameters.effects, axis=1)
        return benefit


@dataclass(frozen=True)
class PluginPolicy(Policy):
    """A policy that is a function of θ. With one look, its choice at the true θ is an estimand."""

    target_description: ClassVar[str]

    def decide(self, interim: Interim) -> Plan:
        return self.plan(interim.parameters, interim.progress)

    def oracle(self, parameters: Parameters) -> Plan:
        """The plan at the first look, for these parameters."""
        return self.plan(parameters, Progress(self.stage1_fraction))

    @abstractmethod
    def plan(self, parameters: Parameters, progress: Progress) -> Plan:
        """The plan for the rest of the trial."""

    @abstractmethod
    def gradient(self, parameters: Parameters, plan: Plan, effects: Array) -> Gradient:
        """Differentiate `plan.target` · `effects`."""

    def irregularity(self, parameters: Parameters, plan: Plan) -> str | None:
        """Why the `optimal` interval cannot be trusted for this one trial, if there is a reason."""
        return None


def plan_of(parameters: Parameters, progress: Progress, stage2: Array) -> Plan:
    """The plan that enrols this mixture from now on, and randomises as Stage 1 did."""
    mixture = overall_mixture(parameters.prevalence * progress.ratio, stage2, progress.share)
    return Plan(parameters.prevalence, mixture, stage2, parameters.propensity, stage2)
