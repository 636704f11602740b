"""The interface that each mode (subgroups or tilt) implements.

Code above this layer calls these protocols, and never asks which mode it has. A designer's settings
become a `Blueprint`, which fits a `Rule` at each look.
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
    """Each candidate's probability of acceptance, and probability of treatment."""

    acceptance: Array
    propensity: Array


class Remainder(NamedTuple):
    """The assumptions of a forecast about the rest of a trial."""

    n_subjects: int
    effect: Array | None  # from `read_effect`; None for the trend
    maturity: float  # the share of their final information that the outcomes so far have
    tested: Sequence[Evidence] = ()  # stages whose tests are final
    of_hazards: bool = False  # if so, the effect is minus a log hazard ratio


class Objective(NamedTuple):
    """A look's objective, to plot: along one subgroup's share, or else for each of some `populations`."""

    curve: pd.DataFrame
    penalty: float
    replan: Callable[[pd.Index], tuple[pd.DataFrame, pd.Series]]  # shares and screening, by penalty
    populations: Sequence[str] = ()
    chosen: int | None = None
    subgroup: str = ""
    optimum: tuple[float, float] = (np.nan, np.nan)
    baseline: float = np.nan


class Mode(Protocol):
    """The facts about a design, fitted or not, that are needed to resolve an analysis plan."""

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""

    @property
    def schedule(self) -> Schedule | None:
        """The planned looks."""

    @property
    def claim_level(self) -> float | None:
        """The level of the closed test that the design was planned for; None if there is none."""

    @property
    def is_for_claims(self) -> bool:
        """Whether the design has a family of its own, so that a closed test is its primary analysis."""

    @property
    def drops_populations(self) -> bool:
        """Whether a look can rule out a claim for good, and stop the trial by ruling out all."""

    @property
    def shifts_shares(self) -> bool:
        """Whether the design can shift shares by degrees, rather than keep or drop whole subgroups."""

    @property
    def strata_in_words(self) -> str:
        """The strata within which effects are estimated, in words, such as "stage and subgroup"."""

    def adjusts(self, outcome_learner: Any) -> bool:
        """Return whether an analysis that was given this learner adjusts for the covariates."""

    def estimands(self, settings: EffectSettings) -> tuple[str, ...]:
        """Return the estimands that the design reports, with its default first."""

    def check_estimator(self, plan: EstimatorPlan) -> None:
        """Raise if the estimator has settings that this design cannot use."""

    def closed_procedure(self, test: Any, null: float) -> tuple[Procedure, str]:
        """Return the multiple testing procedure of a `ClosedTest`, and its intersection test's name."""

    def claim_cautions(self, plan: ClosedPlan, populations: Populations | None) -> list[str]:
        """Return a message for each way that the closed test differs from the one planned for."""


class Learned(Protocol):
    """The estimates that a look made from one trial's subjects. They do not depend on the penalty."""

    @property
    def key(self) -> Hashable:
        """A key that is equal for trials that can be decided together."""

    @property
    def trial(self) -> Trial:
        """The subjects, after any weighting for missing outcomes."""


class Blueprint(Mode, Protocol):
    """A designer's checked settings."""

    @property
    def schedule(self) -> Schedule:
        """The planned looks."""

    @property
    def subgroup(self) -> Any:
        """The columns that define the design's strata, as they were given."""

    @property
    def populations(self) -> Any:
        """The design's own family of populations, as it was given."""

    @property
    def tuning_trials(self) -> int:
        """The default number of simulated trials with which to compare penalties."""

    def learn(self, trial: Trial, missing: str, before: "Rule | None" = None) -> Learned:
        """Do the part of a look that needs the subjects' rows.

        `before` is the previous look's rule, which a simulation knows.
        """

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        """Return the blueprint for looks that see this `kind` of outcome in a trial of `planned_kind`."""

    def decide(self, learned: Sequence[Any]) -> Sequence["Rule"]:
        """Finish the look, and return a rule for each of the `learned` trials, whose keys are equal."""

    def seeded(self, seed: int) -> Self:
        """Return the blueprint with this seed, unless it already has one."""

    def on_cells(self, table: Any) -> "KnownSubgroups | None":
        """Return the design matched to the subgroups in `table`; None if it needs more than cells."""

    def refit_cautions(self, trial: Trial) -> list[str]:
        """Return messages on what could go wrong if an analysis of this trial refits the design."""

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        """Return the warnings that every simulated trial would give, were they not silenced."""

    def remedies(self, plan: EstimatorPlan | None) -> list[str]:
        """Return the design's own ways to a lower type I error that this plan does not yet use."""

    def describe(self) -> list[str]:
        """Describe, for a protocol, how each look chooses whom to enrol."""

    def describe_claims(self, plan: ClosedPlan, null: str, combination: str) -> str:
        """Describe the family and its test, including the sentences `null` and `combination`."""

    def name_claims(self, plan: ClosedPlan, names: list[str], table: Any) -> dict[str, str]:
        """Return each simulated claim's title, by name. `table` has the scenario's subgroups, if any."""


