"""Cell statistics computed from drawn subjects, for studies in which cells cannot be drawn directly."""

from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._stats.arms import arm_probabilities
from skenrich._stats.cells import Cells
from skenrich._stats.events import logrank
from skenrich._stats.risk_sets import RiskSets
from skenrich._subgroups.cells.sampling import CellSource, TrueCells, cannot_plan
from skenrich._subgroups.policies.policy import StageSummary
from skenrich._typing import Array
from skenrich.simulation._calendar.timeline import Timeline
from skenrich.simulation._scenarios.hazards import Hazards


class CellsFromSubjects(CellSource):
    """A source of cells that draws every subject, for survival outcomes or on a calendar.

    Arrays have shape (trial, place), where a place holds one subject or is empty. A subject's cell is
    coded as 2 * subgroup + arm, and an empty place as 2 * n_subgroups.
    """

    def __init__(
        self,
        truth: TrueCells,
        hazards: Hazards | None,
        timeline: Timeline | None,
        n_trials: int,
        rng: np.random.Generator,
        keeps_events: bool,
        may_be_absent: bool = False,
    ) -> None:
        self._may_be_absent = may_be_absent
        self._keeps_events = keeps_events
        self._truth = truth
        self._hazards = hazards
        self.timeline = timeline
        self._rng = rng
        self.prevalence = truth.prevalence
        self._shape = (n_trials, truth.prevalence.size, 2)
        self.too_few, self.constant = np.zeros((2, n_trials), bool)
        self._cells = list[Array]()
        self._values = list[Any]()
        self._finals = dict[int, StageSummary]()

    def enrol(self, size: Array | int, shares: Array, propensity: Array, rate: Array) -> None:
        truth = self._truth
        rng = self._rng
        timeline = self.timeline
        places = size + np.zeros(self._shape[0], int) if timeline is None else timeline.places(size)
        shape = len(places), int(places.max())
        edges = np.cumsum(
            (shares[..., None] * arm_probabilities(propensity)).reshape(len(shares), -1), axis=1
        )
        uniforms = rng.random(shape)
        cell = np.zeros(shape, np.int16)
        for edge in edges.T[:-1]:
            cell += uniforms >= edge[:, None]
        values: Any
        if self._hazards is not None:
            values = self._hazards.draw(cell, rng)
        else:
            mean = truth.mean.ravel()[cell] + truth.drift * bool(self._cells)
            values = (
                1.0 * (rng.random(shape) < mean)
                if truth.levels
                else rng.normal(mean, np.sqrt(truth.variance).ravel()[cell])
            )
        present = np.arange(shape[1]) < places[:, None]
        if timeline is not None:
            gaps = rng.standard_exponential(shape) / rate[:, None]
            screened = places + rng.poisson((1 - rate) * (gaps * present).sum(axis=1))
            timeline.enter(places, gaps, screened, None if self._hazards is None else values)
            present = timeline.stages[-1].present
        self._cells.append(
            np.where(present, cell, 2 * self._shape[1])
        )  # empty places get a subgroup of their own
        self._values.append(values)

    def look(self) -> tuple[StageSummary, ...]:
        stages = range(len(self._cells))
        if self.timeline is None:
            return tuple(map(self.final, stages))
        return tuple(self._summarise(index, final=False) for index in stages)

    def final(self, index: int) -> StageSummary:
        if index not in self._finals:
            self._finals[index] = self._summarise(index, final=True)
        return self._finals[index]

    def _summarise(self, index: int, *, final: bool) -> StageSummary:
        """Return a stage's cell statistics: after its follow-up if `final`, or else at the latest look."""
        size = self._shape[1]
        cell = self._cells[index]
        values = self._values[index]
        known = None if self.timeline is None else self.timeline.known(index, final=final)
        sets = None
        if self._hazards is None:
            counted = cell if known is None else np.where(known[1], cell, 2 * size)
            cells = self._moments(counted, values, higher=not (index or final))
            count = cells.count if known is None else self._count(cell)
        elif self._keeps_events:
            time, event = known or values
            is_present = cell < 2 * size
            sets = RiskSets.of(time, event & is_present, cell & 1, cell >> 1, size + 1).leading(
                size
            )
            count = self._count(cell)
            cells = sets.cells(count)
        else:
            time, event = known or values
            cells = self._moments(
                cell, logrank(time, event, cell >> 1), higher=False
            ).exchangeable()
            count = cells.count
        enrolled = count.sum(axis=2)
        if not index:
            self.too_few |= (too_few := cannot_plan(cells.count, enrolled, self._may_be_absent))
            self.constant |= (constant := cells.overall_variance()[:, 0, 0] < 1e-20)
            cells.squares[constant] = 1
            fewest = 2 * too_few[:, None]  # dummy counts keep a failed trial's arithmetic finite
            count = np.asfortranarray(np.maximum(cells.count, fewest[..., None]))
            cells = replace(cells, count=count)
            enrolled = np.asfortranarray(np.maximum(enrolled, 2 * fewest))
        return StageSummary(cells, enrolled, risk_sets=sets)

    def _moments(self, cell: Array, values: Array, *, higher: bool) -> Cells:
        n_groups = self._shape[0] * (self._shape[1] + 1)
        found = Cells.from_rows(self._across_trials(cell), values.ravel(), n_groups, higher=higher)
        return Cells(*(self._by_cell(x) if np.ndim(x) else x for x in vars(found).values()))

    def _count(self, cell: Array) -> Array:
        n_cells = 2 * self._shape[0] * (self._shape[1] + 1)
        return self._by_cell(np.bincount(self._across_trials(cell), minlength=n_cells))

    def _across_trials(self, cell: Array) -> Array:
        """Return flat cell codes that are distinct between trials, so one `bincount` serves the batch."""
        n_trials, size, _ = self._shape
        return np.asarray(cell + 2 * (size + 1) * np.arange(n_trials)[:, None]).ravel()

    def _by_cell(self, values: Array) -> Array:
        """Reshape flat values by cell to (trial, subgroup, arm), and drop those of the empty places."""
        n_trials, size, _ = self._shape
        return np.asfortranarray(values.reshape(n_trials, -1, 2)[:, :size], float)
