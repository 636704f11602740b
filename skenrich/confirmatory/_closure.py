"""The closed combination test, on per-cell moments with a leading batch axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from skenrich._subgroups.analysis import Trial
from skenrich._subgroups.cells import Cells, contrast
from skenrich._typing import Array

MAX_HYPOTHESES = 16
# Stage 2 can test a population only with this many outcomes in each arm of each of its subgroups.
MIN_STAGE2_ARM = 5
# Below this many degrees of freedom a normal p-value is noticeably too small, and Welch's is used.
_LARGE_SAMPLE_FREEDOM = 200
# A p-value of 0 or 1 would combine to an infinite statistic.
_Z_LIMIT = -ndtri(1e-100)
_BLOCK = 2**20


class Stagewise(NamedTuple):
    """One stage's test of each population, (batch, population); NaN where it has none."""

    effect: Array
    statistic: Array
    pvalue: Array


class Closed(NamedTuple):
    """Both stages' tests, and the p-values adjusted for the whole family."""

    stage1: Stagewise
    stage2: Stagewise
    adjusted: Array


@dataclass(frozen=True)
class Family:
    """Hypotheses of no benefit. `members` says which subgroups make up each population."""

    members: Array  # (subgroup, population)
    intersection: str
    stage1_fraction: float
    direction: int

    def weights(self, prevalence: Array) -> Array:
        """Baseline shares within each population, which keep their meaning as the mixture shifts."""
        weights = prevalence[..., None] * self.members
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def test(self, trial: Trial) -> Closed:
        """Run the closed test on each trial."""
        first, second = (
            self._stagewise(trial, trial.stage1, 2),
            self._stagewise(trial, trial.stage2, MIN_STAGE2_ARM),
        )
        size = self.members.shape[1]
        sets = subsets(size)
        adjusted, block = np.empty_like(first.pvalue), max(_BLOCK // sets.size, 1)
        for start in range(0, len(adjusted), block):
            rows = slice(start, start + block)
            stages = (
                intersect(stage.pvalue[rows], sets, self.intersection) for stage in (first, second)
            )
            pvalues = ndtr(-combine(*stages, stage1_fraction=self.stage1_fraction))
            adjusted[rows] = (np.nan_to_num(pvalues, nan=1)[..., None] * sets).max(axis=1)
        adjusted[np.isnan(second.pvalue)] = 1
        return Closed(first, second, adjusted)

    def _stagewise(self, trial: Trial, cells: Cells, min_count: int) -> Stagewise:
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


def subsets(size: int) -> Array:
    """Every non-empty subset of the hypotheses, as rows of flags."""
    return np.asarray(np.arange(1, 2**size)[:, None] >> np.arange(size) & 1, dtype=bool)


def intersect(pvalues: Array, sets: Array, method: str) -> Array:
    """The p-value of each subset, from its members that have one; NaN if none has."""
    order = np.argsort(pvalues, axis=1)
    ordered = np.take_along_axis(pvalues, order, axis=1)[..., None]
    present = sets.T[order] & ~np.isnan(ordered)  # (batch, rank, subset)
    rank = np.cumsum(present, axis=1)
    divisor = np.maximum(rank, 1) if method == "simes" else 1
    smallest = np.where(present, ordered * rank[:, -1:] / divisor, 1).min(axis=1)
    return np.where(rank[:, -1] > 0, np.minimum(smallest, 1), np.nan)


def combine(first: Array, second: Array, *, stage1_fraction: float) -> Array:
    """The inverse-normal statistic, with the weights √κ and √(1 − κ) that were fixed in advance."""
    z1, z2 = (np.clip(-ndtri(pvalue), -_Z_LIMIT, _Z_LIMIT) for pvalue in (first, second))
    return np.asarray(np.sqrt(stage1_fraction) * z1 + np.sqrt(1 - stage1_fraction) * z2)
