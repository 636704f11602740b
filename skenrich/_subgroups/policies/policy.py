"""What every subgroup design knows at a look, and what it decides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from skenrich._stats.arms import contrast
from skenrich._stats.cells import Cells
from skenrich._stats.populations import Schedule, overall_mixture
from skenrich._stats.risk_sets import RiskSets
from skenrich._typing import Array

# For each population, by name, whether it holds each subgroup.
Members: TypeAlias = dict[Any, list[bool]]
PLAN_FIELDS = ("prevalence", "mixture", "stage2_mixture", "propensity", "target")


class Parameters(NamedTuple):
    """The parameters θ, estimated or true: effects τ, variances σ²(d), prevalence q, Stage 1 propensity."""

    effects: Array
    variances: Array
    prevalence: Array
    propensity: Array


class Progress(NamedTuple):
    """The planned `share` κ of the trial that is enrolled, and the `ratio` of its mixture to prevalence."""

    share: float
    ratio: Array = np.ones((1, 1))


@dataclass(frozen=True)
class StageSummary:
    """One stage as a look sees it. `memo` caches a policy's work on the stage, for later looks."""

    cells: Cells
    enrolled: Array  # per subgroup, with those whose outcome was pending
    memo: dict[str, Any] = field(default_factory=dict, compare=False)
    risk_sets: RiskSets | None = None

    @property
    def mixture(self) -> Array:
        """Each subgroup's share of the stage."""
        return np.asarray(self.enrolled / np.maximum(self.enrolled.sum(axis=1, keepdims=True), 1))


@dataclass(frozen=True)
class Interim:
    """The data of an interim analysis, for a batch of trials: the stages that the design saw.

    `earlier` is the previous look, if it saw the same data for its stages. For a design that drops
    populations, `kept` has the populations that each earlier look kept.
    """

    stages: tuple[StageSummary, ...]
    propensity: Array  # of Stage 1
    known_prevalence: Array | None
    schedule: Schedule
    earlier: "Interim | None" = None
    kept: tuple[Array, ...] = ()  # (batch, population)

    @property
    def enrolled(self) -> Array:
        """Stage 1's counts, which alone stand for the baseline population."""
        return self.stages[0].enrolled

    @cached_property
    def cells(self) -> Cells:
        """The cells of all the stages so far, pooled."""
        if self.earlier is not None:
            return self.earlier.cells.merge(self.stages[-1].cells)
        return reduce(Cells.merge, (stage.cells for stage in self.stages))

    @cached_property
    def prevalence(self) -> Array:
        """The baseline prevalence q: as given, or else estimated from Stage 1."""
        return self.stages[0].mixture if self.known_prevalence is None else self.known_prevalence

    @cached_property
    def parameters(self) -> Parameters:
        """The estimate of θ. A subgroup with an empty arm counts as having no effect."""
        effects = contrast(self.cells.filled().mean)
        return Parameters(effects, self.cells.variance(), self.prevalence, self.propensity)

    @cached_property
    def progress(self) -> Progress:
        """The enrolment so far, with Stage 1 at the prevalence and later stages at their observed shares."""
        *_, share = self.schedule.looks[: len(self.stages)]
        if len(self.stages) == 1:
            return Progress(share)
        before = (self.earlier or replace(self, stages=self.stages[:-1])).progress
        latest = self.stages[-1].mixture / self.prevalence
        return Progress(share, overall_mixture(before.ratio, latest, before.share / share))


class Measures(NamedTuple):
    """The numbers that a selection rule reads, with effects on the scale on which they are reported.

    Each has the shape (batch, set), where the sets are the family's populations and then the subgroups.
    """

    effect: Array
    stderr: Array
    statistic: Array


class Choice(NamedTuple):
    """The populations that a look kept, as (batch, population), and the numbers that it went by."""

    kept: Array
    advised: Array  # the rule's own choice, which a record of what was kept can overrule
    measures: Measures

    def trial(self, row: int) -> "Choice":
        """Return the choice of the trial in `row`, as a batch of one."""
        measures = Measures(*(values[[row]] for values in self.measures))
        return Choice(self.kept[[row]], self.advised[[row]], measures)


@dataclass(frozen=True)
class StagePlan:
    """The decision at a look. Here "Stage 2" is whichever stage comes next."""

    prevalence: Array
    mixture: Array  # p*, over all stages, if no later look changed it
    stage2_mixture: Array
    propensity: Array
    target: Array  # the population that the `optimal` estimand is about
    choice: Choice | None = None

    def trial(self, row: int) -> "StagePlan":
        """Return the plan of the trial in `row`, as a batch of one."""
        arrays = {}
        for name in PLAN_FIELDS:
            values = getattr(self, name)
            arrays[name] = values[[row % len(values)]]
        return StagePlan(**arrays, choice=None if self.choice is None else self.choice.trial(row))

    @cached_property
    def density_ratio(self) -> Array:
        """Each subgroup's share of the next stage, divided by its baseline prevalence."""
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


class Trace(NamedTuple):
    """One trial's objective, for a plot: at some `shares` of a subgroup, or else for each population."""

    penalty: float
    columns: dict[str, Array]
    shares: Array | None = None
    best: float = np.nan


