"""The columns and the arms that a model from another library was fitted on."""

import inspect
from typing import Any

import numpy as np

from skenrich._data.arms import usual_control
from skenrich._data.labels import clean_label
from skenrich._data.problems import listing, warn

_BY_A_FUNCTION = (
    "give BorrowingLearner the function lambda X: model.effect(X, T0=control, T1=treated)."
)


def positional_names(model: Any, columns: list[Any]) -> list[Any] | None:
    """Return the training columns of a model that keeps their names but reads X by position.

    econml, LightGBM and statsmodels do so. A name is spelt as it is among `columns`, if it is there.
    The result is None for any other model, and for one that was fitted on an array.
    """
    model = getattr(model, "best_estimator_", model)
    libraries = _libraries_of(model)
    if "econml" in libraries:
        return _unless_made_up(_econml_names(model), "X{}", columns)
    if "lightgbm" in libraries:
        names = model.feature_name() if hasattr(model, "feature_name") else model.feature_name_
        return _unless_made_up([_as_spelt(name, columns) for name in names], "Column_{}", columns)
    if "statsmodels" in libraries and hasattr(model, "model"):
        names = getattr(model.model.data.orig_exog, "columns", None)
        # A formula looks its columns up by name.
        return None if names is None or getattr(model.model, "formula", None) else list(names)
    return None


def owner_of_method(function: Any) -> Any:
    """Return the model in place of its own `effect` or `predict`, if that reads X by position.

    Only the model knows its columns and its arms. Anything else is returned as it is.
    """
    if not inspect.ismethod(function):
        return function
    owner = function.__self__
    predicts = function.__name__ == ("effect" if hasattr(owner, "effect") else "predict")
    is_positional = _libraries_of(owner) & {"econml", "lightgbm", "statsmodels"}
    return owner if predicts and is_positional else function


def _libraries_of(model: Any) -> set[str]:
    """Return the packages that define the model's class and its bases, without importing any."""
    return {base.__module__.split(".")[0] for base in type(model).__mro__}


def _econml_names(model: Any) -> list[Any] | None:
    """Return the names of the inputs. A subclass's method would name the featurizer's outputs."""
    owners = [base for base in type(model).__mro__ if "cate_feature_names" in vars(base)]
    return vars(owners[-1])["cate_feature_names"](model) if owners else None


def _unless_made_up(names: list[Any] | None, pattern: str, columns: list[Any]) -> list[Any] | None:
    """Return None for the names that a library gives an array's columns, unless X has them too."""
    if names is None:
        return None
    is_default = list(names) == [pattern.format(place) for place in range(len(names))]
    return None if is_default and not set(names) <= set(columns) else list(names)


def _as_spelt(name: str, columns: list[Any]) -> Any:
    """Return the column that LightGBM stored as `name`: it turns each space into an underscore."""
    matches = [column for column in columns if str(column).replace(" ", "_") == name]
    if len(matches) > 1:
        raise ValueError(
            f"LightGBM has one name, {name!r}, for the columns {listing(matches)}. Rename the one "
            "that the model was not fitted on."
        )
    return matches[0] if matches else name


def require_fitted_order(model: Any, columns: list[Any], name: str) -> None:
    """Raise if a model that reads X by position had any of these columns in another place."""
    fitted = positional_names(model, columns) or []
    if any(x in columns and columns.index(x) != place for place, x in enumerate(fitted)):
        raise ValueError(
            f"X has the columns {listing(columns, 30)}, but {name} was fitted on "
            f"{listing(fitted, 30)}. Pass them in that order."
        )


def econml_effect(model: Any, table: Any) -> Any:
    """Return a fitted econml estimator's effect for each row: its treated arm minus its control."""
    arms = _arms_of(model)
    if not arms or {0, 1} <= set(arms):
        return model.effect(np.array(table))
    control = usual_control([clean_label(arm) for arm in arms])
    first, second = arms[::-1] if clean_label(arms[1]) == control else arms
    return model.effect(np.array(table), T0=first, T1=second)


def check_econml_arms(model: Any, name: str) -> None:
    """Raise if `econml_effect` cannot choose two arms, and warn if its choice may be the wrong one."""
    arms = _arms_of(model)
    if len(arms) > 2 and not {0, 1} <= set(arms):
        raise ValueError(
            f"There are more than two arms in {name}: {listing(arms)}. To choose two, {_BY_A_FUNCTION}"
        )
    if len(arms) > 2:
        warn(
            f"The arms in {name} are {listing(arms)}, and its effect of 1 against 0 is used. To "
            f"choose other arms, {_BY_A_FUNCTION}"
        )
    is_declared = not isinstance(getattr(model, "categories", "auto"), str)
    if len(arms) == 2 and not is_declared and usual_control(list(map(clean_label, arms))) is None:
        warn(
            f"The arms in {name} are {listing(arms)}, and the first is taken as the control, as econml "
            f"takes it. If that is right, fit the model with categories={arms!r} to say so. If not, "
            f"{_BY_A_FUNCTION}"
        )


def _arms_of(model: Any) -> list[Any]:
    """Return the labels of a discrete treatment, in econml's order; none for a continuous one."""
    categories = getattr(getattr(model, "transformer", None), "categories_", None)
    return [] if categories is None else list(categories[0].tolist())
