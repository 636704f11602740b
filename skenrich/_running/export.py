"""A table of outcomes as it comes, checked against the trial and put in the order of its subjects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import as_column, read_ids, read_numbers
from skenrich._data.frames import column_names, is_frame
from skenrich._data.labels import clean_key, factorise, match_labels
from skenrich._data.outcomes import two_levels
from skenrich._data.problems import listing, warn
from skenrich._data.suspect_values import is_censoring_name
from skenrich._running.dates import Clock
from skenrich._running.subjects import Subjects
from skenrich._typing import Array

_DEFAULTS = {
    "id": "id",
    "outcome": "outcome",
    "event": "event",
    "event_date": "date",
    "lost": "lost",
}
_OTHERS = ("censored", "treatment", "control")
_ARM_NAMES = ("treatment", "arm")
_CONTROL_LABELS = ("control", "placebo")
_SURVIVAL_NAMES = ("event", "cnsr", "censored")
_FEWEST_TO_TELL = 30


class Export(NamedTuple):
    """By subject. `value` is the outcome or, for survival, the date; NaN if nothing is known."""

    value: Array
    event: Array | None
    is_lost: Array


def read_export(
    table: Any, keywords: dict[str, Any], subjects: Subjects, endpoint: str, clock: Clock | None
) -> Export:
    """`keywords` name its columns."""
    if not is_frame(table):
        raise TypeError(f"outcomes must be a DataFrame; got {type(table).__name__}.")
    unknown = set(keywords) - {*_DEFAULTS, *_OTHERS}
    if unknown:
        raise TypeError(
            f"The keyword {listing(unknown)} is not one of {listing([*_DEFAULTS, *_OTHERS])}."
        )
    names = _DEFAULTS | keywords

    def column_for(keyword: str) -> Any:
        if names[keyword] not in column_names(table):
            raise ValueError(
                f"outcomes needs the column {names[keyword]!r}, but has {listing(column_names(table), 30)}. "
                f"Name another with {keyword}=."
            )
        return table[names[keyword]]

    places = _places(read_ids(column_for("id"), f"column {names['id']!r}"), subjects)
    named = [x for x in column_names(table) if str(x).casefold() in _ARM_NAMES]
    for name in [keywords["treatment"]] if "treatment" in keywords else named:
        names["treatment"] = name
        _check_arms(column_for("treatment"), keywords.get("control"), subjects, places)

    def by_subject(values: Array, blank: Any) -> Array:
        spread = np.full(len(subjects.ids), blank)
        spread[places] = values
        return spread

    is_lost = np.zeros(len(subjects.ids), bool)
    if "lost" in keywords or "lost" in column_names(table):
        is_lost = by_subject(_read_flags(column_for("lost"), names["lost"]) == 1, False)
    if endpoint != "survival":
        _refuse_survival(table, keywords, endpoint)
        outcome = read_numbers(column_for("outcome"), f"column {names['outcome']!r}")
        _check_endpoint(outcome, endpoint)
        return Export(by_subject(outcome, np.nan), None, is_lost)

    assert clock is not None
    if "outcome" in keywords or {"event", "censored"} <= set(keywords):
        raise ValueError(
            "For survival, outcomes has a date and one flag. Name them by event_date=, and "
            "event= or censored=."
        )
    dates = by_subject(
        clock.read(column_for("event_date"), f"column {names['event_date']!r}"), np.nan
    )
    if "censored" in keywords:
        flags = 1 - np.minimum(
            _read_flags(column_for("censored"), names["censored"], most=np.inf), 1
        )
    elif is_censoring_name(names["event"]):
        raise ValueError(
            f"The name {names['event']!r} says that 1 means censored. Give it as censored=, or rename it."
        )
    else:
        flags = _read_flags(column_for("event"), names["event"])
    flags = by_subject(flags, np.nan)
    _refuse(subjects, np.isnan(dates) & (flags == 1), "an event without its date")
    _refuse(
        subjects,
        ~np.isnan(dates) & np.isnan(flags),
        "a date, but no flag to say whether it is an event's",
    )
    _refuse(
        subjects,
        dates < subjects.entry,
        "a date before their entry. It must be a date, and not the time since entry. If the entry is "
        "wrong, mend it with Trial.correct",
    )
    return Export(dates, flags == 1, is_lost)


def check_cut_off(export: Export, subjects: Subjects, cut_off: float, clock: Clock) -> None:
    """Raise if the events cannot be those that were known at this date."""
    assert export.event is not None
    _refuse(
        subjects,
        export.event & (export.value > cut_off),
        f"an event after the cut-off, {clock.show(cut_off)}. Give the date of this export, or "
        "censor them at the cut-off",
    )


def _places(ids: list[int | str], subjects: Subjects) -> Array:
    """Each row's subject."""
    keys = pd.Index(list(map(str, ids)), dtype=object)
    if keys.has_duplicates:
        raise ValueError(
            f"outcomes has more than one row for the id {listing(keys[keys.duplicated()].unique())}."
        )
    places = pd.Index(list(map(str, subjects.ids)), dtype=object).get_indexer(keys)
    if (places < 0).any():
        raise ValueError(
            f"outcomes has {np.sum(places < 0):,} ids that the trial has not enrolled: "
            f"{listing(keys[places < 0])}."
        )
    return np.asarray(places)


