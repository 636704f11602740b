"""A hazard ratio at a margin, when prognosis is not linear in the raw columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich._stats.cox import fit_cox
from skenrich._stats.cox_terms import choose_terms
from skenrich._stats.ordering import Ordered
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import SurvivalScenario, simulate

MARGIN = 1.5
# The number of normal columns, and the log hazard that they give. The first column is entered as
# its exponential, as a laboratory value would be.
SHAPES = {
    "log-normal": (3, lambda Z: 1.0 * Z[:, 0]),
    "U": (3, lambda Z: 0.7 * (Z[:, 1] ** 2 - 1)),
    "U among 30 columns": (30, lambda Z: 0.7 * (Z[:, 1] ** 2 - 1)),
    "product": (4, lambda Z: Z[:, 1] * Z[:, 2]),
    "20 lines": (20, lambda Z: 0.25 * Z.sum(axis=1)),
    "product of three": (3, lambda Z: 1.2 * np.sign(Z.prod(axis=1))),
    "weak": (3, lambda Z: 0.2 * Z[:, 1]),
    "none": (10, lambda Z: np.zeros(len(Z))),
    "in one subgroup": (3, lambda Z: 1.2 * Z[:, 1]),
}
STRONG = [*list(SHAPES)[:5], "in one subgroup"]
MODES = pytest.mark.parametrize("mode", ["subgroups", "tilt"])


def draw(shape, seed, size=600, ratio=MARGIN, n_stages=2):
    """Return X, y and the true log hazards under control."""
    rng = np.random.default_rng([list(SHAPES).index(shape), seed])
    n_columns, prognosis = SHAPES[shape]
    Z = rng.normal(size=(size, n_columns))
    arm, group = rng.integers(2, size=(2, size))
    log_hazard = prognosis(Z) * (group if shape == "in one subgroup" else 1)
    due = rng.exponential(np.exp(-log_hazard) / ratio**arm)
    end = rng.uniform(1, 2.5, size)
    stage = 1 + np.arange(size) * n_stages // size
    y = trial_outcomes(np.minimum(due, end), arm, event=due <= end, stage=stage, propensity=0.5)
    X = pd.DataFrame(Z).add_prefix("x").assign(x0=np.exp(Z[:, 0]), group=group)
    return X, y, log_hazard


def remade(y, time=None, event=None):
    time = y["outcome"] if time is None else time
    event = y["event"] if event is None else event
    return trial_outcomes(time, y["treatment"], event=event, stage=y["stage"], propensity=0.5)


def oracle_z(y, log_hazard, strata, ratio):
    """The score test of `ratio` in a Cox model that is given every subject's true risk."""
    risk = np.exp(log_hazard) * ratio ** y["treatment"]
    ends = np.flatnonzero(y["event"])
    at_risk = (y["outcome"] >= y["outcome"][ends, None]) & (strata == strata[ends, None])
    chance = at_risk @ (risk * y["treatment"]) / (at_risk @ risk)
    return np.sum(chance - y["treatment"][ends]) / np.sqrt(np.sum(chance * (1 - chance)))


def estimator(mode, longer=True, **options):
    design = NonAdaptive(subgroup="group") if mode == "subgroups" else None
    defaults = {"outcome_learner": "ridge", "margin": MARGIN, "random_state": 0}
    side = "greater" if longer else "less"
    return AdaptiveATEEstimator(design, estimand="enrolled", alternative=side, **defaults | options)


def numbers(mode, X, y, **options):
    result = estimator(mode, **options).fit(X, y)
    return np.array([result.ate_, *result.conf_int(), result.pvalue_])


def assert_no_easier_than_the_oracle(shape, mode, longer, n_trials, **options):
    """At the margin, the mean z exceeds the oracle's by less than 0.08, which is a size of 3%."""
    ratio = MARGIN if longer else 1 / MARGIN
    excess = []
    for seed in range(n_trials):
        X, y, log_hazard = draw(shape, seed, ratio=ratio)
        strata = 2 * y["stage"] + (mode == "subgroups") * X["group"].to_numpy()
        z = norm.isf(estimator(mode, longer, **options).fit(X, y).pvalue_)
        excess.append(z - (1 if longer else -1) * oracle_z(y, log_hazard, strata, ratio))
    error = 3 * np.std(excess, ddof=1) / np.sqrt(n_trials)
    assert -0.3 - error < np.mean(excess) < 0.08 + error


@pytest.mark.parametrize(
    ("shape", "mode", "longer"),
    [
        ("log-normal", "subgroups", True),
        ("log-normal", "tilt", False),
        ("U", "tilt", True),
        ("U among 30 columns", "subgroups", False),
        ("product", "subgroups", True),
        ("in one subgroup", "subgroups", True),
    ],
)
def test_the_statistic_is_near_an_oracles(shape, mode, longer):
    assert_no_easier_than_the_oracle(shape, mode, longer, 12)


