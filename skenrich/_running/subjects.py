"""A trial's enrolled subjects, read from its file."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.encoding import encode
from skenrich._data.event_times import EventTimes, tie_times
from skenrich._data.frames import select, take
from skenrich._data.outcomes import Outcomes
from skenrich._data.records import record_digest, table_of
from skenrich._running.history import History, StageData
from skenrich._store.trial_file import TrialTables
from skenrich._typing import Array


class Subjects(NamedTuple):
    """The subjects in the order of enrolment, and so of stage.

    `X` has the covariates as they stood when each stage closed, so a subject stays in the stratum in
    which a look saw them. `corrected_X` also has the later corrections, which are of `corrected_ids`.
    """

    X: Any
    ids: list[int | str]
    treated: Array
    stage: Array
    propensity: Array
    entry: Array
    n_screened: Array  # by stage
    corrected_X: Any
    corrected_ids: list[int | str]
    declined: list[int | str]
    checksum: int  # of all the decisions so far

    @classmethod
    def of(cls, tables: TrialTables, history: History) -> "Subjects":
        """Read the subjects, with any corrections to their covariates and dates."""
        decisions = tables.frame()
        enrolled = decisions[decisions["accepted"]]
        if enrolled.empty:
            raise ValueError("The trial has no subjects yet.")
        ids = enrolled["id"].tolist()
        stage = enrolled["stage"].to_numpy(np.int8)
        _require_same_ids(history, ids, stage)
        records = tables.covariates()
        entry = np.array([record.pop() for record in records], float)
        places = {str(id_): row for row, id_ in enumerate(ids)}
        late: dict[int, list[Any]] = {}
        for correction in history.corrections:
            for key in correction.records.keys() & places.keys():
                row = places[key]
                entry[row] = correction.dates.get(key, entry[row])
                if correction.replaces(key, stage[row]):
                    records[row] = correction.records[key]
                    late.pop(row, None)
                else:
                    late[row] = correction.records[key]
        late = {j: x for j, x in late.items() if record_digest(x) != record_digest(records[j])}
        X = table_of(history.template, records)
        corrected_X = X
        if late:
            corrected_X = table_of(
                history.template, [late.get(j, x) for j, x in enumerate(records)]
            )
        if late and history.is_from_version_1:
            X = _made_readable(history, X, records, late)
        return cls(
            X,
            ids,
            enrolled["treatment"].to_numpy(bool),
            stage,
            enrolled["propensity"].to_numpy(),
            entry,
            np.bincount(decisions["stage"], minlength=history.stage + 1)[1:],
            corrected_X,
            [ids[row] for row in sorted(late)],
            decisions.loc[~decisions["accepted"], "id"].tolist(),
            tables.checksum_after(len(decisions)),
        )

    def rows(self, stage: int) -> Array:
        """Return the positions of one stage's subjects."""
        return np.flatnonzero(self.stage == stage)

    def stored(self, stages: list[StageData], first: int) -> list[dict[str, Any]]:
        """Return consecutive stages, from Stage `first` on, as JSON data with their ids."""
        return [
            stage.stored([self.ids[row] for row in self.rows(number)])
            for number, stage in enumerate(stages, start=first)
        ]

    def with_outcomes(self, stages: list[StageData], horizon: float) -> tuple[Any, Array]:
        """Return X and y for the first subjects, whose outcomes are those in `stages`."""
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


def _require_same_ids(history: History, ids: list[int | str], stage: Array) -> None:
    """Raise unless each fixed stage's outcomes are those of that stage's subjects, in their order."""
    for number, stored in enumerate(history.stored_stages, start=1):
        own = [ids[row] for row in np.flatnonzero(stage == number)]
        if list(map(str, stored.get("ids", own))) != list(map(str, own)):
            raise ValueError(
                f"{history.path} is damaged: the outcomes that it fixed for Stage {number} are of other "
                "subjects than it enrolled. Restore it from a copy."
            )


def _made_readable(
    history: History, X: Any, records: list[list[Any]], late: dict[int, list[Any]]
) -> Any:
    """Apply the `late` corrections in each column that no analysis could read without them.

    A file of version 1 can hold such a column, as with "north" beside "North".
    """
    faulty = [j for j in range(X.shape[1]) if encode(select(X, [j])).fault is not None]
    for row, corrected in late.items():
        for position in faulty:
            records[row] = [
                *records[row][:position],
                corrected[position],
                *records[row][position + 1 :],
            ]
    return table_of(history.template, records) if faulty else X
