"""Checks that the outcome suits the effect scale and the test statistic."""

import numpy as np

from skenrich._data.kinds import LOGRANK
from skenrich._data.outcomes import two_levels
from skenrich._data.problems import NO_RATIO, InsufficientDataError
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array


def check_scale(outcome: Array, comparison: Comparison, kind: str) -> None:
    """Raise unless the outcome is one that the scale can compare."""
    if comparison.is_hazard_ratio:
        return
    if comparison.statistic == "score":
        _check_binary(outcome, comparison, kind)
    if kind == LOGRANK and comparison != Comparison():
        raise ValueError(
            "scale and margin have no meaning for log-rank scores, whose difference is not a hazard "
            "ratio. Give the times themselves, as trial_outcomes(time, arm, event=event) or in "
            'SurvivalScenario(outcome="times"), or use restricted_mean.'
        )
    if comparison.scale == "odds_ratio" and two_levels(outcome) != (0, 1):
        raise ValueError('scale="odds_ratio" needs an outcome of 0 and 1.')
    if comparison.is_ratio and np.nanmean(outcome) <= 0:
        raise ValueError(
            'scale="ratio" needs an outcome with positive means, such as 0 and 1; its mean is '
            f"{np.nanmean(outcome):.3g}."
        )


def typical_outcomes(means: Array, variances: Array) -> Array:
    """Return each mean, and the values one SD either side, to stand for the outcomes in `check_scale`.

    This is for a continuous outcome of which only the moments are known.
    """
    return np.asarray(means.ravel() + np.outer([-1, 0, 1], np.sqrt(variances).ravel()))


def _check_binary(outcome: Array, comparison: Comparison, kind: str) -> None:
    levels = two_levels(outcome)
    if kind or levels is None:
        raise ValueError(
            'statistic="score" needs a binary outcome, such as 0 and 1. For any other, leave it at '
            '"wald".'
        )
    low, high = levels
    if comparison.is_ratio and low != 0 and low < high:
        raise ValueError(
            f'statistic="score" needs 0 for no event in a ratio; the outcome is {low:g} or {high:g}.'
        )
    if not comparison.is_ratio and comparison.margin >= high - low > 0:
        raise ValueError(
            f"margin={comparison.margin:g} is as large as any difference can be in an outcome of "
            f"{low:g} and {high:g}. Give a difference in risks as a share, such as 0.1."
        )


def require_ratio(estimate: float, comparison: Comparison) -> None:
    """Raise `InsufficientDataError` if the estimate is NaN, as a ratio is when an arm has no events."""
    if np.isnan(estimate) and comparison.is_hazard_ratio:
        raise InsufficientDataError(
            "There is no hazard ratio here: no event came while both arms were at risk.", NO_RATIO
        )
    if np.isnan(estimate):
        raise InsufficientDataError(
            f"scale={comparison.scale!r} is not defined here: an arm has no events, nothing but events, or a "
            'mean below zero. Use scale="difference" or, for a binary outcome, statistic="score".',
            NO_RATIO,
        )
