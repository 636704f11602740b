"""Wald tests: the variance, the p-value, and the power seen from the interim."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._typing import Array


class Components(NamedTuple):
    """The three parts of an estimate's variance, each of shape (batch,).

    They come from the outcomes, from the interim decision, and from twice the covariance of those two.
    """

    outcome: Array
    decision: Array
    covariance: Array

    @classmethod
    def of(cls, variance: float) -> "Components":
        """Return the components of one trial's `variance`, when the interim decision adds nothing to it."""
        return cls(np.array([variance]), np.zeros(1), np.zeros(1))

    def stderr(self) -> Array:
        """Return the standard error, which is the root of the components' sum."""
        stderr: Array = np.sqrt(np.maximum(self.outcome + self.decision + self.covariance, 0))
        return stderr


def critical_value(alpha: float, alternative: str = "two-sided") -> float:
    """Return the standard normal quantile that a test at level `alpha` must exceed."""
    return -float(ndtri(alpha / 2 if alternative == "two-sided" else alpha))


def wald_interval(estimate: Any, stderr: Any, alpha: float) -> tuple[Any, Any]:
    """Return the two-sided 1 − `alpha` confidence interval, estimate ± Φ⁻¹(1 − α / 2) stderr."""
    margin = critical_value(alpha) * stderr
    return estimate - margin, estimate + margin


def wald_pvalue(statistic: Array | float, alternative: str) -> Array:
    """Return the p-value of a standard normal statistic."""
    if alternative == "two-sided":
        return np.asarray(2 * ndtr(-np.abs(statistic)))
    return np.asarray(ndtr(-statistic if alternative == "greater" else statistic))


class Forecast(NamedTuple):
    """The mean and SD of the final estimate given the interim data, and its standard error."""

    mean: Array
    sd: Array
    stderr: Array

    def power(self, alternative: str, alpha: float) -> Array:
        """Return the probability that the final Wald test rejects."""
        critical = critical_value(alpha, alternative) * self.stderr
        above, below = (ndtr((sign * self.mean - critical) / self.sd) for sign in (1, -1))
        return np.asarray((alternative != "less") * above + (alternative != "greater") * below)
