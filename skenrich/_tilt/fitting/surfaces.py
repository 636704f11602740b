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
    """The map from the CATE τ̂(x) and the variances σ̂²(d, x) to the utility ĝ(x) and the propensity.

    With the benefit b = direction × τ̂, the utility is b for "effect", b / √V(x) for "standardized"
    (Shao, Gong, Shen and Wei, Section 4.2), or a user's function of b, V and the covariates.
    """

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
        """Return the utility and the next stage's propensity, each of shape (subject,).

        `variances` has shape (subject, 2), or (1, 2) if one row serves for everyone.
        """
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
    """The fitted models of the CATE τ̂(x) and of each arm's outcome variance σ̂²(d, x)."""

    cate_learner: Any
    variance_model: Model
    variance_floor: Array

    def effect(self, X: Covariates) -> Array:
        """Return the predicted CATE τ̂(x), with shape (subject,)."""
        return predict_effect(self.cate_learner, X)

    def variances(self, X: Covariates) -> Array:
        """Return the predicted variances σ̂²(d, x), with shape (subject, 2)."""
        return np.asarray(self.compact_variances(X) + np.zeros((len(X), 1)))

    def compact_variances(self, X: Covariates) -> Array:
        """Return σ̂²(d, x) with shape (subject, 2), or (1, 2) if it does not depend on x."""
        return floored_variances(self.variance_model, self.variance_floor, X)

    @property
    def is_ours(self) -> bool:
        """Whether both models are plain arrays, with no estimator of a user's."""
        learned = learned_by(self.cate_learner)
        return learned is not None and learned.model.is_ours and self.variance_model.is_ours


def floored_variances(model: Model, floor: Array, X: Covariates) -> Array:
    """Return a variance model's predictions, raised to each arm's `floor`, with shape (subject, 2).

    Most often the model is constant in both arms, and a single row then serves for everyone.
    """
    control, treated = model.estimators
    if isinstance(control, Constant) and isinstance(treated, Constant):
        model.inputs(X)  # called only to validate the rows
        return np.asarray(np.maximum([[control.intercept_, treated.intercept_]], floor))
    variances = model.predict(X)
    return np.asarray(np.maximum(variances, floor, out=variances))
