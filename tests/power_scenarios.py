"""The scenarios on which a tilt's power is judged, at N = 800 and a one-sided level of 2.5%.

The noise has an SD of 1. `OTHER` has further shapes, on skewed, correlated and categorical columns.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from skenrich.simulation import CovariateScenario


def normal(n, rng):
    return rng.standard_normal((n, 10))


def skewed(n, rng):
    return np.exp(normal(n, rng))


def correlated(n, rng):
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    return normal(n, rng) @ np.linalg.cholesky(0.7**lags).T


def categorical(n, rng):
    X = pd.DataFrame(rng.standard_normal((n, 5)), columns=[f"x{j}" for j in range(5)])
    site = pd.Categorical.from_codes(rng.choice(5, n, p=[0.3, 0.2, 0.2, 0.15, 0.15]), list("abcde"))
    return X.assign(site=site, smoker=rng.random(n) < 0.25)


def control_mean(X):
    X = X.iloc[:, :5].to_numpy() if isinstance(X, pd.DataFrame) else X
    return 0.5 * X[:, 0] + 0.5 * X[:, 3] + 0.3 * np.abs(X[:, 4])


def scenario(effect, covariates=normal):
    mean = (lambda X: control_mean(np.log(X))) if covariates is skewed else control_mean
    return CovariateScenario(covariates, effect, control_mean=mean)


FLAT = {"flat": scenario(0.2)}
SIX = {
    "linear": scenario(lambda X: 0.1 + 0.25 * X[:, 0]),
    "crossing": scenario(lambda X: 0.3 * X[:, 0]),
    "threshold": scenario(lambda X: 0.45 * (X[:, 1] > 0.52)),
    "both": scenario(lambda X: 0.55 * ((X[:, 0] > 0) & (X[:, 1] > 0))),
    "dense": scenario(lambda X: 0.1 + 0.3 * X.sum(axis=1) / np.sqrt(10)),
    "bump": scenario(lambda X: 0.55 * np.exp(-2 * X[:, 2] ** 2) - 0.12),
}
OTHER = {
    "saturating": scenario(lambda X: 0.7 * expit(2 * np.log(X[:, 1])) - 0.25, skewed),
    "difference": scenario(lambda X: 0.1 + 0.25 * (X[:, 2] - X[:, 5]), correlated),
    "valley": scenario(lambda X: 0.4 * np.abs(X[:, 6]) - 0.22, correlated),
    "two sites": scenario(lambda X: 0.5 * X["site"].isin(["b", "e"]) - 0.05, categorical),
    "either": scenario(lambda X: 0.5 * (X["smoker"] | (X["x1"] > 1)) - 0.06, categorical),
}
