"""The checks that an export and its cut-off must pass before an interim or a final analysis."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import fisher_exact

from skenrich._data.frames import column_names, is_frame
from skenrich._running.borrowed import require_same_borrowed
from skenrich._running.dates import Clock
from skenrich._running.doubts import Doubt, settle
from skenrich._running.export import Export, read_export, refuse, survival_flags
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import History, StageData
from skenrich._running.subjects import Subjects
from skenrich._typing import Array

# Last contacts gather where follow-up ends: within this share of its length.
_NEAR = 0.15
_REVERSED_ODDS = 4.0
_REVERSED_CHANCE = 1e-4
_FEWEST_TO_TELL = 5
_MOST_STRAYS = 2
_LEAST_SHARE_UNDATED = 0.1
_MONTH = 30
# While subjects are still followed, some contact is within this share of the trial's length of the cut-off.
_LONGEST_SILENCE = 0.1


def follow(
    history: History,
    subjects: Subjects,
    outcomes: Any,
    date: Any,
    columns: dict[str, Any],
    confirm: str | None,
) -> FollowUp:
    """Return the trial's follow-up, as the export `outcomes` shows it at the cut-off `date`.

    Raise if the export cannot be right, or if it seems wrong and has not been confirmed.
    """
    terms = history.terms
    require_same_borrowed(history, subjects)
    day = _read_cut_off(history, subjects, date, terms.endpoint)
    doubts = _if_older(history, day)
    try:
        export = _read(history, subjects, outcomes, day, columns, terms.endpoint, terms.horizon)
    except ValueError:
        # A cut-off that is too early is the likelier cause, so that doubt is raised first.
        settle(doubts, history.answered, confirm)
        raise
    follow_up = FollowUp(history, subjects, export, day)
    answers = settle([*doubts, *export.doubts, *follow_up.doubts()], history.answered, confirm)
    return replace(
        follow_up,
        confirmed=(*answers.values(), *follow_up.moved_events()),
        answered=tuple(doubt.key for doubt in doubts),
    )


def data_of(
    history: History,
    subjects: Subjects,
    outcomes: Any,
    date: Any,
    columns: dict[str, Any],
    confirm: str | None,
    endpoint: str | None,
) -> tuple[Any, Array]:
    """Return X and y with all of an export's follow-up, whatever the looks have seen or fixed."""
    horizon = history.terms.horizon
    endpoint = endpoint or history.terms.endpoint
    if history.terms.endpoint == "survival" and endpoint != "survival" and is_frame(outcomes):
        # The primary endpoint's flag is expected here, and is no sign of a censored outcome.
        flags = set(survival_flags(outcomes)) - {columns.get("outcome")}
        outcomes = outcomes[[x for x in column_names(outcomes) if x not in flags]]
    if endpoint == "survival" and np.isnan(subjects.entry).any():
        raise ValueError(
            "Times to an event need every subject's date of entry. Add the missing ones with "
            "Trial.correct."
        )
    day = _read_cut_off(history, subjects, date, endpoint)
    export = _read(history, subjects, outcomes, day, columns, endpoint, horizon)
    settle(export.doubts, history.answered, confirm)
    whole = StageData(export.value, None, None)
    if export.event is not None and day is not None:
        whole = StageData.cut(export.value, export.event, subjects.entry, day, horizon)
    return subjects.with_outcomes([whole], horizon)


def _read_cut_off(history: History, subjects: Subjects, date: Any, endpoint: str) -> float | None:
    if date is None and endpoint == "survival":
        raise ValueError("Times to an event need date=, the cut-off of these outcomes.")
    clock = history.clock
    if date is None or clock is None:
        return None
    day = clock.read_one(date, "date")
    if (subjects.entry > day).any():
        last = int(np.nanargmax(subjects.entry))
        raise ValueError(
            f"date is {clock.show(day)}, but the id {subjects.ids[last]!r} entered on "
            f"{clock.show(subjects.entry[last])}. Give the cut-off of an export that is no older, or "
            "mend that entry with Trial.correct."
        )
    return day


def _if_older(history: History, day: float | None) -> list[Doubt]:
    """Question a cut-off that comes before one on record, either of which may be mistyped."""
    clock = history.clock
    if day is None or clock is None:
        return []
    return [
        Doubt(
            f"look dated {earlier}",
            f"date is {clock.show(day)}, but the trial already has a look dated "
            f"{clock.show(earlier)}. Give the cut-off of an export that is no older.",
        )
        for earlier in history.cut_offs
        if day < earlier
    ]


