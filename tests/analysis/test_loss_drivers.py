"""Under missing="weight", a column that drives the loss is not shrunk away."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lossy_trials import SELECTIVE, SOUND, lossy_trial
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm, pearsonr, rankdata
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner
from skenrich._analysis.loss_drivers import first_stage_with_drivers
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import quiet
from skenrich._data.trial import read_trial
from skenrich._kernels.logistic import fitted_chances
from skenrich._stats.normal_scores import normal_scores
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.learners._loss_drivers import find_drivers

GROUPS = NonAdaptive(subgroup=0, missing="drop")  # so that only the analysis weights
SQUARE = SELECTIVE["square"]
CUBE = SQUARE._replace(mean=lambda x, u: -(x**3), n_columns=2)
thorough = partial(pytest.param, marks=pytest.mark.thorough)


def subjects(X, y):
    return read_trial(X, read_outcomes(X, y))


def cautions(analysis, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        analysis.fit(X, y)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", [(80, 4), (20, 30)])
def test_each_slope_has_its_own_prior(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    flags = X[:, 0] + rng.normal(size=len(X)) > 0
    variances = np.r_[10, np.full(shape[1] - 1, 0.1)]

    def penalised_loss(b):
        odds = b[0] + X @ b[1:]
        return np.sum(np.logaddexp(0, odds) - flags * odds) + np.sum(b[1:] ** 2 / variances) / 2

    best = minimize(penalised_loss, np.zeros(shape[1] + 1), tol=1e-9).x
    expected = expit(best[0] + X @ best[1:])
    np.testing.assert_allclose(fitted_chances(X, flags, variances), expected, atol=1e-5)


@pytest.mark.parametrize("n_columns", [2, 15, 60])
@pytest.mark.parametrize("seed", range(3))
def test_drivers_are_the_columns_that_correlate_with_having_an_outcome(seed, n_columns):
    X, y = lossy_trial(SELECTIVE["two drivers"]._replace(n_columns=n_columns), seed)
    drivers = find_drivers(subjects(X, y), 1)
    limit = max(2, np.sqrt(2 * np.log(X.shape[1])))
    for arm in (0, 1):
        rows = (y["stage"] == 1) & (y["treatment"] == arm)
        seen = 1.0 * ~np.isnan(y["outcome"][rows])
        z = [pearsonr(column, seen).statistic * np.sqrt(rows.sum()) for column in X[rows].T]
        found = np.array(drivers.names)[drivers.in_arm[arm]]
        assert sorted(found) == np.flatnonzero(np.abs(z) > limit).tolist()


@pytest.mark.parametrize("decimals", [0, 9])
def test_normal_scores_follow_the_mean_ranks(decimals):
    values = np.random.default_rng(0).lognormal(size=50).round(decimals)
    np.testing.assert_allclose(normal_scores(values), norm.ppf((rankdata(values) - 0.5) / 50))


def test_an_enriched_stage_that_loses_more_does_not_make_a_driver():
    X, y = lossy_trial(SOUND["square"]._replace(n_columns=2), 0)
    before = find_drivers(subjects(X, y), 2).names
    X[y["stage"] == 2, 1] += 3
    y["outcome"][y["stage"] == 2] = np.nan
    y["outcome"][300::2] = 0.0
    assert 1 not in before + find_drivers(subjects(X, y), 2).names


@pytest.mark.parametrize(
    ("name", "analysis"),
    [
        ("square", AdaptiveATEEstimator(GROUPS)),
        ("square", AdaptiveATEEstimator(NonAdaptive())),
        thorough("square", AdaptiveATEEstimator(GROUPS, outcome_learner=LinearRegression())),
        thorough("square", AdaptiveATEEstimator(GROUPS, cv=KFold(4))),
        ("log-normal column", AdaptiveATEEstimator(GROUPS, outcome_learner="ridge")),
        thorough("loss among controls", AdaptiveATEEstimator(GROUPS)),
    ],
)
def test_the_estimate_is_centred_on_no_effect(name, analysis):
    """With the driver's slope shrunk like the others, the mean z is about 0.7 or more."""
    analysis.set_params(missing="weight")
    statistics = []
    with quiet():
        for seed in range(60):
            analysis.fit(*lossy_trial(SELECTIVE[name], seed))
            statistics.append(analysis.ate_ / analysis.stderr_)
    assert abs(np.mean(statistics)) < 3.5 / np.sqrt(len(statistics))


@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_an_outcome_that_bends_at_the_hinges_is_recovered(learner):
    """With no noise, the weighted effect is the one that complete data would give."""
    X, y = lossy_trial(SQUARE._replace(n_subjects=2000, n_columns=2), 0)
    full = y.copy()
    full["outcome"] = -3 * np.maximum(X[:, 1] - 0.5, 0)
    y["outcome"] = np.where(np.isnan(y["outcome"]), np.nan, full["outcome"])
    complete = AdaptiveATEEstimator(GROUPS, outcome_learner=learner).fit(X, full)
    weighted = AdaptiveATEEstimator(GROUPS, outcome_learner=learner, missing="weight").fit(X, y)
    assert weighted.ate_ == pytest.approx(complete.ate_, abs=0.3 * complete.stderr_)


