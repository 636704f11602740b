"""The true effects and true null hypotheses of simulated trials."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.problems import NEVER_FILLED, InsufficientDataError
from skenrich._data.trial import Covariates
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.arms import contrast
from skenrich._typing import Array

# A true effect that comes from a sample counts as null within this many of its standard errors.
_DOUBT = 3


class Reference(NamedTuple):
    """The baseline population as a design sees it, with its true moments as (row, arm)."""

    X: Covariates
    weights: Array
    means: Array
    variances: Array
    is_sample: bool
    memo: dict[Hashable, Any]  # caches what every trial would compute from these rows
    effects: Array | None = None  # for log-rank tests: minus the log hazard ratio, as (row, period)

    def accepted_means(self, acceptance: Array | float = 1.0) -> Array:
        """Return each arm's true mean among subjects who are accepted with these probabilities."""
        weights = self.weights * acceptance
        if not weights.any():
            raise InsufficientDataError(*NEVER_FILLED)
        return np.asarray(weights @ self.means / weights.sum())

    def null_populations(self, plan: ClosedPlan, members: Array) -> Array:
        """Flag the populations with no true benefit, as a batch of one. `members` is (row, population)."""
        if self.effects is not None:
            return null_hazards(plan, members, self.effects)
        weights = self.weights[:, None] * np.asfortranarray(members)  # they are summed by columns
        return null_populations(plan, weights, self.means, self.is_sample)

    def population_effects(self, plan: ClosedPlan, members: Array) -> Array:
        """Return each population's true effect, as a batch of one."""
        if self.effects is not None:
            return common_hazards(plan, members, self.effects)
        weights = self.weights[:, None] * members
        means = weights.T @ self.means / np.maximum(weights.sum(axis=0), 1e-300)[:, None]
        return plan.comparison.effect(means)[None]


class TrueValues(NamedTuple):
    """The true effects behind a batch's evidence, on the linked scale."""

    overall: Array | None = None  # (batch,)
    by_stratum: Array | None = None  # (batch, stratum)
    by_stage: tuple[Array, ...] = ()  # (batch,)
    is_null: Array | None = None  # (batch, population)
    by_population: Array | None = None  # (batch, population)

    @classmethod
    def common(cls, effect: float, n_stages: int) -> "TrueValues":
        """Return true values that all equal `effect`, which is NaN if there is no one common effect."""
        return cls(np.array([effect]), by_stage=(np.array([effect]),) * n_stages)


def null_hazards(plan: ClosedPlan, members: Array, effects: Array) -> Array:
    """Flag the populations in which nobody ever benefits, which is the null of a log-rank test."""
    benefits = plan.procedure.direction * (effects - plan.procedure.null) > 1e-9
    return np.asarray(~(benefits.any(axis=1) @ members))[None]


def common_hazards(plan: ClosedPlan, members: Array, effects: Array) -> Array:
    """Return each population's effect if its subjects share one constant hazard ratio, and else NaN."""
    least = np.where(members, effects.min(axis=1, keepdims=True), np.inf).min(axis=0)
    most = np.where(members, effects.max(axis=1, keepdims=True), -np.inf).max(axis=0)
    is_known = np.abs(most - least) < 1e-9
    if (
        not plan.comparison.is_hazard_ratio
    ):  # a difference in ready-made scores is known only at zero
        is_known &= np.abs(most) < 1e-9
    return np.where(is_known, most, np.nan)[None]


def null_populations(plan: ClosedPlan, weights: Array, means: Array, is_sample: bool) -> Array:
    """Flag the populations with no true benefit beyond the null, as a batch of one.

    `weights` is (row, population), and `means` is (row, arm). If the rows are a sample, a benefit within
    `_DOUBT` standard errors of the null counts as none.
    """
    weights = weights / np.maximum(weights.sum(axis=0), 1e-300)
    centres = weights.T @ means
    slopes = plan.comparison.slopes(centres)
    doubt = 1e-9 * np.abs(slopes * centres).max(axis=1) + 1e-12 * np.abs(contrast(means)).max()
    if is_sample:
        gaps = np.ascontiguousarray(means.T) - centres[..., None]  # (population, arm, row)
        spread = weights.T * contrast((slopes[..., None] * gaps).mT)
        doubt = doubt + _DOUBT * np.sqrt(np.vecdot(spread, spread))
    benefit = plan.procedure.direction * (plan.comparison.effect(centres) - plan.procedure.null)
    return np.asarray(~(benefit > doubt))[None]
