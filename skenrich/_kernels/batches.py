"""Groups of rows, standardised and stacked so that one array operation serves them all."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skenrich._kernels.forms import BLOCK_ROWS
from skenrich._typing import Array

# Small groups are stacked up to this many cells. A large one has no overhead to share.
_MAX_CELLS = 2**18
_MAX_PADDING = 2**13


class Batch(NamedTuple):
    """Groups padded with zeros to one length. `present` is 1 for a real row, and `y` is centred."""

    moments: Array  # (group, 4, column), as in Scale
    X: Array  # (group, column, row)
    y: Array  # (group, row)
    present: Array
    sizes: Array
    centres: Array

    def columns(self, chosen: Array, rows: slice) -> Array:
        """Return some `rows` of each group's `chosen` columns, which must be sorted. It may be a view."""
        if chosen.shape[1] == self.X.shape[1]:
            return self.X[..., rows]
        return self.X[np.arange(len(chosen))[:, None], chosen, rows]


def batches(
    X: Array, y: Array, groups: Sequence[Array], *, any_order: bool = False
) -> Iterator[Batch]:
    """Yield the groups of rows in order, standardised and stacked into batches.

    `X` is (row, column). `y` is one target for all the groups, or has a row for each. Summing in
    `any_order` is quicker for few columns, but changes the rounding of the last bit. A design's models
    must keep that bit, which can decide who is enrolled.
    """
    start = 0
    for stop in _ends([len(rows) for rows in groups], X.shape[1]):
        yield _stack(X, y if y.ndim == 1 else y[start:stop], groups[start:stop], any_order)
        start = stop


def _ends(sizes: list[int], width: int) -> list[int]:
    """Return the index at which each batch ends, for groups of these `sizes` with `width` columns."""
    ends = []
    start = longest = total = 0
    for place, size in enumerate(sizes):
        longest = max(longest, size)
        total += size
        cells = longest * (place + 1 - start) * width
        # NumPy sums a lone column in another order. Alone, a group's scale is that of its own rows
        # to the last bit, which decides the side for a value that lies exactly on a cut.
        alone = longest > BLOCK_ROWS or width == 1
        if place > start and (alone or cells > _MAX_CELLS or cells - total * width > _MAX_PADDING):
            ends.append(place)
            start = place
            longest = total = size
    return [*ends, len(sizes)] if sizes else []


def _stack(X: Array, y: Array, groups: Sequence[Array], any_order: bool) -> Batch:
    """Return one batch of the groups, each standardised by its own rows and padded to the longest."""
    lengths = [len(rows) for rows in groups]
    index = np.empty((len(groups), max(lengths)), np.intp)
    present = np.zeros(index.shape)
    for place, rows in enumerate(groups):
        index[place, : len(rows)] = rows
        index[place, len(rows) :] = rows[-1]  # so that padding leaves the range as it is
        present[place, : len(rows)] = 1
    sizes = np.array(lengths)
    counts = sizes[:, None]
    # (row, group, column), with the rows outermost in memory so that sums follow their order.
    block = X.take(index.T, axis=0)
    if any_order:
        block = _by_column(block).transpose(2, 0, 1)
    shortest = min(lengths)
    tail = block[shortest:]
    is_real = present.T[shortest:, :, None]
    low = np.minimum.reduce(block)
    high = np.maximum.reduce(block)
    tail *= is_real
    mean = np.add.reduce(block) / counts
    block -= mean
    tail *= is_real
    squares = np.vecdot(block.T, block.T).T if any_order else np.add.reduce(np.square(block))
    sd = np.sqrt(squares / counts)
    sd[high == low] = 1
    block /= sd
    target = y[index] if y.ndim == 1 else np.take_along_axis(y, index, axis=1)
    centres = np.add.reduce(target * present, axis=1) / sizes
    target -= centres[:, None]
    target *= present
    moments = np.array([low, high, mean, sd]).swapaxes(0, 1)
    return Batch(moments, _by_column(block), target, present, sizes, centres)


def _by_column(block: Array) -> Array:
    """Transpose (row, group, column) to a contiguous array of shape (group, column, row)."""
    return np.ascontiguousarray(block.transpose(1, 2, 0))


def winsorised(batch: Batch, limit: float) -> Batch:
    """Return the batch with each column clipped at `limit` SDs and standardised again."""
    X = batch.X.clip(-limit, limit)
    counts = batch.sizes[:, None]
    shift = X.sum(axis=2) / counts
    X -= shift[..., None] * batch.present[:, None]
    factor = np.sqrt(np.einsum("gcr,gcr->gc", X, X) / counts)
    factor[factor < 1e-6] = 1
    X /= factor[..., None]
    low, high, mean, sd = batch.moments.swapaxes(0, 1)
    ends = np.maximum(low, mean - limit * sd), np.minimum(high, mean + limit * sd)
    moments = np.array([*ends, mean + shift * sd, sd * factor]).swapaxes(0, 1)
    return batch._replace(moments=moments, X=X)
