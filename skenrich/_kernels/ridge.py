"""The default outcome model: ridge regression, with its penalty chosen by leave-one-out error."""

from collections.abc import Sequence

import numpy as np

from skenrich._kernels.batches import Batch, batches
from skenrich._kernels.forms import Linear
from skenrich._typing import Array

_PENALTIES = np.logspace(-1, 4, 11)


def fit_ridge(
    X: Array, y: Array, groups: Sequence[Array], most: float = np.inf, *, any_order: bool = False
) -> list[Linear]:
    """Return a ridge fit for each group of rows, with a penalty no greater than `most`.

    `X` is (row, column) and `y` is (row,). See `batches` for `any_order`.
    """
    penalties = np.minimum(_PENALTIES, most)
    return [
        Linear(*parts)
        for batch in batches(X, y, groups, any_order=any_order)
        for parts in zip(
            batch.moments, _solve(batch, penalties), batch.centres.tolist(), strict=True
        )
    ]


class Spectrum:
    """The eigendecomposition of each group's Gram matrix, which serves every ridge penalty.

    `X` is (group, column, row). The smaller of its two Gram matrices is used.
    """

    def __init__(self, X: Array) -> None:
        self._X = X
        self._wide = X.shape[1] > X.shape[2]
        gram = X.mT @ X if self._wide else X @ X.mT
        values, self._vectors = np.linalg.eigh(gram)
        self.values = np.maximum(values, 0)
        rotated = self._vectors.mT
        self.components = rotated * np.sqrt(self.values)[..., None] if self._wide else rotated @ X

    def coefficients(self, y: Array, shrink: Array) -> Array:
        """Return the ridge slopes, as (group, column), given `shrink` = 1 / (eigenvalue + penalty)."""
        vectors = self._vectors
        y = y[..., None]
        shrink = shrink[..., None]
        if self._wide:
            return np.asarray((self._X @ (vectors @ (shrink * (vectors.mT @ y))))[..., 0])
        return np.asarray((vectors @ (shrink * (self.components @ y)))[..., 0])


def _solve(batch: Batch, penalties: Array) -> Array:
    """Return each group's ridge slopes, at the penalty with the least leave-one-out squared error."""
    spectrum = Spectrum(batch.X)
    y = batch.y[..., None]
    components = spectrum.components
    shrink = 1 / (spectrum.values[:, None] + penalties[:, None])
    along = components @ y
    errors = (shrink * along.mT) @ components
    slack = shrink @ components**2
    errors -= y.mT
    # Leaving a row out divides its error by one less its leverage. A lone row has nothing to lose.
    slack -= (1 - (batch.sizes > 1) / batch.sizes)[:, None, None]
    errors /= slack
    errors *= errors
    best = (errors @ batch.present[..., None]).argmin(axis=1)[:, 0]
    return spectrum.coefficients(batch.y, shrink[np.arange(len(best)), best])
