"""Support for format 1: the only module that knows the classes in its pickles and the rows of its logs."""

import datetime as dt
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.encoding import Encoder, Levels
from skenrich._data.labels import clean_label, label_order
from skenrich._data.plain import digest, from_plain, to_plain
from skenrich._data.records import comparable, to_cells
from skenrich._design.base import BaseDesigner
from skenrich._kernels.forms import NO_TERMS, Constant, Expansion, Linear, Squared, pruned
from skenrich._store.names import public
from skenrich._store.pickles import check_python, loads
from skenrich._tilt.fitting.surfaces import Surfaces
from skenrich._typing import Array
from skenrich.learners._base import EffectLearner
from skenrich.learners._econml import KnownClass, KnownMean
from skenrich.learners._fitted import Learned
from skenrich.learners._regression import Model, describe


def read_state(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the objects of a format 1 design, as `unpack` returns those of later formats."""
    if manifest["models"] is None:
        kind = public(manifest["designer"])
        if not issubclass(kind, BaseDesigner):
            raise TypeError(f"{manifest['designer']} is not a designer")
        return {"designer": kind(**from_plain(manifest["settings"]))}
    check_python(manifest["models"], manifest["versions"]["python"])
    models = loads(manifest["models"], own_class=_find_class)
    designer = models["design"]
    state = {}
    if manifest["pipeline"] is not None:
        *steps, (name, designer) = designer.steps
        state = {"steps": steps, "name": name, "inputs": models["probes"]}
    held = vars(designer)
    rule = held.pop("_rule")
    state["columns"] = held.pop("_columns")
    held |= _new_settings(designer) | held.pop("_fitted_settings")
    for name in ("fingerprint_", "n_features_in_", "feature_names_in_"):
        held.pop(name, None)
    if manifest["rule"]["kind"] == "tilt":
        state |= {"surfaces": rule.surfaces, "utility": rule.utility.kind, "rows": rule.probes}
    return state | {"designer": designer}


def _new_settings(designer: BaseDesigner) -> dict[str, Any]:
    """Return the default values of the designer's settings that format 1 did not have."""
    ours = next(kind for kind in type(designer).__mro__ if public(kind.__name__) is kind)
    return {name: x for name, x in vars(ours()).items() if name not in vars(designer)}


def _find_class(module: str, name: str) -> Any:
    """Return the current class for a format 1 name, or a stand-in that converts itself when unpickled."""
    current = public(name) or {"_KnownMean": KnownMean, "_KnownClass": KnownClass}.get(name)
    if isinstance(current, type) and issubclass(current, EffectLearner):
        return _old_learner(current)
    if current is not None:
        return current

    def set_state(self: Any, fields: dict[str, Any]) -> None:
        if name in _CONVERTERS:
            new = _CONVERTERS[name](SimpleNamespace(**fields))
            self.__class__ = type(new)
            fields = vars(new)
        vars(self).update(fields)

    # A named tuple passes its fields to __new__. No such tuple is needed, so they are dropped.
    return type(
        name, (), {"__setstate__": set_state, "__new__": lambda kind, *_: object.__new__(kind)}
    )


def _old_learner(current: type[EffectLearner]) -> type:
    """Return a subclass that unpickles a format 1 learner, and then becomes the `current` class.

    A format 1 learner kept its model, or an econml estimator and an encoder, beside its columns.
    """

    def set_state(self: Any, fields: dict[str, Any]) -> None:
        if "_encoder" in fields:
            name = describe(fields["estimator_"], "the econml estimator")
            fields["_model"] = Model([fields["estimator_"]], fields.pop("_encoder"), name, None)
        if "_model" in fields:
            fields["_learned"] = Learned(
                fields["_columns"], fields["n_missing_"], fields.pop("_model")
            )
        vars(self).update(fields)
        if type(self) is old:
            self.__class__ = current

    old = type(current.__name__, (current,), {"__setstate__": set_state})
    return old


def _encoder(old: Any) -> Encoder:
    numbers = {position: x for position, _, x in old.parts if hasattr(x, "median")}
    levels = {
        position: Levels(x.common, sorted(x.seen, key=label_order), False)
        for position, _, x in old.parts
        if position not in numbers
    }
    median = np.array([x.median for x in numbers.values()], dtype=float)
    has_gaps = np.array([x.flag_missing for x in numbers.values()], dtype=bool)
    # Format 1 kept no range. With low = high, no new value looks like a missing-value code.
    return Encoder(np.array(list(numbers), dtype=int), median, median, median, has_gaps, levels)


def _moments(scale: Any) -> Array:
    return np.array([scale.low, scale.high, scale.mean, scale.sd])


def _expansion(old: Any) -> Expansion:
    clipped, pairs = np.unique(old.pairs_, return_inverse=True)
    singles, weights = np.split(old.coef_, [len(old.linear_) + len(old.steps_)])
    products = np.zeros((len(clipped), len(clipped)))
    products[*pairs.reshape(-1, 2).T] = weights
    fields = {
        "cuts": old.cuts_,
        "coef_": singles,
        "products": products,
        "intercept_": float(old.intercept_),
    }
    return pruned(
        _moments(old.scale_),
        old.linear_,
        old.steps_,
        clipped,
        cornered=NO_TERMS,
        corners=NO_TERMS,
        **fields,
    )


def _model(old: Any) -> Model:
    estimators = [  # format 1 fitted a single-class outcome with scikit-learn's dummy
        Constant(float(x.constant_.item())) if old.levels and hasattr(x, "constant_") else x
        for x in old.estimators
    ]
    return Model(estimators, old.encoder, old.name, old.levels)


_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "Encoder": _encoder,
    "OutcomeRidge": lambda x: Linear(_moments(x.scale_), x.coef_, float(x.centre_)),
    "SparseBasis": _expansion,
    "ResidualSpread": lambda x: Squared(x.size_, float(x.floor_), float(x.factor_)),
    "Model": _model,
    "Surfaces": lambda x: Surfaces(**vars(x)),
}


def to_records(X: Any) -> list[list[Any]]:
    """Return each row as format 1's JSON data, which keeps only the text of a duration or unusual value."""
    return [[_record(value) for value in row] for row in to_cells(X)]


def record_digest(record: list[Any]) -> str:
    """Return format 1's digest of a row, which ignores padding, 1 against 1.0, and a float's last digits."""
    return digest([comparable(clean_label(value)) for value in from_plain(record)])


def _record(value: Any) -> Any:
    if isinstance(value, bytes | str | bool):
        return to_plain(value)
    if clean_label(value) is None:
        return None
    if isinstance(value, dt.date):
        return {"$time": value.isoformat()}
    if isinstance(value, pd.Interval):
        return {"$interval": to_plain(value)["$interval"][:3]}
    if isinstance(value, int | float | np.number | np.bool_):
        return to_plain(value)
    return to_plain(clean_label(value)) if hasattr(value, "__float__") else str(value)
