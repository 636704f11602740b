"""The locked design: one JSON file."""

import base64
import json
import os
import pickle
import platform
import sys
import zlib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cloudpickle
from sklearn.pipeline import Pipeline

from skenrich._base import BaseDesigner
from skenrich._data.plain import (
    describe_object,
    digest,
    fingerprint,
    from_plain,
    plain_names,
    to_plain,
)
from skenrich._rules.subgroup import SubgroupRule
from skenrich._store.atomic import write_atomically
from skenrich._store.probes import agree, choose_probes, transformed
from skenrich._unwrap import Unwrapped, unwrap_fitted
from skenrich._version import __version__

_FORMAT = "skenrich-design"
_FORMAT_VERSION = 1


def save_design(
    design: Any, path: str | os.PathLike[str], *, overwrite: bool = False, X: Any = None
) -> str:
    """Lock a fitted design in one file.

    A subgroup design is saved as plain data. A tilt or a pipeline also carries its fitted models,
    which can hold subject-level data; see :doc:`/formats`.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The fitted design. Of a search, only the winner is saved.
    path : str or path-like
        The file to write. It appears whole or not at all.
    overwrite : bool, default=False
        Whether to replace an existing file.
    X : array-like or DataFrame, optional
        Rows with which to check a pipeline's transformers on loading; the first 64 are stored. By
        default rows are made up, which tests the transformers less closely.

    Returns
    -------
    str
        The design's fingerprint, to quote in the protocol.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skenrich import KLEnrichmentDesigner, load_design, save_design
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup")
    >>> design = design.fit(*make_trial(400, n_subgroups=2, random_state=0))
    >>> path = pathlib.Path(tempfile.mkdtemp(), "design.json")
    >>> save_design(design, path) == load_design(path).fingerprint_
    True
    """
    unwrapped = unwrap_fitted(design, "save_design")
    designer, rule = unwrapped.designer, unwrapped.designer._rule
    manifest: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "fingerprint": designer.fingerprint_,
        "checksum": None,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": library_versions(),
        "designer": type(designer).__name__,
        "settings": {name: _setting(x) for name, x in designer._fitted_settings.items()},
        "columns": plain_names(designer._columns),
        "rule": to_plain(rule.state()),
        "pipeline": None,
        "models": None,
    }
    probes = None
    if unwrapped.transformers:
        probes = choose_probes(unwrapped, X)
        steps = [_setting(step) for step in unwrapped.transformers]
        manifest["pipeline"] = {"steps": steps, "probes": transformed(unwrapped, probes)}
    plain = isinstance(rule, SubgroupRule) and type(designer) in _own_designers().values()
    if unwrapped.transformers or not plain:
        manifest["models"] = _pack(unwrapped, probes)
        # A model that fails its own probes must fail now, not later.
        _unpack(manifest, "The design")
    manifest["checksum"] = digest(manifest)
    text = json.dumps(manifest, indent=1, allow_nan=False) + "\n"
    write_atomically(Path(path), text, overwrite=overwrite)
    return str(designer.fingerprint_)


