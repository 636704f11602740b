"""The penalised objective for the mixture over all stages, and its feasible set."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._typing import Array

# A share within this relative distance of a bound is on it.
_ON_BOUND = 1e-9


@dataclass(frozen=True)
class Objective:
    """Maximise m / √v − λ KL(p ‖ q) − cost · p, where m = τ · p and v = V · p.

    A `share` (κ) of the trial is already enrolled, at `so_far` times the prevalence. So the mixture
    p, which sums to one, keeps each ratio p / q between a floor and that plus the `headroom`.
    `effects` has shape (batch, subgroup); the other arrays broadcast against it.
    """

    effects: Array
    variances: Array
    prevalence: Array
    cost: Array
    penalty: Array
    share: float
    so_far: Array
    headroom: float

    @cached_property
    def floor(self) -> Array:
        """The ratio p / q of a subgroup that enrols nobody more."""
        return self.share * self.so_far

    @cached_property
    def ceiling(self) -> Array:
        """The largest ratio p / q that the screening budget allows."""
        return self.floor + self.headroom

    def take(self, rows: Array) -> "Objective":
        """Return the problems in the given rows of the batch."""
        return replace(
            self,
            effects=take_rows(self.effects, rows),
            variances=take_rows(self.variances, rows),
            prevalence=take_rows(self.prevalence, rows),
            cost=take_rows(self.cost, rows),
            penalty=take_rows(self.penalty, rows),
            so_far=take_rows(self.so_far, rows),
        )

    def baseline(self) -> Array:
        """Return each problem's mixture if it goes on at the baseline prevalence: always feasible."""
        mixture = self.prevalence * (1 + self.share * (self.so_far - 1))
        return np.array(np.broadcast_to(mixture, self.effects.shape), order="F")

    def moments(self, mixture: Array) -> tuple[Array, Array]:
        """Return the planned effect m and variance v."""
        return weighted_sum(mixture, self.effects), weighted_sum(mixture, self.variances)

    def price(self, mixture: Array) -> Array:
        """Return everything that the objective subtracts: λ KL(p ‖ q) + cost · p."""
        divergence = weighted_sum(mixture, np.log(mixture / self.prevalence))
        price: Array = self.penalty * divergence + weighted_sum(mixture, self.cost)
        return price

    def value(self, mixture: Array) -> Array:
        """Return the objective, of shape (batch, 1)."""
        effect, variance = self.moments(mixture)
        value: Array = effect / np.sqrt(variance) - self.price(mixture)
        return value

    def scores(self, effect_slope: Array, variance_slope: Array) -> Array:
        """Return the gain a τ − b V − cost from one more subject of each subgroup."""
        scores: Array = effect_slope * self.effects - variance_slope * self.variances - self.cost
        return scores

    def best_response(self, effect_slope: Array, variance_slope: Array) -> Array:
        """Return the maximiser once m / √v is replaced by a m − b v."""
        scores = self.scores(effect_slope, variance_slope) / self.penalty
        return _clipped_tilt(scores, self)

    def reach(self, values: Array) -> tuple[Array, Array]:
        """Return a lower and an upper bound on `values` · p over the feasible set."""
        fixed = self.share * weighted_sum(self.prevalence * self.so_far, values)
        return (
            fixed + (1 - self.share) * values.min(axis=1, keepdims=True),
            fixed + (1 - self.share) * values.max(axis=1, keepdims=True),
        )

    def is_free(self, mixture: Array) -> Array:
        """Flag the shares that lie strictly between their bounds."""
        below = mixture < self.prevalence * (self.ceiling * (1 - _ON_BOUND))
        free: Array = is_open(mixture, self.prevalence, self.floor) & below
        return free


def is_open(mixture: Array, prevalence: Array, floor: Array) -> Array:
    """Flag the subgroups that go on enrolling."""
    return mixture > prevalence * (floor * (1 + _ON_BOUND))


def slopes(effect: Array, variance: Array) -> tuple[Array, Array]:
    """Return the slopes a and b of m / √v, which changes by a dm − b dv."""
    effect_slope = 1 / np.sqrt(variance)
    return effect_slope, 0.5 * effect * effect_slope / variance


def curvature(effect_gap: Array, variance_gap: Array, effect: Array, variance: Array) -> Array:
    """Return the second derivative of m / √v along a direction that changes m and v by the gaps."""
    bend: Array = (0.75 * effect * variance_gap / variance - effect_gap) * variance_gap
    bend /= variance * np.sqrt(variance)
    return bend


def take_rows(values: Array, rows: Array) -> Array:
    """Copy rows of the batch, in Fortran order; a batch of one stands for every row."""
    if len(values) == 1:
        rows = np.zeros_like(rows)
    return np.take(values.T, rows, axis=-1).T


def _clipped_tilt(scores: Array, objective: Objective) -> Array:
    """Return the mixture q · clip(exp(scores − ν), floor, ceiling), with ν set so that it sums to one."""
    scores = scores - scores.max(axis=1, keepdims=True)
    prevalence = objective.prevalence
    floor = objective.floor
    if np.isinf(objective.headroom):
        # Raising some shares to the floor only lowers the rest, so those shares stay there.
        ratio = np.exp(scores)
        tilt = prevalence * ratio
        free = np.ones_like(scores, dtype=bool)
        enrolled = prevalence * objective.so_far
        while True:
            scale = (1 - objective.share * weighted_sum(~free, enrolled)) / weighted_sum(free, tilt)
            sinking = free & (scale * ratio < floor)
            if not sinking.any():
                return np.asarray(np.maximum(scale * tilt, floor * prevalence))
            free ^= sinking
    ceiling = np.minimum(objective.ceiling, 2 / prevalence.min())
    low = np.log(floor)
    high = np.log(ceiling)

    def tilted(offset: Array) -> Array:
        mixture: Array = prevalence * np.exp(np.clip(scores - offset, low, high))
        return mixture

    # The total falls with ν and changes form only where a share meets a bound. Bisect on those
    # points to learn which shares are free, then scale the free ones exactly.
    knots = np.sort(np.concatenate([scores - high, scores - low], axis=1), axis=1)
    rows = np.arange(len(scores))
    left = np.zeros(len(scores), int)
    right = np.full(len(scores), knots.shape[1] - 1)
    for _ in range((knots.shape[1] - 2).bit_length()):
        middle = (left + right) // 2
        enough = (tilted(knots[rows, middle, None]).sum(axis=1) >= 1) | (middle == left)
        left = np.where(enough, middle, left)
        right = np.where(enough, right, middle)
    offset = 0.5 * (knots[rows, left, None] + knots[rows, right, None])
    mixture = tilted(offset)
    free = mixture * ((scores - offset > low) & (scores - offset < high))
    shortfall = 1 - mixture.sum(axis=1, keepdims=True)
    mixture += free * (shortfall / np.maximum(free.sum(axis=1, keepdims=True), 1e-300))
    return mixture
