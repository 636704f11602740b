"""One group's subjects by arm and time: Kaplan and Meier's curves, and scores for learners."""

from typing import NamedTuple

import numpy as np

from skenrich._typing import Array


class LifeTable(NamedTuple):
    """A life table: `exits` and `events` have a row for each distinct time, and a column for each arm."""

    times: Array
    exits: Array  # by an event or by censoring
    events: Array

    @classmethod
    def of(cls, time: Array, event: Array, treated: Array) -> "LifeTable":
        """Tabulate subjects from arrays of shape (subject,)."""
        return _tabulate(time, event, treated)[0]

    @property
    def at_risk(self) -> Array:
        """The number of subjects who were followed at least until each time, as (time, arm)."""
        return np.asarray(self.exits[::-1].cumsum(axis=0)[::-1])

    def at_risk_at(self, times: Array) -> Array:
        """Return the number at risk in each arm at any `times`, which need not be in the table."""
        return np.asarray(np.vstack([self.at_risk, [0, 0]])[self.times.searchsorted(times)])

    def survival(self) -> Array:
        """Return the Kaplan-Meier curves, as (time, arm). Each stays level after its arm's last subject."""
        return np.asarray(np.cumprod(1 - self.events / np.maximum(self.at_risk, 1), axis=0))

    def medians(self) -> Array:
        """Return each arm's median survival time, or NaN if it is not reached.

        Where a curve is level at one half, the median is the middle of that stretch.
        """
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
        """Return G, the Kaplan-Meier chance of not being censored before each time, as (time, arm).

        At a tie, the events come first.
        """
        staying = 1 - (self.exits - self.events) / np.maximum(self.at_risk - self.events, 1)
        chances = np.ones(staying.shape)
        staying[:-1].cumprod(axis=0, out=chances[1:])
        return chances


def weighted_scores(time: Array, event: Array, treated: Array) -> Array:
    """Return each subject's log-rank score, weighted to allow for unequal drop-out between the arms.

    The score is −∫ G(t | the other arm) / Ḡ(t) dM(t), with M the martingale residual of both arms
    together. G is the Kaplan-Meier chance of being uncensored, and Ḡ its mean over the arms. Under no
    effect the score's mean is the same in both arms at every x, even if they drop out at different rates.
    With equal drop-out it is the plain log-rank score. All arrays are (subject,).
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
    """Return the life table, and each subject's row in it."""
    times, row = np.unique(time, return_inverse=True)
    cell = 2 * row + treated
    exits = np.bincount(cell, minlength=2 * len(times)).reshape(-1, 2)
    events = np.bincount(cell[event], minlength=2 * len(times)).reshape(-1, 2)
    return LifeTable(times, exits, events), row