def load_design(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a locked design.

    Parameters
    ----------
    path : str or path-like
        A file from :func:`save_design`.
    trusted : bool, default=False
        Allow fitted models to be loaded. They are pickled, so loading them can run any code. They
        must then reproduce the predictions stored with them, or loading fails.

    Returns
    -------
    designer or Pipeline
        The fitted design.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skenrich import KLEnrichmentDesigner, load_design, save_design
    >>> from skenrich.datasets import make_trial
    >>> tilt = KLEnrichmentDesigner(random_state=0).fit(*make_trial(300, random_state=0))
    >>> path = pathlib.Path(tempfile.mkdtemp(), "design.json")
    >>> _ = save_design(tilt, path)
    >>> load_design(path, trusted=True).acceptance_rate_ == tilt.acceptance_rate_
    True
    """
    manifest = _read(Path(path))
    if manifest["models"] is not None:
        if trusted is not True:
            raise ValueError(
                f"{path} holds fitted models, and loading them can run code. Pass trusted=True if "
                "you know where the file came from; read_manifest reads the rest without that."
            )
        return _unpack(manifest, str(path))
    designer = _own_designers()[manifest["designer"]](**from_plain(manifest["settings"]))
    columns, state = from_plain(manifest["columns"]), from_plain(manifest["rule"])
    policy: Any = type(designer._policy())
    rule = SubgroupRule.from_state(state, columns, policy(**state["policy"]))
    return designer._adopt(columns, rule, manifest["fingerprint"])


def read_manifest(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read what a locked design says about itself, without loading any model or running any code.

    Parameters
    ----------
    path : str or path-like
        A file from :func:`save_design`.

    Returns
    -------
    dict
        The fingerprint, settings, interim statistics and library versions; see :doc:`/formats`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skenrich import KLEnrichmentDesigner, read_manifest, save_design
    >>> from skenrich.datasets import make_trial
    >>> path = pathlib.Path(tempfile.mkdtemp(), "design.json")
    >>> _ = save_design(KLEnrichmentDesigner().fit(*make_trial(300, random_state=0)), path)
    >>> read_manifest(path)["settings"]["penalty"]
    0.5
    """
    return {key: from_plain(value) for key, value in _read(Path(path)).items() if key != "models"}


def library_versions() -> dict[str, str]:
    """The versions that a result may depend on."""
    versions = {"skenrich": __version__, "python": platform.python_version()}
    for module in ("numpy", "scipy", "pandas", "sklearn", "econml"):
        if sys.modules.get(module) is not None:
            versions[module.replace("sklearn", "scikit-learn")] = sys.modules[module].__version__
    return versions


def _read(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a design file ({error}). Restore it from a copy."
        ) from None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a skenrich design file.")
    found = manifest.get("format_version")
    if isinstance(found, int) and found > _FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {found}, which is newer than the version {_FORMAT_VERSION} "
            f"that skenrich {__version__} reads. Upgrade skenrich."
        )
    try:
        whole = manifest["checksum"] == digest(manifest | {"checksum": None})
        whole &= manifest["fingerprint"] == fingerprint(manifest["columns"], manifest["rule"])
    except (KeyError, ValueError):
        whole = False
    if not whole:
        raise ValueError(
            f"{path} was edited or damaged after it was locked: its checksum or fingerprint no "
            "longer matches its content. Restore it from a copy."
        )
    return manifest


def _pack(unwrapped: Unwrapped, probes: Any) -> str:
    design: Any = unwrapped.designer
    if unwrapped.transformers:
        design = Pipeline([*unwrapped.steps, (unwrapped.final_name, design)])
    try:
        models = cloudpickle.dumps({"design": design, "probes": probes})
    except Exception as error:  # pickling can fail in any way that a user's object chooses
        raise ValueError(f"The design's models cannot be saved: {error}") from error
    return base64.b64encode(zlib.compress(models)).decode()


def _unpack(manifest: dict[str, Any], source: str) -> Any:
    try:
        models = pickle.loads(zlib.decompress(base64.b64decode(manifest["models"])))
        unwrapped = unwrap_fitted(models["design"], "load_design")
        rule = unwrapped.designer._rule
        same = agree(manifest["rule"], to_plain(rule.state() | rule.replay()))
        if manifest["pipeline"] is not None:
            same &= agree(manifest["pipeline"]["probes"], transformed(unwrapped, models["probes"]))
    except Exception as error:  # as can unpickling, in another environment
        fault = f"cannot be loaded or run here ({type(error).__name__}: {error})"
        raise ValueError(_environment_message(manifest, source, fault)) from error
    if not same:
        fault = "no longer give the probe predictions stored with them"
        raise ValueError(_environment_message(manifest, source, fault))
    return models["design"]


def _environment_message(manifest: dict[str, Any], source: str, fault: str) -> str:
    versions = ", ".join(f"{name} {number}" for name, number in manifest["versions"].items())
    return (
        f"{source}: the fitted models {fault}. Screening needs deterministic models, and the "
        f"environment that locked them: {versions}. The final analysis does not need them: use "
        "join_outcomes and AdaptiveATEEstimator(design=None)."
    )


def _setting(value: Any) -> Any:
    """Plain data where possible, and a description of anything else."""
    try:
        return to_plain(value)
    except TypeError:
        if type(value).__module__.startswith("numpy.random"):
            return None  # a generator has moved on, so its state would not repeat the fit
        return describe_object(value)


def _own_designers(base: type[BaseDesigner] = BaseDesigner) -> dict[str, type[BaseDesigner]]:
    """The package's designers by name, found without importing the layers above."""
    found: dict[str, type[BaseDesigner]] = {}
    for kind in base.__subclasses__():
        if kind.__module__.startswith("skenrich."):
            found |= {kind.__name__: kind} | _own_designers(kind)
    return found
