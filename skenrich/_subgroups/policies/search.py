"""Branch and bound for the global optimum of an objective that may not be concave.

Write s = 1 / √v. For any b, the best objective among mixtures of variance v is at most

    U(s, b) = max over p of [s m(p) − price(p) − b v(p)] + b v,

and the inner maximum is a clipped exponential tilt. That maximum is convex in (s, b), so two
nodes bound the objective over the whole interval between them. Intervals of s are halved until
none can beat the best mixture seen. The search is one-dimensional at any number of subgroups.
"""

from dataclasses import replace

import numpy as np

from skenrich._subgroups.policies.active_set import polish
from skenrich._subgroups.policies.objective import Objective, slopes, take_rows
from skenrich._typing import Array

# Both are relative to the size of the objective. The tiny penalty settles ties at λ = 0 in favour
# of the mixture nearest to baseline.
_TOLERANCE = 1e-10
_TIE_PENALTY = 1e-9
_MAX_CUTS = 200


def search(objective: Objective) -> Array:
    """Return the global maximiser of every problem in the batch, as (batch, subgroup)."""
    low, high = objective.reach(objective.variances)
    largest_effect = np.abs(objective.effects).max(axis=1, keepdims=True)
    size = 1 + largest_effect / np.sqrt(low)
    objective = replace(objective, penalty=np.maximum(objective.penalty, _TIE_PENALTY * size))
    # No stationary point has a steeper b than half of this.
    steepest = 2 * slopes(largest_effect, low)[1][:, 0]
    state = _Search(objective, _TOLERANCE * (size + objective.penalty)[:, 0], steepest)

    rows = np.arange(len(low))
    start = state.climb()
    left = state.node(rows, 1 / np.sqrt(high[:, 0]), start)
    right = state.node(rows, 1 / np.sqrt(low[:, 0]), start)
    while True:
        alive = _interval_bound(left, right) > (state.value + state.tolerance)[rows]
        alive &= right[0] - left[0] > 1e-14 * right[0]
        if not alive.any():
            return polish(objective, state.mixture)
        rows = rows[alive]
        left = left[:, alive]
        right = right[:, alive]
        middle = state.node(rows, *(0.5 * (left[:2] + right[:2])))
        rows = np.tile(rows, 2)
        left = np.hstack([left, middle])
        right = np.hstack([middle, right])


def _interval_bound(left: Array, right: Array) -> Array:
    """Return an upper bound on the objective between two nodes, each given as the rows (s, b, U)."""
    gap = right - left
    bulge = -gap[1] * (right[0] ** -2 - left[0] ** -2)
    bulge += 3 * np.maximum(-np.minimum(left[1], right[1]), 0) * (gap[0] / left[0] ** 2) ** 2
    bulge = np.maximum(bulge, 1e-100)
    position = np.clip(0.5 + 0.5 * gap[2] / bulge, 0, 1)
    bound: Array = left[2] + position * (gap[2] + (1 - position) * bulge)
    return bound


class _Search:
    """The best mixture so far for each problem, and the nodes that try to improve on it."""

    def __init__(self, objective: Objective, tolerance: Array, steepest: Array) -> None:
        self.objective = objective
        self.tolerance = tolerance
        self.steepest = steepest
        self.mixture = objective.baseline()
        self.value = objective.value(self.mixture)[:, 0]

    def climb(self) -> Array:
        """Find a good local optimum, so that most nodes are dismissed at once; return its b."""
        objective = self.objective
        mixture = self.mixture.copy(order="F")
        rows = np.arange(len(mixture))
        for _ in range(3):
            mixture = objective.best_response(*slopes(*objective.moments(mixture)))
            self._offer(rows, mixture, objective.value(mixture)[:, 0])
        mixture = polish(objective, self.mixture, n_steps=3)
        self._offer(rows, mixture, objective.value(mixture)[:, 0])
        return slopes(*objective.moments(self.mixture))[1][:, 0]

    def node(self, rows: Array, s: Array, b: Array) -> Array:
        """Return the node (s, b, U), with U lowered over b by cutting planes.

        The cuts stop once the bound U cannot beat the best mixture so far.
        """
        mixture, level, excess = self._query(rows, s, b)
        node = np.stack([s, b, level - b * excess])
        active = np.arange(len(rows))
        other = mixture
        other_level = level
        other_excess = excess
        for cut in range(_MAX_CUTS):
            threat = node[2, active] > (self.value + 0.5 * self.tolerance)[rows[active]]
            keep = np.flatnonzero(threat & ((cut == 0) | (excess * other_excess < 0)))
            if not len(keep):
                break
            active = active[keep]
            level = level[keep]
            excess = excess[keep]
            other_level = other_level[keep]
            other_excess = other_excess[keep]
            mixture = take_rows(mixture, keep)
            other = take_rows(other, keep)
            if cut == 0:
                b = np.sign(excess) * self.steepest[rows[active]]
            else:
                # The two mixtures straddle this node's variance; their blend attains it.
                blend = mixture + (other - mixture) * (excess / (excess - other_excess))[:, None]
                value = self.objective.take(rows[active]).value(blend)[:, 0]
                self._offer(rows[active], blend, value)
                b = (level - other_level) / (excess - other_excess)
            new, new_level, new_excess = self._query(rows[active], s[active], b)
            bound = new_level - b * new_excess
            tighter = bound < node[2, active]
            node[1:, active[tighter]] = b[tighter], bound[tighter]
            crossed = new_excess * excess < 0
            other = np.where(crossed[:, None], mixture, other)
            other_level = np.where(crossed, level, other_level)
            other_excess = np.where(crossed, excess, other_excess)
            mixture = new
            level = new_level
            excess = new_excess
        return node

    def _query(self, rows: Array, s: Array, b: Array) -> tuple[Array, Array, Array]:
        """Return the inner maximiser, its s m − price, and how far its variance exceeds 1 / s²."""
        objective = self.objective.take(rows)
        mixture = objective.best_response(s[:, None], b[:, None])
        effect, variance = (x[:, 0] for x in objective.moments(mixture))
        price = objective.price(mixture)[:, 0]
        self._offer(rows, mixture, effect / np.sqrt(variance) - price)
        return mixture, s * effect - price, variance - s**-2

    def _offer(self, rows: Array, mixture: Array, value: Array) -> None:
        """Keep each `mixture` whose `value` beats the best so far for the problem in its row."""
        better = value > self.value[rows]
        np.maximum.at(self.value, rows[better], value[better])
        better &= value == self.value[rows]
        self.mixture[rows[better]] = mixture[better]
