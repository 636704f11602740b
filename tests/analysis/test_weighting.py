"""Under missing="weight", a stage's evidence rests on its own outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm, t
from sklearn.base import BaseEstimator, RegressorMixin

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest

GROUPS = NonAdaptive(subgroup="group")


def lossy_trial(seed, lost=0.8, binary=False, size=600):
    """A fifth of the outcomes are missing, but the share `lost` in subgroup "b" of Stage 2."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"group": rng.choice(["a", "b"], size), "x": rng.normal(size=size)})
    stage = 1 + (np.arange(size) >= size / 2)
    outcome = 3 + X["x"].to_numpy() + rng.normal(size=size)
    if binary:
        outcome = 1.0 * (outcome > 4)
    outcome[rng.random(size) < np.where((X["group"] == "b") & (stage == 2), lost, 0.2)] = np.nan
    return X, trial_outcomes(outcome, rng.integers(2, size=size), stage=stage)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("binary", "settings"),
    [
        (False, {}),
        (False, {"scale": "ratio", "margin": 1.1}),
        (True, {"scale": "odds_ratio"}),
        (True, {"statistic": "score", "margin": 0.05}),
    ],
)
def test_with_no_covariate_but_the_subgroup_it_is_drop(seed, binary, settings):
    X, y = lossy_trial(seed, binary=binary)
    X = X[["group"]]
    design = NonAdaptive(subgroup="group", missing="drop")
    for kind in (ClosedTest, SequentialTest):
        drop, weight = (kind(design, missing=x, **settings).fit(X, y) for x in ("drop", "weight"))
        pd.testing.assert_frame_equal(pd.DataFrame(weight.summary()), pd.DataFrame(drop.summary()))


@pytest.mark.parametrize("kind", [ClaimDesigner, KLEnrichmentDesigner])
def test_a_design_counts_only_the_observed_outcomes(kind):
    X, y = lossy_trial(0)
    drop, weight = (
        kind(subgroup="group", looks=[0.4, 0.8], missing=x).fit(X[:300][["group"]], y[:300])
        for x in ("drop", "weight")
    )
    pd.testing.assert_frame_equal(pd.DataFrame(weight.summary()), pd.DataFrame(drop.summary()))
    assert weight.n_missing_ == np.isnan(y["outcome"][:300]).sum()
    y["outcome"][np.flatnonzero((X["group"] == "a") & (y["treatment"] == 1))[1:]] = np.nan
    with pytest.warns(EnrichmentWarning, match="fewer than 2 outcomes.*'a'"):
        kind(subgroup="group", missing="weight").fit(X[:300], y[:300])


@pytest.mark.parametrize("design", [GROUPS, NonAdaptive()])
@pytest.mark.parametrize("lost", [0.5, 0.9])
def test_an_effect_in_stage_1_does_not_reach_stage_2(design, lost):
    X, y = lossy_trial(1, lost)
    y["outcome"] += 5 * y["treatment"] * (y["stage"] == 1)
    late = SequentialTest(design, missing="weight", efficacy=None).fit(X, y).summary().loc[2]
    assert abs(late["effect"]) < 3.5 * late["stderr"] < 5 * np.isnan(y["outcome"][300:]).mean()


def test_many_covariates_do_not_shrink_the_weighting_away():
    statistics = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.integers(2, size=400), rng.normal(size=(400, 15))])
        arm = rng.integers(2, size=400)
        outcome = X[:, 1] + rng.normal(size=400)
        outcome[rng.random(400) < arm * expit(-0.5 - 1.2 * X[:, 1])] = np.nan
        y = trial_outcomes(outcome, arm, stage=1 + np.arange(400) % 2, propensity=0.5)
        fit = AdaptiveATEEstimator(NonAdaptive(subgroup=0), missing="weight").fit(X, y)
        statistics.append(fit.ate_ / fit.stderr_)
    assert abs(np.mean(statistics)) < 3.5 / np.sqrt(len(statistics))


class Line(RegressorMixin, BaseEstimator):
    """A fixed outcome model, whose level can be wrong by any amount."""

    def __init__(self, level=0.0):
        self.level = level

    def fit(self, X, y):
        return self

    def predict(self, X):
        return self.level + np.asarray(X)[:, -1].astype(float)


@pytest.mark.parametrize("kind", [ClosedTest, SequentialTest])
def test_the_level_of_the_outcome_model_cancels(kind):
    X, y = lossy_trial(2)
    right, wrong = (
        kind(GROUPS, missing="weight", outcome_learner=Line(x)).fit(X, y).summary() for x in (3, 50)
    )
    pd.testing.assert_frame_equal(pd.DataFrame(wrong), pd.DataFrame(right))


@pytest.mark.parametrize("n_kept", [0, 1, 4])
def test_a_subgroup_with_too_few_outcomes_cannot_be_claimed(n_kept):
    X, y = lossy_trial(3, lost=0)
    y["outcome"] += 2 * y["treatment"]
    thin = np.flatnonzero((X["group"] == "b") & (y["stage"] == 2) & (y["treatment"] == 1))
    y["outcome"][thin[n_kept:]] = np.nan
    test = ClosedTest(GROUPS, missing="weight").fit(X, y)
    assert dict(zip(test.populations_, test.rejected_, strict=True)) == {
        "a": True,
        "b": False,
        "baseline": n_kept > 0,  # an empty arm in half of everyone leaves no evidence
    }


@pytest.mark.parametrize("design", [GROUPS, NonAdaptive()])
def test_the_degrees_of_freedom_follow_the_observed_outcomes(design):
    X, y = lossy_trial(4, lost=0)
    y["outcome"][300:][np.arange(300) % 10 > 0] = np.nan
    row = (
        SequentialTest(design, missing="weight", efficacy=None, margin=1).fit(X, y).summary().loc[2]
    )
    statistic = (row["effect"] + 1) / row["stderr"]
    assert row["stage_pvalue"] > t.sf(statistic, 30) > norm.sf(statistic)
    with pytest.warns(EnrichmentWarning, match="A few outcomes stand for many"):
        AdaptiveATEEstimator(design, missing="weight").fit(X, y)


@pytest.mark.parametrize("kind", [AdaptiveATEEstimator, SequentialTest])
def test_a_tilt_warns_where_a_kind_of_subject_has_no_outcomes(kind):
    with pytest.warns(EnrichmentWarning, match="Stage 2, weighting cannot .* 'group'"):
        kind(NonAdaptive(), missing="weight").fit(*lossy_trial(5, lost=1))
