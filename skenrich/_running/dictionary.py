"""A trial's data dictionary: each column's kind and labels, the ids and their form, and the dates.

Every candidate is checked against the dictionary before anyone is randomised, so that no row can
enter a trial which a look would fail to read, or would read as something else. The dictionary is
worked out from the rows in the trial's file, so it cannot disagree with them.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.encoding import are_measurements
from skenrich._data.frames import column, column_names, describe_column, is_frame
from skenrich._data.labels import (
    appearance,
    check_case,
    clean_key,
    clean_label,
    declared_labels,
    factorise,
    parse_number,
    spelt_number,
)
from skenrich._data.numerals import describe_marked_column, describe_thousands_points
from skenrich._data.plain import from_plain
from skenrich._data.problems import listing, quiet
from skenrich._data.spellings import Spellings, subgroup_key
from skenrich._data.subgroups import locate
from skenrich._data.suspect_values import describe_if_apart, is_code
from skenrich._data.trial import Covariates
from skenrich._design.unwrap import unwrap
from skenrich._running.arrivals import Arrivals
from skenrich._running.doubts import Doubt
from skenrich._running.history import History
from skenrich._store.trial_file import TrialTables

# The most distinct values that are kept of a numeric column, and the most whole rows that are kept.
_N_EXAMPLES = 200
_IF_EARLIER_IS_WRONG = (
    "If the spelling that the trial already has is the wrong one, give Trial.correct all the subjects "
    "who have it, in one call and before the first look."
)
# A missing-value code such as 99 stands out only beside this many other values; -99 always does.
_FEWEST_TO_SEE_A_CODE = 20
_LONG_NEGATIVE_CODE = -77
# What is typed in place of a measurement: a limit of detection, or a word for a missing value.
_IN_PLACE_OF_A_NUMBER = re.compile(
    r"[<>\u2264\u2265~]=?\s*[\d.,]+|[.?-]|n/?a|nd|nan|null|missing|unknown|not done", re.IGNORECASE
)


@dataclass
class Column:
    """The kind of one covariate, and the values that the subjects so far have had in it."""

    name: Any
    is_declared: bool  # whether its dtype is categorical, so that even its numbers are labels
    is_stratum: bool  # whether it defines the subgroups or stratifies the randomisation
    values: Spellings = field(default_factory=Spellings)
    began_as_number: bool | None = None  # None until the column has had a value
    has_words: bool = False
    has_gaps: bool = False

    @property
    def is_labels(self) -> bool:
        """Whether each distinct value is a label of its own."""
        return self.is_declared or self.is_stratum or self.has_words

    def add(self, cells: Any) -> None:
        """Add more subjects' values to those that the column has had."""
        for cell in dict.fromkeys(cells):
            label = clean_label(cell)
            if label is None:
                self.has_gaps = True
                continue
            if self.began_as_number is None:
                self.began_as_number = isinstance(label, int | float)
            self.has_words = self.has_words or spelt_number(label) is None
            if self.is_labels or len(self.values) < _N_EXAMPLES:
                self.values.add([cell if isinstance(cell, str) else label])

    def check(self, given: pd.Series, named: list[Any]) -> list[Doubt]:
        """Raise if new candidates' values cannot join the column, and return any doubts about them.

        `named` are the column's labels that the protocol mentions.
        """
        name = describe_column(self.name)
        labels = factorise(given, name)[1]
        new = [label for label in labels if self.values.same(label) is None]
        if not new:
            return []
        if any(not isinstance(label, str | int | float) for label in new):
            Covariates(given.to_frame(self.name)).encoder()  # raises, naming the allowed types
        every = [*map(clean_label, self.values.known), *new]
        words = [label for label in every if spelt_number(label) is None]
        if self.is_declared:
            return self._doubts_about_labels(new, named)
        could_be_labels = self.is_stratum or declared_labels(given) is not None
        is_measured = self.began_as_number and not self.has_words
        if not words or (is_measured and not could_be_labels):
            self._require_numbers(given, new)
            points = describe_thousands_points(every, name)
            doubts = [] if points is None else [Doubt(f"points in {name}", points)]
            if self.is_stratum:
                return doubts + self._doubts_about_labels(new, named)
            return doubts + self._doubts_about_codes(given, every)
        is_known = self.has_words or declared_labels(given) is not None
        marks = None if is_known else describe_marked_column(new, name)
        if marks is not None:
            raise ValueError(marks)
        return self._doubts_about_mixture(every, words) + self._doubts_about_labels(new, named)

    def _require_numbers(self, given: pd.Series, new: list[Any]) -> None:
        name = describe_column(self.name)
        read_numbers(given, name)
        codes = [label for label in new if spelt_number(label) is None]
        if codes:
            raise ValueError(
                f"The trial has numbers in {name}, such as {listing(self.values.known, 3)}, but now "
                f"there is {codes[0]!r}, whose leading zero makes it a label and not the number "
                f"{parse_number(codes[0]):g}. Give the column as it was first given."
            )

    def _doubts_about_codes(self, given: pd.Series, every: list[Any]) -> list[Doubt]:
        """Question a new number that looks like a code for a missing value, beside `every` value."""
        name = describe_column(self.name)
        numbers = np.array(every, float)
        ordinary = numbers[~is_code(numbers)]
        if len(ordinary) == len(numbers) or not len(ordinary):
            return []
        values = pd.Series(read_numbers(given, name), given.index)
        if len(ordinary) < _FEWEST_TO_SEE_A_CODE:
            values = values.where(values <= _LONG_NEGATIVE_CODE)
        text = describe_if_apart(values, name, ordinary.min(), ordinary.max())
        return (
            []
            if text is None
            else [
                Doubt(
                    f"codes {values[is_code(values)].min()} in {name}",
                    f"{text} If so, leave it blank.",
                )
            ]
        )

    def _doubts_about_mixture(self, every: list[Any], words: list[Any]) -> list[Doubt]:
        """Refuse or question text among measurements, which would turn every number into a label."""
        name = describe_column(self.name)
        numbers = [label for label in every if spelt_number(label) is not None]
        text = (
            f"The {name} would hold numbers, such as {listing(numbers[:2])}, beside the text "
            f"{listing(words, 3)}. Give a number or NaN in place of that text, by Trial.correct if it "
            "is already in the trial."
        )
        if not self.is_stratum and are_measurements(every):
            raise ValueError(text)
        has_fractions = any(spelt_number(number) % 1 for number in numbers)
        stand_ins = [x for x in words if _IN_PLACE_OF_A_NUMBER.fullmatch(str(x))]
        if has_fractions and len(stand_ins) == len(words):
            return [Doubt(f"text {sorted(map(str, words))} in {name}", text)]
        return []

    def _doubts_about_labels(self, new: list[Any], named: list[Any]) -> list[Doubt]:
        """Question `new` labels that resemble known or `named` ones, or that have another form."""
        name = describe_column(self.name)
        try:
            # A file of version 1 may already hold a label in two cases.
            known = {appearance(str(label)).casefold(): label for label in self.values.known}
            check_case([*known.values(), *new], f"The {name}")
        except ValueError as error:
            raise ValueError(f"{error} {_IF_EARLIER_IS_WRONG}") from None
        planned = Spellings(named)
        new = [label for label in new if planned.same(label) is None]
        if named:
            check_case([*planned.known, *new], f"With the protocol's labels, the {name}")
        pairs = self.values.near_matches(new)
        pairs += [(x, planned.near(x)) for x in new if planned.near(x) is not None]
        doubts = [
            Doubt(
                f"label {label!r} in {name}",
                f"The label {label!r} in {name} nearly matches {other!r}, but would be a label of its "
                f"own. Use one spelling. {_IF_EARLIER_IS_WRONG}",
            )
            for label, other in pairs
        ]
        is_paired = {label for label, _ in pairs}
        for label in new:
            form = self.values.describe_other_form(label)
            if form is not None and label not in is_paired:
                doubts.append(Doubt(f"form of {name}", f"In {name}, the label {form}."))
        return doubts


