"""What a mode supplies. Code above this layer calls these, and never asks which mode it has.

A designer's settings become a `Blueprint`, which fits a `Rule` at each look.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from skenrich._data.kinds import HAZARDS
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.event_tally import EventTally
from skenrich._plan.evidence import Populations, Reduced, Strata, TrialEvidence
from skenrich._plan.plan import AnalysisPlan, ClosedPlan, EffectSettings, EstimatorPlan, Procedure
from skenrich._plan.results import Analysis
from skenrich._plan.tally import Tally
from skenrich._plan.truth import Reference, TrueValues
from skenrich._stats.cells import Units
from skenrich._stats.evidence import Evidence
from skenrich._stats.populations import Schedule
from skenrich._stats.sequential import Gain
from skenrich._stats.wald import Forecast
from skenrich._summary import Sheet, Summary
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._subgroups.blueprint import KnownSubgroups

# The Monte Carlo error of a claim's conditional power is then at most 0.0025.
N_FORECAST_DRAWS = 40_000
# For a report to lay out: a paragraph, a table, or names with their values.
Passage: TypeAlias = str | Sheet | dict[str, str]


class Enrolment(NamedTuple):
    """Per candidate: the chance of acceptance, and the chance of treatment."""

    acceptance: Array
    propensity: Array


class Remainder(NamedTuple):
    """What a forecast assumes of the rest of a trial."""

    n_subjects: int
    effect: Array | None  # from `read_effect`; None for the trend
    maturity: float  # the share of their information that the outcomes so far have
    tested: Sequence[Evidence] = ()  # stages whose tests are final
    of_hazards: bool = False  # if so, the effect is minus a log hazard ratio


class Objective(NamedTuple):
    """What a look maximised: along one subgroup's share, or else for each of some `populations`."""

    curve: pd.DataFrame
    penalty: float
    replan: Callable[[pd.Index], tuple[pd.DataFrame, pd.Series]]  # shares and screening, by penalty
    populations: Sequence[str] = ()
    chosen: int | None = None
    subgroup: str = ""
    optimum: tuple[float, float] = (np.nan, np.nan)
    baseline: float = np.nan


class Mode(Protocol):
    """What resolving a plan needs to know of a design, before or after its fit."""

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""

    @property
    def schedule(self) -> Schedule | None:
        """The planned looks."""

    @property
    def claim_level(self) -> float | None:
        """The level of the closed test that it was planned for, if it was."""

    @property
    def is_for_claims(self) -> bool:
        """Whether it has a family of its own, so that a closed test is its primary analysis."""

    @property
    def drops_populations(self) -> bool:
        """Whether a look can rule out a claim for good, and stop the trial by ruling out all."""

    @property
    def shifts_shares(self) -> bool:
        """Whether it can change the mixture by degrees, rather than keep or drop whole subgroups."""

    @property
    def strata_in_words(self) -> str:
        """Within what its effects are estimated."""

    def adjusts(self, outcome_learner: Any) -> bool:
        """Whether an analysis that was given this learner adjusts for the covariates."""

    def estimands(self, settings: EffectSettings) -> tuple[str, ...]:
        """Those that it reports, with its default first."""

    def check_estimator(self, plan: EstimatorPlan) -> None:
        """Raise if the estimator has settings that this design cannot use."""

    def closed_procedure(self, test: Any, null: float) -> tuple[Procedure, str]:
        """How a `ClosedTest` with these settings tests its family, and each intersection."""

    def claim_cautions(self, plan: ClosedPlan, populations: Populations | None) -> list[str]:
        """Where the closed test is not the one that the design was planned for."""


class Learned(Protocol):
    """What a look learned from one trial's subjects. It does not depend on the penalty."""

    @property
    def key(self) -> Hashable:
        """The same for trials that can be decided together."""

    @property
    def trial(self) -> Trial:
        """The subjects, after any weighting."""


class Blueprint(Mode, Protocol):
    """A designer's checked settings."""

    @property
    def schedule(self) -> Schedule:
        """The planned looks."""

    @property
    def subgroup(self) -> Any:
        """The columns that define its strata, as they were given."""

    @property
    def populations(self) -> Any:
        """Its own family, as it was given."""

    @property
    def tuning_trials(self) -> int:
        """How many simulated trials compare its penalties, by default."""

    def learn(self, trial: Trial, missing: str, before: "Rule | None" = None) -> Learned:
        """The part of a look that needs the subjects. A simulation knows the rule from `before`."""

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        """The same, where looks see this `kind` of outcome in a trial of the planned one."""

    def decide(self, learned: Sequence[Any]) -> Sequence["Rule"]:
        """The rest of it, for trials whose keys are equal."""

    def seeded(self, seed: int) -> Self:
        """The same, with this seed if it has none."""

    def on_cells(self, table: Any) -> "KnownSubgroups | None":
        """The design over the subgroups in these rows, if it needs nothing but their cells."""

    def refit_cautions(self, trial: Trial) -> list[str]:
        """What could go wrong if an analysis of this trial fits the design again."""

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        """What its simulated trials would each warn of, were they not quiet."""

    def remedies(self, plan: EstimatorPlan | None) -> list[str]:
        """Its own ways to a safer test, beyond those of this plan."""

    def describe(self) -> list[str]:
        """How each look chooses whom to enrol, for a protocol."""

    def describe_claims(self, plan: ClosedPlan, null: str, combination: str) -> str:
        """Whom the claims are for and how they are tested, around those two sentences."""

    def name_claims(self, plan: ClosedPlan, names: list[str], table: Any) -> dict[str, str]:
        """By a simulated claim's name, its title. `table` has the scenario's subgroups, if it has any."""


