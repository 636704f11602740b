"""The analysis plan: every setting, checked and resolved once. All code below takes it as it is."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

from skenrich._data.trial import Trial
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedPvalues
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.sequential import SequentialRules
from skenrich._stats.wald import Forecast
from skenrich._typing import Array
from skenrich.learners._folds import Folding
from skenrich.learners._missing import after_weighting, completed

# The default significance level: an estimator has none until a report or a study gives it one.
USUAL_LEVEL = 0.025


@dataclass(frozen=True)
class EffectSettings:
    """The settings by which any analysis turns outcomes into estimated effects."""

    kind: str  # of the outcome
    comparison: Comparison
    missing: str
    outcome_learner: Any
    is_adjusted: bool
    cv: Any
    seed: int
    n_jobs: int | None
    strata: str  # the strata within which survival scores are computed, in words
    estimates_selected: bool = field(default=False, kw_only=True)  # estimates after selection

    @property
    def folding(self) -> Folding:
        """The settings that cross-fitting needs: the folds, the seed and the number of jobs."""
        return Folding(self.cv, self.seed, self.n_jobs)

    def weigh(self, subjects: Trial, groups: Array | None) -> tuple[Trial, Self]:
        """Fill in missing outcomes under "weight", and return the subjects with the settings to use next.

        Weights are normalised within the `groups` that will be tested.
        """
        if self.missing != "weight":
            return subjects, self
        filled = completed(
            subjects, self.missing, self.outcome_learner, self.folding, groups, is_tested=True
        )
        missing, learner = after_weighting(self.missing, self.outcome_learner)
        return filled, replace(self, missing=missing, outcome_learner=learner)


@dataclass(frozen=True)
class EstimatorPlan(EffectSettings):
    """The plan for one test of an average effect, at the trial's planned end."""

    estimand: str
    alternative: str
    inference: str
    stage_adjusted: bool
    cate_learner: Any
    n_bootstrap: int
    alpha: float = USUAL_LEVEL
    confidence: float = 1 - 2 * USUAL_LEVEL

    @property
    def direction(self) -> int:
        """−1 if the test is for a lesser outcome, and otherwise 1."""
        return -1 if self.alternative == "less" else 1

    @property
    def is_two_sided(self) -> bool:
        """Whether an effect in either direction counts."""
        return self.alternative == "two-sided"

    @property
    def null(self) -> float:
        """The effect at the edge of the null hypothesis."""
        return self.comparison.null(self.direction)

    def power(self, forecast: Forecast) -> Array:
        """Return this test's conditional power, given a `forecast` of the final estimate."""
        shifted = forecast._replace(mean=forecast.mean - self.null)
        return shifted.power(self.alternative, self.alpha)


@dataclass(frozen=True)
class SequentialPlan(EffectSettings):
    """The plan for a group sequential test of the average effect in those who were enrolled."""

    rules: SequentialRules
    estimand = "enrolled"

    @property
    def direction(self) -> int:
        """1 if the test is for a greater outcome, else −1."""
        return self.rules.direction

    @property
    def alternative(self) -> str:
        """The name of the test's direction: "greater" or "less"."""
        return side_of(self.direction)

    @property
    def null(self) -> float:
        """The effect at the edge of the null hypothesis."""
        return self.rules.null

    @property
    def alpha(self) -> float:
        """The one-sided type I error rate over all looks."""
        return self.rules.boundary.alpha

    @property
    def confidence(self) -> float:
        """The level of the repeated confidence intervals."""
        return 1 - 2 * self.alpha


class Procedure(Protocol):
    """A test of several populations that controls the familywise error."""

    @property
    def boundary(self) -> Boundary:
        """The boundary by which the procedure spends its type I error over the looks."""

    @property
    def direction(self) -> int:
        """1 if a greater outcome is a benefit, else −1."""

    @property
    def null(self) -> float:
        """The effect at the edge of each null hypothesis."""

    def roughly(self) -> Self:
        """Return a quicker version of the procedure, in which any costly p-value is approximated."""

    def claims(self, stages: list[Evidence]) -> Array:
        """Return whether each population is claimed, with the shape (look, batch, population)."""

    def test(self, stages: list[Evidence]) -> ClosedPvalues:
        """Return the closed test's p-values, from which the claims follow."""

    def limits(self, stages: list[Evidence]) -> tuple[Array, Array]:
        """Return simultaneous lower and upper confidence bounds at the last of these looks."""


