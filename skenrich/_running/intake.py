"""An export and its date, admitted to a look or to the final analysis."""

from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._running.borrowed import require_same_borrowed
from skenrich._running.doubts import doubts_of
from skenrich._running.export import check_cut_off, read_export
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import History
from skenrich._running.subjects import Subjects


def follow(
    history: History,
    subjects: Subjects,
    outcomes: Any,
    date: Any,
    columns: dict[str, Any],
    confirm: str | None,
) -> FollowUp:
    """Raise if the export cannot be right, or if it seems wrong and has not been confirmed."""
    terms = history.terms
    clock = history.clock
    require_same_borrowed(history, subjects)
    day = _read_cut_off(history, subjects, date)
    export = read_export(outcomes, columns, subjects, terms.endpoint, clock)
    doubts = []
    if day is not None and clock is not None and export.event is not None:
        check_cut_off(export, subjects, day, clock)
        doubts = doubts_of(export, subjects.entry, day, terms.horizon, clock)
    follow_up = FollowUp(history, subjects, export, day)
    doubts += follow_up.doubts()
    if doubts and confirm is None:
        raise ValueError(f"{' '.join(doubts)} If the outcomes are right, say why with confirm=.")
    answers = [f"{doubt} The outcomes were confirmed: {confirm}" for doubt in doubts]
    return replace(follow_up, confirmed=tuple(answers))


def _read_cut_off(history: History, subjects: Subjects, date: Any) -> float | None:
    if date is None and history.terms.endpoint == "survival":
        raise ValueError("A survival trial needs date=, the cut-off of these outcomes.")
    clock = history.clock
    if date is None or clock is None:
        return None
    day = clock.read_one(date, "date")
    for body in [*history.looks, history.end]:
        if body and body["date"] is not None and day < body["date"]:
            raise ValueError(
                f"date is {clock.show(day)}, but the trial already has a look dated "
                f"{clock.show(body['date'])}. Give the cut-off of an export that is no older."
            )
    if (subjects.entry > day).any():
        last = int(np.nanargmax(subjects.entry))
        raise ValueError(
            f"date is {clock.show(day)}, but the id {subjects.ids[last]!r} entered on "
            f"{clock.show(subjects.entry[last])}. Give the cut-off of an export that is no older, or "
            "mend that entry with Trial.correct."
        )
    return day
