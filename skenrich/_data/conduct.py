"""What a `Trial` knows of its own conduct, and tells each design and analysis that it fits.

A test that is fitted on its own must infer the later stages' sizes from Stage 1's, and cannot know
whether the trial goes on. Inside `conducted`, it reads both from the protocol and the trial's record.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from skenrich._stats.populations import Schedule


class Conduct(NamedTuple):
    """A protocol's stage sizes and significance level, and whether its trial has ended."""

    sizes: tuple[int, ...]  # the planned number of subjects in each stage
    event_share: float | None  # follow each stage until this share of subjects has had an event
    alpha: float  # one-sided
    has_ended: bool = False
    statistics: Any = None  # stored test statistics, if they must replace recomputed ones
    caution: str = ""  # for an analysis beside the primary one, which its summary must not pass for

    def events_for(self, n_subjects: int) -> int:
        """Return the number of events that ends the follow-up of a stage with `n_subjects`."""
        assert self.event_share is not None
        return max(round(self.event_share * int(n_subjects)), 1)


_current: ContextVar[Conduct | None] = ContextVar("conduct", default=None)


@contextmanager
def conducted(conduct: Conduct) -> Iterator[None]:
    """Fit designs and analyses as parts of the trial that `conduct` describes."""
    token = _current.set(conduct)
    try:
        yield
    finally:
        _current.reset(token)


def current_conduct() -> Conduct | None:
    """Return the conduct of the `Trial` that is fitting, or None outside a `Trial`."""
    return _current.get()


def planned_sizes(schedule: Schedule, n_stage1: int, conduct: Conduct | None) -> tuple[int, ...]:
    """Return every stage's planned size: the protocol's, or else in proportion to Stage 1."""
    return schedule.following(int(n_stage1)) if conduct is None else conduct.sizes
