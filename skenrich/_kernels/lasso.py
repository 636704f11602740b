"""The default effect and variance models: a lasso on straight lines, steps and pairwise products.

A term enters once it is `threshold` standard errors from zero, so with nothing to find the fit is
close to a constant. Only the terms that might enter are ever formed, so the work grows in
proportion to the columns.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import nnls

from skenrich._kernels.batches import Batch, batches
from skenrich._kernels.forms import BLOCK_ROWS, Constant, Expansion, Squared, clip_factors, prune
from skenrich._typing import Array

_STEP_QUANTILES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])
_MAX_EXPANDED_COLUMNS = 15
# Steps and products are many, so each must be this much stronger than a straight line to enter.
_NONLINEAR_HANDICAP = 1.5
# The cuts are learned from at most this many rows.
_MAX_CUT_ROWS = 10_000
# A small ridge makes the solution unique when columns are collinear, as indicators are.
_RIDGE = 1e-2
_MAX_ROUNDS = 200


def fit_lasso(
    X: Array, y: Array, groups: Sequence[Array], threshold: float = 1.5
) -> list[Constant | Expansion]:
    """One fit for each group of rows."""
    fits: list[Constant | Expansion] = []
    for batch in batches(X, y, groups):
        terms = _Terms(batch)
        coefficients = _solve(terms, threshold / np.sqrt(batch.sizes)[:, None])
        intercepts = (batch.centres - (coefficients * terms.mean).sum(axis=1)).tolist()
        for group, entered in enumerate(coefficients.any(axis=1).tolist()):
            flat = Constant(intercepts[group])
            fits.append(
                terms.form(group, coefficients[group], flat.intercept_) if entered else flat
            )
    return fits


def fit_spread(X: Array, squares: Array, groups: Sequence[Array]) -> list[Constant | Squared]:
    """Learn squared residuals through their roots, whose lighter tails mislead a fit less."""
    sizes, fits = np.sqrt(squares), list[Constant | Squared]()
    for rows, size in zip(groups, fit_lasso(X, sizes, groups, threshold=2.5), strict=True):
        mean = float(squares[rows].sum()) / len(rows)
        if isinstance(size, Constant):
            fits.append(Constant(mean))
        else:
            floor = 0.3 * float(sizes[rows].mean())
            shape = Squared(size, floor, 1.0).predict(X.take(rows, axis=0))
            fits.append(Squared(size, floor, mean / float(shape.mean())))
    return fits


def quantile_cuts(columns: Array, batch: Batch, quantiles: Array) -> Array:
    """Cuts half-way from each quantile to the next value; infinite where that adds nothing."""
    stride = 1 + columns.shape[2] // _MAX_CUT_ROWS
    present = batch.present[:, None, ::stride] > 0
    ordered = np.sort(np.where(present, columns[..., ::stride], np.inf), axis=2)
    ranks = (quantiles * present.sum(axis=2, keepdims=True)).astype(int)
    place = np.arange(len(ordered))[:, None, None], np.arange(ordered.shape[1])[:, None]
    below, above = (
        ordered[*place, ranks],
        ordered[*place, np.minimum(ranks + 1, ordered.shape[2] - 1)],
    )
    if not (below < above).all() or ranks[..., 0].min() == 0:  # ties: look further along
        rises = np.full(ordered.shape, np.inf)
        np.copyto(rises[..., :-1], ordered[..., 1:], where=ordered[..., 1:] > ordered[..., :-1])
        above = np.minimum.accumulate(rises[..., ::-1], axis=2)[..., ::-1][*place, ranks]
        above[np.isfinite(rises).sum(axis=2) < 2] = np.inf  # a step in two values is the line
    above[..., 1:][below[..., 1:] == below[..., :-1]] = np.inf
    return np.asarray(0.5 * (below + above))


@cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size, 1)


class _Terms:
    """Every candidate term of a batch: the lines, then the steps, then the products."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.groups = batch, np.arange(len(batch.X))[:, None]
        self.n_lines = batch.X.shape[1]
        strength = np.abs(batch.X @ batch.y[..., None])[..., 0]
        self.expanded = np.sort(np.argsort(-strength, kind="stable")[:, :_MAX_EXPANDED_COLUMNS])
        self.cuts = quantile_cuts(batch.X[self.groups, self.expanded], batch, _STEP_QUANTILES)
        self.n_singles = self.n_lines + self.cuts[0].size
        self.pairs = _pairs(self.expanded.shape[1])
        # Each term is a product of two features; the last feature is `present`.
        singles = np.arange(self.n_singles)
        self.first = np.concatenate([singles, self.n_singles + self.pairs[0]])
        self.second = np.concatenate([np.full_like(singles, -1), self.n_singles + self.pairs[1]])
        self.spans = [slice(i, i + BLOCK_ROWS) for i in range(0, batch.X.shape[2], BLOCK_ROWS)]
        self._kept = [self._features(self.spans[0])] if len(self.spans) == 1 else None
        self.mean = self.correlate(batch.present)

    def _features(self, rows: slice) -> Array:
        X = self.batch.X[..., rows]
        chosen, n_steps = X[self.groups, self.expanded], self.cuts.shape[2]
        features = np.empty((len(X), self.n_singles + chosen.shape[1] + 1, X.shape[2]))
        features[:, : self.n_lines], features[:, -1] = X, self.batch.present[:, rows]
        steps = features[:, self.n_lines : self.n_singles].reshape(len(X), -1, n_steps, X.shape[2])
        np.greater(chosen[:, :, None], self.cuts[..., None], out=steps)
        features[:, self.n_singles : -1] = clip_factors(chosen)
        return features

    def blocks(self) -> Iterable[tuple[slice, Array]]:
        """The features, a block of rows at a time, so that memory does not grow with the rows."""
        return zip(self.spans, self._kept or map(self._features, self.spans), strict=True)

    def correlate(self, values: Array, groups: Array | slice = slice(None)) -> Array:
        """The mean of each term times `values`, which has a row for each of the groups."""
        total: Any = 0
        for rows, features in self.blocks():
            own, block = features[groups], values[:, rows, None]
            factors = own[:, self.n_singles : -1]
            products = ((factors * block.mT) @ factors.mT)[:, *self.pairs]
            total += np.concatenate([(own[:, : self.n_singles] @ block)[..., 0], products], axis=1)
        return np.asarray(total / self.batch.sizes[groups, None])

    def weights(self) -> Array:
        """What scales each term to an SD of one, less its handicap; zero for a constant one."""
        squares = self.mean.copy()  # a step is its own square
        squares[:, : self.n_lines] = [scale.high > scale.low for scale in self.batch.scales]
        factors = (features[:, self.n_singles : -1] ** 2 for _, features in self.blocks())
        products = sum((x @ x.mT)[:, *self.pairs] for x in factors)
        squares[:, self.n_singles :] = products / self.batch.sizes[:, None]
        spread = np.sqrt(np.maximum(squares - self.mean**2, 0))
        weights = (spread > 1e-6) / np.maximum(spread, 1e-6)
        weights[:, self.n_lines :] /= _NONLINEAR_HANDICAP
        return np.asarray(weights)

    def bases(self, groups: Array, chosen: Array) -> Iterable[Array]:
        """The chosen terms of some groups, in blocks of rows."""
        for _, features in self.blocks():
            yield features[groups, self.first[chosen]] * features[groups, self.second[chosen]]

    def form(self, group: int, coefficients: Array, intercept: float) -> Expansion:
        """One group's fit, with only the terms that entered."""
        expanded, ends = self.expanded[group], (self.n_lines, self.n_singles)
        singles = coefficients[: ends[1]]
        lines, steps = singles[: ends[0]].nonzero()[0], singles[ends[0] :].nonzero()[0]
        products = np.zeros((len(expanded), len(expanded)))
        products[self.pairs] = coefficients[ends[1] :]
        paired = (products + products.T).any(axis=0)
        stepped = expanded[steps // len(_STEP_QUANTILES)]
        return prune(
            Expansion(
                self.batch.scales[group],
                lines,
                stepped,
                self.cuts[group].ravel()[steps],
                expanded[paired],
                singles[singles != 0],
                products[paired][:, paired],
                intercept,
            )
        )


def _solve(terms: _Terms, strength: Array) -> Array:
    """Solve exactly over a working set, and widen it until no other term wants to enter."""
    batch, weights = terms.batch, terms.weights()
    strength = strength * np.sqrt((batch.y**2).sum(axis=1) / batch.sizes)[:, None]
    products = weights * terms.correlate(batch.y)
    pull, solution = products.copy(), np.zeros(products.shape)
    for _ in range(_MAX_ROUNDS):
        active = solution != 0
        pressure = np.abs(pull) / np.maximum(strength, 1e-300)
        groups = ((pressure > 1 + 1e-9) & ~active).any(axis=1).nonzero()[0][:, None]
        if not len(groups):
            return np.asarray(weights * solution)
        # Terms just short of entering come along, which usually saves a round.
        pressure[active], rows = np.inf, groups[:, 0]
        size = min((pressure[rows] > 0.7).sum(axis=1).max(), 40 + 3 * active.sum(axis=1).max() // 2)
        chosen = np.argsort(-pressure[rows])[:, :size]
        # With each sign fixed, the lasso is a non-negative least-squares problem.
        signs = np.where(pull[groups, chosen] < 0, -1.0, 1.0)
        factor, mean = signs * weights[groups, chosen], terms.mean[groups, chosen, None]
        gram = sum(basis @ basis.mT for basis in terms.bases(groups, chosen))
        gram = gram / batch.sizes[groups, None] - mean * mean.mT
        root = np.linalg.cholesky(
            gram * factor[..., None] * factor[:, None] + _RIDGE * np.eye(size)
        )
        excess = signs * products[groups, chosen] / strength[rows] - 1
        targets = np.linalg.solve(root, excess[..., None])[..., 0]
        found = strength[rows] * [
            nnls(lower.T, target, maxiter=30 * size)[0]
            for lower, target in zip(root, targets, strict=True)
        ]
        solution[groups, chosen] = signs * found
        found = (factor * found)[:, None]
        fitted = np.concatenate([found @ basis for basis in terms.bases(groups, chosen)], axis=2)
        residual = batch.y[rows] - (fitted - found @ mean)[:, 0] * batch.present[rows]
        pull[rows] = weights[rows] * terms.correlate(
            residual, rows if len(rows) < len(pull) else slice(None)
        )
    raise ArithmeticError("The default learner did not converge; pass a learner of your own.")
