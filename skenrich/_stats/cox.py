"""A stratified Cox model with a ridge penalty, fitted by Newton's method on Breslow's likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skenrich._stats.ordering import Ordered
from skenrich._typing import Array

_MAX_STEPS = 30
_SETTLED = 1e-4
# Sums over risk sets lose their digits if the risks differ by much more than this allows.
_MAX_LOG_RISK = 12.0
# A learned penalty counts one more coefficient, of this square, so that it stays finite.
_PRIOR_SQUARE = 0.01
# Too much shrinkage pulls a hazard ratio towards 1. Too little errs on the safe side of a margin.
_LIGHTNESS = 0.5


class CoxFit(NamedTuple):
    """Each term's coefficient, effective degrees of freedom and variance inflation factor."""

    coefficients: Array
    freedom: Array
    inflation: Array


def fit_cox(
    ordered: Ordered, terms: Array, precision: Array, groups: Sequence[Array] = ()
) -> CoxFit:
    """Maximise the log partial likelihood less ½ Σ λ γ², where λ is each term's `precision`.

    `terms` has the shape (term, place). Each of the `groups` lists terms that share one λ. That λ
    starts at their `precision`, and is learned as half of the empirical Bayes value, which is the
    group's effective degrees of freedom over its Σ γ².
    """
    precision = precision.astype(float)
    observed = terms.take(ordered.events, axis=1).sum(axis=1)
    coefficients = np.zeros(len(terms))
    for _ in range(_MAX_STEPS):
        risk = relative_risk(coefficients, terms)
        totals = ordered.at_risk(risk)
        means = ordered.at_risk(terms * risk) / totals
        expected = risk * ordered.accumulate(1 / totals)
        information = (terms * expected) @ terms.T - means @ means.T + np.diag(precision)
        covariance = np.linalg.inv(information)
        step = covariance @ (observed - means.sum(axis=1) - precision * coefficients)
        length = np.abs(step).max()
        coefficients += step / max(length, 1)
        freedom = 1 - precision * covariance.diagonal()
        is_settled = length < _SETTLED
        for group in groups:
            square = coefficients[group] @ coefficients[group]
            learned = _LIGHTNESS * (freedom[group].sum() + 1) / (square + _PRIOR_SQUARE)
            is_settled &= np.allclose(precision[group], learned, rtol=0.01)
            precision[group] = learned
        if is_settled:
            break
    return CoxFit(coefficients, freedom, information.diagonal() * covariance.diagonal())


def relative_risk(coefficients: Array, terms: Array) -> Array:
    """Return exp(γ · x) for each subject, from centred `terms` of shape (term, subject)."""
    return np.asarray(np.exp(np.clip(coefficients @ terms, -_MAX_LOG_RISK, _MAX_LOG_RISK)))


def martingale_residuals(ordered: Ordered, risk: Array) -> Array:
    """Return each subject's observed less expected events. Both arrays have the shape (place,)."""
    residuals = -risk * ordered.accumulate(1 / ordered.at_risk(risk))
    residuals[ordered.events] += 1
    return np.asarray(residuals)
