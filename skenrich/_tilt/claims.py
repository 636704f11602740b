"""Claims after a tilt: the baseline population from Stage 1, and the favoured one from the last stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skenrich._data.populations import BASELINE
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedProcedure, ClosedPvalues
from skenrich._stats.combination import intersect, normal_score, subsets
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._tilt.scores import Scored, weighted_evidence
from skenrich._typing import Array

FAVOURED = "favoured"
_FEWEST = 5


def tilt_evidence(
    scored: Scored, weights: Sequence[Array], comparison: Comparison
) -> list[Evidence]:
    """Each stage's tests. Each population has its `weights`, and no test in a stage where they are zero."""
    stage = scored.outcomes.stage
    levels = scored.outcomes.levels
    stages = []
    for number in range(1, stage.max() + 1):
        part = scored.stage(number)
        tests = [
            weighted_evidence(part, own[stage == number], comparison, _FEWEST, levels)
            for own in weights
        ]
        stages.append(Evidence.join(tests))
    return stages


@dataclass(frozen=True)
class SplitAlpha:
    """Each population has an equal share of alpha, and a baseline claim passes its share on.

    Nothing passes back: whether the favoured null is true depends on Stage 1, so Holm's argument
    fails in that direction.
    """

    names: Sequence[str]
    boundary: Boundary
    direction: int
    null: float

    def test(self, stages: Sequence[Evidence]) -> ClosedPvalues:
        """The same parts as those of a closed combination test. Each subset has one test in all."""
        own = np.array([x.pvalue(self.null, self.direction) for x in stages])
        single = np.nan_to_num(np.fmin.reduce(own), nan=1)
        sets = subsets(len(self.names))
        pvalues = np.where(sets.sum(axis=1) == 1, own[..., sets.argmax(axis=1)], np.nan)
        levels = np.full(pvalues.shape, np.nan)
        levels[-1] = intersect(single, sets, "bonferroni")
        adjusted = np.ones(own.shape)
        adjusted[-1] = self.adjust(single)
        return ClosedPvalues(pvalues, normal_score(levels), levels, adjusted)

    def roughly(self) -> Self:
        """None of its p-values is costly."""
        return self

    def adjust(self, pvalues: Array) -> Array:
        """The smallest alpha at which each population is claimed."""
        adjusted: Array = np.minimum(len(self.names) * pvalues, 1)
        if len(self.names) > 1:
            baseline = self.names.index(BASELINE)
            favoured = self.names.index(FAVOURED)
            passed = np.maximum(adjusted[:, baseline], pvalues[:, favoured])
            adjusted[:, favoured] = np.minimum(adjusted[:, favoured], passed)
        return adjusted

    def claims(self, stages: Sequence[Evidence]) -> Array:
        """The decisions, of shape (look, batch, population)."""
        return np.asarray(self.test(stages).adjusted <= self.boundary.alpha)

    def limits(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """Bonferroni's bounds."""
        alone = Boundary((1.0,), None, self.boundary.alpha / len(self.names))
        own = [
            ClosedProcedure("bonferroni", alone, self.direction, self.null).limits([x])
            for x in stages
        ]
        return np.max([x[0] for x in own], axis=0), np.min([x[1] for x in own], axis=0)
