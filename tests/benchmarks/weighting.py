"""The type I error of missing="weight" under selective loss, and how often the analysis warns.

Usage: weighting.py [n_trials] [subgroups | tilt | linear learner | boosted learner] [shape ...]
"""

import sys
import warnings

import numpy as np
import timing  # noqa: F401  (one thread)
from lossy_trials import SELECTIVE, SOUND, lossy_trial
from scipy.stats import norm
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from skenrich import AdaptiveATEEstimator, EnrichmentWarning
from skenrich._data.problems import quiet
from skenrich.baselines import NonAdaptive

SHAPES = SELECTIVE | {f"sound: {name}": shape for name, shape in SOUND.items()}
ANALYSES = {
    "subgroups": (0, "ridge"),
    "tilt": (None, None),
    "linear learner": (0, LinearRegression()),
    "boosted learner": (0, GradientBoostingRegressor(n_estimators=20, max_depth=2)),
}
WARNINGS = ("Who has an outcome", "weighting cannot", "weights are capped", "A few outcomes stand")


# Warnings double the time, so they are read only in this many trials and in those that reject.
N_READ = 100


def analyse(shape, analysis, seed):
    subgroup, learner = ANALYSES[analysis]
    estimator = AdaptiveATEEstimator(
        NonAdaptive(subgroup=subgroup, missing="drop"),  # so that only the analysis weights
        outcome_learner=learner,
        statistic="score" if shape.is_binary else "wald",
        missing="weight",
    )
    return estimator.fit(*lossy_trial(shape, [2, seed]))


def warnings_of(shape, analysis, seed):
    """Say whether the analysis warns of its weighting, and whether it warns of a leftover bias."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        analyse(shape, analysis, seed)
    said = " ".join(str(warning.message) for warning in caught)
    return any(words in said for words in WARNINGS), "leave a bias" in said


def measure(shape, analysis, n_trials):
    """Return the mean z, and the rates of rejection, of silent rejection and of the two warnings."""
    with quiet():
        pvalues = np.array([analyse(shape, analysis, seed).pvalue_ for seed in range(n_trials)])
    rejected = np.flatnonzero(pvalues < 0.025).tolist()
    n_silent = sum(not warnings_of(shape, analysis, seed)[0] for seed in rejected)
    warned = np.mean([warnings_of(shape, analysis, seed) for seed in range(N_READ)], axis=0)
    return norm.isf(pvalues).mean(), [len(rejected) / n_trials, n_silent / n_trials, *warned]


if __name__ == "__main__":
    n_trials = int(sys.argv[1]) if sys.argv[1:] else 2000
    analysis = sys.argv[2] if sys.argv[2:] else "subgroups"
    print(f"{analysis}: mean z; then % rejected, rejected with no warning, warned, warned of bias")
    for name in sys.argv[3:] or SHAPES:
        mean, rates = measure(SHAPES[name], analysis, n_trials)
        print(f"{name:26}{mean:6.2f}", *(f"{100 * rate:5.1f}" for rate in rates), flush=True)
