"""Effect learners, and each known trap in econml."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from econml.dml import CausalForestDML, LinearDML, NonParamDML
from econml.dr import DRLearner as EconDRLearner
from econml.dr import ForestDRLearner, LinearDRLearner
from econml.grf import CausalForest
from econml.metalearners import SLearner, XLearner
from econml.metalearners import TLearner as EconTLearner
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from trials import messy_trial

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.datasets import make_trial
from skenrich.learners import DRLearner, EconMLLearner, TLearner
from skenrich.model_selection import ArmStratifiedKFold

FOREST = {"n_estimators": 24, "min_samples_leaf": 20, "n_jobs": 1}
USES_PROPENSITY = [
    LinearDML(model_y=Ridge(), discrete_treatment=True),
    LinearDML(model_y=Ridge()),
    CausalForestDML(model_y=Ridge(), discrete_treatment=True, **FOREST),
    NonParamDML(
        model_y=Ridge(), model_t=LogisticRegression(), model_final=Ridge(), discrete_treatment=True
    ),
    EconDRLearner(model_regression=Ridge(), model_final=Ridge()),
    LinearDRLearner(model_regression=Ridge()),
    ForestDRLearner(model_regression=Ridge(), **FOREST),
    CausalForest(**FOREST),
]
METALEARNERS = [
    EconTLearner(models=Ridge()),
    SLearner(overall_model=make_pipeline(PolynomialFeatures(), Ridge())),
    XLearner(models=Ridge()),
]
OURS = [
    Ridge(),
    make_pipeline(StandardScaler(), Ridge()),
    DRLearner(Ridge()),
    TLearner(Ridge()),
    make_pipeline(StandardScaler(), TLearner()),
    make_pipeline(StandardScaler(), CausalForest(**FOREST)),
    GridSearchCV(TLearner(Ridge()), {"outcome_learner__alpha": [1, 1e6]}, cv=ArmStratifiedKFold(2)),
]


def name(learner):
    return type(learner.estimator if isinstance(learner, EconMLLearner) else learner).__name__


@pytest.mark.parametrize("learner", USES_PROPENSITY + METALEARNERS + OURS, ids=name)
def test_every_learner_finds_the_effect_whatever_the_arms_are_called(learner, no_warning):
    X, y = make_trial(1500, n_features=2, random_state=0)
    labelled = trial_outcomes(y["outcome"], np.where(y["treatment"], 1, 2), control=2)
    design = KLEnrichmentDesigner(learner, cv=2, min_acceptance_rate=0.2, random_state=0).fit(
        X, labelled
    )
    assert np.mean((design.predict(X) - 0.3 - 0.5 * X["x0"]) ** 2) < 0.08  # a constant scores 0.25
    with pytest.raises(ValueError, match="order differs"):
        design.predict(X[["x1", "x0"]])


def uneven_trial(size=4000):
    """The propensity follows something prognostic that is not among the covariates."""
    rng = np.random.default_rng(0)
    hidden = rng.integers(2, size=size)
    chance = np.where(hidden, 0.85, 0.15)
    arm = rng.random(size) < chance
    return rng.normal(size=(size, 2)), trial_outcomes(
        arm + 2.5 * hidden + rng.normal(size=size), arm, propensity=chance
    )


@pytest.mark.parametrize("learner", [*map(EconMLLearner, USES_PROPENSITY), DRLearner()], ids=name)
def test_the_known_propensity_is_used(learner, no_warning):
    X, y = uneven_trial()
    assert learner.set_params(random_state=0).fit(X, y).predict(X).mean() == pytest.approx(
        1, abs=0.3
    )  # 2.75 if not


@pytest.mark.parametrize("learner", [*map(EconMLLearner, METALEARNERS), TLearner()], ids=name)
def test_a_learner_that_cannot_use_it_says_so(learner):
    with pytest.warns(EnrichmentWarning, match="cannot use the known propensity"):
        learner.fit(*uneven_trial(400))


def test_inner_parameters_are_searchable_and_the_original_is_untouched():
    X, y = make_trial(600, random_state=0)
    learner = EconMLLearner(NonParamDML, model_y=Ridge(), model_t=Ridge(), model_final=Ridge())
    grid = {"cate_learner__model_final__alpha": [1e7, 1], "cate_learner__cv": [3]}
    search = GridSearchCV(
        KLEnrichmentDesigner(learner, cv=2, random_state=0), grid, cv=ArmStratifiedKFold(2)
    )
    assert search.fit(X, y).best_params_["cate_learner__model_final__alpha"] == 1
    assert search.best_estimator_.cate_learner_.estimator_.cv == 3
    assert clone(learner).get_params()["model_final__alpha"] == 1
    assert not hasattr(learner, "estimator_")


@pytest.mark.parametrize(
    "seed", [lambda: 0, lambda: np.random.default_rng(0)], ids=["int", "Generator"]
)
def test_the_seed_reaches_nested_models(seed):
    X, y = make_trial(200, random_state=0)
    learner = LinearDML(model_y=RandomForestRegressor(5), discrete_treatment=True)
    first, second = (
        KLEnrichmentDesigner(learner, cv=2, random_state=seed()).fit(X, y) for _ in range(2)
    )
    assert first.predict(X).tolist() == second.predict(X).tolist()
    assert learner.model_y.random_state is None


def test_econml_takes_text_and_gaps():
    X, y = messy_trial(1000)
    effect = EconMLLearner(CausalForest, **FOREST, random_state=0).fit(X, y).predict(X)
    assert np.corrcoef(effect, X["marker"])[0, 1] > 0.5


def test_classifiers_are_read_through_their_probabilities():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(2000, 2)), rng.integers(2, size=2000)
    outcome = rng.random(2000) < 0.1 + 0.2 * arm
    y, observed = trial_outcomes(outcome, arm), outcome[arm == 1].mean() - outcome[arm == 0].mean()
    for learner in (
        TLearner(LogisticRegression()),
        DRLearner(outcome_learner=LogisticRegression()),
    ):
        assert learner.fit(X, y).predict(X).mean() == pytest.approx(observed, abs=0.01)
    with pytest.warns(EnrichmentWarning, match="hard labels"):
        EconMLLearner(EconTLearner, models=LogisticRegression()).fit(X, y)
    for role, learner, message in [
        ("outcome_learner", LinearSVC(), "no predict_proba"),
        ("cate_learner", LogisticRegression(), "must be a regressor"),
        ("cate_learner", Ridge, "instance"),
    ]:
        with pytest.raises(TypeError, match=message):
            KLEnrichmentDesigner(**{role: learner}).fit(X, y)
    with pytest.raises(ValueError, match="not binary"):
        TLearner(LogisticRegression()).fit(*make_trial(50, random_state=0))


def test_a_users_learner_gets_the_frame_as_it_came():
    X, y = messy_trial()
    by_name = make_column_transformer((OneHotEncoder(), ["site"]), ("passthrough", ["marker"]))
    learner = make_pipeline(by_name, LinearRegression())
    design = KLEnrichmentDesigner(learner, outcome_learner=learner, variance_learner=learner).fit(
        X, y
    )
    assert np.corrcoef(design.predict(X), X["marker"])[0, 1] > 0.5
    y["stage"][150:], y["propensity"] = 2, 0.5
    result = AdaptiveATEEstimator(outcome_learner=learner, cate_learner=learner).fit(X, y)
    assert np.corrcoef(result.predict(X), X["marker"])[0, 1] > 0.5


def test_the_default_does_not_extrapolate_or_choke_on_wide_data():
    X, y = make_trial(300, n_features=120, random_state=0)
    learner = DRLearner(random_state=0).fit(X, y)
    assert learner.predict(pd.DataFrame([X.max() * 1000])) == pytest.approx(
        learner.predict(pd.DataFrame([X.max()]))
    )


@pytest.mark.thorough
def test_importing_loads_no_heavy_extra():
    modules = "skenrich, skenrich.learners, skenrich.simulation, skenrich.plotting, skenrich.report"
    code = f"import sys, {modules}; print(sorted({{'econml', 'matplotlib'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "learner", [USES_PROPENSITY[0], METALEARNERS[2], USES_PROPENSITY[-1]], ids=name
)
def test_an_estimator_that_was_already_fitted_starts_afresh(learner):
    X, y = make_trial(300, random_state=0)
    used = EconMLLearner(learner, random_state=0).fit(*make_trial(300, random_state=1)).estimator_
    found, expected = (
        EconMLLearner(x, random_state=0).fit(X, y).predict(X) for x in (used, learner)
    )
    assert found == pytest.approx(expected)
