"""The array kernels, against scikit-learn and against slow plain versions."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from sklearn.linear_model import ElasticNet, RidgeCV

from skenrich._kernels.averaging import fit_average
from skenrich._kernels.lasso import fit_lasso, fit_spread
from skenrich._kernels.ridge import fit_ridge

seeds = st.integers(0, 10**6)


def sample(seed, n_rows, n_columns, signal=1.0):
    """Numbers, a count, an indicator and a constant, with groups of uneven size."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    X[:, 1:2], X[:, 2:3], X[:, 3:4] = rng.poisson(2, (n_rows, 1)), rng.random((n_rows, 1)) < 0.3, 5
    y = signal * (X[:, 0] * (1 + X[:, -1]) + (X[:, 0] > 0.3)) + rng.normal(size=n_rows)
    return X, y, [np.flatnonzero(rng.random(n_rows) < share) for share in (0.5, 0.8, 1)]


def scaler(X):
    low, high = X.min(axis=0), X.max(axis=0)
    return lambda new: (
        (new.clip(low, high) - X.mean(axis=0)) / np.where(high > low, X.std(axis=0), 1)
    )


def cut_above(values, quantile):
    below = np.sort(values)[int(quantile * len(values))]
    return (below + values[values > below].min()) / 2 if below < values.max() else None


@given(seeds, st.sampled_from([(40, 1), (60, 6), (30, 80), (5000, 5)]))
@settings(max_examples=15)
def test_ridge_matches_scikit_learn(seed, shape):
    X, y, groups = sample(seed, *shape)
    for rows, fit in zip(groups, fit_ridge(X, y, groups), strict=True):
        scale = scaler(X[rows])
        expected = RidgeCV(np.logspace(-1, 4, 11)).fit(scale(X[rows]), y[rows]).predict(scale(X))
        assert fit.predict(X) == pytest.approx(expected, abs=1e-7)


def plain_lasso(X, y, new):
    scale = scaler(X)
    Z, both = scale(X), scale(np.vstack([X, new]))
    chosen = np.argsort(-np.abs((y - y.mean()) @ Z))[:15]
    terms = [
        both[:, j] > cut
        for j in chosen
        if len(set(Z[:, j])) > 2
        for cut in {cut_above(Z[:, j], q) for q in (0.2, 0.35, 0.5, 0.65, 0.8)} - {None}
    ]
    terms += [
        both[:, [i, j]].clip(-1.5, 1.5).prod(axis=1) for i, j in itertools.combinations(chosen, 2)
    ]
    basis = np.column_stack([both, *terms])
    spread = basis[: len(X)].std(axis=0) * np.where(np.arange(basis.shape[1]) < X.shape[1], 1, 1.5)
    basis, strength = basis[:, spread > 1e-6] / spread[spread > 1e-6], 1.5 / np.sqrt(len(X))
    net = ElasticNet(
        strength + 0.01, l1_ratio=strength / (strength + 0.01), tol=1e-12, max_iter=10**5
    )
    return y.std() * net.fit(basis[: len(X)], y / y.std()).predict(basis[len(X) :])


@given(seeds, st.sampled_from([(50, 1), (120, 6), (60, 200), (9000, 5)]), st.sampled_from([0, 1]))
@settings(max_examples=15)
def test_the_lasso_matches_scikit_learn(seed, shape, signal):
    X, y, groups = sample(seed, *shape, signal)
    for rows, fit in zip(groups, fit_lasso(X, y, groups), strict=True):
        assert fit.predict(X) == pytest.approx(plain_lasso(X[rows], y[rows], X), abs=1e-6)


def plain_average(X, y):
    """Every model written out, with its marginal likelihood from the covariance of y."""
    Z = scaler(X)(X).clip(-3, 3)
    Z, (size, width) = scaler(Z)(Z), X.shape
    quantiles, pairs = (
        (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9),
        list(itertools.combinations(range(width), 2)),
    )
    steps = [[z > cut_above(z, q) for q in quantiles] for z in Z.T]
    kinds = [
        (0.2, list(Z.T)),
        (0.15, [step for ladder in steps for step in ladder]),
        (0.05, [Z[:, pair].clip(-1.5, 1.5).prod(axis=1) for pair in pairs]),
        (0.05, [x[i] & ~x[j] for x in steps for i in range(7) for j in range(i + 2, 7)]),
        (
            0.1,
            [
                (a == up) & (b == on)
                for i, j in pairs
                for a in steps[i][2:5]
                for b in steps[j][2:5]
                for up in (0, 1)
                for on in (0, 1)
            ],
        ),
    ]
    models = [(0.25, np.zeros((size, 1))), (0.2, Z / np.sqrt(width))]
    for prior, terms in kinds:
        for term in terms:
            rare = prior == 0.1 and term.mean() < 0.05
            models.append(
                (prior / len(terms), (1 - rare) * scaler(1.0 * term[:, None])(term[:, None]))
            )
    centred, evidence, fits = y - y.mean(), [], []
    for (prior, F), (scale, share) in itertools.product(models, [(0.1, 0.8), (0.3, 0.2)]):
        covariance = np.eye(size) + scale**2 * F @ F.T
        solved = np.linalg.solve(covariance, centred)
        fit = np.linalg.slogdet(covariance)[1] + (size - 1) * np.log(centred @ solved)
        evidence.append(np.log(prior * share) - fit / 2)
        fits.append(y - solved)
    return softmax(evidence) @ fits


@given(seeds)
@settings(max_examples=5)
def test_model_averaging_matches_a_plain_version(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(4, size=(70, 3))
    y = 0.8 * ((X[:, 0] > 0) & (X[:, 1] < 0)) + rng.normal(size=70)
    groups = [np.arange(70), np.arange(10, 65)]
    for rows, fit in zip(groups, fit_average(X, y, groups), strict=True):
        assert fit.predict(X[rows]) == pytest.approx(plain_average(X[rows], y[rows]), abs=1e-9)


@pytest.mark.parametrize("kernel", [fit_ridge, fit_lasso, fit_spread, fit_average])
@given(seed=seeds, shape=st.sampled_from([(12, 1), (80, 6), (40, 60), (4500, 4)]))
@settings(max_examples=8)
def test_a_batch_gives_what_its_groups_give_alone_in_any_units(kernel, seed, shape):
    X, y, groups = sample(seed, *shape)
    groups, y = [rows for rows in groups if len(rows) > 2], y**2
    for rows, fit in zip(groups, kernel(X, y, groups), strict=True):
        (alone,) = kernel(4 * X[rows], 1e6 * y[rows], [np.arange(len(rows))])
        assert alone.predict(4 * X) / 1e6 == pytest.approx(fit.predict(X), abs=1e-7 * y.std())
