"""Bayesian model averaging: a posterior mean over many simple models, weighted by their Bayes factors.

Every model but the ridge has one term, standardised, whose coefficient has a normal prior. So its
Bayes factor and its estimate follow from its correlation with the target, with no iteration.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from skenrich._kernels.batches import Batch, batches, winsorised
from skenrich._kernels.forms import Expansion, clip_factors
from skenrich._kernels.ridge import Spectrum
from skenrich._kernels.terms import TermSet, quantile_cuts, strongest
from skenrich._typing import Array

# The prior probability of each kind of model. What is left, a quarter, is that nothing varies.
_LINE = 0.2
_RIDGE = 0.2
_STEP = 0.15
_CORNER = 0.1
_PRODUCT = 0.05
_BAND = 0.05
# The prior is mostly of the stated size, with a wider part so that a strong signal is not flattened.
_WIDTHS = np.array([1.0, 3.0])
_WIDTH_PRIORS = np.array([0.8, 0.2])
_QUANTILES = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
_CORNER_CUTS = np.array([2, 3, 4])
_BAND_CUTS = np.triu_indices(len(_QUANTILES), 2)
_MAX_EXPANDED_COLUMNS = 20
_LINE_LIMIT = 3.0
# A corner with a smaller share of the rows would rest on a few outcomes.
_SMALLEST_CORNER = 0.05
# After evidence this decisive, what is left is searched for a second signal.
_DECISIVE = np.log(1e5)
_MAX_PASSES = 4


class Average(NamedTuple):
    """The posterior mean, and the log of the models' Bayes factor against a constant."""

    form: Expansion
    log_evidence: float


def fit_average(
    X: Array, y: Array, groups: Sequence[Array], prior_scale: float = 0.1
) -> list[Expansion]:
    """Return the model average for each group of rows.

    `prior_scale` is the signal's prior SD, as a share of the target's SD.
    """
    return [average.form for average in averages(X, y, groups, prior_scale)]


def averages(
    X: Array, y: Array, groups: Sequence[Array], prior_scale: float = 0.1
) -> list[Average]:
    """Return the model average for each group of rows, with its log Bayes factor against a constant.

    `X` is (row, column), and `y` is (row,) or (group, row). After decisive evidence, the residuals are
    fitted again and the fits are added. `prior_scale` is as in `fit_average`.
    """
    fits: list[Average] = []
    for batch in batches(X, y, groups):
        models = _Models(winsorised(batch, _LINE_LIMIT), prior_scale)
        total = 0.0
        going = np.ones(len(batch.y), bool)
        left = batch.y
        found = []
        for passes_left in reversed(range(_MAX_PASSES)):
            coefficients, evidence = models.average(left)
            total += coefficients * going[:, None]
            forms = models.forms(total)
            found.append(evidence * going)
            going &= evidence > _DECISIVE
            if not (passes_left and going.any()):
                break
            left = batch.y.copy()
            for group in going.nonzero()[0].tolist():
                rows = groups[len(fits) + group]
                fitted = forms[group].predict(X[rows]) - batch.centres[group]
                left[group, : len(rows)] = batch.y[group, : len(rows)] - fitted
        fits += map(Average, forms, np.sum(found, axis=0).tolist())
    return fits


