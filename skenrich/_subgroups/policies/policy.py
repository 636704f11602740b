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

# By name, whether a population holds each subgroup.
Members: TypeAlias = dict[Any, list[bool]]
PLAN_FIELDS = ("prevalence", "mixture", "stage2_mixture", "propensity", "target")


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
class StageSummary:
    """One stage as a look sees it. `memo` keeps what a policy made of it, for the next look."""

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
    """The stages that the design saw. `earlier` is the previous look, if it saw them just the same.

    `kept` has, for each earlier look of a design that drops populations, those that it kept.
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
        """The estimate of θ. A subgroup with an empty arm counts as having no effect."""
        effects = contrast(self.cells.filled().mean)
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


class Measures(NamedTuple):
    """As (batch, set): a family's populations, and then each subgroup. Effects are as reported."""

    effect: Array
    stderr: Array
    statistic: Array


class Choice(NamedTuple):
    """The populations that a look kept, as (batch, population), and the numbers that it went by."""

    kept: Array
    advised: Array  # by its rule, which a record of what was kept can overrule
    measures: Measures

    def trial(self, row: int) -> "Choice":
        """One trial's, as a batch of one."""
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
        """One trial's plan, as a batch of one."""
        arrays = {}
        for name in PLAN_FIELDS:
            values = getattr(self, name)
            arrays[name] = values[[row % len(values)]]
        return StagePlan(**arrays, choice=None if self.choice is None else self.choice.trial(row))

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


class Trace(NamedTuple):
    """One trial's objective: at some shares of a subgroup or, without those, for each of the family."""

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

    # The population of its "optimal" estimand, in words. A design with one has `oracle` and `gradient`.
    optimum: ClassVar[str | None] = None
    # Whether it can decline candidates; and, if so, change the shares among the subgroups that it keeps.
    enriches: ClassVar[bool] = True
    shifts_shares: ClassVar[bool] = True
    # Whether it has a `family`; and, if so, whether one that it leaves out can never be claimed.
    chooses_populations: ClassVar[bool] = False
    drops_populations: ClassVar[bool] = False

    @abstractmethod
    def decide(self, interim: Interim) -> StagePlan:
        """Decide whom the next stage enrols and how it randomises them."""

    @abstractmethod
    def describe(self, family: str) -> list[str]:
        """The rule in sentences, for a protocol. `family` is the designer's populations, in words."""

    def reconsider(self, interim: Interim, plan: StagePlan, moved: Interim) -> StagePlan:
        """What it would have decided, had the `interim` that led to this `plan` been `moved`."""
        return self.decide(moved)

    @property
    def adapts_propensity(self) -> bool:
        """Whether a later stage can randomise otherwise than Stage 1."""
        return False

    @property
    def claim_level(self) -> float | None:
        """The level of the closed test that it plans for, if it does."""
        return None

    @property
    def family(self) -> Members | None:
        """The populations that it chooses among, if it does."""
        return None

    def among(self, read_family: Callable[[], Members], labels: Sequence[Any]) -> Self:
        """The same policy, once the subgroups are known."""
        return self

    @property
    def needs_planned_outcome(self) -> bool:
        """Whether a look cannot go by the hazards in place of restricted means."""
        return False

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        """The same, for a look that sees this `kind` of outcome in a trial of the planned one."""
        return self

    def kept(self, plan: StagePlan) -> Array | None:
        """Which populations of its family go on, as (batch, population)."""
        return None

    def plan_keeping(self, interim: Interim, kept: Array) -> StagePlan:
        """The plan that enrols the union of these populations of its family."""
        # A trial that keeps nothing stops. Everyone stands in, to carry it through a batch.
        members = np.array(list((self.family or {}).values()))
        enrolled = kept @ members | ~kept.any(axis=1, keepdims=True)
        shares = np.multiply(interim.prevalence, enrolled, order="F")
        return plan_of(
            interim.parameters, interim.progress, shares / shares.sum(axis=1, keepdims=True)
        )

    def state(self) -> dict[str, Any]:
        """Its fields, as they are locked."""
        return asdict(self)

    def attributes(self, interim: Interim, plan: StagePlan) -> dict[str, Any]:
        """Fitted attributes of its own, for one trial."""
        return {}

    def notes(self, interim: Interim, plan: StagePlan) -> list[str]:
        """Why it chose as it did, for one trial's summary."""
        return []

    def unmet(self, acceptance_rate: float) -> list[str]:
        """Any setting that a plan with this rate could not keep."""
        return []

    def trace(self, interim: Interim, plan: StagePlan, subgroup: int) -> Trace | None:
        """What it maximised in one trial, if it has a `penalty`."""
        return None

    def work(self, base: int, n_subgroups: int) -> int:
        """What a simulated trial costs, where its cells cost `base`. This sets the seeded chunks."""
        return base

    def holm_family(self, plan: StagePlan) -> Array | None:
        """Populations (batch, subgroup, member) tested alongside the target by Holm's method."""
        return None

    def best_benefit(self, interim: Interim, plan: StagePlan) -> Array:
        """The largest planned benefit that the design could have chosen."""
        benefit: Array = self.direction * np.sum(plan.target * interim.parameters.effects, axis=1)
        return benefit

    def oracle(self, parameters: Parameters) -> StagePlan:
        """The plan at the first look, for these parameters."""
        raise NotImplementedError

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        """Differentiate `plan.target` · `effects`."""
        raise NotImplementedError

    def irregularity(self, parameters: Parameters, plan: StagePlan) -> str | None:
        """Why the `optimal` interval cannot be trusted for this one trial, if there is a reason."""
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
        """The plan for the rest of the trial."""


def plan_of(parameters: Parameters, progress: Progress, stage2: Array) -> StagePlan:
    """The plan that enrols this mixture from now on, and randomises as Stage 1 did."""
    mixture = overall_mixture(parameters.prevalence * progress.ratio, stage2, progress.share)
    return StagePlan(parameters.prevalence, mixture, stage2, parameters.propensity, stage2)