def _read(
    history: History,
    subjects: Subjects,
    outcomes: Any,
    day: float | None,
    columns: dict[str, Any],
    endpoint: str,
    horizon: float,
) -> Export:
    """Read an export, and add the doubts that need no comparison with an earlier look's outcomes."""
    clock = history.clock
    export = read_export(outcomes, columns, subjects, history.in_error, endpoint, clock)
    if day is None or clock is None:
        return export
    days = np.array([day]) if export.event is None else np.append(export.value, day)
    doubts = export.doubts + clock.doubts(days, [*subjects.entry, *history.cut_offs])
    if export.event is not None:
        refuse(
            subjects,
            export.event & (export.value > day),
            f"an event after the cut-off, {clock.show(day)}. Give the date of this export, or censor "
            "them at the cut-off",
        )
        doubts += _if_contact_is_late(export, subjects, day, clock)
        doubts += _if_only_events(export, subjects.entry)
        doubts += _doubts_about_follow_up(export, subjects.entry, day, horizon, clock)
    return export._replace(doubts=doubts)


def _if_contact_is_late(
    export: Export, subjects: Subjects, cut_off: float, clock: Clock
) -> list[Doubt]:
    """Question a lone last contact long after the cut-off. A later export would have many."""
    late = np.flatnonzero(export.value > cut_off + _MONTH)
    are_strays = 0 < len(late) <= _MOST_STRAYS and len(late) == np.sum(export.value > cut_off)
    if not clock.has_dates or not are_strays:
        return []
    text = (
        f"The id {subjects.ids[late[0]]!r} has a last contact on {clock.show(export.value[late[0]])}, "
        f"after the cut-off of {clock.show(cut_off)}. Its year may be mistyped."
    )
    return [Doubt("late contact", text)]


def _if_only_events(export: Export, entry: Array) -> list[Doubt]:
    """Question an export in which most of those without an event also have no date.

    Those who entered after everyone with an event may simply have had no visit yet.
    """
    assert export.event is not None
    if not export.event.any():
        return []
    is_known = ~np.isnan(export.value)
    n_undated = np.sum(~is_known & (entry <= entry[export.event].max()))
    n_censored = np.sum(is_known & ~export.event)
    if n_undated < max(_FEWEST_TO_TELL, _LEAST_SHARE_UNDATED * len(entry), n_censored):
        return []
    text = (
        f"outcomes has dates for {export.event.sum():,} events, but for only {n_censored:,} of the "
        f"{np.sum(~export.event):,} other subjects. The censored need the date of their last contact, "
        "or the analysis would be mainly of those who had an event."
    )
    return [Doubt("only events", text)]


def _doubts_about_follow_up(
    export: Export, entry: Array, cut_off: float, horizon: float, clock: Clock
) -> list[Doubt]:
    """Question a flag that seems reversed, and an export that seems older than its cut-off."""
    assert export.event is not None
    is_known = ~np.isnan(export.value)
    if not is_known.any():
        return []
    dates = export.value[is_known]
    event = export.event[is_known]
    time = dates - entry[is_known]
    length = dates.max() - entry.min()
    is_recent = dates >= dates.max() - _NEAR * length
    # Follow-up may be planned to run past the horizon, and last contacts then gather at its own end.
    is_at_end = time >= max(horizon, (1 - _NEAR) * np.quantile(time, 0.95))
    doubts = _if_reversed(event, is_recent, "the cut-off")
    doubts = doubts or _if_reversed(event, is_at_end, "the end of follow-up")
    n_followed = np.sum(is_recent & ~event & ~export.is_lost[is_known] & (time < horizon))
    if n_followed >= _FEWEST_TO_TELL and cut_off - dates.max() > _LONGEST_SILENCE * length:
        text = (
            f"The cut-off is {clock.show(cut_off)}, but no date in outcomes is after "
            f"{clock.show(dates.max())}, when {n_followed:,} subjects were still followed. The export "
            "seems old, or its date wrong."
        )
        doubts.append(Doubt("old export", text))
    return doubts


def _if_reversed(event: Array, is_near: Array, end: str) -> list[Doubt]:
    """Question the event flag if events, not last contacts, gather near `end`, by Fisher's exact test."""
    counts = np.bincount(2 * event + is_near, minlength=4).reshape(2, 2)
    test = fisher_exact(counts, alternative="greater")
    if not (test.pvalue < _REVERSED_CHANCE and test.statistic > _REVERSED_ODDS):
        return []
    text = (
        f"The event flag seems reversed: {counts[1, 1]:,} of {counts[1].sum():,} events are near {end}, "
        f"but only {counts[0, 1]:,} of {counts[0].sum():,} last contacts. If 1 means censored, name "
        "the column with censored=."
    )
    return [Doubt("reversed flag", text)]
