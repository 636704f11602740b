"""Fitting a user's regressor or classifier, or a default, and checking what it predicts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.dummy import DummyRegressor

from skenrich._data.encoding import Encoder
from skenrich._data.frames import take
from skenrich._data.outcomes import two_levels
from skenrich._typing import Array


@dataclass(frozen=True)
class Model:
    """One fitted estimator, or one for each arm."""

    estimators: list[Any]
    encoder: Encoder | None
    name: str
    levels: tuple[float, float] | None

    def predict(self, X: Any) -> Array:
        """A column of predictions for each estimator."""
        return self.predict_prepared(X if self.encoder is None else self.encoder.transform(X))

    def predict_prepared(self, X: Any) -> Array:
        """The same, for rows of `Regression.X`."""
        columns = []
        for estimator in self.estimators:
            if self.levels is None or isinstance(estimator, DummyRegressor):
                values = estimator.predict(X)
            else:
                low, high = self.levels
                values = low + (high - low) * np.asarray(estimator.predict_proba(X))[:, 1]
            columns.append(check_predictions(values, X.shape[0], self.name))
        return np.array(columns).T


class Regression:
    """A learner bound to some rows of a table. A default sees them encoded, a user's as they came."""

    def __init__(
        self,
        learner: Any,
        default: Any,
        X: Any,
        rows: Array,
        target: Array,
        *,
        role: str,
        seed: int,
    ) -> None:
        self.encoder = Encoder(X) if learner is None else None
        self.X = take(X if self.encoder is None else self.encoder.transform(X), rows)
        self.target, self.levels = target, None
        self.name = f"the default {role}" if learner is None else describe(learner, role)
        if learner is not None:
            if isinstance(learner, type) or not hasattr(learner, "fit"):
                raise TypeError(f"{role} must be an estimator instance; got {learner!r}.")
            if classifies(learner):
                self.levels = self._check_classifier(learner, role)
        self.template = default if learner is None else seeded(learner, seed)

    def _check_classifier(self, learner: Any, role: str) -> tuple[float, float]:
        if role != "outcome_learner":
            raise TypeError(
                f"{self.name} is a classifier, but must be a regressor. A classifier can model a "
                "binary outcome, as outcome_learner= or inside TLearner."
            )
        if not hasattr(learner, "predict_proba"):
            raise TypeError(f"{self.name} has no predict_proba; hard labels would hide the effect.")
        levels = two_levels(self.target)
        if levels is None:
            raise ValueError(f"{self.name} is a classifier, but the outcome is not binary.")
        return levels

    def fit(self, *groups: Array) -> Model:
        """Fit one estimator on each group of rows, given as masks."""
        estimators = []
        for rows in map(np.flatnonzero, groups):
            estimator, target = clone(self.template, safe=False), self.target[rows]
            if self.levels is not None and target.min() == target.max():
                estimator = DummyRegressor()  # classifiers refuse a single class
            elif self.levels is not None:
                target = (target == self.levels[1]).astype(int)
            estimator.fit(take(self.X, rows), target)
            estimators.append(estimator)
        return Model(estimators, self.encoder, self.name, self.levels)

    def fit_arms(self, treatment: Array, rows: Array | bool = True) -> Model:
        """Fit the control arm and the treated arm apart."""
        return self.fit(rows & ~treatment, rows & treatment)


def classifies(learner: Any) -> bool:
    """Whether a learner is a classifier."""
    tagged = isinstance(learner, BaseEstimator) and is_classifier(learner)
    return bool(tagged or hasattr(learner, "predict_proba"))


def is_search(estimator: Any) -> bool:
    """Whether an estimator searches over another one, as `GridSearchCV` does."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def describe(learner: Any, role: str) -> str:
    """How messages name a learner."""
    steps = [step for _, step in getattr(learner, "steps", [])]
    inner = f" ending in {type(steps[-1]).__name__}" if steps else ""
    return f"{role} ({type(learner).__name__}{inner})"


def seeded(learner: Any, seed: int) -> Any:
    """An unfitted copy, in which every unset `random_state` has been set."""
    learner = clone(learner, safe=False)
    if hasattr(learner, "get_params"):
        unset = [
            name
            for name, value in learner.get_params().items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        if unset:
            learner.set_params(**dict.fromkeys(unset, seed % 2**31))
    return learner


def check_predictions(values: Any, n_rows: int, name: str) -> Array:
    """One finite number for each row."""
    values = np.asarray(values, dtype=float)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"The output of {name} has the shape {values.shape} for {n_rows:,} rows; it must be one "
            "number per row."
        )
    finite = np.isfinite(values)
    if not finite.all():
        raise ValueError(
            f"The output of {name} is NaN or infinite for {np.sum(~finite):,} of {n_rows:,} rows. "
            "Check how it handles missing or unusual covariates."
        )
    return np.asarray(values.reshape(n_rows))
