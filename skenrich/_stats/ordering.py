"""Subjects in order of their times, for sums over those who are at risk."""

from typing import NamedTuple

import numpy as np

from skenrich._typing import Array


class Ordered(NamedTuple):
    """A batch's subjects end to end: by trial, then by stratum, then by time.

    Strata are numbered across the batch. A subject's place is their position in this order.
    """

    order: Array  # (place,): into the flattened batch
    ends: Array  # (stratum,): one past its last place
    events: Array  # (event,): the place of each
    stratum: Array  # (event,)
    first: Array  # (event,): the first place of those who share its time

    @classmethod
    def of(cls, time: Array, event: Array, stratum: Array, n_strata: int) -> "Ordered":
        """From arrays of shape (batch, subject). Times that differ only by rounding are not ties."""
        n_trials, size = time.shape
        # One sort orders by stratum and then by time.
        key = time + stratum * (2.0 * time.max(initial=0) + 1e-300)
        order = key.argsort(axis=1)
        order += size * np.arange(n_trials)[:, None]
        order = order.ravel()
        numbers = (stratum + n_strata * np.arange(n_trials)[:, None]).ravel()
        ends = np.bincount(numbers, minlength=n_trials * n_strata).cumsum()
        events = event.ravel().take(order).nonzero()[0]
        counts = np.diff(events.searchsorted(ends), prepend=0)
        own = np.arange(len(ends)).repeat(counts)
        key = key.ravel().take(order)
        is_new = np.ones(len(key) + 1, bool)
        np.not_equal(key[1:], key[:-1], out=is_new[1:-1])
        is_new[ends] = True
        first = events
        if not is_new.take(events).all():
            runs = is_new.nonzero()[0]
            first = runs[runs.searchsorted(events, side="right") - 1]
        return cls(order, ends, events, own, first)

    def arrange(self, values: Array) -> Array:
        """Values of shape (batch, subject), by place."""
        return values.ravel().take(self.order)

    @property
    def n_at_risk(self) -> Array:
        """At each event, those of its stratum who were followed at least that long."""
        return np.asarray(self.ends.take(self.stratum) - self.first)

    @property
    def n_tied(self) -> Array:
        """At each event, all the events at that time."""
        if self.first is self.events:
            return np.ones(1, int)
        return np.asarray(np.bincount(self.first)[self.first])

    def at_risk(self, values: Array) -> Array:
        """Sums over the same subjects. The last axis goes from places to events."""
        tails = np.zeros((*values.shape[:-1], len(self.order) + 1), np.result_type(values, int))
        values[..., ::-1].cumsum(axis=-1, out=tails[..., -2::-1])
        beyond = tails.take(self.ends, axis=-1).take(self.stratum, axis=-1)
        return np.asarray(tails.take(self.first, axis=-1) - beyond)

    def accumulate(self, steps: Array) -> Array:
        """For each place, the sum of the steps of the events at which it was at risk."""
        sizes = np.diff(self.ends, prepend=0)
        totals = np.append(0.0, np.bincount(self.first, steps, len(self.order)).cumsum())
        return np.asarray(totals[1:] - totals[self.ends - sizes].repeat(sizes))

    def by_stratum(self, values: Array) -> Array:
        """The sum over each stratum's events."""
        return np.bincount(self.stratum, values, len(self.ends))
