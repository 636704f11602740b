"""After a stop, the analysis that also counts the subjects who were enrolled meanwhile.

This is Whitehead's deletion method: the look is held again with the same boundary, and the overrun
joins the stage that stopped the trial. A design may have enriched the overrun, so each population of a
closed test counts only the stages that enrolled a sample of the whole of that population.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.base import design_of, result_of
from skenrich._data.frames import take
from skenrich._data.problems import InsufficientDataError
from skenrich._design.unwrap import unwrap
from skenrich._running.follow_up import FollowUp
from skenrich._summary import in_words
from skenrich._typing import Array
from skenrich._words.numbers import count
from skenrich.confirmatory._closed_test import ClosedTest, count_overrun

# Fits an analysis, given the number of stages and the stage into which any later ones are pooled.
Analyse = Callable[[int, int], Any]


class Overrun(NamedTuple):
    """The analysis with the overrun, if there is one, and a note on whom it counts."""

    analysis: Any = None
    note: str = ""


def with_overrun(follow_up: FollowUp, primary: Any, n_used: int, analyse: Analyse) -> Overrun:
    """Add the overrun to the `primary` analysis, which rests on the first `n_used` stages."""
    data = follow_up.data
    if primary is None or all(np.isnan(stage.outcome).all() for stage in data[n_used:]):
        return Overrun()
    if unwrap(follow_up.history.design(1)).rule.adapts_propensity:
        return _as_own_stages(follow_up, n_used, analyse)
    if isinstance(primary, ClosedTest):
        return _by_population(follow_up, primary, n_used, analyse)
    note = f"The overrun is counted in Stage {n_used}, with the outcomes that it has so far."
    chances = [_acceptance(follow_up, stage) for stage in range(n_used, len(data) + 1)]
    if not all(_are_proportional(later, chances[0]) for later in chances[1:]):
        note += (
            f" The design enrolled it from another population than Stage {n_used}, so the result with "
            "the overrun is for a mixture of the two, and is no estimate of the primary effect."
        )
    return Overrun(analyse(len(data), n_used), note)


def _as_own_stages(follow_up: FollowUp, n_used: int, analyse: Analyse) -> Overrun:
    """Analyse the overrun as stages of its own, since stages with other propensities cannot be pooled."""
    history = follow_up.history
    n_closed = len(history.plans) + (history.stage == len(history.terms.sizes))
    n_stages = min(n_closed, len(follow_up.data))
    if n_stages <= n_used:
        return Overrun()
    note = (
        "The overrun may have been randomised with other chances of treatment, so it is analysed as "
        "the stages that it was enrolled in."
    )
    try:
        return Overrun(analyse(n_stages, n_stages), note)
    except InsufficientDataError:
        return Overrun()


def _by_population(
    follow_up: FollowUp, primary: ClosedTest, n_used: int, analyse: Analyse
) -> Overrun:
    """Add the overrun's stages to each population's test, until a stage no longer represents it."""
    result = result_of(primary)
    design = design_of(primary)
    assert design is not None
    members = design.rule.members(result.populations, design.features(_baseline(follow_up)))
    stopping = _acceptance(follow_up, n_used)
    is_covered = ~np.isnan(result.stages[-1].effect[0])
    n_counted = np.zeros(len(is_covered), int)
    analysis = primary
    for stage in range(n_used + 1, len(follow_up.data) + 1):
        chances = _acceptance(follow_up, stage)
        is_covered = is_covered & [(chances[rows] > 0).all() for rows in members.T]
        if result.plan.comparison.is_hazard_ratio:
            # Means are taken at baseline shares, whatever was enrolled. A log-rank test weights each
            # subgroup by its events, so an overrun with other shares would change its hypothesis.
            is_covered &= [_are_proportional(chances[rows], stopping[rows]) for rows in members.T]
        n_counted += is_covered * len(follow_up.subjects.rows(stage))
        analysis = count_overrun(analyse(stage, n_used), analysis, is_covered)
    note = f"The overrun is counted in Stage {n_used}, with the outcomes that it has so far."
    n_overrun = int(np.sum(follow_up.subjects.stage > n_used))
    for n_subjects in np.unique(n_counted[n_counted < n_overrun]):
        titles = in_words([result.titles[j] for j in np.flatnonzero(n_counted == n_subjects)])
        counted = "It does not count"
        if n_subjects:
            counted = f"Only its first {count(n_subjects)} subjects count"
        note += f" {counted} for {titles}, which enrolment had ceased to represent."
    return Overrun(analysis, note)


def _baseline(follow_up: FollowUp) -> Any:
    """Return the covariates of Stage 1, whose subjects stand for all candidates."""
    return take(follow_up.subjects.X, follow_up.subjects.rows(1))


def _acceptance(follow_up: FollowUp, stage: int) -> Array:
    """Return the chance that `stage` would have accepted each subject of Stage 1."""
    if stage == 1:
        return np.ones(len(follow_up.subjects.rows(1)))
    design = unwrap(follow_up.history.design(stage - 1))
    return design.rule.enrolment(design.features(_baseline(follow_up))).acceptance


def _are_proportional(chances: Array, reference: Array) -> bool:
    """Say whether two sets of acceptance probabilities are proportional, and so enrol one population."""
    return bool(np.allclose(chances * reference.sum(), reference * chances.sum()))
