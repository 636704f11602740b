"""The terms by which covariates enter a Cox model whose shape is not known beforehand.

Each column becomes its normal scores, so skew and outliers do not matter. This is its line. A column
with more than two values also has two hinges, and two lines have a product, as do a line and a stratum.
A term that is plainly related to the events is called evident, and is hardly shrunk.
Arrays have the shape (term, subject).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from skenrich._stats.normal_scores import normal_scores
from skenrich._typing import Array

_KNOT = 0.6
_EVENTS_PER_TERM = 10
# These limits bound the time and the memory that a wide table takes.
_MAX_LINES = 300
_MAX_FACTORS = 100
_MAX_STRATA = 10
_TINY = 1e-9


class CoxTerms(NamedTuple):
    """The `evident` terms, and the other `lines` and `hinges`, which are to be shrunk.

    `pvalue` is Bonferroni's, for the hypothesis that no term is related to the events.
    """

    evident: Array
    lines: Array
    hinges: Array
    pvalue: float


def choose_terms(columns: Array, stratum: Array, residuals: Array, n_events: int) -> CoxTerms:
    """Choose terms for these `columns` by martingale `residuals` that did not see the arms.

    Among m terms of one kind, a term is evident if its score has |z| > max(2, √(2 log m)). Each ten
    events allow one evident term and one other hinge, and each event allows one other line.
    """
    lines, can_bend = _normal_scores(columns)
    hinges = _hinges(lines[can_bend])
    lines = _centred(lines, stratum)
    # A column that defines the strata has nothing left to say.
    varies = np.abs(lines).max(axis=1) > _TINY
    hinges = _centred(hinges[varies[can_bend].repeat(2)], stratum)
    lines = lines[varies]
    can_bend = can_bend[varies]

    line_z, hinge_z = (
        _scores(x, np.ones((1, len(stratum))), residuals)[:, 0] for x in (lines, hinges)
    )
    factors = np.vstack([lines[_strongest(line_z, _MAX_FACTORS)], _stratum_contrasts(stratum)])
    first, second = np.triu_indices(len(factors), 1)
    product_z = _scores(factors, factors, residuals)[first, second]

    kinds = line_z, hinge_z, product_z
    budget = n_events // _EVENTS_PER_TERM
    excess = np.concatenate([z - _threshold(len(z)) for z in kinds])
    is_evident = np.zeros(len(excess), bool)
    is_evident[_strongest(excess, budget)] = True
    is_evident &= excess > 0
    is_line, is_hinge, is_product = np.split(is_evident, np.cumsum([len(lines), len(hinges)]))
    products = _centred(factors[first[is_product]] * factors[second[is_product]], stratum)

    # Hinges go by the strength of their lines, since choosing by their own would fit noise.
    others = np.flatnonzero(~is_hinge)
    others = others[_strongest(line_z[can_bend].repeat(2)[others], 2 * (budget // 2))]
    return CoxTerms(
        evident=np.concatenate([lines[is_line], hinges[is_hinge], products]),
        lines=_leading_components(lines[~is_line], min(n_events, _MAX_LINES)),
        hinges=hinges[others],
        pvalue=min([1.0, *(len(kinds) * 2 * len(z) * ndtr(-z.max()) for z in kinds if len(z))]),
    )


def _stratum_contrasts(stratum: Array) -> Array:
    """Return the largest strata's centred indicators, with which a slope can differ by stratum."""
    numbers, sizes = np.unique(stratum, return_counts=True)
    # Of two strata, the second's indicator would only repeat the first's.
    count = len(numbers) - 1 if len(numbers) <= 2 else _MAX_STRATA
    indicators = 1.0 * (stratum == numbers[_strongest(sizes, count), None])
    return np.asarray(indicators - indicators.mean(axis=1, keepdims=True))


def _centred(terms: Array, stratum: Array) -> Array:
    """Subtract from each term its mean in each stratum."""
    result = np.empty(terms.shape)
    for number in np.unique(stratum):
        own = terms[:, stratum == number]
        result[:, stratum == number] = own - own.mean(axis=1, keepdims=True)
    return result


def _normal_scores(columns: Array) -> tuple[Array, Array]:
    """Return each column's normal scores, and whether it has more than two values."""
    scores = np.array([normal_scores(values) for values in columns]).reshape(columns.shape)
    low = columns.min(axis=1, keepdims=True)
    high = columns.max(axis=1, keepdims=True)
    return scores, ((columns > low) & (columns < high)).any(axis=1)


def _hinges(lines: Array) -> Array:
    """Return each line's two hinges in turn, less the part of them that the line explains."""
    hinges = np.maximum(np.stack([lines, -lines], axis=1) - _KNOT, 0)
    lines = (lines - lines.mean(axis=1, keepdims=True))[:, None]
    hinges -= (
        lines * (hinges * lines).sum(axis=2, keepdims=True) / (lines**2).sum(axis=2)[..., None]
    )
    return np.asarray(hinges.reshape(-1, lines.shape[2]))


def _scores(left: Array, right: Array, residuals: Array) -> Array:
    """Return the |z| of each product of a `left` and a `right` term, in the shape (left, right).

    The variance is the greater of the robust one and the pooled one, as rare values have long tails.
    """
    squares = residuals**2
    robust = (left**2 * squares) @ (right**2).T
    variance = np.maximum(robust, squares.mean() * left**2 @ (right**2).T)
    return np.asarray(np.abs((left * residuals) @ right.T) / np.sqrt(variance + _TINY))


def _threshold(n_terms: int) -> float:
    return max(2.0, float(np.sqrt(2 * np.log(max(n_terms, 1)))))


def _strongest(strength: Array, count: int) -> Array:
    """Return the positions of the `count` greatest values."""
    return np.argsort(-strength, kind="stable")[:count]


def _leading_components(terms: Array, count: int) -> Array:
    """Return the terms, or their first `count` principal components if there are more terms."""
    if len(terms) <= count:
        return terms
    _, sizes, directions = np.linalg.svd(terms, full_matrices=False)
    return np.asarray(sizes[:count, None] * directions[:count])
