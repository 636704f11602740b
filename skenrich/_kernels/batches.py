"""Groups of rows, standardised and stacked so that one array operation serves them all."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skenrich._kernels.forms import BLOCK_ROWS, Scale
from skenrich._typing import Array

# Small groups are stacked up to this many cells. A large one has no overhead to share.
_MAX_CELLS = 2**18


class Batch(NamedTuple):
    """Groups padded with zeros to one length. `present` is 1 for a real row, and `y` is centred."""

    scales: list[Scale]
    X: Array  # (group, column, row)
    y: Array  # (group, row)
    present: Array
    sizes: Array
    centres: Array


def batches(X: Array, y: Array, groups: Sequence[Array]) -> Iterator[Batch]:
    """All the groups, in order."""
    longest, width = max(map(len, groups)), X.shape[1]
    # NumPy sums a lone column in another order. Alone, a group's scale is that of its own rows to
    # the last bit, which decides the side for a value that lies exactly on a cut.
    alone = longest > BLOCK_ROWS or width == 1
    step = 1 if alone else max(_MAX_CELLS // (longest * width), 1)
    for start in range(0, len(groups), step):
        yield _stack(X, y, groups[start : start + step])


def _stack(X: Array, y: Array, groups: Sequence[Array]) -> Batch:
    sizes = np.array([len(rows) for rows in groups])
    real = np.arange(sizes.max()) < sizes[:, None]
    index = np.array([rows[:1] for rows in groups]).repeat(real.shape[1], axis=1)
    index[real] = np.concatenate(groups)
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
    target, columns = y[index], np.arange(width)
    centres = (target * present).sum(axis=1) / sizes
    return Batch(
        [Scale(columns, *parts) for parts in zip(low, high, mean, sd, strict=True)],
        np.ascontiguousarray(block.transpose(1, 2, 0)),
        (target - centres[:, None]) * present,
        present,
        sizes,
        centres,
    )
