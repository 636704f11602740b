"""From the enrolment log and a table of outcomes to the input of the final analysis."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skenrich._data.columns import read_ids, read_numbers
from skenrich._data.frames import as_table, check_columns, column_names, is_frame
from skenrich._data.outcomes import Outcomes, read_outcomes
from skenrich._data.problems import listing, warn
from skenrich._data.records import append_records
from skenrich._data.settings import check_choice
from skenrich._store.log import open_log


def join_outcomes(
    log: str | os.PathLike[str],
    outcomes: Any,
    *,
    stage1: tuple[Any, Any],
    id: str = "id",
    outcome: str = "outcome",
    unmatched: str = "raise",
) -> Bunch:
    """Assemble the whole trial from Stage 1, the enrolment log and the later outcomes.

    The later stages' covariates, arms and propensities come from the log, so no design is needed.

    Parameters
    ----------
    log : str or path-like
        The `log` of the :class:`~skenrich.TiltSampler`.
    outcomes : DataFrame
        A row for each subject enrolled after Stage 1.
    stage1 : tuple of X and y
        The Stage 1 data in the form that the design was fitted on, with outcomes brought up to date.
    id, outcome : str
        The columns of `outcomes` that hold the id and the outcome.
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
    if id not in outcomes.columns or outcome not in outcomes.columns:
        raise ValueError(
            f"outcomes needs the columns id={id!r} and outcome={outcome!r}, but has "
            f"{listing(column_names(outcomes), 30)}."
        )
    with open_log(Path(log)) as tables:
        identity = tables.identity
        decisions = tables.frame()
        records = tables.covariates()
    enrolled = decisions[decisions["accepted"]]
    if enrolled.empty:
        raise ValueError(f"{log} has no enrolled subjects yet.")
    X = as_table(stage1[0])
    check_columns(X, identity.columns or column_names(X), "The logged design")
    early = read_outcomes(X, stage1[1])
    if (early.stage > 1).any():
        raise ValueError("stage1 must hold Stage 1 alone; the later stages come from the log.")

    ids = read_ids(outcomes[id], f"column {id!r}")
    keys = [str(id_) for id_ in ids]
    repeated = [key for key, count in Counter(keys).items() if count > 1]
    if repeated:
        raise ValueError(f"outcomes has more than one row for the id {listing(repeated)}.")
    values = dict(zip(keys, read_numbers(outcomes[outcome], f"column {outcome!r}"), strict=True))
    enrolled_ids = enrolled["id"].tolist()
    enrolled_keys = set(map(str, enrolled_ids))
    without_outcome = [id_ for id_ in enrolled_ids if str(id_) not in values]
    not_enrolled = [id_ for id_ in ids if str(id_) not in enrolled_keys]
    _report(without_outcome, not_enrolled, unmatched)

    late = Outcomes(
        np.array([values.get(str(id_), np.nan) for id_ in enrolled_ids]),
        enrolled["treatment"].to_numpy(dtype=bool),
        np.broadcast_to(enrolled.get("stage", 2), len(enrolled)),
        enrolled["propensity"].to_numpy(),
        kind=early.kind,
    )
    return Bunch(
        X=append_records(X, records),
        y=np.concatenate([early.pack(), late.pack()]),
        ids=enrolled_ids,
        alternative="greater" if identity.greater_is_better else "less",
        fingerprint=identity.fingerprint,
        fingerprints={x.stage: x.fingerprint for x in tables.stages},
        without_outcome=without_outcome,
        not_enrolled=not_enrolled,
    )


def _report(without_outcome: list[Any], not_enrolled: list[Any], unmatched: str) -> None:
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
