"""From the enrolment log and a table of outcomes to the input of the final analysis."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skenrich._data.arms import arm_columns, check_arms
from skenrich._data.columns import read_ids, read_numbers
from skenrich._data.event_times import EventTimes, read_event_times
from skenrich._data.frames import as_table, check_columns, column_names, is_frame, take
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import listing, warn
from skenrich._data.records import append_records
from skenrich._data.settings import check_choice
from skenrich._store.log import open_log
from skenrich._summary import ShowsSummary, summarise


class Joined(ShowsSummary, Bunch):  # type: ignore[misc]
    """The result of `join_outcomes`: a Bunch that prints its counts, and no subject's data."""

    def summary(self) -> pd.DataFrame:
        """Count the subjects, and those with an outcome, in each stage."""
        stage = self.y["stage"]
        table = pd.DataFrame(
            {"subjects": 1, "with an outcome": ~np.isnan(self.y["outcome"])}, stage
        )
        note = f"Give its X and y to an analysis. It holds: {', '.join(self)}."
        return summarise(
            table.groupby(level=0).sum().rename_axis("stage"), "Joined outcomes", [note]
        )


def join_outcomes(
    log: str | os.PathLike[str],
    outcomes: Any,
    *,
    stage1: tuple[Any, Any],
    id: str = "id",
    outcome: str = "outcome",
    event: str | None = None,
    unmatched: str = "raise",
) -> Bunch:
    """Assemble the whole trial from Stage 1, the enrolment log and the later outcomes.

    The later stages' covariates, arms and propensities come from the log, so no design is needed.

    Parameters
    ----------
    log : str or path-like
        The `log` of the :class:`~skenrich.TiltSampler`.
    outcomes : DataFrame
        A row for each subject enrolled after Stage 1. If it has a column "treatment" or "arm", that
        column must agree with the log.
    stage1 : tuple of X and y
        The Stage 1 data in the form that the design was fitted on, with outcomes brought up to date.
    id, outcome : str
        The columns of `outcomes` that hold the id and the outcome. For survival, that is the time
        from entry to the event or to censoring, and a column "time" will do in place of "outcome".
    event : str, optional
        For survival, which Stage 1's `y` declares: the column that is 1 for an event and 0 if
        censored. The default is "event". Any horizon is Stage 1's.
    unmatched : {"raise", "warn"}, default="raise"
        What to do about ids on one side only. With "warn", an enrolled subject without a row has a
        missing outcome, and a row for anyone who was not enrolled is left out.

    Returns
    -------
    Bunch
        ``X``, in Stage 1's frame library and types, and ``y`` for the whole trial; ``ids`` of its
        rows after Stage 1; the ``alternative`` that points towards benefit; the latest design's
        ``fingerprint``, and all ``fingerprints`` by stage;
        and the unmatched ids, as ``without_outcome`` and ``not_enrolled``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler, join_outcomes
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(200, random_state=0)
    >>> design = KLEnrichmentDesigner(random_state=0).fit(X, y)
    >>> path = pathlib.Path(tempfile.mkdtemp(), "log.sqlite")
    >>> sampler = TiltSampler(design, n_subjects=20, log=path, random_state=0)
    >>> accepted = sampler.screen(X, ids=X.index)["accepted"]
    >>> table = pd.DataFrame({"id": X.index[accepted], "outcome": range(20)})
    >>> trial = join_outcomes(path, table, stage1=(X, y))
    >>> AdaptiveATEEstimator(alternative=trial.alternative).fit(trial.X, trial.y).estimand_
    'enrolled'
    """
    check_choice(unmatched, "unmatched", ("raise", "warn"))
    if not is_frame(outcomes):
        raise TypeError(f"outcomes must be a DataFrame; got {type(outcomes).__name__}.")
    X = as_table(stage1[0])
    early = read_outcomes(X, stage1[1])
    wanted = _columns_wanted(column_names(outcomes), early, id, outcome, event)
    with open_log(Path(log)) as tables:
        identity = tables.identity
        decisions = tables.frame()
        records = tables.covariates()
    enrolled = decisions[decisions["accepted"]]
    if enrolled.empty:
        raise ValueError(f"{log} has no enrolled subjects yet.")
    check_columns(X, identity.columns or column_names(X), "The logged design")
    if (early.stage > 1).any():
        raise ValueError("stage1 must hold Stage 1 alone; the later stages come from the log.")

    ids = read_ids(outcomes[id], f"column {id!r}")
    keys = [str(id_) for id_ in ids]
    repeated = [key for key, count in Counter(keys).items() if count > 1]
    if repeated:
        raise ValueError(f"outcomes has more than one row for the id {listing(repeated)}.")
    row_of = {key: row for row, key in enumerate(keys)}
    enrolled_ids = enrolled["id"].tolist()
    enrolled_keys = set(map(str, enrolled_ids))
    without_outcome = [id_ for id_ in enrolled_ids if str(id_) not in row_of]
    not_enrolled = [id_ for id_ in ids if str(id_) not in enrolled_keys]
    _report(without_outcome, not_enrolled, unmatched)

    # A subject without a row gets the index -1, which selects the blank value appended below.
    rows = np.array([row_of.get(str(id_), -1) for id_ in enrolled_ids])
    treated = enrolled["treatment"].to_numpy(dtype=bool)
    has_row = rows >= 0
    for name in arm_columns(outcomes):
        if name not in wanted.values():
            check_arms(
                take(outcomes, rows[has_row])[name],
                treated[has_row],
                enrolled["id"][has_row].tolist(),
                advice=f"Code the column {name!r} as 0 for control and 1 for treated, or leave it out.",
            )
    times = None
    if early.times is None:
        values = np.append(read_numbers(outcomes[outcome], f"column {outcome!r}"), np.nan)[rows]
    else:
        time, flags, _ = read_event_times(
            outcomes[wanted["outcome"]], outcomes[wanted["event"]], None
        )
        values = np.append(time, np.nan)[rows]
        times = EventTimes(values, np.append(flags, False)[rows], early.times.horizon)
    late = Outcomes(
        values,
        treated,
        np.broadcast_to(enrolled.get("stage", 2), len(enrolled)),
        enrolled["propensity"].to_numpy(),
        kind=early.kind,
        times=times,
    )
    return Joined(
        X=append_records(X, records),
        y=np.concatenate([early.pack(), late.pack()]),
        ids=enrolled_ids,
        alternative="greater" if identity.greater_is_better else "less",
        fingerprint=identity.fingerprint,
        fingerprints={x.stage: x.fingerprint for x in tables.stages},
        without_outcome=without_outcome,
        not_enrolled=not_enrolled,
    )


