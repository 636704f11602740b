"""Corrections to subjects' covariates and dates of entry. `subjects.py` says where each one applies."""

import numpy as np

from skenrich._data.frames import column_names
from skenrich._data.problems import listing, warn
from skenrich._data.records import record_digest, to_records
from skenrich._running.admission import Admission
from skenrich._running.arrivals import Arrivals
from skenrich._running.entry import candidates_of, could_enter, list_every, require_distinct


def correct(admission: Admission, arrivals: Arrivals, reason: str) -> None:
    """Put subjects' corrected covariates, and any corrected dates of entry, on record.

    The admission's dictionary must leave out these subjects' old values.
    """
    tables = admission.tables
    require_distinct(arrivals)
    records = dict(zip(arrivals.keys, to_records(arrivals.X), strict=True))
    days = zip(arrivals.keys, arrivals.days.tolist(), strict=True)
    dates = {key: day for key, day in days if not np.isnan(day)}
    if [x[:3] for x in admission.history.corrections[-1:]] == [(records, dates, reason)]:
        return
    stages = np.array([tables.stage_of(key) for key in arrivals.keys])
    unknown = [
        id_
        for id_, stage in zip(arrivals.ids, stages, strict=True)
        if not stage and str(id_) not in admission.history.in_error
    ]
    if unknown:
        near = admission.dictionary.ids.near(unknown[0])
        hint = f" The trial has the id {near!r}, and an id cannot be changed."
        if admission.dictionary.ids.same(unknown[0]) is not None:
            hint = " If they were declined for a missing value, screen them again with it."
        elif near is None:
            hint = ""
        raise ValueError(
            f"Only subjects can be corrected, and the id {listing(unknown)} was not enrolled.{hint}"
        )
    admission.check(arrivals)
    history = admission.history
    unseen = np.flatnonzero(stages > history.n_closed)
    is_moved = np.ones(len(unseen), bool)
    if len(unseen):
        admission.check_opening(arrivals.take(unseen))
        if history.stage == 1:
            candidates_of(history, arrivals.take(unseen))
        else:  # the new values must not take a randomised subject out of the tests
            is_moved = np.array([could_enter(history, arrivals, row) for row in unseen.tolist()])
    if is_moved.any():  # their new values will enter the next look
        moved = arrivals.take(unseen[is_moved])
        admission.rehearse(moved, tables.totals()[1] - len(moved.ids))
    outside = [key for key in records if key in history.in_error]
    if outside:
        warn(f"The id {listing(outside)} was randomised in error, and stays out of every test.")
    admission.put_on_record([])
    body = {
        "records": records,
        "dates": dates,
        "reason": reason,
        "as_randomised": arrivals.take(unseen[~is_moved]).keys,
        "departures": _describe_correction(admission, arrivals, reason),
    }
    tables.add("correction", body)


def _describe_correction(admission: Admission, arrivals: Arrivals, reason: str) -> list[str]:
    """Return departures that name the corrected ids and columns, but no values: reports print none."""
    history = admission.history
    names = column_names(history.template)
    records = history.corrected_records
    dates = history.corrected_dates
    groups: dict[str, list[int | str]] = {}
    for id_, record, day in zip(arrivals.ids, to_records(arrivals.X), arrivals.days, strict=True):
        old, old_day = admission.tables.entry_of(str(id_))
        if str(id_) in history.in_error:
            old, old_day = (history.in_error[str(id_)][name] for name in ("record", "date"))
        pairs = zip(names, records.get(str(id_), old), record, strict=False)
        changed = [repr(name) for name, a, b in pairs if record_digest([a]) != record_digest([b])]
        if not np.isnan(day) and day != dates.get(str(id_), old_day):
            changed.append("the date of entry")
        groups.setdefault(" and ".join(changed), []).append(id_)
    if len(groups) > 1:
        groups.pop("", None)
    return [
        f"For the id {list_every(ids)}, a correction changed {changed or 'no value'}: {reason}"
        for changed, ids in groups.items()
    ]
