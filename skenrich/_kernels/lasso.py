"""The default effect and variance models: a lasso on straight lines, steps and pairwise products.

A term enters once it is `threshold` standard errors from zero, so with nothing to find the fit is
close to a constant. Only the terms that might enter are ever formed, so the work grows in
proportion to the columns.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from skenrich._kernels.batches import batches
from skenrich._kernels.forms import BLOCK_ROWS, Constant, Expansion, Squared
from skenrich._kernels.terms import TermSet, quantile_cuts, strongest
from skenrich._typing import Array

_STEP_QUANTILES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])
_MAX_EXPANDED_COLUMNS = 15
# Steps and products are many, so each must be this much stronger than a straight line to enter.
_NONLINEAR_HANDICAP = 1.5
# A small ridge makes the solution unique when columns are collinear, as indicators are.
_RIDGE = 1e-2
_MAX_ROUNDS = 200


def fit_lasso(
    X: Array, y: Array, groups: Sequence[Array], threshold: float = 1.5
) -> list[Constant | Expansion]:
    """Return a lasso fit for each group of rows, or a constant where no term enters.

    `X` is (row, column), and `y` is (row,) or (group, row). The penalty on a standardised line is
    `threshold` SD(y) / √n.
    """
    fits: list[Constant | Expansion] = []
    for batch in batches(X, y, groups):
        expanded = strongest(np.abs(batch.X @ batch.y[..., None])[..., 0], _MAX_EXPANDED_COLUMNS)
        cuts, two_valued = quantile_cuts(batch, expanded, _STEP_QUANTILES)
        cuts[..., 1:][cuts[..., 1:] == cuts[..., :-1]] = np.inf
        cuts[two_valued] = np.inf  # a step there is the line
        terms = TermSet(batch, expanded, cuts)
        coefficients = _solve(terms, threshold / np.sqrt(batch.sizes)[:, None])
        intercepts = (batch.centres - (coefficients * terms.mean).sum(axis=1)).tolist()
        for group, intercept in enumerate(intercepts):
            if np.count_nonzero(coefficients[group]):
                fits.append(terms.form(group, coefficients[group], intercept))
            else:
                fits.append(Constant(intercept))
    return fits


def fit_spread(X: Array, squares: Array, groups: Sequence[Array]) -> list[Constant | Squared]:
    """Return a model of the conditional variance for each group of rows, from squared residuals.

    The lasso is fitted to their roots, whose lighter tails mislead it less. Its square is then scaled to
    the mean of the `squares`.
    """
    sizes = np.sqrt(squares)
    fits = list[Constant | Squared]()
    for rows, size in zip(groups, fit_lasso(X, sizes, groups, threshold=2.5), strict=True):
        mean = float(squares[rows].sum()) / len(rows)
        if isinstance(size, Constant):
            fits.append(Constant(mean))
        else:
            floor = 0.3 * float(sizes[rows].mean())
            shape = Squared(size, floor, 1.0).predict(X.take(rows, axis=0))
            fits.append(Squared(size, floor, mean / float(shape.mean())))
    return fits


def _solve(terms: TermSet, strength: Array) -> Array:
    """Return the lasso coefficients, as (group, term), for a penalty of `strength` times the target's SD.

    The problem is solved exactly over a working set, which is widened until no other term would enter.
    """
    batch = terms.batch
    spread = np.sqrt(terms.variance())
    weights = (spread > 1e-6) / np.maximum(spread, 1e-6)
    weights[:, terms.n_lines :] /= _NONLINEAR_HANDICAP
    strength = strength * np.sqrt((batch.y**2).sum(axis=1) / batch.sizes)[:, None]
    products = weights * terms.covariance
    pull = products.copy()
    solution = np.zeros(products.shape)
    for _ in range(_MAX_ROUNDS):
        active = solution != 0
        pressure = np.abs(pull) / np.maximum(strength, 1e-300)
        groups = ((pressure > 1 + 1e-9) & ~active).any(axis=1).nonzero()[0][:, None]
        if not len(groups):
            return np.asarray(weights * solution)
        # Terms just short of entering come along, which usually saves a round.
        pressure[active] = np.inf
        rows = groups[:, 0]
        size = min((pressure[rows] > 0.8).sum(axis=1).max(), 40 + 3 * active.sum(axis=1).max() // 2)
        chosen = np.argsort(-pressure[rows])[:, :size]
        # With each sign fixed, the lasso is a non-negative least-squares problem.
        signs = np.where(pull[groups, chosen] < 0, -1.0, 1.0)
        factor = signs * weights[groups, chosen]
        mean = terms.mean[groups, chosen, None]
        kept = list(terms.bases(groups, chosen)) if batch.y.shape[1] <= BLOCK_ROWS else None
        gram = sum(basis @ basis.mT for basis in kept or terms.bases(groups, chosen))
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
        fitted = np.concatenate(
            [found @ basis for basis in kept or terms.bases(groups, chosen)], axis=2
        )
        residual = batch.y[rows] - (fitted - found @ mean)[:, 0] * batch.present[rows]
        some = rows if len(rows) < len(pull) else slice(None)  # a slice copies nothing
        pull[rows] = weights[rows] * terms.correlate(residual[None], some)[0]
    raise ArithmeticError("The default learner did not converge; pass a learner of your own.")
