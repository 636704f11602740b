"""The KL-penalised design: its plan under each allocation rule, and that plan's derivative."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from skenrich._stats.arms import ARM_SIGN, arm_probabilities, effect_variance, neyman_propensity
from skenrich._stats.cells import weighted_sum
from skenrich._stats.populations import overall_mixture
from skenrich._subgroups.policies.active_set import polish, respond, stiffness
from skenrich._subgroups.policies.objective import Objective, curvature, is_open, slopes, take_rows
from skenrich._subgroups.policies.optimum import largest_effect, optimal_mixture, penalty_bound
from skenrich._subgroups.policies.policy import (
    Gradient,
    Interim,
    Parameters,
    PluginPolicy,
    Progress,
    StagePlan,
    Trace,
)
from skenrich._typing import Array
from skenrich._words.enrolment import describe_allocation, describe_budget

_MAX_ALTERNATIONS = 100
_LOCAL_STEPS = 12
_MAX_ENUMERATED_SUBGROUPS = 6


@dataclass(frozen=True)
class PenalisedPolicy(PluginPolicy):
    """Maximise the standardised effect less `penalty` (λ) times the divergence from baseline."""

    optimum = "the mixture that the design would choose if it knew the true effects"

    penalty: float
    allocation: str = "fixed"
    allocation_penalty: float = 0.0
    min_propensity: float = 0.1
    min_acceptance_rate: float | None = None

    def describe(self, family: str) -> list[str]:
        return [
            "The next stage enrols the mixture of subgroups that maximises the trial's standardised "
            f"benefit, less a penalty of {self.penalty:g} on its Kullback-Leibler divergence from "
            "the general population.",
            *describe_budget(self.min_acceptance_rate),
            describe_allocation(self.allocation, self.min_propensity, self.allocation_penalty),
        ]

    def attributes(self, interim: Interim, plan: StagePlan) -> dict[str, Any]:
        if interim.schedule.n_stages > 2:
            return {}
        bound = self.penalty_bound(interim.parameters, plan)
        return {} if bound is None else {"penalty_bound_": float(bound[0])}

    def trace(self, interim: Interim, plan: StagePlan, subgroup: int) -> Trace:
        """Return the objective along one subgroup's share, for a plot.

        The other subgroups keep the proportions that they have in the next stage.
        """
        progress = interim.progress
        chosen = np.arange(plan.mixture.shape[1]) == subgroup
        others = plan.stage2_mixture * ~chosen
        if others.sum() <= 1e-9:
            others = plan.prevalence * ~chosen
        # Beyond the feasible range, the Stage 2 share of someone would have to be negative.
        ends = np.linspace(0, 1, 401)
        late = np.unique(np.r_[ends - 1, ends, ends + 1, plan.stage2_mixture[0, subgroup]])[:, None]
        stage2 = late * chosen + (1 - late) * others / others.sum()
        mixture = overall_mixture(plan.prevalence * progress.ratio, stage2, progress.share)
        objective = self.objective(interim.parameters, plan.propensity, progress)
        is_defined = (mixture > 0).all(axis=1) & (objective.moments(mixture)[1][:, 0] > 0)
        late = late[is_defined, 0]
        mixture = mixture[is_defined]
        is_within = (mixture <= objective.ceiling * plan.prevalence + 1e-9).all(axis=1)
        value = objective.value(mixture)[:, 0]
        columns = {
            "objective": value,
            "standardized_effect": value + objective.price(mixture)[:, 0],
            "feasible": (late >= 0) & (late <= 1) & is_within,
        }
        return Trace(
            self.penalty, columns, mixture[:, subgroup], objective.value(plan.mixture)[0, 0]
        )

    @property
    def adapts_propensity(self) -> bool:
        return self.allocation != "fixed"

    @property
    def _optimises_allocation(self) -> bool:
        return self.allocation in ("joint", "stagewise")

    def objective(
        self, parameters: Parameters, propensity: Array, progress: Progress | None = None
    ) -> Objective:
        """Return the problem for the mixture, given the next `propensity`; by default at the first look."""
        fraction, ratio = progress or Progress(self.stage1_fraction)
        rate = self.min_acceptance_rate
        variances = effect_variance(parameters.variances, propensity)
        cost = np.zeros((1, 1))
        if self.allocation == "stagewise":
            # Stage 1's variance is a constant, and since Σ p = 1 it can be added to every V.
            excess = effect_variance(parameters.variances, parameters.propensity) - variances
            variances = variances + fraction * weighted_sum(parameters.prevalence, excess)
        if self.allocation_penalty:
            cost = self.allocation_penalty * _divergence(propensity, parameters.propensity)
            cost = cost - fraction * weighted_sum(parameters.prevalence, cost)
        return Objective(
            effects=self.direction * parameters.effects,
            variances=variances,
            prevalence=parameters.prevalence,
            cost=cost,
            penalty=np.full((1, 1), float(self.penalty)),
            share=fraction,
            so_far=ratio,
            headroom=np.inf if rate is None else (1 - fraction) / rate,
        )

    def plan(self, parameters: Parameters, progress: Progress) -> StagePlan:
        if self._optimises_allocation:
            mixture, propensity = self._best_of_starts(parameters)
        else:
            propensity = parameters.propensity
            if self.allocation == "neyman":
                propensity = neyman_propensity(parameters.variances, self.min_propensity)
            mixture = optimal_mixture(self.objective(parameters, propensity, progress))
        stage2 = _still_to_come(mixture, parameters.prevalence, progress.share * progress.ratio)
        stage2 /= stage2.sum(axis=1, keepdims=True)
        return StagePlan(parameters.prevalence, mixture, stage2, propensity, mixture)

    def _best_of_starts(self, parameters: Parameters) -> tuple[Array, Array]:
        """Alternate between mixture and allocation from several starts, and keep the best."""
        neyman = neyman_propensity(parameters.variances, self.min_propensity)
        step = neyman - parameters.propensity
        starts = [
            parameters.propensity + share * step for share in self._starts(parameters, neyman)
        ]
        rows = np.arange(len(neyman))
        copies = Parameters(*(take_rows(x, np.tile(rows, len(starts))) for x in parameters))
        value, mixture, propensity = self._alternate(copies, np.concatenate(starts))
        best = value.reshape(len(starts), -1).argmax(axis=0) * len(rows) + rows
        return take_rows(mixture, best), take_rows(propensity, best)

    def _starts(self, parameters: Parameters, neyman: Array) -> list[Array]:
        """Return how far each starting allocation lies from Stage 1's propensity towards Neyman's."""
        size = neyman.shape[1]
        starts = [np.ones(size), np.zeros(size)]
        if self.allocation_penalty:
            starts.append(np.full(size, 0.5))
        if self.allocation == "stagewise" or not self.allocation_penalty:
            return starts
        # The paper's joint objective lets a closed subgroup claim its Neyman variance for free, so
        # each set of closed subgroups is a local optimum of its own.
        if size <= _MAX_ENUMERATED_SUBGROUPS:
            return starts + [np.array(s) for s in itertools.product([0, 1], repeat=size)][1:-1]
        objective = self.objective(parameters, parameters.propensity)
        mixture = optimal_mixture(objective)
        closed = self.stage1_fraction * parameters.prevalence / mixture
        saved = objective.variances - effect_variance(parameters.variances, neyman)
        gain = slopes(*objective.moments(mixture))[1] * saved
        gain -= self.penalty * (np.log(closed) - 1 + 1 / closed)
        rank = np.argsort(np.argsort(-gain, axis=1), axis=1)
        counts = np.unique(np.linspace(1, size - 1, 12).astype(int))
        return [*starts, gain > 0, *(rank < count for count in counts)]

    def _alternate(self, parameters: Parameters, start: Array) -> tuple[Array, Array, Array]:
        """Optimise mixture and allocation in turn from `start`; return the value, mixture and propensity."""
        propensity = np.array(start, order="F")
        mixture = np.empty_like(propensity)
        rows = np.arange(len(propensity))
        for _ in range(_MAX_ALTERNATIONS):
            active = Parameters(*(take_rows(values, rows) for values in parameters))
            current = take_rows(propensity, rows)
            objective = self.objective(active, current)
            mixture[rows] = found = optimal_mixture(objective)
            updated = self._best_propensity(active, objective, found)
            moving = np.abs(updated - current).max(axis=1) > 1e-9
            # Local steps do most of the climb; the next global solve checks where they ended.
            for _ in range(_LOCAL_STEPS if moving.any() else 0):
                objective = self.objective(active, updated)
                found = polish(objective, found, n_steps=1)
                previous = updated
                updated = self._best_propensity(active, objective, found)
                if np.abs(updated - previous).max() < 1e-10:
                    break
            propensity[rows[moving]] = updated[moving]
            rows = rows[moving]
            if not len(rows):
                break
        return self.objective(parameters, propensity).value(mixture), mixture, propensity

    def _best_propensity(
        self, parameters: Parameters, objective: Objective, mixture: Array
    ) -> Array:
        """Minimise b V(e) plus the allocation penalty, by Newton's method on the log odds."""
        slope = slopes(*objective.moments(mixture))[1]
        weight = self.allocation_penalty / np.where(slope > 0, slope, 1)
        if self.allocation == "joint":
            weight = (
                weight * _still_to_come(mixture, parameters.prevalence, objective.floor) / mixture
            )
        control = parameters.variances[..., 0]
        treated = parameters.variances[..., 1]
        anchor = logit(parameters.propensity)
        limit = logit(1 - self.min_propensity)
        log_odds = logit(neyman_propensity(parameters.variances, self.min_propensity))
        for _ in range(100):
            odds = np.exp(log_odds)
            up = control * (1 + odds)
            down = treated * (1 + 1 / odds)
            excess = up * (1 + odds) - down * (1 + 1 / odds) + weight * (log_odds - anchor)
            step = excess / (2 * (up * odds + down / odds) + weight)
            previous = log_odds
            log_odds = np.clip(log_odds - step, -limit, limit)
            if np.abs(log_odds - previous).max() < 1e-8:
                break
        # With no benefit in sight the objective would reward a wasteful allocation.
        return np.where(slope > 0, expit(log_odds), parameters.propensity)

    def gradient(self, parameters: Parameters, plan: StagePlan, effects: Array) -> Gradient:
        """Return the derivative of p* · g in the parameters θ, where g is `effects`.

        This is the implicit-function derivative behind ψ_p in Lemma 1 of Shao, Gong, Shen and Wei. Second
        derivatives of the optimal value commute. So the derivative equals the rate at which the envelope
        gradient in θ changes as the objective is pushed along g.
        """
        mixture = plan.mixture
        propensity = plan.propensity
        objective = self.objective(parameters, propensity)
        moments = objective.moments(mixture)
        effect_slope, variance_slope = slopes(*moments)
        free = self._movable(objective, mixture)
        diagonal = stiffness(objective, mixture)
        exposure = 1 / arm_probabilities(propensity)  # ∂V / ∂σ²(d)
        if not self._optimises_allocation:
            # Neyman's e is a stationary point of V, or clipped, so its own movement adds nothing.
            move = respond(
                effects, objective.effects, objective.variances, free / diagonal, moments
            )
            per_variance = -move.variance_slope * mixture - variance_slope * move.mixture
            by_variance = per_variance[..., None] * exposure
            by_prevalence = mixture * move.pressure
        else:
            stage2 = _still_to_come(mixture, parameters.prevalence, objective.floor)
            weight = mixture if self.allocation == "joint" else stage2
            exposure_slope = -ARM_SIGN * exposure**2
            first = (parameters.variances * exposure_slope).sum(axis=2)
            second = 2 * (parameters.variances * exposure**3).sum(axis=2)
            coupling = variance_slope * first
            coupling += self.allocation_penalty * (logit(propensity) - logit(parameters.propensity))
            bend = variance_slope * weight * second
            bend += self.allocation_penalty * stage2 / (propensity * (1 - propensity))
            inside = np.abs(propensity - 0.5) < 0.5 - self.min_propensity - 1e-9
            moves = inside & (variance_slope > 0) & (weight > 0)
            give = moves / np.where(moves, bend, 1)
            # Eliminating e leaves the same problem in p, with these adjustments.
            lever = weight * first
            variances = effect_variance(parameters.variances, propensity) - lever * coupling * give
            softness = free / (diagonal - coupling**2 * give)
            slack = weighted_sum(lever**2, give)
            move = respond(effects, objective.effects, variances, softness, moments, slack)
            shift = -(move.variance_slope * lever + coupling * move.mixture) * give
            total_exposure = weight[..., None] * exposure
            total_exposure += (mixture - weight)[..., None] / arm_probabilities(
                parameters.propensity
            )
            change = (
                move.mixture[..., None] * exposure + (weight * shift)[..., None] * exposure_slope
            )
            by_variance = -move.variance_slope[..., None] * total_exposure
            by_variance -= variance_slope[..., None] * change
            unaccounted = (parameters.variances * total_exposure).sum(axis=2) - mixture * variances
            by_prevalence = mixture * move.pressure - move.variance_slope * unaccounted
        by_effect = self.direction * (effect_slope * move.mixture + move.effect_slope * mixture)
        return Gradient(by_effect, by_variance, by_prevalence / parameters.prevalence)

    def _movable(self, objective: Objective, mixture: Array) -> Array:
        """Flag the free shares, leaving out a tie at λ = 0, where the optimum has no derivative."""
        free = objective.is_free(mixture)
        if self.penalty > 0:
            return free
        order = np.cumsum(free, axis=1)
        edge = free * np.where(order == 1, 1.0, -1.0)
        bend = curvature(*objective.moments(edge), *objective.moments(mixture))
        smooth = (order[:, -1:] == 2) & ((bend < -1e-9) | self._optimises_allocation)
        movable: Array = free & (smooth | (order == 1))
        return movable

    def penalty_bound(self, parameters: Parameters, plan: StagePlan) -> Array | None:
        """Return the bound λ̃ of Lemma 1; None unless there are two subgroups."""
        if parameters.effects.shape[1] != 2:
            return None
        return penalty_bound(self.objective(parameters, plan.propensity))

    def irregularity(self, parameters: Parameters, plan: StagePlan) -> str | None:
        if self.penalty == 0:
            return "with penalty=0 the chosen mixture jumps between extremes"
        bound = self.penalty_bound(parameters, plan)
        if bound is not None and self.penalty <= bound[0]:
            return (
                f"penalty={self.penalty:g} is not above the bound {bound[0]:.3g} (penalty_bound_) "
                "that makes the optimal mixture unique and interior"
            )
        return None

    def best_benefit(self, interim: Interim, plan: StagePlan) -> Array:
        return largest_effect(self.objective(interim.parameters, plan.propensity, interim.progress))


def _still_to_come(mixture: Array, prevalence: Array, floor: Array) -> Array:
    """Return the share p − κ q that later stages supply, which is exactly zero for a closed subgroup."""
    weight: Array = np.abs(mixture - floor * prevalence)
    weight *= is_open(mixture, prevalence, floor)
    return weight


def _divergence(propensity: Array, reference: Array) -> Array:
    """Return the KL divergence d_B of Bernoulli(`propensity`) from Bernoulli(`reference`)."""
    divergence: Array = propensity * np.log(propensity / reference)
    divergence += (1 - propensity) * np.log((1 - propensity) / (1 - reference))
    return divergence
