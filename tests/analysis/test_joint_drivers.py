"""Under missing="weight", a product or a sum of columns that drives the loss is modelled."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import quiet
from skenrich._data.trial import read_trial
from skenrich._stats.association import product_statistics
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import SequentialTest
from skenrich.learners._loss_drivers import find_drivers
from skenrich.learners._missing import stages_with_drivers

GROUPS = NonAdaptive(subgroup="group", missing="drop")
# What raises the log odds of loss among the treated, and lowers the outcome.
PRODUCTS = {
    "one subgroup": lambda X: X.x0 * X.group,
    "opposite slopes": lambda X: X.x0 * (1.4 * X.group - 0.7),
    "two graded columns": lambda X: 0.8 * X.x0 * X.x1,
    "middle code": lambda X: 1.3 * X.x0 * (X.code == 1),
}


def trial(product, seed, size=600, n_columns=8, slope=1.2, mean=np.negative):
    """Return X, y, and y without any loss. The treatment changes nobody's outcome."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(size, n_columns))).add_prefix("x")
    X = X.assign(group=rng.integers(2, size=size), code=rng.integers(3, size=size))
    arm = rng.integers(2, size=size)
    values = product(X).to_numpy()
    stage = 1 + 2 * np.arange(size) // size
    full = trial_outcomes(mean(values) + rng.normal(size=size), arm, stage=stage)
    y = full.copy()
    y["outcome"][rng.random(size) < expit(-1.2 + slope * arm * values)] = np.nan
    return X, y, full


def subjects(X, y):
    return read_trial(X, read_outcomes(X, y))


def joint_names(X, y, stage=2):
    return [set(X.columns[x.sources]) for x in find_drivers(subjects(X, y), stage).joint]


def test_the_statistics_of_products_are_those_of_a_plain_loop():
    rng = np.random.default_rng(0)
    left, right, r = rng.normal(size=(40, 2)), rng.normal(size=(40, 3)), rng.normal(size=40)
    for (j, k), z in np.ndenumerate(product_statistics(left, right, r)):
        t = left[:, j] * right[:, k]
        assert z == pytest.approx(abs(t @ r) / np.sqrt(max(t**2 @ r**2, t @ t * np.mean(r**2))))


@pytest.mark.parametrize("name", PRODUCTS)
def test_the_estimate_is_that_of_the_complete_outcomes(name):
    """With main effects alone, the gap is a standard error or more."""
    analysis = AdaptiveATEEstimator(GROUPS, missing="weight")
    gaps = []
    with quiet():
        for seed in range(20):
            X, y, full = trial(PRODUCTS[name], seed, size=1600)
            complete = analysis.fit(X, full).ate_
            gaps.append((analysis.fit(X, y).ate_ - complete) / analysis.stderr_)
    assert abs(np.mean(gaps)) < 3.5 * np.std(gaps, ddof=1) / np.sqrt(len(gaps))


@pytest.mark.parametrize("n_columns", [2, 300])
def test_a_subgroup_with_no_effect_of_its_own_is_found_among_many_columns(n_columns):
    X, y, _ = trial(PRODUCTS["one subgroup"], 0, size=2000, n_columns=n_columns)
    assert {"x0", "group"} in joint_names(X, y)


def test_the_outcome_model_bends_along_a_sum_of_many_columns():
    def total(X):
        return X.filter(like="x").sum(axis=1) / np.sqrt(8)

    X, y, _ = trial(total, 0, size=2000)
    driver = find_drivers(subjects(X, y), 2).joint[-1]
    assert np.corrcoef(driver.outcome_terms[:, 0], total(X))[0, 1] ** 2 > 0.8
    assert driver.outcome_terms.shape[1] == 3


@pytest.mark.parametrize("mean", [np.zeros_like, np.negative])
def test_loss_completely_at_random_seldom_has_a_joint_driver(mean):
    """The rate is about 3% where the outcome has a product, and far less where it has none."""
    trials = (trial(PRODUCTS["one subgroup"], x, slope=0, mean=mean)[:2] for x in range(60))
    assert sum(bool(joint_names(X, y)) for X, y in trials) <= (7 if mean is np.negative else 2)


def test_a_product_that_only_a_later_stage_shows_moves_no_earlier_statistic():
    X, y, _ = trial(PRODUCTS["opposite slopes"], 0, size=2000)
    y[:1000] = trial(PRODUCTS["opposite slopes"], 0, size=2000, slope=0)[1][:1000]
    assert {"x0", "group"} in joint_names(X, y)
    test = SequentialTest(GROUPS, missing="weight", efficacy=None)
    early, late = (test.fit(X[:n], y[:n]).summary()["statistic"].iloc[0] for n in (1000, 2000))
    assert early == pytest.approx(late, rel=1e-9)


def test_a_product_counts_as_a_driver_where_no_column_does():
    X = pd.DataFrame({"group": np.tile([0, 0, 1, 1], 100), "flag": np.tile([0, 1], 200)})
    outcome = np.sin(np.arange(400.0))
    outcome[(X.group != X.flag) & (np.arange(400) < 200)] = np.nan
    data = subjects(X, trial_outcomes(outcome, np.arange(400) // 4 % 2))
    assert find_drivers(data, 1).names == []
    assert stages_with_drivers(data, None) == [1]


def test_only_an_analysis_warns_of_a_leftover_bias():
    X, y, _ = trial(lambda X: X.x0**2 - 1, 0, size=1200)
    with pytest.warns(EnrichmentWarning, match="leave a bias"):
        AdaptiveATEEstimator(GROUPS, missing="weight").fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        KLEnrichmentDesigner(subgroup="group", missing="weight").fit(X[:600], y[:600])
    assert not any("leave a bias" in str(warning.message) for warning in caught)
