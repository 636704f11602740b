"""Fitting a user's regressor or classifier, or one of our kernels, and checking what it predicts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.frozen import FrozenEstimator

from skenrich._data.encoding import Encoder
from skenrich._data.frames import take
from skenrich._data.outcomes import two_levels
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._kernels.forms import Constant, Form, Kernel, fit_mean
from skenrich._parallel import run_tasks
from skenrich._typing import Array
from skenrich.learners._foreign import require_fitted_order
from skenrich.learners._seeding import seeded

T = TypeVar("T")
# Asks for the default outcome model, where None would mean no adjustment.
RIDGE = "ridge"


class Addition(Protocol):
    """The part of a model that comes from earlier evidence."""

    @property
    def trust(self) -> float:
        """The posterior probability that the earlier evidence applies."""

    @property
    def is_ours(self) -> bool:
        """Whether the addition holds only plain arrays, and no object from a user or another library."""

    def predict(self, X: Covariates) -> Array:
        """Return the part of each prediction that the model's own estimators leave out."""


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted estimator, or one for each arm. Without an `encoder`, they take raw rows."""

    estimators: list[Any]
    encoder: Encoder | None
    name: str
    levels: tuple[float, float] | None
    borrowed: Addition | None = None

    @property
    def is_ours(self) -> bool:
        """Whether the model holds only plain arrays, and no object from a user or another library."""
        return self._has_forms and (self.borrowed is None or self.borrowed.is_ours)

    @property
    def _has_forms(self) -> bool:
        return self.levels is None and isinstance(self.estimators[0], Form)

    def inputs(self, X: Covariates) -> Any:
        """Return the rows in the form that the estimators take: encoded, or raw without an `encoder`."""
        return X.table if self.encoder is None else X.matrix(self.encoder)

    def predict(self, X: Covariates, rows: Array | None = None) -> Array:
        """Return the predictions, as (row, estimator), for all of `X` or the given `rows`."""
        seen = self.inputs(X) if rows is None else take(self.inputs(X), rows)
        if self._has_forms:
            values = np.array([form.predict(seen) for form in self.estimators])
            if self.borrowed is not None:
                values += self.borrowed.predict(X if rows is None else X.take(rows))
            return values.T
        columns = []
        for estimator in self.estimators:
            if self.levels is None or isinstance(estimator, Constant):
                values = estimator.predict(seen)
            else:
                low, high = self.levels
                values = low + (high - low) * np.asarray(estimator.predict_proba(seen))[:, 1]
            columns.append(check_predictions(values, seen.shape[0], self.name))
        return np.array(columns).T


class KernelRegressor(ABC):
    """A public regressor whose kernel can fit all the folds at once."""

    @abstractmethod
    def _kernel(self) -> Kernel:
        """Return the kernel, with this regressor's checked settings."""


def kernel_of(learner: Any) -> Kernel | None:
    """Return the kernel behind one of our regressors, or else None.

    A user's subclass gives None too, since it may have changed `fit`.
    """
    return learner._kernel() if KernelRegressor in type(learner).__bases__ else None