def test_a_design_weights_as_its_analysis_does():
    X, y = lossy_trial(SQUARE._replace(n_subjects=1200), 0)
    early = X[:600], y[:600]
    design = KLEnrichmentDesigner(subgroup=0, missing="weight").fit(*early)
    test = SequentialTest(GROUPS, missing="weight", efficacy=None).fit(*early)
    assert design.prevalence_ @ design.effects_ == pytest.approx(test.summary()["effect"][1])


@pytest.mark.parametrize("subgroup", [0, None])
@pytest.mark.parametrize("name", ["square", "categories", "driver with gaps", "loss at both ends"])
def test_a_stage_keeps_its_statistic_when_later_stages_show_another_driver(name, subgroup):
    X, y = lossy_trial(SELECTIVE[name], 0, n_stages=3)
    X = pd.DataFrame(X).infer_objects()
    y["outcome"][(y["stage"] > 1) & (X[3] > 0.5)] = np.nan
    X.loc[450::9, 4] = np.nan
    design = NonAdaptive(subgroup=subgroup, looks=[1 / 3, 2 / 3])
    test = SequentialTest(design, outcome_learner="ridge", missing="weight", efficacy=None)
    paths = [test.fit(X[:size], y[:size]).summary()["statistic"] for size in (200, 400, 600)]
    np.testing.assert_allclose(paths[0], paths[2][:1], rtol=1e-9)
    np.testing.assert_allclose(paths[1], paths[2][:2], rtol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_the_drivers_do_not_depend_on_units_or_on_the_order_of_rows(seed, scale, shift):
    X, y = lossy_trial(SQUARE, seed)
    order = np.random.default_rng(seed).permutation(len(X))
    first = find_drivers(subjects(X, y), 2)
    second = find_drivers(subjects((scale * X + shift)[order], y[order]), 2)
    assert first.names == second.names
    np.testing.assert_allclose(first.outcome_terms()[order], second.outcome_terms(), atol=1e-7)


def balanced_loss(selective_stages):
    """Pairs of subjects share their covariates, and one of each pair is lost: so nothing drives the loss."""
    X, y = lossy_trial(SQUARE, 0)
    X[1::2] = X[::2]
    y["treatment"][1::2] = y["treatment"][::2]
    y["outcome"] = np.sin(np.arange(600)) - X[:, 1] ** 2
    is_selective = np.isin(y["stage"], selective_stages)
    y["outcome"][np.where(is_selective, X[:, 1] > 0.7, np.arange(600) % 2 == 1)] = np.nan
    return X, y


@pytest.mark.parametrize(
    ("subgroup", "released"),
    [
        (0, [0.41572346252282716, 0.07157674780903248]),
        (None, [0.5580904359751309, 0.1554062933766393]),
    ],
)
@pytest.mark.parametrize(("selective", "first"), [([], None), ([2], 2)])
def test_stages_without_a_driver_keep_their_released_statistics(
    subgroup, released, selective, first
):
    X, y = balanced_loss(selective)
    test = SequentialTest(NonAdaptive(subgroup=subgroup), missing="weight", efficacy=None).fit(X, y)
    assert first_stage_with_drivers(test, subjects(X, y)) == first
    n_kept = 2 if first is None else first - 1
    np.testing.assert_allclose(test.summary()["statistic"][:n_kept], released[:n_kept], rtol=1e-10)


@pytest.mark.parametrize(("missing", "first"), [("weight", 1), ("drop", None)])
def test_only_weighting_has_drivers(missing, first):
    X, y = balanced_loss([1, 2])
    test = ClosedTest(GROUPS, missing=missing).fit(X, y)
    assert first_stage_with_drivers(test, subjects(X, y)) == first


@pytest.mark.parametrize("kind", [AdaptiveATEEstimator, SequentialTest, ClosedTest])
def test_a_shape_that_both_models_miss_draws_a_warning(kind):
    """Some subjects have almost no chance of an outcome, and the outcome curves steeply there."""
    shape = CUBE._replace(loss=lambda x, u: 2 * x)
    said = [cautions(kind(GROUPS, missing="weight"), *lossy_trial(shape, x)) for x in range(10)]
    assert sum("leave a bias" in words and "outcome_learner" in words for words in said) > 5


@pytest.mark.parametrize("name", ["loss at both ends", "log-normal column", "square"])
def test_only_loss_at_both_ends_is_called_so(name):
    for seed in range(3):
        analysis = AdaptiveATEEstimator(GROUPS, missing="weight")
        said = cautions(analysis, *lossy_trial(SELECTIVE[name], seed))
        assert ("at both ends" in said) == (name == "loss at both ends")


def test_an_outcome_learner_that_fits_the_shape_ends_the_warning():
    learner = make_pipeline(PolynomialFeatures(3), LinearRegression())
    counts = []
    for outcome_learner in ("ridge", learner):
        analysis = AdaptiveATEEstimator(GROUPS, missing="weight", outcome_learner=outcome_learner)
        said = [cautions(analysis, *lossy_trial(CUBE, seed)) for seed in range(10)]
        counts.append(sum("leave a bias" in words for words in said))
    assert counts[0] > 5 > counts[1]


@pytest.mark.parametrize("name", SOUND)
def test_loss_completely_at_random_draws_no_such_warning(name):
    for seed in range(3):
        analysis = AdaptiveATEEstimator(GROUPS, missing="weight")
        assert "leave a bias" not in cautions(analysis, *lossy_trial(SOUND[name], seed))
