"""Reading an export: a user's table of outcomes, checked and put in the order of the trial's subjects."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.arms import arm_columns, check_arms
from skenrich._data.columns import id_column, is_blank, read_flags, read_ids, read_numbers
from skenrich._data.dates import as_time_column
from skenrich._data.frames import column_names, is_frame
from skenrich._data.labels import appearance, factorise
from skenrich._data.numerals import describe_thousands_points
from skenrich._data.outcomes import two_levels
from skenrich._data.problems import listing, quiet, rows_of, warn
from skenrich._data.spellings import Spellings
from skenrich._data.suspect_values import describe_codes, is_censoring_name
from skenrich._running.dates import Clock
from skenrich._running.doubts import Doubt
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
_SURVIVAL_NAMES = ("event", "cnsr", "censored")
_FEWEST_TO_TELL = 30


class Export(NamedTuple):
    """An export as arrays by subject. `value` is the outcome or, for survival, the date; NaN if unknown."""

    value: Array
    event: Array | None
    is_lost: Array
    doubts: list[Doubt]


class _Table:
    """The export's columns, found by the keywords that name them."""

    def __init__(self, table: Any, keywords: dict[str, Any]) -> None:
        if not is_frame(table):
            raise TypeError(f"outcomes must be a DataFrame; got {type(table).__name__}.")
        unknown = set(keywords) - {*_DEFAULTS, *_OTHERS}
        if unknown:
            raise TypeError(
                f"The keyword {listing(unknown)} is not one of {listing([*_DEFAULTS, *_OTHERS])}."
            )
        self.table = table
        self.keywords = keywords
        self.names = _DEFAULTS | keywords

    def title(self, keyword: str) -> str:
        """Return the name that messages give to the column for `keyword`."""
        return f"column {self.names[keyword]!r}"

    def has(self, keyword: str) -> bool:
        """Say whether the column for `keyword` exists, and raise if a header differs from it only by case."""
        wanted = appearance(self.names[keyword])
        headers = [appearance(name) for name in column_names(self.table)]
        others = [x for x in headers if x != wanted and str(x).casefold() == str(wanted).casefold()]
        if others and wanted not in headers:
            raise ValueError(
                f"outcomes has the column {others[0]!r}, which differs only by case from {wanted!r}. "
                f"To use it, give {keyword}={others[0]!r}."
            )
        if others and keyword not in self.keywords:
            warn(f"outcomes has both {wanted!r} and {others[0]!r}. Only {wanted!r} is read.")
        if headers.count(wanted) > 1:
            raise ValueError(f"outcomes has {headers.count(wanted)} columns called {wanted!r}.")
        return wanted in headers

    def column(self, keyword: str) -> Any:
        """Return the column for `keyword`. The ids may also be in the index, if it has their name."""
        wanted = self.names[keyword]
        if self.has(keyword):
            return self.table[
                next(x for x in column_names(self.table) if appearance(x) == appearance(wanted))
            ]
        hint = ""
        if keyword == "id" and isinstance(self.table, pd.DataFrame):
            if wanted in self.table.index.names:
                return self.table.index.get_level_values(wanted)
            hint = " If the ids are in the index, give it that name, with rename_axis."
        raise ValueError(
            f"outcomes needs the column {wanted!r}, but has {listing(column_names(self.table), 30)}. "
            f"Name another with {keyword}=.{hint}"
        )


