"""New rows reach a user's learner in the types that it was fitted on."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich._data.retyping import typed_like
from skenrich.confirmatory import ClosedTest

RNG = np.random.default_rng(0)
ARM = np.arange(300) % 2
X = pd.DataFrame(
    {
        "site": pd.Categorical(RNG.choice(["b", "a", "c"], 300), ["c", "a", "b"]),
        "grade": pd.Categorical(RNG.choice([10, 20], 300)),
        "age": RNG.normal(size=300),
    }
)
OUTCOME = RNG.normal(size=300) + ARM * (X["site"] == "a").to_numpy()
Y = trial_outcomes(OUTCOME, ARM)
SITES = [X.index[X["site"] == site][0] for site in "abc"]


class ByCodes(RegressorMixin, BaseEstimator):
    """The mean for each code of the site, so a frame with other categories would mislead it."""

    def codes(self, X):
        site = X["site"]
        return (site.to_physical() if isinstance(X, pl.DataFrame) else site.cat.codes).to_numpy()

    def fit(self, X, y):
        self.types_ = list(map(str, X.dtypes))[1:]
        self.means_ = np.append(np.bincount(self.codes(X), y) / np.bincount(self.codes(X)), 0)
        return self

    def predict(self, X):
        assert list(map(str, X.dtypes))[1:] == self.types_
        return self.means_[self.codes(X)]


def forms(row):
    values = X.loc[row].to_dict()
    frame = pd.DataFrame([values])
    return [
        values,
        X.loc[row],
        values | {"site": f"{values['site']} ", "grade": str(values["grade"])},
        frame,
        frame.astype({"site": "category", "grade": "category"}),
        frame.astype({"site": pd.CategoricalDtype(["a", "b", "c"])}),
        pl.DataFrame([values]),
    ]


def tilt(learner):
    return KLEnrichmentDesigner(learner, cv=2, random_state=0)


def pipeline():
    numbers = (StandardScaler(), make_column_selector(dtype_include="number"))
    columns = make_column_transformer(
        ("passthrough", ["site", "grade"]), numbers, verbose_feature_names_out=False
    )
    return make_pipeline(columns.set_output(transform="pandas"), tilt(ByCodes()))


def steps_read_polars():
    """scikit-learn 1.6 cannot find the columns of a frame from polars 2."""
    try:
        make_column_transformer(("passthrough", ["site"])).fit(pl.DataFrame({"site": ["a"]}))
    except (AttributeError, ValueError):
        return False
    return True


DESIGNS = {
    "codes": tilt(ByCodes()),
    "boosting": tilt(HistGradientBoostingRegressor(max_iter=5, categorical_features="from_dtype")),
    "pipeline": pipeline(),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_one_candidate_is_screened_as_in_the_whole_frame(name, tmp_path):
    design = DESIGNS[name].fit(X, Y)
    expected = TiltSampler(design).screen(X)["acceptance_probability"]
    assert expected[SITES].nunique() > 1
    save_design(design, tmp_path / "design.json", X=X)
    for screened in (design, load_design(tmp_path / "design.json", trusted=True)):
        sampler = TiltSampler(screened)
        for row in SITES:
            for candidate in forms(row):
                if (
                    name == "pipeline"
                    and isinstance(candidate, pl.DataFrame)
                    and not steps_read_polars()
                ):
                    continue
                found = sampler.screen(candidate)["acceptance_probability"]
                assert found.item() == pytest.approx(expected[row])


def test_predict_and_contains():
    design = tilt(ByCodes()).fit(X, Y)
    both = trial_outcomes(np.tile(OUTCOME, 2), np.tile(ARM, 2), stage=np.repeat([1, 2], 300))
    test = ClosedTest(design).fit(pd.concat([X, X], ignore_index=True), both)
    for row in SITES:
        for candidate in forms(row):
            assert np.array_equal(test.contains(candidate), test.contains(X.loc[[row]]))
        for frame in forms(row)[3:]:
            assert design.predict(frame) == design.predict(X)[row]


def test_a_design_fitted_on_polars():
    frame = pl.DataFrame({name: X[name].tolist() for name in X})
    frame = frame.cast({"site": pl.Enum(["c", "a", "b"]), "grade": pl.Int8})
    design = tilt(ByCodes()).fit(frame, Y)
    for row in SITES:
        for candidate in forms(row):
            found = TiltSampler(design).screen(candidate)["acceptance_probability"]
            assert found.item() == design.acceptance_probability(frame)[row]


def test_a_new_label_warns_and_is_not_made_missing():
    design = tilt(ByCodes()).fit(X, Y)
    with pytest.warns(EnrichmentWarning, match="'d' in column 'site' of X was not seen"):
        assert design.predict(X[:1].assign(site="d")) == 0


def test_no_value_is_changed_to_fit_a_type():
    example = pd.DataFrame({"whole": [1], "short": np.float32([1]), "flag": [True], "real": [1.0]})
    given = pd.DataFrame({"whole": [1.5], "short": [0.1], "flag": [np.nan], "real": ["n/a"]})
    pd.testing.assert_frame_equal(typed_like(given, example).table, given)
    given = pd.DataFrame({"whole": [2.0], "short": [0.5], "flag": [0], "real": [None]})
    expected = given.assign(real=np.nan).astype(example.dtypes)
    pd.testing.assert_frame_equal(typed_like(given, example).table, expected)


def test_the_log_and_the_default_adjustment_see_the_rows_as_given(tmp_path):
    design = tilt(ByCodes()).fit(X, Y)
    sampler = TiltSampler(design, log=tmp_path / "log.sqlite")
    first = sampler.screen(forms(0)[0], ids=7)
    pd.testing.assert_frame_equal(sampler.screen(X[:1], ids=[7]), first)

    plain = pd.concat([X, X], ignore_index=True).astype({"grade": int})
    both = trial_outcomes(
        np.tile(OUTCOME, 2), np.tile(ARM, 2), stage=np.repeat([1, 2], 300), propensity=[0.5] * 600
    )
    estimates = [AdaptiveATEEstimator(x, random_state=0).fit(plain, both) for x in (design, None)]
    assert estimates[0].ate_ == estimates[1].ate_
