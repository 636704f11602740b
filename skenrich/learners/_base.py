"""The scikit-learn conventions that every estimator in the package shares."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skenrich._data.frames import as_table, check_columns, column_names, take
from skenrich._data.outcomes import Outcomes, read_outcomes, read_weights
from skenrich._typing import Array
from skenrich.learners._crossfit import held_out_scores

_ROUTED = {"treatment": True, "stage": True, "propensity": True}


class TrialEstimator(RegressorMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """An estimator whose `y` carries the arm, and whose `predict` gives τ̂(x)."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = _ROUTED
    __metadata_request__score: ClassVar[dict[str, bool]] = _ROUTED

    _columns: list[Any]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the score is not an R²
        return tags

    def predict(self, X: Any) -> Array:
        """Estimate the treatment effect τ̂(x), treated minus control.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates, with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_subjects,)
            The estimated effects.
        """
        return self._effect(self._read_new(X))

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
        X = self._read_new(X)
        outcomes = self._read_outcomes(X, y, treatment, stage, propensity)
        X, scores, weights = self._held_out(X, outcomes, sample_weight)
        effect = self._effect(X)
        return float(np.average(effect * (2 * scores - effect), weights=weights))

    def _held_out(self, X: Any, outcomes: Outcomes, sample_weight: Any) -> tuple[Any, Array, Array]:
        """The rows that have outcomes, with their φ and their weights."""
        weights = read_weights(sample_weight, outcomes)
        outcomes = self._with_propensity(X, outcomes)
        rows = np.flatnonzero(outcomes.observed(getattr(self, "missing", "raise"), varying=False))
        X = take(X, rows)
        return X, held_out_scores(X, outcomes.take(rows), self._strata(X)), weights[rows]

    @abstractmethod
    def _effect(self, X: Any) -> Array:
        """τ̂ for checked rows."""

    def _strata(self, X: Any) -> Array | None:
        """The subgroup of each row, where there are subgroups."""
        return None

    def _with_propensity(self, X: Any, outcomes: Outcomes) -> Outcomes:
        return outcomes.with_stage1_propensity().require_propensity()

    def _read_outcomes(self, X: Any, y: Any, *columns: Any) -> Outcomes:
        return read_outcomes(X, y, *columns)

    def _read_new(self, X: Any) -> Any:
        check_is_fitted(self)
        X = as_table(X)
        check_columns(X, self._columns, type(self).__name__)
        return X

    def _publish(self, columns: list[Any], **fitted: Any) -> None:
        """Replace the fitted state in one step, so that a failed `fit` changes nothing."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.__dict__.update(fitted, _columns=columns, n_features_in_=len(columns))
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)


class EffectLearner(TrialEstimator):
    """A learner of τ(x) from one randomised sample."""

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
        X = as_table(X)
        outcomes = self._with_propensity(X, self._read_outcomes(X, y, treatment, stage, propensity))
        observed = outcomes.observed(self.missing, varying=False)
        fitted = self._learn(X, outcomes, observed)
        self._publish(column_names(X), n_missing_=int((~observed).sum()), **fitted)
        return self

    @abstractmethod
    def _learn(self, X: Any, outcomes: Outcomes, observed: Array) -> dict[str, Any]:
        """The fitted attributes."""
