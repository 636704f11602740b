"""A subgroup design: its checked settings, and its fitted rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skenrich._data.plausibility import warn_of_arms, warn_of_counts
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.rule import Enrolment
from skenrich._design.table import tabulate, warn_of_constant_cells
from skenrich._stats.arms import effect_variance
from skenrich._stats.cells import Cells
from skenrich._stats.populations import divergence, planned_stage2
from skenrich._subgroups.policy import Interim, Plan, Policy
from skenrich._typing import Array

_PLAN_FIELDS = ("prevalence", "mixture", "stage2_mixture", "propensity", "target")


@dataclass(frozen=True)
class SubgroupBlueprint:
    """How to plan Stage 2 over the subgroups in some columns."""

    policy: Policy
    subgroup: Any
    prevalence: Any

    @property
    def stage1_fraction(self) -> float:
        """κ."""
        return self.policy.stage1_fraction

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""
        return self.policy.direction

    def known_prevalence(self, subgroups: Subgroups) -> Array | None:
        """The baseline shares as a batch of one, if they were given."""
        return None if self.prevalence is None else subgroups.read_prevalence(self.prevalence)[None]

    def fit(self, trial: Trial, observed: Array) -> "SubgroupRule":
        """Make the interim decision."""
        subgroups, codes = Subgroups.learn(trial.X.table, self.subgroup)
        labels, known = subgroups.labels, self.known_prevalence(subgroups)
        table = tabulate(codes, trial, observed, labels, higher=True)
        enrolled = table.enrolled[:1].sum(axis=2)
        interim = Interim(table.cells[0], enrolled, table.propensity[:1], known)

        warn_of_constant_cells(interim.cells, labels)
        warn_of_arms(table.enrolled[0], table.propensity[0], labels, stage=1)
        if known is not None:
            subject = "Stage 1 counts are implausible under prevalence"
            advice = "Check its shares and their order, or leave prevalence=None."
            warn_of_counts(enrolled[0], known[0], labels, subject, advice)
        return SubgroupRule(subgroups, self.policy, interim, self.policy.plan(interim.parameters))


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
    def n_stage2(self) -> int:
        return planned_stage2(int(self.interim.enrolled.sum()), self.policy.stage1_fraction)

    @property
    def shows_no_benefit(self) -> bool:
        """Whether no population that the design could choose had a benefit at the interim."""
        return bool(self.policy.best_benefit(self.interim.parameters, self.plan)[0] <= 0)

    def effect(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.effects[0, self.subgroups.codes(X.table)])

    def variances(self, X: Covariates) -> Array:
        return np.asarray(self.interim.parameters.variances[0, self.subgroups.codes(X.table)])

    def enrolment(self, X: Covariates) -> Enrolment:
        codes = self.subgroups.codes(X.table)
        return Enrolment(self.plan.acceptance[0][codes], self.plan.propensity[0][codes])

    def priority(self, X: Covariates) -> Array:
        return self.direction * self.effect(X)

    def strata(self, X: Covariates) -> Array:
        return self.subgroups.codes(X.table)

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
        attributes["n_missing_"] = int(self.interim.enrolled.sum() - self.interim.cells.count.sum())
        bound = self.policy.penalty_bound(parameters, plan)
        if bound is not None:
            attributes["penalty_bound_"] = float(bound[0])
        return attributes

    def state(self) -> dict[str, Any]:
        interim, shape = self.interim, self.interim.cells.count.shape
        cells = {k: np.broadcast_to(v, shape)[0] for k, v in vars(interim.cells).items()}
        plan = {name: getattr(self.plan, name)[0] for name in _PLAN_FIELDS}
        known = interim.known_prevalence
        return {
            "kind": "subgroups",
            "columns": self.subgroups.positions,
            "labels": self.subgroups.labels,
            "policy": dict(vars(self.policy)),
            "interim": cells
            | {"enrolled": interim.enrolled[0], "propensity": interim.propensity[0]},
            "known_prevalence": None if known is None else known[0],
            "plan": plan,
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], columns: list[Any], kind: Any, shown: list[int] | None = None
    ) -> "SubgroupRule":
        """Restore the rule as it was locked, with a policy of this `kind`. Nothing is optimised."""
        names = [columns[position] for position in state["columns"]]
        moments = {name: np.array([values], float) for name, values in state["interim"].items()}
        enrolled, propensity = moments.pop("enrolled"), moments.pop("propensity")
        labels, known = state["labels"], state["known_prevalence"]
        known = None if known is None else np.array([known], float)
        return cls(
            Subgroups(state["columns"], names, labels, shown or list(range(len(labels)))),
            kind(**state["policy"]),
            Interim(Cells(**moments), enrolled, propensity, known),
            Plan(*(np.array([state["plan"][name]], float) for name in _PLAN_FIELDS)),
        )
