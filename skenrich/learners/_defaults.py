"""The default regressors. They take a numeric matrix, and none depends on the outcome's units."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.linear_model import RidgeCV, lasso_path

from skenrich._typing import Array

_STEP_QUANTILES = (0.2, 0.35, 0.5, 0.65, 0.8)
_MAX_EXPANDED_COLUMNS = 15
# Steps and products are many, so each must be this much stronger than a straight line to enter.
_NONLINEAR_HANDICAP = 1.5
# Products have long tails, and the largest utility sets the cost of screening. So their factors
# are clipped at this many SDs.
_PRODUCT_LIMIT = 1.5
# The shape of the basis is learned from at most this many rows.
_MAX_BASIS_ROWS = 10_000
_BLOCK_ROWS = 4096


class _Scale:
    """Standardises columns within their training range, so an outlier cannot extrapolate."""

    def __init__(self, X: Array) -> None:
        self.low, self.high = X.min(axis=0), X.max(axis=0)
        self.mean, self.sd = X.mean(axis=0), np.where(self.high > self.low, X.std(axis=0), 1)

    def __call__(self, X: Array) -> Array:
        scaled: Array = np.clip(X, self.low, self.high) - self.mean
        scaled /= self.sd
        return scaled


class OutcomeRidge(BaseEstimator):  # type: ignore[misc]
    """Ridge regression with its penalty chosen by leave-one-out error."""

    def fit(self, X: Array, y: Array) -> Self:
        self.scale_, self.centre_ = _Scale(X), y.mean()
        self.coef_ = np.zeros(X.shape[1])
        if len(y) > 1:
            self.coef_ = RidgeCV(np.logspace(-1, 4, 11)).fit(self.scale_(X), y - self.centre_).coef_
        return self

    def predict(self, X: Array) -> Array:
        return np.asarray(self.centre_ + self.scale_(X) @ self.coef_)


class SparseBasis(BaseEstimator):  # type: ignore[misc]
    """A lasso on straight lines, steps and pairwise products.

    A term enters once it is `threshold` standard errors from zero, so with nothing to find the
    fit is close to a constant.
    """

    linear_: Array
    steps_: Array
    cuts_: Array
    pairs_: Array

    def __init__(self, threshold: float = 1.5) -> None:
        self.threshold = threshold

    def fit(self, X: Array, y: Array) -> Self:
        self.scale_, self.intercept_, sd = _Scale(X), y.mean(), y.std()
        X, y = self.scale_(X), (y - y.mean()) / (sd or 1)
        self._choose_terms(X, y)

        n_terms = len(self.linear_) + len(self.steps_) + len(self.pairs_)
        gram, products, mean = np.zeros((n_terms, n_terms)), np.zeros(n_terms), np.zeros(n_terms)
        for start in range(0, len(X), _BLOCK_ROWS):
            basis = self._basis(X[start : start + _BLOCK_ROWS])
            gram += basis @ basis.T / len(X)
            products += basis @ y[start : start + _BLOCK_ROWS] / len(X)
            mean += basis.sum(axis=1) / len(X)
        gram -= np.outer(mean, mean)
        spread = np.sqrt(np.maximum(np.diag(gram), 0))
        weight = np.where(spread > 1e-6, 1 / np.maximum(spread, 1e-6), 0)
        weight[len(self.linear_) :] /= _NONLINEAR_HANDICAP
        gram, products = gram * np.outer(weight, weight), products * weight
        coefficients = sd * weight * _lasso(gram, products, self.threshold / np.sqrt(len(X)))

        self.intercept_ -= coefficients @ mean
        used = np.split(coefficients != 0, np.cumsum([len(self.linear_), len(self.steps_)]))
        self.linear_, self.pairs_ = self.linear_[used[0]], self.pairs_[used[2]]
        self.steps_, self.cuts_ = self.steps_[used[1]], self.cuts_[used[1]]
        self.coef_ = coefficients[coefficients != 0]
        return self

    def predict(self, X: Array) -> Array:
        blocks = (X[start : start + _BLOCK_ROWS] for start in range(0, len(X), _BLOCK_ROWS))
        fitted = np.concatenate([self.coef_ @ self._basis(self.scale_(x)) for x in blocks])
        return np.asarray(self.intercept_ + fitted)

    def _choose_terms(self, X: Array, y: Array) -> None:
        self.linear_ = np.arange(X.shape[1])
        expanded = np.sort(np.argsort(-np.abs(y @ X), kind="stable")[:_MAX_EXPANDED_COLUMNS])
        self.pairs_ = expanded[np.transpose(np.triu_indices(len(expanded), 1))]
        sample = np.sort(X[:: 1 + len(X) // _MAX_BASIS_ROWS, expanded], axis=0)
        steps, cuts = [], []
        for position, values in zip(expanded, sample.T, strict=True):
            levels = np.unique(values)
            ranks = (np.array(_STEP_QUANTILES) * len(values)).astype(int)
            above = np.unique(np.searchsorted(levels, values[ranks], side="right"))
            above = above[(above < len(levels)) & (len(levels) > 2)]
            steps += [position] * len(above)
            cuts += list(0.5 * (levels[above - 1] + levels[above]))
        self.steps_ = np.array(steps, dtype=int)
        self.cuts_ = np.array(cuts, dtype=float)

    def _basis(self, X: Array) -> Array:
        """One row for each term."""
        X = np.ascontiguousarray(X.T)
        first, second = np.clip(X[self.pairs_.T], -_PRODUCT_LIMIT, _PRODUCT_LIMIT)
        return np.vstack([X[self.linear_], X[self.steps_] > self.cuts_[:, None], first * second])


def _lasso(gram: Array, products: Array, strength: float) -> Array:
    """Lasso coefficients from the normal equations, so that memory does not grow with the rows."""
    if np.abs(products).max() <= strength:
        return np.zeros(len(products))
    # The small ridge makes the solution unique when columns are collinear, as indicators are.
    root = np.linalg.cholesky(gram + 1e-2 * np.eye(len(gram)))
    design, target = np.asfortranarray(root.T), np.linalg.solve(root, products)
    path = lasso_path(design, target, alphas=[strength / len(gram)], tol=1e-9, max_iter=100_000)
    return np.asarray(path[1][:, 0])


class ResidualSpread(BaseEstimator):  # type: ignore[misc]
    """Learns squared residuals through their roots, whose lighter tails mislead a fit less."""

    def fit(self, X: Array, y: Array) -> Self:
        size = np.sqrt(y)
        self.size_, self.floor_ = SparseBasis(threshold=2.5).fit(X, size), 0.3 * size.mean()
        self.factor_ = y.mean() / (np.mean(self._shape(X)) or 1)
        return self

    def predict(self, X: Array) -> Array:
        return np.asarray(self.factor_ * self._shape(X))

    def _shape(self, X: Array) -> Array:
        return np.asarray(np.maximum(self.size_.predict(X), self.floor_) ** 2)
