"""Censored event times: cutting follow-up at a date, log-rank scores, and Cox's estimate."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from skenrich._typing import Array

_MAX_LOG_RATIO = 30.0


def cut_at(entry: Array, time: Array, event: Array, date: Array | float) -> tuple[Array, Array]:
    """The times and events as they were known at a date. A time is negative before entry."""
    return np.minimum(time, date - entry), event & (entry + time <= date)


def date_of_event(entry: Array, time: Array, event: Array, number: Array) -> Array:
    """For each row, when the event of this number happens; infinite if it never does."""
    dates = np.sort(np.where(event, entry + time, np.inf), axis=1)
    place = np.clip(number, 1, dates.shape[1])[:, None] - 1
    return np.where(number > dates.shape[1], np.inf, np.take_along_axis(dates, place, axis=1)[:, 0])


def logrank(time: Array, event: Array, stratum: Array) -> Array:
    """Λ̂(t) − event for each row of trials, with Nelson and Aalen's Λ̂ within each stratum."""
    # One sort orders by stratum and then by time. Rounding could merge times that differ by 1e-13
    # of the longest, so real data come as ranks.
    key = time + stratum * (2.0 * time.max() + 1)
    order = (np.argsort(key, axis=1) + np.arange(0, key.size, key.shape[1])[:, None]).ravel()
    key, events, stratum = (x.ravel()[order] for x in (key, event, stratum))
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
    scores[order] = hazard - events
    return scores.reshape(time.shape)


class RiskSets(NamedTuple):
    """At each event time of each stratum: those at risk and the events, with a column for each arm."""

    at_risk: Array
    events: Array

    @classmethod
    def of(cls, time: Array, event: Array, treated: Array, stratum: Array) -> "RiskSets":
        """Count them."""
        parts = []
        for rows in (np.flatnonzero(stratum == x) for x in np.unique(stratum)):
            times, step = np.unique(time[rows], return_inverse=True)
            exits, events = (
                np.bincount(2 * step + treated[rows], x, 2 * len(times)).reshape(-1, 2)
                for x in (None, event[rows])
            )
            parts.append(
                np.array([np.cumsum(exits[::-1], axis=0)[::-1], events])[:, events.any(axis=1)]
            )
        return cls(*np.concatenate(parts, axis=1))

    def statistic(self) -> float:
        """The log-rank z, which is positive if the treated have fewer events than expected."""
        size = self.at_risk.sum(axis=1)
        events = self.events.sum(axis=1)
        share = self.at_risk[:, 1] / size
        variance = np.sum(events * share * (1 - share) * (size - events) / np.maximum(size - 1, 1))
        return (
            float((events @ share - self.events[:, 1].sum()) / np.sqrt(variance))
            if variance
            else np.nan
        )

    def cox(self, ties: str) -> tuple[float, float]:
        """The log hazard ratio and its standard error; NaN if the partial likelihood has no maximum."""
        counts = self.events.sum(axis=1).astype(int)
        at_risk = np.repeat(self.at_risk, counts, axis=0)
        if ties == "efron":  # tied events leave the risk set by equal parts
            gone = (
                np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
            ) / np.repeat(counts, counts)
            at_risk = at_risk - gone[:, None] * np.repeat(self.events, counts, axis=0)

        def chances(log_ratio: float) -> Array:
            treated = at_risk[:, 1] * np.exp(log_ratio)
            return np.asarray(treated / (at_risk[:, 0] + treated))

        def score(log_ratio: float) -> float:
            return float(self.events[:, 1].sum() - chances(log_ratio).sum())

        if not score(-_MAX_LOG_RATIO) > 1e-3 or not score(_MAX_LOG_RATIO) < -1e-3:
            return np.nan, np.nan
        estimate = float(brentq(score, -_MAX_LOG_RATIO, _MAX_LOG_RATIO, xtol=1e-12))
        return estimate, float(chances(estimate) @ (1 - chances(estimate))) ** -0.5
