"""Times with events, against R's survival package. reference/event_times.R gives the values."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin
from trials import REFERENCE, reference

from skenrich import AdaptiveATEEstimator, trial_outcomes
from skenrich._stats.life_table import LifeTable
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.prognosis import fit_prognosis
from skenrich._stats.risk_sets import RiskSets
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest
from skenrich.datasets import load_actg175
from skenrich.simulation import ResampledScenario

CASES = reference("event_times.json")["cases"]
UNTIED = [case for case in CASES if "interval" in case["overall"]]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["id"])


def actg175():
    rows = load_actg175().query("arm in ['zidovudine', 'zidovudine+didanosine']")
    return rows[["event"]].assign(
        time=rows["days"],
        arm=1 * (rows["arm"] != "zidovudine"),
        group=rows["prior_therapy"],
        stage=1 + rows["id"] % 2,
        index=rows["cd4"].clip(upper=600),
    )


TRIALS = dict(list(pd.read_csv(REFERENCE / "event_times.csv").groupby("case")), actg175=actg175())


def trial_of(case, greater_is_better=True, **options):
    """A design that enrols everyone, X and y."""
    rows = TRIALS[case["id"]]
    options.setdefault("propensity", 0.75 if case["id"] == "unequal_arms" else 0.5)
    y = trial_outcomes(
        rows["time"], rows["arm"], event=rows["event"], stage=rows["stage"], **options
    )
    n_stages = rows["stage"].max()
    design = NonAdaptive(
        subgroup="group",
        looks=list(np.arange(1, n_stages) / n_stages),
        greater_is_better=greater_is_better,
    )
    return design, rows[["group", "index"]], y


def assert_matches(found, expected, tolerance=1e-6):
    """To the precision at which the root is sought."""
    expected = np.array(expected, float)
    np.testing.assert_allclose(np.array(found, float), expected, rtol=tolerance, atol=1e-9)


def column(results, name):
    return [result.get(name, np.nan) for result in results]


def test_the_cases_cover_ties_and_their_absence():
    assert (len(CASES), len(UNTIED)) == (6, 3)


@each(CASES)
def test_the_estimator_has_survdiffs_z_and_coxphs_ratios(case):
    design, X, y = trial_of(case)
    result = AdaptiveATEEstimator(design).fit(X, y)
    assert_matches(result.ate_, case["overall"]["ratio"])
    assert_matches(norm.isf(result.pvalue_), case["overall"]["z"])
    assert_matches(result.subgroup_effects_, column(case["by_group"], "ratio"))
    assert_matches(result.summary()["estimate"][1:], column(case["by_group"], "ratio"))
    both = AdaptiveATEEstimator(design, alternative="two-sided").fit(X, y)
    assert_matches(both.pvalue_, 2 * norm.sf(abs(case["overall"]["z"])))


@each(UNTIED)
def test_standard_errors_are_coxphs_and_the_interval_inverts_its_score_test(case):
    design, X, y = trial_of(case)
    result = AdaptiveATEEstimator(design).fit(X, y)
    assert_matches(result.stderr_, case["overall"]["se"])
    assert_matches(result.subgroup_stderrs_, column(case["by_group"], "se"))
    assert_matches(result.conf_int(), case["overall"]["interval"])


@each(UNTIED)
@pytest.mark.parametrize(("longer", "name", "sign"), [(True, "z_above", 1), (False, "z_below", -1)])
def test_a_margin_is_coxphs_score_test_with_an_offset(case, longer, name, sign):
    design, X, y = trial_of(case, longer)
    result = AdaptiveATEEstimator(design, margin=1.3).fit(X, y)
    assert_matches(sign * norm.isf(result.pvalue_), case["overall"][name])
    path = SequentialTest(design, margin=1.3, efficacy=None).fit(X, y).summary()
    assert_matches(sign * norm.isf(path["stage_pvalue"]), column(case["by_stage"], name))
    table = ClosedTest(design, margin=1.3).fit(X, y).summary()
    expected = [*case["by_stage_and_group"][0], case["by_stage"][0]]
    assert_matches(sign * table["z_stage1"], column(expected, name))


@each(CASES)
def test_the_sequential_test_joins_each_stages_logrank_test(case):
    design, X, y = trial_of(case)
    path = SequentialTest(design, efficacy=None).fit(X, y).summary()
    z = column(case["by_stage"], "z")
    assert path["events"].tolist() == column(case["by_stage"], "events")
    assert_matches(path["effect"], column(case["by_stage"], "ratio"))
    assert_matches(norm.isf(path["stage_pvalue"]), z)
    assert_matches(path["statistic"], np.cumsum(z) / np.sqrt(np.arange(1, len(z) + 1)))


@each(CASES)
def test_the_closed_test_has_each_populations_logrank_test(case):
    design, X, y = trial_of(case)
    table = ClosedTest(design).fit(X, y).summary()
    for number, groups in enumerate(case["by_stage_and_group"], start=1):
        counts = np.bincount(2 * X["group"] + y["treatment"], y["stage"] == number)
        assert counts.min() >= 5  # a later stage does not test fewer
        expected = [*groups, case["by_stage"][number - 1]]
        assert_matches(table[f"z_stage{number}"], column(expected, "z"))
        assert_matches(table[f"effect_stage{number}"], column(expected, "ratio"))


@each(CASES)
def test_a_design_shows_coxphs_ratios(case):
    design, X, y = trial_of(case)
    first = y["stage"] == 1
    table = design.fit(X[first], y[first]).summary()
    assert table["events"].tolist() == column(case["by_stage_and_group"][0], "events")
    assert_matches(table["effect"], column(case["by_stage_and_group"][0], "ratio"))


@each(CASES)
def test_a_resampled_scenario_has_coxphs_ratio(case):
    _, X, y = trial_of(case)
    assert_matches(ResampledScenario(X, y, strata="group").effect_, case["overall"]["ratio"])


@each(CASES)
def test_life_tables_are_survfits(case):
    _, X, y = trial_of(case)
    populations = [*(y[X["group"] == group] for group in np.unique(X["group"])), y]
    for rows, arms in zip(populations, case["curves"], strict=True):
        table = LifeTable.of(rows["outcome"], rows["event"], rows["treatment"] == 1)
        steps = table.times.searchsorted(case["grid"], side="right")
        assert_matches(np.vstack([[1, 1], table.survival()])[steps].T, column(arms, "survival"))
        assert table.at_risk_at(np.array(case["grid"])).T.tolist() == column(arms, "at_risk")
        assert_matches(table.medians(), column(arms, "median"))


@each(CASES)
def test_restricted_means_are_survfits(case):
    design, X, y = trial_of(case, horizon=case["horizon"])
    cells = pd.DataFrame(case["restricted"])
    shape = cells["stage"].nunique(), -1, 2
    sizes, means, variances = (
        cells[name].to_numpy().reshape(shape) for name in ("n", "mean", "jackknife_variance")
    )
    effects, counts = means[..., 1] - means[..., 0], sizes.sum(axis=2)
    table = ClosedTest(design).fit(X, y).summary()
    for number, expected in enumerate(effects, start=1):
        baseline = np.average(expected, weights=counts[0])
        assert_matches(table[f"effect_stage{number}"], [*expected, baseline])
    path = SequentialTest(design, efficacy=None).fit(X, y).summary()
    assert_matches(path["effect"], np.average(effects, weights=counts, axis=1))
    z = table["z_stage1"].to_numpy()[:-1]
    jackknife = effects[0] / np.sqrt(variances[0].sum(axis=1))
    # An arm without an event before the horizon has no jackknife variance, and must be given some.
    varies = variances[0].all(axis=1)
    assert_matches(z[varies], jackknife[varies])
    assert (np.abs(z) < np.abs(jackknife))[~varies].all()
    pooled = np.average(means, weights=sizes, axis=0)
    result = AdaptiveATEEstimator(design).fit(X, y)
    assert_matches(result.subgroup_effects_, pooled[:, 1] - pooled[:, 0])


class GivenIndex(RegressorMixin, BaseEstimator):
    """Predicts the last column, so that the prognostic index is the one that R had."""

    def fit(self, X, y):
        self.n_features_in_ = np.shape(X)[1]
        return self

    def predict(self, X):
        return np.asarray(X, float)[:, -1]


@each(CASES)
@pytest.mark.parametrize("name", ["adjusted", "adjusted_without_groups", "balanced"])
def test_the_working_model_is_coxph_with_the_index(case, name):
    rows = TRIALS[case["id"]]
    options = {}
    if name == "balanced":
        options["propensity"] = rows["arm"].mean() - 0.1 * (-1) ** np.arange(len(rows))
    design, X, y = trial_of(case, **options)
    design = design if name == "adjusted" else None
    result = AdaptiveATEEstimator(design, outcome_learner=GivenIndex()).fit(X, y)
    assert_matches(result.ate_, case[name]["ratio"])


@each(CASES)
def test_the_working_model_takes_weights_as_coxph_does(case):
    _, X, y = trial_of(case)
    subjects, index = (y["outcome"], y["event"], y["treatment"] == 1), X["index"].to_numpy(float)
    prognosis = fit_prognosis(*subjects, index, y["stage"], np.zeros(len(y), int))
    weights = np.exp(index / index.max())
    sets = RiskSets.adjusted(*subjects, y["stage"] - 1, y["stage"].max(), weights, prognosis)
    assert_matches(np.exp(-LogrankTest.of([sets]).solve().effect), case["weighted"]["ratio"])