class Analyser(Mode, Protocol):
    """The part of a fitted design that an analysis needs. A trial without a design has a stand-in."""

    @property
    def stratum_labels(self) -> Strata:
        """The title and the labels of the design's strata."""

    def strata(self, X: Covariates) -> Array | None:
        """Return the stratum of each row; None if the design has no strata."""

    def with_propensities(self, trial: Trial) -> Trial:
        """Return the trial, with any unrecorded probabilities of treatment filled in."""

    def reduce(self, plan: AnalysisPlan, subjects: Trial) -> Reduced:
        """Reduce the subjects to the summaries that the plan's analyses need."""

    def analyse(self, plan: EstimatorPlan, subjects: Trial) -> Analysis:
        """Return the estimator's full analysis of a real trial, and give its warnings."""


class Screener(Protocol):
    """The part of a fitted design that says whom the next stage enrols, and how it randomises them."""

    @property
    def stage(self) -> int:
        """The number of the stage that the rule enrols, counting from 1."""

    @property
    def stage_sizes(self) -> list[int]:
        """The number of subjects that the look saw in each stage."""

    @property
    def n_stage2(self) -> int:
        """The planned size of the stage that the rule enrols."""

    @property
    def acceptance_rate(self) -> float:
        """The expected share of candidates accepted."""

    @property
    def choices(self) -> list[Any]:
        """The names of the populations in the design's own family; empty if it has none."""

    @property
    def kept(self) -> Array | None:
        """Flags for the `choices` that go on, as a batch of one; None without a family."""

    @property
    def has_stopped(self) -> bool:
        """Whether the look kept no population. The chances of acceptance are then only stand-ins."""

    @property
    def adapts_propensity(self) -> bool:
        """Whether the rule's probabilities of treatment can differ from those of other looks."""

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        """The least and the greatest probability of treatment that the look was given for Stage 1."""

    @property
    def example_rows(self) -> Any:
        """Rows of the types that the rule's models were fitted on, if a user's model needs them."""

    def enrolment(self, X: Covariates) -> Enrolment:
        """Return each candidate's probabilities of acceptance and of treatment."""

    def effect(self, X: Covariates) -> Array:
        """Return the CATE τ̂(x) of each row, estimated from the stages so far."""

    def variances(self, X: Covariates) -> Array:
        """Return the estimated outcome variances σ̂²(d, x), as (row, arm)."""

    def priority(self, X: Covariates) -> Array:
        """Return the score by which a stricter or a looser form of the rule would rank candidates."""

    def family(self, plan: ClosedPlan) -> Populations:
        """Return the populations that the closed test tests."""

    def members(self, populations: Populations, X: Covariates) -> Array:
        """Return whether each row is in each population, as (row, population)."""

    def step_cautions(self, raw: Covariates, features: Covariates) -> list[str]:
        """Return messages where a pipeline's steps make the rule's description misleading."""

    def overruled(self, names: list[Any]) -> Self:
        """Return the rule as it would be had the look kept `names`, from among its `choices`."""

    def attributes(self) -> dict[str, Any]:
        """Return the designer's fitted attributes, by name."""

    def state(self) -> dict[str, Any]:
        """Return plain data that pins the rule down, for the manifest and the fingerprint."""


class Forecaster(Protocol):
    """The part of a fitted design that forecasts the rest of the trial, for conditional power.

    After the first `n_tested` stages, the "parts to come" are each later stage that the look saw, and
    then all the remaining subjects as one part.
    """

    @property
    def can_forecast_claims(self) -> bool:
        """Whether the rule holds the data that `claim_power` needs."""

    def counted(self) -> Tally | None:
        """Return a tally of the outcomes that the look saw, if the rule itself holds one."""

    def in_units(self, units: Units) -> Self:
        """Return the rule with its summaries of the outcome converted to other `units`."""

    def read_effect(self, effect: Any, name: str) -> Array:
        """Check a user's assumed effect, and return it as an array that broadcasts with `score_variance`."""

    @property
    def score_variance(self) -> Array:
        """The variance v of log-rank scores. The arms' mean scores differ by −v log(hazard ratio)."""

    def gains(self, n_tested: int, of_hazards: bool) -> Gain:
        """Return how much each part to come is expected to gain over the tested stages."""

    def later_effects(self, effect: Array, n_tested: int) -> Array:
        """Return the mean of an assumed effect in each part to come."""

    def prospects(self, populations: Populations) -> Array:
        """Return the effective sample size that each subject of the next stage adds to each population.

        It is zero for a population that the next stage will not test.
        """

    def forecast(self, estimand: str, remainder: Remainder) -> Forecast:
        """Return the distribution of the estimator's final estimate, given the interim data."""

    def claim_power(
        self,
        plan: ClosedPlan,
        populations: Populations,
        wanted: list[int] | None,
        remainder: Remainder,
        tally: Tally | None,
    ) -> float:
        """Return the conditional power of the `wanted` claims."""


