"""Conditional power: what the final test is expected to show, seen from a look."""

from collections.abc import Sequence

import numpy as np

from skenrich._stats.arms import arm_probabilities, by_arm, contrast
from skenrich._stats.cells import Cells, weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.small_cells import ComparedWeights
from skenrich._stats.wald import Forecast
from skenrich._subgroups.cells.analysis import (
    CellTrial,
    Stage,
    arm_means,
    influence_variance,
    without_empty_arms,
)
from skenrich._subgroups.cells.sampling import Look, TrueCells, draw_cells, draw_counts
from skenrich._subgroups.policies.policy import Interim, Policy, StageSummary
from skenrich._typing import Array


def _assumed_means(interim: Interim, effects: Array) -> Array:
    control = interim.cells.filled().mean[..., 0]
    return by_arm(control, control + effects)


def _pending(interim: Interim, stage: StageSummary, scale: Array | float) -> Array:
    """Return each subgroup's outcomes still to come in a stage whose size is multiplied by `scale`."""
    return np.asarray(np.maximum(scale * stage.enrolled - stage.cells.count.sum(axis=2), 0))


def has_pending(interim: Interim, maturity: float) -> list[bool]:
    """Return, for each stage so far, whether `continuations` has any of its outcomes to draw."""
    return [bool(np.round(_pending(interim, x, 1 / maturity)).any()) for x in interim.stages]


def forecast(
    look: Look,
    policy: Policy,
    n_remaining: Array | int,
    effects: Array,
    estimand: str,
    maturity: Array | float = 1.0,
) -> Forecast:
    """Forecast the final estimate, if `effects` are true and the rest of the trial follows the plan.

    The expected cells go through the final analysis. Outcomes that have only a share of their final
    information, their `maturity`, count as that share of the subjects having all of theirs.
    """
    interim, plan = look
    mean = _assumed_means(interim, effects)
    variance = interim.parameters.variances
    sizes = [x.enrolled.sum(axis=1, keepdims=True) for x in interim.stages]
    total = sum(sizes) + n_remaining
    chances = arm_probabilities(interim.propensity)

    def expected(count: Array) -> Cells:
        return Cells(count, mean, variance * count)

    unseen = [_pending(interim, x, 1 / maturity)[..., None] * chances for x in interim.stages]
    stages = [
        Stage(
            x.cells.merge(expected(more)),
            interim.propensity,
            size / total,
            x.enrolled,
            None if k else plan.prevalence,
        )
        for k, (x, more, size) in enumerate(zip(interim.stages, unseen, sizes, strict=True))
    ]
    coming = n_remaining / maturity * plan.stage2_mixture
    unseen.append(coming[..., None] * arm_probabilities(plan.propensity))
    stages.append(
        Stage(
            expected(unseen[-1]), plan.propensity, n_remaining / total, coming, plan.stage2_mixture
        )
    )
    trial = CellTrial(interim, plan, tuple(stages))
    means = arm_means(trial, stage_adjusted=False)
    compared = ComparedWeights.of(trial.population(estimand), means.is_compared)
    weights = compared.weights
    means = means.standing_in(weights)
    components = influence_variance(trial, policy, means, estimand, Comparison())
    leverage = sum(
        count * (share / np.maximum(stage.cells.count, 1e-100)) ** 2
        for count, share, stage in zip(
            unseen, [means.first_share, *means.later_shares], stages, strict=True
        )
    )
    return Forecast(
        weighted_sum(weights, contrast(means.mean))[:, 0],
        np.sqrt(weighted_sum(weights**2, (variance * leverage).sum(axis=2)))[:, 0],
        without_empty_arms(components, compared).stderr(),
    )


def continuations(
    look: Look,
    sizes: Sequence[int],
    effects: Array,
    maturity: float,
    n_draws: int,
    rng: np.random.Generator,
    levels: tuple[float, float] | None = None,
) -> CellTrial:
    """Draw `n_draws` ways in which one trial could end, if later stages of these `sizes` follow the plan.

    Outcomes are normal, unless they have these two `levels`.
    """
    interim, plan = look
    means = _assumed_means(interim, effects)
    truth = TrueCells(plan.prevalence, means, interim.parameters.variances, levels)
    stages = []
    for seen in interim.stages:
        pending = np.round(_pending(interim, seen, 1 / maturity))
        treated = rng.binomial(pending.astype(int), interim.propensity, (n_draws, pending.size))
        cells = seen.cells.merge(
            draw_cells(by_arm(pending - treated, 1.0 * treated), truth.mean, truth, rng)
        )
        stages.append(Stage(cells, interim.propensity, np.nan, seen.enrolled, None))
    for size in sizes:
        count = draw_counts(
            round(size / maturity), plan.stage2_mixture, plan.propensity, n_draws, rng
        )
        stages.append(
            Stage(
                draw_cells(count, truth.mean, truth, rng),
                plan.propensity,
                np.nan,
                count.sum(axis=2),
                None,
            )
        )
    return CellTrial(interim, plan, tuple(stages))
