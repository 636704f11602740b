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
    n_events: Array  # (stratum,): the number of events in each
    first: Array  # (event,): the first place of those who share its time

    @classmethod
    def of(cls, time: Array, event: Array, stratum: Array, n_strata: int) -> "Ordered":
        """Sort subjects from arrays of shape (batch, subject). Times that differ by rounding are not ties."""
        key = _key(time, stratum)
        order = (key.argsort(axis=1) + time.shape[1] * np.arange(len(time))[:, None]).ravel()
        ends = _ends(stratum, n_strata)
        return cls._of_sorted(order, key.ravel().take(order), event.ravel().take(order), ends)

    @classmethod
    def with_arms(
        cls, time: Array, event: Array, treated: Array, stratum: Array, n_strata: int
    ) -> tuple["Ordered", Array]:
        """Sort subjects as `of` does, and also return whether each place is treated.

        The result has no `order`, which halves the time.
        """
        # Floats that are not negative sort as their bits do. The last two carry the event and the arm.
        key = _key(time, stratum).view(np.int64)
        key &= ~3
        key |= 2 * event.astype(np.int8) + treated
        key.sort(axis=1)
        key = key.ravel()
        flags = key.astype(np.int8)
        key >>= 2
        ordered = cls._of_sorted(np.empty(0, int), key, flags & 2 > 0, _ends(stratum, n_strata))
        return ordered, flags & 1

    @classmethod
    def _of_sorted(cls, order: Array, key: Array, event: Array, ends: Array) -> "Ordered":
        events = event.nonzero()[0]
        is_new = np.ones(len(key) + 1, bool)
        np.not_equal(key[1:], key[:-1], out=is_new[1:-1])
        is_new[ends] = True
        first = events
        if (event > is_new[:-1]).any():
            runs = is_new.nonzero()[0]
            first = runs[runs.searchsorted(events, side="right") - 1]
        return cls(order, ends, events, differences(events.searchsorted(ends)), first)

    @property
    def stratum(self) -> Array:
        """The stratum of each event."""
        return np.arange(len(self.ends)).repeat(self.n_events)

    def arrange(self, values: Array) -> Array:
        """Return `values` of shape (batch, subject) in sorted order, as (place,)."""
        return values.ravel().take(self.order)

    @property
    def n_at_risk(self) -> Array:
        """The size of each event's risk set: its stratum's subjects who were followed at least that long."""
        return np.asarray(self.ends.repeat(self.n_events) - self.first)

    @property
    def n_tied(self) -> Array:
        """The number of events tied with each event, itself included; a single 1 if nothing is tied."""
        if self.first is self.events:
            return np.ones(1, int)
        return np.asarray(np.bincount(self.first)[self.first])

    def at_risk(self, values: Array) -> Array:
        """Sum `values` over each event's risk set, from shape (..., place) to (..., event)."""
        tails = np.zeros((*values.shape[:-1], values.shape[-1] + 1), np.result_type(values, int))
        values[..., ::-1].cumsum(axis=-1, out=tails[..., -2::-1])
        beyond = tails.take(self.ends, axis=-1).repeat(self.n_events, axis=-1)
        return np.asarray(tails.take(self.first, axis=-1) - beyond)

    def accumulate(self, steps: Array) -> Array:
        """Sum `steps`, of shape (event,), over the events at which each place was at risk."""
        sizes = differences(self.ends)
        totals = np.append(0.0, np.bincount(self.first, steps, len(self.order)).cumsum())
        return np.asarray(totals[1:] - totals[self.ends - sizes].repeat(sizes))

    def by_stratum(self, values: Array) -> Array:
        """Sum `values`, of shape (event,), within each stratum."""
        return np.bincount(self.stratum, values, len(self.ends))


def differences(ends: Array) -> Array:
    """Return the lengths of the consecutive runs that have these `ends`."""
    lengths = ends.copy()
    lengths[1:] -= ends[:-1]
    return lengths


def _key(time: Array, stratum: Array) -> Array:
    """Return a key that orders by stratum and then by time, in one sort."""
    key: Array = stratum * (2.0 * float(time.max(initial=0)) + 1e-300)
    key += time
    return key


def _ends(stratum: Array, n_strata: int) -> Array:
    """Return one past the last place of each stratum, with strata numbered across the batch."""
    n_trials = len(stratum)
    numbers = (stratum + n_strata * np.arange(n_trials)[:, None]).ravel()
    return np.bincount(numbers, minlength=n_trials * n_strata).cumsum()