class Analyser(Mode, Protocol):
    """What an analysis needs of a fitted design. A trial without one has a stand-in."""

    @property
    def stratum_labels(self) -> Strata:
        """What its strata are called."""

    def strata(self, X: Covariates) -> Array | None:
        """The stratum of each row, if it has any."""

    def with_propensities(self, trial: Trial) -> Trial:
        """The trial, with the chances of treatment that were not recorded."""

    def reduce(self, plan: AnalysisPlan, subjects: Trial) -> Reduced:
        """Read the subjects for each of the plan's analyses."""

    def analyse(self, plan: EstimatorPlan, subjects: Trial) -> Analysis:
        """The estimator's analysis of a real trial, with its warnings and all that it reports."""


class Screener(Protocol):
    """Whom the next stage enrols, and how it randomises them."""

    @property
    def stage(self) -> int:
        """The stage that it enrols."""

    @property
    def stage_sizes(self) -> list[int]:
        """The subjects that it saw in each stage."""

    @property
    def n_stage2(self) -> int:
        """The planned size of the stage that it enrols."""

    @property
    def acceptance_rate(self) -> float:
        """The expected share of candidates accepted."""

    @property
    def choices(self) -> list[Any]:
        """The names of its own family, if it has one."""

    @property
    def kept(self) -> Array | None:
        """Which of those go on, as a batch of one."""

    @property
    def has_stopped(self) -> bool:
        """Whether it kept none. Its chances of acceptance are then only stand-ins."""

    @property
    def adapts_propensity(self) -> bool:
        """Whether its chances of treatment can differ from those of other looks."""

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        """The least and the greatest chance of treatment that it was told of in Stage 1."""

    @property
    def example_rows(self) -> Any:
        """Rows of the types that its models were fitted on, if a user's model needs them."""

    def enrolment(self, X: Covariates) -> Enrolment:
        """How its stage treats these candidates."""

    def effect(self, X: Covariates) -> Array:
        """τ̂(x) from the stages so far."""

    def variances(self, X: Covariates) -> Array:
        """σ̂²(d, x), with a column for each arm."""

    def priority(self, X: Covariates) -> Array:
        """What a stricter or a looser form of the rule would rank candidates by."""

    def family(self, plan: ClosedPlan) -> Populations:
        """The populations that the closed test is of."""

    def members(self, populations: Populations, X: Covariates) -> Array:
        """Whether each row is in each of them."""

    def step_cautions(self, raw: Covariates, features: Covariates) -> list[str]:
        """What a pipeline's steps make misleading in its description."""

    def overruled(self, names: list[Any]) -> Self:
        """The same look, had it kept these of its `choices`."""

    def attributes(self) -> dict[str, Any]:
        """The designer's fitted attributes."""

    def state(self) -> dict[str, Any]:
        """Plain data that pins the rule down, for the manifest and the fingerprint."""


class Forecaster(Protocol):
    """What a look expects of the rest of the trial.

    After `n_tested` stages, the parts to come are each later stage that it saw, and then all the rest.
    """

    @property
    def can_forecast_claims(self) -> bool:
        """Whether it holds what `claim_power` needs."""

    def counted(self) -> Tally | None:
        """What the rule itself says of the outcomes that it saw."""

    def in_units(self, units: Units) -> Self:
        """The same rule, with what it saw of the outcome converted to other units."""

    def read_effect(self, effect: Any, name: str) -> Array:
        """A user's assumed effect, as numbers that broadcast with `score_variance`."""

    @property
    def score_variance(self) -> Array:
        """That of log-rank scores, which differ between the arms by this times −log(hazard ratio)."""

    def gains(self, n_tested: int, of_hazards: bool) -> Gain:
        """What each part should bring, beside the tested stages."""

    def later_effects(self, effect: Array, n_tested: int) -> Array:
        """The mean of an assumed effect in each part."""

    def prospects(self, populations: Populations) -> Array:
        """What each subject of the next stage is worth to each population's test; zero if it has none."""

    def forecast(self, estimand: str, remainder: Remainder) -> Forecast:
        """The estimator's final estimate."""

    def claim_power(
        self,
        plan: ClosedPlan,
        populations: Populations,
        wanted: list[int] | None,
        remainder: Remainder,
        tally: Tally | None,
    ) -> float:
        """The chance of the `wanted` claims."""


