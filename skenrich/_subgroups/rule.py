"""A fitted subgroup design. The modules beside this one do the work of its longer methods."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates
from skenrich._plan.evidence import Populations, Strata
from skenrich._plan.mode import Enrolment, with_planned_propensity
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.tally import Tally
from skenrich._stats.arms import effect_variance
from skenrich._stats.batching import stack
from skenrich._stats.cells import Cells, Units
from skenrich._stats.populations import Schedule, divergence
from skenrich._subgroups import claim_power as claims
from skenrich._subgroups import estimate, outlook, reading, truth, words
from skenrich._subgroups.evidence import prospects_of, strata_of
from skenrich._subgroups.mode import SubgroupMode, family_of
from skenrich._subgroups.policies.policy import (
    PLAN_FIELDS,
    Choice,
    Interim,
    Measures,
    Policy,
    StagePlan,
    StageSummary,
)
from skenrich._typing import Array


@dataclass(frozen=True)
class SubgroupRule(SubgroupMode):
    """A plan over labelled subgroups, and the interim data behind it, as a batch of one."""

    subgroups: Subgroups
    policy: Policy
    interim: Interim
    plan: StagePlan
    example_rows = None
    can_forecast_claims = True

    with_propensities = with_planned_propensity
    reduce = reading.reduce
    analyse = estimate.analyse
    read_effect = outlook.read_effect
    gains = outlook.gains
    later_effects = outlook.later_effects
    forecast = outlook.forecast_estimate
    claim_power = claims.claim_power
    true_effect = truth.true_effect
    null_populations = truth.null_populations
    summary = words.summarise_rule
    warnings = words.plan_warnings
    cautions = words.plan_cautions
    whom = words.whom
    plan_passage = words.plan_sheet
    objective = words.objective
    titles = words.titles
    claim_notes = words.claim_notes
    claim_workings = words.claim_workings

    @property
    def acceptance_rate(self) -> float:
        return min(float(1 / self.plan.density_ratio.max()), 1.0)

    @property
    def stage(self) -> int:
        return len(self.interim.stages) + 1

    @property
    def schedule(self) -> Schedule:
        return self.interim.schedule

    @property
    def stage_sizes(self) -> list[int]:
        return [int(stage.enrolled.sum()) for stage in self.interim.stages]

    @property
    def n_stage2(self) -> int:
        return self.schedule.planned(self.stage_sizes[0], self.stage)

    @property
    def adapts_propensity(self) -> bool:
        return self.policy.adapts_propensity

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        return float(self.interim.propensity.min()), float(self.interim.propensity.max())

    @property
    def choices(self) -> list[Any]:
        return list(self.policy.family or {})

    @property
    def kept(self) -> Array | None:
        return self.policy.kept(self.plan)

    @property
    def has_stopped(self) -> bool:
        return self.plan.choice is not None and not self.plan.choice.kept.any()

    def prospects(self, populations: Populations) -> Array:
        return prospects_of(populations, self.policy, self.plan)

    def reasons(self) -> list[str]:
        return self.policy.notes(self.interim, self.plan) if self.drops_populations else []

    @property
    def score_variance(self) -> Array:
        return np.asarray(self.interim.parameters.variances.mean(axis=2))

    @property
    def stratum_labels(self) -> Strata:
        return strata_of(self.subgroups)

    def strata(self, X: Covariates) -> Array:
        return X.codes(self.subgroups)

    def enrolment(self, X: Covariates) -> Enrolment:
        codes = self.strata(X)
        return Enrolment(self.plan.acceptance[0][codes], self.plan.propensity[0][codes])

    def effect(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.effects[0, self.strata(X)])

    def variances(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.variances[0, self.strata(X)])

    def priority(self, X: Covariates) -> Array:
        return self.direction * self.effect(X)

    def family(self, plan: ClosedPlan) -> Populations:
        return family_of(plan, self.policy, self.subgroups)

    def members(self, populations: Populations, X: Covariates) -> Array:
        return np.asarray(np.array(populations.members).T[self.strata(X)])

    def step_cautions(self, raw: Covariates, features: Covariates) -> list[str]:
        return []

    def overruled(self, names: list[Any]) -> Self:
        kept = np.array([[name in names for name in self.choices]])
        choice = self.plan.choice
        if choice is None and len(names) > 1:
            raise ValueError(f"This design enrols one population of its family; got {names}.")
        if self.interim.kept and (kept & ~self.interim.kept[-1]).any():
            raise ValueError(
                f"{names} holds a population that an earlier look dropped. It stays dropped."
            )
        plan = self.policy.plan_keeping(self.interim, kept)
        return replace(self, plan=replace(plan, choice=choice and choice._replace(kept=kept)))

    def in_units(self, units: Units) -> Self:
        stages = tuple(
            StageSummary(stage.cells.in_units(units), stage.enrolled)
            for stage in self.interim.stages
        )
        interim = replace(self.interim, stages=stages, earlier=None)
        direction = -self.direction if units.factor < 0 else self.direction
        return replace(self, interim=interim, policy=replace(self.policy, direction=direction))

    def counted(self) -> Tally:
        cells = stack([stage.cells for stage in self.interim.stages])
        return Tally(cells.count, cells.count, cells.mean, cells.squares, binary=False)

    def diagnostics(self) -> dict[str, str]:
        return {}

    def trend_note(self, stages: str) -> str:
        return ""

    def columns_read(self, n_columns: int) -> list[int]:
        return sorted(self.subgroups.positions)

    def read_as(self, position: int) -> str:
        return "subgroup labels" if position in self.subgroups.positions else "not used"

    def swapper(self, candidates: Covariates) -> None:
        return None

    def attributes(self) -> dict[str, Any]:
        plan = self.plan
        parameters = self.interim.parameters
        arrays = {
            "prevalence_": plan.prevalence,
            "effects_": parameters.effects,
            "variances_": effect_variance(parameters.variances, plan.propensity),
            "mixture_": plan.mixture,
            "stage2_mixture_": np.zeros_like(plan.mixture)
            if self.has_stopped
            else plan.stage2_mixture,
            "stage2_propensity_": plan.propensity,
        }
        return {
            **{name: values[0].copy() for name, values in arrays.items()},
            "subgroups_": self.subgroups.array(),
            "kl_divergence_": divergence(plan.density_ratio, plan.prevalence),
            "n_missing_": sum(self.stage_sizes) - int(self.interim.cells.count.sum()),
            **self.policy.attributes(self.interim, plan),
        }

    def state(self) -> dict[str, Any]:
        interim = self.interim
        known = interim.known_prevalence
        first, *later = map(_describe, interim.stages)
        state = {
            "kind": "subgroups",
            "columns": self.subgroups.positions,
            "labels": self.subgroups.labels,
            "policy": self.policy.state(),
            "interim": first | {"propensity": interim.propensity[0]},
            "known_prevalence": None if known is None else known[0],
            "plan": {name: getattr(self.plan, name)[0] for name in PLAN_FIELDS},
        }
        if self.schedule.n_stages > 2:
            state |= {"looks": list(self.schedule.looks), "later_stages": later}
        choice = self.plan.choice
        if choice is not None:
            state["kept"] = [kept[0] for kept in (*interim.kept, choice.kept)]
            state["advised"] = choice.advised[0]
            state["measures"] = {name: x[0] for name, x in choice.measures._asdict().items()}
        return state

    @classmethod
    def from_state(
        cls, state: dict[str, Any], columns: list[Any], kind: Any, shown: list[int] | None = None
    ) -> "SubgroupRule":
        """Restore the rule as it was locked, with a policy of this `kind`. Nothing is optimised."""
        names = [columns[position] for position in state["columns"]]
        stages = tuple(map(_restore, [state["interim"], *state.get("later_stages", [])]))
        propensity = np.array([state["interim"]["propensity"]], float)
        schedule = Schedule(tuple(state.get("looks", [state["policy"]["stage1_fraction"]])))
        labels = state["labels"]
        known = state["known_prevalence"]
        known = None if known is None else np.array([known], float)
        arrays: dict[str, Any] = {
            name: np.array([state["plan"][name]], float) for name in PLAN_FIELDS
        }
        plan = StagePlan(**arrays)
        looks = tuple(np.array([kept], bool) for kept in state.get("kept", []))
        if looks:
            measures = {name: np.array([x], float) for name, x in state["measures"].items()}
            choice = Choice(looks[-1], np.array([state["advised"]], bool), Measures(**measures))
            plan = replace(plan, choice=choice)
        return cls(
            Subgroups(state["columns"], names, labels, shown or list(range(len(labels)))),
            kind(**state["policy"]),
            Interim(stages, propensity, known, schedule, kept=looks[:-1]),
            plan,
        )


def _describe(stage: StageSummary) -> dict[str, Array]:
    shape = stage.cells.count.shape
    cells = {name: np.broadcast_to(x, shape)[0] for name, x in vars(stage.cells).items()}
    return cells | {"enrolled": stage.enrolled[0]}


def _restore(stored: dict[str, Any]) -> StageSummary:
    arrays = {name: np.array([x], float) for name, x in stored.items() if name != "propensity"}
    enrolled = arrays.pop("enrolled")
    return StageSummary(Cells(**arrays), enrolled)
