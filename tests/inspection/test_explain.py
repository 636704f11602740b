"""explain."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from trials import messy_trial

from skenrich import KLEnrichmentDesigner
from skenrich._data.trial import Covariates
from skenrich.baselines import NonAdaptive
from skenrich.inspection import explain
from skenrich.inspection._rule import _wording

X, Y = messy_trial(1500)
ENCODE = make_column_transformer(
    (OneHotEncoder(sparse_output=False), ["site"]), ("passthrough", ["marker"])
)


def tilt(learner=None, **settings):
    return KLEnrichmentDesigner(
        learner, **{"penalty": "auto", "min_acceptance_rate": 0.4, "random_state": 0} | settings
    )


@pytest.mark.parametrize(
    ("design", "reading"),
    [
        (tilt(), ["number", "3 labels, or missing"]),
        (
            tilt(make_pipeline(ENCODE, HistGradientBoostingRegressor(max_iter=20, max_depth=2))),
            ["by your learner"] * 2,
        ),
        (make_pipeline(ENCODE, tilt(Ridge())), ["by the pipeline"] * 2),
    ],
)
def test_the_users_own_columns_in_order_of_influence(design, reading, no_warning):
    table = explain(design.fit(X, Y), X)
    assert table.index[:2].tolist() == ["marker", "site"]
    assert set(table.index) == set(X.columns)
    assert table["influence"].is_monotonic_decreasing
    assert table["read_as"][:2].tolist() == reading
    accepted = (
        design[-1].acceptance_probability(design[0].transform(X))
        if hasattr(design, "steps")
        else design.acceptance_probability(X)
    )
    assert table.loc["site", "measure"] == "share 'north'"
    for name, values in {"site": X["site"] == "north", "age": X["age"].dropna()}.items():
        expected = [np.average(values, weights=x[values.index]) for x in (accepted, 1 - accepted)]
        assert table.loc[name, ["enrolled", "declined"]].tolist() == pytest.approx(expected)


def test_a_rule_that_is_short_is_found_and_its_fidelity_is_true():
    def corner(effect, variance, X):
        return 1.0 * ((X["marker"] > 0.25) & (X["smoker"] == "yes"))

    design = tilt(utility=corner, penalty=0.01, min_acceptance_rate=None).fit(X, Y)
    table, share = explain(design, X), corner(0, 0, X).mean()
    words = re.match(r"In short, accept 100% where (.*?) \(", table.notes[0])[1]
    marker, smoker = sorted(words.split(" and "))
    assert smoker in ("smoker is 'yes'", "smoker is not 'no'")
    assert float(marker.removeprefix("marker > ")) == pytest.approx(0.25, abs=0.02)
    assert f"({share:.0%} of candidates)" in table.notes[0]
    assert re.search("accounts for (99|100)%", table.notes[1])
    # A swap changes the decision if the other condition holds and this one flips.
    high, yes = (X["marker"] > 0.25).mean(), (X["smoker"] == "yes").mean()
    expected = {
        "marker": 2 * yes * high * (1 - high),
        "smoker": 2 * high * yes * (1 - yes),
        "age": 0,
        "site": 0,
    }
    assert table["influence"].to_dict() == pytest.approx(expected, abs=3.5 * np.sqrt(0.2 / 1500))


def test_subgroups_even_with_a_combination_that_never_occurs():
    table = X.assign(high=X["marker"] > 0, very=X["marker"] > 1)
    found = explain(KLEnrichmentDesigner(subgroup="high").fit(table, Y), table)
    assert found["read_as"].tolist() == ["subgroup labels"] + ["not used"] * 5
    assert (found["influence"] > 0).tolist() == [True] + [False] * 5
    assert "100% where high is 1" in found.notes[0]
    crossed = explain(KLEnrichmentDesigner(subgroup=["high", "very"]).fit(table, Y), table)
    assert set(crossed.index[:2]) == {"high", "very"}
    assert "refuses some swaps" in crossed.notes[-1]


def test_polars_arrays_dates_and_a_design_that_declines_nobody():
    numbers = X[["age", "marker"]]
    expected = explain(tilt().fit(numbers, Y), numbers)
    assert expected["read_as"].tolist() == ["number", f"number, {X['age'].median():g} if missing"]
    for table in (pl.from_pandas(numbers), numbers.to_numpy()):
        found = explain(tilt().fit(table, Y), table)
        pd.testing.assert_frame_equal(
            found.set_axis(expected.index), expected, check_frame_type=False
        )
    dated = numbers.assign(marker=pd.to_datetime((100 * X["marker"]).round(), unit="D"))
    days = FunctionTransformer(lambda X: X.assign(marker=(X["marker"] - pd.Timestamp(0)).dt.days))
    assert explain(make_pipeline(days, tilt()).fit(dated, Y), dated).index[0] == "marker"
    flat = explain(NonAdaptive().fit(X, Y), X)
    assert flat["declined"].isna().all()
    assert flat.notes[0] == "In short: accept every candidate with a probability of 1."


def test_a_missing_value_is_in_one_group_of_a_short_rule():
    X = Covariates(pd.DataFrame({"crp": [1, 2, 3, 4, 5, np.nan]}))
    assert (
        _wording(X, [(0, False, 3.5), (0, True, 2.5)]) == "(crp <= 3.5 and crp > 2.5, or missing)"
    )
    assert _wording(X, [(0, True, 3.5), (0, False, 4.5)]) == "crp > 3.5 and crp <= 4.5"
    assert _wording(X, [(0, False, 3.5)]) == "crp <= 3.5 or missing"
