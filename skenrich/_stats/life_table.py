"""One group's subjects by arm and time: Kaplan and Meier's curves, and scores for learners."""

from typing import NamedTuple

import numpy as np

from skenrich._typing import Array


class LifeTable(NamedTuple):
    """A row for each distinct time, and a column for each arm."""

    times: Array
    exits: Array  # by an event or by censoring
    events: Array

    @classmethod
    def of(cls, time: Array, event: Array, treated: Array) -> "LifeTable":
        """Count the subjects."""
        return _tabulate(time, event, treated)[0]

    @property
    def at_risk(self) -> Array:
        """Those who were followed at least that long."""
        return np.asarray(self.exits[::-1].cumsum(axis=0)[::-1])

    def at_risk_at(self, times: Array) -> Array:
        """The same at any times."""
        return np.asarray(np.vstack([self.at_risk, [0, 0]])[self.times.searchsorted(times)])

    def survival(self) -> Array:
        """The chance of no event by each time. It stays level after an arm's last subject."""
        return np.asarray(np.cumprod(1 - self.events / np.maximum(self.at_risk, 1), axis=0))

    def medians(self) -> Array:
        """Each arm's, or NaN if it is not reached. On a level stretch at one half, it is the middle."""
        medians = np.full(2, np.nan)
        for arm, curve in enumerate(self.survival().T):
            reached = self.times[curve < 0.5 + 1e-9]
            passed = self.times[curve < 0.5 - 1e-9]
            if len(passed):
                medians[arm] = (reached[0] + passed[0]) / 2
            elif len(reached):
                medians[arm] = reached[0]
        return medians

    def uncensored(self) -> Array:
        """G: the chance of not being censored before each time. At a tie, the events come first."""
        staying = 1 - (self.exits - self.events) / np.maximum(self.at_risk - self.events, 1)
        chances = np.ones(staying.shape)
        staying[:-1].cumprod(axis=0, out=chances[1:])
        return chances


def weighted_scores(time: Array, event: Array, treated: Array) -> Array:
    """−∫ G(t | the other arm) / Ḡ(t) dM(t), with M the martingale residual of both arms together.

    G is Kaplan and Meier's chance of being uncensored, and Ḡ its mean over the arms. Under no effect
    the score's mean is the same in both arms at every x, even if they drop out at different rates.
    With equal drop-out it is the log-rank score.
    """
    table, row = _tabulate(time, event, treated)
    at_risk = table.at_risk
    uncensored = table.uncensored()
    weights = uncensored[:, ::-1] / (uncensored @ (at_risk[0] / len(time)))[:, None]
    hazard = table.events.sum(axis=1) / at_risk.sum(axis=1)
    cell = 2 * row + treated
    expected = (weights * hazard[:, None]).cumsum(axis=0).take(cell)
    return np.asarray(expected - event * weights.take(cell))


def _tabulate(time: Array, event: Array, treated: Array) -> tuple[LifeTable, Array]:
    """The table, and each subject's row in it."""
    times, row = np.unique(time, return_inverse=True)
    cell = 2 * row + treated
    exits = np.bincount(cell, minlength=2 * len(times)).reshape(-1, 2)
    events = np.bincount(cell[event], minlength=2 * len(times)).reshape(-1, 2)
    return LifeTable(times, exits, events), row
