"""Sensitivity and Newton steps for the optimum, along the face of the feasible set where it lies."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._subgroups.policies.objective import Objective, slopes
from skenrich._typing import Array

# Below this penalty, relative to the standardised effects, the solve in `respond` would lose more
# to rounding than it loses by pretending the penalty is this large.
_SMALLEST_PENALTY = 1e-6


class Response(NamedTuple):
    """The rates of change of the optimum when the objective gains a small multiple of `push` · p."""

    mixture: Array
    effect_slope: Array
    variance_slope: Array
    pressure: Array  # the change in each score, net of the multiplier on Σ p = 1


def stiffness(objective: Objective, mixture: Array) -> Array:
    """Return the KL penalty's second derivative λ / p in each share, with a floor under a tiny λ."""
    penalty = objective.penalty
    if penalty.min() < 1e-3:
        size = np.abs(objective.effects).max(axis=1, keepdims=True)
        size = size / np.sqrt(objective.moments(mixture)[1])
        penalty = np.maximum(penalty, _SMALLEST_PENALTY * np.maximum(size, 1e-3))
    return penalty / mixture


def respond(
    push: Array,
    effects: Array,
    variances: Array,
    softness: Array,
    moments: tuple[Array, Array],
    slack: Array | float = 0.0,
) -> Response:
    """Solve the linearised first-order conditions, for an objective that gains `push` · p.

    The Hessian is diagonal plus rank two, so this is one 2 × 2 system at any number of subgroups.
    `softness` is the inverse of that diagonal, zero for a share on a bound. `slack` is how far v
    falls, through the allocation alone, per unit of b. `moments` is (m, v), each (batch, 1), and the
    first four arguments are (batch, subgroup). The symbols are those of `objective.py`.
    """
    total = softness.sum(axis=1, keepdims=True)
    weights = softness / (total + (total == 0))
    push, effects, variances = (x - weighted_sum(weights, x) for x in (push, effects, variances))
    soft_effects = softness * effects
    soft_variances = softness * variances
    cross = weighted_sum(soft_effects, variances)
    effect_spread = weighted_sum(soft_effects, effects)
    variance_spread = weighted_sum(soft_variances, variances) + slack
    effect_push = weighted_sum(soft_effects, push)
    variance_push = weighted_sum(soft_variances, push)

    # da = −h dv and db = h dm − k dv, where dm and dv are themselves linear in da and db.
    effect_slope, variance_slope = slopes(*moments)
    h = 0.5 * effect_slope / moments[1]
    k = 1.5 * variance_slope / moments[1]
    aa = 1 + h * cross
    ab = -h * variance_spread
    ba = k * cross - h * effect_spread
    bb = aa - k * variance_spread
    a_side = -h * variance_push
    b_side = h * effect_push - k * variance_push
    determinant = aa * bb - ab * ba
    da = (a_side * bb - ab * b_side) / determinant
    db = (aa * b_side - ba * a_side) / determinant
    pressure = push + da * effects - db * variances
    return Response(softness * pressure, da, db, pressure)


def polish(objective: Objective, mixture: Array, n_steps: int = 4) -> Array:
    """Take Newton steps along the face, keeping each one unless the objective falls."""
    value = objective.value(mixture)
    lower = objective.floor * objective.prevalence
    upper = objective.ceiling * objective.prevalence
    for _ in range(n_steps):
        moments = objective.moments(mixture)
        gradient = objective.scores(*slopes(*moments))
        gradient -= objective.penalty * np.log(mixture / objective.prevalence)
        free = objective.is_free(mixture)
        softness = free / stiffness(objective, mixture)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = respond(gradient, objective.effects, objective.variances, softness, moments)[0]
            step -= free * (step.sum(axis=1, keepdims=True) / free.sum(axis=1, keepdims=True))
            room = np.where(step == 0, 1, (np.where(step > 0, upper, lower) - mixture) / step)
            moved = mixture + step * np.minimum(room.min(axis=1, keepdims=True), 1)
            moved_value = objective.value(moved)
        better = moved_value >= value - 1e-15 * (1 + np.abs(value))
        mixture = np.where(better, moved, mixture)
        value = np.where(better, moved_value, value)
    return mixture
