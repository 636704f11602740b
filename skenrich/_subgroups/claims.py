"""The design for a claim: enrol the population of the family that is likeliest to be claimed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from skenrich._stats.arms import arm_probabilities, effect_variance
from skenrich._stats.cells import weighted_sum
from skenrich._stats.closure import Intersections
from skenrich._stats.combination import normal_score, subsets
from skenrich._stats.comparison import Comparison
from skenrich._subgroups.analysis import Stage
from skenrich._subgroups.evidence import MIN_LATER_ARM, Family
from skenrich._subgroups.policy import Interim, Plan, Policy, plan_of
from skenrich._typing import Array

# A cell that expects this many subjects is as good as sure to have enough.
_AMPLE = 25
# Ties go to the broadest population.
_TIE_PENALTY = 1e-9


class Prospects(NamedTuple):
    """By population: the predictive power of its claim, its divergence, and whether it may be chosen."""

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

    @cached_property
    def populations(self) -> Family:
        """The family, as its closed test takes it."""
        return Family(np.array(self.members).T, focused=True)

    def decide(self, interim: Interim) -> Plan:
        chosen = self.populations.members.T[self.choose(self.prospects(interim))]
        stage2 = np.multiply(interim.prevalence, chosen, order="F")
        return plan_of(
            interim.parameters, interim.progress, stage2 / stage2.sum(axis=1, keepdims=True)
        )

    def choose(self, prospects: Prospects) -> Array:
        """The position of the best population in the family."""
        value = prospects.power - (self.penalty + _TIE_PENALTY) * prospects.divergence
        return np.asarray(np.where(prospects.allowed, value, -np.inf).argmax(axis=1))

    def prospects(self, interim: Interim) -> Prospects:
        """What each population promises, if it is enrolled from now to the end."""
        parameters, schedule, stage = interim.parameters, interim.schedule, len(interim.stages) + 1
        weights, members = self.populations.weights(interim.prevalence), self.populations.members
        n_subjects, rest = (
            interim.enrolled.sum(axis=1, keepdims=True) / schedule.looks[0],
            1 - interim.progress.share,
        )
        variances = effect_variance(parameters.variances, parameters.propensity)
        mean, spread = self._posterior(
            interim, weights, weighted_sum(interim.prevalence, variances) / n_subjects
        )
        noise = (weights * variances[..., None]).sum(axis=1) / (n_subjects * rest)
        needed = (-ndtri(self.alpha) - self._banked(interim)) / np.sqrt(rest)
        power = np.nan_to_num(ndtr((mean - needed * np.sqrt(noise)) / np.sqrt(noise + spread)))

        share = schedule.times[stage - 1] - interim.progress.share
        cells = (weights * (n_subjects * share)[..., None])[..., None] * arm_probabilities(
            parameters.propensity
        )[:, :, None]
        small = (cells > 0) & (cells < _AMPLE)
        if small.any():
            enough = np.ones_like(cells)
            enough[small] = pdtrc(MIN_LATER_ARM - 1, cells[small])
            power *= enough.prod(axis=(1, 3))

        rates = (interim.prevalence[..., None] * members).sum(axis=1) + np.zeros_like(power)
        # The broadest population is always allowed, so there is something to enrol.
        least = np.minimum(self.min_acceptance_rate or 0, rates.max(axis=1, keepdims=True))
        return Prospects(power, np.maximum(-np.log(rates), 0), rates >= least - 1e-12)

    def _banked(self, interim: Interim) -> Array:
        """Σ w z so far, for each population's least favourable subset; NaN if it cannot be claimed."""
        total, fractions = np.zeros(1), np.diff(interim.schedule.times, prepend=0)
        for index, stage in enumerate(interim.stages):
            if "scores" not in stage.memo:
                seen = Stage(stage.cells, interim.propensity, np.nan, stage.enrolled, None)
                evidence = self.populations.evidence(interim, seen, Comparison(), first=not index)
                # The quick upper bound serves here: no error rate depends on the choice.
                pvalues = Intersections(
                    evidence, evidence.pvalue(0.0, self.direction), "dunnett"
                ).high
                stage.memo["scores"] = normal_score(np.minimum(pvalues, 0.999))
            total = total + np.sqrt(fractions[index]) * stage.memo["scores"]
        return np.array([total[:, holds].min(axis=1) for holds in subsets(len(self.names)).T]).T

    def _posterior(self, interim: Interim, weights: Array, unit: Array) -> tuple[Array, Array]:
        """The mean and variance of each population's benefit. `unit` is the plain trial's variance."""
        (centre, doubt, departure), parameters = self.prior, interim.parameters
        benefit = self.direction * parameters.effects
        noise = (parameters.variances / interim.cells.count).sum(axis=2)
        precision = 1 / (noise + departure**2 * unit)
        variance = doubt**2 * unit / (1 + doubt**2 * unit * precision.sum(axis=1, keepdims=True))
        common = centre * np.sqrt(unit)
        common = common + variance * weighted_sum(precision, benefit - common)
        shrink = noise * precision
        mean, own = benefit + shrink * (common - benefit), noise * (1 - shrink)
        spread = (weights**2 * own[..., None]).sum(axis=1)
        spread += variance * (weights * shrink[..., None]).sum(axis=1) ** 2
        return (weights * mean[..., None]).sum(axis=1), spread

    def best_benefit(self, interim: Interim, plan: Plan) -> Array:
        effects = self.direction * interim.parameters.effects[..., None]
        return np.asarray(
            (self.populations.weights(interim.prevalence) * effects).sum(axis=1).max(axis=1)
        )
