"""The continuous tilt: its calibration, its analysis and its operating characteristics."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import xlogy
from scipy.stats import kstest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from trials import messy_trial

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    trial_outcomes,
)
from skenrich._tilt.fitting.calibration import acceptance, find_cap
from skenrich.baselines import HardCutoff, NonAdaptive
from skenrich.datasets import make_trial
from skenrich.simulation import CovariateScenario, simulate


class FirstColumn(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.asarray(X)[:, 0]


def known_tilt(size=2000, **settings):
    X, y = make_trial(size, n_features=2, random_state=0)
    return X, KLEnrichmentDesigner(FirstColumn(), utility="effect", **settings).fit(X, y)


def test_the_tilt_is_the_formula():
    X, design = known_tilt(penalty=2)
    ratio = np.exp(X["x0"] / 2) / np.exp(X["x0"] / 2).mean()
    assert design.density_ratio(X) == pytest.approx(ratio.to_numpy())
    assert design.acceptance_rate_ == pytest.approx(1 / ratio.max())
    assert design.kl_divergence_ == pytest.approx(np.mean(ratio * np.log(ratio)))
    assert design.effective_sample_size_ == pytest.approx(ratio.sum() ** 2 / np.sum(ratio**2))
    assert design.expected_screened_ == pytest.approx(2000 * ratio.max())
    assert design.acceptance_probability(X[:1] + 100).tolist() == [1]


@given(st.integers(0, 1000), st.sampled_from([0.1, 0.5, 3]), st.sampled_from([0.2, 0.5, 0.9]))
def test_the_capped_tilt_is_the_optimum_under_a_budget(seed, penalty, budget):
    utility = np.random.default_rng(seed).normal(size=12)
    accepted = acceptance(utility, find_cap(utility, penalty, budget), penalty)

    def loss(ratio):
        return -np.mean(ratio * utility - penalty * xlogy(ratio, ratio))

    constraint = {"type": "eq", "fun": lambda ratio: ratio.mean() - 1}
    best = minimize(
        loss, np.ones(12), bounds=[(1e-12, 1 / budget)] * 12, constraints=constraint, tol=1e-12
    )
    assert accepted.mean() >= budget
    assert loss(accepted / accepted.mean()) <= best.fun + 1e-7


def test_a_tiny_penalty_is_a_threshold():
    X, design = known_tilt(penalty=1e-6, min_acceptance_rate=0.3)
    accepted = design.acceptance_probability(X)
    assert np.mean(np.abs(accepted - (X["x0"] > X["x0"].quantile(0.7)))) < 1e-3
    assert design.kl_divergence_ == pytest.approx(-np.log(0.3), abs=2e-3)
    with pytest.warns(EnrichmentWarning, match="screen about 4,000,000.*min_acceptance_rate"):
        known_tilt(penalty=1e-6)


def test_accepted_candidates_follow_the_tilt():
    X, design = known_tilt(penalty=1, min_acceptance_rate=0.3)
    candidates = pd.DataFrame(np.random.default_rng(1).normal(size=(100_000, 2)), columns=X.columns)
    accepted = TiltSampler(design, random_state=0).screen(candidates)["accepted"]
    grid = np.linspace(-8, 8, 40_001)
    cap = -np.log(design.acceptance_probability(X[:1] * 0)[0])
    mass = np.cumsum(np.exp(np.minimum(grid, cap) - grid**2 / 2))
    assert (
        kstest(candidates["x0"][accepted], lambda x: np.interp(x, grid, mass / mass[-1])).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    "learner",
    [
        None,
        Ridge(),
        RandomForestRegressor(30, min_samples_leaf=5),
        DecisionTreeRegressor(max_depth=2),
    ],
    ids=["default", "ridge", "forest", "tree"],
)
@pytest.mark.parametrize("budget", [None, 0.5])
def test_the_promised_acceptance_rate_is_realised(learner, budget):
    candidates = make_trial(10_000, random_state=100)[0]
    for seed, effect in enumerate(["null", "linear", "threshold"]):
        design = KLEnrichmentDesigner(learner, min_acceptance_rate=budget, random_state=seed)
        design.fit(*make_trial(400, effect=effect, random_state=seed))
        assert design.acceptance_probability(candidates).mean() == pytest.approx(
            design.acceptance_rate_, abs=0.05
        )


def test_a_flat_model_accepts_everyone_at_any_penalty():
    """The folds' models differ in level, which must not be mistaken for a spread of utilities."""
    X, y = make_trial(300, random_state=0)
    design = KLEnrichmentDesigner(
        DummyRegressor(), utility="effect", penalty=1e-6, random_state=0
    ).fit(X, y)
    assert design.acceptance_rate_ == design.acceptance_probability(X).min() == 1


