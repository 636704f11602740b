"""A world's subjects, taken through a Trial as its staff would: screen, look, advance and finish."""

import inspect
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from skenrich import EnrichmentWarning, Trial

DAYS = 365  # in one unit of a world's time
_DELAY = 28  # the days from entry to an outcome that is not a time
_LAG = 14  # the days from the end of follow-up to the export's cut-off


class Notice(NamedTuple):
    call: str
    kind: str  # "warning", "doubt" or "refusal"
    message: str


class Course(NamedTuple):
    result: object  # None if a call was refused, as the last notice then says
    notices: list[Notice]


@dataclass(frozen=True)
class Habits:
    """How a trial's staff write down its data, and how often they report."""

    ids: Callable = np.asarray  # from the candidates' numbers, which count from 1
    dates: Callable = np.asarray  # from whole days since the trial opened
    covariates: Callable = lambda X, rng: X  # from the world's columns
    outcomes: Callable = lambda export: export  # from the columns that a Trial reads by default
    batch: int | None = None  # the most candidates in one call; by default enough to fill a stage
    per_day: float = 1.0  # the candidates who arrive


class _RefusedError(Exception):
    """A call to the Trial failed, and the staff cannot go on."""


def run_protocol(protocol, world, rng, habits=None):
    """Run one trial in a temporary file. Each doubt is confirmed, and a refusal ends the trial."""
    staff = _Staff(protocol, world, rng, habits or Habits())
    with tempfile.TemporaryDirectory() as folder:
        try:
            return Course(staff.run(Path(folder, "trial.sqlite")), staff.notices)
        except _RefusedError:
            return Course(None, staff.notices)


@dataclass
class _Staff:
    protocol: object
    world: object
    rng: np.random.Generator
    habits: Habits
    notices: list = field(default_factory=list)
    enrolled: list = field(default_factory=list)  # a frame of fates for each batch
    n_screened: int = 0
    today: float = 0.0

    @property
    def n_stages(self):
        return len(self.protocol.design.looks or [0.5]) + 1

    def run(self, path):
        seed = int(self.rng.integers(2**32))
        trial = self.call(Trial.start, self.protocol, path, random_state=seed)
        first_share = (self.protocol.design.looks or [0.5])[0]
        self.fill_stage(trial, 1, round(first_share * self.protocol.n_subjects), 1.0)
        # A look that can stop the trial waits for every outcome. Any other waits for half of them.
        can_stop = getattr(self.protocol.analysis, "efficacy", None) is not None
        for stage in range(2, self.n_stages + 1):
            look = self.report(trial.look, share_followed=1 if can_stop else 0.5)
            self.call(trial.advance, look)
            if look.decision != "continue":
                break
            self.fill_stage(trial, stage, look.next_stage_size, look.design.acceptance_rate_)
        return self.report(trial.finish, share_followed=1)

    def call(self, method, *args, **settings):
        """Make a call, and note what it warns of, doubts or refuses."""
        name = method.__name__
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EnrichmentWarning)
            try:
                answer = method(*args, **settings)
            except ValueError as error:
                can_confirm = "confirm" in inspect.signature(method).parameters
                if can_confirm and "confirm=" in str(error) and "confirm" not in settings:
                    self.notices.append(Notice(name, "doubt", str(error)))
                    return self.call(method, *args, **settings, confirm="The data were checked.")
                self.notices.append(Notice(name, "refusal", str(error)))
                raise _RefusedError from error
        ours = [x for x in caught if issubclass(x.category, EnrichmentWarning)]
        self.notices += [Notice(name, "warning", str(x.message)) for x in ours]
        return answer

    def fill_stage(self, trial, stage, room, acceptance_rate):
        habits = self.habits
        self.today += 1
        while room:
            size = room if acceptance_rate == 1 else int(1.2 * room / acceptance_rate) + 10
            if habits.batch:  # a stage's first candidates come singly, and none comes too late
                size = min(room, habits.batch if self.n_enrolled_in(stage) >= 3 else 1)
            X = self.world.candidates(size, self.rng)
            numbers = self.n_screened + 1 + np.arange(size)
            days = self.today + np.arange(1, size + 1) / habits.per_day
            decisions = self.call(
                trial.screen,
                habits.covariates(X, self.rng),
                ids=habits.ids(numbers),
                date=habits.dates(days.astype(int)),
            )
            rows = np.flatnonzero(decisions["accepted"])
            room -= len(rows)
            self.n_screened += size
            self.today = days[-1 if room else rows[-1]]
            if len(rows):
                treated = decisions["treatment"].iloc[rows].to_numpy(bool)
                self.enrol(X.iloc[rows], treated, stage, numbers[rows], days[rows].astype(int))

    def n_enrolled_in(self, stage):
        return sum((batch["stage"] == stage).sum() for batch in self.enrolled[-3:])

    def enrol(self, X, treated, stage, numbers, entry):
        """Draw each subject's fate: the day on which their follow-up ends, and how it ends."""
        arguments = X, treated, stage, self.n_stages, self.rng
        if self.protocol.endpoint == "survival":
            time, lost = self.world.fates(*arguments)
            fate = {"end": entry + np.ceil(DAYS * np.minimum(time, lost)), "lost": lost < time}
        else:
            outcome = self.world.outcomes(*arguments)
            fate = {"end": entry + _DELAY, "lost": np.isnan(outcome), "outcome": outcome}
        self.enrolled.append(pd.DataFrame({"id": numbers, "stage": stage, "entry": entry, **fate}))

    def day_when_followed(self, subjects, share):
        """Return the day on which this share of the follow-up has been done."""
        if self.protocol.endpoint != "survival":
            return np.quantile(subjects["end"], share)
        if self.protocol.horizon is not None:
            return np.quantile(subjects["entry"], share) + self.protocol.horizon
        share_with_event = share * self.protocol.events
        return max(
            np.sort(stage["end"][~stage["lost"]])[: int(share_with_event * len(stage)) + 1][-1]
            for _, stage in subjects.groupby("stage")
        )

    def report(self, method, share_followed):
        """Wait until enough of the follow-up has been done, and give `look` or `finish` an export."""
        subjects = pd.concat(self.enrolled, ignore_index=True)
        self.today = max(self.today, self.day_when_followed(subjects, share_followed) + _LAG)
        cut_off = int(self.today)
        has_ended = subjects["end"] <= cut_off
        export = {
            "id": self.habits.ids(subjects["id"].to_numpy()),
            "lost": 1 * (subjects["lost"] & has_ended),
        }
        if self.protocol.endpoint == "survival":
            export["date"] = self.habits.dates(subjects["end"].clip(upper=cut_off).to_numpy(int))
            export["event"] = 1 * (~subjects["lost"] & has_ended)
        else:
            export["outcome"] = subjects["outcome"].where(has_ended)
        date = self.habits.dates(np.array([cut_off]))[0]
        return self.call(method, self.habits.outcomes(pd.DataFrame(export)), date=date)
