"""missing="weight"."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from trials import dropout_trial, words

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.datasets import load_opt, make_trial

X, Y = dropout_trial(0, 20_000, curved=True)


@pytest.mark.parametrize("design", [None, NonAdaptive(subgroup=0)])
def test_weighting_finds_the_effect_that_dropping_misses(design, no_warning):
    weighted = AdaptiveATEEstimator(design, missing="weight", random_state=0).fit(X, Y)
    with warnings.catch_warnings(action="ignore"):
        dropped = AdaptiveATEEstimator(design, missing="drop", random_state=0).fit(X, Y)
    assert abs(weighted.ate_ - 0.3) < 3.5 * weighted.stderr_ < abs(dropped.ate_ - 0.3)
    assert weighted.n_missing_ == np.isnan(Y["outcome"]).sum()
    assert "allowed for by weighting" in words(weighted.summary())


def test_the_design_and_the_tests_weight_too(tmp_path):
    design = ClaimDesigner(subgroup=0, missing="weight", penalty=1).fit(X[:10_000], Y[:10_000])
    assert (abs(design.effects_ - 0.3) < 3.5 * design.summary()["stderr"]).all()
    save_design(design, tmp_path / "design.json")
    assert load_design(tmp_path / "design.json").n_missing_ == np.isnan(Y["outcome"][:10_000]).sum()
    bounds = ClosedTest(design, missing="weight", alpha=0.0005).fit(X, Y).conf_int()
    assert ((bounds["ci_lower"] < 0.3) & (bounds["ci_upper"] > 0.3)).all()
    lower, upper = (
        SequentialTest(looks=[0.5], efficacy=None, missing="weight", alpha=0.0005)
        .fit(X, Y)
        .conf_int()
    )
    assert lower < 0.3 < upper


def test_with_nothing_missing_nothing_changes():
    X, y = make_trial(400, design=NonAdaptive(), random_state=0)
    assert (
        len(
            {
                AdaptiveATEEstimator(missing=x, random_state=0).fit(X, y).ate_
                for x in ("raise", "weight")
            }
        )
        == 1
    )


def test_opt_with_text_gaps_and_a_classifier():
    trial = load_opt()
    stage, X = 1 + trial.index % 2, trial.loc[:, "clinic":"pocket_depth"]
    y = trial_outcomes(
        trial["pocket_depth_change"], trial["arm"], stage=stage, propensity=0.5, control="control"
    )
    design = KLEnrichmentDesigner(penalty=99, greater_is_better=False, random_state=0)
    weighted, dropped = (
        AdaptiveATEEstimator(design, missing=x, random_state=0).fit(X, y)
        for x in ("weight", "drop")
    )
    assert weighted.summary().loc["enrolled", "n"] == 823
    assert abs(weighted.ate_ - dropped.ate_) < 2 * dropped.stderr_
    y["outcome"] = np.where(np.isnan(y["outcome"]), np.nan, y["outcome"] < 0)
    binary = AdaptiveATEEstimator(
        missing="weight", scale="odds_ratio", outcome_learner=LogisticRegression(), random_state=0
    )
    assert binary.fit(X[["age", "pocket_depth"]], y).conf_int()[0] > 1


def test_the_optimal_estimand_is_refused():
    with pytest.raises(ValueError, match='use "enrolled"'):
        AdaptiveATEEstimator(NonAdaptive(subgroup=0), estimand="optimal", missing="weight").fit(
            X[::20], Y[::20]
        )