def read_export(
    given: Any,
    keywords: dict[str, Any],
    subjects: Subjects,
    in_error: Collection[str],
    endpoint: str,
    clock: Clock | None,
) -> Export:
    """Read an export whose columns the `keywords` name. The subjects `in_error` are passed over."""
    table = _Table(given, keywords)
    used = _keywords_used(table, endpoint)
    rows, places, doubts = _match_rows(table, used, subjects, in_error)
    ids = [subjects.ids[place] for place in places]
    index = pd.Index(ids, dtype=object, name="id")  # so that an error names the subject

    def column_for(keyword: str) -> pd.Series:
        values = pd.Series(as_time_column(table.column(keyword), table.title(keyword)))
        return values.iloc[rows].set_axis(index)

    def by_subject(values: Array, blank: Any) -> Array:
        spread = np.full(len(subjects.ids), blank)
        spread[places] = values
        return spread

    for name in [keywords["treatment"]] if "treatment" in keywords else arm_columns(given):
        arms = _Table(given, {"treatment": name}).column("treatment")
        check_arms(
            pd.Series(as_time_column(arms, "treatment")).iloc[rows],
            subjects.treated[places],
            ids,
            control=keywords.get("control"),
            advice="Say which is the control, with control=.",
        )
    is_lost = np.zeros(len(subjects.ids), bool)
    if "lost" in keywords or table.has("lost"):
        is_lost = by_subject(_read_flags(column_for("lost"), table.title("lost")) == 1, False)
    if endpoint != "survival":
        outcome = _read_outcome(column_for("outcome"), table.title("outcome"), endpoint, doubts)
        return Export(by_subject(outcome, np.nan), None, is_lost, doubts)

    assert clock is not None
    dates = by_subject(clock.read(column_for("event_date"), table.title("event_date")), np.nan)
    if "censored" in used:
        codes = _read_flags(column_for("censored"), table.title("censored"), most=np.inf)
        flags = by_subject(1 - np.minimum(codes, 1), np.nan)
    else:
        flags = by_subject(_read_flags(column_for("event"), table.title("event")), np.nan)
    _check_dates(subjects, dates, flags)
    return Export(dates, flags == 1, is_lost, doubts)


def survival_flags(table: Any) -> list[Any]:
    """Return the columns whose names say that they flag an event or a censored time."""
    return [name for name in column_names(table) if str(name).casefold() in _SURVIVAL_NAMES]


def _keywords_used(table: _Table, endpoint: str) -> list[str]:
    """Return the keywords of the columns that hold this endpoint, and refuse those of another."""
    keywords = table.keywords
    if endpoint != "survival":
        columns = [x for x in survival_flags(table.table) if x != keywords.get("outcome")]
        found = [*columns, *(x for x in ("event", "censored", "event_date") if x in keywords)]
        if found:
            raise ValueError(
                f"outcomes has {listing(found)}, as for times to an event, but the endpoint is "
                f"{endpoint}. A time that may be censored is no such outcome. If this is something "
                "else, leave the column out."
            )
        return ["outcome"]
    if "outcome" in keywords or {"event", "censored"} <= set(keywords):
        raise ValueError(
            "For survival, outcomes has a date and one flag. Name them by event_date=, and "
            "event= or censored=."
        )
    if "censored" not in keywords and is_censoring_name(table.names["event"]):
        raise ValueError(
            f"The name {table.names['event']!r} says that 1 means censored. Give it as censored=, or "
            "rename it."
        )
    return ["event_date", "censored" if "censored" in keywords else "event"]


def _match_rows(
    table: _Table, used: list[str], subjects: Subjects, in_error: Collection[str]
) -> tuple[Array, Array, list[Doubt]]:
    """Return the export's rows that belong to subjects, each row's subject, and any doubt about the ids."""
    given = id_column(table.column("id"), table.title("id"))
    blanks = [is_blank(table.column(keyword)) for keyword in used]
    is_empty = blanks[0]  # no outcome, or no date
    rows = np.flatnonzero(~(is_blank(given) & np.all(blanks, axis=0)))
    ids = read_ids(pd.Series(given).iloc[rows], table.title("id"))
    enrolled = pd.Index(list(map(str, subjects.ids)), dtype=object)
    places = enrolled.get_indexer(pd.Index(list(map(str, ids)), dtype=object))
    strays = np.flatnonzero(places < 0)
    known = Spellings([*subjects.ids, *in_error, *subjects.declined] if len(strays) else [])
    exact = set(map(str, ids))
    near = []
    declined = []
    unknown = []
    for stray in strays:
        same = known.same(ids[stray])
        own = known.near(ids[stray]) if same is None else same
        if same is None and str(own) in exact:  # that subject has a row of their own
            own = None
        if own is not None and str(own) in enrolled:
            places[stray] = enrolled.get_loc(str(own))
            near += [] if same is not None else [f"{ids[stray]!r} for {own!r}"]
        elif own is None:
            unknown.append(stray)
        elif str(own) not in in_error and not is_empty[rows[stray]]:
            declined.append(ids[stray])
    _refuse_others(declined, [ids[j] for j in unknown], is_empty[rows[unknown]].all())
    rows = rows[places >= 0]
    places = places[places >= 0]
    repeated = np.flatnonzero(np.bincount(places) > 1)
    if len(repeated):
        raise ValueError(
            f"outcomes has more than one row for the id {listing(subjects.ids[j] for j in repeated)}."
        )
    text = (
        f"outcomes spells {len(near):,} ids otherwise than the trial does, such as "
        f"{', '.join(near[:3])}. Spell them as Trial.log does; read_csv(dtype=str) keeps leading zeros."
    )
    return rows, places, [Doubt("ids in outcomes", text)] if near else []