def _columns_wanted(
    names: list[Any], early: Outcomes, id: str, outcome: str, event: str | None
) -> dict[str, str]:
    """Return the columns of the outcomes table that hold the id, the outcome and any event, by argument."""
    wanted = {"id": id, "outcome": outcome}
    if early.times is not None:
        wanted["event"] = "event" if event is None else event
        if outcome == "outcome" and outcome not in names and "time" in names:
            wanted["outcome"] = "time"
    elif event is not None:
        raise ValueError(
            "event is for survival, but Stage 1's y has no events. Build it with "
            "trial_outcomes(time, arm, event=event)."
        )
    if not set(wanted.values()) <= set(names):
        needed = " and ".join(f"{argument}={name!r}" for argument, name in wanted.items())
        raise ValueError(f"outcomes needs the columns {needed}, but has {listing(names, 30)}.")
    return wanted


def _report(without_outcome: list[Any], not_enrolled: list[Any], unmatched: str) -> None:
    """Raise or warn, as `unmatched` says, if any id is only in the log or only in the outcomes."""
    faults = {
        "enrolled after Stage 1 but with no row in outcomes": without_outcome,
        "in outcomes but not enrolled after Stage 1": not_enrolled,
    }
    found = "; ".join(
        f"{len(ids):,} {what}: {listing(ids, 20)}" for what, ids in faults.items() if ids
    )
    if found and unmatched == "raise":
        raise ValueError(f'Some ids do not match. {found}. Correct them, or pass unmatched="warn".')
    if found:
        warn(f"Some ids do not match. {found}.")
