"""Censored event times: cutting follow-up at a date, and ready-made log-rank scores."""

import numpy as np

from skenrich._typing import Array


def cut_at(entry: Array, time: Array, event: Array, date: Array | float) -> tuple[Array, Array]:
    """Return the times and event flags as they were known at `date`. A time is negative before entry."""
    return np.minimum(time, date - entry), events_by(entry, time, event, date)


def events_by(entry: Array, time: Array, event: Array, date: Array | float) -> Array:
    """Return whether each subject's event has happened by `date`."""
    return np.asarray(event & (entry + time <= date))


def date_of_event(entry: Array, time: Array, event: Array, number: Array) -> Array:
    """Return the date of each trial's `number`-th event; infinite if it has fewer events.

    `number` is (batch,) and counts from 1. The other arrays are (batch, subject).
    """
    dates = np.sort(np.where(event, entry + time, np.inf), axis=1)
    place = np.clip(number, 1, dates.shape[1])[:, None] - 1
    return np.where(number > dates.shape[1], np.inf, np.take_along_axis(dates, place, axis=1)[:, 0])


def logrank(time: Array, event: Array, stratum: Array) -> Array:
    """Return each subject's log-rank score, Λ̂(time) − event. All arrays are (batch, subject).

    Λ̂ is the Nelson-Aalen cumulative hazard within the subject's trial and stratum.
    """
    # One sort orders by stratum and then by time. Rounding could merge times that differ by 1e-13
    # of the longest, so real data come as ranks.
    key = time + stratum * (2.0 * time.max() + 1)
    order = (np.argsort(key, axis=1) + np.arange(0, key.size, key.shape[1])[:, None]).ravel()
    key, events, stratum = (x.take(order) for x in (key, event, stratum))
    starts = np.r_[True, stratum[1:] != stratum[:-1]]
    starts[:: time.shape[1]] = True
    first = np.flatnonzero(starts)
    sizes = np.diff(first, append=len(key))
    place = np.arange(len(key))
    tied = (key[1:] == key[:-1]) & ~starts[1:]
    if any_ties := bool((tied & (events[1:] | events[:-1])).any()):
        # Those who leave together were all at risk, and all see that time's events.
        runs = np.flatnonzero(np.r_[True, ~tied])
        lengths = np.diff(runs, append=len(key))
        place = np.repeat(runs, lengths)
    steps = events / (np.repeat(first + sizes, sizes) - place)
    hazard = np.cumsum(steps)
    hazard -= np.repeat(hazard[first] - steps[first], sizes)
    if any_ties:
        hazard = hazard[place + np.repeat(lengths, lengths) - 1]
    scores = np.empty(len(key))
    hazard -= events
    scores[order] = hazard
    return scores.reshape(time.shape)
