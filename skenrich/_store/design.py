"""The locked design: one JSON file.

Its `rule`, when its `kind` is `"subgroups"`:

- `columns`, `labels`: the positions of the subgroup columns, and the sorted labels
- `policy`: κ, the direction of benefit, and any penalties and bounds; for a `ClaimDesigner`, the
  prior and the family; for a `SelectionDesigner`, the rule and the family
- `interim`: by subgroup and [control, treated]: the `count` of observed outcomes, `mean`, and the
  summed `squares`, `cubes` and `fourths` of deviations; by subgroup: `enrolled` and `propensity`
- `known_prevalence`: the shares, or null if they were estimated
- `plan`: by subgroup: `prevalence`, `mixture`, `stage2_mixture`, `propensity`, and the `target`
  population
- `kept`, `advised`, `measures`: for a `SelectionDesigner`: the populations that each look kept;
  those that the rule chose at this one; and the `effect`, `stderr` and `statistic` that it saw, by
  population and then by subgroup
- `looks`, `later_stages`: only with several looks: those, and each later stage's moments and counts

Loading restores the plan as stored, and optimises nothing.

Its `rule`, when its `kind` is `"tilt"`:

- `utility`: its kind, the direction of benefit and the allocation
- `penalty`, `cap`: λ, and the utility from which everyone is accepted (null: everyone is)
- `interim`: the looks, stage sizes, the acceptance rate, the divergence and other summaries
- `probes`: the `effect`, `utility` and `propensity` of up to 64 rows
- `probe_rows`: `"made up"` if the models are all ours; otherwise the rows are Stage 1 subjects

A `CriteriaDesigner`'s rule has its conditions, which alone decide who is accepted.

On loading, the models must repeat the probes to a relative error of 1e-8. A function pickled as
code by another minor version of Python is refused before anything is unpickled.
"""

import os
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sklearn.pipeline import Pipeline

from skenrich._data.plain import describe_object, from_plain, plain_names, to_plain
from skenrich._data.records import build_table, describe_table, to_records
from skenrich._design.base import Fitted, adopt, blueprint_of, without_rule
from skenrich._design.unwrap import Unwrapped, unwrap_fitted
from skenrich._plan.mode import Rule
from skenrich._plan.tally import Tally
from skenrich._store import format1
from skenrich._store.atomic import write_atomically
from skenrich._store.manifest import (
    DESIGN_VERSION,
    FORMAT,
    describe_versions,
    library_versions,
    package_versions,
    parse,
    read_file,
    seal,
)
from skenrich._store.parts import Packer, unpack
from skenrich._store.probes import agree, choose_probes, transformed
from skenrich._subgroups.rule import SubgroupRule
from skenrich._tilt.criteria.rule import CriteriaRule
from skenrich._tilt.rule import TiltRule
from skenrich.learners._fitted import learned_by

_FOR_LOADING = ("state", "parts", "models")
_WITHOUT_MODELS = (
    "The final analysis does not need them: use join_outcomes and "
    "AdaptiveATEEstimator(design=None)."
)


def save_design(
    design: Any, path: str | os.PathLike[str], *, overwrite: bool = False, X: Any = None
) -> str:
    """Lock a fitted design in one file.

    A subgroup design, or a tilt whose learners are all skenrich's own, is saved as plain data.
    Your own learners, functions and pipeline steps are pickled, and can hold subject-level data;
    see :doc:`/formats`. This file, and not a ``pickle.dump`` of the design, is what later releases
    promise to open.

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
    path = Path(path)
    write_atomically(path, lock(design, X), overwrite=overwrite)
    return unwrap_fitted(design, "save_design").designer.fingerprint_


def lock(design: Any, X: Any = None) -> str:
    """Return the text of a fitted design's file, after checking that it can be loaded again."""
    text = seal(_describe(unwrap_fitted(design, "save_design"), X))
    # A design that cannot be read back, or fails its own probes, must fail now and not later.
    unlock(text, "The design", "Seed the models, or use others.")
    return text


def unlock(text: str, source: str, advice: str) -> Any:
    """Return the design in a trusted text. If its models fail, the error ends with `advice`."""
    return _restore(parse(text.encode(), Path(source)), source, advice)


def load_design(path: str | os.PathLike[str], *, trusted: bool = False) -> Any:
    """Open a locked design.

    Parameters
    ----------
    path : str or path-like
        A file from :func:`save_design`.
    trusted : bool, default=False
        Allow your own learners, functions and pipeline steps to be loaded. They are pickled, so
        loading them can run any code. They must then reproduce the predictions stored with them,
        or loading fails.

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
    >>> load_design(path).acceptance_rate_ == tilt.acceptance_rate_
    True
    """
    manifest = read_file(Path(path))
    if manifest["models"] is not None and trusted is not True:
        raise ValueError(
            f"{path} holds pickled models, and loading them can run code. Pass trusted=True if "
            "you know where the file came from; read_manifest reads the rest without that."
        )
    return _restore(manifest, str(path), _WITHOUT_MODELS)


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
    manifest = read_file(Path(path))
    return {key: from_plain(x) for key, x in manifest.items() if key not in _FOR_LOADING}


