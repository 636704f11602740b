"""The checked settings of a final analysis, and its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.kinds import LOGRANK, describe_outcome
from skenrich._data.outcomes import Outcomes, two_levels
from skenrich._data.problems import NO_RATIO, InsufficientDataError, warn
from skenrich._data.trial import Covariates
from skenrich._stats.comparison import Comparison
from skenrich._stats.estimate import Estimate
from skenrich._stats.score import ScoreTest
from skenrich._stats.wald import Components
from skenrich._subgroups.inference import Method
from skenrich._typing import Array
from skenrich.learners._folds import Folding

POPULATIONS = {
    "enrolled": (
        "the population that this trial was set to enrol, Stage 1 and the enriched stages together"
    ),
    "weighted": (
        "the subjects of this trial, counting for more those whom the earlier subjects' outcomes "
        "marked as likely to benefit, and those enrolled later. It is expected to exceed the effect "
        "in an average patient"
    ),
    "baseline": "the baseline population, as enrolled in Stage 1",
}
SCORE_TEST = "the score test, whose variance is taken at the likeliest risks under the null"


@dataclass(frozen=True)
class Options:
    """The checked settings of a final analysis."""

    estimand: str
    inference: str
    alternative: str
    stage_adjusted: bool
    outcome_learner: Any
    cate_learner: Any
    cv: Any
    n_bootstrap: int
    missing: str
    n_jobs: int | None
    seed: int
    comparison: Comparison
    kind: str
    weights_missing: bool = False

    @property
    def direction(self) -> int | None:
        """1 if the test is for a greater outcome, and −1 for a lesser; None if it is two-sided."""
        return {"greater": 1, "less": -1}.get(self.alternative)

    @property
    def revises(self) -> bool:
        """Whether Stage 1's outcomes are expected to differ from those that the interim saw."""
        return bool(self.kind) or self.weights_missing

    @property
    def folding(self) -> Folding:
        """The part that cross-fitting needs."""
        return Folding(self.cv, self.seed, self.n_jobs)

    @property
    def method(self) -> Method:
        """The part that the subgroup kernel needs."""
        n_replicates = self.n_bootstrap if self.inference == "bootstrap" else None
        return Method(
            self.estimand, self.alternative, self.stage_adjusted, n_replicates, self.comparison
        )


@dataclass(frozen=True)
class Analysis:
    """The result of a final analysis. Estimates are on the linked scale: a ratio is its log."""

    estimate: float
    comparison: Comparison
    components: Components
    pvalue: float
    population: str
    method: str
    effect: Callable[[Covariates], Array] | None
    estimands: Callable[[], dict[str, Estimate]]  # all of them, on demand
    extras: dict[str, Any] = field(default_factory=dict)
    subgroups: Callable[[], pd.DataFrame] | None = None
    score: ScoreTest | None = None

    def limits(self, alpha: float) -> tuple[float, float]:
        """The two-sided interval, on the linked scale."""
        return Estimate(self.estimate, self.components, self.score).limits(alpha)

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes."""
        stderr = float(self.components.stderr()[0])
        return {
            "ate_": float(self.comparison.reported(self.estimate)),
            "stderr_": stderr,
            "pvalue_": self.pvalue,
        } | self.extras


def check_outcomes(trial: Outcomes, comparison: Comparison) -> None:
    """Check the scale, and that log-rank scores were taken within stages."""
    check_scale(trial.outcome, comparison, trial.kind)
    if (
        trial.kind == LOGRANK
        and np.abs(np.bincount(trial.stage, np.nan_to_num(trial.outcome))).max()
        > 1e-4 * len(trial) ** 0.5
    ):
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


def describe_null(comparison: Comparison, direction: int, kind: str) -> str:
    """What a one-sided test sets out to show."""
    if not comparison.margin:
        return (
            f"whether treatment {'raises' if direction > 0 else 'lowers'} {describe_outcome(kind)}"
        )
    limit = comparison.reported(comparison.null(direction))
    return (
        f"non-inferiority, that is whether the effect is {'above' if direction > 0 else 'below'} "
        f"{limit:.4g}"
    )
