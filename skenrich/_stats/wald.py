"""Wald tests: the variance, the p-value, and the power seen from the interim."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._typing import Array


class Components(NamedTuple):
    """The parts of the variance of the estimate."""

    outcome: Array
    decision: Array
    covariance: Array

    @classmethod
    def of(cls, variance: float) -> "Components":
        """One trial's variance, when the interim decision adds nothing to it."""
        return cls(np.array([variance]), np.zeros(1), np.zeros(1))

    def stderr(self) -> Array:
        """The standard error that they add up to."""
        stderr: Array = np.sqrt(np.maximum(self.outcome + self.decision + self.covariance, 0))
        return stderr


def critical_value(alpha: float, alternative: str = "two-sided") -> float:
    """The standard normal quantile that a test at level `alpha` must exceed."""
    return -float(ndtri(alpha / 2 if alternative == "two-sided" else alpha))


def wald_interval(estimate: Any, stderr: Any, alpha: float) -> tuple[Any, Any]:
    """The two-sided limits at the level 1 − `alpha`."""
    margin = critical_value(alpha) * stderr
    return estimate - margin, estimate + margin


def wald_pvalue(statistic: Array | float, alternative: str) -> Array:
    """The p-value of a standard normal statistic."""
    if alternative == "two-sided":
        return np.asarray(2 * ndtr(-np.abs(statistic)))
    return np.asarray(ndtr(-statistic if alternative == "greater" else statistic))


class Forecast(NamedTuple):
    """The mean and SD of the final estimate given the interim data, and its standard error."""

    mean: Array
    sd: Array
    stderr: Array

    def power(self, alternative: str, alpha: float) -> Array:
        """The probability that the final Wald test rejects."""
        critical = critical_value(alpha, alternative) * self.stderr
        above, below = (ndtr((sign * self.mean - critical) / self.sd) for sign in (1, -1))
        return np.asarray((alternative != "less") * above + (alternative != "greater") * below)
