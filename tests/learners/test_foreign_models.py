"""A model from another library is read by its own column names, and with its own arms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import PolynomialFeatures

from skenrich import (
    EnrichmentWarning,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.learners import BorrowingLearner

dml = pytest.importorskip("econml.dml")
dr = pytest.importorskip("econml.dr")
metalearners = pytest.importorskip("econml.metalearners")
lightgbm = pytest.importorskip("lightgbm")
statsmodels = pytest.importorskip("statsmodels.api")


def draw(size, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(size, 3)), columns=["blood pressure", "age", "weight"])
    arm = rng.integers(2, size=size)
    return X, arm, arm * X["blood pressure"].to_numpy() + rng.normal(size=size)


X_OLD, ARM_OLD, OUTCOME_OLD = draw(400, 0)
X, ARM, OUTCOME = draw(200, 1)
Y = trial_outcomes(OUTCOME, ARM)
SHUFFLED = X.assign(extra=np.cos(np.arange(200)))[["weight", "extra", "age", "blood pressure"]]


def fit_econml(kind="dml", labels=(0, 1), table=X_OLD, **settings):
    propensity = LogisticRegression()
    if kind == "meta":
        model = metalearners.TLearner(models=Ridge(), **settings)
    elif kind == "dr":
        model = dr.LinearDRLearner(
            model_regression=Ridge(), model_propensity=propensity, random_state=0, **settings
        )
    else:
        model = dml.LinearDML(
            model_y=Ridge(), model_t=propensity, discrete_treatment=True, random_state=0, **settings
        )
    model.fit(OUTCOME_OLD, np.array(labels)[ARM_OLD], X=table)
    return model


def fit_boosted(table=X_OLD, *, searched=False):
    model = lightgbm.LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1)
    if searched:
        model = GridSearchCV(model, {"num_leaves": [4]}, cv=2)
    return model.fit(table, X_OLD["blood pressure"])


def squares():
    return PolynomialFeatures(2, include_bias=False)


MODELS = {
    "featurised DML": lambda: fit_econml(featurizer=squares()),
    "featurised DR": lambda: fit_econml("dr", featurizer=squares()),
    "meta-learner": lambda: fit_econml("meta"),
    "LGBMRegressor": fit_boosted,
    "searched LGBMRegressor": lambda: fit_boosted(searched=True),
    "Booster": lambda: fit_boosted().booster_,
    "OLS": lambda: statsmodels.OLS(X_OLD["blood pressure"], X_OLD).fit(),
}


def method_of(model):
    return model.effect if hasattr(model, "effect") else model.predict


def assert_borrows(evidence, table, effects):
    """The learner must be the one that a function giving these `effects` for X's rows leads to."""
    by_age = pd.Series(np.asarray(effects), X["age"])
    expected = BorrowingLearner(lambda rows: by_age[np.asarray(rows)[:, place]].to_numpy())
    (place,) = np.flatnonzero(np.asarray(table)[0] == X["age"][0])
    found = BorrowingLearner(evidence).fit(table, Y)
    assert found.trust_ == pytest.approx(expected.fit(table, Y).trust_)
    assert found.predict(table) == pytest.approx(expected.predict(table))


@pytest.mark.parametrize("name", MODELS)
def test_columns_are_matched_by_name(name, no_warning):
    model = MODELS[name]()
    effects = method_of(model)(X)
    for table in (X, SHUFFLED, pl.from_pandas(SHUFFLED)):
        assert_borrows(model, table, effects)
    with pytest.raises(ValueError, match="needs the columns 'age'"):
        BorrowingLearner(model).fit(SHUFFLED.drop(columns="age"), Y)


@pytest.mark.parametrize("name", ["featurised DML", "Booster", "OLS"])
def test_a_models_own_method_is_matched_too(name, no_warning):
    method = method_of(MODELS[name]())
    assert_borrows(method, SHUFFLED, method(X))


@pytest.mark.parametrize("name", ["featurised DML", "Booster"])
def test_an_array_is_read_by_position_with_a_warning(name):
    model = MODELS[name]()
    with pytest.warns(EnrichmentWarning, match="have no names"):
        assert_borrows(model, X.to_numpy(), method_of(model)(X))


