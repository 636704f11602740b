"""The fitted state of our estimators, and how the rest of the package reads and restores it."""

import copy
from abc import ABC
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skenrich._data.frames import as_table, check_columns
from skenrich._data.retyping import typed_like
from skenrich._data.trial import Covariates
from skenrich.learners._regression import Model, kernel_of

M = TypeVar("M", bound="ModelHolder")


class TableReader(BaseEstimator, ABC):  # type: ignore[misc]
    """An estimator that takes raw frames, and remembers their columns."""

    _columns: list[Any]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _publish(self, columns: list[Any], **fitted: Any) -> None:
        """Replace the fitted state in one step, so that a failed `fit` changes nothing."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.__dict__.update(fitted, _columns=columns, n_features_in_=len(columns))
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)


class TableEstimator(RegressorMixin, TableReader):  # type: ignore[misc]
    """A `TableReader` that predicts a number for each new row."""

    def _example_rows(self) -> Any:
        """Return some rows with the types seen in `fit`, or None if the estimator keeps none."""
        return None


def fitted_columns(estimator: TableEstimator) -> list[Any]:
    """Return the names, or positions, of the columns seen in `fit`. Raise if there was no fit."""
    if "_columns" not in vars(estimator):
        check_is_fitted(estimator)
    return estimator._columns


def read_new(estimator: TableEstimator, X: Any) -> Covariates:
    """Check new rows against those that the estimator was fitted on, and give them the same types."""
    fitted = fitted_columns(estimator)
    table = as_table(X)
    check_columns(table, fitted, type(estimator).__name__)
    return typed_like(table, estimator._example_rows())


class Learned(NamedTuple):
    """All that a fitted learner holds. A plain regressor has no `n_missing`."""

    columns: list[Any]
    n_missing: int | None
    model: Model


class ModelHolder(TableEstimator):
    """An estimator whose fit is one model."""

    _learned: Learned

    def _attributes(self, learned: Learned) -> dict[str, Any]:
        """Return the public fitted attributes, by name, that expose the `learned` model."""
        return {}


def learned_by(learner: Any) -> Learned | None:
    """Return the fitted state of one of our learners; None for anything else."""
    return vars(learner).get("_learned") if isinstance(learner, ModelHolder) else None


def restore(learner: M, learned: Learned) -> M:
    """Give `learner` this fitted state, in place, and return it."""
    counts = {} if learned.n_missing is None else {"n_missing_": learned.n_missing}
    learner._publish(learned.columns, _learned=learned, **counts, **learner._attributes(learned))
    return learner


def as_estimators(template: Any, learned: Learned) -> list[Any]:
    """Return the model's estimators, with each kernel fit wrapped in a fitted copy of `template`.

    They are returned as they are unless `template` is one of our kernel regressors.
    """
    if kernel_of(template) is None:
        return learned.model.estimators
    models = (replace(learned.model, estimators=[form]) for form in learned.model.estimators)
    return [restore(copy.copy(template), Learned(learned.columns, None, model)) for model in models]
