"""Dunnett's probabilities against SciPy and closed forms, and the shortcut that decides without them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.dunnett import exceedance, exceedance_bounds
from skenrich._stats.evidence import Evidence


def family(rng, size, n_subgroups):
    """The correlations of random populations, which may be nested, repeated or linearly dependent."""
    members = rng.random((size, n_subgroups)) < 0.5
    members[np.arange(size), rng.integers(n_subgroups, size=size)] = True
    loadings = members * np.sqrt(
        rng.dirichlet(np.ones(n_subgroups)) * rng.uniform(0.3, 3, n_subgroups)
    )
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings @ loadings.T


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(x, marks=pytest.mark.slow) for x in range(10, 80))]
)
def test_it_matches_scipy(seed, monkeypatch):
    rng, size = np.random.default_rng(seed), 2 + seed % (5 if seed < 10 else 7)
    correlation, threshold = family(rng, size, rng.integers(2, 8)), rng.uniform(-0.5, 3, 1)
    monkeypatch.setattr(multivariate_normal, "random_state", seed)
    # Sum over which variable is the first to exceed. In one piece, SciPy's first random points can
    # miss a thin slice of a singular normal, and it then stops with a wrong value.
    expected = norm.sf(threshold[0])
    for n in range(2, size + 1):
        signs = np.append(np.ones(n - 1), -1)
        flipped = correlation[:n, :n] * np.outer(signs, signs)
        expected += multivariate_normal.cdf(
            signs * threshold, cov=flipped, allow_singular=True, abseps=5e-6, releps=0
        )
    assert exceedance(threshold, correlation[None]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("threshold", [0.0, 2.0, 6.0])
def test_equal_correlations_even_far_in_the_tail(threshold):
    def integrand(x):
        return norm.pdf(x) * -np.expm1(5 * norm.logcdf(np.sqrt(2) * threshold - x))

    found = exceedance(np.array([threshold]), (np.eye(5) + 1)[None] / 2)
    assert found == pytest.approx(quad(integrand, -10, 15, epsabs=0)[0], rel=1e-4)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(-3, 8))
def test_it_lies_within_its_bounds_and_ignores_the_order(seed, size, threshold):
    rng, threshold = np.random.default_rng(seed), np.array([threshold])
    correlation, order = family(rng, size, 4), rng.permutation(size)
    (low, high), found = (
        exceedance_bounds(threshold, correlation[None]),
        exceedance(threshold, correlation[None]),
    )
    assert norm.sf(threshold) <= low * (1 + 1e-12)
    assert low <= found <= high <= min(size * norm.sf(threshold) * (1 + 1e-9), 1)
    assert exceedance(threshold, correlation[np.ix_(order, order)][None]) == pytest.approx(
        found, abs=1e-4
    )


@pytest.mark.parametrize("efficacy", [None, "pocock"])
def test_quick_decisions_are_the_exact_ones(efficacy):
    rng, shape = np.random.default_rng(0), (400, 4)
    correlation, ones = np.array([family(rng, 4, 4) for _ in range(400)]), np.ones(shape)
    effects = [
        np.where(rng.random(shape) < k / 10, np.nan, rng.normal(1.3, 0.7, shape)) for k in range(3)
    ]
    stages = [Evidence(x, ones, np.inf * ones, ones, correlation) for x in effects]
    closure = ClosedProcedure("dunnett", Boundary((0.4, 0.7, 1.0), efficacy, 0.025), 1, 0.0)
    exact = closure.test(stages).adjusted <= 0.025
    assert 0.1 < exact[-1].mean() < 0.9
    assert (closure.claims(stages) == exact).all()
