"""Criteria on a column that has one value and is otherwise blank."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skenrich import (
    EnrichmentWarning,
    TiltSampler,
    Trial,
    TrialProtocol,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.confirmatory import CriteriaDesigner

# The value for yes, the value for no, the column's type, and how the condition for yes reads.
CODINGS = {
    "empty text": ("Y", "", None, "flag is Y"),
    "spaces": ("Y", " ", None, "flag is Y"),
    "None": ("Y", None, object, "flag is Y"),
    "NaN": ("yes", np.nan, object, "flag is yes"),
    "nullable text": ("X", pd.NA, "string", "flag is X"),
    "categorical": ("Y", None, pd.CategoricalDtype(["N", "Y"]), "flag is Y"),
    "1 or NaN": (1, np.nan, float, "flag = 1"),
    "1 as text": ("1", "", None, "flag = 1"),
    "nullable integers": (1, pd.NA, "Int64", "flag = 1"),
    "True or None": (True, None, object, "flag = 1"),
    "nullable booleans": (True, pd.NA, "boolean", "flag = 1"),
}


def patients(size, rng, coding="empty text"):
    yes, no, dtype, _ = CODINGS[coding]
    is_set = rng.random(size) < 0.5
    flag = pd.Series([yes if x else no for x in is_set], dtype=dtype)
    return pd.DataFrame({"noise": rng.normal(size=size), "flag": flag}), is_set


def outcomes(benefits, rng):
    arm = np.arange(len(benefits)) % 2
    return trial_outcomes(rng.normal(size=len(arm)) + arm * np.where(benefits, 1.5, -1.5), arm)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("set_benefits", [True, False])
def test_a_flag_is_named_locked_and_screened(coding, set_benefits, tmp_path):
    rng = np.random.default_rng(0)
    X, is_set = patients(300, rng, coding)
    design = CriteriaDesigner(max_conditions=1, random_state=0)
    design.fit(X, outcomes(is_set == set_benefits, rng))
    assert design.criteria_ == (CODINGS[coding][3] if set_benefits else "flag is blank")
    assert design.acceptance_rate_ == pytest.approx(np.mean(is_set == set_benefits))

    save_design(design, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json")
    assert loaded.criteria_ == design.criteria_
    candidates, is_set = patients(40, rng, coding)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a blank is an answer, so nobody is warned about
        accepted = TiltSampler(loaded).screen(candidates)["accepted"]
        # A lone blank row has lost its column's type.
        lone = loaded.acceptance_probability(pd.DataFrame({"noise": [0.0], "flag": [np.nan]}))
    assert accepted.tolist() == (is_set == set_benefits).tolist()
    assert lone.tolist() == [float(not set_benefits)]


def test_a_flag_pairs_with_a_measurement_that_must_still_be_known():
    rng = np.random.default_rng(1)
    X, is_set = patients(1500, rng)
    X["crp"] = rng.choice([1.0, 9.0], len(X))
    design = CriteriaDesigner(min_acceptance_rate=0.2, random_state=0)
    design.fit(X, outcomes(is_set & (X["crp"] == 9), rng))
    assert design.criteria_ == "flag is Y and crp = 9"
    candidates = pd.DataFrame({"noise": 0.0, "flag": ["Y", "", "", "Y"], "crp": [9, 9, None, None]})
    with pytest.warns(EnrichmentWarning, match="^crp must be known") as caught:
        accepted = TiltSampler(design).screen(candidates)["accepted"]
    assert accepted.tolist() == [True, False, False, False]
    assert len(caught) == 1
    assert "blank in flag means no" in " ".join(repr(design.summary()).split())


@pytest.mark.parametrize(("coding", "new"), [("None", "unsure"), ("1 or NaN", 2)])
def test_a_new_value_is_not_taken_for_a_blank(coding, new):
    rng = np.random.default_rng(2)
    X, is_set = patients(300, rng, coding)
    design = CriteriaDesigner(max_conditions=1, random_state=0).fit(X, outcomes(~is_set, rng))
    with pytest.warns(EnrichmentWarning, match="not seen"):
        chances = design.acceptance_probability(pd.DataFrame({"noise": 0.0, "flag": [new, None]}))
    assert chances.tolist() == [0, 1]


@pytest.mark.parametrize("values", [["Y", "N"], [1.0, 0.0]])
def test_a_blank_beside_two_values_is_still_unknown(values):
    rng = np.random.default_rng(3)
    X, is_set = patients(300, rng)
    X["flag"] = pd.Series(rng.choice(values, len(X))).where(is_set)
    design = CriteriaDesigner(columns=["flag"], random_state=0).fit(X, outcomes(~is_set, rng))
    assert design.criteria_ == "everyone"


@pytest.mark.parametrize("set_benefits", [True, False])
def test_a_trial_enrols_by_a_flag_and_claims_for_it(set_benefits, tmp_path):
    rng = np.random.default_rng(4)
    X, is_set = patients(700, rng)
    benefits = is_set == set_benefits
    noise = rng.normal(size=len(X))

    def export(trial):
        enrolled = trial.log.query("accepted")
        ids = enrolled["id"].to_numpy(int)
        gain = enrolled["treatment"].to_numpy(float) * np.where(benefits[ids], 1.5, -1.5)
        return pd.DataFrame({"id": ids, "outcome": noise[ids] + gain})

    protocol = TrialProtocol(CriteriaDesigner(max_conditions=1), n_subjects=400)
    trial = Trial.start(protocol, tmp_path / "trial.sqlite", random_state=0)
    trial.screen(X[:200], ids=range(200))
    trial.advance(trial.look(export(trial)))
    trial = Trial.open(tmp_path / "trial.sqlite")
    with pytest.warns(EnrichmentWarning, match="full"):
        trial.screen(X[200:], ids=range(200, 700))
    late = export(trial)["id"].to_numpy()[200:]
    assert late.tolist() == (200 + np.flatnonzero(benefits[200:]))[:200].tolist()
    assert trial.finish(export(trial)).analysis.summary().loc["favoured", "rejected"]
