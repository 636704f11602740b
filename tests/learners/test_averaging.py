"""ModelAveragingRegressor, as an ordinary regressor."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from trials import messy_covariates, messy_trial

from skenrich.learners import DRLearner, ModelAveragingRegressor, TLearner


@parametrize_with_checks([ModelAveragingRegressor()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_finds_several_strong_signals_in_a_raw_frame(no_warning):
    rng = np.random.default_rng(0)
    X = messy_covariates(6000, rng)
    truth = 0.5 * X["marker"] + (X["site"] == "north") + (X["age"].fillna(50).sub(50).abs() < 5)
    fitted = ModelAveragingRegressor().fit(X, truth + rng.normal(size=6000)).predict(X)
    assert np.mean((fitted - truth) ** 2) < 0.1 * truth.var()


def test_its_spread_is_the_right_size_when_the_prior_is_right():
    rng, slopes = np.random.default_rng(0), []
    for _ in range(300):
        X, new = rng.normal(size=(2, 300, 4))
        signal = rng.choice([0, 0.1, 0.1, 0.1]) * rng.choice([1, 1, 1, 1, 3]) * rng.normal()
        shape = (lambda X: X[:, 0]) if rng.random() < 0.6 else (lambda X: np.sign(X[:, 1]))
        fitted = (
            ModelAveragingRegressor().fit(X, signal * shape(X) + rng.normal(size=300)).predict(new)
        )
        slopes.append(np.cov(fitted, signal * shape(new))[0])
    spread, explained = np.transpose(slopes)
    assert abs(np.mean(explained - spread)) < 3.5 * np.std(explained - spread) / np.sqrt(300)


def test_inside_our_learners_it_is_still_a_fitted_regressor():
    X, y = messy_trial()
    learner = DRLearner(ModelAveragingRegressor(0.2), random_state=0).fit(X, y)
    assert learner.regressor_.predict(X).tolist() == learner.predict(X).tolist()
    assert not hasattr(learner.regressor, "n_features_in_")
    control = y["treatment"] == 0
    alone = ModelAveragingRegressor().fit(X[control][["marker"]], y["outcome"][control])
    inside = TLearner(ModelAveragingRegressor()).fit(X[["marker"]], y).estimators_[0]
    assert inside.predict(X[["marker"]]) == pytest.approx(alone.predict(X[["marker"]]))
    with pytest.raises(TypeError, match=r"DRLearner\(ModelAveragingRegressor"):
        alone.fit(X, y)
    with pytest.raises(ValueError, match="prior_scale"):
        ModelAveragingRegressor(0).fit(X, y["outcome"])
