"""Calendar time for a batch of trials: who enters when, and what is known at each look."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skenrich._stats.events import cut_at, date_of_event, events_by
from skenrich._summary import in_words, spell
from skenrich._typing import Array

RAN_OUT = "accrual ended before the trial was full"
EMPTY_STAGE = "the events set a look at which a stage is empty"


class Calendar(NamedTuple):
    """The checked settings of an `Accrual`."""

    starts: Array
    rates: Array
    delay: float
    follow_up: float
    dropout: float
    look_events: tuple[int, ...]
    events: float | None
    waits: bool = False  # whether each look waits for the end of its stage's follow-up

    @property
    def _totals(self) -> Array:
        """The expected number of candidates by the start of each period."""
        return np.append(0, np.cumsum(self.rates[:-1] * np.diff(self.starts)))

    @property
    def supply(self) -> float:
        """The expected number of candidates who ever come."""
        return np.inf if self.rates[-1] else float(self._totals[-1])

    def describe(self) -> str:
        """Describe the calendar in a few sentences, for a report."""
        rates = [
            f"{rate:g} from time {start:g}"
            for start, rate in zip(self.starts, self.rates, strict=True)
        ]
        rate = f"{self.rates[0]:g}" if len(rates) == 1 else in_words(rates)
        parts = [f"The number of candidates who arrive in a unit of time is {rate}."]
        if self.waits:
            parts = [
                "No accrual was given, so each stage enters at once, and its look waits for its end."
            ]
        if self.delay:
            parts.append(f"An outcome is known {self.delay:g} units after entry.")
        if self.follow_up < np.inf:
            parts.append(f"Each subject is followed for at most {self.follow_up:g} units.")
        if self.dropout:
            parts.append(f"Subjects are lost at a rate of {self.dropout:g} per unit.")
        if self.look_events:
            parts.append(f"The looks come at {spell(self.look_events)} events in all.")
        if self.events is not None:
            count = (
                f"{self.events:.0%} of its subjects have had the event"
                if self.events < 1
                else f"it has its part, by its size, of {self.events:,} events"
            )
            parts.append(
                f"Each stage is followed until {count}, or until it closes if that is later."
            )
        return " ".join(parts)

    def candidates(self, date: Array) -> Array:
        """Return the expected number of candidates who have arrived by each date."""
        period = np.searchsorted(self.starts, date, side="right") - 1
        return np.asarray(self._totals[period] + self.rates[period] * (date - self.starts[period]))

    def date(self, candidates: Array) -> Array:
        """Return the date by which this many candidates are expected: the inverse of `candidates`.

        Beyond the `supply` the date is a placeholder, computed as if the rate were one.
        """
        rates = np.where(self.rates > 0, self.rates, 1)
        if len(rates) == 1:
            return np.asarray(candidates / rates[0])
        period = np.searchsorted(self._totals, candidates, side="right") - 1
        return np.asarray(self.starts[period] + (candidates - self._totals[period]) / rates[period])


class Totals(NamedTuple):
    """The subjects, screening and time that a trial has used if it ends with each stage's test.

    Every array has shape (stage, trial).
    """

    n_subjects: Array
    n_screened: Array  # after Stage 1
    calendar: dict[str, Array]
    own_screened: Array  # n_screened without the overrun into later stages

    @classmethod
    def of(cls, sizes: Array, screened: Array) -> "Totals":
        """Return the totals of trials in which every outcome is known at once.

        `sizes` and `screened` have shape (stage, trial), but `screened` leaves out Stage 1.
        """
        n_screened = np.zeros((len(screened) + 1, screened.shape[1]), screened.dtype)
        screened.cumsum(axis=0, out=n_screened[1:])
        return cls(sizes.cumsum(axis=0), n_screened, {}, n_screened)

    @classmethod
    def join(cls, parts: Sequence["Totals"]) -> "Totals":
        """Concatenate the totals of several batches of trials."""
        return cls(
            np.hstack([part.n_subjects for part in parts]),
            np.hstack([part.n_screened for part in parts]),
            {
                name: np.hstack([part.calendar[name] for part in parts])
                for name in parts[0].calendar
            },
            np.hstack([part.own_screened for part in parts]),
        )

    def maturity(self, kind: str) -> Array:
        """Return the share of Stage 1's events seen at the first look; 1 unless survival is on a calendar."""
        if not kind or not self.calendar:
            return np.ones(1)
        seen = self.calendar["known_at_look_1"][-1]
        return np.asarray(np.maximum(seen, 1) / np.maximum(self.calendar["n_known"][0], 1))


