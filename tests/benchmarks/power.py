"""The power of a tilt beside its peers: N = 800, one-sided 2.5%, at most 1,600 screened on average.

Every design gets the same covariate-adjusted analysis. Name designs as arguments to run only those.
"""

import sys

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)

from skenrich.confirmatory import SequentialTest

# isort: split
from both_estimands import ESTIMANDS, z_statistics
from econml.dml import CausalForestDML
from power_scenarios import FLAT, OTHER, SIX
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import NonAdaptive
from skenrich.simulation import simulate
from skenrich.simulation._scenarios.model import model_of

N_SUBJECTS, ALPHA, BUDGET = 800, 0.025, {"min_acceptance_rate": 1 / 3}


def numbers(X):
    return pd.get_dummies(X).to_numpy(float) if isinstance(X, pd.DataFrame) else X


class MedianSplit(RegressorMixin, BaseEstimator):
    """Two subgroups, cut at the median of the column whose halves differ most."""

    def fit(self, X, y):
        self.medians_ = np.median(numbers(X), axis=0)
        above = numbers(X) > self.medians_
        shares = above.mean(axis=0).clip(0.01, 0.99)
        self.column_ = np.argmax(((y - y.mean()) @ above) ** 2 / (shares * (1 - shares)))
        self.means_ = np.array([y[above[:, self.column_] == side].mean() for side in (0, 1)])
        return self

    def predict(self, X):
        return self.means_[1 * (numbers(X) > self.medians_)[:, self.column_]]


class Oracle(RegressorMixin, BaseEstimator):
    def __init__(self, effect):
        self.effect = effect

    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.asarray(self.effect(X), float) if callable(self.effect) else np.zeros(len(X))


def sharp(learner):
    """A peer's tilt, which spends the whole budget on those whom its learner ranks highest."""
    return KLEnrichmentDesigner(learner, penalty=0.01, utility="effect", **BUDGET)


def forest(scenario):
    learner = CausalForestDML(model_y=RidgeCV(), discrete_treatment=True, n_jobs=1)
    return make_pipeline(FunctionTransformer(numbers), sharp(learner).set_params(cv=2))


def both(design, scenario, n_trials, seed):
    z = z_statistics(design, model_of(scenario), N_SUBJECTS, n_trials, effect=0, seed=seed)
    return {**(z[ESTIMANDS] > norm.isf(ALPHA)).mean(), "screened": z["screened"].mean()}


def enrolled(design, scenario, n_trials, seed):
    estimator = AdaptiveATEEstimator(estimand="enrolled")
    options = {"n_trials": n_trials, "random_state": seed, "n_jobs": -1, "progress": False}
    trials = simulate(
        design, scenario, n_subjects=N_SUBJECTS, alpha=ALPHA, estimator=estimator, **options
    ).trials
    screened = N_SUBJECTS / 2 + trials["n_screened"].mean()
    return {"enrolled": trials["rejected"].mean(), "screened": screened}


def staged(n_stages):
    """The same 1,600 screened, over more stages."""
    rate = (n_stages - 1) / (2 * n_stages - 1)
    return KLEnrichmentDesigner(
        penalty="auto",
        screening_cost=0,
        looks=np.arange(1, n_stages) / n_stages,
        min_acceptance_rate=rate,
    )


def stopping(design, scenario, n_trials, seed):
    options = {"n_trials": n_trials, "random_state": seed, "n_jobs": -1, "progress": False}
    trials = simulate(
        design, scenario, n_subjects=N_SUBJECTS, sequential_test=SequentialTest(), **options
    ).trials
    screened = N_SUBJECTS * design.looks[0] + trials["n_screened"].mean()
    return {
        "enrolled": trials["rejected"].mean(),
        "screened": screened,
        "subjects": trials["n_subjects"].mean(),
    }


# For each: the design for a scenario, its analyses, and the trials in each scenario.
DESIGNS = {
    "auto": (lambda _: KLEnrichmentDesigner(penalty="auto", **BUDGET), both, 1000),
    "auto-free": (
        lambda _: KLEnrichmentDesigner(penalty="auto", screening_cost=0, **BUDGET),
        both,
        1000,
    ),
    "four": (lambda _: staged(4), both, 1000),
    "eight": (lambda _: staged(8), both, 400),
    "four-stopping": (lambda _: staged(4), stopping, 400),
    "eight-stopping": (lambda _: staged(8), stopping, 200),
    "plain": (lambda _: NonAdaptive(), both, 400),
    "default": (lambda _: KLEnrichmentDesigner(), enrolled, 200),
    "median": (lambda _: sharp(MedianSplit()), enrolled, 200),
    "oracle": (lambda scenario: sharp(Oracle(model_of(scenario).functions[0])), enrolled, 200),
    "forest": (forest, enrolled, 20),
}


# Their trials are slow.
ONLY_SIX, NO_OTHERS = ["forest"], ["four", "eight", "four-stopping", "eight-stopping"]


def repeats(name, shape):
    """The headline figures get twice the trials."""
    return 2 if name.startswith("auto") and shape in SIX else 1


if __name__ == "__main__":
    for name in sys.argv[1:] or DESIGNS:
        design, analyse, n_trials = DESIGNS[name]
        rows = {
            shape: analyse(design(scenario), scenario, n_trials * repeats(name, shape), seed)
            for seed, (shape, scenario) in enumerate((FLAT | SIX | OTHER).items())
            if shape in SIX or not (name in ONLY_SIX or (shape in OTHER and name in NO_OTHERS))
        }
        table = pd.DataFrame(rows).T
        for label, shapes in {"the six": list(SIX), "the other five": list(OTHER)}.items():
            table.loc[label] = table.reindex(shapes).mean()
        print(f"{name}, at least {n_trials:,} trials each\n{table.round(3)}\n", flush=True)