@pytest.mark.slow
@MODES
@pytest.mark.parametrize("longer", [True, False])
@pytest.mark.parametrize("shape", [*STRONG, "weak", "none"])
def test_the_statistic_is_near_an_oracles_in_many_trials(shape, mode, longer):
    assert_no_easier_than_the_oracle(shape, mode, longer, 500)


def test_a_users_learner_supplies_what_the_terms_miss():
    def sign(X):
        return np.sign(np.log(X["x0"]) * X["x1"] * X["x2"]).to_frame()

    learner = make_pipeline(FunctionTransformer(sign), LinearRegression())
    assert_no_easier_than_the_oracle("product of three", "tilt", True, 8, outcome_learner=learner)


@pytest.mark.parametrize("subgroup", ["group", None])
def test_every_analysis_has_the_ratio_between_like_subjects(subgroup):
    """One linear index gives about 1.6 here, which is more than five standard errors too low."""
    X, y, _ = draw("U", 0, size=6000, ratio=2.0)
    design = KLEnrichmentDesigner(subgroup=subgroup, penalty=50.0, random_state=0)
    options = {"margin": 2.0, "outcome_learner": "ridge", "random_state": 0}
    whole = AdaptiveATEEstimator(design, estimand="enrolled", **options).fit(X, y)
    stages = SequentialTest(design, efficacy=None, **options).fit(X, y).summary()
    claims = ClosedTest(design, **options).fit(X, y).summary()
    assert abs(norm.isf(whole.pvalue_)) < 3
    assert np.abs(norm.isf(stages["stage_pvalue"])).max() < 3
    assert abs(claims.loc["baseline", "z_stage1"]) < 3


def test_the_cox_fit_maximises_a_plain_penalised_likelihood():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(4, 80))
    time = np.ceil(5 * rng.exponential(np.exp(-terms[0])))
    event = rng.random(80) < 0.8
    stratum = rng.integers(2, size=80)
    precision = np.array([0.1, 1, 5, 50])
    at_risk = (time >= time[event, None]) & (stratum == stratum[event, None])

    def loss(slopes):
        index = slopes @ terms
        return np.sum(np.log(at_risk @ np.exp(index)) - index[event]) + precision @ slopes**2 / 2

    ordered = Ordered.of(time[None], event[None], stratum[None], 2)
    fit = fit_cox(ordered, terms[:, ordered.order], precision)
    assert fit.coefficients == pytest.approx(minimize(loss, np.zeros(4)).x, abs=1e-4)


@pytest.mark.parametrize("n_events", [0, 9, 45, 200])
def test_the_events_limit_the_terms(n_events):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=400)
    columns = factor + rng.normal(size=(250, 400))
    chosen = choose_terms(columns, np.zeros(400, int), factor - factor.mean(), n_events)
    assert len(chosen.evident) == n_events // 10
    assert len(chosen.hinges) <= n_events // 10
    assert len(chosen.lines) == n_events


def untidy(X, seed):
    rng = np.random.default_rng(seed)
    return X.assign(
        x2=X["x2"].mask(rng.random(len(X)) < 0.2),
        site=rng.choice(["north", "south", "east", "west"], len(X), p=[0.5, 0.3, 0.18, 0.02]),
        flag=rng.random(len(X)) < 0.05,
        grade=rng.integers(3, size=len(X)),
        constant=7.0,
    )


@MODES
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_a_stage_does_not_move_at_later_looks(mode, seed):
    X, y, _ = draw("U", seed, size=360, n_stages=3)
    X = untidy(X, seed)
    X.loc[y["stage"] == 3, ["x2", "constant"]] += 5
    subgroup = "group" if mode == "subgroups" else None
    design = KLEnrichmentDesigner(
        subgroup=subgroup, penalty=5.0, looks=[1 / 3, 2 / 3], random_state=0
    )
    test = SequentialTest(design, margin=MARGIN, outcome_learner="ridge", efficacy=None)
    paths = [
        test.fit(X[y["stage"] <= look], y[y["stage"] <= look]).summary()["stage_pvalue"].to_numpy()
        for look in (1, 2, 3)
    ]
    for path in paths[:2]:
        assert path == pytest.approx(paths[2][: len(path)], rel=1e-9)


