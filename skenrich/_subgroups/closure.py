"""The closed combination test, on per-cell moments with a leading batch axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from skenrich._stats.arms import contrast
from skenrich._stats.cells import Cells
from skenrich._stats.combination import combine, intersect, subsets
from skenrich._subgroups.analysis import CellTrial
from skenrich._typing import Array

MAX_HYPOTHESES = 16
# Stage 2 can test a population only with this many outcomes in each arm of each of its subgroups.
MIN_STAGE2_ARM = 5
# Below this many degrees of freedom a normal p-value is noticeably too small, and Welch's is used.
_LARGE_SAMPLE_FREEDOM = 200
_BLOCK = 2**20


class Stagewise(NamedTuple):
    """One stage's test of each population, (batch, population); NaN where it has none."""

    effect: Array
    statistic: Array
    pvalue: Array


class Closed(NamedTuple):
    """Each stage's tests, and the p-values adjusted for the whole family."""

    stages: list[Stagewise]
    adjusted: Array


@dataclass(frozen=True)
class Family:
    """Hypotheses of no benefit. `members` says which subgroups make up each population."""

    members: Array  # (subgroup, population)
    intersection: str
    fractions: tuple[float, ...]  # of all subjects in each stage, as planned
    direction: int

    def weights(self, prevalence: Array) -> Array:
        """Baseline shares within each population, which keep their meaning as the mixture shifts."""
        weights = prevalence[..., None] * self.members
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def test(self, trial: CellTrial) -> Closed:
        """Run the closed test on each trial."""
        stages = [
            self._stagewise(trial, stage.cells, MIN_STAGE2_ARM if index else 2)
            for index, stage in enumerate(trial.stages)
        ]
        sets = subsets(self.members.shape[1])
        adjusted, block = np.empty_like(stages[0].pvalue), max(_BLOCK // sets.size, 1)
        for start in range(0, len(adjusted), block):
            rows = slice(start, start + block)
            joint = [intersect(stage.pvalue[rows], sets, self.intersection) for stage in stages]
            pvalues = ndtr(-combine(joint, self.fractions))
            adjusted[rows] = (np.nan_to_num(pvalues, nan=1)[..., None] * sets).max(axis=1)
        adjusted[np.isnan(stages[-1].pvalue)] = 1
        return Closed(stages, adjusted)

    def _stagewise(self, trial: CellTrial, cells: Cells, min_count: int) -> Stagewise:
        prevalence = trial.plan.prevalence
        weights, effects = self.weights(prevalence), contrast(cells.mean)[..., None]
        effect = (weights * effects).sum(axis=1)
        # Should a whole stage be constant, the interim's variances stand in.
        variances = cells.variance()
        variances = np.where(variances > 0, variances, trial.interim.parameters.variances)
        noise = variances / np.maximum(cells.count, 1)
        variance = (weights**2 * noise.sum(axis=2, keepdims=True)).sum(axis=1)
        wobble = (noise**2 / np.maximum(cells.count - 1, 1)).sum(axis=2, keepdims=True)
        freedom = variance**2 / (weights**4 * wobble).sum(axis=1)
        if trial.interim.known_prevalence is None:
            # Both stages share the error in q̂. Counting its variance twice in each bounds the
            # variance of their combination by one, whatever the weights.
            n_members = (trial.interim.enrolled[..., None] * self.members).sum(axis=1)
            variance += 2 * (weights * (effects - effect[:, None]) ** 2).sum(axis=1) / n_members
        statistic = self.direction * effect / np.sqrt(variance)
        pvalue, small = ndtr(-statistic), freedom < _LARGE_SAMPLE_FREEDOM
        pvalue[small] = stdtr(freedom[small], -statistic[small])
        too_few = ((cells.count.min(axis=2) < min_count)[..., None] & self.members).any(axis=1)
        return Stagewise(*(np.where(too_few, np.nan, x) for x in (effect, statistic, pvalue)))
