"""A fitted model, or a function, as earlier evidence; and what a fit keeps of what it borrowed."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skenrich._data.frames import is_frame, select, take
from skenrich._data.problems import listing, warn
from skenrich._data.trial import Covariates
from skenrich._typing import Array
from skenrich.learners._base import TrialEstimator, predict_effect
from skenrich.learners._econml import is_econml
from skenrich.learners._fitted import TableEstimator, fitted_columns, learned_by
from skenrich.learners._foreign import (
    check_econml_arms,
    econml_effect,
    owner_of_method,
    positional_names,
)
from skenrich.learners._regression import check_predictions, classifies, describe

# Some models predict in single precision.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Borrowed:
    """What a fit keeps of the evidence that it borrowed.

    `trust` is the posterior probability that the evidence applies. Any earlier `model` is multiplied by
    `slope`, and reads the columns at `positions`.
    """

    trust: float
    slope: float = 0.0
    model: Any = None
    positions: list[int] | None = None  # None for all the columns

    @property
    def is_ours(self) -> bool:
        """Whether there is no earlier model, or it is one of ours that holds only plain arrays."""
        learned = learned_by(self.model)
        return self.model is None or (learned is not None and learned.model.is_ours)

    def predict(self, X: Covariates) -> Array:
        """Return the earlier model's part of each row's effect; zeros if there is no model."""
        if self.model is None:
            return np.zeros(len(X))
        return self.slope * predict_earlier(self.model, X, self.positions)


def is_fitted_model(model: Any) -> bool:
    """Return whether a scikit-learn or econml estimator has been fitted."""
    if isinstance(model, type):
        return False
    if is_econml(model) and hasattr(model, "cate_treatment_names"):
        with suppress(AttributeError):  # econml has no other way to say
            return model.cate_treatment_names() is not None
        return False
    try:
        check_is_fitted(model)
    except (NotFittedError, TypeError, AttributeError):
        return False
    return True


def read_model(earlier: Any) -> Any:
    """Return the earlier model or function, unwrapped. Raise if it cannot predict treatment effects."""
    model = earlier.estimator if isinstance(earlier, FrozenEstimator) else earlier
    name = describe(model, "earlier")
    if isinstance(model, type) or not (
        callable(model) or hasattr(model, "predict") or is_econml(model)
    ):
        raise TypeError(
            "earlier must be a pair (X, y), a fitted model of the treatment effect, or a function of "
            f"X; got {type(earlier).__name__}."
        )
    if classifies(model):
        raise TypeError(
            f"{name} is a classifier, but must predict the treatment effect. Give a function that "
            "returns the difference between the arms' probabilities."
        )
    model = owner_of_method(model)
    can_tell = hasattr(model, "__sklearn_tags__") or is_econml(model)
    if can_tell and not is_fitted_model(model):
        raise NotFittedError(
            f"{name} is not fitted. Fit it on the earlier trial, or give that trial."
        )
    if is_econml(model):
        check_econml_arms(model, "the earlier model")
    return model


def columns_for(model: Any, X: Covariates) -> list[int] | None:
    """Return the positions in X of the columns that a model was fitted on, in the model's order.

    The model may know only some of the columns. None means that it takes X as it stands.
    """
    names = positional_names(model, X.names)
    if names is not None and _are_unnamed(X, names):
        warn(
            f"The earlier model was fitted on the columns {listing(names)}, but those of X have no "
            "names. They are read in that order. Give X as a frame, to have them matched by name."
        )
        return None
    if names is None:
        names = getattr(model, "feature_names_in_", None)
    if names is None:
        n_own = len(fitted_columns(model)) if isinstance(model, TableEstimator) else len(X.names)
        if n_own != len(X.names):
            raise ValueError(
                f"The earlier model takes {n_own} columns, but X has {len(X.names)}. Fit it on a frame, "
                "so that they are matched by name."
            )
        return None
    absent = [name for name in names if name not in X.names]
    if absent:
        raise ValueError(
            f"The earlier model needs the columns {listing(absent)}, which X lacks; it has "
            f"{listing(X.names)}. After a pipeline's steps, the model must take their output."
        )
    return [X.names.index(name) for name in names]


def _are_unnamed(X: Covariates, names: list[Any]) -> bool:
    """Return whether X has as many columns as there are `names`, but only numbers for them."""
    return X.names == list(range(len(names))) and set(names) != set(X.names)


def require_row_by_row(
    model: Any, X: Covariates, positions: list[int] | None, together: Array
) -> None:
    """Raise if a subject's predicted effect depends on the other rows, which screening cannot allow.

    `together` has the predictions for all of `X` at once. The least and the greatest are checked alone.
    """
    for row in sorted({int(together.argmin()), int(together.argmax())}):
        (alone,) = predict_earlier(model, Covariates(take(X.table, np.array([row]))), positions)
        if abs(alone - together[row]) > _ROUNDING * np.abs(together).max():
            raise ValueError(
                f"The earlier model gives a subject the effect {together[row]:.4g} among the others, but "
                f"{alone:.4g} alone. It must depend on each row alone: no ranks, means or random draws."
            )


def predict_earlier(model: Any, X: Covariates, positions: list[int] | None) -> Array:
    """Return the earlier model's effect for each row, from the columns of `X` at `positions`."""
    if positions is not None and positions != list(range(len(X.names))):
        X = Covariates(select(X.table, positions))
    learned = learned_by(model)
    if isinstance(model, TrialEstimator):
        return predict_effect(model, X)
    if learned is not None:
        return learned.model.predict(X)[:, 0]
    table = X.table
    if is_econml(model) and hasattr(model, "effect"):
        values = econml_effect(model, table)
    elif hasattr(model, "predict"):
        takes_arrays = hasattr(model, "n_features_in_") and positions is None and is_frame(table)
        values = model.predict(np.asarray(table) if takes_arrays else table)
    else:
        values = model(table)
    return check_predictions(values, len(X), "the earlier model")