def _describe(design: Unwrapped, X: Any) -> dict[str, Any]:
    """Return the manifest of a fitted design, with its checksum still to be filled in."""
    fitted = design.fitted
    rule = design.rule
    packer = Packer()
    state: dict[str, Any] = {"designer": without_rule(design.designer)}
    if fitted.kind or fitted.n_weighted:
        state["outcome"] = {"kind": fitted.kind, "n_weighted": fitted.n_weighted}
    if fitted.is_short_of_horizon:
        state["outcome"]["is_short_of_horizon"] = True
    if fitted.chosen:
        state["chosen"] = fitted.chosen
    if fitted.marks and rule.stratum_labels.labels:  # only estimates after selection read them
        state["marks"] = fitted.marks
    if fitted.tally is not None:
        state["tally"] = fitted.tally.stored()
    with suppress(TypeError):  # other names are matched by their text
        state["columns"] = from_plain(to_plain(fitted.columns))
    if rule.stratum_labels.shown:
        state["shown"] = rule.stratum_labels.shown
    if isinstance(rule, TiltRule):
        state |= {"surfaces": rule.surfaces, "utility": rule.utility.kind}
        state["rows"] = describe_table(rule.probe_rows())
        if rule.is_ours and fitted.state.get("probe_rows") != "made up":
            state["probes"] = rule.replay()  # its own probes were real subjects, who are not saved
    if isinstance(rule, CriteriaRule):
        learned = learned_by(rule.cate_learner)
        state["learner"] = rule.cate_learner if learned and learned.model.is_ours else None
    pipeline = None
    if design.steps:
        probes = choose_probes(design, X)
        steps = [_setting(step) for step in design.transformers]
        pipeline = {"steps": steps, "probes": transformed(design, probes)}
        state |= {
            "steps": design.steps,
            "name": design.final_name,
            "inputs": describe_table(probes),
        }
    packed = packer.pack(state)
    return {
        "format": FORMAT,
        "format_version": DESIGN_VERSION,
        "fingerprint": design.designer.fingerprint_,
        "checksum": None,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": library_versions() | package_versions(packer.modules),
        "designer": type(design.designer).__name__,
        "settings": {name: _setting(x) for name, x in fitted.settings.items()},
        "columns": plain_names(fitted.columns),
        "rule": fitted.state,
        "pipeline": pipeline,
        "state": packed,
        "parts": packer.parts,
        "models": packer.pickles or None,
    }


def _restore(manifest: dict[str, Any], source: str, advice: str) -> Any:
    """Rebuild the fitted design from its manifest, and check that its models reproduce their probes."""
    try:
        python = manifest["versions"]["python"]
        if manifest["format_version"] == 1:
            state = format1.read_state(manifest)
        else:
            state = unpack(manifest["state"], manifest["parts"], manifest["models"] or [], python)
            state |= {
                name: build_table(state[name]) for name in ("rows", "inputs") if name in state
            }
        design = _assemble(manifest, state)
        unwrapped = unwrap_fitted(design, "load_design")
        rule = unwrapped.rule
        stored = manifest["rule"]
        same = True
        if isinstance(rule, TiltRule):
            expected = stored["probes"]
            if stored.get("probe_rows") != "made up":
                expected = state.get("probes", expected)
            same = agree(expected, replace(rule, rows=state["rows"]).replay())
        if manifest["pipeline"] is not None:
            record = format1.to_records if manifest["format_version"] == 1 else to_records
            same &= agree(
                manifest["pipeline"]["probes"], transformed(unwrapped, state["inputs"], record)
            )
    except Exception as error:  # a user's models can fail in any way in another environment
        fault = f"cannot be loaded or run here ({type(error).__name__}: {error})"
        raise ValueError(_environment_message(manifest, source, fault, advice)) from error
    if not same:
        fault = "no longer give the probe predictions stored with them"
        raise ValueError(_environment_message(manifest, source, fault, advice))
    return design


def _assemble(manifest: dict[str, Any], state: dict[str, Any]) -> Any:
    """Return the fitted designer, or its pipeline, from a manifest and the unpacked objects in `state`."""
    designer = state["designer"]
    stored = from_plain(manifest["rule"])
    columns = state.get("columns", from_plain(manifest["columns"]))
    own = dict(vars(designer))
    rule: Rule
    if stored["kind"] == "subgroups":
        blueprint: Any = blueprint_of(designer)
        if stored["policy"].get("function") is not None:  # only the settings hold a user's rule
            stored["policy"]["function"] = blueprint.policy.function
        rule = SubgroupRule.from_state(stored, columns, type(blueprint.policy), state.get("shown"))
    elif stored["kind"] == "criteria":
        rule = CriteriaRule.from_state(stored, state["learner"])
    else:
        tilt = TiltRule.from_state(stored, state["surfaces"], state["utility"], state["rows"])
        rule = tilt
        if tilt.is_ours and stored.get("probe_rows") != "made up":
            rule = replace(tilt, rows=None)
    tally = Tally.restore(state["tally"]) if "tally" in state else None
    settings = designer.get_params(deep=False)
    fitted = Fitted(
        rule, columns, settings, manifest["rule"], **state.get("outcome", {}), tally=tally
    )
    adopt(designer, replace(fitted, chosen=state.get("chosen", []), marks=state.get("marks", [])))
    vars(designer).update(own)  # the fitted attributes of a subclass
    return Pipeline([*state["steps"], (state["name"], designer)]) if "steps" in state else designer


def _environment_message(manifest: dict[str, Any], source: str, fault: str, advice: str) -> str:
    return (
        f"{source}: the fitted models {fault}. Screening needs deterministic models, and the "
        f"environment that locked them: {describe_versions(manifest['versions'])}. {advice}"
    )


def _setting(value: Any) -> Any:
    """Return a setting as JSON data if possible, and otherwise as its repr."""
    try:
        return to_plain(value)
    except TypeError:
        if type(value).__module__.startswith("numpy.random"):
            return None  # a generator's state has advanced, so it would not reproduce the fit
        return describe_object(value)
