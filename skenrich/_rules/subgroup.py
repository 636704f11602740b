"""The fitted rule of a subgroup design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import warn
from skenrich._data.subgroups import Subgroups
from skenrich._rules import plausibility, wording
from skenrich._rules.protocol import Analysis, Enrolment, Options, Population
from skenrich._rules.subgroup_analysis import analyse_subgroups
from skenrich._rules.subgroup_cells import tabulate, warn_of_constant_cells
from skenrich._subgroups.analysis import true_value
from skenrich._subgroups.cells import Cells, contrast, effect_variance
from skenrich._subgroups.forecast import Forecast, forecast
from skenrich._subgroups.policy import Interim, Parameters, Plan, Policy, planned_stage2
from skenrich._summary import Summary, summarise
from skenrich._tilt.calibration import divergence
from skenrich._typing import Array


@dataclass(frozen=True)
class SubgroupRule:
    """A plan over labelled subgroups, and the interim data behind it, as a batch of one."""

    subgroups: Subgroups
    policy: Policy
    interim: Interim
    plan: Plan

    default_estimand = "optimal"

    @classmethod
    def fit(
        cls,
        X: Any,
        outcomes: Outcomes,
        observed: Array,
        subgroup: Any,
        prevalence: Any,
        policy: Policy,
    ) -> "SubgroupRule":
        """Make the interim decision."""
        subgroups, codes = Subgroups.learn(X, subgroup)
        labels = subgroups.labels
        known = None if prevalence is None else subgroups.read_prevalence(prevalence)[None]
        table = tabulate(codes, outcomes, observed, labels, higher=True)
        enrolled = table.enrolled[:1].sum(axis=2)
        interim = Interim(table.cells[0], enrolled, table.propensity[:1], known)
        rule = cls(subgroups, policy, interim, policy.plan(interim.parameters))

        warn_of_constant_cells(interim.cells, labels)
        plausibility.warn_of_arms(table.enrolled[0], table.propensity[0], labels, stage=1)
        if known is not None:
            subject = "Stage 1 counts are implausible under prevalence"
            advice = "Check its shares and their order, or leave prevalence=None."
            plausibility.warn_of_counts(enrolled[0], known[0], labels, subject, advice)
        if rule._shows_no_benefit:
            warn(f"{_NO_BENEFIT} Consider stopping for futility, and check greater_is_better.")
        wording.warn_if_costly(rule.acceptance_rate, rule.n_stage2)
        return rule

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
    def _shows_no_benefit(self) -> bool:
        return bool(self.policy.best_benefit(self.interim.parameters, self.plan)[0] <= 0)

    def effect(self, X: Any) -> Array:
        return np.asarray(self.interim.parameters.effects[0, self.subgroups.codes(X)])

    def variances(self, X: Any) -> Array:
        return np.asarray(self.interim.parameters.variances[0, self.subgroups.codes(X)])

    def enrolment(self, X: Any) -> Enrolment:
        codes = self.subgroups.codes(X)
        return Enrolment(self.plan.acceptance[0][codes], self.plan.propensity[0][codes])

    def strata(self, X: Any) -> Array:
        return self.subgroups.codes(X)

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

    def replay(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_state(
        cls, state: dict[str, Any], columns: list[Any], policy: Policy
    ) -> "SubgroupRule":
        """Restore the rule as it was locked. Nothing is optimised again."""
        names = [columns[position] for position in state["columns"]]
        moments = {name: np.array([values], float) for name, values in state["interim"].items()}
        enrolled, propensity = moments.pop("enrolled"), moments.pop("propensity")
        known = state["known_prevalence"]
        known = None if known is None else np.array([known], float)
        return cls(
            Subgroups(state["columns"], names, state["labels"]),
            policy,
            Interim(Cells(**moments), enrolled, propensity, known),
            Plan(*(np.array([state["plan"][name]], float) for name in _PLAN_FIELDS)),
        )

    def summary(self) -> Summary:
        plan, parameters, count = self.plan, self.interim.parameters, self.interim.cells.count
        fitted = self.attributes()
        table = {
            "n": count[0].sum(axis=1).astype(int),
            "effect": parameters.effects[0],
            "stderr": np.sqrt((parameters.variances / count)[0].sum(axis=1)),
            "prevalence": plan.prevalence[0],
            "stage2_share": plan.stage2_mixture[0],
            "overall_share": plan.mixture[0],
            "accept": plan.acceptance[0],
            "treat": plan.propensity[0],
        }
        source = "estimated from Stage 1" if self.interim.known_prevalence is None else "as given"
        notes = [
            "Whom to enrol: accept each candidate with the probability under 'accept' for their "
            "subgroup, and give the treatment with the probability under 'treat'. This moves the "
            f"subgroups from their prevalence ({source}) to the shares shown.",
            wording.screening_note(self.acceptance_rate, self.n_stage2),
            wording.divergence_note(fitted["kl_divergence_"]),
            wording.interim_note(
                int(self.interim.enrolled.sum()), fitted["n_missing_"], self.direction
            ),
            *[_NO_BENEFIT] * self._shows_no_benefit,
        ]
        return summarise(
            pd.DataFrame(table, index=self.subgroups.index()), "Stage 2 plan, by subgroup", notes
        )

    def analyse(self, X: Any, outcomes: Outcomes, options: Options) -> Analysis:
        return analyse_subgroups(
            self.subgroups, self.policy, self.interim, self.plan, X, outcomes, options
        )

    def forecast(self, n_stage2: int, effect: Any, estimand: str) -> Forecast:
        effects = self.interim.parameters.effects
        if effect is not None:
            effects = read_numbers(np.atleast_1d(effect), "effect")[None]
            if effects.size not in (1, len(self.subgroups.labels)) or np.isnan(effects).any():
                raise ValueError(
                    "effect must be one number, or one for each subgroup in subgroups_."
                )
        sizes = int(self.interim.enrolled.sum()), n_stage2
        return forecast(self.interim, self.plan, self.policy, sizes, effects, estimand)

    def truth(self, population: Population) -> Parameters:
        """The true θ of these subgroups in a population."""
        codes, size = self.subgroups.codes(population.X), len(self.subgroups.labels)
        shares = np.bincount(codes, population.weights, size)

        def average(values: Array) -> Array:
            totals = [np.bincount(codes, population.weights * arm, size) for arm in values.T]
            return np.asarray(np.transpose(totals / shares))

        means = average(population.means)
        variances = average(population.variances + (population.means - means[codes]) ** 2)
        prevalence = self.interim.known_prevalence
        if prevalence is None:
            prevalence = shares[None] / shares.sum()
        return Parameters(
            contrast(means)[None], variances[None], prevalence, self.interim.propensity
        )

    def true_effect(self, population: Population, estimand: str, stage1_share: float) -> float:
        return float(
            true_value(self.policy, self.truth(population), self.plan, estimand, stage1_share)[0]
        )


_PLAN_FIELDS = ("prevalence", "mixture", "stage2_mixture", "propensity", "target")
_NO_BENEFIT = (
    "The interim data show no benefit in any population that this design could choose, so the plan "
    "follows noise."
)