class Judge(Protocol):
    """The part of a last look's rule that finds the true values of its simulated trial."""

    def true_effect(
        self, plan: EstimatorPlan, looks: Sequence[tuple[Any, Reference]], sizes: Array
    ) -> TrueValues:
        """Return the estimand's true value.

        `looks` pairs each look's rule with the baseline population as that rule sees it.
        """

    def null_populations(self, plan: ClosedPlan, reference: Reference) -> Array:
        """Return flags for the populations that truly have no benefit."""


class Describer(Protocol):
    """The part of a fitted design that describes it. `columns` names the columns it was fitted on."""

    def summary(self, columns: list[Any]) -> Summary:
        """Return the next stage's plan, in words and numbers."""

    def warnings(self) -> list[str]:
        """Return the warnings that fitting the design gives."""

    def cautions(self) -> list[str]:
        """Return the cautions that a reader must know before acting on the plan."""

    def reasons(self) -> list[str]:
        """Return the numbers that a stated selection rule saw, and why it decided as it did."""

    def whom(self, columns: list[Any]) -> str:
        """Return a phrase for whom the rule favours, to follow "Go on, and enrich:"."""

    def plan_passage(self) -> Passage:
        """Return the rule's probabilities of acceptance and of treatment, for a report."""

    def diagnostics(self) -> dict[str, str]:
        """Return the mode's own figures on how the rule was chosen, by name."""

    def objective(self, subgroup: Any) -> Objective | None:
        """Return the objective that the look maximised; None if it cannot be plotted."""

    def trend_note(self, stages: str) -> str:
        """Return a sentence to append, on what `gains` leaves out for these untested `stages`."""

    def titles(self, populations: Populations) -> list[str]:
        """Return the title that a report gives each population."""

    def claim_notes(self, result: ClosedResult, tests: str, effects: str) -> list[str]:
        """Return notes for a closed test's summary, finishing the sentences `tests` and `effects`."""

    def claim_workings(self, result: ClosedResult) -> list[Passage]:
        """Return passages that show how the stages' tests became adjusted p-values."""

    def columns_read(self, n_columns: int) -> list[int]:
        """Return the positions of the columns that can affect acceptance."""

    def read_as(self, position: int) -> str:
        """Return how the rule used the column at `position`, such as "subgroup labels"."""

    def swapper(self, candidates: Covariates) -> Callable[[int, Array], Array] | None:
        """Return a fast function for the chances of acceptance with one column permuted, or None."""


class Rule(Analyser, Screener, Forecaster, Judge, Describer, Protocol):
    """A fitted design: how it screens candidates, and how its trial is analysed, forecast and described."""

    @property
    def schedule(self) -> Schedule:
        """The planned looks."""


def tally_of(rule: Analyser, trial: Trial) -> Tally:
    """Return the counts and moments of a trial's subjects, in the rule's strata."""
    strata = rule.strata(trial.X)
    n_strata = max(len(rule.stratum_labels.labels), 1)
    if trial.times is not None and trial.kind != HAZARDS:
        trial = trial.with_times(trial.times, strata)
    return Tally.of(trial, strata, n_strata)._replace(events=EventTally.of(trial, strata, n_strata))


def expected_gain(rule: Rule, kind: str) -> Gain:
    """Return the expected gain of the rule's stage over the stages so far, as a batch of one."""
    effect, event_rate = rule.gains(rule.stage - 1, kind == HAZARDS)
    return Gain(effect[-1:], np.atleast_1d(event_rate)[-1:])


def with_next_stage(
    plan: AnalysisPlan, evidence: TrialEvidence, rule: Rule | None
) -> TrialEvidence:
    """Return one real trial's evidence, with what `rule` plans at the latest look added."""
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
    """Return a forecast's assumed effect in the units of the outcome that the rule saw, or None."""
    if remainder.effect is None or not remainder.of_hazards:
        return remainder.effect
    return np.asarray(remainder.effect * score_variance)


def stage_means(looks: Sequence[tuple[Screener, Reference]]) -> Array:
    """Return the true mean outcome of the population that each stage drew from, as (stage, arm)."""
    later = [rows.accepted_means(rule.enrolment(rows.X).acceptance) for rule, rows in looks]
    return np.array([looks[-1][1].accepted_means(), *later])


def with_planned_propensity(rule: Screener, trial: Trial) -> Trial:
    """Fill in unrecorded probabilities of treatment: 0.5 in Stage 1, and the rule's value after it."""
    trial = trial.with_stage1_propensity()
    unknown = np.isnan(trial.propensity)
    if rule.adapts_propensity:
        unknown &= trial.stage == rule.stage
    if unknown.any():
        planned = rule.enrolment(trial.X).propensity
        trial = replace(trial, propensity=np.where(unknown, planned, trial.propensity))
    return trial.require_propensity()
