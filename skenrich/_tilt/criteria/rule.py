"""The fitted rule of a criteria design, which screens candidates without any model."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from skenrich._data.populations import BASELINE
from skenrich._data.problems import is_quiet, quiet, rows_of, warn
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import Enrolment
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.evidence import Evidence
from skenrich._summary import in_words
from skenrich._tilt import reading
from skenrich._tilt.claims import FAVOURED
from skenrich._tilt.criteria import checks, words
from skenrich._tilt.criteria.claims import FAMILY, NAMES, CriteriaMode
from skenrich._tilt.criteria.conditions import Condition, Criteria
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.surfaces import Utility
from skenrich._tilt.learned_rule import LearnedRule
from skenrich._typing import Array


@dataclass(frozen=True, eq=False)
class CriteriaRule(CriteriaMode, LearnedRule):
    """A rule that accepts exactly the candidates who meet the criteria."""

    criteria: Criteria
    considered: str  # the best region, even if everyone was kept
    powers: list[float]  # the predictive power of that region's claim, and of everyone's
    alpha: float
    utility: Utility
    interim: TiltInterim
    effects: list[float]  # the expected effect outside the criteria, and within them
    arm_variances: list[float]
    cate_learner: Any  # None once locked, unless it is plain data
    example_rows = None

    summary = words.summarise_rule
    whom = words.whom
    plan_passage = words.plan_facts
    diagnostics = words.diagnostics
    titles = words.titles
    claim_notes = words.claim_notes
    claim_workings = words.claim_workings

    @property
    def enriches(self) -> bool:
        """Whether the criteria exclude anyone."""
        return bool(self.criteria.conditions)

    @property
    def choices(self) -> list[Any]:
        return NAMES

    @property
    def kept(self) -> Array:
        return np.array([[self.enriches, not self.enriches]])

    def overruled(self, names: list[Any]) -> Self:
        if names == [FAVOURED if self.enriches else BASELINE]:
            return self
        if names != [BASELINE]:
            raise ValueError(
                f"Criteria can give way only to {BASELINE!r}, and cannot be written by hand."
            )
        interim = self.interim._replace(
            acceptance_rate=1.0,
            kl_divergence=0.0,
            stage2_effect=self.interim.baseline_effect,
            favoured=[self.interim.baseline_effect, self.interim.baseline_variance],
        )
        return replace(
            self, criteria=Criteria(), interim=interim, effects=[interim.baseline_effect] * 2
        )

    def step_cautions(self, raw: Covariates, features: Covariates) -> list[str]:
        return checks.step_cautions(self.criteria, raw, features)

    def enrolment(self, X: Covariates) -> Enrolment:
        are_met = self.criteria.are_met(X)
        if not is_quiet():
            with quiet():
                are_undecided = self.criteria.are_undecided(X)
            if are_undecided.any():
                warn(
                    f"{in_words(self.criteria.required)} must be known to meet the criteria, but a value is "
                    f"missing in {rows_of(are_undecided)}. These candidates are not eligible."
                )
        return Enrolment(1.0 * are_met, np.full(len(X), self.utility.stage1_propensity))

    def effect(self, X: Covariates) -> Array:
        return np.where(self.criteria.are_met(X), self.effects[1], self.effects[0])

    def variances(self, X: Covariates) -> Array:
        return np.tile(self.arm_variances, (len(X), 1))

    def priority(self, X: Covariates) -> Array:
        return 1.0 * self.criteria.are_met(X)

    def family(self, plan: ClosedPlan) -> Populations:
        return FAMILY

    def members(self, populations: Populations, X: Covariates) -> Array:
        return np.column_stack([self.criteria.are_met(X), np.ones(len(X), bool)])

    def claim_evidence(
        self, plan: ClosedPlan, subjects: Trial
    ) -> tuple[Populations, list[Evidence]]:
        is_late = subjects.stage == 2
        with quiet():
            is_eligible = self.criteria.are_met(subjects.X)
        checks.warn_of_enrolment(self.criteria, subjects.X, is_eligible, is_late)
        weights = {
            FAVOURED: 1.0 * (is_late & is_eligible & self.enriches),
            BASELINE: 1.0 * (~is_late | (not self.enriches)),
        }
        return FAMILY, reading.stage_evidence(self, plan, subjects, weights, NAMES)

    def claimed(self, plan: ClosedPlan, statistics: Array) -> Array:
        procedure: Any = plan.procedure
        late, early = statistics.T
        return np.asarray((ndtr(-late)[:, None] <= procedure.thresholds(early)) & self.kept)

    def columns_read(self, n_columns: int) -> list[int]:
        return sorted({condition.position for condition in self.criteria.conditions})

    def read_as(self, position: int) -> str:
        own = [str(x) for x in self.criteria.conditions if x.position == position]
        return " and ".join(own) or "not used"

    def swapper(self, candidates: Covariates) -> None:
        return None

    def attributes(self) -> dict[str, Any]:
        return {
            "criteria_": str(self.criteria),
            "criteria_columns_": self.criteria.names,
            "cate_learner_": self.cate_learner,
            "kl_divergence_": self.interim.kl_divergence,
            "n_missing_": sum(self.stage_sizes) - self.interim.n_outcomes,
        }

    def state(self) -> dict[str, Any]:
        return {
            "kind": "criteria",
            "criteria": str(self.criteria),
            "conditions": [asdict(condition) for condition in self.criteria.conditions],
            "considered": self.considered,
            "powers": self.powers,
            "alpha": self.alpha,
            "utility": vars(self.utility),
            "interim": self.interim._asdict(),
            "effects": self.effects,
            "arm_variances": self.arm_variances,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], cate_learner: Any) -> "CriteriaRule":
        """Restore the rule as it was locked."""
        return cls(
            criteria=Criteria(tuple(Condition(**fields) for fields in state["conditions"])),
            considered=state["considered"],
            powers=state["powers"],
            alpha=state["alpha"],
            utility=Utility(**state["utility"]),
            interim=TiltInterim(**state["interim"]),
            effects=state["effects"],
            arm_variances=state["arm_variances"],
            cate_learner=cate_learner,
        )
