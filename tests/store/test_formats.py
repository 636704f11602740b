"""Files written by each version of each format. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from store import portable

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    TiltSampler,
    join_outcomes,
    load_design,
    read_log,
    read_manifest,
    trial_outcomes,
)

V1 = Path(__file__).parents[1] / "formats" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
SUBJECTS = pd.read_csv(V1 / "subjects.csv")  # 160 in Stage 1, then 60 candidates
X = SUBJECTS[["marker", "site"]]


@pytest.mark.parametrize("kind", ["subgroups", "tilt"])
def test_locked_designs(kind):
    design, expected = load_design(V1 / f"{kind}.json", trusted=kind == "tilt"), EXPECTED[kind]
    rows = X[160:168].to_numpy(dtype=object) if kind == "tilt" else X[160:168]
    assert (
        design.fingerprint_
        == read_manifest(V1 / f"{kind}.json")["fingerprint"]
        == expected["fingerprint"]
    )
    assert design.predict(rows) == pytest.approx(expected["effect"])
    assert design.acceptance_probability(rows) == pytest.approx(expected["acceptance"])
    assert design.treatment_probability(rows) == pytest.approx(expected["propensity"])
    assert design.get_params()["allocation"] == "neyman"
    assert expected["fingerprint"] in str(design.summary())


def test_a_locked_design_gives_the_same_analysis():
    y = trial_outcomes(
        SUBJECTS["outcome"], SUBJECTS["arm"], stage=1 + (SUBJECTS.index >= 160), propensity=0.5
    )
    result = AdaptiveATEEstimator(load_design(V1 / "subgroups.json")).fit(X, y)
    assert [result.ate_, result.stderr_] == pytest.approx(EXPECTED["analysis"])


def test_a_log_opens_and_goes_on_with_the_same_draws(tmp_path):
    path = shutil.copy(V1 / "log.sqlite", tmp_path)
    assert read_log(path)["id"].tolist()[:2] == [1160, "P161"]
    assert read_log(path)["treatment"].fillna(-1).tolist() == EXPECTED["treatment"][:30]
    sampler = TiltSampler(load_design(V1 / "subgroups.json"), log=path)
    decisions = sampler.screen(X[160:], ids=SUBJECTS["id"][160:])
    assert decisions["treatment"].fillna(-1).tolist() == EXPECTED["treatment"]
    enrolled = SUBJECTS[160:][decisions["accepted"]]
    stage1 = X[:160], trial_outcomes(SUBJECTS["outcome"][:160], SUBJECTS["arm"][:160])
    trial = join_outcomes(path, enrolled.drop(columns="arm"), stage1=stage1)
    pd.testing.assert_frame_equal(
        trial.X, pd.concat([X[:160], enrolled[X.columns]], ignore_index=True)
    )


def test_a_format_3_design_keeps_its_selection_and_its_events():
    design = load_design(V1.with_name("v3") / "selected.json")
    assert design.kept_ == [["S", "F"], ["S"]]
    table = design.summary()
    assert table["events"].tolist() == [143, 105]
    assert design.effects_.round(4).tolist() == [1.1521, 0.6979]
    assert design.fingerprint_ == "3de3-9cdd-b6bb-de78"
    assert "'F' is dropped: the hazard ratio in 'negative' is" in " ".join(table.notes)


def test_a_format_3_design_keeps_its_search_and_its_observed_counts():
    design = load_design(V1.with_name("v3") / "searched.json")
    outcome = SUBJECTS["outcome"].mask(SUBJECTS.index % 8 == 0)
    y = trial_outcomes(outcome, SUBJECTS["arm"], stage=1 + (SUBJECTS.index >= 160), propensity=0.5)
    assert (design.n_missing_, design.summary()["n"].sum()) == (20, 140)
    with pytest.warns(EnrichmentWarning, match="A search chose 'greater_is_better'"):
        AdaptiveATEEstimator(design, missing="weight").fit(X, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", ["tilt", "penalised", "claims", "winner"])
def test_a_format_2_design_whose_learner_is_an_earlier_fitted_design(kind):
    folder = V1.with_name("v2")
    expected = json.loads((folder / "nested_expected.json").read_text())
    design = load_design(folder / f"nested_{kind}.json", trusted=True)
    assert design.acceptance_probability(pd.DataFrame(expected["X"])) == pytest.approx(
        expected[kind]
    )
    assert "Whom to enrol" in str(design.cate_learner.estimator.summary())


@pytest.mark.parametrize("kind", portable.PLAIN | portable.PICKLED)
def test_format_2_trials_go_on_to_the_same_values(kind):
    folder = V1.with_name("v2")
    manifest = read_manifest(folder / f"{kind}.json")
    expected = json.loads((folder / "expected.json").read_text())[kind]
    assert (manifest["format_version"], manifest["fingerprint"]) == (2, expected["fingerprint"])
    portable.resume(folder, [kind])
