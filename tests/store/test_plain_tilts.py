"""Design format 2: ours as plain data, and only a user's objects pickled."""

import base64
import json
import pickle
import platform
import re
import subprocess
import sys
import zlib

import numpy as np
import pandas as pd
import polars as pl
import pytest
from released import program
from released.saved import load_saved
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import KLEnrichmentDesigner, load_design, read_manifest, save_design
from skenrich._data.plain import digest
from skenrich.baselines import HardCutoff, NonAdaptive
from skenrich.learners import DRLearner, ModelAveragingRegressor, TLearner

X, Y = program.STAGE1
NEW = program.CANDIDATES[program.COLUMNS]
AVERAGING = ModelAveragingRegressor(0.2)
OURS = [
    KLEnrichmentDesigner(allocation="neyman", random_state=0),
    KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=0.4, random_state=0),
    KLEnrichmentDesigner(penalty="auto", screening_cost=1e6, random_state=0),
    KLEnrichmentDesigner(
        AVERAGING, outcome_learner=AVERAGING, variance_learner=AVERAGING, random_state=0
    ),
    KLEnrichmentDesigner(DRLearner(AVERAGING, cv=2), random_state=0),
    KLEnrichmentDesigner(TLearner(), random_state=0),
    HardCutoff(random_state=0),
    NonAdaptive(),
]
THEIRS = ["users_learner", "nested_learner", "econml", "function", "subclass", "pipeline"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.json"


def rewrite(path, change):
    manifest = json.loads(path.read_text())
    change(manifest)
    path.write_text(json.dumps(manifest | {"checksum": digest(manifest | {"checksum": None})}))


@pytest.mark.parametrize("design", OURS)
def test_our_learners_are_plain_data(design, path, monkeypatch):
    fingerprint = save_design(design.fit(X, Y), path)
    monkeypatch.setattr(pickle, "Unpickler", None)
    loaded = load_design(path)
    assert json.loads(path.read_text())["models"] is None
    assert (repr(loaded), str(loaded.summary())) == (repr(design), str(design.summary()))
    for method in ("predict", "acceptance_probability", "treatment_probability"):
        assert getattr(loaded, method)(NEW).tolist() == getattr(design, method)(NEW).tolist()
    assert loaded.cate_learner_.predict(NEW).tolist() == design.predict(NEW).tolist()
    assert (
        save_design(loaded, path, overwrite=True)
        == fingerprint
        == clone(loaded).fit(X, Y).fingerprint_
    )


@pytest.mark.parametrize("penalty", [0.5, "auto"])
def test_a_plain_tilt_holds_no_subjects_row(penalty, path):
    rng = np.random.default_rng(0)
    secret = X.assign(marker=X["marker"] + rng.random(len(X)) / 1e4, name=program.EARLY["id"])
    save_design(KLEnrichmentDesigner(penalty=penalty, random_state=0).fit(secret, Y), path)
    text = path.read_text()
    assert not re.search(r"P\d{3}", text)
    kept = {value for value in secret["marker"] if repr(value) in text}
    assert kept <= {secret["marker"].min(), secret["marker"].max()}


def test_the_fingerprint_pins_a_plain_tilts_models(path):
    def nudge(manifest):
        next(x for x in manifest["parts"] if x["kind"] == "expansion")["fields"]["intercept_"] += (
            1e-4
        )

    save_design(OURS[0].fit(X, Y), path)
    rewrite(path, nudge)
    with pytest.raises(ValueError, match="probe predictions"):
        load_design(path)


@pytest.mark.parametrize("name", ["save_design", "cross_val_score", "system", "TiltSampler"])
def test_plain_data_can_name_nothing_else_to_call(name, path):
    save_design(OURS[0].fit(X, Y), path)
    rewrite(path, lambda manifest: manifest["parts"][0].update(name=name))
    with pytest.raises(ValueError, match="'NoneType' object is not callable"):
        load_design(path)


@pytest.mark.parametrize("kind", THEIRS)
def test_only_the_users_objects_are_pickled(kind, path):
    save_design(program.designs()[kind].fit(X, Y), path)
    manifest = json.loads(path.read_text())
    pickles = b"".join(zlib.decompress(base64.b64decode(text)) for text in manifest["models"])
    assert not re.search(rb"skenrich\.|DataFrame|pyarrow", pickles)
    assert "skenrich._" not in path.read_text()


def test_a_format_1_default_tilt_becomes_plain_data_without_its_rows(path):
    old = load_saved("default_tilt")
    save_design(old, path)
    assert load_design(path).fingerprint_ == old.fingerprint_
    assert sum(f"[{value!r}, " in path.read_text() for value in X["marker"]) <= 2


def test_a_subclass_keeps_its_own_attributes(path):
    class Noted(KLEnrichmentDesigner):
        def fit(self, X, y):
            super().fit(X, y).note_ = "kept"
            return self

    for subgroup in (None, "risk"):
        save_design(Noted(subgroup=subgroup).fit(X, Y), path, overwrite=True)
        assert load_design(path, trusted=True).note_ == "kept"


def test_the_manifest_lists_the_packages_that_the_models_need(path):
    def logged(X):
        import joblib  # noqa: F401

        return X.select(pl.col("age").log())

    table = pl.DataFrame({"age": X["age"].tolist()})
    save_design(
        make_pipeline(FunctionTransformer(logged), KLEnrichmentDesigner()).fit(table, Y),
        path,
        X=table,
    )
    assert {"polars", "joblib", "cloudpickle"} <= set(read_manifest(path)["versions"])


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["default_tilt", "users_learner"])
def test_a_lock_needs_no_unlisted_package(kind, path):
    save_design(program.designs()[kind].fit(X, Y), path)
    code = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("pyarrow", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import skenrich
print(skenrich.load_design(sys.argv[1], trusted=True).fingerprint_)
"""
    found = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert found.strip() == read_manifest(path)["fingerprint"]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["function", "users_learner"])
def test_code_from_another_python_is_refused_before_unpickling(version, kind, path, monkeypatch):
    if version == 1:
        path.write_bytes((program.HERE / f"{kind}.json").read_bytes())
    else:
        save_design(program.designs()[kind].fit(X, Y), path)
    rewrite(path, lambda manifest: manifest["versions"].update(python="3.99.0"))
    if kind == "users_learner":  # it holds no code
        if version == 1:
            load_saved(kind)
        assert load_design(path, trusted=True).fingerprint_ == read_manifest(path)["fingerprint"]
        return
    monkeypatch.setattr(pickle, "Unpickler", None)
    with pytest.raises(
        ValueError, match=f"code for Python 3.99.0, and this is Python {platform.python_version()}"
    ):
        load_design(path, trusted=True)


def test_a_format_1_design_with_intervals_of_dates_now_opens(path):
    eras = pd.cut(pd.to_datetime(X["age"], unit="D"), pd.to_datetime([0, 55, 99], unit="D"))
    design = KLEnrichmentDesigner(subgroup=0).fit(eras.to_frame(), Y)
    save_design(design, path)
    rewrite(path, lambda manifest: manifest.update(format_version=1, state=None, parts=None))
    assert (
        load_design(path).predict(eras.to_frame()).tolist()
        == design.predict(eras.to_frame()).tolist()
    )
