"""The design for a claim: enrol the population of the family that is likeliest to be claimed.

It has a normal hierarchical prior, so each population's benefit has a normal posterior. A claim
needs the remaining stages' z to exceed (z_α − Σ w z) / √(1 − t), where the sum is over the stages
so far, for the least favourable intersection that holds the population, and t is their planned
share. The predictive power averages that chance over the posterior. It is multiplied by the chance
that the next stage has enough subjects in each arm of the population to test it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from skenrich._stats.arms import arm_probabilities, effect_variance
from skenrich._stats.cells import weighted_sum
from skenrich._stats.closure import Intersections
from skenrich._stats.combination import normal_score, subsets
from skenrich._stats.comparison import Comparison
from skenrich._subgroups.cells.analysis import Stage
from skenrich._subgroups.cells.evidence import MIN_LATER_ARM, Family
from skenrich._subgroups.cells.openings import recalled_mixture
from skenrich._subgroups.policies.policy import Interim, Members, Policy, StagePlan, Trace, plan_of
from skenrich._typing import Array
from skenrich._words.enrolment import describe_budget

# An arm that expects this many subjects is as good as sure to have enough.
_AMPLE = 25
# Ties go to the broadest population.
_TIE_PENALTY = 1e-9


class Prospects(NamedTuple):
    """Each population's predictive power, its KL divergence from baseline, and whether it may be chosen."""

    power: Array
    divergence: Array
    allowed: Array


