"""A design's objects as a list of parts: ours as plain data, and only a user's as pickles.

Our parts record no private module or class name. Only a user's pickle can; see `moved.py`.
"""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn import model_selection

from skenrich._data.encoding import Encoder, Levels
from skenrich._data.plain import digest, from_plain, to_plain
from skenrich._data.records import build_table, describe_table
from skenrich._design.base import BaseDesigner, is_fitted
from skenrich._kernels.forms import Constant, Expansion, Linear, Scale, Squared
from skenrich._store.names import public
from skenrich._store.pickles import check_python, dumps, loads, outline
from skenrich._tilt.fitting.surfaces import Surfaces
from skenrich.learners._borrowing import BorrowingLearner, is_pair
from skenrich.learners._earlier_model import Borrowed
from skenrich.learners._earlier_trial import EarlierTrial, LockedTrial
from skenrich.learners._econml import KnownClass, KnownMean
from skenrich.learners._fitted import Learned, learned_by, restore
from skenrich.learners._regression import Model
from skenrich.learners._seeding import is_model

# The names on the left, and the fields of these classes, are part of the format.
_RECORDS: dict[str, Any] = {
    "scale": Scale,
    "constant": Constant,
    "linear": Linear,
    "expansion": Expansion,
    "squared": Squared,
    "levels": Levels,
    "encoder": Encoder,
    "model": Model,
    "surfaces": Surfaces,
    "borrowed": Borrowed,
    "earlier trial": LockedTrial,
}
_PROPENSITIES = {"known mean": KnownMean, "known class": KnownClass}
_KINDS = {kind: name for name, kind in (_RECORDS | _PROPENSITIES).items()}
_SPLITTERS = ("KFold", "Split", "Out")


