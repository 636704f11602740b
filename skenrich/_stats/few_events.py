"""How a ratio or a score test handles an arm with few events. These rules read only the raw counts.

Cells are (batch, subgroup, arm), weights (batch, subgroup, population), and a population's means
(batch, population, arm).
"""

import numpy as np

from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array

# With fewer events than this in an arm, adjustment can move its mean by as much as its own size.
MIN_ADJUSTED_EVENTS = 5
_ROUNDING = 1e-9


def population_means(cell_means: Array, weights: Array) -> Array:
    """Return each population's weighted mean in each arm, as (batch, population, arm)."""
    return np.asarray((weights[..., None] * cell_means[:, :, None]).sum(axis=1))


def lacks_events(
    cells: Cells, weights: Array, comparison: Comparison, levels: tuple[float, float] | None
) -> Array:
    """Return whether an arm has too few events for covariate adjustment, as (batch, population)."""
    lacking = np.zeros((len(cells.count), weights.shape[2]), bool)
    origins = []
    if comparison.is_ratio:
        origins = [0.0, 1.0] if comparison.scale == "odds_ratio" else [0.0]
    if comparison.statistic == "score" and levels is not None:
        origins = list(levels)
    size = _totals(cells.count, weights)
    for origin in origins:
        distance = cells.mean - origin
        total = _totals(cells.count * distance, weights)
        squares = _totals(cells.squares + cells.count * distance**2, weights)
        # (Σ y)² / Σ y² is the number of events of a binary outcome, and has no unit for any other.
        events = total**2 / np.maximum(squares, 1e-300)
        lacking |= (events < np.minimum(MIN_ADJUSTED_EVENTS, size / 2) - _ROUNDING).any(axis=2)
    return lacking


def event_size(cells: Cells) -> Array:
    """Return the size of one event, E Y² / E Y, of shape (batch, 1, 1).

    It is one for an outcome of 0 and 1, and NaN without events.
    """
    total = (cells.count * cells.mean).sum(axis=(1, 2), keepdims=True)
    squares = (cells.squares + cells.count * cells.mean**2).sum(axis=(1, 2), keepdims=True)
    return np.asarray(squares / np.where(total > 0, total, np.nan))


def with_half_events(
    means: Array, cells: Cells, weights: Array, comparison: Comparison, size: Array
) -> Array:
    """Return the means with a continuity correction, so that a ratio stays finite.

    An arm without events gains half an event of this `size`. For an odds ratio, an arm with nothing but
    events loses half of one.
    """
    if not comparison.is_ratio:
        return means
    half = 0.5 * size / np.maximum(_totals(cells.count, weights), 1)
    moved = np.where(means == 0, half, means)
    if comparison.scale == "odds_ratio":
        return np.where(_is_one(means), 1 - half, moved)
    return moved


def cell_variances(
    cells: Cells, variances: Array, means: Array, moved: Array, comparison: Comparison, size: Array
) -> Array:
    """Return the cells' `variances` for each population, as (batch, subgroup, population, arm).

    A ratio divides by each arm's own mean. So a cell without events borrows a share of its own arm's
    variance, and not of both arms'. It takes all of that variance where `with_half_events` has `moved`
    the arm's mean.
    """
    variances = variances[:, :, None]
    if not comparison.is_ratio or cells.squares.all():
        return variances
    is_empty = cells.mean == 0
    if comparison.scale == "odds_ratio":
        is_empty |= _is_one(cells.mean)
    is_empty &= cells.squares == 0
    share = np.where((moved != means)[:, None], 1, cells.borrowed_share()[:, :, None])
    own = np.abs(moved * (size - moved))[:, None]
    return np.where(is_empty[:, :, None], share * own, variances)


def _totals(values: Array, weights: Array) -> Array:
    """Sum the cells' `values` over each population's subgroups, giving (batch, population, arm)."""
    return population_means(values, weights > 0)


def _is_one(means: Array) -> Array:
    return np.asarray(np.abs(means - 1) < 1e-12)
