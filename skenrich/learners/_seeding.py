"""Seeds for whatever a user's learner or splitter leaves unseeded."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator


class HoldsEvidence:
    """A learner whose settings were fitted elsewhere, so that nothing in them is to be seeded."""


def seeded(learner: Any, seed: int) -> Any:
    """Return an unfitted copy of `learner` with every unset `random_state` set, however nested."""
    learner = clone(learner, safe=False)
    for part in parts_of(learner):
        _seed_in_place(part, seed % 2**31)
    return learner


def parts_of(value: Any) -> Iterator[Any]:
    """Yield a setting, and then everything nested in it, except None, strings and numbers.

    A frozen estimator or earlier evidence is not copied by `clone`, and so is not opened.
    """
    if value is None or isinstance(value, str | int | float):
        return
    yield value
    inner: Iterable[Any] = ()
    if isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, Mapping):
        inner = value.values()
    elif is_model(value) and not isinstance(value, FrozenEstimator | HoldsEvidence):
        inner = value.get_params(deep=False).values()
    for item in inner:
        yield from parts_of(item)


def set_aside(setting: Any) -> Any:
    """Return a copy of a mutable setting, so that later changes to the user's object cannot reach it."""
    if is_model(setting) or isinstance(setting, list | dict | np.ndarray | pd.Series):
        return clone(setting, safe=False)
    return setting


def is_model(value: Any) -> bool:
    """Return whether a value is an instance of a scikit-learn estimator."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_splitter(value: Any) -> bool:
    """Return whether a value is a cross-validation splitter."""
    return hasattr(value, "split") and not isinstance(value, str | bytes | type)


def _seed_in_place(value: Any, seed: int) -> None:
    if isinstance(value, FrozenEstimator):
        return
    if isinstance(value, Mapping):  # the grid of a search
        for name, options in value.items():
            if str(name).split("__")[-1] == "random_state" and isinstance(options, list):
                options[:] = [seed if option is None else option for option in options]
    elif is_model(value):
        if value.get_params(deep=False).get("random_state", 0) is None:
            value.set_params(random_state=seed)
    elif is_splitter(value) and getattr(value, "random_state", 0) is None:
        value.random_state = seed if getattr(value, "shuffle", True) else None
