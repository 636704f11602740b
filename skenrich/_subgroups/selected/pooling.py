"""The plain estimate: each subgroup's stages, weighted by their precision."""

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

# A stage's level and variance are drawn towards those of all stages by so many outcomes in each arm.
_STEADYING = 5


class Drift(NamedTuple):
    """Without it, a stage's means are `factor` times its own, plus `shift`; as (batch, subgroup, 1)."""

    factor: Array
    shift: Array


@dataclass(frozen=True)
class StageCells:
    """The cells of every stage. If `are_alike`, a look's part of a stage has that stage's variance."""

    stages: list[Cells]
    are_alike: bool
    comparison: Comparison
    levels: tuple[float, float] | None  # the two values of a binary outcome that is as recorded

    @classmethod
    def of(cls, stages: Sequence[Stage], test: EffectSettings) -> "StageCells":
        """Those of the observed outcomes. Follow-up and weighting give each stage its own variance."""
        cells = [x.cells if x.support is None else x.support.observed(x.cells) for x in stages]
        are_alike = not test.kind and all(stage.support is None for stage in stages)
        levels = stages[0].levels
        if levels is not None and not all(_is_binary(stage, *levels) for stage in cells):
            levels = None
        return cls(cells, are_alike, test.comparison.of_means, levels)

    @cached_property
    def together(self) -> Cells:
        """Their means, with the spread within stages. It takes no part of a drift for noise."""
        freedom = reduce(np.add, (np.maximum(cells.count - 1, 0) for cells in self.stages))
        squares = reduce(np.add, (cells.squares for cells in self.stages))
        return Cells(freedom + 1, reduce(Cells.merge, self.stages).mean, squares)

    @cached_property
    def _stage_levels(self) -> list[Array]:
        """The mean of each stage's two arms, steadied."""
        level = self.together.mean.mean(axis=2, keepdims=True)
        levels = []
        for cells in self.stages:
            size = cells.count.min(axis=2, keepdims=True)
            change = cells.mean.mean(axis=2, keepdims=True) - level
            levels.append(level + change * size / (size + _STEADYING))
        return levels

    @cached_property
    def drifts(self) -> list[Drift]:
        """What takes each stage's subgroups to their level over all stages, and keeps their effects."""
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
        """Both arms of a stage share one factor. An arm's own variance would give weight to its luck."""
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
        """From a stage's level alone. Its spread would also tell of its effect, and bias the weights."""
        level = self.together.mean.mean(axis=2, keepdims=True)
        usual = (level - low) * (high - level)
        spread = (own - low) * (high - own)
        return np.asarray(np.divide(spread, usual, out=np.ones(own.shape), where=usual > 0))

    def variance(self, index: int, cells: Cells) -> Array:
        """That of one outcome in these cells: those of a stage, or the part of it that a look saw."""
        usual = self._variances[index]
        if self.are_alike:
            return usual
        return np.where(cells.squares > 0, cells.squares / np.maximum(cells.count - 1, 1), usual)

    def shares(self, is_used: Array) -> Array:
        """Each stage's part in each subgroup's means, as (stage, batch, subgroup)."""
        precisions = []
        for index, (cells, drift) in enumerate(zip(self.stages, self.drifts, strict=True)):
            noise = (drift.factor * self.variance(index, cells) / np.maximum(cells.count, 1)).sum(
                axis=2
            )
            is_counted = is_used[index, :, None] & cells.count.all(axis=2)
            precisions.append(is_counted / np.maximum(noise, 1e-100))
        return np.asarray(precisions / np.maximum(np.sum(precisions, axis=0), 1e-300))

    def pooled(self, shares: Array) -> Cells:
        """Cells whose means are weighted by these shares, and have the variance of that."""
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
    """Only an outcome with these two values, and not adjusted, has this spread around its mean."""
    spread = cells.count * (cells.mean - low) * (high - cells.mean)
    return bool(np.allclose(cells.squares, spread, atol=1e-9 * (high - low) ** 2))


def pooled_evidence(
    trial: CellTrial,
    family: Family,
    test: EffectSettings,
    is_used: Array,
    sampling: Array | None = None,
) -> Evidence:
    """Each population's test over the stages that each trial uses; `is_used` is (stage, batch).

    `sampling` is one over the count behind each share of the prevalence, to allow for its error.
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
