"""The globally optimal mixture: by a shortcut where one is provably right, else by search."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import by_arm
from skenrich._stats.cells import weighted_sum
from skenrich._subgroups.policies.objective import Objective, curvature, slopes, take_rows
from skenrich._subgroups.policies.search import search
from skenrich._typing import Array

# A problem counts as concave only if its curvature is below this share of the penalty's, so that the
# iterations converge quickly.
_CONTRACTION = 0.7
_MAX_STEPS = 100
_MAX_NEWTON_STEPS = 10


def optimal_mixture(objective: Objective) -> Array:
    """Return the mixture p* that maximises each problem's objective, as (batch, subgroup).

    The objective is that of Section 3.1 of Shao, Gong, Shen and Wei. A concave problem is solved by
    iteration, one without a penalty at a vertex where that is best, and any other by branch and bound.
    """
    n_problems, n_subgroups = objective.effects.shape
    if n_subgroups == 1:
        return objective.baseline()
    if not objective.penalty.any():
        mixture, solved = _best_vertex(objective)
    else:
        iterate = _newton_for_two if n_subgroups == 2 else _fixed_point
        concave = _is_concave(objective)
        if concave.all():
            mixture, solved = iterate(objective)
        else:
            mixture = objective.baseline()
            solved = np.zeros(n_problems, bool)
            if concave.any():
                mixture[concave], solved[concave] = iterate(objective.take(np.flatnonzero(concave)))
    if not solved.all():
        mixture[~solved] = search(objective.take(np.flatnonzero(~solved)))
    return mixture


def _is_concave(objective: Objective) -> Array:
    """Flag the problems where the penalty's curvature, at least 4 λ by Pinsker, exceeds that of m / √v."""
    effects = objective.effects
    variances = objective.variances
    if effects.shape[1] == 2:
        bound = _largest_curvature(objective)
    else:
        bound = curvature(
            -np.ptp(effects, axis=1, keepdims=True),
            np.ptp(variances, axis=1, keepdims=True),
            np.abs(effects).max(axis=1, keepdims=True),
            objective.reach(variances)[0],
        )[:, 0]
    # With a tiny penalty, near-ties are decided by rounding; the search handles those.
    concave: Array = bound + 1e-6 < 4 * _CONTRACTION * objective.penalty[:, 0]
    return concave


def _fixed_point(objective: Objective) -> tuple[Array, Array]:
    """Iterate the best response to the current slopes. Return the mixtures, and which converged."""
    result = objective.baseline()
    solved = np.zeros(len(result), bool)
    rows = np.arange(len(result))
    mixture = objective.baseline()
    for _ in range(_MAX_STEPS):
        updated = objective.best_response(*slopes(*objective.moments(mixture)))
        done = np.abs(updated - mixture).max(axis=1) < 1e-12
        mixture = updated
        if done.any():
            result[rows[done]] = mixture[done]
            solved[rows[done]] = True
            if done.all():
                break
            keep = np.flatnonzero(~done)
            rows = rows[keep]
            mixture = take_rows(mixture, keep)
            objective = objective.take(keep)
    return result, solved


def _newton_for_two(objective: Objective) -> tuple[Array, Array]:
    """Run Newton's method on the first of two subgroups' log odds.

    Return the mixtures, and flags for those that converged.
    """
    q0, q1 = objective.prevalence.T
    pair = _Pair.of(objective)
    penalty = objective.penalty[:, 0]
    floors, ceilings = ((x * objective.prevalence).T for x in (objective.floor, objective.ceiling))
    lowest = np.maximum(floors[0], 1 - ceilings[1])
    highest = np.minimum(ceilings[0], 1 - floors[1])
    lowest = np.log(lowest / (1 - lowest))
    highest = np.log(highest / (1 - highest))
    log_odds = np.log(q0 / q1)
    share = q0
    anchor = penalty * log_odds - (objective.cost[:, 0] - objective.cost[:, -1])
    for _ in range(_MAX_NEWTON_STEPS):
        bend = pair.bend(share) * (share * (1 - share))
        step = (pair.slope(share) + anchor - penalty * log_odds) / (penalty - bend)
        updated = np.minimum(np.maximum(log_odds + step, lowest), highest)
        # Convergence is quadratic, so the error left is about the square of the last step.
        solved = np.abs(updated - log_odds) < 1e-6
        log_odds = updated
        share = 1 / (1 + np.exp(-updated))
        if solved.all():
            break
    return by_arm(share, 1 - share), solved