@dataclass(frozen=True)
class Policy(ABC):
    """A map from the data so far to a plan. `direction` is 1 if greater is better, else −1.

    A new design needs only `decide` and `describe`. Its fields are locked as plain data.
    """

    stage1_fraction: float
    direction: int

    # The "optimal" estimand's population, in words. A policy with one has `oracle` and `gradient`.
    optimum: ClassVar[str | None] = None
    # Whether the policy can decline candidates; and, if so, change the kept subgroups' relative shares.
    enriches: ClassVar[bool] = True
    shifts_shares: ClassVar[bool] = True
    # Whether the policy has a `family`; and, if so, whether a population it leaves out is dropped for good.
    chooses_populations: ClassVar[bool] = False
    drops_populations: ClassVar[bool] = False

    @abstractmethod
    def decide(self, interim: Interim) -> StagePlan:
        """Decide whom the next stage enrols and how it randomises them."""

    @abstractmethod
    def describe(self, family: str) -> list[str]:
        """Describe the rule in sentences, for a protocol. `family` is the populations, in words."""

    def reconsider(self, interim: Interim, plan: StagePlan, moved: Interim) -> StagePlan:
        """Return the plan for the data `moved`, a perturbed copy of the `interim` that led to `plan`."""
        return self.decide(moved)

    @property
    def adapts_propensity(self) -> bool:
        """Whether a later stage can randomise otherwise than Stage 1."""
        return False

    @property
    def claim_level(self) -> float | None:
        """The significance level of the closed test that the policy plans for, or None."""
        return None

    @property
    def family(self) -> Members | None:
        """The populations that the policy chooses among, or None if it has no family."""
        return None

    def among(self, read_family: Callable[[], Members], labels: Sequence[Any]) -> Self:
        """Return the policy matched to the subgroups' `labels`, and to any family from `read_family`."""
        return self

    @property
    def needs_planned_outcome(self) -> bool:
        """Whether a look needs the planned restricted means, and cannot fall back on hazards."""
        return False

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        """Return the policy for a look that sees this `kind` of outcome, in a trial of `planned_kind`."""
        return self

    def kept(self, plan: StagePlan) -> Array | None:
        """Return which populations `plan` keeps, as (batch, population); None if there is no family."""
        return None

    def plan_keeping(self, interim: Interim, kept: Array) -> StagePlan:
        """Return the plan that enrols the union of the `kept` populations, in baseline proportions."""
        # A trial that keeps nothing stops. Everyone stands in, to carry it through a batch.
        members = np.array(list((self.family or {}).values()))
        enrolled = kept @ members | ~kept.any(axis=1, keepdims=True)
        shares = np.multiply(interim.prevalence, enrolled, order="F")
        return plan_of(
            interim.parameters, interim.progress, shares / shares.sum(axis=1, keepdims=True)
        )

    def state(self) -> dict[str, Any]:
        """Return the policy's fields as plain data, for locking."""
        return asdict(self)

    def attributes(self, interim: Interim, plan: StagePlan) -> dict[str, Any]:
        """Return any fitted attributes that this policy adds to its designer, for one trial."""
        return {}

    def notes(self, interim: Interim, plan: StagePlan) -> list[str]:
        """Return sentences that explain the policy's choice, for one trial's summary."""
        return []

    def unmet(self, acceptance_rate: float) -> list[str]:
        """Return a message for each setting that a plan with this `acceptance_rate` fails to meet."""
        return []

    def trace(self, interim: Interim, plan: StagePlan, subgroup: int) -> Trace | None:
        """Return the objective that was maximised in one trial, or None if the policy has no `penalty`."""
        return None

    def work(self, base: int, n_subgroups: int) -> int:
        """Return the computing cost of one simulated trial, given that its cells cost `base`.

        The cost sets the size of a simulation's chunks, each of which has its own seed.
        """
        return base

    def holm_family(self, plan: StagePlan) -> Array | None:
        """Return any mixtures, (batch, subgroup, member), that Holm's method tests alongside the target."""
        return None

    def best_benefit(self, interim: Interim, plan: StagePlan) -> Array:
        """Return the largest planned benefit that the design could have chosen, with the shape (batch,)."""
        benefit: Array = self.direction * np.sum(plan.target * interim.parameters.effects, axis=1)
        return benefit

    def oracle(self, parameters: Parameters) -> StagePlan:
        """Return the plan that the first look would make if it knew these `parameters`."""
        raise NotImplementedError

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        """Return the derivative of `plan.target` · `effects` in the parameters θ, with `effects` fixed."""
        raise NotImplementedError

    def irregularity(self, parameters: Parameters, plan: StagePlan) -> str | None:
        """Return why one trial's confidence interval for the `optimal` estimand is unreliable, or None."""
        return None


@dataclass(frozen=True)
class PluginPolicy(Policy):
    """A policy that is a function of θ. With one look, its choice at the true θ is an estimand."""

    def decide(self, interim: Interim) -> StagePlan:
        return self.plan(interim.parameters, interim.progress)

    def oracle(self, parameters: Parameters) -> StagePlan:
        return self.plan(parameters, Progress(self.stage1_fraction))

    @abstractmethod
    def plan(self, parameters: Parameters, progress: Progress) -> StagePlan:
        """Return the plan for the rest of the trial, given the parameters θ and the enrolment so far."""


def plan_of(parameters: Parameters, progress: Progress, stage2: Array) -> StagePlan:
    """Return the plan that enrols the mixture `stage2` from now on, and randomises as Stage 1 did."""
    mixture = overall_mixture(parameters.prevalence * progress.ratio, stage2, progress.share)
    return StagePlan(parameters.prevalence, mixture, stage2, parameters.propensity, stage2)
