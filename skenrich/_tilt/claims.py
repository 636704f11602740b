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
    """Return each stage's tests of the populations.

    `weights` has an array of shape (subject,) for each population. A population has no test in a stage
    where its weights are zero.
    """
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
    """The fallback procedure: the populations split alpha equally, and a baseline claim passes its share on.

    A claim for the favoured population passes nothing back. Whether the favoured null is true depends on
    Stage 1, so Holm's argument fails in that direction.
    """

    names: Sequence[str]
    boundary: Boundary
    direction: int
    null: float

    def test(self, stages: Sequence[Evidence]) -> ClosedPvalues:
        """Return the p-values, laid out as those of a closed combination test.

        Each population is tested in one stage only, so nothing is combined across stages.
        """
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
        """Return this procedure unchanged, since its p-values are cheap and need no approximation."""
        return self

    def adjust(self, pvalues: Array) -> Array:
        """Return the adjusted p-values, from raw ones of shape (batch, population).

        Each is the smallest alpha at which its population is claimed. With both populations, the
        baseline's is a = min(2 p_baseline, 1), and the favoured one's is min(2 p_favoured, max(a,
        p_favoured)).
        """
        adjusted: Array = np.minimum(len(self.names) * pvalues, 1)
        if len(self.names) > 1:
            baseline = self.names.index(BASELINE)
            favoured = self.names.index(FAVOURED)
            passed = np.maximum(adjusted[:, baseline], pvalues[:, favoured])
            adjusted[:, favoured] = np.minimum(adjusted[:, favoured], passed)
        return adjusted

    def claims(self, stages: Sequence[Evidence]) -> Array:
        """Return whether each population is claimed, with shape (look, batch, population)."""
        return np.asarray(self.test(stages).adjusted <= self.boundary.alpha)

    def limits(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """Return the lower and upper simultaneous confidence bounds, by Bonferroni's method."""
        alone = Boundary((1.0,), None, self.boundary.alpha / len(self.names))
        own = [
            ClosedProcedure("bonferroni", alone, self.direction, self.null).limits([x])
            for x in stages
        ]
        return np.max([x[0] for x in own], axis=0), np.min([x[1] for x in own], axis=0)
