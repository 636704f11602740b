"""A survival trial's events, medians, hazard ratios and curves, as they were recorded."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._stats.life_table import LifeTable
from skenrich._stats.logrank import LogrankTest, solve_each_stratum
from skenrich._stats.risk_sets import RiskSets
from skenrich._stats.wald import wald_interval
from skenrich._typing import Array


class EventTally(NamedTuple):
    """A survival trial's summary by stratum and arm. It is part of the design format.

    A "row" is a stratum, and one last row holds everyone. The `tables` are left out of a file, as they
    give away each subject's time.
    """

    events: Array  # (stage, stratum, arm)
    medians: Array  # (row, arm); NaN if the median is not reached
    log_ratios: Array  # (row,): stratified Cox log hazard ratios; NaN if an arm has no events
    stderrs: Array
    horizon: float
    tables: Sequence[LifeTable] = ()  # by row

    @classmethod
    def of(cls, outcomes: Outcomes, strata: Array | None, n_strata: int) -> "EventTally | None":
        """Summarise the subjects' event times. Return None if the outcome has no times."""
        if outcomes.times is None:
            return None
        codes = np.zeros(len(outcomes), int) if strata is None else strata
        stages = stage_risk_sets(outcomes, codes, n_strata)
        parts = solve_each_stratum(stages), LogrankTest.of(stages).solve()
        effects, stderrs, is_finite = np.concatenate(parts, axis=1)[..., 0]
        is_event = outcomes.times.event & ~np.isnan(outcomes.times.time)
        shape = len(stages), n_strata, 2
        cell = np.ravel_multi_index((outcomes.stage - 1, codes, outcomes.treatment), shape)
        groups = np.split(codes.argsort(kind="stable"), np.bincount(codes, None, n_strata).cumsum())
        tables = [life_table(outcomes, rows) for rows in groups[:-1]]
        tables.append(tables[0] if n_strata == 1 else life_table(outcomes, np.arange(len(codes))))
        return cls(
            events=np.bincount(cell, is_event, np.prod(shape)).reshape(shape),
            medians=np.array([table.medians() for table in tables]),
            log_ratios=np.where(is_finite, -effects, np.nan),
            stderrs=np.where(is_finite, stderrs, np.nan),
            horizon=outcomes.times.horizon,
            tables=tables,
        )

    def stored(self) -> dict[str, Any]:
        """Return the fields that a locked design stores, which are all but the life tables."""
        return {name: value for name, value in self._asdict().items() if name != "tables"}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "EventTally":
        """Rebuild the tally from the fields that a locked design stored."""
        arrays = (np.array(stored[name], float) for name in cls._fields[:4])
        events, medians, log_ratios, stderrs = arrays
        return cls(events, medians, log_ratios, stderrs, stored["horizon"])

    @property
    def n_events(self) -> int:
        """The total number of events."""
        return int(self.events.sum())

    @property
    def by_row(self) -> Array:
        """The events of all stages together, as (row, arm)."""
        by_stratum = self.events.sum(axis=0)
        return np.vstack([by_stratum, by_stratum.sum(axis=0)])

    def hazard_ratios(self, confidence: float) -> Array:
        """Return each row's hazard ratio and Wald confidence limits, as (row, 3)."""
        limits = wald_interval(self.log_ratios, self.stderrs, 1 - confidence)
        return np.asarray(np.exp(np.column_stack([self.log_ratios, *limits])))


def life_table(outcomes: Outcomes, rows: Array) -> LifeTable:
    """Return the life table of the subjects in `rows` who have a time."""
    assert outcomes.times is not None
    time, event, _ = outcomes.times
    rows = rows[~np.isnan(time[rows])]
    return LifeTable.of(time[rows], event[rows], outcomes.treatment[rows])


def stage_risk_sets(outcomes: Outcomes, codes: Array, n_strata: int) -> list[RiskSets]:
    """Return each stage's risk sets, as a batch of one."""
    assert outcomes.times is not None
    time, event, _ = outcomes.times
    stages = []
    for number in range(1, outcomes.stage.max() + 1):
        rows = np.flatnonzero((outcomes.stage == number) & ~np.isnan(time))[None]
        stages.append(
            RiskSets.of(time[rows], event[rows], outcomes.treatment[rows], codes[rows], n_strata)
        )
    return stages
