"""What the kernels return: functions of a numeric matrix, held as plain arrays.

Their fields are part of the design format, and so is what they predict from them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from skenrich._typing import Array

# Products have long tails, and the largest utility sets the cost of screening. So their factors
# are clipped at this many SDs.
PRODUCT_LIMIT = 1.5
BLOCK_ROWS = 4096
_BLOCK_CELLS = 2**16
NO_TERMS = np.empty(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Scale:
    """Standardises some columns within their training range, so an outlier cannot extrapolate."""

    columns: Array
    low: Array
    high: Array
    mean: Array
    sd: Array

    def __call__(self, X: Array) -> Array:
        """A row for each of the columns."""
        scaled: Array = X.T[self.columns]
        scaled.clip(self.low[:, None], self.high[:, None], out=scaled)
        scaled -= self.mean[:, None]
        scaled /= self.sd[:, None]
        return scaled

    def take(self, kept: Array) -> "Scale":
        """The scale of fewer columns."""
        return Scale(
            self.columns[kept], self.low[kept], self.high[kept], self.mean[kept], self.sd[kept]
        )


@dataclass(frozen=True, eq=False)
class Constant:
    """The same value for everyone."""

    intercept_: float

    def predict(self, X: Array) -> Array:
        """One value for each row."""
        return np.full(len(X), self.intercept_)


@dataclass(frozen=True, eq=False)
class Linear:
    """A straight line in every standardised column."""

    scale: Scale
    coef_: Array
    intercept_: float

    def predict(self, X: Array) -> Array:
        """One value for each row."""
        scale = self.scale
        centred = np.minimum(np.maximum(X, scale.low), scale.high) - scale.mean
        return np.asarray(self.intercept_ + centred @ (self.coef_ / scale.sd))


@dataclass(frozen=True, eq=False)
class Expansion:
    """A weighted sum of features of the standardised columns, and of products of features.

    The features are the `lines`, the `steps` at their `cuts`, and the `clipped` columns, each given
    by its place in `scale`. `coef_` weights the first two kinds. `products` is a square matrix over
    the last kind, and `corners` is one over those steps that are `cornered`.
    """

    scale: Scale
    lines: Array
    steps: Array
    clipped: Array
    cuts: Array
    cornered: Array
    coef_: Array
    products: Array
    corners: Array
    intercept_: float

    def predict(self, X: Array) -> Array:
        """One value for each row."""
        X = np.asarray(X, float)
        values = np.full(len(X), self.intercept_)
        size = max(_BLOCK_CELLS // (len(self.coef_) + 1), 64)
        for start in range(0, len(X), size):
            scaled, block = self.scale(X[start : start + size]), values[start : start + size]
            singles = np.empty((len(self.coef_), len(block)))
            steps, singles[: len(self.lines)] = singles[len(self.lines) :], scaled[self.lines]
            np.greater(scaled[self.steps], self.cuts[:, None], out=steps)
            # Unlike BLAS, einsum gives equal rows exactly equal values, and calibration ranks them.
            block += np.einsum("i,ij->j", self.coef_, singles)
            if len(self.clipped):
                block += _quadratic(self.products, clip_factors(scaled[self.clipped]))
            if len(self.cornered):
                block += _quadratic(self.corners, steps[self.cornered])
        return values


def _quadratic(weights: Array, features: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", weights @ features, features))


@dataclass(frozen=True, eq=False)
class Squared:
    """A variance: `factor` times the square of a fitted size, which stays above `floor`."""

    size: Expansion
    floor: float
    factor: float

    def predict(self, X: Array) -> Array:
        """One value for each row."""
        return np.asarray(self.factor * np.maximum(self.size.predict(X), self.floor) ** 2)


def clip_factors(scaled: Array) -> Array:
    """Standardised columns, as they enter a product."""
    return scaled.clip(-PRODUCT_LIMIT, PRODUCT_LIMIT)


Form: TypeAlias = Constant | Linear | Expansion | Squared
Kernel: TypeAlias = Callable[[Array, Array, Sequence[Array]], Sequence[Form]]


def fit_mean(X: Array, y: Array, groups: Sequence[Array]) -> list[Constant]:
    """The kernel that ignores the covariates."""
    return [Constant(float(y[rows].mean())) for rows in groups]


def pruned(scale: Scale, lines: Array, steps: Array, clipped: Array, **fields: Any) -> Expansion:
    """An expansion whose scale holds only the columns that it uses."""
    used = np.zeros(len(scale.columns), bool)
    used[lines] = used[steps] = used[clipped] = True
    place = used.cumsum() - 1
    return Expansion(scale.take(used), place[lines], place[steps], place[clipped], **fields)
