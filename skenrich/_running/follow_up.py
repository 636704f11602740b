"""Each stage's data at a date: whether its follow-up has ended, and what has changed since it did."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skenrich._data.problems import listing
from skenrich._running.doubts import Doubt
from skenrich._running.export import Export
from skenrich._running.history import History, StageData
from skenrich._running.subjects import Subjects
from skenrich._stats.events import date_of_event
from skenrich._typing import Array

# If over this share of a stage's outcomes changed, the export seems to be other data, not a correction.
_MOST_CORRECTED = 0.5
# Stricter for events, since two endpoints can share many, as overall and progression-free survival do.
_MOST_EVENTS_MOVED = 0.2
# A few events are always reported late.
_MOST_SHORTENED = 0.15
_ROUNDING = 0.05  # in SDs
_FEWEST_TO_TELL = 5


class Followed(NamedTuple):
    """One stage's data, and what its follow-up still `waits_for`, in words; empty once it has finished."""

    data: StageData
    waits_for: str
    share_absent: float  # the share of subjects with no data who are not marked as lost
    is_running: bool = False  # whether the stage is short of its events or its horizon


@dataclass(frozen=True)
class FollowUp:
    """A trial's subjects, as an export shows them at a `date`."""

    history: History
    subjects: Subjects
    export: Export
    date: float | None
    # Departures: the answered doubts, and any events that have moved.
    confirmed: tuple[str, ...] = ()
    answered: tuple[str, ...] = ()  # the keys of confirmed doubts about earlier looks' dates
    caution: str = ""  # a note that any analysis of these data prints

    @cached_property
    def stages(self) -> list[Followed]:
        """Every stage that has subjects, as this export alone shows it. A fixed stage keeps its end date."""
        return [self._follow(number) for number in range(1, int(self.subjects.stage.max()) + 1)]

    @property
    def data(self) -> list[StageData]:
        """Each stage's data for the analysis: from the record if it is fixed, and else from the export."""
        fixed = self.history.fixed
        return [*fixed, *(stage.data for stage in self.stages[len(fixed) :])]

    @property
    def corrected(self) -> "FollowUp":
        """A copy with every correction to the covariates applied, for a side analysis."""
        subjects = self.subjects._replace(X=self.subjects.corrected_X)
        return replace(self.aside("uses data that were corrected later"), subjects=subjects)

    def aside(self, how: str) -> "FollowUp":
        """Return a copy for a side analysis, whose caution says `how` it differs from the primary one."""
        caution = (
            f"This is not the trial's primary analysis: it {how}. It only describes, and makes no claim, "
            "whatever it says of benefit."
        )
        return replace(self, caution=caution)

    def n_finished(self, n_closed: int) -> int:
        """Count the stages that can be tested: those of the first `n_closed` before any unfinished one."""
        count = len(self.history.fixed)
        while count < min(n_closed, len(self.stages)) and not self.stages[count].waits_for:
            count += 1
        return count

    def _follow(self, number: int) -> Followed:
        rows = self.subjects.rows(number)
        value = self.export.value[rows]
        is_pending = np.isnan(value) & ~self.export.is_lost[rows]
        waits_for = ""
        if is_pending.any():
            ids = [self.subjects.ids[row] for row in rows[is_pending]]
            remedy = "who have no outcome and are not marked in a column 'lost'"
            if self.export.event is not None:
                remedy = "who each need the date of an event or of their last contact"
            waits_for = f"the data of {len(ids):,} subjects ({listing(ids, 4)}), {remedy}"
        if self.export.event is None:
            return Followed(StageData(value, None, None), waits_for, is_pending.mean())

        assert self.date is not None
        terms = self.history.terms
        entry = self.subjects.entry[rows]
        is_event = self.export.event[rows]
        end = self._end(rows)
        if number <= len(self.history.fixed):
            end = self.history.fixed[number - 1].end or 0.0
        is_running = end > self.date
        if is_running:
            waits_for = f"the horizon of {terms.horizon:g}"
            if terms.event_share is not None:
                waits_for = (
                    f"{terms.events_for(len(rows)):,} events, of which it has {is_event.sum():,}"
                )
            end = self.date
        data = StageData.cut(value, is_event, entry, end, terms.horizon)
        return Followed(data, waits_for, is_pending.mean(), is_running)

    def _end(self, rows: Array) -> float:
        """Return the date on which these subjects' follow-up ends; infinite if that is not yet known."""
        assert self.export.event is not None
        terms = self.history.terms
        entry = self.subjects.entry[rows]
        value = self.export.value[rows]
        is_event = self.export.event[rows]
        if terms.event_share is None:
            is_over = (is_event | self.export.is_lost[rows]) & (value < entry + terms.horizon)
            return float(np.where(is_over, value, entry + terms.horizon).max())
        wanted = np.array([terms.events_for(len(rows))])
        reached = date_of_event(np.zeros(1), value[None], is_event[None], wanted)
        return float(max(reached[0], entry.max()))

    def changes(self) -> list[str]:
        """Describe where today's data differ from those that the test keeps."""
        sentences = []
        if self.subjects.corrected_ids:
            sentences.append(
                f"The covariates of the id {listing(self.subjects.corrected_ids)} were corrected, but "
                "the test keeps each of these subjects in their subgroup, with the covariates that "
                "they had."
            )
        for number, fixed, now in self._fixed_and_now():
            differs = ~np.isclose(fixed.outcome, now.outcome, rtol=1e-9, atol=0, equal_nan=True)
            if fixed.event is not None:
                differs |= fixed.event != now.event
            if differs.any():
                ids = [self.subjects.ids[row] for row in self.subjects.rows(number)[differs]]
                sentences.append(
                    f"Since Stage {number} was fixed, the data of {len(ids):,} of its subjects have "
                    f"changed ({listing(ids)}). The test keeps them as they were."
                )
        return sentences

    def doubts(self) -> list[Doubt]:
        """Question each stage whose outcomes on record this export changes wholesale."""
        is_survival = self.export.event is not None
        most = _MOST_EVENTS_MOVED if is_survival else _MOST_CORRECTED
        doubts = []
        for number, settled, changed in self._settled_and_changed():
            text = (
                f"Of Stage {number}'s {len(settled):,} outcomes on record, {len(changed):,} now have "
                "another value, or none. The outcomes must be the whole trial's, in the same unit and "
                "the same way round."
            )
            if is_survival:
                text = (
                    f"Of the {len(settled):,} events that a look saw in Stage {number}, {len(changed):,} "
                    "have moved or gone. The outcomes must be the whole trial's, of the same endpoint, "
                    "and with the flag the same way round."
                )
            if len(settled) >= _FEWEST_TO_TELL and len(changed) > max(most * len(settled), 2):
                doubts.append(Doubt(f"outcomes of Stage {number}", text))
        return doubts + self._if_shortened()

    def _if_shortened(self) -> list[Doubt]:
        """Question an export that shortens the event-free time which a look saw for many subjects."""
        today = self.export.value - self.subjects.entry
        doubts = []
        for number, before in enumerate([*self.history.fixed, *self.history.seen], start=1):
            if before.event is None:
                continue
            rows = self.subjects.rows(number)[: len(before.event)][~before.event]
            seen = before.outcome[~before.event]
            n_shorter = np.sum(today[rows] < (1 - _ROUNDING) * seen)
            if n_shorter >= max(_FEWEST_TO_TELL, _MOST_SHORTENED * len(rows)):
                text = (
                    f"A look saw {len(rows):,} subjects of Stage {number} without an event, but "
                    f"{n_shorter:,} of them now have an event or a last contact before the date that it "
                    "saw. The outcomes must be of the same endpoint, with each one's latest contact."
                )
                doubts.append(Doubt(f"follow-up of Stage {number}", text))
        return doubts

    def moved_events(self) -> list[str]:
        """Describe the events that have moved since a look saw them, in stages that are not fixed."""
        return [
            f"Since a look saw Stage {number}, the events of {len(changed):,} of its subjects have "
            f"moved or gone ({listing(self.subjects.ids[row] for row in changed)}). The test takes "
            "them as they are now."
            for number, _, changed in self._settled_and_changed()
            if self.export.event is not None and number > len(self.history.fixed) and len(changed)
        ]

    def _settled_and_changed(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each stage on record, its subjects whose outcome was settled, and those who now differ.

        A settled outcome is one that was known, or an event. A change within rounding is ignored.
        """
        export = self.export
        today = export.value
        if export.event is not None:
            today = np.where(export.event, export.value - self.subjects.entry, np.nan)
        for number, before in enumerate([*self.history.fixed, *self.history.seen], start=1):
            is_settled = ~np.isnan(before.outcome) if before.event is None else before.event
            known = before.outcome[is_settled]
            # The stage may have grown since the look.
            rows = self.subjects.rows(number)[: len(is_settled)][is_settled]
            rounding = _ROUNDING * known.std() if len(known) else 0.0
            yield number, rows, rows[~np.isclose(known, today[rows], atol=rounding)]

    def _fixed_and_now(self) -> list[tuple[int, StageData, StageData]]:
        pairs = zip(self.history.fixed, self.stages, strict=False)
        return [(number, fixed, now.data) for number, (fixed, now) in enumerate(pairs, start=1)]

    @property
    def n_lost(self) -> int:
        """The number of subjects who are marked as lost, and have had no outcome or event."""
        export = self.export
        is_open = np.isnan(export.value) if export.event is None else ~export.event
        return int(np.sum(export.is_lost & is_open))

    def n_absent(self, n_stages: int) -> int:
        """Count the subjects with no data, and not marked as lost, in unfixed stages up to `n_stages`."""
        is_absent = np.isnan(self.export.value) & ~self.export.is_lost
        is_open = (self.subjects.stage > len(self.history.fixed)) & (
            self.subjects.stage <= n_stages
        )
        return int(np.sum(is_absent & is_open))
