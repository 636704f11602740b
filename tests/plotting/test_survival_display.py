"""Kaplan-Meier curves, against plain counts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline

from skenrich import KLEnrichmentDesigner, load_design, save_design, trial_outcomes
from skenrich.plotting import GainDisplay, SurvivalDisplay

RNG = np.random.default_rng(0)
X = pd.DataFrame({"marker": RNG.choice(["$a_", "b"], 200)})
ARM = RNG.integers(2, size=200)
TIME = np.ceil(RNG.exponential(10, 200))
EVENT = RNG.random(200) < 0.7
Y = trial_outcomes(TIME, ARM, event=EVENT)


def test_curves_and_numbers_at_risk():
    y = trial_outcomes(TIME, ARM, event=EVENT, horizon=12)
    display = SurvivalDisplay.from_outcomes(
        y, subgroup=X["marker"], populations={"B": ["b"]}, ax=Figure().subplots()
    )
    rows = (X["marker"] == "b") & (ARM == 1)
    curve = display.curves.query("arm == 'treated'")
    assert curve["time"].tolist() == sorted(set(TIME[rows]))
    survival = 1.0
    for row in curve.itertuples():
        at_risk = np.sum(TIME[rows] >= row.time)
        survival *= 1 - np.sum(EVENT[rows][TIME[rows] == row.time]) / at_risk
        assert row.at_risk == at_risk
        assert row.survival == pytest.approx(survival)
    texts = [text.get_text() for text in display.ax_.texts]
    expected = [str(np.sum(TIME[rows] >= tick)) for tick in display.ax_.get_xticks()]
    assert texts[texts.index("Treated") + 1 :] == expected
    assert display.ax_.lines[-1].get_label() == "Horizon, 12"


def test_a_pipeline_has_curves_and_a_loaded_design_has_none(tmp_path):
    design = KLEnrichmentDesigner(subgroup="marker", penalty=1.0)
    pipeline = make_pipeline(design).fit(X, Y)
    display = SurvivalDisplay.from_estimator(pipeline, ax=Figure().subplots())
    events = display.curves.groupby("population")["events"].sum()
    assert events["All subjects"] == EVENT.sum()
    assert events["$a_"] == EVENT[X["marker"] == "$a_"].sum()
    save_design(design, tmp_path / "design.json")
    with pytest.raises(ValueError, match="loaded from a file"):
        SurvivalDisplay.from_estimator(load_design(tmp_path / "design.json"))


def test_the_largest_of_many_populations_are_drawn():
    display = SurvivalDisplay.from_outcomes(Y, subgroup=np.arange(200) % 14, ax=Figure().subplots())
    assert len(display.ax_) == 12
    assert display.curves["population"].nunique() == 15
    assert display.ax_[-1].get_title("left").startswith("everyone")


def test_a_gain_in_scores_says_so():
    design = KLEnrichmentDesigner(subgroup="marker", penalty=1.0)
    display = GainDisplay.from_estimator(design, X, Y, random_state=0, ax=Figure().subplots())
    assert "log-rank scores" in display.ax_.get_ylabel()


def test_bad_input():
    plain = trial_outcomes(TIME, ARM)
    with pytest.raises(ValueError, match="has no events"):
        SurvivalDisplay.from_outcomes(plain)
    design = KLEnrichmentDesigner(subgroup="marker", penalty=1.0).fit(X, plain)
    with pytest.raises(ValueError, match="without events"):
        SurvivalDisplay.from_estimator(design)
    with pytest.raises(ValueError, match="needs subgroup="):
        SurvivalDisplay.from_outcomes(Y, populations=["b"])
    with pytest.raises(TypeError, match="fitted designer"):
        SurvivalDisplay.from_estimator("design")
