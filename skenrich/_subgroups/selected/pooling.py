"""The naive estimate, which pools each subgroup's stages by inverse-variance weighting."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from skenrich._plan.plan import EffectSettings
from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest, Term
from skenrich._stats.stratified import Adjustment, stratified_evidence
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.evidence import Family
from skenrich._subgroups.cells.hazards import risk_sets_of
from skenrich._typing import Array

# A stage's level and variance are shrunk towards those of all stages, with this many outcomes in each
# arm as the prior's weight.
_STEADYING = 5


class Drift(NamedTuple):
    """The map that removes a stage's drift: `factor` × mean + `shift`. Both are (batch, subgroup, 1)."""

    factor: Array
    shift: Array


@dataclass(frozen=True)
class StageCells:
    """The cells of every stage. If `are_alike`, the part of a stage that a look saw has its variance."""

    stages: list[Cells]
    are_alike: bool
    comparison: Comparison
    levels: tuple[float, float] | None  # the two values of a binary outcome, unless it is adjusted

    @classmethod
    def of(cls, stages: Sequence[Stage], test: EffectSettings) -> "StageCells":
        """Build from the observed outcomes. Follow-up and weighting give each stage its own variance."""
        cells = [x.cells if x.support is None else x.support.observed(x.cells) for x in stages]
        are_alike = not test.kind and all(stage.support is None for stage in stages)
        levels = stages[0].levels
        if levels is not None and not all(_is_binary(stage, *levels) for stage in cells):
            levels = None
        return cls(cells, are_alike, test.comparison.of_means, levels)

    @cached_property
    def together(self) -> Cells:
        """The stages' merged means, with only the spread within stages, so that drift is not noise."""
        freedom = reduce(np.add, (np.maximum(cells.count - 1, 0) for cells in self.stages))
        squares = reduce(np.add, (cells.squares for cells in self.stages))
        return Cells(freedom + 1, reduce(Cells.merge, self.stages).mean, squares)

    @cached_property
    def _stage_levels(self) -> list[Array]:
        """The average of each stage's two arm means, shrunk towards that of all stages."""
        level = self.together.mean.mean(axis=2, keepdims=True)
        levels = []
        for cells in self.stages:
            size = cells.count.min(axis=2, keepdims=True)
            change = cells.mean.mean(axis=2, keepdims=True) - level
            levels.append(level + change * size / (size + _STEADYING))
        return levels

    @cached_property
    def drifts(self) -> list[Drift]:
        """For each stage, the map that moves its subgroups to their overall level and keeps their effects."""
        level = self.together.mean.mean(axis=2, keepdims=True)
        drifts = []
        for own in self._stage_levels:
            factor = np.ones(level.shape)
            if self.comparison.is_ratio:
                factor = np.nan_to_num(
                    self.comparison.slopes(own) / self.comparison.slopes(level), nan=1
                )
            drifts.append(Drift(factor, level - factor * own))
        return drifts

    @cached_property
    def _variances(self) -> list[Array]:
        """Each stage's variance per outcome: the pooled variance, times a factor that both arms share.

        An arm's own variance would make its weight depend on its luck.
        """
        common = self.together.variance()
        if self.levels is not None:
            return [common * self._binary_factor(own, *self.levels) for own in self._stage_levels]
        variances = []
        for cells in self.stages:
            freedom = np.maximum(cells.count - 1, 0) * (self.together.squares > 0)
            squares = (cells.squares / np.maximum(common, 1e-300)).sum(axis=2, keepdims=True)
            factor = (squares + 2 * _STEADYING) / (
                freedom.sum(axis=2, keepdims=True) + 2 * _STEADYING
            )
            variances.append(common * factor)
        return variances

    def _binary_factor(self, own: Array, low: float, high: float) -> Array:
        """Return a stage's binary variance over that of all stages, from its level `own` alone.

        The stage's observed spread would also reflect its effect, and so bias the weights.
        """
        level = self.together.mean.mean(axis=2, keepdims=True)
        usual = (level - low) * (high - level)
        spread = (own - low) * (high - own)
        return np.asarray(np.divide(spread, usual, out=np.ones(own.shape), where=usual > 0))

    def variance(self, index: int, cells: Cells) -> Array:
        """Return the variance per outcome in `cells`: stage `index`, or the part of it that a look saw."""
        usual = self._variances[index]
        if self.are_alike:
            return usual
        return np.where(cells.squares > 0, cells.squares / np.maximum(cells.count - 1, 1), usual)

    def shares(self, is_used: Array) -> Array:
        """Return each stage's inverse-variance weight in each subgroup, as (stage, batch, subgroup)."""
        precisions = []
        for index, (cells, drift) in enumerate(zip(self.stages, self.drifts, strict=True)):
            noise = (drift.factor * self.variance(index, cells) / np.maximum(cells.count, 1)).sum(
                axis=2
            )
            is_counted = is_used[index, :, None] & cells.count.all(axis=2)
            precisions.append(is_counted / np.maximum(noise, 1e-100))
        return np.asarray(precisions / np.maximum(np.sum(precisions, axis=0), 1e-300))

    def pooled(self, shares: Array) -> Cells:
        """Return cells with the stages' means weighted by `shares`, and that weighted mean's variance."""
        mean = np.zeros(1)
        noise = np.zeros(1)
        rarity = np.zeros(1)
        for index, (cells, share) in enumerate(zip(self.stages, shares[..., None], strict=True)):
            weight = share**2 / np.maximum(cells.count, 1)
            mean = mean + share * (cells.mean - self.together.mean)
            noise = noise + weight * self.variance(index, cells)
            rarity = rarity + weight
        count = np.divide(1, rarity, out=np.zeros(rarity.shape), where=rarity > 0)
        squares = noise * count * np.maximum(count - 1, 0) * (self.together.squares > 0)
        return Cells(count, self.together.mean + mean, squares)


def _is_binary(cells: Cells, low: float, high: float) -> bool:
    """Return whether the cells have the spread of an unadjusted outcome with the values `low` and `high`."""
    spread = cells.count * (cells.mean - low) * (high - cells.mean)
    return bool(np.allclose(cells.squares, spread, atol=1e-9 * (high - low) ** 2))


def pooled_evidence(
    trial: CellTrial,
    family: Family,
    test: EffectSettings,
    is_used: Array,
    sampling: Array | None = None,
) -> Evidence:
    """Return each population's test over the stages that each trial uses.

    `is_used` is (stage, batch). `sampling` is one over the count behind each share of an estimated
    prevalence, to allow for its error.
    """
    stages = trial.stages
    comparison = test.comparison
    if comparison.is_hazard_ratio:
        weights = 1.0 * is_used[:, :, None, None] * family.members
        return Evidence.of_logrank(LogrankTest(tuple(map(Term, risk_sets_of(*stages), weights))))
    cells = StageCells.of(stages, test)
    shares = cells.shares(is_used)
    adjustment = None
    parts = [stage.adjustment for stage in stages if stage.adjustment is not None]
    if parts:
        unadjusted = StageCells.of(trial.unadjusted().stages, test)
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
