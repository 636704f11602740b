"""The shortcuts that keep a large family quick, against plain versions that take none."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.combination import subsets
from skenrich._stats.dunnett import exceedance, subset_bounds
from skenrich._stats.evidence import Evidence
from skenrich._stats.lines import Views, lines_through, region_of


def correlations(rng, n_trials, size):
    """Return those of populations that share four subgroups, so that five or more are singular."""
    loadings = rng.random((n_trials, size, 4)) ** 3
    loadings /= np.linalg.norm(loadings, axis=2, keepdims=True)
    return loadings @ loadings.swapaxes(1, 2)


def evidence(effects, correlation):
    ones = np.ones(effects.shape)
    return Evidence(effects, ones, np.inf * ones, ones, correlation)


def equally_correlated(threshold, size):
    """Return P(max Z > threshold) at a common correlation of one half, by a single integral."""

    def integrand(x):
        return norm.pdf(x) * -np.expm1(size * norm.logcdf(np.sqrt(2) * threshold - x))

    return quad(integrand, -10, 15, epsabs=0)[0]


@pytest.mark.parametrize("size", [3, 8])
def test_thresholds_that_share_a_matrix_have_the_right_chances(size):
    thresholds = np.array([[-1.0, 0.0, 2.0, 5.0]])
    expected = [equally_correlated(threshold, size) for threshold in thresholds[0]]
    found = exceedance(thresholds, (np.eye(size) + 1)[None] / 2)
    assert found[0] == pytest.approx(expected, rel=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_sharing_a_matrix_is_the_same_as_repeating_it(seed, size):
    rng = np.random.default_rng(seed)
    correlation = correlations(rng, 3, size)
    thresholds = rng.normal(1, 2, (3, 4))
    repeated = exceedance(thresholds.ravel(), correlation.repeat(4, axis=0))
    assert exceedance(thresholds, correlation).ravel() == pytest.approx(repeated, rel=1e-9)


def only_one(threshold, rho):
    """Return P(Z1 > threshold >= Z2) by Plackett's integral over the correlation."""
    return quad(lambda x: np.exp(-(threshold**2) / (1 + np.sin(x))), np.arcsin(rho), np.pi / 2)[
        0
    ] / (2 * np.pi)


@pytest.mark.parametrize("scores", [(0.3, 2.1, -0.4, 1.2, 1.9), (1.5, 1.5, np.nan, 1.5, 0.2)])
def test_every_subset_has_the_bounds_of_its_own_pairs(scores):
    scores = np.array(scores)
    correlation = correlations(np.random.default_rng(0), 1, len(scores))
    low, high = subset_bounds(scores[None], correlation)
    for number, flags in enumerate(subsets(len(scores))):
        members = np.flatnonzero(flags)
        threshold = scores[members].max()
        if np.isnan(threshold):
            continue
        pairs = {x: only_one(threshold, correlation[0][x]) for x in combinations(members, 2)}
        hunter = sum(min(pairs[j, i] for j in members if j < i) for i in members[1:])
        single = norm.sf(threshold)
        assert low[number, 0] == pytest.approx(single + max(pairs.values(), default=0))
        assert high[number, 0] == pytest.approx(min(single + hunter, 1))


@pytest.mark.parametrize("intersection", ["dunnett", "simes", "bonferroni"])
def test_skipping_hopeless_trials_changes_no_claim(intersection):
    rng = np.random.default_rng(1)
    shape = (150, 5)
    correlation = correlations(rng, *shape)
    effects = rng.normal(0, 0.5, (2, *shape)) + rng.uniform(-0.5, 2.5, (shape[0], 1))
    effects[1, rng.random(shape) < 0.2] = np.nan
    stages = [evidence(x, correlation) for x in effects]
    procedure = ClosedProcedure(intersection, Boundary((0.5, 1.0), "pocock", 0.025), 1, 0.0)
    expected = procedure.test(stages).adjusted <= 0.025
    assert 0.1 < expected[-1].any(axis=1).mean() < 0.9
    assert (procedure.claims(stages) == expected).all()
    assert (procedure.roughly().claims(stages) <= expected).all()


def test_the_bounds_invert_dunnetts_test_in_each_stage():
    effects = np.array([[0.4, -0.3, 1.0, 0.1, 0.6], [1.1, 0.2, np.nan, -0.5, np.nan]])
    stages = [evidence(x[None], (np.eye(5) + 1)[None] / 2) for x in effects]
    procedure = ClosedProcedure("dunnett", Boundary((0.5, 1.0), None, 0.025), 1, 0.0)
    lower, upper = procedure.limits(stages)

    def excess(null, side, population):
        scores = side * (null - effects[:, population])
        adjusted = [equally_correlated(z, size) for z, size in zip(scores, (5, 3), strict=True)]
        return norm.isf(adjusted).sum() / np.sqrt(2) - norm.isf(0.025)

    # The four refinements of the number of tests leave an error near 1e-4 standard errors.
    assert lower[0, 0] == pytest.approx(brentq(excess, -3, 0, (-1, 0), xtol=1e-5), abs=2e-4)
    assert upper[0, 3] == pytest.approx(brentq(excess, 1, 4, (1, 3), xtol=1e-5), abs=2e-4)
    assert (lower[0, [2, 4]] == -np.inf).all()
    assert (upper[0, [2, 4]] == np.inf).all()


@pytest.mark.parametrize("most_at_once", [7, 1000])
def test_a_region_does_not_depend_on_how_many_replays_run_at_once(most_at_once):
    lines = lines_through(Views(np.array([[0.5], [-0.2]]), np.ones((2, 1, 1)), np.ones((2, 1))))
    sizes = []

    def decides_alike(problems, moves):
        sizes.append(len(problems))
        return moves[:, 0] > -1.1 - problems

    region = region_of(lines, decides_alike, most_at_once)
    assert region.lower == pytest.approx([0.5 - 1.1, -0.2 - 2.1], abs=1e-4)
    assert (region.upper == np.inf).all()
    assert max(sizes) <= most_at_once