@pytest.mark.parametrize("size", [200, 2000])
def test_the_default_tilts_little_when_there_is_nothing_to_find(size):
    fits = [
        KLEnrichmentDesigner(random_state=0).fit(
            *make_trial(size, n_features=10, effect="flat", random_state=s)
        )
        for s in range(8)
    ]
    assert np.mean([design.kl_divergence_ for design in fits]) < 0.02


def test_the_default_finds_effects_in_text_and_numbers(no_warning):
    X, y = messy_trial(2000)
    design = KLEnrichmentDesigner(penalty=1, random_state=0).fit(X, y)
    truth = 0.8 * X["marker"] + (X["site"] == "north")
    assert np.mean((design.predict(X) - truth) ** 2) < 0.1 * truth.var()


def test_neyman_allocation_follows_the_variances():
    rng = np.random.default_rng(0)
    X, arm = rng.integers(2, size=(6000, 1)).astype(float), rng.integers(2, size=6000)
    y = trial_outcomes(arm + np.where(arm & (X[:, 0] == 1), 3, 1) * rng.normal(size=6000), arm)
    design, new = (
        KLEnrichmentDesigner(allocation="neyman", random_state=0).fit(X, y),
        [[0.0], [1.0]],
    )
    sd0, sd1 = (np.sqrt(design.predict_variance(new, d)) for d in (0, 1))
    assert design.treatment_probability(new) == pytest.approx(sd1 / (sd0 + sd1))
    # The treated arm's slope has a standard error of 0.036, and the lasso shrinks it by 2.5 of them.
    assert np.r_[sd0, sd1] == pytest.approx([1, 1, 1, 3], abs=(2.5 + 3.5) * 0.036)
    gap = np.diff(design.predict(new) / (sd0 + sd1))  # √V = σ(0) + σ(1) under Neyman's rule
    assert np.diff(np.log(design.density_ratio(new))) == pytest.approx(gap / 0.5)


def test_a_utility_function_sees_benefit_variance_and_the_frame():
    X, y = messy_trial()

    def utility(effect, variance, X):
        assert list(X.columns) == ["marker", "age", "site", "smoker"]
        return effect / np.sqrt(variance)

    plain = KLEnrichmentDesigner(random_state=0).fit(X, y)
    y["outcome"] *= -1
    custom = KLEnrichmentDesigner(utility=utility, greater_is_better=False, random_state=0).fit(
        X, y
    )
    assert custom.density_ratio(X) == pytest.approx(plain.density_ratio(X))
    assert custom.predict(X) == pytest.approx(-plain.predict(X))


def test_the_comparators_of_a_tilt():
    X, y = make_trial(1000, random_state=0)
    cutoff = HardCutoff(FirstColumn(), acceptance_rate=0.25).fit(X, y)
    assert cutoff.acceptance_probability(X).round() == pytest.approx(
        (X["x0"] > X["x0"].quantile(0.75)).to_numpy(float)
    )
    assert NonAdaptive().fit(X, y).acceptance_probability(10 * X).min() == 1


@pytest.fixture(scope="module")
def trial():
    design = KLEnrichmentDesigner(allocation="neyman", stage1_fraction=0.4, random_state=0)
    X, y = make_trial(500, design=design, random_state=0)
    return design.fit(X[:200], y[:200]), X, y


def test_aipw_matches_a_plain_version(trial):
    _, X, y = trial
    folds, means = KFold(4, shuffle=True, random_state=0), np.empty((2, 500))
    outcome, arm, chance = y["outcome"], y["treatment"], y["propensity"]
    tests = [test for _, test in folds.split(X)]
    early = [(np.setdiff1d(np.arange(200), test), test[test < 200]) for test in tests]
    late = [rows[rows >= 200] for rows in (np.r_[tests[0], tests[2]], np.r_[tests[1], tests[3]])]
    for train, test in [*early, *((np.setdiff1d(np.arange(500), test), test) for test in late)]:
        for d in (0, 1):
            rows = train[arm[train] == d]
            means[d, test] = (
                LinearRegression().fit(X.iloc[rows], outcome[rows]).predict(X.iloc[test])
            )
    scores = (
        means[1]
        - means[0]
        + arm * (outcome - means[1]) / chance
        - (1 - arm) * (outcome - means[0]) / (1 - chance)
    )
    estimator = AdaptiveATEEstimator(
        outcome_learner=LinearRegression(), cate_learner=Ridge(), cv=folds
    ).fit(X, y)
    assert estimator.ate_ == pytest.approx(scores.mean())
    variance = 0.4**2 * scores[:200].var(ddof=1) / 200 + 0.6**2 * scores[200:].var(ddof=1) / 300
    assert estimator.stderr_**2 == pytest.approx(variance)
    assert estimator.predict(X) == pytest.approx(Ridge().fit(X, scores).predict(X))
    assert estimator.set_params(estimand="baseline").fit(X, y).ate_ == pytest.approx(
        scores[:200].mean()
    )


