"""Whether the drivers of the loss of outcomes had any part in a fitted analysis."""

from typing import Any

from skenrich._analysis.base import design_of
from skenrich._data.problems import quiet
from skenrich._data.trial import Trial
from skenrich.learners._missing import stages_with_drivers


def first_stage_with_drivers(analysis: Any, subjects: Trial) -> int | None:
    """Return the first stage whose weighting allowed for a driver of the loss, or None.

    `subjects` are those on whom the `analysis` was fitted, before any pipeline. Earlier releases did
    not look for drivers. They give the same statistics before that stage, and may differ from it on.
    """
    if analysis.missing != "weight":
        return None
    design = design_of(analysis)
    groups = None
    with quiet():
        if design is not None:
            subjects = design.prepare(subjects)
            groups = design.rule.strata(subjects.X)
        return min(stages_with_drivers(subjects, groups), default=None)
