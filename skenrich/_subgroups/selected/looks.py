"""Replays of a subgroup design's looks: which are possible, and whether they would decide the same."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skenrich._plan.plan import ClosedPlan
from skenrich._plan.selected import Obstacle
from skenrich._stats.batching import take_rows
from skenrich._stats.cells import Cells
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.evidence import MIN_LATER_ARM
from skenrich._subgroups.cells.openings import SURELY_SEEN
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.policies.policy import Policy, StagePlan, StageSummary
from skenrich._subgroups.selected.pooling import StageCells
from skenrich._typing import Array

# A cell's mean may have moved since a look by this many SDs of what came in, and by corrections
# worth this many of its own standard errors.
_CHANCE = 5.0
_CORRECTIONS = 0.25


def looks_of(
    trial: CellTrial, policy: Policy, earlier: Sequence[Look | None], kind: str
) -> list[Look | None]:
    """Return every look, without its risk sets.

    A look that is not on record is run again if its outcomes cannot have changed, and is otherwise None.
    """
    interim = trial.interim
    has_changed = bool(kind) or any(
        (seen.cells.count != final.n_observed).any()
        for seen, final in zip(interim.stages, trial.stages, strict=False)
    )
    looks = []
    for number in range(len(interim.stages) - 1):
        look = earlier[number] if number < len(earlier) else None
        if look is None and not has_changed:
            stages = interim.stages[: number + 1]
            then = replace(interim, stages=stages, earlier=None, kept=interim.kept[:number])
            look = Look(then, policy.decide(then))
        looks.append(look and bare(look))
    return [*looks, bare(Look(interim, trial.plan))]


def bare(look: Look) -> Look:
    """Return the look with only what a locked design keeps, so a loaded one gives the same estimates."""
    stages = tuple(
        StageSummary(Cells(x.cells.count, x.cells.mean, x.cells.squares), x.enrolled)
        for x in look.interim.stages
    )
    return look._replace(interim=replace(look.interim, stages=stages, earlier=None))


def obstacles_of(
    trial: CellTrial, policy: Policy, looks: Sequence[Look | None], test: ClosedPlan
) -> Array:
    """Return the `Obstacle` to conditioning on each look's decision, as (look, batch)."""
    plain = StageCells.of(trial.unadjusted().stages, test)
    obstacles = np.full((len(looks), len(trial.stages[0].enrolled)), Obstacle.UNRECORDED.value)
    for number, look in enumerate(looks):
        if look is None:
            continue
        was_followed = _was_enrolled(look.plan, trial.stages[number + 1])
        if look.plan.choice is not None and trial.plan.choice is not None:
            kept = (*trial.interim.kept, trial.plan.choice.kept)[number]
            was_followed &= (look.plan.choice.advised == kept).all(axis=1)
        elif policy.chooses_populations:  # a committee may have put another plan in its place
            rows = np.arange(obstacles.shape[1])
            was_followed &= decides_alike(policy, look, rows, [np.zeros(1)] * (number + 1), None)
        obstacles[number] = np.where(was_followed, Obstacle.NONE, Obstacle.OVERRULED)
        if not test.kind:
            obstacles[number, ~_saw_these_outcomes(look, plain)] = Obstacle.OTHER_OUTCOME
    return obstacles


def _was_enrolled(plan: StagePlan, stage: Stage) -> Array:
    """Return whether each trial's stage enrolled the subgroups that the plan had opened, and no others.

    A few subjects of a closed subgroup count as mistakes, and not as another decision.
    """
    expected = plan.stage2_mixture * stage.enrolled.sum(axis=1, keepdims=True)
    was_opened = (expected == 0) & (stage.enrolled >= MIN_LATER_ARM)
    was_closed = (expected >= SURELY_SEEN) & (stage.enrolled == 0)
    return np.asarray(~(was_opened | was_closed).any(axis=1))


def _saw_these_outcomes(look: Look, final: StageCells) -> Array:
    """Return whether the means that a look saw are near enough to the final ones to be of one outcome."""
    agrees = np.ones(len(final.together.count), bool)
    for index, (seen, cells) in enumerate(zip(look.interim.stages, final.stages, strict=False)):
        # A cell's own variance counts too, as one large outcome may have come in late.
        variance = np.maximum(final.variance(index, cells), cells.variance())
        noise = variance / np.maximum(cells.count, 1)
        pending = np.maximum(variance / np.maximum(seen.cells.count, 1) - noise, 0)
        allowed = _CHANCE * np.sqrt(pending) + _CORRECTIONS * np.sqrt(noise)
        if not final.are_alike:  # weighting fills the missing outcomes in afresh
            allowed += _CHANCE * np.sqrt(noise)
        is_near = np.abs(seen.cells.mean - cells.mean) <= allowed
        agrees &= (is_near | (seen.cells.count == 0)).all(axis=(1, 2))
    return agrees


def decides_alike(
    policy: Policy,
    look: Look,
    trials: Array,
    moves: list[Array],
    levels: tuple[float, float] | None,
) -> Array:
    """Return whether the policy repeats its choice in these trials, with each stage's means moved."""
    interim, plan = take_rows(look, trials)
    stages = tuple(
        StageSummary(_moved(stage.cells, move, levels), stage.enrolled)
        for stage, move in zip(interim.stages, moves, strict=True)
    )
    other = policy.reconsider(interim, plan, replace(interim, stages=stages))
    is_alike = ((other.stage2_mixture > 0) == (plan.stage2_mixture > 0)).all(axis=1)
    if other.choice is not None and plan.choice is not None:
        is_alike &= (other.choice.kept == plan.choice.kept).all(axis=1)
    return np.asarray(is_alike)


def _moved(cells: Cells, move: Array, levels: tuple[float, float] | None) -> Cells:
    """Return the cells with their means shifted by `move`. A binary outcome's spread follows its mean."""
    mean = cells.mean + move
    if levels is None:
        return Cells(cells.count, mean, cells.squares)
    low, high = levels
    mean = np.clip(mean, np.minimum(low, cells.mean), np.maximum(high, cells.mean))
    change = (mean - low) * (high - mean) - (cells.mean - low) * (high - cells.mean)
    return Cells(cells.count, mean, np.maximum(cells.squares + cells.count * change, 0))