@MODES
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_order_of_rows_and_the_size_of_the_margin_leave_the_interval_alone(mode, seed):
    X, y, _ = draw("product", seed, size=300)
    X = untidy(X, seed)
    y = remade(y, np.ceil(20 * y["outcome"]))
    order = np.random.default_rng(seed).permutation(len(y))
    expected = numbers(mode, X, y)
    assert numbers(mode, X.iloc[order], y[order]) == pytest.approx(expected, rel=1e-4)
    assert numbers(mode, X, y, margin=1.1)[:3] == pytest.approx(expected[:3])


@MODES
def test_labels_and_gaps_are_prognostic_too(mode):
    rng = np.random.default_rng(0)
    site = rng.integers(4, size=4000)
    has_gap, arm, group = rng.integers(2, size=(3, 4000))
    X = pd.DataFrame({"site": np.array(list("abcd"))[site], "group": group})
    X["value"] = np.where(has_gap, np.nan, rng.normal(size=4000))
    log_hazard = np.array([1.0, -1, 0.5, -0.5])[site] + 1.5 * has_gap
    time = rng.exponential(np.exp(-log_hazard) / MARGIN**arm)
    stage = 1 + np.arange(4000) // 2000
    y = trial_outcomes(time, arm, event=np.ones(4000, bool), stage=stage, propensity=0.5)
    result = estimator(mode).fit(X, y)
    assert abs(np.log(result.ate_ / MARGIN)) < 3 * result.stderr_


@MODES
@pytest.mark.parametrize("case", ["few events", "no later events", "wide", "a copy of the time"])
def test_awkward_trials_have_an_interval_around_the_estimate(mode, case):
    X, y, _ = draw("log-normal", 0, size=160)
    rng = np.random.default_rng(0)
    if case == "few events":
        y = remade(y, event=y["event"] & (np.arange(160) % 12 == 0))
    elif case == "no later events":
        y = remade(y, event=y["event"] & (y["stage"] == 1))
    elif case == "wide":
        X = X.join(pd.DataFrame(rng.normal(size=(160, 400))).add_prefix("noise"))
    else:
        X["time"] = y["outcome"]
    ratio, low, high, pvalue = numbers(mode, X, y)
    assert low < ratio < high
    assert (pvalue < 0.025) == (high < MARGIN)


def test_with_no_column_but_the_subgroup_the_estimate_is_the_unadjusted_one():
    X, y, _ = draw("none", 0)
    X = X[["group"]].assign(constant=1.0)
    plain = numbers("subgroups", X, y, outcome_learner=None)
    assert numbers("subgroups", X, y)[0] == pytest.approx(plain[0], rel=0.01)


def test_conditional_power_and_estimates_after_selection_use_the_same_model():
    X, y, _ = draw("U", 0, size=3000, ratio=1.0)
    first = y["stage"] == 1
    design = ClaimDesigner(subgroup="group", populations={"all": "baseline"})
    design.fit(X[first], y[first])
    options = {"margin": 1.3, "outcome_learner": "ridge", "random_state": 0}
    test = ClosedTest(design, **options).fit(X, y)
    estimate = test.selected_effects().loc["all"]
    assert estimate["ci_lower"] < 1 < estimate["ci_upper"] < 1.3
    look = SequentialTest(design, efficacy=None, **options).fit(X[first], y[first])
    assert look.conditional_power_ > 0.5


def test_a_simulation_at_the_margin_has_no_bias():
    scenario = SurvivalScenario(
        MARGIN,
        covariates=lambda n, rng: rng.normal(size=(n, 2)),
        control_median=lambda X: np.exp(-0.7 * X[:, 0] ** 2),
        outcome="times",
    )
    result = simulate(
        KLEnrichmentDesigner(penalty=5.0),
        scenario,
        estimator=AdaptiveATEEstimator(estimand="enrolled", margin=MARGIN),
        n_subjects=800,
        n_trials=30,
        random_state=0,
    )
    errors = np.log(result.trials["estimate"] / MARGIN)
    assert abs(errors.mean()) < 3 * errors.sem()


def cautions(X, y, mode="subgroups", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(mode, **options).fit(X, y)
    return " ".join(str(x.message) for x in caught if "foretells" in str(x.message))


@pytest.mark.parametrize("shape", STRONG)
def test_strong_prognosis_draws_a_warning_at_a_margin_only(shape):
    X, y, _ = draw(shape, 0)
    assert "not adjusted" in cautions(X, y, outcome_learner=None)
    assert "strongly" in cautions(X, y)
    assert "strongly" in cautions(X, y, "tilt")
    assert not cautions(X, y, margin=0)


def test_weak_prognosis_draws_no_warning_once_it_is_adjusted_for():
    for seed in range(3):
        assert not cautions(*draw("weak", seed)[:2])
        assert not cautions(*draw("none", seed)[:2], outcome_learner=None)
