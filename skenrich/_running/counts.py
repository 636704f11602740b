"""Counts by stage, subgroup and arm that a trial's reports show, and that no design or test holds."""

from typing import NamedTuple

import numpy as np

from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import quiet
from skenrich._data.trial import read_trial
from skenrich._design.unwrap import Unwrapped
from skenrich._plan.lost import Lost
from skenrich._plan.mode import tally_of
from skenrich._plan.tally import Tally
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import StageData


class Counted(NamedTuple):
    """A tally of every subject so far in a design's strata, with the `kind` of outcome that it counts."""

    tally: Tally
    kind: str


class AllFollowUp(NamedTuple):
    """A survival trial's tally of every event in the export, including those that its test leaves out."""

    tally: Tally
    n_tested: int  # the events in the test
    n_late: int  # the events of the tested stages that came after their follow-up had ended
    n_overrun: int  # the events of the stages that were not tested


def count_subjects(follow_up: FollowUp, design: Unwrapped, stages: list[StageData]) -> Counted:
    """Tally `stages` as a design would: by hazards, if follow-up falls short of the horizon."""
    X, y = follow_up.subjects.with_outcomes(stages, follow_up.history.terms.horizon)
    with quiet():
        trial = design.prepare(read_trial(X, read_outcomes(X, y)))
        trial = trial.at_look(design.rule.strata(trial.X))
        return Counted(tally_of(design.rule, trial), trial.kind)


def count_lost(follow_up: FollowUp, design: Unwrapped) -> Lost | None:
    """Count the subjects lost before their stage's follow-up ended, by cell; None if nobody was."""
    subjects = follow_up.subjects
    export = follow_up.export
    is_censored = np.zeros(len(subjects.ids), bool)
    is_unseen = np.zeros(len(subjects.ids), bool)
    for number, stage in enumerate(follow_up.data, start=1):
        rows = subjects.rows(number)
        is_unseen[rows] = np.isnan(stage.outcome)
        if stage.event is not None and export.event is not None:
            is_open = ~stage.event & (stage.outcome < follow_up.history.terms.horizon)
            is_censored[rows] = is_open & ~export.event[rows] & (export.value[rows] <= stage.end)
    flags = [is_censored & export.is_lost, is_unseen & export.is_lost]
    if not np.any(flags):
        return None
    with quiet():
        strata = design.rule.strata(design.features(subjects.X))
    shape = len(follow_up.data), max(len(design.rule.stratum_labels.labels), 1), 2
    cells = subjects.stage - 1, 0 if strata is None else strata, subjects.treated
    cell = np.ravel_multi_index(cells, shape)
    return Lost(*(np.bincount(cell, own, np.prod(shape)).reshape(shape) for own in flags))


def count_all_follow_up(follow_up: FollowUp, design: Unwrapped, n_used: int) -> AllFollowUp | None:
    """Tally the whole export, or return None if the test of `n_used` stages leaves out no event."""
    export = follow_up.export
    subjects = follow_up.subjects
    if export.event is None or follow_up.history.terms.event_share is None:
        return None
    assert follow_up.date is not None
    time = np.minimum(export.value, follow_up.date) - subjects.entry
    whole = []
    n_tested = 0
    n_late = 0
    for number, stage in enumerate(follow_up.data, start=1):
        rows = subjects.rows(number)
        whole.append(StageData(time[rows], export.event[rows], follow_up.date))
        if number <= n_used and stage.event is not None:
            n_tested += int(stage.event.sum())
            n_late += int(np.sum(export.event[rows] & (export.value[rows] > stage.end)))
    n_overrun = int(export.event[subjects.stage > n_used].sum())
    if not n_late and not n_overrun:
        return None
    return AllFollowUp(count_subjects(follow_up, design, whole).tally, n_tested, n_late, n_overrun)