class Entries(NamedTuple):
    """One stage's subjects on the calendar.

    `entry`, `time`, `event` and `present` have shape (trial, place), and the rest have shape (trial,).
    An `event` is any outcome that is observed, survival or not; an empty place has none.
    """

    entry: Array
    time: Array
    event: Array
    present: Array
    screened: Array
    closed: Array  # when enrolment passed to the next stage
    end: Array  # when the stage's follow-up ends

    def known(self, date: Array) -> tuple[Array, Array]:
        """Return the times and events as known at `date`, or at the end of follow-up if that is sooner."""
        time, event = cut_at(self.entry, self.time, self.event, np.minimum(self.end, date)[:, None])
        return np.maximum(time, 0, out=time), event

    def count_known(self, date: Array) -> Array:
        """Return each trial's number of events by `date`, or by the end of follow-up if that is sooner."""
        latest = np.minimum(self.end, date)[:, None]
        return np.asarray(events_by(self.entry, self.time, self.event, latest).sum(axis=1))


class Timeline:
    """The calendar of a batch of trials, to which the stages are added in turn.

    Arrivals are measured in expected candidates, a scale on which they are a Poisson process of rate one.
    `Calendar.date` turns them into dates.
    """

    def __init__(
        self, calendar: Calendar, sizes: Sequence[int], n_trials: int, rng: np.random.Generator
    ) -> None:
        self._calendar = calendar
        self._sizes = sizes
        self._rng = rng
        self._clock = np.zeros(n_trials)
        self.stages: list[Entries] = []
        self.failures = {reason: np.zeros(n_trials, bool) for reason in (RAN_OUT, EMPTY_STAGE)}
        # Whether a stage was short of events, and so was followed to its very end.
        self._is_short = np.zeros(n_trials, bool)

    def places(self, size: Array | int) -> Array:
        """Return how many subjects each trial draws for its next stage.

        If event counts set the looks, that is everyone who is left to enrol, and otherwise `size`.
        """
        if self._calendar.look_events:
            size = np.maximum(sum(self._sizes) - sum(x.present.sum(axis=1) for x in self.stages), 1)
        return np.asarray(size + np.zeros(len(self._clock), int))

    def enter(
        self, places: Array, gaps: Array, screened: Array, times: tuple[Array, Array] | None
    ) -> None:
        """Add a stage of up to `places` subjects in each trial, drawn from `screened` candidates.

        `gaps`, of shape (trial, place), are the waits between the subjects' arrivals, in expected
        candidates. `times` holds survival times and event indicators, and is None for other outcomes.
        """
        calendar = self._calendar
        index = len(self.stages)
        arrivals = self._clock[:, None] + gaps.cumsum(axis=1)  # (trial, place)
        planned = self._sizes[index]
        if index and not calendar.look_events and gaps.shape[1] > planned:
            # Subjects beyond the planned size wait for the re-estimation, which needs the earlier outcomes.
            decided = calendar.candidates(np.max([stage.end for stage in self.stages], axis=0))
            arrivals[:, planned:] += np.maximum(decided - arrivals[:, planned - 1], 0)[:, None]
        entry = calendar.date(arrivals)
        if calendar.waits:
            entry[:] = entry[:, :1]
        present = np.arange(gaps.shape[1]) < places[:, None]
        time, event = times or (np.full(gaps.shape, calendar.delay), present)
        limit: Array | float = calendar.follow_up
        if calendar.dropout:
            limit = np.minimum(self._rng.exponential(1 / calendar.dropout, gaps.shape), limit)
        event = event & (time <= limit) & present
        time = np.minimum(time, limit)
        last_places = np.arange(len(gaps)), places - 1
        self._clock = arrivals[last_places]
        closed = entry[last_places]
        if index < len(calendar.look_events):
            so_far = zip(*(stage[:3] for stage in self.stages), (entry, time, event), strict=True)
            entries, waits, events = map(np.hstack, so_far)
            look = date_of_event(
                entries, waits, events, np.full(len(gaps), calendar.look_events[index])
            )
            self.failures[EMPTY_STAGE] |= (look >= closed) | (look <= entry[:, 0])
            closed = np.clip(look, entry[:, 0], closed)
            present = present & (entry <= closed[:, None])
            event = event & present
            self._clock = np.minimum(calendar.candidates(closed), self._clock)
        self.failures[RAN_OUT] |= self._clock > calendar.supply
        size = present.sum(axis=1)
        end = np.where(present, entry + time, 0).max(axis=1)
        if calendar.events is not None:
            share = calendar.events if calendar.events < 1 else calendar.events / sum(self._sizes)
            wanted = np.round(share * size).astype(int)
            self._is_short |= event.sum(axis=1) < wanted
            end = np.minimum(date_of_event(entry, time, event, wanted), end)
            if calendar.waits:
                # Cut by time since entry: a rounded date could part the last event from its risk set.
                longest = date_of_event(np.zeros(1), time, event, wanted)[:, None]
                event = event & (time <= longest)
                time = np.minimum(time, longest)
        if calendar.waits:
            closed = end + 1
            self._clock = calendar.candidates(closed)
        screened = screened * size / places
        self.stages.append(
            Entries(entry, time, event, present, screened, closed, np.maximum(end, closed))
        )

    def known(self, index: int, *, final: bool) -> tuple[Array, Array]:
        """Return a stage's times and events: after its follow-up if `final`, or else at the latest look."""
        stage = self.stages[index]
        return stage.known(stage.end if final else self.stages[-1].closed)

    def totals(self) -> Totals:
        """Return the totals if a trial ends with each stage's test, which waits for the stage's outcomes."""
        stages = self.stages
        dates = np.maximum.accumulate([stage.end for stage in stages])
        sizes = np.array([stage.present.sum(axis=1) for stage in stages])
        screened = np.array([stage.screened for stage in stages])
        entered = np.repeat(sizes[None], len(stages), axis=0)
        for look, later in itertools.combinations(range(len(stages)), 2):
            entered[look, later] = np.sum(
                stages[later].present & (stages[later].entry <= dates[look, :, None]), axis=1
            )
        calendar = {
            "duration": dates,
            "n_known": np.cumsum([stage.count_known(stage.end) for stage in stages], axis=0),
        }
        if self._calendar.events is not None:
            calendar["short_of_events"] = np.broadcast_to(self._is_short, dates.shape)
        for look, stage in enumerate(stages[:-1]):
            known = sum(x.count_known(stage.closed) for x in stages[: look + 1])
            values = {
                "time": stage.closed,
                "enrolled": sizes[: look + 1].sum(axis=0),
                "known": known,
            }
            calendar |= {
                f"{name}_at_look_{look + 1}": np.where(stage.closed <= dates, x, np.nan)
                for name, x in values.items()
            }
        n_screened = np.round(entered * screened / sizes)[:, 1:].sum(axis=1)
        own_screened = np.round(screened).cumsum(axis=0) - np.round(screened[0])
        return Totals(entered.sum(axis=1), n_screened, calendar, own_screened)
