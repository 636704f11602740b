"""The default outcome model: ridge regression, with its penalty chosen by leave-one-out error."""

from collections.abc import Sequence

import numpy as np

from skenrich._kernels.batches import Batch, batches
from skenrich._kernels.forms import Linear
from skenrich._typing import Array

_PENALTIES = np.logspace(-1, 4, 11)


def fit_ridge(X: Array, y: Array, groups: Sequence[Array]) -> list[Linear]:
    """One fit for each group of rows."""
    return [
        Linear(*parts)
        for batch in batches(X, y, groups)
        for parts in zip(batch.scales, _solve(batch), batch.centres.tolist(), strict=True)
    ]


def _solve(batch: Batch) -> Array:
    """One eigendecomposition, of the shorter side, serves every penalty."""
    X, y = batch.X, batch.y[..., None]
    wide = X.shape[1] > X.shape[2]
    values, vectors = np.linalg.eigh(X.mT @ X if wide else X @ X.mT)
    values = np.maximum(values, 0)
    components = vectors.mT * np.sqrt(values)[..., None] if wide else vectors.mT @ X
    shrink, along = 1 / (values[:, None] + _PENALTIES[:, None]), components @ y
    errors, slack = (shrink * along.mT) @ components, shrink @ components**2
    errors -= y.mT
    # Leaving a row out divides its error by one less its leverage. A lone row has nothing to lose.
    slack -= 1 - (batch.sizes > 1)[:, None, None] / batch.sizes[:, None, None]
    errors /= slack
    errors *= errors
    best = (errors @ batch.present[..., None]).argmin(axis=1)[:, 0]
    shrink = shrink[np.arange(len(best)), best, :, None]
    coefficients = (
        X @ (vectors @ (shrink * (vectors.mT @ y))) if wide else vectors @ (shrink * along)
    )
    return np.asarray(coefficients[..., 0])
