"""The base class of rules that are learned from the covariates: tilts and eligibility criteria."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._data.settings import check_number
from skenrich._data.trial import Covariates
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import (
    Enrolment,
    Remainder,
    assumed_difference,
    stage_means,
    with_planned_propensity,
)
from skenrich._plan.plan import ClosedPlan, EstimatorPlan
from skenrich._plan.truth import Reference, TrueValues
from skenrich._stats.cells import Units
from skenrich._stats.populations import Schedule
from skenrich._stats.sequential import Gain
from skenrich._stats.wald import Forecast
from skenrich._tilt import claim_power as claims
from skenrich._tilt import reading
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.surfaces import Utility
from skenrich._tilt.mode import ScoredAnalyser, check_estimand
from skenrich._tilt.words import describe_harm
from skenrich._typing import Array

# Harm is clear when it is significant at the usual one-sided level of 2.5%.
_CLEAR_HARM = 1.96


class LearnedRule(ScoredAnalyser, ABC):
    """The forecasts, true values and warnings that a tilt and criteria share.

    A subclass has the fields `utility` and `interim`, and says whom to enrol.
    """

    utility: Utility
    interim: TiltInterim
    has_stopped = False

    with_propensities = with_planned_propensity
    compared_with_plan = reading.compared_with_plan
    claim_power = claims.claim_power

    @abstractmethod
    def enrolment(self, X: Covariates) -> Enrolment:
        """Return each candidate's probabilities of acceptance and of treatment in the next stage."""

    @abstractmethod
    def family(self, plan: ClosedPlan) -> Populations:
        """Return the populations that the closed test covers."""

    @abstractmethod
    def members(self, populations: Populations, X: Covariates) -> Array:
        """Return whether each row is in each population, with shape (subject, population)."""

    @abstractmethod
    def claimed(self, plan: ClosedPlan, statistics: Array) -> Array:
        """Return whether each population is claimed, from z statistics of shape (draw, population).

        The favoured population's column holds the last stage's z, and everyone's holds Stage 1's. Criteria
        that exclude nobody claim everyone from both columns.
        """

    @property
    def direction(self) -> int:
        return self.utility.direction

    @property
    def acceptance_rate(self) -> float:
        return self.interim.acceptance_rate

    @property
    def n_stage2(self) -> int:
        return self.interim.n_stage2

    @property
    def stage(self) -> int:
        return len(self.stage_sizes) + 1

    @property
    def schedule(self) -> Schedule:
        interim = self.interim  # format 1 kept only the sizes
        return Schedule(
            tuple(interim.looks or [interim.n_stage1 / (interim.n_stage1 + interim.n_stage2)])
        )

    @property
    def stage_sizes(self) -> list[int]:
        return [self.interim.n_stage1, *self.interim.later_sizes]

    @property
    def adapts_propensity(self) -> bool:
        return self.utility.allocation != "fixed"

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        low, high = self.interim.propensity_range
        return low, high

    def in_units(self: Any, units: Units) -> Any:
        return replace(self, interim=self.interim.scaled(units.factor))

    @property
    def can_forecast_claims(self) -> bool:
        return self.interim.favoured is not None  # format 1 did not store `favoured`

    def counted(self) -> None:
        return None

    def read_effect(self, effect: Any, name: str) -> Array:
        return np.array(check_number(effect, name))

    @property
    def score_variance(self) -> Array:
        return np.array(self._score_variance(self.interim.stage2_variance, 1))

    def _score_variance(self, effect_variance: float, part: int) -> float:
        """Return the variance of the log-rank scores so far (`part` 0) or in the next stage (`part` 1).

        It is V e (1 − e), for the `effect_variance` V and the propensity e. Where the event rate is
        known, it is the geometric mean of that and the rate.
        """
        chance = self.utility.stage1_propensity
        unexplained = effect_variance * chance * (1 - chance)
        if self.interim.event_rates is None:
            return unexplained
        # This gives the scores the z of the Cox model, whose information is that of all the events.
        return float(np.sqrt(unexplained * self.interim.event_rates[part]))

    def gains(self, n_tested: int, of_hazards: bool) -> Gain:
        later = self.interim.stage2_effect
        so_far, variance = self.interim.so_far
        effects = np.zeros(self.stage - n_tested)
        rates = np.ones(self.stage - n_tested)
        if of_hazards:
            later /= float(self.score_variance)
            so_far /= self._score_variance(variance, 0)
        if of_hazards and self.interim.event_rates is not None:
            rates[-1] = self.interim.event_rates[1] / self.interim.event_rates[0]
        effects[-1] = later - so_far
        return Gain(effects, rates)

    def trend_note(self, stages: str) -> str:
        return f" The trend adds nothing for any enrichment of {stages}."

    def prospects(self, populations: Populations) -> Array:
        return np.zeros((1, len(populations.names)))

    def reasons(self) -> list[str]:
        return []

    def later_effects(self, effect: Array, n_tested: int) -> Array:
        return np.full(self.stage - n_tested, effect)

    def forecast(self, estimand: str, remainder: Remainder) -> Forecast:
        check_estimand(estimand)
        if estimand == "baseline":
            raise ValueError(f"Stage {self.stage} of a tilt adds nothing to the baseline estimand.")
        if estimand == "weighted":
            raise ValueError(
                "Conditional power is not available for the weighted estimand, whose weights are "
                'learned from outcomes still to come. Use estimand="enrolled" for it.'
            )
        assumed = assumed_difference(self.score_variance, remainder)
        effect = self.interim.stage2_effect if assumed is None else float(assumed)
        pending = effect if remainder.of_hazards else None
        return self.interim.forecast(remainder.n_subjects, effect, remainder.maturity, pending)

    def true_effect(
        self, plan: EstimatorPlan, looks: Sequence[tuple[Any, Reference]], sizes: Array
    ) -> TrueValues:
        if plan.estimand == "enrolled":
            means = np.average(stage_means(looks), axis=0, weights=sizes)
        else:
            means = looks[-1][1].accepted_means()
        return TrueValues(plan.comparison.effect(means[None]))

    def null_populations(self, plan: ClosedPlan, reference: Reference) -> Array:
        return reference.null_populations(plan, self.members(self.family(plan), reference.X))

    def cautions(self) -> list[str]:
        """Return what a reader of the plan must know. A report shows these sentences."""
        return self.warnings()

    def warnings(self) -> list[str]:
        """Return a message if the subjects so far show clear harm on average.

        The statistic is z = direction * mean / sqrt(variance / n), over the n effect scores so far.
        """
        mean, variance = self.interim.so_far
        stderr = np.sqrt(variance / self.interim.n_outcomes)
        if not self.direction * mean < -_CLEAR_HARM * stderr:
            return []
        return [describe_harm(abs(mean) / stderr, self.direction)]

    def objective(self, subgroup: Any) -> None:
        return None