class Judge(Protocol):
    """The true values of a simulated trial whose last look this was."""

    def true_effect(
        self, plan: EstimatorPlan, looks: Sequence[tuple[Any, Reference]], sizes: Array
    ) -> TrueValues:
        """That of the estimand. `looks` are every look's rule, with the population as it sees it."""

    def null_populations(self, plan: ClosedPlan, reference: Reference) -> Array:
        """Which populations have no benefit."""


class Describer(Protocol):
    """The rule, for a reader. `columns` are the names of those that it was fitted on."""

    def summary(self, columns: list[Any]) -> Summary:
        """The plan, in words and numbers."""

    def warnings(self) -> list[str]:
        """What its fit warns of."""

    def cautions(self) -> list[str]:
        """What a reader of the plan must know before acting on it."""

    def reasons(self) -> list[str]:
        """For a stated rule, the numbers that it saw and why it decided as it did."""

    def whom(self, columns: list[Any]) -> str:
        """Whom it favours, to follow "Go on, and enrich:"."""

    def plan_passage(self) -> Passage:
        """Its chances of acceptance and of treatment."""

    def diagnostics(self) -> dict[str, str]:
        """Figures of its own on how it was chosen."""

    def objective(self, subgroup: Any) -> Objective | None:
        """What it maximised, if that can be drawn."""

    def trend_note(self, stages: str) -> str:
        """What `gains` cannot say of these untested stages, as a sentence to append."""

    def titles(self, populations: Populations) -> list[str]:
        """What a report calls each population."""

    def claim_notes(self, result: ClosedResult, tests: str, effects: str) -> list[str]:
        """For a closed test's summary, from those two unfinished sentences."""

    def claim_workings(self, result: ClosedResult) -> list[Passage]:
        """How the stages' tests became adjusted p-values."""

    def columns_read(self, n_columns: int) -> list[int]:
        """The positions of the columns that could move acceptance."""

    def read_as(self, position: int) -> str:
        """How it took one column."""

    def swapper(self, candidates: Covariates) -> Callable[[int, Array], Array] | None:
        """A quick way to the chances of acceptance with one column in another order, if it has one."""


class Rule(Analyser, Screener, Forecaster, Judge, Describer, Protocol):
    """A fitted design."""

    @property
    def schedule(self) -> Schedule:
        """The planned looks."""


def tally_of(rule: Analyser, trial: Trial) -> Tally:
    """The subjects in a rule's strata."""
    strata = rule.strata(trial.X)
    n_strata = max(len(rule.stratum_labels.labels), 1)
    if trial.times is not None and trial.kind != HAZARDS:
        trial = trial.with_times(trial.times, strata)
    return Tally.of(trial, strata, n_strata)._replace(events=EventTally.of(trial, strata, n_strata))


def expected_gain(rule: Rule, kind: str) -> Gain:
    """What a rule's stage should bring, beside the stages so far, as a batch of one."""
    effect, event_rate = rule.gains(rule.stage - 1, kind == HAZARDS)
    return Gain(effect[-1:], np.atleast_1d(event_rate)[-1:])


def with_next_stage(
    plan: AnalysisPlan, evidence: TrialEvidence, rule: Rule | None
) -> TrialEvidence:
    """One real trial's evidence, with what this rule plans at its latest look."""
    look = len(evidence.sizes) - 1
    if plan.sequential is not None:
        gain = Gain(0.0) if rule is None else expected_gain(rule, plan.sequential.kind)
        evidence = replace(evidence, gains={look: gain})
    if rule is None:
        return evidence
    if evidence.populations is not None:
        evidence = replace(evidence, prospects={look: rule.prospects(evidence.populations)})
    return evidence if rule.kept is None else replace(evidence, kept={look: rule.kept})


def assumed_difference(score_variance: Array, remainder: Remainder) -> Array | None:
    """The effect that a forecast was given, in the units of the outcome that the rule saw."""
    if remainder.effect is None or not remainder.of_hazards:
        return remainder.effect
    return np.asarray(remainder.effect * score_variance)


def stage_means(looks: Sequence[tuple[Screener, Reference]]) -> Array:
    """By stage and arm, the true mean of the population that these looks let it draw from."""
    later = [rows.accepted_means(rule.enrolment(rows.X).acceptance) for rule, rows in looks]
    return np.array([looks[-1][1].accepted_means(), *later])


def with_planned_propensity(rule: Screener, trial: Trial) -> Trial:
    """Fill in what was not recorded: 0.5 in Stage 1, and the rule's value after it."""
    trial = trial.with_stage1_propensity()
    unknown = np.isnan(trial.propensity)
    if rule.adapts_propensity:
        unknown &= trial.stage == rule.stage
    if unknown.any():
        planned = rule.enrolment(trial.X).propensity
        trial = replace(trial, propensity=np.where(unknown, planned, trial.propensity))
    return trial.require_propensity()
