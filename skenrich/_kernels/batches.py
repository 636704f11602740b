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
        """Some rows of each group's `chosen` columns, which are in their own order. It may be a view."""
        if chosen.shape[1] == self.X.shape[1]:
            return self.X[..., rows]
        return self.X[np.arange(len(chosen))[:, None], chosen, rows]


def batches(
    X: Array, y: Array, groups: Sequence[Array], *, any_order: bool = False
) -> Iterator[Batch]:
    """All the groups, in order. `y` is one target for all of them, or has a row for each.

    Summing in `any_order` is quicker for few columns, but moves the last bit. A design's models
    must keep that bit, which can decide who is enrolled.
    """
    width = X.shape[1]
    start = longest = total = 0
    for stop, size in enumerate([*map(len, groups), None]):
        longest = max(longest, size or 0)
        total += size or 0
        cells = longest * (stop + 1 - start) * width
        # NumPy sums a lone column in another order. Alone, a group's scale is that of its own rows
        # to the last bit, which decides the side for a value that lies exactly on a cut.
        alone = longest > BLOCK_ROWS or width == 1
        full = alone or cells > _MAX_CELLS or cells - total * width > _MAX_PADDING
        if stop > start and (size is None or full):
            yield _stack(X, y if y.ndim == 1 else y[start:stop], groups[start:stop], any_order)
            start = stop
            longest = total = size or 0


def _stack(X: Array, y: Array, groups: Sequence[Array], any_order: bool) -> Batch:
    sizes = np.array([len(rows) for rows in groups])
    index = np.empty((len(groups), sizes.max()), np.intp)
    present = np.zeros(index.shape)
    for place, rows in enumerate(groups):
        index[place, : len(rows)] = rows
        index[place, len(rows) :] = rows[-1]  # so that padding leaves the range as it is
        present[place, : len(rows)] = 1
    counts = sizes[:, None]
    # (group, column, row), with the rows outermost in memory so that sums follow their order.
    block = X.take(index.T, axis=0).transpose(1, 2, 0)
    if any_order:
        block = np.ascontiguousarray(block)
    shortest = sizes.min()
    tail = block[..., shortest:]
    is_real = present[:, None, shortest:]
    moments = np.empty((4, len(groups), X.shape[1]))
    low, high, mean, sd = moments
    np.minimum.reduce(block, axis=2, out=low)
    np.maximum.reduce(block, axis=2, out=high)
    tail *= is_real
    np.divide(np.add.reduce(block, axis=2), counts, out=mean)
    block -= mean[..., None]
    tail *= is_real
    sd[:] = np.where(high > low, np.sqrt(np.add.reduce(np.square(block), axis=2) / counts), 1)
    block /= sd[..., None]
    target = y[index] if y.ndim == 1 else np.take_along_axis(y, index, axis=1)
    centres = (target * present).sum(axis=1) / sizes
    target -= centres[:, None]
    target *= present
    scaled = np.ascontiguousarray(block)
    return Batch(moments.swapaxes(0, 1), scaled, target, present, sizes, centres)


def winsorised(batch: Batch, limit: float) -> Batch:
    """The same groups, with each column cut off at `limit` SDs and standardised again."""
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