class _Models:
    """The models of a batch. Their terms are those of `TermSet`, then products of two steps."""

    def __init__(self, batch: Batch, prior_scale: float) -> None:
        self.batch = batch
        self.spectrum = Spectrum(batch.X)
        self.priors = (prior_scale * _WIDTHS[:, None, None]) ** 2
        n_columns = batch.X.shape[1]
        evidence = np.zeros(batch.X.shape[:2])
        if n_columns > _MAX_EXPANDED_COLUMNS:  # rank them by linear and quadratic trends
            shapes = batch.X, clip_factors(batch.X) ** 2
            evidence = sum(((x @ batch.y[..., None])[..., 0] ** 2 for x in shapes), evidence)
        expanded = strongest(evidence, _MAX_EXPANDED_COLUMNS)
        cuts, _ = quantile_cuts(batch, expanded, _QUANTILES)
        highest = np.where(np.isfinite(cuts), cuts, -np.inf).max(axis=2, keepdims=True)
        cuts = np.where(np.isfinite(highest), np.minimum(cuts, highest), np.inf)
        self.terms = terms = TermSet(batch, expanded, cuts)
        self.cornered, self.corner_pairs = _corner_steps(expanded.shape[1])
        self.mean = np.concatenate([terms.mean, self._correlate_corners(batch.present)], axis=1)

        shares = self._indicators(self.mean, 1)
        variance = np.concatenate([terms.variance(), shares * (1 - shares)], axis=1)
        n_bands = expanded.shape[1] * len(_BAND_CUTS[0])
        variance[:, variance.shape[1] - shares.shape[1] + n_bands :] *= (
            shares[:, n_bands:] >= _SMALLEST_CORNER
        )
        self.precision = (variance > 1e-9) / np.maximum(variance, 1e-9)
        # Columns that were not expanded keep their share of the prior, which goes to the null.
        n_pairs = max(n_columns * (n_columns - 1) / 2, 1)
        kinds = {
            "line": (n_columns, _LINE / n_columns),
            "step": (cuts[0].size, _STEP / n_columns / len(_QUANTILES)),
            "product": (len(terms.pairs[0]), _PRODUCT / n_pairs),
            "band": (n_bands, _BAND / n_columns / len(_BAND_CUTS[0])),
            "corner": (shares.shape[1] - n_bands, _CORNER / n_pairs / 4 / len(_CORNER_CUTS) ** 2),
        }
        counts, priors = zip(*kinds.values(), strict=True)
        self.prior = np.repeat(priors, counts) * (self.precision > 0)

    def _correlate_corners(self, values: Array) -> Array:
        """Return the mean of `values` times each product of two steps, as (group, pair)."""
        total: Any = 0
        for rows, features in self.terms.blocks():
            steps = features.take(self.terms.n_lines + self.cornered, axis=1)
            total += ((steps * values[:, None, rows]) @ steps.mT)[:, *self.corner_pairs]
        return np.asarray(total / self.batch.sizes[:, None])

    def _indicators(self, moments: Array, whole: float) -> Array:
        """Return the mean of some values times each band's indicator, then each corner's.

        A band lies between two cuts of one column, and two steps form four corners. `moments` has the
        mean of those values times each term, as (group, term), and `whole` is the mean of the values
        themselves.
        """
        terms = self.terms
        n_terms = self.terms.mean.shape[1]
        steps = moments[:, terms.n_lines : terms.n_singles]
        both = moments[:, n_terms:]
        first, second = (steps[:, self.cornered[side]] for side in self.corner_pairs)
        ladder = steps.reshape(terms.cuts.shape)
        bands = (ladder[..., _BAND_CUTS[0]] - ladder[..., _BAND_CUTS[1]]).reshape(len(steps), -1)
        corners = both, first - both, second - both, whole - first - second + both
        return np.concatenate([bands, *corners], axis=1)

    def _collect(self, slopes: Array) -> Array:
        """Convert the models' `slopes` to coefficients of the terms, by the transpose of `_indicators`."""
        terms = self.terms
        n_terms = self.terms.mean.shape[1]
        size = len(slopes)
        end = n_terms + terms.cuts.shape[1] * len(_BAND_CUTS[0])
        both, first, second, neither = slopes[:, end:].reshape(size, 4, -1).swapaxes(0, 1)
        unit = np.eye(len(_QUANTILES))
        bands = slopes[:, n_terms:end].reshape(size, terms.cuts.shape[1], -1)
        steps = (bands @ (unit[_BAND_CUTS[0]] - unit[_BAND_CUTS[1]])).reshape(size, -1)
        sides = np.zeros((size, len(self.cornered), len(self.cornered)))
        sides[:, *self.corner_pairs] = first - neither
        sides.mT[:, *self.corner_pairs] = second - neither
        steps[:, self.cornered] += sides.sum(axis=2)
        coefficients = np.concatenate(
            [slopes[:, :n_terms], both - first - second + neither], axis=1
        )
        coefficients[:, terms.n_lines : terms.n_singles] += steps
        return coefficients

    def average(self, y: Array) -> tuple[Array, Array]:
        """Return each term's posterior mean coefficient, and the log Bayes factor against a constant.

        `y` is centred, of shape (group, row). The results are (group, term) and (group,).
        """
        sizes = self.batch.sizes[:, None]
        spectrum = self.spectrum
        noise = np.maximum((y * y).sum(axis=1, keepdims=True) / sizes, 1e-300)
        moments = self.terms.covariance if y is self.batch.y else self.terms.correlate(y[None])[0]
        indicators = self._indicators(
            np.concatenate([moments, self._correlate_corners(y)], axis=1), 0
        )
        covariance = np.concatenate([moments, indicators], axis=1)
        slopes = covariance * self.precision
        shrink = sizes * self.priors / (1 + sizes * self.priors)  # (width, group, 1)
        single = _log_factor(np.log1p(-shrink), shrink * (slopes * covariance / noise), sizes)

        inverse = 1 / (spectrum.values + self.batch.X.shape[1] / self.priors)
        explained = inverse * (spectrum.components @ y[..., None])[..., 0] ** 2 / (sizes * noise)
        occam = np.log1p(-inverse * spectrum.values).sum(axis=2, keepdims=True)
        ridge = _log_factor(occam, explained.sum(axis=2, keepdims=True), sizes)

        top = np.maximum(np.maximum(single.max(axis=(0, 2)), ridge.max(axis=(0, 2))), 0)[:, None]
        widths = _WIDTH_PRIORS[:, None, None]
        single = widths * self.prior * np.exp(single - top)
        ridge = widths * _RIDGE * np.exp(ridge - top)
        total = (1 - _RIDGE - self.prior.sum(axis=1, keepdims=True)) * np.exp(-top)
        total += single.sum(axis=(0, 2))[:, None] + ridge.sum(axis=0)
        coefficients = self._collect((single * shrink).sum(axis=0) * slopes)
        coefficients[:, : self.terms.n_lines] += spectrum.coefficients(
            y, (ridge * inverse).sum(axis=0)
        )
        return coefficients / total, (top + np.log(total))[:, 0]

    def forms(self, coefficients: Any) -> list[Expansion]:
        """Return each group's fitted function, from `coefficients` of shape (group, term)."""
        n_terms = self.terms.mean.shape[1]
        size = len(self.cornered)
        intercepts = (self.batch.centres - (coefficients * self.mean).sum(axis=1)).tolist()
        corners = np.zeros((len(coefficients), size, size))
        corners[:, *self.corner_pairs] = coefficients[:, n_terms:]
        return [
            self.terms.form(
                group, coefficients[group, :n_terms], intercept, self.cornered, corners[group]
            )
            for group, intercept in enumerate(intercepts)
        ]


def _log_factor(log_shrinkage: Array, explained: Array, sizes: Array) -> Array:
    """Return a model's log Bayes factor against a constant, with the noise variance integrated out.

    For n rows it is ½ (`log_shrinkage` − (n − 1) log(1 − R²)), where R² is the `explained` share.
    """
    return np.asarray(
        0.5 * (log_shrinkage - (sizes - 1) * np.log(np.maximum(1 - explained, 1e-12)))
    )


@cache
def _corner_steps(n_columns: int) -> tuple[Array, Any]:
    """Return the steps that form corners, and each pair of them that is in two different columns."""
    column = np.arange(n_columns).repeat(len(_CORNER_CUTS))
    steps = column * len(_QUANTILES) + np.tile(_CORNER_CUTS, n_columns)
    return steps, np.nonzero(column[:, None] < column)
