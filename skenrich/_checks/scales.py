"""Whether the outcome is one that the scale and the statistic can compare."""

import numpy as np

from skenrich._data.kinds import LOGRANK
from skenrich._data.outcomes import Outcomes, two_levels
from skenrich._data.problems import NO_RATIO, InsufficientDataError, warn
from skenrich._stats.comparison import Comparison
from skenrich._typing import Array


def check_outcomes(trial: Outcomes, comparison: Comparison) -> None:
    """Check the scale, and that log-rank scores were taken within stages."""
    check_scale(trial.outcome, comparison, trial.kind)
    if trial.kind != LOGRANK:
        return
    sums = np.bincount(trial.stage, np.nan_to_num(trial.outcome))
    if np.abs(sums).max() > 1e-4 * len(trial) ** 0.5:
        warn(
            "These log-rank scores do not sum to zero within each stage, so one stage's scores "
            "depend on another's subjects, and the test may not be valid. Put the stage among the "
            "strata of logrank_scores."
        )


def check_scale(outcome: Array, comparison: Comparison, kind: str) -> None:
    """Raise unless the outcome is one that the scale can compare."""
    if comparison.statistic == "score":
        _check_binary(outcome, comparison, kind)
    if kind == LOGRANK and comparison != Comparison():
        raise ValueError(
            "scale and margin have no meaning for log-rank scores, whose difference is not a hazard "
            "ratio. For non-inferiority, or a ratio, use restricted_mean."
        )
    if comparison.scale == "odds_ratio" and two_levels(outcome) != (0, 1):
        raise ValueError('scale="odds_ratio" needs an outcome of 0 and 1.')
    if comparison.is_ratio and np.nanmean(outcome) <= 0:
        raise ValueError(
            'scale="ratio" needs an outcome with positive means, such as 0 and 1; its mean is '
            f"{np.nanmean(outcome):.3g}."
        )


def typical_outcomes(means: Array, variances: Array) -> Array:
    """Values that stand for a continuous outcome in `check_scale`, where there are only moments."""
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
    """Raise if an arm's mean is one that has no ratio."""
    if np.isnan(estimate):
        raise InsufficientDataError(
            f"scale={comparison.scale!r} is not defined here: an arm has no events, nothing but events, or a "
            'mean below zero. Use scale="difference" or, for a binary outcome, statistic="score".',
            NO_RATIO,
        )
