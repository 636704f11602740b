"""The weighted estimand."""

import numpy as np
import pytest
from econml.dml import LinearDML
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from trials import assert_rate, messy_trial

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.trial import read_trial
from skenrich._tilt.weights import assign_blocks
from skenrich.confirmatory import conditional_power
from skenrich.datasets import make_trial
from skenrich.learners import TLearner
from skenrich.learners._folds import content_order
from skenrich.plotting import ForestDisplay
from skenrich.simulation import CovariateScenario, simulate

DESIGN = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)
X, Y = make_trial(800, n_features=3, design=DESIGN, random_state=0)
LEARNERS = [
    {},
    {"cate_learner": Ridge(), "outcome_learner": KNeighborsRegressor(3)},
    {"cate_learner": TLearner()},
    {"cate_learner": LinearDML(model_y=Ridge(), discrete_treatment=True)},
]


def weighted(X=X, y=Y, design=None, **settings):
    return AdaptiveATEEstimator(design, estimand="weighted", random_state=0, **settings).fit(X, y)


def blocks():
    order, block = (
        content_order(read_trial(X, read_outcomes(X, Y)), np.arange(800), 0),
        np.empty(800, int),
    )
    block[order] = assign_blocks(Y["stage"][order])
    return block


def test_the_estimate_and_its_error_match_a_plain_version():
    result = weighted(outcome_learner=DummyRegressor(strategy="constant", constant=0))
    scores, h = 2 * (2 * Y["treatment"] - 1) * Y["outcome"], result.weights_
    assert result.ate_ == pytest.approx(np.average(scores, weights=h))
    size = h.sum() ** 2 / np.sum(h**2)
    assert result.stderr_**2 == pytest.approx(
        np.sum(h**2 * (scores - result.ate_) ** 2) / h.sum() ** 2 * size / (size - 1)
    )
    assert "marked as likely to benefit" in " ".join(result.summary().notes)
    assert ForestDisplay(result).estimands.loc["weighted", "estimate"] == result.ate_


@pytest.mark.parametrize("learners", LEARNERS)
@given(number=st.integers(0, 7))
@settings(max_examples=3)
def test_no_weight_sees_its_own_outcome_or_a_later_one(learners, number):
    block, changed = blocks(), Y.copy()
    changed["outcome"][block >= number] *= -3
    before, after = (weighted(y=y, **learners).weights_ for y in (Y, changed))
    before, after = (h / h[block == 0][0] for h in (before, after))
    assert after[block <= number] == pytest.approx(before[block <= number])
    assert number == 7 or after[block == 7] != pytest.approx(before[block == 7])
    assert np.bincount(block, after**2) / 100 == pytest.approx((1 + np.arange(8) / 8) ** 2)
    assert Y["stage"].tolist() == (1 + block // 4).tolist()


@pytest.mark.parametrize("learners", LEARNERS)
def test_weights_follow_benefit_and_raise_the_effect(learners):
    result = weighted(**learners)
    assert np.corrcoef(result.weights_, X["x0"])[0, 1] > 0.4
    assert result.weights_.min() > 0
    target = np.average(0.3 + 0.5 * X["x0"], weights=result.weights_)
    assert target > 0.3 + 0.5 * X["x0"].mean() + 0.05
    assert result.ate_ == pytest.approx(target, abs=3.5 * result.stderr_)


@pytest.mark.parametrize("cv", [5, KFold(4, shuffle=True, random_state=0)])
def test_weights_are_in_the_order_of_the_rows_whatever_that_is(cv):
    X, y = messy_trial(500)
    y["stage"][250:], y["propensity"], y["outcome"] = 2, 0.5, y["outcome"] > 0
    y["outcome"][::10], order = np.nan, np.random.default_rng(0).permutation(500)
    first, second = (
        weighted(X.iloc[rows], y[rows], cv=cv, missing="drop") for rows in (slice(None), order)
    )
    assert second.weights_ == pytest.approx(first.weights_[order])
    assert (first.weights_ == 0).tolist() == np.isnan(y["outcome"]).tolist()
    assert first.weights_.sum() == pytest.approx(450)


def test_lower_is_better_mirrors_it():
    mirrored, expected = Y.copy(), weighted()
    mirrored["outcome"] *= -10
    design = KLEnrichmentDesigner(**DESIGN.get_params(deep=False) | {"greater_is_better": False})
    for found in (weighted(y=mirrored, alternative="less"), weighted(y=mirrored, design=design)):
        assert (found.ate_, found.pvalue_) == pytest.approx((-10 * expected.ate_, expected.pvalue_))


def test_a_small_trial_and_the_refusals():
    rows = np.r_[:8, 400:408]
    assert len(set(weighted(X.iloc[rows], Y[rows]).weights_)) == 2  # nothing to learn from
    with pytest.raises(ValueError, match="not for subgroups"):
        weighted(X > 0, design=KLEnrichmentDesigner(subgroup=1))
    with pytest.raises(ValueError, match="not available for the weighted estimand"):
        conditional_power(KLEnrichmentDesigner().fit(X[:400], Y[:400]), estimand="weighted")


def test_simulated_trials_cover_their_weighted_target_at_an_uneven_propensity():
    scenario = CovariateScenario(lambda n, rng: rng.normal(size=(n, 2)), lambda X: 0.5 * X[:, 0])
    options = {"n_subjects": 400, "n_trials": 150, "stage1_propensity": 0.65, "random_state": 0}
    estimator = AdaptiveATEEstimator(estimand="weighted")
    found = simulate(DESIGN, scenario, estimator=estimator, futility=0, **options).summary()
    assert abs(found.loc["bias", "value"]) < 3.5 * found.loc["bias", "mc_error"]
    assert_rate(found.loc["coverage", "value"], 0.95, 150)
    assert found.loc["target", "value"] > 0.5 * 0.5 * 1.09  # the most that enrolling a third gives
