"""The shipped trials, against their published counts, and the synthetic ones."""

from importlib.resources import files

import numpy as np
import pytest

from skenrich import KLEnrichmentDesigner
from skenrich.datasets import load_actg175, load_opt, make_trial


def test_opt():
    trial = load_opt()
    assert trial["arm"].value_counts().to_dict() == {"treated": 413, "control": 410}
    assert trial["pocket_depth_change"].isna().sum() == 164
    assert trial["id"].is_unique
    assert set(trial["tobacco"].dropna()) == {"yes", "no"}
    assert trial.loc[0, ["pocket_depth", "final_pocket_depth"]].tolist() == [2.696, 2.929]


def test_actg175():
    counts = load_actg175().groupby("arm")["event"].agg(["size", "sum"])
    assert counts.loc["zidovudine"].tolist() == [532, 181]
    assert counts.sum().tolist() == [2139, 521]


def test_the_licences_are_shipped():
    notice = files("skenrich.datasets").joinpath("data", "NOTICE.txt").read_text()
    assert all(
        text in notice for text in ("medicaldata authors", "Davidson-Pilon", "Permission is hereby")
    )


@pytest.mark.parametrize(
    ("effect", "mean"), [("null", 0), ("flat", 0.3), ("linear", 0.3), ("threshold", 0.3085)]
)
def test_the_mean_effect(effect, mean):
    y = make_trial(50_000, effect=effect, random_state=0)[1]
    contrast = 2 * (2 * y["treatment"] - 1) * y["outcome"]
    assert contrast.mean() == pytest.approx(mean, abs=3.5 * contrast.std() / np.sqrt(50_000))


def test_a_design_enrols_stage_2():
    X, y = make_trial(1000, design=KLEnrichmentDesigner(stage1_fraction=0.4), random_state=0)
    assert np.bincount(y["stage"]).tolist() == [0, 400, 600]
    assert X["x0"][400:].mean() > X["x0"][:400].mean() + 0.2
