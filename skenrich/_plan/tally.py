"""A trial's subjects in counts and moments, as they were recorded."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._data.outcomes import Outcomes, two_levels
from skenrich._plan.event_tally import EventTally
from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import wald_interval
from skenrich._typing import Array


class ArmResults(NamedTuple):
    """Each arm's results over all stages, as (stratum, arm). A last stratum holds everyone."""

    enrolled: Array
    known: Array
    mean: Array
    sd: Array
    overall_sd: float
    effects: Array  # (stratum, 3): the unadjusted effect and its limits, on the reported scale


class Tally(NamedTuple):
    """The outcomes' counts and moments, as (stage, stratum, arm). It is part of the design format.

    There is at least one stratum. `known` counts the subjects with an outcome, and `squares` is the sum of
    their squared deviations from the cell's mean.
    """

    enrolled: Array
    known: Array
    mean: Array
    squares: Array
    binary: bool
    events: EventTally | None = None

    @classmethod
    def of(cls, outcomes: Outcomes, strata: Array | None = None, n_strata: int = 1) -> "Tally":
        """Count the subjects, and summarise their outcomes, by stage, stratum and arm."""
        codes = 0 if strata is None else strata
        observed = ~np.isnan(outcomes.outcome)
        cells, enrolled = stage_cells(codes, outcomes, observed, max(n_strata, 1))
        known = np.concatenate([stage.count for stage in cells])
        mean = np.concatenate([stage.mean for stage in cells])
        squares = np.concatenate([stage.squares for stage in cells])
        # The moments rule out most other outcomes without another pass over the rows.
        could_be_binary = known.any() and np.allclose(squares, known * mean * (1 - mean))
        binary = could_be_binary and two_levels(outcomes.outcome) == (0, 1)
        return cls(enrolled, known, mean, squares, bool(binary))

    @classmethod
    def restore(cls, stored: Sequence[Any]) -> "Tally":
        """Rebuild the tally from the list that a locked design stored."""
        enrolled, known, mean, squares = np.array(stored[:4], float)
        events = EventTally.restore(stored[5]) if len(stored) > 5 else None
        return cls(enrolled, known, mean, squares, stored[4], events)

    def stored(self) -> list[Any]:
        """Return the tally as the list that a locked design stores."""
        return [*self[:5]] if self.events is None else [*self[:5], self.events.stored()]

    @property
    def stage_sizes(self) -> list[int]:
        """The subjects enrolled in each stage."""
        return [int(stage.sum()) for stage in self.enrolled]

    @property
    def n_missing(self) -> int:
        """The number of subjects without an outcome."""
        return int(self.enrolled.sum() - self.known.sum())

    def whole(self, n_stages: int) -> Cells:
        """Return every outcome of the first `n_stages` stages, pooled into one cell."""
        cells = Cells(*(values[:n_stages].reshape(1, -1, 1) for values in self[1:4]))
        count = cells.count.sum(axis=1, keepdims=True)
        centre = (cells.count * cells.mean).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        return Cells(count, centre, cells.overall_variance() * np.maximum(count - 1, 1))

    def compare_arms(self, comparison: Comparison, kind: str, confidence: float) -> ArmResults:
        """Compare the arms, with no adjustment for covariates, interim analyses or multiplicity."""
        comparison = comparison.of_means
        moments = np.array([self.known, self.mean, self.squares])
        by_stratum = _merged(moments.swapaxes(0, 1))
        everyone = _merged(by_stratum.swapaxes(0, 1))
        cells = Cells(*np.concatenate([by_stratum, everyone[:, None]], axis=1)[:, None])
        variances = (cells.exchangeable() if kind in SCORED else cells).variance()
        sizes = np.where(cells.count > 1, cells.count, np.nan)
        noise = comparison.slopes(cells.mean) ** 2 * variances / sizes
        effect = comparison.effect(cells.mean)[0]
        limits = wald_interval(effect, np.sqrt(noise.sum(axis=2))[0], 1 - confidence)
        return ArmResults(
            enrolled=np.vstack([self.enrolled.sum(axis=0), self.enrolled.sum(axis=(0, 1))]),
            known=cells.count[0],
            mean=cells.mean[0],
            sd=np.sqrt(cells.squares / np.maximum(cells.count - 1, 1))[0],
            overall_sd=float(np.sqrt(cells.overall_variance()).item()),
            effects=comparison.reported(np.column_stack([effect, *limits])),
        )


def _merged(parts: Array) -> Array:
    """Pool cells along the first axis. The second axis holds the count, the mean and the squares."""
    cells = reduce(Cells.merge, (Cells(*part) for part in parts))
    return np.array([cells.count, cells.mean, cells.squares])


def stage_strata(codes: Array | int, outcomes: Outcomes, size: int) -> Array:
    """Return an index of each row's stage and stratum: (stage − 1) × `size` + its code."""
    strata: Array = np.add(codes, (outcomes.stage - 1) * np.int16(size), dtype=np.intp)
    return strata


def stage_cells(
    codes: Array | int, outcomes: Outcomes, observed: Array, size: int, *, higher: bool = False
) -> tuple[list[Cells], Array]:
    """Return each stage's cells in `size` strata, and the enrolled counts as (stage, stratum, arm).

    The cells hold the `observed` rows only. `higher` adds their third and fourth moments.
    """
    n_groups = int(outcomes.stage.max()) * size
    cell = stage_strata(codes, outcomes, size)
    cell *= 2
    cell += outcomes.treatment
    if observed.all():
        cells = Cells.from_rows(cell, outcomes.outcome, n_groups, higher=higher)
        enrolled = cells.count
    else:
        cells = Cells.from_rows(cell[observed], outcomes.outcome[observed], n_groups, higher=higher)
        enrolled = np.bincount(cell, minlength=cells.count.size).astype(float)
    return cells.split(size), enrolled.reshape(-1, size, 2)