def _check_arms(values: Any, control: Any, subjects: Subjects, places: Array) -> None:
    """Labels whose meaning is not known must at least divide the subjects as the arms do."""
    codes, labels = factorise(as_column(values, "treatment"), "treatment")
    treated = subjects.treated[places]
    if control is None and set(map(str, labels)) <= {"0", "1", "False", "True"}:
        control = next((label for label in labels if str(label) in ("0", "False")), 0)
    if control is None:
        likely = [label for label in labels if str(label).casefold() in _CONTROL_LABELS]
        if not likely and len(labels) != 2:
            raise ValueError(
                f"The arms in outcomes are {listing(labels)}. Say which is the control, with control=."
            )
        control = likely[0] if likely else labels[int(np.mean(codes == treated) < 0.5)]
        if not likely:
            warn(
                f"The arm {control!r} in outcomes is the trial's control arm. Give control= to have "
                "that checked."
            )
    is_treated = [place is None for place in match_labels(labels, [clean_key(control)])]
    if sum(is_treated) > 1:
        raise ValueError(
            f"The arms in outcomes are {listing(labels)}, but must be control={control!r} and one other."
        )
    arms = np.array([*is_treated, -1], int)[codes]
    differs = np.zeros(len(subjects.ids), bool)
    differs[places] = (arms >= 0) & (arms != treated)
    _refuse(
        subjects,
        differs,
        "another arm in outcomes than in the trial. The analysis goes by the arm that was assigned",
    )


def _read_flags(values: Any, name: Any, most: float = 1) -> Array:
    flags = read_numbers(values, f"column {name!r}")
    is_bad = (flags < 0) | (flags > most) | (flags % 1 > 0)
    if is_bad.any():
        raise ValueError(
            f"The column {name!r} must hold 0 and 1, but has {listing(np.unique(flags[is_bad]))}."
        )
    return flags


def _refuse_survival(table: Any, keywords: dict[str, Any], endpoint: str) -> None:
    columns = [
        x
        for x in column_names(table)
        if str(x).casefold() in _SURVIVAL_NAMES and x != keywords.get("outcome")
    ]
    found = [*columns, *(x for x in ("event", "censored", "event_date") if x in keywords)]
    if found:
        raise ValueError(
            f"outcomes has {listing(found)}, as for times to an event, but the protocol's endpoint is "
            f"{endpoint}. A time that may be censored is no such outcome. If this is something else, "
            "leave the column out."
        )


def _check_endpoint(outcome: Array, endpoint: str) -> None:
    known = outcome[~np.isnan(outcome)]
    others = np.unique(known[~np.isin(known, (0, 1))])
    if endpoint == "binary" and len(others):
        raise ValueError(
            f"The endpoint is binary, so each outcome must be 0 or 1; there are also {listing(others)}."
        )
    if endpoint == "continuous" and len(known) >= _FEWEST_TO_TELL and two_levels(known) is not None:
        warn(
            "The protocol's endpoint is continuous, but the outcome has only two values. Check the column."
        )


def _refuse(subjects: Subjects, is_faulty: Array, fault: str) -> None:
    if is_faulty.any():
        ids = [subjects.ids[row] for row in np.flatnonzero(is_faulty)]
        raise ValueError(f"The id {listing(ids)} has {fault}.")
