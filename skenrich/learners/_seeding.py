"""Seeds for whatever a user's learner or splitter leaves unseeded."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator


def seeded(learner: Any, seed: int) -> Any:
    """An unfitted copy, in which every unset `random_state` has been set, however nested."""
    learner = clone(learner, safe=False)
    _seed_in_place(learner, seed % 2**31)
    return learner


def set_aside(setting: Any) -> Any:
    """A setting as it is now, which a later change to the user's own object cannot reach."""
    if is_model(setting) or isinstance(setting, list | dict | np.ndarray | pd.Series):
        return clone(setting, safe=False)
    return setting


def is_model(value: Any) -> bool:
    """Whether a value is an instance of a scikit-learn estimator."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_splitter(value: Any) -> bool:
    """Whether a value is a cross-validation splitter."""
    return hasattr(value, "split") and not isinstance(value, str | bytes | type)


def _seed_in_place(value: Any, seed: int) -> None:
    if value is None or isinstance(value, str | int | float | FrozenEstimator):
        return  # a frozen estimator is not copied, and is never fitted again
    if isinstance(value, list | tuple):
        for item in value:
            _seed_in_place(item, seed)
    elif isinstance(value, Mapping):  # the grid of a search
        for name, options in value.items():
            if str(name).split("__")[-1] == "random_state" and isinstance(options, list):
                options[:] = [seed if option is None else option for option in options]
            _seed_in_place(options, seed)
    elif is_model(value):
        parameters = value.get_params(deep=False)
        if parameters.get("random_state", 0) is None:
            value.set_params(random_state=seed)
        _seed_in_place(list(parameters.values()), seed)
    elif is_splitter(value) and getattr(value, "random_state", 0) is None:
        value.random_state = seed if getattr(value, "shuffle", True) else None
