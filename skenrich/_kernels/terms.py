"""Candidate terms in the covariates: straight lines, steps at quantiles, and pairwise products."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from skenrich._kernels.batches import Batch
from skenrich._kernels.forms import BLOCK_ROWS, NO_TERMS, Expansion, clip_factors, pruned
from skenrich._typing import Array

# The cuts are learned from at most this many rows.
_MAX_CUT_ROWS = 10_000


def strongest(evidence: Array, count: int) -> Array:
    """Return the `count` columns with the most `evidence` in each group, sorted by position."""
    if evidence.shape[1] <= count:
        return np.arange(evidence.shape[1])[None].repeat(len(evidence), axis=0)
    return np.sort(np.argsort(-evidence, kind="stable")[:, :count])


def quantile_cuts(batch: Batch, columns: Array, quantiles: Array) -> tuple[Array, Array]:
    """Return cuts at the `quantiles` of some columns, and whether each has fewer than three values.

    A cut is half-way from the quantile to the next greater value, and is infinite where there is none.
    `columns` is (group, column), and the cuts are (group, column, quantile).
    """
    step = 1 + batch.X.shape[2] // _MAX_CUT_ROWS
    rows = slice(None, None, step)
    counts = (batch.sizes + (step - 1)) // step
    ordered = batch.columns(columns, rows).copy()  # (group, column, row)
    for group, count in enumerate(counts.tolist()):
        ordered[group, :, count:] = np.inf
    ordered.sort(axis=2)
    ranks = (quantiles * counts[:, None, None]).astype(int)
    place = np.arange(len(columns))[:, None, None], np.arange(columns.shape[1])[:, None]
    below = ordered[*place, ranks]
    above = ordered[*place, np.minimum(ranks + 1, ordered.shape[2] - 1)]
    if (below < above).all() and ranks.min() > 0:
        return 0.5 * (below + above), np.zeros(columns.shape, bool)
    rises = np.full(ordered.shape, np.inf)  # with ties, the next value lies further along
    np.copyto(rises[..., :-1], ordered[..., 1:], where=ordered[..., 1:] > ordered[..., :-1])
    above = np.minimum.accumulate(rises[..., ::-1], axis=2)[..., ::-1][*place, ranks]
    return 0.5 * (below + above), np.isfinite(rises).sum(axis=2) < 2


@cache
def pairs_of(size: int) -> tuple[Array, ...]:
    """Return the indices (i, j) of every pair with i < j < `size`, as two arrays."""
    return np.triu_indices(size, 1)


@cache
def _factors_of(n_singles: int, n_expanded: int) -> Array:
    """Return the two features whose product is each term. A line or a step is paired with `present`."""
    singles = [np.arange(n_singles), np.full(n_singles, -1)]
    return np.concatenate([singles, n_singles + np.array(pairs_of(n_expanded))], axis=1)


class TermSet:
    """The terms of a batch: every line, then the steps and the products of the `expanded` columns."""

    def __init__(self, batch: Batch, expanded: Array, cuts: Array) -> None:
        self.batch = batch
        self.expanded = expanded  # (group, column)
        self.cuts = cuts  # (group, column, cut)
        self.n_lines = batch.X.shape[1]
        self.n_singles = self.n_lines + cuts[0].size
        self.pairs = pairs_of(expanded.shape[1])
        self._spans = [slice(i, i + BLOCK_ROWS) for i in range(0, batch.X.shape[2], BLOCK_ROWS)]
        self._kept = [self._features(self._spans[0])] if len(self._spans) == 1 else None
        self.mean, self.covariance = self.correlate(np.array([batch.present, batch.y]))

    def _features(self, rows: slice) -> Array:
        X = self.batch.X[..., rows]
        chosen = self.batch.columns(self.expanded, rows)
        features = np.empty((len(X), self.n_singles + chosen.shape[1] + 1, X.shape[2]))
        features[:, : self.n_lines] = X
        is_above = chosen[:, :, None] > self.cuts[..., None]
        features[:, self.n_lines : self.n_singles] = is_above.view(np.int8).reshape(
            len(X), -1, X.shape[2]
        )
        features[:, self.n_singles : -1] = clip_factors(chosen)
        features[:, -1] = self.batch.present[:, rows]
        return features

    def blocks(self) -> Iterable[tuple[slice, Array]]:
        """Return each block of rows with its features, as (group, feature, row). Blocks bound the memory.

        The features are the lines, the steps, the clipped factors of products, and `present`.
        """
        return zip(self._spans, self._kept or map(self._features, self._spans), strict=True)

    def correlate(self, values: Array, groups: Array | slice = slice(None)) -> Array:
        """Return the mean of each term times `values`, from shape (any, group, row) to (any, group, term)."""
        total: Any = 0
        for rows, features in self.blocks():
            own = features[groups]
            block = values[..., rows]
            factors = own[:, self.n_singles : -1]
            singles = (own[:, : self.n_singles] @ block.transpose(1, 2, 0)).transpose(2, 0, 1)
            products = ((factors * block[:, :, None]) @ factors.mT)[..., *self.pairs]
            total += np.concatenate([singles, products], axis=2)
        return np.asarray(total / self.batch.sizes[groups, None])

    def variance(self) -> Array:
        """Return the variance of each term, as (group, term)."""
        squares = self.mean.copy()  # a step is its own square
        squares[:, : self.n_lines] = self.batch.moments[:, 1] > self.batch.moments[:, 0]
        factors = (features[:, self.n_singles : -1] ** 2 for _, features in self.blocks())
        products = sum((x @ x.mT)[:, *self.pairs] for x in factors)
        squares[:, self.n_singles :] = products / self.batch.sizes[:, None]
        return np.asarray(np.maximum(squares - self.mean**2, 0))

    def bases(self, groups: Array, chosen: Array) -> Iterable[Array]:
        """Return the values of the `chosen` terms of some groups, in blocks of shape (group, term, row)."""
        first, second = _factors_of(self.n_singles, self.expanded.shape[1])[:, chosen]
        return (features[groups, first] * features[groups, second] for _, features in self.blocks())

    def form(
        self,
        group: int,
        coefficients: Array,
        intercept: float,
        cornered: Array = NO_TERMS,
        corners: Array = NO_TERMS,
    ) -> Expansion:
        """Return one group's fitted function, leaving out the terms that it does not use.

        `corners` has the coefficients of the products of the `cornered` steps.
        """
        expanded = self.expanded[group]
        cuts = self.cuts[group].ravel()
        start = self.n_lines
        stop = self.n_singles
        used = coefficients[:stop] != 0
        if len(cornered):
            finite = np.isfinite(cuts[cornered])
            cornered = cornered[finite]
            corners = corners[finite][:, finite]
            used[start + cornered] = True
        lines = used[:start].nonzero()[0]
        steps = used[start:].nonzero()[0]
        paired = NO_TERMS
        products = np.zeros((0, 0))
        if np.count_nonzero(coefficients[stop:]):
            products = np.zeros((len(expanded), len(expanded)))
            products[self.pairs] = coefficients[stop:]
            paired = np.logical_or.reduce(products + products.T).nonzero()[0]
            products = products.take(paired, axis=0)[:, paired]
        return pruned(
            self.batch.moments[group],
            lines,
            expanded[steps // self.cuts.shape[2]],
            expanded[paired],
            cuts=cuts[steps],
            cornered=steps.searchsorted(cornered),
            coef_=coefficients[:stop][used],
            products=products,
            corners=corners,
            intercept_=intercept,
        )
