"""What a fitted tilt predicts for a candidate: the effect, the variances and the utility."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skenrich._data.trial import Covariates
from skenrich._kernels.forms import Constant
from skenrich._stats.arms import effect_variance, neyman_propensity
from skenrich._typing import Array
from skenrich.learners._base import predict_effect
from skenrich.learners._fitted import learned_by
from skenrich.learners._regression import Model, check_predictions


@dataclass(frozen=True)
class Utility:
    """From τ̂(x) and σ̂²(d, x) to the Stage 2 propensity and the utility ĝ(x)."""

    kind: str | Callable[..., Any]
    direction: int
    allocation: str
    stage1_propensity: float
    min_propensity: float

    @property
    def needs_variance(self) -> bool:
        """Whether screening depends on σ̂²."""
        return self.kind != "effect" or self.allocation == "neyman"

    def __call__(self, effect: Array, variances: Array, X: Covariates) -> tuple[Array, Array]:
        """The utility and the propensity. One row of `variances` serves for everyone."""
        chance: Any = self.stage1_propensity
        if self.allocation == "neyman":
            chance = neyman_propensity(variances, self.min_propensity)
        propensity = np.empty(len(effect))
        propensity[:] = chance
        benefit = self.direction * effect
        if self.kind == "effect":
            return benefit, propensity
        variance = effect_variance(variances, chance)
        if callable(self.kind):
            values = self.kind(benefit, variance + np.zeros(len(effect)), X.table)
            return check_predictions(values, len(effect), "the utility function"), propensity
        benefit /= np.sqrt(variance, out=variance)
        return benefit, propensity


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The fitted τ̂(x) and σ̂²(d, x)."""

    cate_learner: Any
    variance_model: Model
    variance_floor: Array

    def effect(self, X: Covariates) -> Array:
        """τ̂(x)."""
        return predict_effect(self.cate_learner, X)

    def variances(self, X: Covariates) -> Array:
        """σ̂²(d, x), with a column for each arm."""
        return np.asarray(self.compact_variances(X) + np.zeros((len(X), 1)))

    def compact_variances(self, X: Covariates) -> Array:
        """The same, as one row if they are constant."""
        return floored_variances(self.variance_model, self.variance_floor, X)

    @property
    def is_ours(self) -> bool:
        """Whether both are plain arrays, with no model of a user's."""
        learned = learned_by(self.cate_learner)
        return learned is not None and learned.model.is_ours and self.variance_model.is_ours


def floored_variances(model: Model, floor: Array, X: Covariates) -> Array:
    """A variance model's predictions. Most often it found nothing, and one row serves for everyone."""
    control, treated = model.estimators
    if isinstance(control, Constant) and isinstance(treated, Constant):
        model.inputs(X)  # it still checks the rows
        return np.asarray(np.maximum([[control.intercept_, treated.intercept_]], floor))
    variances = model.predict(X)
    return np.asarray(np.maximum(variances, floor, out=variances))
