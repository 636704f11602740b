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


def batches(X: Array, y: Array, groups: Sequence[Array]) -> Iterator[Batch]:
    """All the groups, in order. `y` is one target for all of them, or has a row for each."""
    start, longest, total, width = 0, 0, 0, X.shape[1]
    for stop, size in enumerate([*map(len, groups), None]):
        longest, total = max(longest, size or 0), total + (size or 0)
        cells = longest * (stop + 1 - start) * width
        # NumPy sums a lone column in another order. Alone, a group's scale is that of its own rows
        # to the last bit, which decides the side for a value that lies exactly on a cut.
        alone = longest > BLOCK_ROWS or width == 1
        full = alone or cells > _MAX_CELLS or cells - total * width > _MAX_PADDING
        if stop > start and (size is None or full):
            yield _stack(X, y if y.ndim == 1 else y[start:stop], groups[start:stop])
            start, longest, total = stop, size or 0, size or 0


def _stack(X: Array, y: Array, groups: Sequence[Array]) -> Batch:
    sizes = np.array([len(rows) for rows in groups])
    real = np.arange(sizes.max()) < sizes[:, None]
    # Padding repeats a group's last row, which leaves its range as it is.
    index = np.concatenate(groups)[real.cumsum().reshape(real.shape) - 1]
    present, counts, width = real.astype(float), sizes[:, None], X.shape[1]
    block = X.take(index.T, axis=0)  # rows come first, so that the sums run along long lines
    low, high, kept = (
        block.min(axis=0),
        block.max(axis=0),
        present.T[..., None].repeat(width, axis=2),
    )
    block *= kept
    mean = block.sum(axis=0) / counts
    block -= mean
    block *= kept
    sd = np.where(high > low, np.sqrt(np.square(block, out=kept).sum(axis=0) / counts), 1)
    block /= sd
    target = y[index] if y.ndim == 1 else y[np.arange(len(y))[:, None], index]
    centres = (target * present).sum(axis=1) / sizes
    return Batch(
        np.array([low, high, mean, sd]).swapaxes(0, 1),
        np.ascontiguousarray(block.transpose(1, 2, 0)),
        (target - centres[:, None]) * present,
        present,
        sizes,
        centres,
    )


def winsorised(batch: Batch, limit: float) -> Batch:
    """The same groups, with each column cut off at `limit` SDs and standardised again."""
    X, counts = batch.X.clip(-limit, limit), batch.sizes[:, None]
    shift = X.sum(axis=2) / counts
    X -= shift[..., None] * batch.present[:, None]
    factor = np.sqrt(np.einsum("gcr,gcr->gc", X, X) / counts)
    factor[factor < 1e-6] = 1
    X /= factor[..., None]
    low, high, mean, sd = batch.moments.swapaxes(0, 1)
    ends = np.maximum(low, mean - limit * sd), np.minimum(high, mean + limit * sd)
    moments = np.array([*ends, mean + shift * sd, sd * factor]).swapaxes(0, 1)
    return batch._replace(moments=moments, X=X)
