"""The plain estimate: each subgroup's stages, weighted by their precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest, Term
from skenrich._stats.stratified import Adjustment, stratified_evidence
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.evidence import Family
from skenrich._subgroups.cells.hazards import risk_sets_of
from skenrich._typing import Array


@dataclass(frozen=True)
class StageCells:
    """The cells of every stage. If `are_alike`, an outcome has the same variance in all of them."""

    stages: list[Cells]
    are_alike: bool

    @classmethod
    def of(cls, stages: Sequence[Stage], kind: str) -> "StageCells":
        """Those of the observed outcomes. Follow-up and weighting give each stage its own variance."""
        cells = [x.cells if x.support is None else x.support.observed(x.cells) for x in stages]
        return cls(cells, not kind and all(stage.support is None for stage in stages))

    @cached_property
    def together(self) -> Cells:
        """Their means, with the spread within stages. It takes no part of a drift for noise."""
        freedom = reduce(np.add, (np.maximum(cells.count - 1, 0) for cells in self.stages))
        squares = reduce(np.add, (cells.squares for cells in self.stages))
        return Cells(freedom + 1, reduce(Cells.merge, self.stages).mean, squares)

    def variance(self, cells: Cells) -> Array:
        """That of one outcome in these cells: those of a stage, or the part of one that a look saw.

        A stage's own variance would give weight to its luck, where the variance follows the mean.
        """
        common = self.together.variance()
        if self.are_alike:
            return common
        return np.where(cells.squares > 0, cells.squares / np.maximum(cells.count - 1, 1), common)

    def shares(self, is_used: Array) -> Array:
        """Each stage's part in each subgroup's effect, as (stage, batch, subgroup)."""
        precisions = []
        for cells, uses in zip(self.stages, is_used, strict=True):
            noise = (self.variance(cells) / np.maximum(cells.count, 1)).sum(axis=2)
            precisions.append(uses[:, None] * cells.count.all(axis=2) / np.maximum(noise, 1e-100))
        return np.asarray(precisions / np.maximum(np.sum(precisions, axis=0), 1e-300))

    def pooled(self, shares: Array) -> Cells:
        """Cells whose means are weighted by these shares, and have the variance of that."""
        mean = np.zeros(1)
        noise = np.zeros(1)
        rarity = np.zeros(1)
        for cells, share in zip(self.stages, shares[..., None], strict=True):
            weight = share**2 / np.maximum(cells.count, 1)
            mean = mean + share * (cells.mean - self.together.mean)
            noise = noise + weight * self.variance(cells)
            rarity = rarity + weight
        count = np.divide(1, rarity, out=np.zeros(rarity.shape), where=rarity > 0)
        squares = noise * count * np.maximum(count - 1, 0) * (self.together.squares > 0)
        return Cells(count, self.together.mean + mean, squares)


def pooled_evidence(
    trial: CellTrial,
    family: Family,
    comparison: Comparison,
    kind: str,
    is_used: Array,
    sampling: Array | None = None,
) -> Evidence:
    """Each population's test over the stages that each trial uses; `is_used` is (stage, batch).

    `sampling` is one over the count behind each share of the prevalence, to allow for its error.
    """
    stages = trial.stages
    if comparison.is_hazard_ratio:
        weights = 1.0 * is_used[:, :, None, None] * family.members
        return Evidence.of_logrank(LogrankTest(tuple(map(Term, risk_sets_of(*stages), weights))))
    cells = StageCells.of(stages, kind)
    shares = cells.shares(is_used)
    adjustment = None
    parts = [stage.adjustment for stage in stages if stage.adjustment is not None]
    if parts:
        unadjusted = StageCells.of(trial.unadjusted().stages, kind)
        shared = shares[..., None, None] ** 2 * np.array([part.shared for part in parts])
        adjustment = Adjustment(unadjusted.pooled(shares), shared.sum(axis=0))
    return stratified_evidence(
        cells.pooled(shares),
        family.weights(trial.interim.prevalence),
        comparison,
        reference=cells.together,
        levels=stages[0].levels,
        sampling=sampling,
        adjustment=adjustment,
    )