class Regression(NamedTuple):
    """A learner bound to some subjects' covariates and their target, ready to be fitted.

    `target` is (subject,), or has a row for each fit to come. Either `template` is a user's estimator, or
    `kernel` is one of ours.
    """

    template: Any
    kernel: Kernel | None
    X: Covariates
    target: Array
    name: str
    levels: tuple[float, float] | None

    @classmethod
    def bind(
        cls, learner: Any, default: Kernel, X: Covariates, target: Array, role: str, seed: int
    ) -> "Regression":
        """Check the learner that was given for a `role`, and bind it. None means the `default` kernel."""
        if learner is None or (
            role == "outcome_learner" and isinstance(learner, str) and learner == RIDGE
        ):
            return cls(None, default, X, target, f"the default {role}", None)
        if isinstance(learner, type) or not hasattr(learner, "fit"):
            raise TypeError(f"{role} must be an estimator instance; got {learner!r}.")
        name = describe(learner, role)
        kernel = kernel_of(learner)
        if kernel is not None:
            return cls(None, kernel, X, target, name, None)
        if isinstance(learner, FrozenEstimator):
            require_fitted_order(learner.estimator, X.names, name)
        levels = _check_classifier(learner, role, name, target) if classifies(learner) else None
        return cls(seeded(learner, seed), None, X, target, name, levels)

    def fit(self, tasks: Sequence[Sequence[Array]], n_jobs: int | None = None) -> list[Model]:
        """Fit a model for each task. A task lists masks of rows, and gets an estimator for each mask."""
        groups = [mask.nonzero()[0] for task in tasks for mask in task]
        if self.kernel is None:
            encoder = None
            fits = iter(map_quietly(self._fit_users, list(enumerate(groups)), n_jobs))
        else:
            encoder = None if self.kernel is fit_mean else self.X.encoder()
            fits = iter(self.kernel(self.X.encoding.matrix, self.target, groups))
        return [
            Model([next(fits) for _ in task], encoder, self.name, self.levels) for task in tasks
        ]

    def cross_predict(
        self, tasks: Sequence[Sequence[Array]], tests: Sequence[Array], n_jobs: int | None
    ) -> Array:
        """Fit each task, and predict its rows in `tests`, as (subject, mask). No model is kept.

        A row that is in none of the `tests` has NaN.
        """
        predictions = np.full((len(tasks[0]), len(self.X)), np.nan)
        matrix = self.X.numbers
        if self.kernel is None or matrix is None:
            for model, rows in zip(self.fit(tasks, n_jobs), tests, strict=True):
                with quiet():
                    predictions[:, rows] = model.predict(self.X, rows).T
            return predictions.T
        groups = [mask.nonzero()[0] for task in tasks for mask in task]
        forms = iter(self.kernel(matrix, self.target, groups))
        for rows in tests:
            held_out = matrix.take(rows, axis=0)
            for place in range(len(predictions)):
                predictions[place][rows] = next(forms).predict(held_out)
        return predictions.T

    def _fit_users(self, group: tuple[int, Array]) -> Any:
        index, rows = group
        estimator = clone(self.template, safe=False)
        target = self.target[rows] if self.target.ndim == 1 else self.target[index, rows]
        if self.levels is not None:
            if target.min() == target.max():
                return Constant(float(target[0]))  # classifiers refuse a single class
            target = (target == self.levels[1]).astype(int)
        estimator.fit(take(self.X.table, rows), target)
        return estimator


def map_quietly(function: Callable[[Any], T], items: Sequence[Any], n_jobs: int | None) -> list[T]:
    """Call `function` on each fold. Labels unseen in training are routine there, so it is quiet."""

    def quietly(item: Any) -> T:
        with quiet():
            return function(item)

    return list(run_tasks(quietly, items, n_jobs))


def arms(treatment: Array, rows: Array | bool = True) -> list[Array]:
    """Return masks of the control and the treated subjects among `rows`, to fit each arm apart."""
    return [rows & ~treatment, rows & treatment]


def _check_classifier(learner: Any, role: str, name: str, target: Array) -> tuple[float, float]:
    if role != "outcome_learner":
        raise TypeError(
            f"{name} is a classifier, but must be a regressor. A classifier can model a binary "
            "outcome, as outcome_learner= or inside TLearner."
        )
    if not hasattr(learner, "predict_proba"):
        raise TypeError(f"{name} has no predict_proba; hard labels would hide the effect.")
    levels = two_levels(target)
    if levels is None:
        raise ValueError(f"{name} is a classifier, but the outcome is not binary.")
    return levels


def classifies(learner: Any) -> bool:
    """Return whether a learner is a classifier."""
    tagged = isinstance(learner, BaseEstimator) and is_classifier(learner)
    return bool(tagged or hasattr(learner, "predict_proba"))


def is_search(estimator: Any) -> bool:
    """Return whether an estimator searches over another one, as `GridSearchCV` does."""
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


def describe(learner: Any, role: str) -> str:
    """Return the name by which messages refer to a learner: its role and its class."""
    steps = [step for _, step in getattr(learner, "steps", [])]
    inner = f" ending in {type(steps[-1]).__name__}" if steps else ""
    return f"{role} ({type(learner).__name__}{inner})"


def check_predictions(values: Any, n_rows: int, name: str) -> Array:
    """Return the predictions as shape (n_rows,). Raise unless there is one finite number for each row."""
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
