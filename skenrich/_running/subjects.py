"""Everyone whom a trial has enrolled, as its file has them."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.event_times import EventTimes, tie_times
from skenrich._data.frames import is_frame, take
from skenrich._data.outcomes import Outcomes
from skenrich._data.records import append_records
from skenrich._running.history import History, StageData
from skenrich._store.trial_file import TrialTables
from skenrich._typing import Array


class Subjects(NamedTuple):
    """In the order of enrolment, and so of stage. `n_screened` is by stage."""

    X: Any
    ids: list[int | str]
    treated: Array
    stage: Array
    propensity: Array
    entry: Array
    n_screened: Array

    @classmethod
    def of(cls, tables: TrialTables, history: History) -> "Subjects":
        """With any corrections to their covariates and dates."""
        decisions = tables.frame()
        enrolled = decisions[decisions["accepted"]]
        if enrolled.empty:
            raise ValueError("The trial has no subjects yet.")
        ids = enrolled["id"].tolist()
        records = tables.covariates()
        entry = np.array([record.pop() for record in records], float)
        corrected = {
            key: record for body in history.corrections for key, record in body["records"].items()
        }
        records = [
            corrected.get(str(id_), record) for id_, record in zip(ids, records, strict=True)
        ]
        dates = history.corrected_dates
        entry = np.array([dates.get(str(id_), day) for id_, day in zip(ids, entry, strict=True)])
        X = take(append_records(history.template, records), np.arange(1, len(records) + 1))
        return cls(
            X.reset_index(drop=True) if is_frame(X) else X,
            ids,
            enrolled["treatment"].to_numpy(bool),
            enrolled["stage"].to_numpy(np.int8),
            enrolled["propensity"].to_numpy(),
            entry,
            np.bincount(decisions["stage"], minlength=history.stage + 1)[1:],
        )

    def rows(self, stage: int) -> Array:
        """The positions of one stage's subjects."""
        return np.flatnonzero(self.stage == stage)

    def with_outcomes(self, stages: list[StageData], horizon: float) -> tuple[Any, Array]:
        """X and y of the first so many stages."""
        outcome = np.concatenate([stage.outcome for stage in stages])
        rows = np.arange(len(outcome))
        events = [stage.event for stage in stages if stage.event is not None]
        times = (
            EventTimes(tie_times(outcome, horizon), np.concatenate(events), horizon)
            if events
            else None
        )
        outcomes = Outcomes(
            outcome, self.treated[rows], self.stage[rows], self.propensity[rows], times=times
        )
        return take(self.X, rows), outcomes.pack()
