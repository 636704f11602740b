"""A trial's subjects in counts and moments, as they were recorded, for a report to show."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.outcomes import two_levels
from skenrich._data.trial import Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import stage_cells
from skenrich._design.tilt import TiltRule
from skenrich._stats.cells import Cells
from skenrich._typing import Array


class Tally(NamedTuple):
    """Arrays of shape (stage, subgroup, arm); a tilt has one subgroup. It is part of the design format."""

    enrolled: Array
    known: Array
    mean: Array
    squares: Array
    binary: bool

    @classmethod
    def of(cls, rule: SubgroupRule | TiltRule | None, trial: Trial) -> "Tally":
        """Count the subjects, whose covariates are as the rule sees them."""
        codes, size = (
            (rule.strata(trial.X), len(rule.subgroups.labels))
            if isinstance(rule, SubgroupRule)
            else (0, 1)
        )
        cells, enrolled = stage_cells(codes, trial, ~np.isnan(trial.outcome), size)
        known, mean, squares = (
            np.concatenate([getattr(x, name) for x in cells])
            for name in ("count", "mean", "squares")
        )
        # The moments rule out most other outcomes without another pass over the rows.
        binary = known.any() and np.allclose(squares, known * mean * (1 - mean))
        binary = binary and two_levels(trial.outcome) == (0, 1)
        return cls(enrolled, known, mean, squares, bool(binary))

    @classmethod
    def restore(cls, stored: Sequence[Any]) -> "Tally":
        """From a locked design."""
        enrolled, known, mean, squares = np.array(stored[:4], float)
        return cls(enrolled, known, mean, squares, stored[4])

    @property
    def stage_sizes(self) -> list[int]:
        """The subjects enrolled in each stage."""
        return [int(x.sum()) for x in self.enrolled]

    @property
    def n_missing(self) -> int:
        """Those without an outcome."""
        return int(self.enrolled.sum() - self.known.sum())

    def whole(self, n_stages: int) -> Cells:
        """Every outcome of the first stages, as one cell."""
        known, mean, squares = (x[:n_stages].reshape(1, -1, 1) for x in self[1:4])
        count = known.sum(axis=1, keepdims=True)
        centre = (known * mean).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        variance = Cells(known, mean, squares).overall_variance()
        return Cells(count, centre, variance * np.maximum(count - 1, 1))

    def pooled(self) -> Cells:
        """All stages together: a batch of one, with a last subgroup that holds everyone."""
        cells = reduce(
            Cells.merge,
            (Cells(*(x[None] for x in stage)) for stage in zip(*self[1:4], strict=True)),
        )
        parts = cells.count, cells.mean, cells.squares
        whole = reduce(
            Cells.merge, (Cells(*(x[:, [j]] for x in parts)) for j in range(cells.count.shape[1]))
        )
        return Cells(
            *(
                np.hstack(pair)
                for pair in zip(parts, (whole.count, whole.mean, whole.squares), strict=True)
            )
        )
