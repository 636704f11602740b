"""The score interval of an odds ratio, against Cornfield's for one 2 x 2 table."""

import numpy as np
import pytest
from counted_trials import counted_trial
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit, logit
from scipy.stats import norm

from skenrich import AdaptiveATEEstimator
from skenrich._stats.comparison import Comparison
from skenrich._stats.null_risks import null_risks
from skenrich.baselines import NonAdaptive


def cornfield(log_ratio, events, sizes):
    """Return the score statistic, at the risks that keep the table's margins."""

    def risks(log_odds):
        return expit([log_odds, log_odds + log_ratio])

    fitted = risks(brentq(lambda x: sizes @ risks(x) - events.sum(), -60, 60, xtol=1e-14))
    return (events[1] - sizes[1] * fitted[1]) * np.sqrt(np.sum(1 / (sizes * fitted * (1 - fitted))))


@pytest.mark.parametrize(
    "each_stage", [(9, 31), (30, 12), (1, 39), (1, 20), (39, 1), (0, 7), (0, 38), (12, 40)]
)
def test_the_interval_is_cornfields(each_stage):
    X, y = counted_trial([[each_stage]] * 2, (40, 40))
    estimator = AdaptiveATEEstimator(
        NonAdaptive(subgroup="group"), scale="odds_ratio", statistic="score"
    )
    lower, upper = estimator.fit(X, y).conf_int()
    table = 2 * np.array(each_stage), np.array([80, 80])

    def limit(z):
        return np.exp(brentq(lambda x: cornfield(x, *table) - z, -15, 15))

    assert lower == pytest.approx(limit(norm.isf(0.025)), rel=1e-6)
    is_unbounded = each_stage[0] == 0 or each_stage[1] == 40
    assert upper == pytest.approx(np.inf if is_unbounded else limit(norm.ppf(0.025)), rel=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(-8, 8))
def test_the_risks_are_a_constrained_maximum_however_far_the_null(seed, n_subgroups, null):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(8, 80, (n_subgroups, 2))
    observed = rng.integers(1, sizes) / sizes
    weights = rng.dirichlet(np.full(n_subgroups, 3.0))
    arrays = (observed[None], 1.0 * sizes[None], weights[None])
    risks = null_risks(Comparison("odds_ratio"), np.array([null]), *arrays)[0]
    centres = weights @ risks
    assert np.diff(logit(centres))[0] == pytest.approx(null, abs=1e-8)
    # The gradients of the likelihood and of the constraint are parallel.
    likelihood = sizes * (observed - risks) / (risks * (1 - risks))
    constraint = weights[:, None] * [-1, 1] / (centres * (1 - centres))
    multipliers = (likelihood / constraint).ravel()
    assert multipliers == pytest.approx(multipliers[0], rel=1e-6, abs=1e-8)
