"""The risks of greatest likelihood under a null, against a general optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logit, xlogy
from sklearn.linear_model import LogisticRegression

from skenrich._kernels.logistic import fitted_chances
from skenrich._stats.comparison import Comparison
from skenrich._stats.null_risks import null_risks

LINKS = {"difference": lambda x: x, "ratio": np.log, "odds_ratio": logit}


def log_likelihood(risks, observed, sizes):
    return np.sum(sizes * (xlogy(observed, risks) + xlogy(1 - observed, 1 - risks)))


def effect(scale, risks, weights):
    control, treated = LINKS[scale](weights @ risks.reshape(-1, 2))
    return treated - control


def solve(scale, null, observed, sizes, weights):
    arrays = (observed[None], sizes[None], weights[None])
    return null_risks(Comparison(scale), np.array([null]), *arrays)[0]


def draw_cells(seed):
    rng = np.random.default_rng(seed)
    n_subgroups = rng.integers(1, 4)
    sizes = rng.integers(8, 80, (n_subgroups, 2))
    events = rng.binomial(sizes, rng.choice([0.03, 0.3, 0.95]))
    events[0] = np.clip(events[0], [1, 0], sizes[0] - [1, 0])  # other cells may be constant
    return events / sizes, 1.0 * sizes, rng.dirichlet(np.full(n_subgroups, 3.0))


@pytest.mark.parametrize("scale", LINKS)
@pytest.mark.parametrize("seed", range(12))
def test_no_other_risks_under_the_null_are_likelier(scale, seed):
    observed, sizes, weights = draw_cells(seed)
    null = [-0.1, 0.0, 0.07][seed % 3] * (1 if scale == "difference" else 6)
    found = solve(scale, null, observed, sizes, weights)
    attempts = [  # on some processors SLSQP stalls at a bound, so it has several starts
        minimize(
            lambda x: -log_likelihood(x.reshape(-1, 2), observed, sizes),
            start,
            method="SLSQP",
            bounds=[(1e-9, 1 - 1e-9)] * observed.size,
            constraints={"type": "eq", "fun": lambda x: effect(scale, x, weights) - null},
            options={"ftol": 1e-12, "maxiter": 500},
        )
        for start in (np.full(observed.size, 0.5), np.clip(observed.ravel(), 0.05, 0.95))
    ]
    feasible = [x for x in attempts if abs(effect(scale, x.x, weights) - null) < 1e-7]
    best = min(feasible, key=lambda attempt: attempt.fun)
    assert effect(scale, found, weights) == pytest.approx(null, abs=1e-7)
    np.testing.assert_allclose(found.ravel(), best.x, atol=1e-4)


@given(st.integers(0, 10**6), st.sampled_from(list(LINKS)), st.floats(-0.5, 0.5))
def test_a_batch_and_swapped_arms_give_the_same_risks(seed, scale, null):
    observed, sizes, weights = draw_cells(seed)
    alone = solve(scale, null, observed, sizes, weights)
    swapped = solve(scale, -null, observed[:, ::-1], sizes[:, ::-1], weights)
    copies = [np.repeat(x[None], 600, axis=0) for x in (observed, sizes, weights)]
    batch = null_risks(Comparison(scale), np.full(600, null), *copies)
    np.testing.assert_allclose(swapped[:, ::-1], alone, atol=1e-6)
    np.testing.assert_allclose(batch[-1], alone, atol=1e-6)


@pytest.mark.parametrize("shape", [(200, 3), (30, 50)])
def test_the_chances_of_an_outcome_are_scikit_learns(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(5, 3, shape)
    flags = X[:, 0] + rng.normal(size=len(X)) > 4
    standardised = (X - X.mean(axis=0)) / X.std(axis=0)
    model = LogisticRegression(C=0.7, tol=1e-12, max_iter=5000).fit(standardised, flags)
    expected = model.predict_proba(standardised)[:, 1]
    np.testing.assert_allclose(fitted_chances(X, flags, 0.7), expected, atol=1e-5)
