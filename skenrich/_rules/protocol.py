"""What the designer, the sampler, the estimator and the simulator ask of a fitted design."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pandas as pd

from skenrich._data.outcomes import Outcomes
from skenrich._subgroups.analysis import Components
from skenrich._subgroups.forecast import Forecast
from skenrich._subgroups.inference import Method
from skenrich._summary import Summary
from skenrich._typing import Array


class Enrolment(NamedTuple):
    """Per candidate: the chance of acceptance, and the chance of treatment."""

    acceptance: Array
    propensity: Array


class Population(NamedTuple):
    """Baseline subjects, with weights and their true outcome moments in each arm."""

    X: Any
    weights: Array
    means: Array
    variances: Array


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
    effect: Callable[[Any], Array]
    estimands: Callable[[], dict[str, tuple[float, Components]]]  # all of them, on demand
    attributes: dict[str, Any] = field(default_factory=dict)
    subgroups: pd.DataFrame | None = None


class Rule(Protocol):
    """A fitted design."""

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""

    @property
    def default_estimand(self) -> str:
        """What `estimand="auto"` means."""

    @property
    def acceptance_rate(self) -> float:
        """The expected share of candidates accepted."""

    @property
    def n_stage2(self) -> int:
        """The planned size of Stage 2."""

    def effect(self, X: Any) -> Array:
        """τ̂(x) from Stage 1."""

    def variances(self, X: Any) -> Array:
        """σ̂²(d, x), with a column for each arm."""

    def enrolment(self, X: Any) -> Enrolment:
        """How Stage 2 treats these candidates."""

    def strata(self, X: Any) -> Array | None:
        """The subgroup of each row, where there are subgroups."""

    def attributes(self) -> dict[str, Any]:
        """The designer's fitted attributes."""

    def state(self) -> dict[str, Any]:
        """Plain data that pins the rule down, for the manifest and the fingerprint."""

    def replay(self) -> dict[str, Any]:
        """The entries of `state` that come from fitted models, computed again."""

    def summary(self) -> Summary:
        """The plan, in words and numbers."""

    def analyse(self, X: Any, outcomes: Outcomes, options: Options) -> Analysis:
        """Analyse a finished trial that this rule enrolled."""

    def forecast(self, n_stage2: int, effect: Any, estimand: str) -> Forecast:
        """Look ahead to the final estimate, under an assumed `effect` or the interim's own."""

    def true_effect(self, population: Population, estimand: str, stage1_share: float) -> float:
        """The value of an estimand when the truth is known."""
