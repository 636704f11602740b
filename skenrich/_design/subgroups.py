"""A subgroup design: its checked settings, and its fitted rule."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from skenrich._data.plausibility import warn_of_arms, warn_of_counts
from skenrich._data.populations import check_dunnett, read_populations
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.rule import Enrolment
from skenrich._design.table import tabulate, warn_of_constant_cells
from skenrich._stats.arms import effect_variance
from skenrich._stats.cells import Cells, Units
from skenrich._stats.populations import Schedule, divergence
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._subgroups.evidence import expected_gain
from skenrich._subgroups.penalised import PenalisedPolicy
from skenrich._subgroups.policy import Interim, Plan, Policy, Seen
from skenrich._typing import Array

_PLAN_FIELDS = ("prevalence", "mixture", "stage2_mixture", "propensity", "target")


@dataclass(frozen=True)
class SubgroupBlueprint:
    """How to plan the next stage over the subgroups in some columns."""

    policy: Policy
    schedule: Schedule
    subgroup: Any
    prevalence: Any
    populations: Any = None

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""
        return self.policy.direction

    def known_prevalence(self, subgroups: Subgroups) -> Array | None:
        """The baseline shares as a batch of one, if they were given."""
        return None if self.prevalence is None else subgroups.read_prevalence(self.prevalence)[None]

    def policy_for(self, subgroups: Subgroups) -> Policy:
        """The policy, with any family of populations matched to these subgroups."""
        if not isinstance(self.policy, ClaimPolicy):
            return self.policy
        family = read_populations(self.populations, subgroups)
        check_dunnett(len(family))
        return replace(self.policy, names=list(family), members=list(family.values()))

    def strata(self, X: Covariates) -> Array:
        """The subgroup of each row."""
        return X.codes(X.learn_subgroups(self.subgroup))

    def fit(self, trial: Trial, observed: Array) -> "SubgroupRule":
        """Make the decision at a look."""
        subgroups = trial.X.learn_subgroups(self.subgroup)
        labels, known = subgroups.labels, self.known_prevalence(subgroups)
        table = tabulate(trial.X.codes(subgroups), trial, observed, labels, higher=True)
        interim = Interim(table.seen(), table.propensity[:1], known, self.schedule)

        warn_of_constant_cells(interim.cells, labels)
        warn_of_arms(table.enrolled[0], table.propensity[0], labels, stage=1)
        if known is not None:
            subject = "Stage 1 counts are implausible under prevalence"
            advice = "Check its shares and their order, or leave prevalence=None."
            warn_of_counts(interim.enrolled[0], known[0], labels, subject, advice)
        policy = self.policy_for(subgroups)
        return SubgroupRule(subgroups, policy, interim, policy.decide(interim))


@dataclass(frozen=True)
class SubgroupRule:
    """A plan over labelled subgroups, and the interim data behind it, as a batch of one."""

    subgroups: Subgroups
    policy: Policy
    interim: Interim
    plan: Plan

    @property
    def direction(self) -> int:
        return self.policy.direction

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
        """The subjects that it saw in each stage."""
        return [int(x.enrolled.sum()) for x in self.interim.stages]

    @property
    def n_stage2(self) -> int:
        return self.schedule.planned(self.stage_sizes[0], self.stage)

    @property
    def adapts_propensity(self) -> bool:
        return isinstance(self.policy, PenalisedPolicy) and self.policy.allocation != "fixed"

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        return float(self.interim.propensity.min()), float(self.interim.propensity.max())

    def in_units(self, units: Units) -> Self:
        stages = tuple(Seen(x.cells.in_units(units), x.enrolled) for x in self.interim.stages)
        interim = replace(self.interim, stages=stages, earlier=None)
        direction = -self.direction if units.factor < 0 else self.direction
        return replace(self, interim=interim, policy=replace(self.policy, direction=direction))

    def counted(self) -> tuple[Array, Array, Array]:
        """By stage, subgroup and arm: the outcomes that it saw, their means, and their squares."""
        cells = [stage.cells for stage in self.interim.stages]
        return (
            np.concatenate([x.count for x in cells]),
            np.concatenate([x.mean for x in cells]),
            np.concatenate([x.squares for x in cells]),
        )

    @property
    def expected_gain(self) -> float:
        """How far the effect in its stage should exceed that of the stages so far."""
        return float(expected_gain(self.interim, self.plan)[0])

    @property
    def population(self) -> int | None:
        """The position in the family of the population that a design for a claim chose."""
        if not isinstance(self.policy, ClaimPolicy):
            return None
        return self.policy.members.index((self.plan.stage2_mixture[0] > 0).tolist())

    @property
    def shows_no_benefit(self) -> bool:
        """Whether no population that the design could choose had a benefit at the interim."""
        return bool(self.policy.best_benefit(self.interim, self.plan)[0] <= 0)

    def effect(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.effects[0, X.codes(self.subgroups)])

    def variances(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.variances[0, X.codes(self.subgroups)])

    def enrolment(self, X: Covariates) -> Enrolment:
        codes = X.codes(self.subgroups)
        return Enrolment(self.plan.acceptance[0][codes], self.plan.propensity[0][codes])

    def priority(self, X: Covariates) -> Array:
        return self.direction * self.effect(X)

    def strata(self, X: Covariates) -> Array:
        return X.codes(self.subgroups)

    def attributes(self) -> dict[str, Any]:
        plan, parameters = self.plan, self.interim.parameters
        arrays = {
            "prevalence_": plan.prevalence,
            "effects_": parameters.effects,
            "variances_": effect_variance(parameters.variances, plan.propensity),
            "mixture_": plan.mixture,
            "stage2_mixture_": plan.stage2_mixture,
            "stage2_propensity_": plan.propensity,
        }
        attributes: dict[str, Any] = {name: values[0].copy() for name, values in arrays.items()}
        attributes["subgroups_"] = self.subgroups.array()
        attributes["kl_divergence_"] = divergence(plan.density_ratio, plan.prevalence)
        attributes["n_missing_"] = sum(self.stage_sizes) - int(self.interim.cells.count.sum())
        if isinstance(self.policy, ClaimPolicy):
            attributes["populations_"] = list(self.policy.names)
            attributes["population_"] = self.policy.names[self.population or 0]
            attributes["predictive_power_"] = self.policy.prospects(self.interim).power[0]
        bound = self.policy.penalty_bound(parameters, plan) if self.schedule.n_stages == 2 else None
        if bound is not None:
            attributes["penalty_bound_"] = float(bound[0])
        return attributes

    def state(self) -> dict[str, Any]:
        interim, known = self.interim, self.interim.known_prevalence
        first, *later = map(_describe, interim.stages)
        state = {
            "kind": "subgroups",
            "columns": self.subgroups.positions,
            "labels": self.subgroups.labels,
            "policy": asdict(self.policy),
            "interim": first | {"propensity": interim.propensity[0]},
            "known_prevalence": None if known is None else known[0],
            "plan": {name: getattr(self.plan, name)[0] for name in _PLAN_FIELDS},
        }
        if self.schedule.n_stages > 2:
            state |= {"looks": list(self.schedule.looks), "later_stages": later}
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
        labels, known = state["labels"], state["known_prevalence"]
        known = None if known is None else np.array([known], float)
        return cls(
            Subgroups(state["columns"], names, labels, shown or list(range(len(labels)))),
            kind(**state["policy"]),
            Interim(stages, propensity, known, schedule),
            Plan(*(np.array([state["plan"][name]], float) for name in _PLAN_FIELDS)),
        )


def _describe(stage: Seen) -> dict[str, Array]:
    shape = stage.cells.count.shape
    cells = {name: np.broadcast_to(x, shape)[0] for name, x in vars(stage.cells).items()}
    return cells | {"enrolled": stage.enrolled[0]}


def _restore(stored: dict[str, Any]) -> Seen:
    arrays = {name: np.array([x], float) for name, x in stored.items() if name != "propensity"}
    enrolled = arrays.pop("enrolled")
    return Seen(Cells(**arrays), enrolled)
