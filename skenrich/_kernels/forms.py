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
    """A standardisation of some columns, clipped to their training range so that no fit extrapolates."""

    columns: Array
    moments: Array  # four rows: each column's lowest value, highest value, mean and SD

    def __call__(self, X: Array) -> Array:
        """Return the standardised columns of `X`, transposed to (column, row)."""
        low, high, mean, sd = self.moments[..., None]
        scaled: Array = X.T[self.columns]
        np.maximum(scaled, low, out=scaled)
        np.minimum(scaled, high, out=scaled)
        scaled -= mean
        scaled /= sd
        return scaled


@dataclass(frozen=True, eq=False)
class Constant:
    """A fitted model that predicts one value, `intercept_`, for every subject."""

    intercept_: float

    def predict(self, X: Array) -> Array:
        """Return the constant for each row of `X`."""
        return np.full(len(X), self.intercept_)


@dataclass(frozen=True, eq=False)
class Linear:
    """A straight line in every standardised column."""

    moments: Array  # as in Scale
    coef_: Array
    intercept_: float

    def predict(self, X: Array) -> Array:
        """Return the linear prediction for each row of `X`, clipping each column to its training range."""
        low, high, mean, sd = self.moments
        centred = np.maximum(X, low)
        np.minimum(centred, high, out=centred)
        centred -= mean
        return np.asarray(self.intercept_ + centred @ (self.coef_ / sd))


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
        """Return the prediction for each row of `X`, working in blocks of rows."""
        X = np.asarray(X, float)
        size = max(_BLOCK_CELLS // (len(self.coef_) + 1), 64)
        if len(X) <= size:
            return self._predict_block(X)
        blocks = [X[start : start + size] for start in range(0, len(X), size)]
        return np.concatenate([self._predict_block(block) for block in blocks])

    def _predict_block(self, X: Array) -> Array:
        scaled = self.scale(X)  # (column, row)
        steps = scaled.take(self.steps, axis=0) > self.cuts[:, None]
        singles = np.concatenate([scaled.take(self.lines, axis=0), steps])
        # Unlike BLAS, einsum gives equal rows exactly equal values, and calibration ranks them.
        values: Array = np.einsum("i,ij->j", self.coef_, singles)
        values += self.intercept_
        if len(self.clipped):
            values += _quadratic(self.products, clip_factors(scaled.take(self.clipped, axis=0)))
        if len(self.cornered):
            cornered = singles.take(len(self.lines) + self.cornered, axis=0)
            values += _quadratic(self.corners, cornered)
        return values


def _quadratic(weights: Array, features: Array) -> Array:
    """Return the quadratic form fᵀ W f for each column f of `features`, where W is `weights`."""
    return np.asarray(np.einsum("ij,ij->j", weights @ features, features))


@dataclass(frozen=True, eq=False)
class Squared:
    """A variance: `factor` times the square of a fitted size, which stays above `floor`."""

    size: Expansion
    floor: float
    factor: float

    def predict(self, X: Array) -> Array:
        """Return the predicted variance for each row of `X`."""
        return np.asarray(self.factor * np.maximum(self.size.predict(X), self.floor) ** 2)


def clip_factors(scaled: Array) -> Array:
    """Clip standardised columns at `PRODUCT_LIMIT` SDs, as they enter a product."""
    return np.asarray(scaled.clip(-PRODUCT_LIMIT, PRODUCT_LIMIT))


Form: TypeAlias = Constant | Linear | Expansion | Squared
Kernel: TypeAlias = Callable[[Array, Array, Sequence[Array]], Sequence[Form]]


def fit_mean(X: Array, y: Array, groups: Sequence[Array]) -> list[Constant]:
    """Return the mean of `y` in each group of rows, ignoring the covariates."""
    return [Constant(float(y[rows].mean())) for rows in groups]


def blend(forms: Sequence[Expansion], weights: Sequence[float], constant: float) -> Expansion:
    """Return Σ weight × form + `constant` as one expansion, in which each form keeps its own scale."""
    pairs = list(zip(forms, weights, strict=True))
    first_columns = np.cumsum([0, *(len(form.scale.columns) for form in forms)])
    first_steps = np.cumsum([0, *(len(form.steps) for form in forms)])

    def joined(name: str, starts: Array) -> Array:
        return np.concatenate([getattr(x, name) + k for x, k in zip(forms, starts, strict=False)])

    def side_by_side(name: str) -> Array:
        ends = np.cumsum([len(getattr(form, name)) for form in forms])
        matrix = np.zeros((ends[-1], ends[-1]))
        for (form, weight), end in zip(pairs, ends, strict=True):
            block = getattr(form, name)
            matrix[end - len(block) : end, end - len(block) : end] = weight * block
        return matrix

    of_lines = [weight * form.coef_[: len(form.lines)] for form, weight in pairs]
    of_steps = [weight * form.coef_[len(form.lines) :] for form, weight in pairs]
    return Expansion(
        scale=Scale(
            np.concatenate([form.scale.columns for form in forms]),
            np.hstack([form.scale.moments for form in forms]),
        ),
        lines=joined("lines", first_columns),
        steps=joined("steps", first_columns),
        clipped=joined("clipped", first_columns),
        cuts=np.concatenate([form.cuts for form in forms]),
        cornered=joined("cornered", first_steps),
        coef_=np.concatenate(of_lines + of_steps),
        products=side_by_side("products"),
        corners=side_by_side("corners"),
        intercept_=float(constant + sum(weight * form.intercept_ for form, weight in pairs)),
    )


def pruned(moments: Array, lines: Array, steps: Array, clipped: Array, **fields: Any) -> Expansion:
    """Return an expansion whose scale holds only the columns that it uses."""
    used = np.zeros(moments.shape[1], bool)
    used[lines] = used[steps] = used[clipped] = True
    columns = used.nonzero()[0]
    place = columns.searchsorted
    scale = Scale(columns, moments.take(columns, axis=1))
    return Expansion(scale, place(lines), place(steps), place(clipped), **fields)
