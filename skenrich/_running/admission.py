"""The checks that new or corrected rows must pass before a trial commits them.

The rule is that whatever a call accepts, the trial can still be looked at and finished. So the rows
are checked against the data dictionary, read back as a look would read them, and rehearsed if they
bring anything new. All of this happens inside the call's transaction, which an error rolls back.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from skenrich._data.frames import take
from skenrich._data.labels import clean_label, spelt_number
from skenrich._data.plain import from_plain
from skenrich._data.problems import listing, quiet, warn
from skenrich._data.records import describe_table, table_of, to_records
from skenrich._data.spellings import subgroup_key
from skenrich._data.subgroups import has_labels
from skenrich._data.trial import Covariates
from skenrich._design.unwrap import unwrap
from skenrich._running.arrivals import Arrivals
from skenrich._running.dictionary import Column, Dictionary
from skenrich._running.doubts import Doubt, settle
from skenrich._running.history import History, plain
from skenrich._running.rehearsal import Cast, describe_fault, first_fault, named_subgroups
from skenrich._store.trial_file import TrialTables
from skenrich.learners._borrowing import borrowers_in, require_usable

# This many subjects are enough to show a column's usual values, and all but the rare labels.
_ENOUGH_TO_TELL = 30


class Admission:
    """The checks on one call's rows, and the departures that the call records beside its decisions."""

    def __init__(
        self, tables: TrialTables, history: History, dictionary: Dictionary, confirm: str | None
    ) -> None:
        self.tables = tables
        self.history = history
        self.dictionary = dictionary
        self._confirm = confirm
        self._doubts: list[Doubt] = []

    def question(self, doubts: Iterable[Doubt]) -> None:
        """Keep doubts until the call settles them all together."""
        self._doubts += doubts

    def settle(self) -> dict[str, str]:
        """Raise for any doubt that has no answer. Return this call's answers as departures, by key."""
        return settle(self._doubts, self.history.answered, self._confirm)

    def check(self, new: Arrivals) -> None:
        """Check new rows against the dictionary. The first rows fix the columns and the clock."""
        self._fix_columns(new)
        history = self.history
        dictionary = self.dictionary.with_columns(history)
        doubts = dictionary.doubts_about_ids(new.ids)
        doubts += dictionary.doubts_about_values(new, named_subgroups(history.terms))
        if new.clock is not None:
            doubts += new.clock.doubts(new.days, [*dictionary.entry_days, *history.cut_offs])
            doubts += new.clock.doubts_about_entries(new.days, dictionary.entry_days)
        self.question(doubts)
        stored = Covariates(table_of(history.template, to_records(new.X)))
        if not dictionary.examples:
            with quiet():
                for learner in borrowers_in(history.terms.design, history.terms.analysis):
                    require_usable(learner, stored)

    def _fix_columns(self, new: Arrivals) -> None:
        """Put the trial's columns and clock on record, if these rows are the first to give either."""
        history = self.history
        if history.template is not None and history.clock == new.clock:
            return
        table = describe_table(take(new.X, np.arange(1))) | {"index": [[0]]}
        columns = history.columns or {"table": plain(table)}
        clock = {"has_dates": None} if new.clock is None else new.clock._asdict()
        self.tables.add("columns", columns | clock)
        self.history = history.brought_up_to(self.tables)

    def check_opening(self, new: Arrivals) -> None:
        """Question entries that are dated before the look which opened their stage."""
        history = self.history
        if new.clock is None or history.opened is None or not (new.days < history.opened).any():
            return
        first = int(np.nanargmin(new.days))
        text = (
            f"Stage {history.stage} opened on {new.clock.show(history.opened)}, but the id "
            f"{new.ids[first]!r} has the earlier date {new.clock.show(new.days[first])}. Either date "
            "may be mistyped. If both are right, the subject is too late for their own stage, and can "
            f"only join Stage {history.stage}."
        )
        self.question([Doubt(f"look dated {history.opened}", text)])

    def rehearse(self, new: Arrivals, n_before: int) -> None:
        """Rehearse the protocol if the `new` rows, which follow `n_before` subjects, bring anything new."""
        history = self.history
        terms = history.terms
        dictionary = self.dictionary.with_columns(history)
        records = from_plain(to_records(new.X))
        subgroups = dictionary.subgroups | dictionary.subgroups_in(records)
        n_after = n_before + len(records)
        enough = min(_ENOUGH_TO_TELL, terms.sizes[0])
        has_too_few = n_after < enough
        reaches_enough = n_before < enough <= n_after
        fills_stage = n_before < history.size <= n_after
        if history.stage == 1 and (reaches_enough or fills_stage):
            self._check_named(subgroups, n_after)

        design = unwrap(terms.design)
        has_models = history.locked["models"] is not None
        borrows = bool(borrowers_in(terms.design, terms.analysis))
        # A user's steps or rule can name subgroups that have yet to arrive.
        names_subgroups = terms.blueprint.subgroup is not None and bool(
            design.steps or getattr(design.designer, "rule", None)
        )
        needs_enough = borrows or names_subgroups
        is_due = (
            not dictionary.examples
            or len(subgroups) > len(dictionary.subgroups)
            or (needs_enough and reaches_enough)
            or (
                has_models
                and any(map(_is_new_kind, dictionary.columns, zip(*records, strict=True)))
            )
        )
        if not is_due or (borrows and has_too_few):  # borrowing needs the columns' ranges
            return
        rows = _with_gaps_first(records + dictionary.examples)
        cast = Cast(history.template, rows, list(subgroups.values()))
        fault = first_fault(terms, cast, invents=has_too_few)
        if fault is not None and has_models and has_too_few:
            # A user's encoder may refuse the invented values, and nothing else.
            fault = first_fault(terms, cast, invents=False) and fault
        if fault is None:
            return
        text = describe_fault(fault, "these columns and labels, with made-up outcomes")
        if needs_enough and has_too_few:
            warn(f"{text} The cause may be only that some subgroup has no subject yet.")
        elif has_models or borrows:
            self.question([Doubt(f"rehearsal: {fault}", text)])
        else:
            raise ValueError(
                f"{text} Nothing in this call was recorded. Mend X or, if the protocol is at fault, "
                "start a new trial with a mended one."
            ) from fault

    def _check_named(self, subgroups: dict[Any, tuple[Any, ...]], n_subjects: int) -> None:
        """Warn or raise a doubt if the protocol names a subgroup that Stage 1 lacks: its look would fail."""
        named = named_subgroups(self.history.terms)
        absent = [x for x in named if subgroups and subgroup_key(x) not in subgroups]
        if not absent:
            return
        text = (
            f"The protocol names the subgroup {_list_subgroups(absent)}, but Stage 1 would have only "
            f"{_list_subgroups(subgroups.values())}. Check the labels. If the subgroup is still absent "
            "at the look, the look fails, unless the design's prevalence says that it is rare."
        )
        prevalence = getattr(unwrap(self.history.terms.design).designer, "prevalence", None)
        if n_subjects >= self.history.size:
            self.question([Doubt("absent subgroups", text)])
        elif not has_labels(prevalence):  # or a mistyped label would have been refused
            warn(text)

    def put_on_record(self, departures: list[str], in_error: Iterable[Any] = ()) -> None:
        """Settle the doubts, and add an entry for these departures and the answers, if there are any."""
        answers = self.settle()
        departures = [*answers.values(), *departures]
        if departures:
            body = {"departures": departures, "answered": list(answers)}
            self.tables.add("departure", body | {"in_error": list(in_error)})


def _with_gaps_first(rows: list[list[Any]]) -> list[list[Any]]:
    """Repeat each column's first row with a missing value at the front, where a first look sees it."""
    gaps = (next((x for x in rows if x[j] is None), None) for j in range(len(rows[0])))
    distinct = {id(row): row for row in gaps if row is not None}
    return [*distinct.values(), *rows]


def _is_new_kind(own: Column, cells: tuple[Any, ...]) -> bool:
    """Say whether `cells` bring the column its first missing value, first value or first text."""
    labels = set(map(clean_label, dict.fromkeys(cells)))
    known = labels - {None}
    return (
        (None in labels and not own.has_gaps)
        or (bool(known) and own.began_as_number is None)
        or (not own.has_words and None in map(spelt_number, known))
    )


def _list_subgroups(subgroups: Iterable[tuple[Any, ...]]) -> str:
    return listing(labels if len(labels) > 1 else labels[0] for labels in subgroups)