def _refuse_others(declined: list[Any], unknown: list[Any], are_empty: Any) -> None:
    """Raise if an id that was never enrolled has an outcome. Blank rows of such ids are skipped."""
    if declined:
        raise ValueError(
            f"outcomes has data for the id {listing(declined)}, whom the trial declined. Leave them "
            "out or, if a site randomised them in error, give them to Trial.record with a reason."
        )
    text = f"outcomes has {len(unknown):,} ids that the trial has not enrolled: {listing(unknown)}."
    if unknown and not are_empty:
        raise ValueError(text)
    if unknown:
        warn(f"{text} Their rows are blank, and are skipped.")


def _read_flags(values: pd.Series, name: str, most: float = 1) -> Array:
    flags = read_flags(values, name)
    is_bad = (flags < 0) | (flags > most) | (flags % 1 > 0)
    if is_bad.any():
        raise ValueError(
            f"The {name} must hold 0 and 1, but has {listing(np.unique(flags[is_bad]))} for the id "
            f"{listing(values.index[is_bad])}."
        )
    return flags


def _read_outcome(values: pd.Series, name: str, endpoint: str, doubts: list[Doubt]) -> Array:
    """Read a binary or a continuous outcome, and add any doubt about it to `doubts`."""
    if endpoint == "binary":
        outcome = read_flags(values, name)
        is_other = ~np.isin(outcome, (0, 1)) & ~np.isnan(outcome)
        if is_other.any():
            raise ValueError(
                "The endpoint is binary, so each outcome must be 0 or 1, or blank if it is missing; "
                f"there are also {listing(np.unique(outcome[is_other]))}, in {rows_of(is_other, values)}."
            )
        return outcome
    with quiet():  # what would be a warning is a doubt here
        outcome = read_numbers(values, name)
    known = outcome[~np.isnan(outcome)]
    distinct = (
        np.unique(known).tolist() if values.dtype.kind in "biuf" else factorise(values, name)[1]
    )
    points = describe_thousands_points(distinct, name)
    if points is not None:
        doubts.append(Doubt("points in outcomes", points))
    codes = describe_codes(pd.Series(outcome, values.index), name) if len(known) else None
    if codes is not None:
        doubts.append(Doubt("codes in outcomes", f"{codes} If it means missing, leave it blank."))
    if len(known) >= _FEWEST_TO_TELL and two_levels(known) is not None:
        warn("The endpoint is continuous, but the outcome has only two values. Check the column.")
    return outcome


def _check_dates(subjects: Subjects, dates: Array, flags: Array) -> None:
    """Raise if the dates and event flags contradict each other or the dates of entry."""
    has_date = ~np.isnan(dates)
    refuse(subjects, ~has_date & (flags == 1), "an event without its date")
    refuse(
        subjects, has_date & np.isnan(flags), "a date, but no flag to say whether it is an event's"
    )
    refuse(
        subjects,
        dates < subjects.entry,
        "a date before their entry. It must be a date, and not the time since entry. If the entry is "
        "wrong, mend it with Trial.correct",
    )
    if has_date.any() and (flags[has_date] == 1).all():
        refuse(
            subjects,
            flags == 0,
            "no event and no date, and only events have a date. The censored need the date of their "
            "last contact, or the analysis would be of those who had an event alone",
        )


def refuse(subjects: Subjects, is_faulty: Array, fault: str) -> None:
    """Raise, naming their ids and the `fault`, if `is_faulty` flags any subjects."""
    if is_faulty.any():
        ids = [subjects.ids[row] for row in np.flatnonzero(is_faulty)]
        raise ValueError(f"The id {listing(ids)} has {fault}.")
