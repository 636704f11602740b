"""What a ratio, or a score test, makes of an arm with few events. It reads the raw counts alone.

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
    """Each population's mean in each arm."""
    return np.asarray((weights[..., None] * cell_means[:, :, None]).sum(axis=1))


def lacks_events(
    cells: Cells, weights: Array, comparison: Comparison, levels: tuple[float, float] | None
) -> Array:
    """By population, whether an arm has too few events to be adjusted for covariates."""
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
    """E Y² / E Y, of shape (batch, 1, 1): one for an outcome of 0 and 1, and NaN without events."""
    total = (cells.count * cells.mean).sum(axis=(1, 2), keepdims=True)
    squares = (cells.squares + cells.count * cells.mean**2).sum(axis=(1, 2), keepdims=True)
    return np.asarray(squares / np.where(total > 0, total, np.nan))


def with_half_events(
    means: Array, cells: Cells, weights: Array, comparison: Comparison, size: Array
) -> Array:
    """The means, where an arm without events, or with nothing else, is moved by half an event."""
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
    """The cells' `variances` for each population, of shape (batch, subgroup, population, arm).

    A ratio divides by each arm's own mean. So a cell without events borrows from its own arm, and
    not from both: it takes all of that variance if the arm had to be `moved`.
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
    """Sums over each population's subgroups."""
    return population_means(values, weights > 0)


def _is_one(means: Array) -> Array:
    return np.asarray(np.abs(means - 1) < 1e-12)
