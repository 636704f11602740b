"""Saving and loading designs."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from econml.dml import CausalForestDML
from faults import POSIX, as_another_user, in_child, with_disk_limit
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    StandardScaler,
)
from trials import messy_trial

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    read_manifest,
    save_design,
)
from skenrich._data.plain import digest
from skenrich.baselines import EnrichedGridHolm, NonAdaptive, PickTheWinner

X, Y = messy_trial(400)
X["band"] = pd.cut(X["marker"], [-np.inf, 0, np.inf])
X["flag"] = X.index % 2 == 0
WHOLE = Y.copy()
WHOLE["stage"][300:] = 2


def encoder():
    text = make_pipeline(SimpleImputer(strategy="constant", missing_values=pd.NA), OneHotEncoder())
    return make_column_transformer((text, ["smoker"]), (StandardScaler(), ["marker"]))


PLAIN = [
    KLEnrichmentDesigner(
        subgroup="smoker",
        prevalence={"no": 0.5, "yes": 0.5},
        allocation="joint",
        allocation_penalty=1,
    ),
    KLEnrichmentDesigner(
        subgroup=["band", "flag"], greater_is_better=False, random_state=np.random.default_rng(0)
    ),
    KLEnrichmentDesigner(
        subgroup=-1,
        prevalence={False: 0.5, True: np.float32(0.5)},
        penalty=0,
        min_acceptance_rate=0.6,
    ),
    PickTheWinner(subgroup="band", prevalence=np.array([0.5, 0.5])),
    NonAdaptive(subgroup="band"),
    EnrichedGridHolm(subgroup="band"),
]
WITH_MODELS = [
    KLEnrichmentDesigner(
        allocation="neyman", utility=lambda effect, variance, X: effect / variance
    ),
    KLEnrichmentDesigner(
        CausalForestDML(model_y=Ridge(), discrete_treatment=True, n_estimators=16), cv=2
    ),
    make_pipeline(encoder(), KLEnrichmentDesigner(Ridge())),
    make_pipeline(
        make_column_transformer((KBinsDiscretizer(2, encode="ordinal", strategy="uniform"), [0])),
        KLEnrichmentDesigner(subgroup=0),
    ),
    GridSearchCV(
        make_pipeline(encoder(), KLEnrichmentDesigner(cv=2)),
        {"klenrichmentdesigner__penalty": [1]},
        cv=2,
    ),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "design.json"


def behaviour(design):
    result = AdaptiveATEEstimator(design, random_state=0).fit(X, WHOLE)
    decisions = TiltSampler(design, random_state=0).screen(X).to_numpy(dtype=float, na_value=-1)
    return np.r_[decisions.ravel(), result.ate_, result.stderr_, result.pvalue_]


@pytest.mark.parametrize("design", PLAIN)
def test_a_subgroup_design_is_plain_data(design, path, monkeypatch):
    fingerprint = save_design(design.fit(X[:300], Y[:300]), path)
    monkeypatch.delattr(pickle, "loads")
    loaded = load_design(path)
    monkeypatch.undo()
    assert type(loaded) is type(design)
    assert str(loaded.summary()) == str(design.summary())
    assert behaviour(loaded).tolist() == behaviour(design).tolist()
    assert (
        save_design(loaded, path, overwrite=True)
        == fingerprint
        == loaded.fit(X[:300], Y[:300]).fingerprint_
    )


@pytest.mark.parametrize("design", WITH_MODELS)
def test_models_load_only_when_trusted(design, path):
    fingerprint = save_design(design.fit(X[:300], Y[:300]), path)
    with pytest.raises(ValueError, match="trusted=True"):
        load_design(path)
    assert read_manifest(path)["fingerprint"] == fingerprint
    assert behaviour(load_design(path, trusted=True)) == pytest.approx(behaviour(design))


@pytest.mark.thorough
def test_a_users_function_travels_with_the_file(path):
    code = """
import sys, skenrich, skenrich.datasets
def doubled(effect, variance, X): return 2 * effect
design = skenrich.KLEnrichmentDesigner(utility=doubled).fit(*skenrich.datasets.make_trial(100))
print(skenrich.save_design(design, sys.argv[1]))
"""
    fingerprint = subprocess.check_output([sys.executable, "-c", code, path], text=True).strip()
    assert load_design(path, trusted=True).fingerprint_ == fingerprint


@pytest.mark.parametrize(("kind", "method"), [(Ridge, "predict"), (StandardScaler, "transform")])
@pytest.mark.parametrize("fault", ["drifts", "breaks"])
def test_a_changed_environment_is_an_error(path, monkeypatch, kind, method, fault):
    save_design(make_pipeline(encoder(), KLEnrichmentDesigner(Ridge())).fit(X, Y), path)
    original = getattr(kind, method)
    monkeypatch.setattr(
        kind, method, (lambda self, X: 1.0001 * original(self, X)) if fault == "drifts" else None
    )
    with pytest.raises(
        ValueError, match="probe predictions" if fault == "drifts" else "cannot be loaded or run"
    ):
        load_design(path, trusted=True)
    assert read_manifest(path)["rule"]["interim"]["n_stage1"] == 400


def test_a_pipeline_that_refuses_made_up_rows_asks_for_real_ones(path):
    upper = FunctionTransformer(lambda X: X[["smoker"]].map(str.upper))
    design = make_pipeline(upper, KLEnrichmentDesigner(subgroup=0)).fit(X, Y)
    with pytest.raises(ValueError, match="as X="):
        save_design(design, path)
    assert not path.exists()
    save_design(design, path, X=X)
    assert load_design(path, trusted=True)[-1].subgroups_.tolist() == ["NO", "YES"]


@pytest.fixture
def design(path):
    design = KLEnrichmentDesigner(subgroup="band").fit(X, Y)
    save_design(design, path)
    return design


def test_settings_are_those_of_the_fit(design, path):
    save_design(design.set_params(penalty=9), path, overwrite=True)
    assert load_design(path).penalty == 0.5


def edited(text, checksum=False, **changes):
    manifest = json.loads(text) | changes
    return json.dumps(
        manifest | {"checksum": digest(manifest | {"checksum": None})} if checksum else manifest
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[1]", "not a skenrich design"),
        (lambda text: text.replace('"penalty": 0.5', '"penalty": 0.4', 1), "edited"),
        (lambda text: edited(text, created="1999"), "edited"),
        (
            lambda text: edited(text.replace('"direction": 1', '"direction": -1'), checksum=True),
            "edited",
        ),
        (lambda text: edited(text, format_version=4), "format version 4, which is newer"),
    ],
)
def test_spoiled_files(design, path, spoil, message):
    path.write_text(spoil(path.read_text()))
    for read in (load_design, read_manifest):
        with pytest.raises(ValueError, match=message):
            read(path)


def test_line_endings_do_not_matter(design, path):
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert load_design(path).fingerprint_ == design.fingerprint_


@POSIX
def test_a_failed_save_leaves_the_old_file(design, path, read_only_copy):
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_design(design, path)
    error = in_child(with_disk_limit(500), lambda: save_design(design, path, overwrite=True))
    assert f"Could not write {path}" in error
    locked = read_only_copy(path)
    error = in_child(as_another_user, lambda: save_design(design, locked, overwrite=True))
    assert f"Could not write {locked}" in error
    assert path.read_bytes() == locked.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
