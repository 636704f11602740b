"""A fitted tilt. The modules beside this one do the work of its longer methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skenrich._data.populations import BASELINE
from skenrich._data.problems import quiet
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
from skenrich._tilt import reading, swaps, words
from skenrich._tilt.fitting.calibration import acceptance, is_favoured
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.surfaces import Surfaces, Utility
from skenrich._tilt.mode import ScoredAnalyser, check_estimand, family_of
from skenrich._typing import Array

N_PROBES = 64
_MAX_PROBE_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class TiltRule(ScoredAnalyser):
    """Accept a candidate with probability min(1, exp((ĝ(x) − cap) / λ)).

    `rows` are those on which to probe the models; None means that they can be made up.
    """

    surfaces: Surfaces
    utility: Utility
    penalty: float
    cap: float
    interim: TiltInterim
    rows: Any
    kept = None
    has_stopped = False

    with_propensities = with_planned_propensity
    compared_with_plan = reading.compared_with_plan
    claim_evidence = reading.claim_evidence
    claim_power = claims.claim_power
    swapper = swaps.swapper
    summary = words.summarise_rule
    cautions = words.plan_cautions
    whom = words.whom
    plan_passage = words.plan_facts
    diagnostics = words.diagnostics
    titles = words.titles
    claim_notes = words.claim_notes
    claim_workings = words.claim_workings
    read_as = words.read_as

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

    def in_units(self, units: Units) -> Self:
        return replace(self, interim=self.interim.scaled(units.factor))

    @property
    def example_rows(self) -> Any:
        return self.rows

    @property
    def can_forecast_claims(self) -> bool:
        return self.interim.favoured is not None  # format 1 did not keep it

    def counted(self) -> None:
        return None

    def read_effect(self, effect: Any, name: str) -> Array:
        return np.array(check_number(effect, name))

    @property
    def score_variance(self) -> Array:
        return np.array(self._score_variance(self.interim.stage2_variance, 1))

    def _score_variance(self, effect_variance: float, part: int) -> float:
        """So far (0) or in the next stage (1)."""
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

    @property
    def choices(self) -> list[Any]:
        return []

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
        assumed = assumed_difference(self, remainder)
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

    def family(self, plan: ClosedPlan) -> Populations:
        return family_of(plan.populations)

    def members(self, populations: Populations, X: Covariates) -> Array:
        favoured = self.favours(self.enrolment(X).acceptance)
        return np.column_stack([favoured | (name == BASELINE) for name in populations.names])

    def warnings(self) -> list[str]:
        return []

    def objective(self, subgroup: Any) -> None:
        return None

    def columns_read(self, n_columns: int) -> list[int]:
        return list(range(n_columns))

    def favours(self, acceptance: Array) -> Array:
        """Whether a chance of acceptance is at least the mean one: a density ratio of 1 or more."""
        return is_favoured(acceptance, self.acceptance_rate)

    @property
    def is_ours(self) -> bool:
        """Whether it screens without any model or function of a user's."""
        return self.surfaces.is_ours and isinstance(self.utility.kind, str)

    def effect(self, X: Covariates) -> Array:
        return self.surfaces.effect(X)

    def variances(self, X: Covariates) -> Array:
        return self.surfaces.variances(X)

    def _utility(self, X: Covariates) -> tuple[Array, Array]:
        effect = self.effect(X)
        variances = (
            self.surfaces.compact_variances(X) if self.utility.needs_variance else np.empty((0, 2))
        )
        return self.utility(effect, variances, X)

    def enrolment(self, X: Covariates) -> Enrolment:
        utility, propensity = self._utility(X)
        return Enrolment(acceptance(utility, self.cap, self.penalty), propensity)

    def priority(self, X: Covariates) -> Array:
        return self._utility(X)[0]

    def attributes(self) -> dict[str, Any]:
        return {
            "cate_learner_": self.surfaces.cate_learner,
            "penalty_": self.penalty,
            "kl_divergence_": self.interim.kl_divergence,
            "effective_sample_size_": self.interim.effective_sample_size,
            "n_missing_": sum(self.stage_sizes) - self.interim.n_outcomes,
        }

    def probe_rows(self) -> Any:
        """The rows that `replay` predicts."""
        if self.rows is not None:
            return self.rows
        encoder = self.surfaces.variance_model.encoder
        if encoder is None:  # a flat design reads no column
            return np.zeros((1, 1))
        width = len(encoder.numeric) + len(encoder.levels)
        return encoder.make_up(min(N_PROBES, max(_MAX_PROBE_CELLS // width, 4)))

    def replay(self) -> dict[str, list[float]]:
        """What the models give for the probe rows, here and now."""
        X = Covariates(self.probe_rows())
        with quiet():
            utility, propensity = self._utility(X)
            values = {"effect": self.effect(X), "utility": utility, "propensity": propensity}
        return {name: column.tolist() for name, column in values.items()}

    def state(self) -> dict[str, Any]:
        kind = self.utility.kind if isinstance(self.utility.kind, str) else "function"
        interim = self.interim._asdict()
        if (
            self.interim.event_rates is None
        ):  # so that other fingerprints stay as they were released
            del interim["event_rates"]
        return {
            "kind": "tilt",
            "utility": vars(self.utility) | {"kind": kind},
            "penalty": self.penalty,
            "cap": self.cap if np.isfinite(self.cap) else None,
            "interim": interim,
            "probe_rows": "made up" if self.is_ours else "Stage 1",
            "probes": self.replay(),
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], surfaces: Surfaces, function: Any, rows: Any
    ) -> "TiltRule":
        """Restore the rule as it was locked, around its models and any utility `function`."""
        utility = Utility(**state["utility"] | ({"kind": function} if callable(function) else {}))
        cap = -np.inf if state["cap"] is None else state["cap"]
        return cls(surfaces, utility, state["penalty"], cap, TiltInterim(**state["interim"]), rows)
