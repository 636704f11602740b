"""Learning the utility g(x) from Stage 1, in sample and out of fold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

from skenrich._data.frames import take
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import quiet, warn
from skenrich._subgroups.cells import Cells, effect_variance, neyman_propensity
from skenrich._tilt.calibration import carry_over
from skenrich._typing import Array
from skenrich.learners._base import TrialEstimator
from skenrich.learners._crossfit import Folds, Split, aipw_scores, residuals
from skenrich.learners._defaults import ResidualSpread
from skenrich.learners._econml import EconMLLearner, is_econml
from skenrich.learners._meta import DRLearner, score_regression
from skenrich.learners._regression import Model, check_predictions, describe, is_search, seeded

# σ̂²(d, x) stays above this share of the arm's mean squared residual, since g divides by it.
_VARIANCE_FLOOR = 0.05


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

    def __call__(self, effect: Array, variances: Array, X: Any) -> tuple[Array, Array]:
        """The utility and the propensity."""
        propensity = np.broadcast_to(self.stage1_propensity, effect.shape)
        if self.allocation == "neyman":
            propensity = neyman_propensity(variances, self.min_propensity)
        benefit = self.direction * effect
        if self.kind == "effect":
            return benefit, propensity
        variance = effect_variance(variances, propensity)
        if callable(self.kind):
            values = self.kind(benefit, variance, X)
            return check_predictions(values, len(effect), "the utility function"), propensity
        benefit /= np.sqrt(variance, out=variance)
        return benefit, propensity


@dataclass(frozen=True)
class Surfaces:
    """The fitted τ̂(x) and σ̂²(d, x)."""

    cate_learner: Any
    variance_model: Model
    variance_floor: Array

    def effect(self, X: Any) -> Array:
        """τ̂(x)."""
        return predict_effect(self.cate_learner, X)

    def variances(self, X: Any) -> Array:
        """σ̂²(d, x), with a column for each arm."""
        variances = self.variance_model.predict(X)
        return np.asarray(np.maximum(variances, self.variance_floor, out=variances))


class Learned(NamedTuple):
    """The fitted surfaces, and for each Stage 1 subject what a new candidate like them would get."""

    surfaces: Surfaces
    utility: Array
    fold_utility: Array  # as the folds gave it: free of the subject's own outcome
    scores: Array
    variance: Array


def learn(
    folds: Folds, utility: Utility, cate_learner: Any, outcome_learner: Any, variance_learner: Any
) -> Learned:
    """Fit the surfaces on all of Stage 1, and again without each fold."""
    X, outcomes, treatment = folds.X, folds.outcomes, folds.outcomes.treatment
    means = folds.outcome_means(outcome_learner)
    scores, squares = aipw_scores(outcomes, means), residuals(outcomes, means) ** 2
    effects = EffectFitter(cate_learner, folds, scores)
    with quiet():
        spread = folds.regression(variance_learner, ResidualSpread(), squares, "variance_learner")
    floor = _variance_floor(outcomes, squares)

    def fold_utility(split: Split) -> Array:
        training = split.training
        variances = spread.fit_arms(treatment, training).predict_prepared(spread.X)
        return utility(effects.predict_from(training), np.maximum(variances, floor), X)[0]

    surfaces = Surfaces(effects.fit(outcome_learner), spread.fit_arms(treatment), floor)
    variances = surfaces.variances(X)
    final, propensity = utility(surfaces.effect(X), variances, X)
    raw, carried = np.empty(len(final)), np.empty(len(final))
    for (training, held), values in folds.map(fold_utility):
        raw[held] = values[held]
        carried[held] = carry_over(values[held], values[training], final[training], final[held])
    return Learned(surfaces, carried, raw, scores, effect_variance(variances, propensity))


def _variance_floor(outcomes: Outcomes, squares: Array) -> Array:
    mean_square = np.bincount(outcomes.treatment, squares) / np.bincount(outcomes.treatment)
    floor = np.maximum(_VARIANCE_FLOOR * mean_square, 1e-12 * outcomes.outcome.var())
    return np.asarray(np.maximum(floor, borrowed_variance(outcomes)))


def borrowed_variance(outcomes: Outcomes) -> Array:
    """The shrunken variance of an arm whose outcome is constant, with a warning; else zero."""
    arms = Cells.from_rows(outcomes.treatment.astype(int), outcomes.outcome, 1)
    constant = arms.squares[0, 0] == 0
    if constant.any():
        warn(
            f"The outcome has zero variance (no events, say) in the "
            f"{'treated' if constant[1] else 'control'} arm. That variance is shrunk towards the "
            "overall variance."
        )
    return np.asarray(constant * arms.variance()[0, 0])


class EffectFitter:
    """Fits whatever was given as `cate_learner`, on all subjects or on a fold's training rows."""

    def __init__(self, learner: Any, folds: Folds, scores: Array) -> None:
        self.learner, self.folds = learner, folds
        self.template = _as_effect_learner(learner)
        if self.template is None:
            self.regression = score_regression(learner, folds, scores, "cate_learner")

    def fit(self, outcome_learner: Any) -> Any:
        """A fitted estimator whose `predict` gives τ̂(x)."""
        if self.template is None:
            wrapper = DRLearner(self.learner, outcome_learner=outcome_learner)
            return wrapper._adopt(self.folds.source, self.regression)
        return self._fit_rows(np.arange(len(self.folds.rows)))

    def predict_from(self, training: Array) -> Array:
        """τ̂ for every row, learned from the training rows."""
        if self.template is None:
            return self.regression.fit(training).predict_prepared(self.regression.X)[:, 0]
        return predict_effect(self._fit_rows(np.flatnonzero(training)), self.folds.X)

    def _fit_rows(self, rows: Array) -> Any:
        learner = seeded(self.template, self.folds.seed)
        return learner.fit(take(self.folds.X, rows), self.folds.outcomes.take(rows).pack())


def predict_effect(learner: Any, X: Any) -> Array:
    """A fitted learner's τ̂(x), checked."""
    if isinstance(learner, TrialEstimator):
        return learner._effect(X)  # the caller has checked the columns
    return check_predictions(learner.predict(X), X.shape[0], describe(learner, "cate_learner"))


def _as_effect_learner(learner: Any) -> Any:
    """An estimator that takes the packed `y`, or None if this is an ordinary regressor."""
    if isinstance(learner, TrialEstimator):
        return learner
    if is_econml(learner):
        return EconMLLearner(learner)
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        last = _as_effect_learner(last)
        return None if last is None else Pipeline([*learner.steps[:-1], (name, last)])
    if is_search(learner) and _as_effect_learner(learner.estimator) is not None:
        return learner
    return None