class Dictionary:
    """A trial's data dictionary, built from the rows read so far. `update` reads any newer rows.

    The subjects in `without` are left out, so that a correction is not checked against the faulty values
    that it replaces.
    """

    def __init__(self, without: Collection[str] = ()) -> None:
        self._without = without
        self._n_corrections = 0
        self._clear()

    def _clear(self) -> None:
        self.ids = Spellings()
        self.columns: list[Column] = []
        self.subgroups: dict[Any, tuple[Any, ...]] = {}  # their labels, by `subgroup_key`
        self.examples: list[list[Any]] = []  # the first subjects' covariates
        self.entry_days: set[float] = set()
        self._subgroup_columns: list[int] = []
        self._n_read = 0

    def with_columns(self, history: History) -> "Dictionary":
        """Return this dictionary or, if it has no columns yet, an empty one with the history's columns."""
        if self.columns:
            return self
        dictionary = Dictionary()
        dictionary._lay_out(history)
        return dictionary

    def _lay_out(self, history: History) -> None:
        template = history.template
        design = unwrap(history.terms.design)
        if design.blueprint.subgroup is not None and not design.steps:
            self._subgroup_columns = locate(template, design.blueprint.subgroup, "subgroup")
        strata = list(self._subgroup_columns)
        if history.terms.stratify_by:
            strata += locate(template, history.terms.stratify_by, "stratify_by")
        self.columns = [
            Column(
                name, declared_labels(column(template, position)) is not None, position in strata
            )
            for position, name in enumerate(column_names(template))
        ]

    def update(self, tables: TrialTables, history: History) -> None:
        """Read the rows that the file has gained, or all of them after a correction."""
        if len(history.corrections) != self._n_corrections:
            self._n_corrections = len(history.corrections)
            self._clear()
        if not self.columns and history.template is not None:
            self._lay_out(history)
        rows = tables.screened_since(self._n_read)
        self.ids.add(id_ for id_, _ in rows)
        self.ids.add(subject["id"] for subject in history.in_error.values())
        corrected = {  # as the primary analysis has them
            key: record
            for correction in history.corrections
            for key, record in correction.records.items()
            if rows and correction.replaces(key, tables.stage_of(key))
        }
        dates = history.corrected_dates
        subjects = {str(id_): x for id_, x in rows if x and str(id_) not in self._without}
        records = from_plain([corrected.get(key, x[:-1]) for key, x in subjects.items()])
        for position, own in enumerate(self.columns):
            own.add(record[position] for record in records)
        self.subgroups = self.subgroups_in(records) | self.subgroups
        self.examples += records[: _N_EXAMPLES - len(self.examples)]
        days = (dates.get(key, x[-1]) for key, x in subjects.items())
        self.entry_days.update(day for day in days if day is not None)
        self._n_read += len(rows)

    def subgroups_in(self, records: list[list[Any]]) -> dict[Any, tuple[Any, ...]]:
        """Return the labels of the subgroups that these records have, by `subgroup_key`."""
        distinct = dict.fromkeys(tuple(x[j] for j in self._subgroup_columns) for x in records)
        return {subgroup_key(labels): clean_key(labels) for labels in distinct if labels}

    @property
    def empty(self) -> list[Any]:
        """The names of the columns that have never had a value."""
        return [own.name for own in self.columns if self.examples and own.began_as_number is None]

    def conform(self, arrivals: Arrivals) -> Arrivals:
        """Give each id and label that looks like a known one the spelling that the trial has."""
        X = arrivals.X
        if not arrivals.ids:
            return arrivals
        for position in range(X.shape[1]):
            values = column(X, position)
            if values.dtype.kind in "biuf":
                continue
            known = self.columns[position].values if self.columns else Spellings()
            cells = list(values)
            conformed = known.conform(cells)
            if any(old is not new for old, new in zip(cells, conformed, strict=True)):
                X = _with_column(X, position, conformed)
        return arrivals._replace(X=X, ids=self.ids.conform(arrivals.ids))

    def doubts_about_ids(self, ids: list[int | str]) -> list[Doubt]:
        """Question new ids that may be known ones respelt, since nobody may be randomised twice."""
        new = [x for x in {str(x): x for x in ids}.values() if self.ids.same(x) is None]
        pairs = self.ids.near_matches(new)
        doubts = [
            Doubt(
                f"id {id_}",
                f"The id {id_!r} nearly matches {other!r}. If they are one person, spell the id as "
                f"{other!r}, or they would be randomised twice.",
            )
            for id_, other in pairs
        ]
        forms = [] if pairs else list(filter(None, map(self.ids.describe_other_form, new)))
        if forms:
            advice = "Read ids as text, as with read_csv(dtype=str)."
            doubts.append(Doubt("form of the ids", f"The id {forms[0]}. {advice}"))
        return doubts

    def doubts_about_values(self, new: Arrivals, named: list[tuple[Any, ...]]) -> list[Doubt]:
        """Check new candidates' covariates. `named` are the subgroups that the protocol mentions."""
        index = pd.Index(new.ids, dtype=object, name="id")  # so that an error names the subject
        labels = dict(zip(self._subgroup_columns, zip(*named, strict=True), strict=False))
        doubts = []
        with quiet():  # a few candidates say nothing of a column as a whole
            for position, own in enumerate(self.columns):
                given = pd.Series(column(new.X, position)).set_axis(index)
                doubts += own.check(given, list(labels.get(position, ())))
        return doubts


def _with_column(X: Any, position: int, cells: list[Any]) -> Any:
    values: Any = np.fromiter(cells, object, len(cells))
    if is_frame(X):
        X = X.copy()
        given = X.iloc[:, position]
        if isinstance(given.dtype, pd.CategoricalDtype):
            renamed = dict(zip(given, cells, strict=True))
            categories = dict.fromkeys(renamed.get(x, x) for x in given.cat.categories)
            values = pd.Categorical(cells, list(categories), given.cat.ordered)
        X.isetitem(position, values)
        return X
    X = X.astype(object)
    X[:, position] = values
    return X
