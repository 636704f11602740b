"""The AIPW analysis against econml's LinearDRLearner, and screening against its predictions."""

import numpy as np
from econml.dr import LinearDRLearner
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from timing import best_times

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TiltSampler
from skenrich._data.trial import Covariates
from skenrich._design.base import fitted_state
from skenrich.datasets import make_trial


class PerArm(RegressorMixin, BaseEstimator):
    """Our outcome model, one for each arm, as econml takes it: with the arm in the last column."""

    def __init__(self, learner):
        self.learner = learner

    def fit(self, X, y):
        arms = [X[:, -1] == arm for arm in (0, 1)]
        self.models_ = [clone(self.learner).fit(X[rows, :-1], y[rows]) for rows in arms]
        return self

    def predict(self, X):
        predictions = np.empty(len(X))
        for arm, model in enumerate(self.models_):
            rows = X[:, -1] == arm
            if rows.any():
                predictions[rows] = model.predict(X[rows, :-1])
        return predictions


def analysis(n_rows, learner):
    X, y = make_trial(n_rows, n_features=10, random_state=0)
    X, y["stage"][n_rows // 2 :] = X.to_numpy(), 2

    def ours(cate_learner):
        estimator = AdaptiveATEEstimator(outcome_learner=learner, cate_learner=cate_learner)
        return estimator.fit(X, y).conf_int()

    def theirs(learner):
        estimator = LinearDRLearner(
            model_regression=learner, model_propensity=DummyClassifier(), cv=5
        )
        return estimator.fit(y["outcome"], y["treatment"], X=X).ate_interval(X)

    linear, default, same, pooled = best_times(
        lambda: ours(LinearRegression()),
        lambda: ours(None),
        lambda: theirs(PerArm(learner)),
        lambda: theirs(learner),
        repeats=3,
    )
    print(
        f"{n_rows:,} rows, {type(learner).__name__}: {linear / same:.2f} x LinearDRLearner with the "
        f"same models ({default / same:.2f} x with our default effect model); {linear / pooled:.2f} x "
        "LinearDRLearner with one outcome model for both arms"
    )


def screening(name, **settings):
    X, y = make_trial(400, n_features=10, random_state=0)
    design = KLEnrichmentDesigner(**settings, random_state=0).fit(X, y)
    candidates, rng = (
        make_trial(1_000_000, n_features=10, random_state=1)[0],
        np.random.default_rng(0),
    )
    surfaces = fitted_state(design).rule.surfaces
    total, predictions, uniforms = best_times(
        lambda: TiltSampler(design, random_state=0).screen(candidates),
        lambda: (surfaces.effect(X := Covariates(candidates)), surfaces.variance_model.predict(X)),
        lambda: rng.random(len(candidates)),
        repeats=9,
    )
    print(
        f"screening 1,000,000, {name}: {total:.3f} s = predictions ({predictions:.3f} s) + "
        f"{(total - predictions) / uniforms:.1f} x the uniforms"
    )


if __name__ == "__main__":
    for size in (2000, 200_000):
        analysis(size, Ridge())
        analysis(size, HistGradientBoostingRegressor(max_iter=50))
    screening("default learners")
    screening("ridge", cate_learner=Ridge(), variance_learner=Ridge())