def test_recorded_propensities_stand_in_for_the_design(trial, no_warning):
    design, X, y = trial
    bare = trial_outcomes(y["outcome"], y["treatment"], stage=y["stage"])
    with_design = AdaptiveATEEstimator(design, random_state=0).fit(X, bare)
    assert with_design.ate_ == pytest.approx(AdaptiveATEEstimator(random_state=0).fit(X, y).ate_)
    with pytest.raises(ValueError, match="300 Stage 2 rows have no propensity"):
        AdaptiveATEEstimator().fit(X, bare)


@pytest.mark.parametrize(
    "setting", [{"estimand": "optimal"}, {"inference": "bootstrap"}, {"stage_adjusted": True}]
)
def test_subgroup_settings_are_refused(trial, setting):
    design, X, y = trial
    with pytest.raises(ValueError, match=next(iter(setting))):
        AdaptiveATEEstimator(design, **setting).fit(X, y)


def test_a_stage2_that_ignored_the_tilt_warns():
    X, design = known_tilt(penalty=1, min_acceptance_rate=0.3)
    y = make_trial(2000, n_features=2, random_state=0)[1]
    y["stage"][1000:] = 2
    with pytest.warns(EnrichmentWarning, match="Stage 2 covariates are implausible"):
        AdaptiveATEEstimator(design).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.5], ids=["no effect", "heterogeneous"])
@pytest.mark.parametrize(
    "learner", [LinearRegression(), KNeighborsRegressor(3)], ids=["linear", "overfitting"]
)
def test_operating_characteristics(learner, slope):
    scenario = CovariateScenario(
        lambda n, rng: rng.normal(size=(n, 5)),
        lambda X: slope * X[:, 0],
        control_mean=lambda X: 0.5 * X[:, 1],
    )
    design = KLEnrichmentDesigner(
        learner, outcome_learner=learner, penalty=0.2, min_acceptance_rate=0.2
    )
    estimator = AdaptiveATEEstimator(outcome_learner=learner, cate_learner=DummyRegressor())
    result = simulate(
        design, scenario, n_subjects=800, n_trials=2500, estimator=estimator, random_state=0
    )
    summary, trials = result.summary(), result.trials
    # With an effect, the size is that of the test of the true value.
    size = np.mean((trials["estimate"] - trials["target"]) / trials["stderr"] > 1.6449)
    print(summary, f"size {size:.4f}")
    assert summary.loc["failure_rate", "value"] == 0
    assert abs(summary.loc["bias", "value"]) <= 3 * summary.loc["bias", "mc_error"]
    assert 0.935 <= summary.loc["coverage", "value"] <= 0.965
    assert size <= 0.06


def test_stage1_propensities_that_average_a_half_must_be_repeated():
    X, y = make_trial(400, random_state=0)
    y["propensity"], y["stage"][200:] = np.tile([0.4, 0.6], 200), 2
    design = KLEnrichmentDesigner(random_state=0).fit(X[:200], y[:200])
    y["propensity"] = np.nan
    with pytest.raises(ValueError, match="Stage 1 propensity other than"):
        AdaptiveATEEstimator(design).fit(X, y)


def test_stage2_never_reaches_the_scores_of_stage1(trial):
    _, X, y = trial
    estimator, changed = AdaptiveATEEstimator(estimand="baseline", random_state=0), y.copy()
    changed["outcome"][200:] *= 5
    assert estimator.fit(X, y).ate_ == estimator.fit(X, changed).ate_


def test_a_splitter_that_holds_out_all_of_stage1_is_refused(trial):
    _, X, y = trial
    with pytest.raises(ValueError, match="in Stage 1, and cv leaves none to train on"):
        AdaptiveATEEstimator(cv=KFold(2)).fit(X, y)


@pytest.mark.parametrize("own_learner", [False, True])
def test_a_new_label_warns_whichever_default_meets_it(own_learner):
    X, y = messy_trial(400)
    learner = make_pipeline(make_column_transformer(("passthrough", ["marker"])), Ridge())
    design = KLEnrichmentDesigner(cate_learner=learner if own_learner else None, random_state=0)
    sampler = TiltSampler(design.fit(X, y), random_state=0)
    with pytest.warns(EnrichmentWarning, match="'former' in column 'smoker' of X was not seen"):
        sampler.screen(X[:3].assign(smoker="former"))
