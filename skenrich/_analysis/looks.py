"""The record of what each look (interim analysis) of a real trial saw, from its fitted designs."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.agreement import units_of
from skenrich._analysis.base import PreparedTrial
from skenrich._data.marks import has_marks
from skenrich._design.unwrap import Unwrapped, unwrap, unwrap_fitted
from skenrich._plan.mode import Rule
from skenrich._plan.selected import Obstacle


class LooksOnRecord(NamedTuple):
    """What estimation after selection knows of a trial's looks.

    `earlier` has the rule of each look before the last, or None where it is not on record. `obstacle` is
    any reason why the last look's decision cannot be replayed.
    """

    earlier: list[Rule | None]
    obstacle: Obstacle


def looks_on_record(prepared: PreparedTrial, given: Any, earlier_designs: Any) -> LooksOnRecord:
    """Collect the earlier looks' rules, and find any obstacle to replaying the last look's decision.

    `given` is the design as the analysis received it, fitted or not.
    """
    design = prepared.design
    assert design is not None
    earlier: list[Rule | None] = [None] * (design.rule.stage - 2)
    for other in _read_earlier(earlier_designs, design):
        if other.rule.stage < design.rule.stage and _saw_this_outcome(other, prepared):
            earlier[other.rule.stage - 2] = other.rule
    trial = prepared.raw
    obstacle = Obstacle.NONE
    if unwrap(given).is_searched:
        obstacle = Obstacle.SEARCHED
    elif design.rule.stage < trial.stage.max():
        obstacle = Obstacle.UNRECORDED
    elif not _saw_this_outcome(design, prepared):
        obstacle = Obstacle.OTHER_OUTCOME
    elif not unwrap(given).is_fitted:
        seen = trial.outcome[trial.stage < design.rule.stage]
        if trial.kind or np.isnan(seen).any():
            obstacle = Obstacle.REFITTED
    return LooksOnRecord(earlier, obstacle)


def _saw_this_outcome(design: Unwrapped, prepared: PreparedTrial) -> bool:
    """Return whether the design saw this trial's outcome, judged by its kind, units and hashed values."""
    fitted = design.fitted
    if fitted.kind != prepared.raw.kind or units_of(fitted, prepared.record, None) is not None:
        return False
    return has_marks(prepared.raw, fitted.marks)


def _read_earlier(earlier_designs: Any, last: Unwrapped) -> list[Unwrapped]:
    """Unwrap `earlier_designs`, and raise unless they are of distinct looks of the same trial as `last`."""
    if earlier_designs is None:
        return []
    if not isinstance(earlier_designs, list | tuple):
        raise TypeError(
            "earlier_designs must be a list of the fitted designs of the earlier looks; got a "
            f"{type(earlier_designs).__name__}."
        )
    designs = [unwrap_fitted(design, "earlier_designs") for design in earlier_designs]
    stages = [design.rule.stage for design in designs]
    if len(set(stages)) < len(stages):
        raise ValueError(
            f"earlier_designs has the plans for Stages {stages}, but each look has one design. Fitting "
            "a design again replaces its plan, so fit a clone at each look, or load the saved ones."
        )
    for design in designs:
        rule = design.rule
        n_seen = min(rule.stage, last.rule.stage) - 1
        if design.describe() != last.describe() or rule.stratum_labels != last.rule.stratum_labels:
            raise ValueError(
                f"In earlier_designs, the plan for Stage {rule.stage} has other settings or subgroups "
                "than the design of this test."
            )
        if rule.stage_sizes[:n_seen] != last.rule.stage_sizes[:n_seen]:
            raise ValueError(
                f"In earlier_designs, the plan for Stage {rule.stage} saw stages of {rule.stage_sizes} "
                f"subjects, but the design of this test saw {last.rule.stage_sizes}. Check that they "
                "are of one trial."
            )
    return designs
