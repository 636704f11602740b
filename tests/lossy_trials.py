"""Trials under a sharp null, in which who loses an outcome depends on the arm and on X."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from skenrich import trial_outcomes


class Shape(NamedTuple):
    """x and u are standard normal. Column 0 of X is a subgroup, column 1 is `recorded`, and 2 is u."""

    mean: Callable = lambda x, u: -(x**2)
    loss: Callable = lambda x, u: 1.2 * x  # what the losing arm adds to log odds of -1.2
    recorded: Callable = lambda x, u: x
    losing_arm: int = 1
    treated: float = 0.5
    is_binary: bool = False
    n_columns: int = 15
    n_subjects: int = 600


def heavy(x):
    return np.sinh(x) / 1.8


def third(x):
    return np.digitize(x, [-0.43, 0.43])


SELECTIVE = {
    "square": Shape(),
    "binary outcome": Shape(lambda x, u: 2.5 - 2 * x, is_binary=True),
    "linear": Shape(lambda x, u: -1.5 * x),
    "log-normal column": Shape(lambda x, u: -1.5 * x, recorded=lambda x, u: np.exp(-x)),
    "heavy tails": Shape(
        lambda x, u: -2 * np.abs(heavy(x)), lambda x, u: 1.2 * heavy(x), lambda x, u: heavy(x)
    ),
    "binary driver": Shape(
        lambda x, u: (x > 0.5) * (-1 - u**2),
        lambda x, u: 2.4 * (x > 0.5) - 0.6,
        lambda x, u: x > 0.5,
    ),
    "categories": Shape(
        lambda x, u: -2.0 * (third(x) == 2),
        lambda x, u: 1.5 * (third(x) - 1),
        lambda x, u: np.array(["b", "c", "a"], object)[third(x)],
    ),
    "two drivers": Shape(lambda x, u: -0.7 * (x**2 + u**2), lambda x, u: 0.85 * (x + u)),
    "driver with gaps": Shape(
        loss=lambda x, u: 1.2 * x * (u < 1), recorded=lambda x, u: np.where(u < 1, x, np.nan)
    ),
    "loss among controls": Shape(lambda x, u: x**2, losing_arm=0),
    "a third treated": Shape(treated=1 / 3),
    "60 columns": Shape(n_columns=60),
    "stages of 80": Shape(n_columns=8, n_subjects=160),
    "interaction": Shape(lambda x, u: -1.4 * x * u, lambda x, u: 0.85 * (x + u)),
    "exponential": Shape(lambda x, u: -np.exp(x)),
    "loss at both ends": Shape(loss=lambda x, u: 0.7 * (x**2 - 1)),
}
SOUND = {
    name: SELECTIVE[name]._replace(loss=lambda x, u: 0 * x)
    for name in ("square", "binary outcome", "log-normal column", "60 columns", "stages of 80")
}


def lossy_trial(shape, seed, n_stages=2):
    """Return X and y for equal stages. The treatment changes nobody's outcome."""
    rng = np.random.default_rng(seed)
    size = shape.n_subjects
    X = np.column_stack([rng.integers(2, size=size), rng.normal(size=(size, shape.n_columns))])
    x, u = X[:, 1].copy(), X[:, 2]
    arm = 1 * (rng.random(size) < shape.treated)
    mean = shape.mean(x, u)
    noise = rng.logistic(size=size) if shape.is_binary else rng.normal(size=size)
    outcome = 1.0 * (mean + noise > 0) if shape.is_binary else mean + noise
    log_odds = -1.2 + (arm == shape.losing_arm) * shape.loss(x, u)
    outcome[rng.random(size) < expit(log_odds)] = np.nan
    column = shape.recorded(x, u)
    if column.dtype == object:
        X = pd.DataFrame(X).astype({0: int})
        X[1] = column
    else:
        X[:, 1] = column
    stage = 1 + np.arange(size) * n_stages // size
    return X, trial_outcomes(outcome, arm, stage=stage, propensity=shape.treated)