def _best_vertex(objective: Objective) -> tuple[Array, Array]:
    """Without a penalty, give all of Stage 2 to one subgroup, and flag where that is provably best.

    m / √v is quasi-convex where positive, so the best vertex wins; it is quasi-concave where
    negative, so a local maximum is global.
    """
    fixed = objective.floor * objective.prevalence
    rest = 1 - objective.share
    effect, variance = objective.moments(fixed)
    values = (effect + rest * objective.effects) / np.sqrt(variance + rest * objective.variances)
    best = values >= values.max(axis=1, keepdims=True) - 1e-8
    mixture = fixed + rest * best
    scores = objective.scores(*slopes(*objective.moments(mixture)))
    solved = (best.sum(axis=1) == 1) & (scores <= weighted_sum(best, scores)).all(axis=1)
    solved &= (mixture <= objective.ceiling * objective.prevalence).all(axis=1)
    return mixture, solved & ~objective.cost.any(axis=1)


def largest_effect(objective: Objective) -> Array:
    """Return the largest planned effect m of any feasible mixture, as (batch,)."""
    order = np.argsort(-objective.effects, axis=1)
    parts = np.broadcast_arrays(objective.effects, objective.prevalence, objective.floor)
    effects, prevalence, floor = (np.take_along_axis(x, order, axis=1) for x in parts)
    filled = np.cumsum(objective.headroom * prevalence, axis=1)
    extra = np.diff(np.minimum(filled, 1 - objective.share), axis=1, prepend=0)
    return weighted_sum(floor * prevalence + extra, effects)[:, 0]


def penalty_bound(objective: Objective) -> Array:
    """Return the bound λ̃ of Lemma 1 of Shao, Gong, Shen and Wei, as (batch,).

    For two subgroups, a larger penalty gives a unique interior optimum.
    """
    q0, q1 = objective.prevalence.T
    pair = _Pair.of(objective)
    bound = np.maximum(_largest_curvature(objective) / 4, 0)
    for share in _ends(objective):
        bound = np.maximum(bound, pair.slope(share) / np.log(share / (1 - share) * q1 / q0))
    return np.asarray(bound)


def _ends(objective: Objective) -> tuple[Array, Array]:
    """Return the least and the greatest share of the first of two subgroups, ignoring any budget."""
    first, second = (objective.floor * objective.prevalence).T
    return first, 1 - second


def _largest_curvature(objective: Objective) -> Array:
    """Return K_κ of Lemma 1, before its positive part: the largest F″, which is at an end or at p_c."""
    lowest, highest = _ends(objective)
    pair = _Pair.of(objective)
    product = pair.effect_gap * pair.variance_gap
    turning = 5 * pair.variance_gap * pair.effect - 6 * pair.variance * pair.effect_gap
    turning = np.minimum(np.maximum(turning / (product + (product == 0)), lowest), highest)
    return np.asarray(
        np.maximum(np.maximum(pair.bend(lowest), pair.bend(highest)), pair.bend(turning))
    )


class _Pair(NamedTuple):
    """The standardised effect F(p) = m / √v of two subgroups, where p is the first one's share.

    The fields are the second subgroup's τ and V, and how far the first subgroup's exceed them.
    """

    effect: Array
    variance: Array
    effect_gap: Array
    variance_gap: Array

    @classmethod
    def of(cls, objective: Objective) -> "_Pair":
        effect0, effect1 = objective.effects.T
        variance0, variance1 = objective.variances.T
        return cls(effect1, variance1, effect0 - effect1, variance0 - variance1)

    def moments(self, share: Array) -> tuple[Array, Array]:
        return self.effect + share * self.effect_gap, self.variance + share * self.variance_gap

    def slope(self, share: Array) -> Array:
        effect_slope, variance_slope = slopes(*self.moments(share))
        return np.asarray(effect_slope * self.effect_gap - variance_slope * self.variance_gap)

    def bend(self, share: Array) -> Array:
        return curvature(self.effect_gap, self.variance_gap, *self.moments(share))
