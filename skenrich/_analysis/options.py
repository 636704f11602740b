"""The checked settings of a final analysis, and its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from skenrich._data.trial import Covariates
from skenrich._stats.wald import Components
from skenrich._subgroups.inference import Method
from skenrich._typing import Array
from skenrich.learners._folds import Folding

POPULATIONS = {
    "enrolled": (
        "the population that this trial was set to enrol, Stage 1 and the enriched Stage 2 together"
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

    @property
    def folding(self) -> Folding:
        """The part that cross-fitting needs."""
        return Folding(self.cv, self.seed, self.n_jobs)

    @property
    def method(self) -> Method:
        """The part that the subgroup kernel needs."""
        n_replicates = self.n_bootstrap if self.inference == "bootstrap" else None
        return Method(self.estimand, self.alternative, self.stage_adjusted, n_replicates)


@dataclass(frozen=True)
class Analysis:
    """The result of a final analysis."""

    estimate: float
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
        return {"ate_": self.estimate, "stderr_": stderr, "pvalue_": self.pvalue} | self.extras
