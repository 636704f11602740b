"""Fitting a trial's analysis, both to the data on record and with later corrections."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone

from skenrich._analysis.base import result_of
from skenrich._checks.losses import finished_stages
from skenrich._data.conduct import conducted
from skenrich._data.labels import keeping_spellings
from skenrich._data.plain import from_plain, to_plain
from skenrich._data.problems import quiet, warn
from skenrich._plan.on_record import first_difference, numbers_of
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import History, StageData
from skenrich._store.manifest import describe_versions, library_versions

CORRECTED = "With today's corrections"


def fit_analysis(
    follow_up: FollowUp,
    stages: list[StageData],
    design: Any,
    *,
    has_ended: bool = False,
    counted_in: int | None = None,
    statistics: Any = None,
    **arguments: Any,
) -> Any:
    """Fit the protocol's analysis to `stages`, pooling any after Stage `counted_in` into that stage."""
    history = follow_up.history
    terms = history.terms
    X, y = follow_up.subjects.with_outcomes(stages, terms.horizon)
    y["stage"] = np.minimum(y["stage"], counted_in or len(stages))
    conduct = terms.conduct._replace(
        has_ended=has_ended, statistics=statistics, caution=follow_up.caution
    )
    with finished_stages(), conducted(conduct), keeping_spellings(history.is_from_version_1):
        return clone(terms.analysis).set_params(design=design).fit(X, y, **arguments)


def as_on_record(history: History, fit: Callable[[Any], Any]) -> tuple[Any, list[str]]:
    """Return an analysis that keeps the stored statistics, and a departure if a refit gives others.

    `fit` takes the stored statistics to restore, or None, and returns a fitted analysis.
    """
    analysis = fit(None)
    bodies = [body for body in history.analyses if body.get("statistics") is not None]
    if not bodies:
        return analysis, []
    stored = from_plain(bodies[-1]["statistics"])
    difference = first_difference(stored, numbers_of(result_of(analysis)))
    if difference is None:
        return analysis, []
    today = library_versions()
    others = {name: x for name, x in bodies[-1]["versions"].items() if today.get(name, x) != x}
    cause = f" They were computed with {describe_versions(others)}." if others else ""
    departure = (
        f"The statistics on record could not be reproduced: {difference}.{cause} The stored "
        "statistics stand, with the p-values and primary estimates that follow from them. Intervals from a "
        "score or log-rank test, estimates after selection and rows for subgroups are computed afresh."
    )
    warn(departure)
    return fit(stored), [departure]


def statistics_entry(analysis: Any) -> dict[str, Any]:
    """Return the fields of a look's or the end's entry that store the statistics and library versions."""
    numbers = None if analysis is None else to_plain(numbers_of(result_of(analysis)))
    return {"statistics": numbers, "versions": library_versions()}


def with_corrections(
    follow_up: FollowUp, fit: Callable[[FollowUp, list[StageData]], Any] | None
) -> tuple[Any, list[str]]:
    """Return the analysis of the corrected data (None if nothing changed), and sentences on the changes.

    `fit` is None if the trial has no analysis yet.
    """
    changes = follow_up.changes()
    for message in changes:
        warn(message)
    if not changes or fit is None:
        return None, changes
    try:
        with quiet():
            return fit(follow_up.corrected, [stage.data for stage in follow_up.stages]), changes
    except ValueError as error:  # a side analysis must not keep a trial from finishing
        return None, [*changes, f"The corrected data cannot be analysed: {error}"]
