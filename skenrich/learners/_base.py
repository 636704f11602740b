"""The scikit-learn conventions that every estimator in the package shares."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from skenrich._data.frames import as_table, take
from skenrich._data.outcome_input import read_outcomes, read_weights
from skenrich._data.outcomes import Outcomes
from skenrich._data.trial import Covariates, Trial, read_trial
from skenrich._typing import Array
from skenrich.learners._crossfit import OWN_FOLDING, held_out_scores
from skenrich.learners._fitted import (
    Learned,
    ModelHolder,
    TableEstimator,
    TableReader,
    read_new,
    restore,
)
from skenrich.learners._missing import after_weighting, completed
from skenrich.learners._regression import Model, check_predictions, describe

_ROUTED = {"treatment": True, "stage": True, "propensity": True}


class TrialReader(TableReader):
    """An estimator whose `y` holds each subject's arm as well as their outcome."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = _ROUTED

    def _read_outcomes(self, X: Any, y: Any, *columns: Any) -> Outcomes:
        return read_outcomes(X, y, *columns)

    def _read_trial(self, X: Any, y: Any, *columns: Any) -> Trial:
        table = as_table(X)
        return read_trial(table, self._read_outcomes(table, y, *columns))


class TrialEstimator(TableEstimator, TrialReader):
    """An estimator of a trial whose `predict` gives the CATE τ̂(x)."""

    __metadata_request__score: ClassVar[dict[str, bool]] = _ROUTED

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the score is not an R²
        return tags

    def predict(self, X: Any) -> Array:
        """Estimate the treatment effect τ̂(x), treated minus control.

        For times with events it is a difference in log-rank scores, which is positive for a longer
        time, and not a hazard ratio. With a horizon, it is a difference in restricted means.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates, with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_subjects,)
            The estimated effects.
        """
        return self._effect(read_new(self, X))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        treatment: Any = None,
        stage: Any = None,
        propensity: Any = None,
    ) -> float:
        """Score τ̂(x) on held-out subjects; greater is better.

        The score is the mean of 2 φ τ̂ − τ̂², where φ is the AIPW score of the scored rows. It
        estimates E[τ²] minus the mean squared error of τ̂, so predicting no effect scores zero.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, as in `fit`.
        sample_weight : array-like of shape (n_subjects,), optional
            Weights for the mean.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        float
            The score, in squared units of the outcome.
        """
        trial = read_scored(self, read_new(self, X), y, treatment, stage, propensity)
        X, scores, weights = held_out(self, trial, sample_weight)
        effect = self._effect(X)
        return float(np.average(effect * (2 * scores - effect), weights=weights))

    @abstractmethod
    def _effect(self, X: Covariates) -> Array:
        """Return the estimated CATE τ̂(x), for rows whose columns have been checked."""

    def _strata(self, X: Covariates) -> Array | None:
        """Return the subgroup of each row, or None if the estimator has no subgroups."""
        return None

    def _with_propensity(self, trial: Trial) -> Trial:
        return trial.with_stage1_propensity().require_propensity()


def read_scored(estimator: TrialEstimator, X: Covariates, y: Any, *columns: Any) -> Trial:
    """Read `y` and join it to the checked covariates, as a trial on which to score a fitted estimator."""
    return Trial.of(X, estimator._read_outcomes(X.table, y, *columns))


def predict_effect(learner: Any, X: Covariates) -> Array:
    """Return any fitted learner's CATE τ̂(x), for rows whose columns the caller has checked."""
    if isinstance(learner, TrialEstimator):
        return learner._effect(X)
    return check_predictions(learner.predict(X.table), len(X), describe(learner, "cate_learner"))


def held_out(
    estimator: TrialEstimator, trial: Trial, sample_weight: Any = None
) -> tuple[Covariates, Array, Array]:
    """Return the covariates, AIPW scores and sample weights of the held-out subjects with outcomes.

    Under `missing="weight"`, missing outcomes are first filled in by inverse probability weighting.
    """
    weights = read_weights(sample_weight, trial)
    trial = estimator._with_propensity(trial)
    missing = getattr(estimator, "missing", "raise")
    if missing == "weight":
        trial = completed(trial, missing, None, OWN_FOLDING, estimator._strata(trial.X))
    missing, _ = after_weighting(missing, None)
    rows = np.flatnonzero(trial.observed(missing, varying=False))
    trial = Trial.of(Covariates(take(trial.X.table, rows)), trial.take(rows))
    return trial.X, held_out_scores(trial, estimator._strata(trial.X)), weights[rows]


class EffectLearner(TrialEstimator, ModelHolder):
    """A learner of the CATE τ(x) from one randomised sample."""

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Learn the treatment effect.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, a DataFrame with the same columns, or
            a plain outcome.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted learner.
        """
        trial = self._with_propensity(self._read_trial(X, y, treatment, stage, propensity))
        trial = trial.followed_within(None)
        observed = trial.observed(self.missing, varying=False)
        learned = self._learn(trial, observed)
        return restore(self, Learned(trial.X.names, int((~observed).sum()), learned))

    @abstractmethod
    def _learn(self, trial: Trial, observed: Array) -> Model:
        """Fit and return the effect model, from the subjects whose outcomes are `observed`."""
