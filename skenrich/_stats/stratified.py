"""One stage's test of some populations, from the moments of its cells."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import ARM_SIGN
from skenrich._stats.cells import Cells, Support
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.few_events import (
    cell_variances,
    event_size,
    lacks_events,
    population_means,
    with_half_events,
)
from skenrich._stats.score import ScoreTest
from skenrich._stats.small_cells import (
    PRIOR_WEIGHT,
    ComparedWeights,
    score_correction,
    steadied_freedom,
    steadied_variances,
)
from skenrich._typing import Array

# For more populations than this, a matrix product is quicker than products entry by entry.
_FEW_POPULATIONS = 5


class Adjustment(NamedTuple):
    """The cells before covariate adjustment, and the covariance that the adjustment added.

    `shared` is the adjustment's part in the covariance of each subgroup's two arm means.
    """

    unadjusted: Cells
    shared: Array  # (batch, subgroup, arm, arm)


class _Estimates(NamedTuple):
    """Each cell's mean and that mean's variance, as (batch, subgroup, population, arm)."""

    means: Array
    noise: Array


def stratified_evidence(
    cells: Cells,
    weights: Array,
    comparison: Comparison,
    *,
    reference: Cells,
    levels: tuple[float, float] | None,
    sampling: Array | None = None,
    adjustment: Adjustment | None = None,
    support: Support | None = None,
    prior_weight: float = PRIOR_WEIGHT,
) -> Evidence:
    """Compare the arms in populations with these `weights`, of shape (batch, subgroup, population).

    The `reference` cells lend their spread to a stage that has none. `sampling` is one over the
    count behind each weight, if those are estimates. `levels` are those of a binary outcome.
    Small and empty cells follow `small_cells`, where the pooled variance has the `prior_weight`. The
    effect is NaN for a population in which no subgroup has outcomes in both arms.
    """
    unadjusted = cells if adjustment is None else adjustment.unadjusted
    freedom = cells.count - 1
    sizes = cells.count
    if support is not None:
        cells = support.observed(cells)
        unadjusted = support.observed(unadjusted)
        freedom = support.freedom
        sizes = support.size
    freedom = steadied_freedom(freedom, cells.count, prior_weight)
    whole = weights
    is_compared = (cells.count[..., 0] * cells.count[..., 1] > 0)[..., None]
    weights, share, is_known = ComparedWeights.of(whole, is_compared)
    plain, plain_means = _estimate(unadjusted, weights, comparison, reference, prior_weight)
    used = plain
    means = plain_means
    if adjustment is not None:
        is_adjusted = ~lacks_events(unadjusted, weights, comparison, levels)
        adjusted, means = _estimate(cells, weights, comparison, reference, prior_weight)
        means = np.where(is_adjusted[..., None], means, plain_means)
        chosen = is_adjusted[:, None, :, None]
        used = _Estimates(
            np.where(chosen, adjusted.means, plain.means),
            np.where(chosen, adjusted.noise, plain.noise),
        )

    slopes = comparison.slopes(means)
    signed = (slopes * ARM_SIGN)[:, None]
    loadings = weights[..., None] * signed
    # A subgroup with an empty arm adds its variance, though it has no part in the estimate.
    errors = (whole / share)[..., None] * signed * np.sqrt(used.noise)
    parts = errors**2
    squared_parts = _sum_of_cells(parts**2 / np.maximum(freedom, 1)[:, :, None])
    welch = _sum_of_cells(parts) ** 2 / np.maximum(squared_parts, 1e-300)
    covariance = _products(errors, errors)
    if adjustment is not None:
        covariance += _products((chosen * loadings) @ adjustment.shared, chosen * loadings)
    if sampling is not None:
        effects = _sum_of_arms(loadings * used.means)
        pull = effects - weights * effects.sum(axis=1, keepdims=True)
        covariance += ((sampling[..., None] * pull)[..., None] * pull[:, :, None]).sum(axis=1)
    stderr = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
    evidence = Evidence(
        effect=np.where(is_known[:, 0], comparison.effect(means), np.nan),
        stderr=stderr,
        freedom=welch,
        slope=np.broadcast_to(slopes[..., 1], stderr.shape),
        correlation=covariance / (stderr[..., None] * stderr[:, None]),
    )
    if comparison.statistic != "score":
        return evidence
    assert levels is not None
    score = ScoreTest.of(
        comparison,
        levels,
        cell_means=unadjusted.mean,
        cell_sizes=sizes,
        cell_noise=plain.noise,
        weights=weights,
        means=(weights[..., None] * used.means).sum(axis=1),
        slopes=slopes,
        variance=stderr**2 * score_correction(weights, cells.count),
    )
    return evidence.scored_by(score)


def _estimate(
    cells: Cells, weights: Array, comparison: Comparison, reference: Cells, prior_weight: float
) -> tuple[_Estimates, Array]:
    """Return the cells' estimates, and the population means that a Wald test compares."""
    variances = cells.variance()
    if not variances.all():
        variances = np.where(variances > 0, variances, reference.variance())
    means = population_means(cells.mean, weights)
    size = np.ones(1)
    if comparison.is_ratio:
        size = event_size(cells)
        size = np.where(np.isnan(size), event_size(reference), size)
    moved = with_half_events(means, cells, weights, comparison, size)
    variances = cell_variances(cells, variances, means, moved, comparison, size)
    variances = steadied_variances(variances, cells, prior_weight)
    noise = variances / np.maximum(cells.count, 1)[:, :, None]
    return _Estimates(cells.mean[:, :, None], noise), moved


def _products(left: Array, right: Array) -> Array:
    """Sum `left` × `right` over subgroups and arms, for each pair of populations.

    Both are (batch, subgroup, population, arm), and the result is (batch, population, population).
    """
    size = left.shape[2]
    if size <= _FEW_POPULATIONS:
        return _sum_of_cells(left[:, :, :, None] * right[:, :, None])
    left, right = (x.swapaxes(1, 2).reshape(len(x), size, 2 * x.shape[1]) for x in (left, right))
    return np.asarray(left @ right.swapaxes(1, 2))


def _sum_of_arms(values: Array) -> Array:
    """Sum over the arm axis. NumPy's own sum is several times slower over an axis so short."""
    return np.asarray(values[..., 0] + values[..., 1])


def _sum_of_cells(values: Array) -> Array:
    """Sum over subgroups and arms, from (batch, subgroup, ..., arm) to (batch, ...)."""
    by_subgroup = _sum_of_arms(values).swapaxes(0, 1)
    return np.asarray(reduce(np.add, by_subgroup))