@dataclass(frozen=True)
class ClosedPlan(EffectSettings):
    """The plan for a closed test of a family. `populations` are as the user gave them, and may be None."""

    procedure: Procedure
    intersection: str
    populations: Any
    rules: SequentialRules  # for futility and re-estimation
    stop_when: str

    @property
    def alpha(self) -> float:
        """The one-sided familywise type I error rate."""
        return self.procedure.boundary.alpha

    @property
    def claims_early(self) -> bool:
        """Whether the closed test can make claims at an interim analysis."""
        return self.procedure.boundary.efficacy is not None

    @property
    def runs_trial(self) -> bool:
        """Whether any of the closed test's rules can change the trial's length."""
        return self.claims_early or self.rules.forecasts


@dataclass(frozen=True)
class AnalysisPlan:
    """The analyses of one trial. A sequential test takes the place of an estimator."""

    sizes: tuple[int, ...]  # of every stage, as planned
    estimator: EstimatorPlan | None = None
    sequential: SequentialPlan | None = None
    closed: ClosedPlan | None = None
    futility: float | None = None  # the least conditional power, where there is no sequential test
    drops_populations: bool = False  # if so, the design stops a trial by keeping none
    has_only_claims: bool = False  # if so, a study's overall estimate is no part of the protocol

    @property
    def analyses(self) -> dict[str, EffectSettings]:
        """The analyses that the plan has, by the names of their fields."""
        parts = {"estimator": self.estimator, "sequential": self.sequential, "closed": self.closed}
        return {name: part for name, part in parts.items() if part is not None}

    @property
    def overall(self) -> EstimatorPlan | SequentialPlan:
        """The plan's test of one average effect: the sequential test, or else the estimator."""
        test = self.sequential or self.estimator
        assert test is not None
        return test

    @property
    def stops_for_claims(self) -> bool:
        """Whether the closed test can end a trial early."""
        return self.closed is not None and self.closed.claims_early

    @property
    def estimates_selected(self) -> bool:
        """Whether the closed test gives estimates that allow for the selection."""
        return self.closed is not None and self.closed.estimates_selected

    @property
    def ends_unplanned(self) -> bool:
        """Whether the closed test or the design can change the trial's length."""
        return self.drops_populations or (self.closed is not None and self.closed.runs_trial)

    @property
    def is_sequential(self) -> bool:
        """Whether a trial's length depends on a test, or on the design."""
        return self.sequential is not None or self.ends_unplanned

    @property
    def rejects_by_claims(self) -> bool:
        """Whether success means any claim, as no overall test follows every trial."""
        if self.sequential is not None:
            return False
        return (
            self.estimator is None
            or self.has_only_claims
            or (self.closed is not None and self.ends_unplanned)
        )

    @property
    def rules(self) -> list[SequentialRules]:
        """The stopping and re-estimation rules of the sequential test and the closed test, where present."""
        return [test.rules for test in (self.sequential, self.closed) if test is not None]

    @property
    def reads_prospects(self) -> bool:
        """Whether the closed test's decisions depend on which populations each look goes on with."""
        return self.closed is not None and (self.closed.rules.forecasts or self.drops_populations)

    @property
    def can_give_up(self) -> bool:
        """Whether a test or the design can stop a trial for futility."""
        return self.drops_populations or any(rules.can_give_up for rules in self.rules)

    @property
    def can_grow(self) -> bool:
        """Whether the last stage's size is re-estimated."""
        return any(rules.target_power is not None for rules in self.rules)

    @property
    def most_subjects(self) -> int:
        """The largest total sample size, when the last stage grows as far as re-estimation allows."""
        last = self.sizes[-1]
        return sum(self.sizes[:-1]) + max([last, *(rules.largest(last) for rules in self.rules)])

    @property
    def for_resizing(self) -> "AnalysisPlan":
        """A copy of the plan with only the test that re-estimates the sample size."""
        if self.sequential is not None and self.sequential.rules.target_power is not None:
            return replace(self, estimator=None, closed=None)
        return replace(self, estimator=None, sequential=None)


def side_of(direction: int) -> str:
    """Return the name of the one-sided alternative in this `direction`: "greater" or "less"."""
    return "greater" if direction > 0 else "less"