@dataclass(frozen=True)
class ClaimPolicy(Policy):
    """Maximise the predictive power of a claim, less `penalty` (λ) times the divergence from baseline.

    `prior` is the mean and SD of a common effect and the SD of each subgroup's departure from it,
    in standard errors of a plain trial of the planned size.
    """

    penalty: float
    alpha: float
    prior: list[float]
    min_acceptance_rate: float | None
    names: list[Any] = field(default_factory=list)
    members: list[list[bool]] = field(default_factory=list)  # (population, subgroup)

    shifts_shares = False
    chooses_populations = True

    @cached_property
    def populations(self) -> Family:
        """The family of populations, in the form that the closed test takes."""
        return Family(np.array(self.members).T, focused=True)

    @property
    def claim_level(self) -> float:
        return self.alpha

    @property
    def family(self) -> Members:
        return dict(zip(self.names, self.members, strict=True))

    def among(self, read_family: Callable[[], Members], labels: Sequence[Any]) -> Self:
        family = read_family()
        return replace(self, names=list(family), members=list(family.values()))

    def describe(self, family: str) -> list[str]:
        mean, doubt, departure = self.prior
        penalty = ""
        if self.penalty:
            penalty = (
                f", less a penalty of {self.penalty:g} on its Kullback-Leibler divergence from the "
                "general population"
            )
        return [
            f"The next stage enrols one of these populations: {family}. It is the one with the highest "
            f"predictive power of a claim at the one-sided level {self.alpha:g}{penalty}. In standard "
            f"errors of a plain trial, the prior has a common benefit of {mean:g} with an SD of "
            f"{doubt:g}, and departures by subgroup with an SD of {departure:g}.",
            *describe_budget(self.min_acceptance_rate),
        ]

    def attributes(self, interim: Interim, plan: StagePlan) -> dict[str, Any]:
        return {
            "populations_": list(self.names),
            "population_": self._enrolled(plan),
            "predictive_power_": self.prospects(interim).power[0],
        }

    def notes(self, interim: Interim, plan: StagePlan) -> list[str]:
        prospects = self.prospects(interim)
        chances = []
        for index, name in enumerate(self.names):
            remark = "" if prospects.allowed[0, index] else " (beyond the screening budget)"
            chances.append(f"{name!r} {prospects.power[0, index]:.2f}{remark}")
        return [
            f"Stage {len(interim.stages) + 1} enrols the population {self._enrolled(plan)!r}. The "
            f"predictive power of a claim at the one-sided level {self.alpha:g}, for each "
            f"population if it were the one enrolled, is: {'; '.join(chances)}."
        ]

    def kept(self, plan: StagePlan) -> Array:
        is_enrolled = ((plan.stage2_mixture > 0)[..., None] == self.populations.members).all(axis=1)
        return np.asarray(is_enrolled)

    def _enrolled(self, plan: StagePlan) -> Any:
        return self.names[int(self.kept(plan)[0].argmax())]

    def unmet(self, acceptance_rate: float) -> list[str]:
        budget = self.min_acceptance_rate
        if budget is None or acceptance_rate >= budget - 1e-9:
            return []
        return [f"No population of the family is as broad as min_acceptance_rate={budget:g}."]

    def trace(self, interim: Interim, plan: StagePlan, subgroup: int) -> Trace:
        power, divergence, allowed = self.prospects(interim)
        columns = {
            "objective": power[0] - self.penalty * divergence[0],
            "predictive_power": power[0],
            "feasible": allowed[0],
        }
        return Trace(self.penalty, columns)

    def work(self, base: int, n_subgroups: int) -> int:
        return max(base, (1 << len(self.names)) // 8)

    def decide(self, interim: Interim) -> StagePlan:
        chosen = self.populations.members.T[self.choose(self.prospects(interim))]
        stage2 = np.multiply(interim.prevalence, chosen, order="F")
        return plan_of(
            interim.parameters, interim.progress, stage2 / stage2.sum(axis=1, keepdims=True)
        )

    def choose(self, prospects: Prospects) -> Array:
        """Return the position in the family of each trial's best allowed population."""
        value = prospects.power - (self.penalty + _TIE_PENALTY) * prospects.divergence
        return np.asarray(np.where(prospects.allowed, value, -np.inf).argmax(axis=1))

    def prospects(self, interim: Interim) -> Prospects:
        """Return each population's predictive power, if it is enrolled from now to the end."""
        parameters = interim.parameters
        schedule = interim.schedule
        weights = self.populations.weights(interim.prevalence)  # (batch, subgroup, population)
        n_subjects = interim.enrolled.sum(axis=1, keepdims=True) / schedule.looks[0]
        rest = 1 - interim.progress.share
        variances = effect_variance(parameters.variances, parameters.propensity)
        unit = weighted_sum(interim.prevalence, variances) / n_subjects
        mean, spread = self._posterior(interim, weights, unit)
        noise = (weights * variances[..., None]).sum(axis=1) / (n_subjects * rest)
        needed = (-ndtri(self.alpha) - self._banked(interim)) / np.sqrt(rest)
        power = np.nan_to_num(ndtr((mean - needed * np.sqrt(noise)) / np.sqrt(noise + spread)))

        next_size = n_subjects * (schedule.times[len(interim.stages)] - interim.progress.share)
        chances = arm_probabilities(parameters.propensity)[:, :, None]
        arms = ((weights * next_size[..., None])[..., None] * chances).sum(axis=1)
        small = arms < _AMPLE
        if small.any():
            enough = np.ones_like(arms)
            enough[small] = pdtrc(MIN_LATER_ARM - 1, arms[small])
            power *= enough.prod(axis=2)

        members = self.populations.members
        rates = (interim.prevalence[..., None] * members).sum(axis=1) + np.zeros_like(power)
        # The broadest population is always allowed, so there is something to enrol.
        least = np.minimum(self.min_acceptance_rate or 0, rates.max(axis=1, keepdims=True))
        return Prospects(power, np.maximum(-np.log(rates), 0), rates >= least - 1e-12)

    def _banked(self, interim: Interim) -> Array:
        """Return Σ w z so far for each population's least favourable intersection, as (batch, population).

        It is NaN for a population that cannot be claimed.
        """
        total = np.zeros(1)
        fractions = np.diff(interim.schedule.times, prepend=0)
        for index, stage in enumerate(interim.stages):
            if "scores" not in stage.memo:
                seen = Stage(stage.cells, interim.propensity, np.nan, stage.enrolled, None)
                planned = recalled_mixture(self, interim, index) if index else None
                evidence = self.populations.evidence(interim, seen, Comparison(), planned)
                # The quick upper bound serves here: no error rate depends on the choice.
                pvalues = Intersections(
                    evidence, evidence.pvalue(0.0, self.direction), "dunnett"
                ).high
                stage.memo["scores"] = normal_score(np.minimum(pvalues, 0.999))
            total = total + np.sqrt(fractions[index]) * stage.memo["scores"]
        return np.array([total[:, holds].min(axis=1) for holds in subsets(len(self.names)).T]).T

    def _posterior(self, interim: Interim, weights: Array, unit: Array) -> tuple[Array, Array]:
        """Return the posterior mean and variance of each population's benefit, as (batch, population).

        `weights` is (batch, subgroup, population). `unit` is the variance of a plain trial's estimate,
        which scales the normal hierarchical prior.
        """
        centre, doubt, departure = self.prior
        parameters = interim.parameters
        benefit = self.direction * parameters.effects
        noise = (parameters.variances / np.maximum(interim.cells.count, 1)).sum(axis=2)
        precision = 1 / (noise + departure**2 * unit)
        variance = doubt**2 * unit / (1 + doubt**2 * unit * precision.sum(axis=1, keepdims=True))
        common = centre * np.sqrt(unit)
        common = common + variance * weighted_sum(precision, benefit - common)
        shrink = noise * precision
        mean = benefit + shrink * (common - benefit)
        own = noise * (1 - shrink)
        spread = (weights**2 * own[..., None]).sum(axis=1)
        spread += variance * (weights * shrink[..., None]).sum(axis=1) ** 2
        return (weights * mean[..., None]).sum(axis=1), spread

    def best_benefit(self, interim: Interim, plan: StagePlan) -> Array:
        effects = self.direction * interim.parameters.effects[..., None]
        return np.asarray(
            (self.populations.weights(interim.prevalence) * effects).sum(axis=1).max(axis=1)
        )
