"""The full-algorithm parametric bootstrap: both stages and the interim decision, run again."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from skenrich._stats.arms import contrast
from skenrich._stats.cells import Cells, weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.small_cells import is_small, steadied_variances
from skenrich._stats.wald import Components
from skenrich._subgroups.cells.analysis import (
    ArmMeans,
    CellTrial,
    VarianceRule,
    arm_means,
    slopes_in,
)
from skenrich._subgroups.cells.sampling import CellDesign, TrueCells, WholeCells, draw_trials
from skenrich._subgroups.policies.objective import take_rows
from skenrich._typing import Array

# Replicates are drawn this many subgroups at a time, which bounds the memory.
_BLOCK = 16_384


class Bootstrap(NamedTuple):
    """The bootstrap variance, the bias of each subgroup's effect, and the number of usable replicates."""

    components: Components
    bias: Array
    n_usable: Array


def bootstrap(
    design: CellDesign,
    trial: CellTrial,
    means: ArmMeans,
    *,
    levels: tuple[float, float] | None,
    estimand: str,
    stage_adjusted: bool,
    comparison: Comparison,
    variance_of: VarianceRule,
    n_replicates: int,
    rng: np.random.Generator,
) -> Bootstrap:
    """Bootstrap every trial in the batch from its own fitted cell distributions.

    A replicate's Stage 1 cells are filled up to two outcomes. Such a replicate is left out, unless
    the trial itself had a small Stage 1 cell, when most replicates could be of that kind.
    """
    has_small_cell = np.asarray(is_small(trial.stages[0].n_observed).any(axis=(1, 2)))
    fitted = _fitted_truth(trial, means, levels, stage_adjusted, variance_of)
    size, n_subgroups = means.mean.shape[:2]
    # A ratio is linearised, so a rerun without events in an arm still counts.
    slopes = slopes_in(trial.population(estimand), means.mean, comparison)
    centre = weighted_sum(trial.population(estimand), contrast(slopes * fitted.mean))
    sums = np.zeros((6 + n_subgroups, size))
    block = max(_BLOCK // n_subgroups, 1)
    for start in range(0, size * n_replicates, block):
        rows = np.arange(start, min(start + block, size * n_replicates)) // n_replicates
        prevalence, mean, variance = (take_rows(values, rows) for values in fitted[:3])
        truth = TrueCells(prevalence, mean, variance, levels)
        source = WholeCells(truth, len(rows), rng, design.outcome_rates, fewest=2)
        draw = draw_trials(design, source)
        scale = take_rows(slopes, rows) if comparison.is_ratio else slopes
        effects = contrast(scale * truth.mean)
        errors = contrast(scale * arm_means(draw.trial, stage_adjusted).mean) - effects
        weights = draw.trial.population(estimand)
        outcome = weighted_sum(weights, errors)[:, 0]
        # The enrolled estimand moves with the decision, so only the error is its noise.
        decision = (weighted_sum(weights, effects) - centre[rows])[:, 0] * (estimand != "enrolled")
        ranked = _by_rank(errors, draw.trial.plan.density_ratio)
        usable = (has_small_cell[rows] | ~source.was_filled) & ~draw.constant
        terms = [usable, outcome, decision, outcome**2, decision**2, outcome * decision, *ranked.T]
        for total, term in zip(sums, terms, strict=True):
            total += np.bincount(rows, term * usable, size)

    count = sums[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        outcome, decision, outcome2, decision2, product = sums[1:6] / count
        scale = np.where(count > 1, count / (count - 1), np.nan)
        rank_bias = (sums[6:] / count).T
    components = Components(
        scale * (outcome2 - outcome**2),
        scale * (decision2 - decision**2),
        2 * scale * (product - outcome * decision),
    )
    first, last = _tied_ranks(trial.plan.density_ratio)
    return Bootstrap(components, _span_mean(rank_bias, first, last), count)


def _fitted_truth(
    trial: CellTrial,
    means: ArmMeans,
    levels: tuple[float, float] | None,
    stage_adjusted: bool,
    variance_of: VarianceRule,
) -> TrueCells:
    """Return the fitted cell distributions that the replicates are drawn from."""
    stages = [stage.cells for stage in trial.stages]
    if stage_adjusted:
        stages = [replace(cells, mean=stages[0].mean) for cells in stages]  # drift is not noise
    pooled = reduce(Cells.merge, stages)
    mean = means.mean
    variance = steadied_variances(variance_of(pooled), pooled)
    if levels is not None:
        # A cell without events draws them at the risk that has its shrunken variance.
        span = levels[1] - levels[0]
        inward = 0.5 * span * (1 - np.sqrt(np.maximum(1 - 4 * variance / span**2, 0)))
        mean = mean + (pooled.squares == 0) * inward * np.sign(sum(levels) / 2 - mean)
    return TrueCells(trial.plan.prevalence, mean, variance, levels)


def _by_rank(errors: Array, density_ratio: Array) -> Array:
    """Order errors from the least to the most enriched subgroup, averaging over ties.

    Selection bias belongs to the rank, not to the label: whichever subgroup is favoured tends to
    have been lucky.
    """
    order = np.argsort(density_ratio, axis=1)
    first, last = (np.take_along_axis(x, order, axis=1) for x in _tied_ranks(density_ratio))
    return _span_mean(np.take_along_axis(errors, order, axis=1), first, last)


def _tied_ranks(density_ratio: Array) -> tuple[Array, Array]:
    """Return the half-open range of ranks that each subgroup shares with those tied with it."""
    rounded = np.round(density_ratio, 9)
    if rounded.shape[1] > 8:
        first = rankdata(rounded, "min", axis=1) - 1
        last = rankdata(rounded, "max", axis=1)
        return first.astype(int), last.astype(int)
    own = rounded[:, :, None]
    others = rounded[:, None, :]  # far quicker than sorting short rows
    return (others < own).sum(axis=2), (others <= own).sum(axis=2)


def _span_mean(values: Array, first: Array, last: Array) -> Array:
    """Return the mean of each row of `values` over each half-open range of columns [first, last)."""
    totals = np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))
    spans = np.take_along_axis(totals, last, axis=1) - np.take_along_axis(totals, first, axis=1)
    mean: Array = spans / (last - first)
    return mean
