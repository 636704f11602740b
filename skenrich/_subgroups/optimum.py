"""The globally optimal mixture: by a shortcut where one is provably right, else by search."""

import numpy as np

from skenrich._subgroups.cells import by_arm, weighted_sum
from skenrich._subgroups.objective import Objective, curvature, slopes, take_rows
from skenrich._subgroups.search import search
from skenrich._typing import Array

# The iterations contract at least this fast on the problems that they are given.
_CONTRACTION = 0.7
_MAX_STEPS = 100


def optimal_mixture(objective: Objective) -> Array:
    """The mixture p* of each problem in the batch."""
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
            mixture, solved = objective.baseline(), np.zeros(n_problems, bool)
            if concave.any():
                mixture[concave], solved[concave] = iterate(objective.take(np.flatnonzero(concave)))
    if not solved.all():
        mixture[~solved] = search(objective.take(np.flatnonzero(~solved)))
    return mixture


def _is_concave(objective: Objective) -> Array:
    """Whether the penalty's curvature, at least 4 λ by Pinsker, outweighs that of m / √v."""
    effects, variances = objective.effects, objective.variances
    bound = curvature(
        -np.ptp(effects, axis=1, keepdims=True),
        np.ptp(variances, axis=1, keepdims=True),
        np.abs(effects).max(axis=1, keepdims=True),
        objective.reach(variances)[0],
    )
    # With a tiny penalty, near-ties are decided by rounding; the search handles those.
    concave: Array = (bound + 1e-6 < 4 * _CONTRACTION * objective.penalty)[:, 0]
    return concave


def _fixed_point(objective: Objective) -> tuple[Array, Array]:
    """Repeat the best response to the current slopes."""
    result = objective.baseline()
    solved = np.zeros(len(result), bool)
    rows, mixture = np.arange(len(result)), objective.baseline()
    for _ in range(_MAX_STEPS):
        updated = objective.best_response(*slopes(*objective.moments(mixture)))
        done = np.abs(updated - mixture).max(axis=1) < 1e-12
        mixture = updated
        if done.any():
            result[rows[done]], solved[rows[done]] = mixture[done], True
            if done.all():
                break
            keep = np.flatnonzero(~done)
            rows, mixture, objective = rows[keep], take_rows(mixture, keep), objective.take(keep)
    return result, solved


def _newton_for_two(objective: Objective) -> tuple[Array, Array]:
    """Newton's method on the log odds of the first subgroup."""
    (q0, q1), (effect0, effect1) = objective.prevalence.T, objective.effects.T
    variance0, variance1 = objective.variances.T
    penalty = objective.penalty[:, 0]
    lowest = np.maximum(objective.floor * q0, 1 - objective.ceiling * q1)
    highest = np.minimum(objective.ceiling * q0, 1 - objective.floor * q1)
    lowest, highest = np.log(lowest / (1 - lowest)), np.log(highest / (1 - highest))
    effect_gap, variance_gap = effect0 - effect1, variance0 - variance1
    log_odds, share = np.log(q0 / q1), q0
    anchor = penalty * log_odds - (objective.cost[:, 0] - objective.cost[:, -1])
    for _ in range(_MAX_STEPS):
        effect, variance = effect1 + share * effect_gap, variance1 + share * variance_gap
        effect_slope, variance_slope = slopes(effect, variance)
        slope = effect_slope * effect_gap - variance_slope * variance_gap
        bend = curvature(effect_gap, variance_gap, effect, variance) * (share * (1 - share))
        step = (slope + anchor - penalty * log_odds) / (penalty - bend)
        updated = np.minimum(np.maximum(log_odds + step, lowest), highest)
        # Convergence is quadratic, so the error left is about the square of the last step.
        solved = np.abs(updated - log_odds) < 1e-6
        log_odds, share = updated, 1 / (1 + np.exp(-updated))
        if solved.all():
            break
    return by_arm(share, 1 - share), solved


def _best_vertex(objective: Objective) -> tuple[Array, Array]:
    """Without a penalty, give all of Stage 2 to one subgroup where that is plainly best.

    m / √v is quasi-convex where positive, so the best vertex wins; it is quasi-concave where
    negative, so a local maximum is global.
    """
    fixed, rest = objective.floor * objective.prevalence, 1 - objective.floor
    effect, variance = objective.moments(fixed)
    values = (effect + rest * objective.effects) / np.sqrt(variance + rest * objective.variances)
    best = values >= values.max(axis=1, keepdims=True) - 1e-8
    mixture = fixed + rest * best
    scores = objective.scores(*slopes(*objective.moments(mixture)))
    solved = (best.sum(axis=1) == 1) & (scores <= weighted_sum(best, scores)).all(axis=1)
    solved &= (mixture <= objective.ceiling * objective.prevalence).all(axis=1)
    return mixture, solved & ~objective.cost.any(axis=1)


def largest_effect(objective: Objective) -> Array:
    """The largest planned effect m of any feasible mixture."""
    order = np.argsort(-objective.effects, axis=1)
    prevalence = np.take_along_axis(objective.baseline(), order, axis=1)
    filled = np.cumsum((objective.ceiling - objective.floor) * prevalence, axis=1)
    extra = np.diff(np.minimum(filled, 1 - objective.floor), axis=1, prepend=0)
    effects = np.take_along_axis(objective.effects, order, axis=1)
    return weighted_sum(objective.floor * prevalence + extra, effects)[:, 0]


def penalty_bound(objective: Objective) -> Array:
    """λ̃ of Lemma 1: for two subgroups, a larger penalty gives a unique interior optimum."""
    (q0, q1), (effect0, effect1) = objective.prevalence.T, objective.effects.T
    variance0, variance1 = objective.variances.T
    effect_gap, variance_gap = effect0 - effect1, variance0 - variance1
    lowest, highest = objective.floor * q0, 1 - objective.floor * q1
    product = effect_gap * variance_gap
    turning = 5 * variance0 * effect1 - 6 * variance1 * effect0 + variance1 * effect1
    turning = np.clip(turning / np.where(product == 0, 1, product), lowest, highest)
    shares = np.stack(np.broadcast_arrays(lowest, highest, turning))
    effect, variance = effect1 + shares * effect_gap, variance1 + shares * variance_gap
    effect_slope, variance_slope = slopes(effect[:2], variance[:2])
    pull = np.log(shares[:2] / (1 - shares[:2]) * q1 / q0)
    at_ends = (effect_slope * effect_gap - variance_slope * variance_gap) / pull
    concavity = curvature(effect_gap, variance_gap, effect, variance) / 4
    bound: Array = np.concatenate([concavity, at_ends]).max(axis=0, initial=0)
    return bound
