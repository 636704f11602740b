"""A fitted tilt. The modules beside this one do the work of its longer methods."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from skenrich._data.populations import BASELINE
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import (
    Enrolment,
)
from skenrich._plan.plan import ClosedPlan
from skenrich._tilt import reading, swaps, words
from skenrich._tilt.fitting.calibration import acceptance, is_favoured
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.surfaces import Surfaces, Utility
from skenrich._tilt.learned_rule import LearnedRule
from skenrich._tilt.mode import family_of
from skenrich._typing import Array

N_PROBES = 64
_MAX_PROBE_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class TiltRule(LearnedRule):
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

    claim_evidence = reading.claim_evidence
    swapper = swaps.swapper
    summary = words.summarise_rule
    whom = words.whom
    plan_passage = words.plan_facts
    diagnostics = words.diagnostics
    titles = words.titles
    claim_notes = words.claim_notes
    claim_workings = words.claim_workings
    read_as = words.read_as

    @property
    def example_rows(self) -> Any:
        return self.rows

    @property
    def choices(self) -> list[Any]:
        return []

    def family(self, plan: ClosedPlan) -> Populations:
        return family_of(plan.populations)

    def members(self, populations: Populations, X: Covariates) -> Array:
        favoured = self.favours(self.enrolment(X).acceptance)
        return np.column_stack([favoured | (name == BASELINE) for name in populations.names])

    def cautions(self) -> list[str]:
        return [*super().cautions(), *words.plan_cautions(self)]

    def step_cautions(self, raw: Covariates, features: Covariates) -> list[str]:
        return []

    def overruled(self, names: list[Any]) -> Self:
        return self  # a tilt has no populations to choose among

    def claimed(self, plan: ClosedPlan, statistics: Array) -> Array:
        procedure: Any = plan.procedure
        return np.asarray(procedure.adjust(ndtr(-statistics)) <= plan.alpha)

    def columns_read(self, n_columns: int) -> list[int]:
        return list(range(n_columns))

    def favours(self, acceptance: Array) -> Array:
        """Return whether each chance of acceptance is at least the mean: a density ratio of 1 or more."""
        return is_favoured(acceptance, self.acceptance_rate)

    @property
    def is_ours(self) -> bool:
        """Whether the rule screens without any model or function of a user's."""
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
        """Return the rows that `replay` predicts: stored Stage 1 rows, or else made-up ones."""
        if self.rows is not None:
            return self.rows
        encoder = self.surfaces.variance_model.encoder
        if encoder is None:  # a flat design reads no column
            return np.zeros((1, 1))
        width = len(encoder.numeric) + len(encoder.levels)
        return encoder.make_up(min(N_PROBES, max(_MAX_PROBE_CELLS // width, 4)))

    def replay(self) -> dict[str, list[float]]:
        """Return the effects, utilities and propensities that the models now give for the probe rows."""
        X = Covariates(self.probe_rows())
        with quiet():
            utility, propensity = self._utility(X)
            values = {"effect": self.effect(X), "utility": utility, "propensity": propensity}
        return {name: column.tolist() for name, column in values.items()}

    def state(self) -> dict[str, Any]:
        kind = self.utility.kind if isinstance(self.utility.kind, str) else "function"
        interim = self.interim._asdict()
        # Leave out an unused field, so that other designs keep their released fingerprints.
        if self.interim.event_rates is None:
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