class Packer:
    """A serialiser that collects objects as parts. Each is written once, after the parts it refers to."""

    def __init__(self, *, keeps_rows: bool = False) -> None:
        self._keeps_rows = keeps_rows  # whether to store an earlier trial's rows, for later looks
        self.parts: list[dict[str, Any]] = []
        self.pickles: list[str] = []
        self.modules: set[str] = set()
        self._places: dict[int, tuple[Any, int]] = {}

    def pack(self, value: Any) -> Any:
        """Return a value as JSON data, in which each object is a ``$part`` index into `parts`."""
        return to_plain(value, self._refer)

    def _refer(self, value: Any) -> Any:
        """Return the JSON data for a value that `to_plain` does not know, pickling it as a last resort."""
        if isinstance(value, np.random.Generator | np.random.RandomState):
            return None  # a generator's state has advanced, so it would not reproduce the fit
        if isinstance(value, Iterator):
            return []  # an iterator of cross-validation splits is already used up
        if isinstance(value, Real):
            return float(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return self.pack(np.asarray(value))
        place = self._place_if_plain(value)
        if place is None:
            text, modules = dumps(value, self._place_if_ours)
            self.pickles.append(text)
            self.modules |= modules
            place = self._add(value, {"kind": "pickle", "index": len(self.pickles) - 1})
        return {"$part": place}

    def _place_if_ours(self, value: Any) -> int | None:
        """Return the part index of a skenrich object inside a user's pickle, or None to pickle it too."""
        owner = value if isinstance(value, type) or inspect.isfunction(value) else type(value)
        ours = (owner.__module__ or "").startswith("skenrich.")
        return self._place_if_plain(value) if ours else None

    def _place_if_plain(self, value: Any) -> int | None:
        """Return the index of the value's part, adding one if it can be plain data, and otherwise None."""
        if id(value) in self._places:
            return self._places[id(value)][1]
        part = self._describe(value)
        return None if part is None else self._add(value, part)

    def _add(self, value: Any, part: dict[str, Any]) -> int:
        self._places[id(value)] = value, len(self.parts)  # holding it keeps its id from reuse
        self.parts.append(part)
        return len(self.parts) - 1

    def _describe(self, value: Any) -> dict[str, Any] | None:
        """Return the plain-data part that describes an object, or None if the object must be pickled."""
        kind = type(value)
        if kind in _PROPENSITIES.values():
            return {"kind": _KINDS[kind], "fields": value.get_params()}
        if kind is _EarlierRows:
            return {"kind": "earlier rows", "fields": self.pack(vars(value))}
        if kind in _KINDS:
            arrays = {
                name: x.dtype.name for name, x in vars(value).items() if isinstance(x, np.ndarray)
            }
            return {"kind": _KINDS[kind], "arrays": arrays, "fields": self.pack(vars(value))}
        if public(getattr(value, "__name__", "")) is value:
            return {"kind": "name", "name": value.__name__}
        if _constructible(kind.__name__) is not kind or (
            isinstance(value, BaseDesigner) and is_fitted(value)
        ):
            return None
        if is_model(value):
            if "n_features_in_" in vars(value) and learned_by(value) is None:
                return None
            parameters = value.get_params(deep=False)
            if isinstance(value, BorrowingLearner) and is_pair(value.earlier):
                earlier = EarlierTrial.of(value.earlier)
                parameters["earlier"] = _rows_of(earlier) if self._keeps_rows else earlier.locked()
        else:  # a splitter keeps its arguments as attributes, or in cvargs if it is repeated
            held = vars(value) | getattr(value, "cvargs", {})
            parameters = {name: held[name] for name in inspect.signature(kind).parameters}
        fields = {"parameters": parameters, "learned": learned_by(value)}
        return {"kind": "instance", "name": kind.__name__, "fields": self.pack(fields)}


@dataclass(frozen=True)
class _EarlierRows:
    """An earlier trial as two tables from `describe_table`. It is read back as the pair (X, y)."""

    X: dict[str, Any]
    y: dict[str, Any]


def _rows_of(earlier: EarlierTrial) -> _EarlierRows:
    subjects = earlier.subjects
    return _EarlierRows(
        describe_table(subjects.X.table), describe_table(pd.DataFrame(subjects.pack()))
    )


def unpack(value: Any, parts: list[dict[str, Any]], pickles: list[str], python: str) -> Any:
    """Invert `Packer.pack`. Only skenrich's own code is run, unless there are `pickles`."""
    for text in pickles:
        check_python(text, python)
    built: list[Any] = []
    for part in parts:
        kind = part["kind"]
        fields = from_plain(part.get("fields"), built.__getitem__)
        if kind == "pickle":
            built.append(loads(pickles[part["index"]], built.__getitem__))
        elif kind == "name":
            built.append(public(part["name"]))
        elif kind == "instance":
            instance = _constructible(part["name"])(**fields["parameters"])
            learned = fields["learned"]
            built.append(instance if learned is None else restore(instance, Learned(*learned)))
        elif kind == "earlier rows":
            built.append((build_table(fields["X"]), build_table(fields["y"])))
        elif kind in _PROPENSITIES:
            built.append(_PROPENSITIES[kind](**fields).fit(*np.empty((2, 0))))
        else:
            arrays = {name: np.array(fields[name], dtype) for name, dtype in part["arrays"].items()}
            built.append(_RECORDS[kind](**fields | arrays))
    return from_plain(value, built.__getitem__)


def settings_of(value: Any, parts: list[dict[str, Any]], pickles: list[str]) -> str:
    """Return a digest of the settings of a packed value, without running any of its code.

    The digest does not depend on the order of the parts, on the bytes of a pickle, or on a parameter
    that has its default, which a later release may have added.
    """
    digests: list[str] = []

    def with_digests(plain: Any) -> Any:
        if isinstance(plain, dict) and "$part" in plain:
            return digests[plain["$part"]]
        if isinstance(plain, dict):
            return {key: with_digests(item) for key, item in plain.items()}
        return [with_digests(item) for item in plain] if isinstance(plain, list) else plain

    for part in parts:
        described = with_digests(part)
        if part["kind"] == "pickle":
            described = outline(pickles[part["index"]], digests.__getitem__)
        elif part["kind"] == "instance":
            given = described["fields"]["parameters"]
            for name, parameter in inspect.signature(
                _constructible(part["name"])
            ).parameters.items():
                if name in given and given[name] == to_plain(parameter.default, id):
                    del given[name]
        digests.append(digest(described))
    return digest(with_digests(value))


def _constructible(name: str) -> Any:
    """Return the class of this name if it is our estimator or splitter, or scikit-learn's splitter.

    Constructing one of these has no side effects. Return None for any other name.
    """
    kind = public(name) or (
        getattr(model_selection, name)
        if name.endswith(_SPLITTERS) and name in model_selection.__all__
        else None
    )
    return (
        kind
        if isinstance(kind, type) and (hasattr(kind, "get_params") or hasattr(kind, "split"))
        else None
    )
