"""The checked settings of a final analysis, and its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.outcomes import two_levels
from skenrich._data.problems import NO_RATIO, InsufficientDataError
from skenrich._data.trial import Covariates
from skenrich._stats.comparison import SCALES, Comparison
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
    estimands: Callable[[], dict[str, tuple[float, Components]]]  # all of them, on demand
    extras: dict[str, Any] = field(default_factory=dict)
    subgroups: Callable[[], pd.DataFrame] | None = None

    def attributes(self) -> dict[str, Any]:
        """The estimator's fitted attributes."""
        stderr = float(self.components.stderr()[0])
        return {
            "ate_": float(self.comparison.reported(self.estimate)),
            "stderr_": stderr,
            "pvalue_": self.pvalue,
        } | self.extras


def check_scale(outcome: Array, comparison: Comparison) -> None:
    """Raise unless the outcome is one that the scale can compare."""
    if comparison.scale == "odds_ratio" and two_levels(outcome) != (0, 1):
        raise ValueError('scale="odds_ratio" needs an outcome of 0 and 1.')
    if comparison.is_ratio and np.nanmean(outcome) <= 0:
        raise ValueError(
            'scale="ratio" needs an outcome with positive means, such as 0 and 1; its mean is '
            f"{np.nanmean(outcome):.3g}."
        )


def require_ratio(estimate: float, comparison: Comparison) -> None:
    """Raise if an arm's mean is one that has no ratio."""
    if np.isnan(estimate):
        raise InsufficientDataError(
            f"scale={comparison.scale!r} is not defined here: an arm has no events, nothing but events, or a "
            'mean below zero. Use scale="difference".',
            NO_RATIO,
        )


def describe_null(comparison: Comparison, direction: int) -> str:
    """What a one-sided test sets out to show."""
    if not comparison.margin:
        return f"whether treatment {'raises' if direction > 0 else 'lowers'} the outcome"
    limit = comparison.reported(comparison.null(direction))
    return (
        f"non-inferiority, that is whether the effect is {'above' if direction > 0 else 'below'} "
        f"{limit:.4g}"
    )


def describe_effect(comparison: Comparison) -> str:
    """What the numbers of a summary compare."""
    return SCALES[comparison.scale]