def test_a_model_fitted_on_an_array_is_read_by_position(no_warning):
    array = X_OLD.to_numpy()
    for model in (fit_boosted(array).booster_, fit_econml(table=array, featurizer=squares())):
        assert_borrows(model, X, method_of(model)(X.to_numpy()))


def test_names_that_look_made_up_are_matched_if_x_has_them():
    names = ["X0", "X1", "X2"]
    model = fit_econml(table=X_OLD.set_axis(names, axis=1))
    assert_borrows(model, X.set_axis(names, axis=1)[["X2", "X0", "X1"]], model.effect(X))


def test_a_classifiers_method_counts_as_a_function():
    model = lightgbm.LGBMClassifier(n_estimators=10, verbose=-1, n_jobs=1)
    model.fit(X_OLD, 1 * (X_OLD["blood pressure"] > 0))
    assert_borrows(model.predict, SHUFFLED, model.predict(X))


def test_two_columns_that_lightgbm_spells_alike_are_refused():
    with pytest.raises(ValueError, match="one name, 'blood_pressure'"):
        BorrowingLearner(fit_boosted()).fit(X.assign(blood_pressure=X["age"] ** 2), Y)


@pytest.mark.parametrize("kind", ["dml", "dr", "meta"])
@pytest.mark.parametrize(
    ("labels", "is_declared"),
    [(("placebo", "drug"), False), ((False, True), False), (("B", "A"), True), ((1, 2), True)],
)
def test_the_effect_is_of_the_models_own_arms(kind, labels, is_declared, no_warning):
    model = fit_econml(kind, labels, **({"categories": list(labels)} if is_declared else {}))
    effects = model.effect(X, T0=labels[0], T1=labels[1])
    assert np.corrcoef(effects, X["blood pressure"])[0, 1] > 0.9
    assert_borrows(model, SHUFFLED, effects)
    frozen = KLEnrichmentDesigner(FrozenEstimator(model), penalty=2, random_state=0).fit(X, Y)
    assert frozen.predict(X) == pytest.approx(effects)


def test_a_control_that_nothing_declares_is_named_in_a_warning():
    model = fit_econml(labels=(1, 2))
    with pytest.warns(EnrichmentWarning, match="1, 2, and the first"):
        assert_borrows(model, X, model.effect(X, T0=1, T1=2))


def test_three_arms_are_never_reduced_to_two_in_silence():
    def fit(labels):
        model = metalearners.TLearner(models=Ridge())
        model.fit(OUTCOME_OLD, np.array(labels)[ARM_OLD * (1 + np.arange(400) % 2)], X=X_OLD)
        return model

    with pytest.raises(ValueError, match="more than two arms"):
        BorrowingLearner(fit(["placebo", "low", "high"])).fit(X, Y)
    model = fit([0, 1, 2])
    with pytest.warns(EnrichmentWarning, match="1 against 0"):
        assert_borrows(model, X, model.effect(X))


@pytest.mark.parametrize("name", ["featurised DML", "LGBMRegressor"])
def test_a_frozen_learner_refuses_columns_in_another_order(name):
    model = MODELS[name]()
    design = KLEnrichmentDesigner(FrozenEstimator(model), random_state=0)
    assert design.fit(X, Y).predict(X) == pytest.approx(method_of(model)(X))
    with pytest.raises(ValueError, match="in that order"):
        design.fit(X.iloc[:, ::-1], Y)


def test_a_locked_design_keeps_the_match(tmp_path):
    for model in (fit_boosted().booster_, fit_econml(labels=("placebo", "drug"))):
        design = KLEnrichmentDesigner(BorrowingLearner(model), random_state=0).fit(SHUFFLED, Y)
        save_design(design, tmp_path / "design.json", overwrite=True)
        loaded = load_design(tmp_path / "design.json", trusted=True)
        assert loaded.predict(SHUFFLED) == pytest.approx(design.predict(SHUFFLED))
