"""Criteria in words, and the test that follows them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from trials import assert_at_most

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    TiltSampler,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich._data.trial import Covariates
from skenrich._stats.boundaries import Boundary
from skenrich._stats.conditional_error import critical_value
from skenrich._stats.evidence import Evidence
from skenrich._tilt.criteria.claims import RegionOrEveryone
from skenrich._tilt.criteria.conditions import Condition
from skenrich._tilt.criteria.search import best_criteria
from skenrich.confirmatory import ClosedTest, CriteriaDesigner, conditional_power
from skenrich.inspection import enrichment_gain, explain
from skenrich.learners import BorrowingLearner
from skenrich.report import final_report, interim_report
from skenrich.simulation import CovariateScenario, SurvivalScenario, simulate


def patients(size, rng):
    return pd.DataFrame(
        {
            "crp": rng.lognormal(0.6, 0.7, size),
            "site": rng.choice(
                ["north", "south", "east", "<b>west</b>"], size, p=[0.4, 0.15, 0.3, 0.15]
            ),
            "age": rng.integers(30, 85, size),
            "smoker": rng.random(size) < 0.4,
        }
    )


def benefit(X):
    return np.where((X["crp"] > 1.6) & X["site"].isin(["north", "east"]), 1.0, -0.7)


def stage(X, number, rng, effect=benefit):
    arm = rng.random(len(X)) < 0.5
    return trial_outcomes(effect(X) * arm + rng.normal(0, 0.5, len(X)), arm, stage=number)


def whole_trial(design, effect=benefit):
    rng = np.random.default_rng(0)
    X = patients(600, rng)
    y = stage(X, 1, rng, effect)
    design.fit(X, y)
    candidates = patients(3000, rng)
    late = candidates[design.acceptance_probability(candidates) == 1][:600]
    return pd.concat([X, late], ignore_index=True), np.concatenate([y, stage(late, 2, rng, effect)])


def test_the_constant_is_the_reference_one():
    assert critical_value(0.5, 0.025) == pytest.approx(2.125, abs=5e-4)


def decide(first, second, is_region, fraction=0.5, alpha=0.025):
    def evidence(*statistics):
        effect = np.column_stack(np.broadcast_arrays(*statistics))
        ones = np.ones(effect.shape)
        return Evidence(effect, ones, np.inf * ones, ones)

    stages = [
        evidence(np.nan, first),
        evidence(np.where(is_region, second, np.nan), np.where(is_region, np.nan, second)),
    ]
    return RegionOrEveryone(Boundary((fraction, 1.0), None, alpha), 1, 0.0), stages


@pytest.mark.parametrize("fraction", [0.3, 0.5, 0.7])
def test_no_choice_raises_the_error(fraction):
    first, second = np.random.default_rng(0).normal(size=(2, 400_000))
    for is_region in (False, True, first < 1):
        test, stages = decide(first, second, is_region, fraction)
        rate = test.claims(stages)[-1].any(axis=1).mean()
        assert_at_most(rate, 0.025, len(first))
        if is_region is False:  # it then spends all of alpha
            assert rate > 0.025 - 3.5 * np.sqrt(0.025 / len(first))
    # The region's null can be true though everyone's is far from it.
    test, stages = decide(first + 5, second, True, fraction)
    assert_at_most(test.claims(stages)[-1].any(axis=1).mean(), 0.025, len(first))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-4, 7), st.floats(-1, 4), st.booleans())
def test_the_adjusted_pvalue_is_the_least_level_that_claims(first, second, is_region):
    test, stages = decide([first], [second], is_region)
    pvalue = test.test(stages).adjusted[-1, 0].min()
    for alpha in (0.999 * pvalue, 1.001 * pvalue):
        if 1e-12 < alpha < 0.5:
            other, _ = decide([first], [second], is_region, alpha=alpha)
            assert other.claims(stages).any() == (alpha > pvalue)


def test_the_rule_in_the_manuals_terms():
    first, second = np.random.default_rng(1).normal(1.5, 1.2, size=(2, 2000))
    level = np.maximum(norm.cdf(first - np.sqrt(2) * critical_value(0.5, 0.025)), 0.0125)
    for place, threshold in enumerate([np.minimum(level, 0.025), level]):
        test, stages = decide(first, second, not place)
        assert (test.claims(stages)[-1, :, place] == (norm.sf(second) <= threshold)).all()


def test_the_search_matches_a_plain_one():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(4, size=(200, 3)), columns=list("abc"))
    gain = X["a"] - 1.3 * X["c"] + rng.normal(0, 0.2, 200)
    gain = (gain - gain.mean()).to_numpy()
    singles = [x for name in X for cut in range(3) for x in (X[name] > cut, X[name] <= cut)]
    regions = [x & y for x, y in itertools.combinations_with_replacement(singles, 2)]
    best = max(gain[region].mean() for region in regions if region.mean() >= 0.2)
    criteria = best_criteria(Covariates(X), gain, [0, 1, 2], 2, 0.2)
    assert gain[criteria.are_met(Covariates(X))].mean() == pytest.approx(best)


def test_it_writes_the_criteria_and_claims_those_who_meet_them(tmp_path):
    design = CriteriaDesigner()
    X, y = whole_trial(design)
    name, _, cut, *rest = design.criteria_.split()
    assert (name, " ".join(rest)) == ("crp", "and site in (east, north)")
    assert cut in ("1.4", "1.5", "1.6", "1.7", "1.8")
    meets = (X["crp"] > float(cut)) & X["site"].isin(["north", "east"])
    assert design.acceptance_rate_ == pytest.approx(meets[:600].mean())
    assert design.acceptance_rate_ >= 1 / 3

    test = ClosedTest(design).fit(X, y)
    assert dict(zip(test.populations_, test.rejected_, strict=True)) == {
        "favoured": True,
        "baseline": False,
    }
    assert (test.contains(X)["favoured"] == meets).all()
    lower, upper = test.conf_int().loc["favoured"]
    assert lower < benefit(X[600:]).mean() < upper
    assert (
        conditional_power(design, claim="favoured")
        > 0.99
        > conditional_power(design, claim="baseline")
        == 0
    )
    assert AdaptiveATEEstimator(design, estimand="weighted").fit(X, y).pvalue_ < 0.025
    assert explain(design, X)["influence"].index[:2].sort_values().tolist() == ["crp", "site"]
    assert "those with crp &gt;" in final_report(test, tmp_path / "final.html").read_text()
    assert (
        "enrol only those with crp"
        in interim_report(design, tmp_path / "look.html", X=X[:600]).read_text()
    )
    assert enrichment_gain(clone(design), X[:600], y[:600]).gain > 0.5


def test_it_keeps_everyone_when_all_benefit_alike(tmp_path):
    design = CriteriaDesigner()
    X, y = whole_trial(design, lambda X: 0.12)
    assert design.criteria_ == "everyone"
    test = ClosedTest(design).fit(X, y)
    assert test.rejected_.tolist() == [False, True]
    assert test.selected_effects().index.tolist() == ["baseline"]
    assert "passed, for everyone" in final_report(test, tmp_path / "final.html").read_text()


def test_the_settings_limit_the_criteria():
    for options, allowed in [
        ({"columns": ["site", "age"]}, {"site", "age"}),
        ({"max_conditions": 1}, {"crp", "site"}),
    ]:
        design = CriteriaDesigner(**options)
        whole_trial(design)
        assert set() < set(design.criteria_columns_) <= allowed
    assert " and " not in design.criteria_
    design = CriteriaDesigner(greater_is_better=False)
    whole_trial(design, lambda X: np.where(X["smoker"], -1, 0.7))
    assert design.criteria_ == "smoker = 1"
    for options, message in [
        ({"columns": ["weight"]}, "weight"),
        ({"max_conditions": 3}, "max_conditions"),
    ]:
        with pytest.raises(ValueError, match=message):
            whole_trial(CriteriaDesigner(**options))


def test_a_missing_value_or_a_new_label_is_declined_with_a_warning():
    design = CriteriaDesigner()
    X, y = whole_trial(design)
    candidates = pd.DataFrame(
        {
            "crp": [5, np.nan, 5, 5],
            "site": ["north", "north", "moon", "east"],
            "age": [50, 50, 50, np.nan],
            "smoker": True,
        }
    )
    with pytest.warns(EnrichmentWarning) as caught:
        accepted = TiltSampler(design).screen(candidates)["accepted"]
    assert accepted.tolist() == [True, False, False, True]
    assert {"moon" in str(x.message) for x in caught} == {True, False}
    assert "missing value" in repr(design.summary())

    X.loc[600:604, "crp"] = 0.1
    with pytest.warns(EnrichmentWarning, match="5 of Stage 2's 600 subjects do not meet"):
        ClosedTest(design).fit(X, y)
    with pytest.raises(ValueError, match="one look"):
        ClosedTest(design, efficacy="pocock").fit(X, y)


@pytest.mark.parametrize("kind", ["default", "borrowing", "own"])
def test_it_locks_without_a_row(kind, tmp_path):
    rng = np.random.default_rng(5)
    earlier = patients(300, rng)
    learners = {
        "default": None,
        "borrowing": BorrowingLearner((earlier, stage(earlier, 1, rng))),
        "own": FrozenEstimator(Oracle().fit(None, None)),
    }
    design = CriteriaDesigner(learners[kind])
    X, y = whole_trial(design)
    path = tmp_path / "design.json"
    save_design(design, path)
    text = path.read_text()
    assert (json.loads(text)["models"] is None) == (kind != "own")
    assert sum(repr(value)[:12] in text for value in [*X["crp"], *earlier["crp"]]) <= 4
    loaded = load_design(path, trusted=True)
    assert (loaded.criteria_, loaded.fingerprint_) == (design.criteria_, design.fingerprint_)
    assert loaded.predict(X) == pytest.approx(design.predict(X))
    pd.testing.assert_frame_equal(*(ClosedTest(x).fit(X, y).summary() for x in (loaded, design)))


class Oracle(RandomForestRegressor):
    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def __sklearn_is_fitted__(self):
        return True

    def predict(self, X):
        return benefit(X)


def test_a_saved_design_still_opens():
    design = load_design(Path(__file__).parents[1] / "formats" / "v3" / "criteria.json")
    X = patients(200, np.random.default_rng(1))
    assert design.criteria_ == "crp > 1.9 and site in (east, north)"
    assert (
        design.acceptance_probability(X) == (X["crp"] > 1.9) & X["site"].isin(["north", "east"])
    ).all()
    assert design.cate_learner_.trust_ > 0.9


@pytest.mark.parametrize(
    "scenario",
    [
        CovariateScenario(patients, lambda X: 0.3 * benefit(X), control_mean=0.4, outcome="binary"),
        SurvivalScenario(lambda X: np.exp(-0.7 * benefit(X)), covariates=patients, outcome="times"),
    ],
    ids=["binary", "survival"],
)
def test_it_is_simulated_with_any_outcome(scenario):
    trials = simulate(
        CriteriaDesigner(), scenario, n_subjects=800, n_trials=8, random_state=0
    ).trials
    assert trials["claim_favoured"].mean() > 0.5
    assert (trials["selected_favoured"] != trials["selected_baseline"]).all()
    assert not (trials["claim_favoured"] & ~trials["selected_favoured"]).any()


def test_a_stage_narrower_than_its_criteria_warns():
    rng = np.random.default_rng(0)
    first = patients(300, rng)
    second = patients(900, rng).query("crp > 2")[:300]
    y = [stage(X, k, rng, effect=lambda X: 1.0) for k, X in ((1, first), (2, second))]
    design = CriteriaDesigner().fit(first, y[0])
    assert design.criteria_ == "everyone"
    with pytest.warns(EnrichmentWarning, match="But in crp it differs"):
        ClosedTest(design).fit(pd.concat([first, second], ignore_index=True), np.concatenate(y))


def test_criteria_of_a_column_that_a_step_changed_warn(no_warning):
    rng = np.random.default_rng(0)
    X = patients(300, rng)
    y = stage(X, 1, rng)
    columns = FunctionTransformer(pd.DataFrame.filter, kw_args={"items": ["age", "crp"]})
    kept = make_pipeline(columns, CriteriaDesigner()).fit(X, y)
    assert TiltSampler(kept).screen(X)["accepted"].equals(X.eval(kept[-1].criteria_))
    scaler = StandardScaler().set_output(transform="pandas")
    scaled = make_pipeline(columns, scaler, CriteriaDesigner()).fit(X, y)
    with pytest.warns(EnrichmentWarning, match="crp is not as it was recorded"):
        TiltSampler(scaled).screen(X)


def test_criteria_read_as_they_act():
    above = Condition(0, "crp", ">", 2.2, [0.0, 9.0])
    X = Covariates(pd.DataFrame({"crp": np.float32([2.1, 2.2, 2.3])}))
    assert above.holds(X).tolist() == [False, False, True]
    assert str(Condition(0, "site", "in", ["a, b", "c"], [])) == 'site in ("a, b", c)'
