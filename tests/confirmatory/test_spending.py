"""Alpha that is spent as listed, and futility bounds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.base import clone
from trials import assert_rate, reference, words

from skenrich import KLEnrichmentDesigner
from skenrich._data.settings import read_boundary, read_looks
from skenrich._data.stopping import read_futility_bounds
from skenrich._stats.futility import spend_beta
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest, boundaries
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, simulate

CASES = reference("more_boundaries.json")["cases"]
SHAPES = {"asOF": "obrien-fleming", "bsOF": "obrien-fleming", "asP": "pocock", "bsP": "pocock"}
LOOKS = [0.25, 0.5, 0.75]
FIRST_IDLE = [0, 0.005, 0.015, 0.025]
MIDDLE_IDLE = [0.01, 0.01, 0.015, 0.025]
N_TRIALS = 200_000


def name_case(case):
    return "-".join(map(str, case["settings"].values()))


def make_boundary(looks, efficacy, alpha=0.025):
    return read_boundary(read_looks(looks), efficacy, alpha)


def draw_statistics(times, drift):
    """The cumulative z of plain trials, of shape (trial, look)."""
    steps = np.diff(times, prepend=0)
    noise = np.random.default_rng(0).standard_normal((N_TRIALS, len(times)))
    return np.cumsum(drift * steps + np.sqrt(steps) * noise, axis=1) / np.sqrt(times)


@st.composite
def listed_plans(draw):
    """Looks, the alpha spent by each, and the level."""
    looks = sorted(draw(st.sets(st.sampled_from([0.1, 0.3, 0.5, 0.8]), min_size=1, max_size=3)))
    alpha = draw(st.sampled_from([0.001, 0.025, 0.2]))
    share = st.sampled_from([0, 1e-9, 0.01, 0.5, 0.99])
    shares = sorted(draw(share) for _ in looks)
    return looks, alpha * np.array([*shares, 1]), alpha


@pytest.mark.parametrize("case", CASES, ids=name_case)
def test_listed_alpha_matches_rpact(case):
    table = boundaries(case["settings"]["informationRates"][:-1], efficacy=case["alpha_spent"])
    # The reference's alpha has eight decimals, which leaves a far bound uncertain.
    tolerance = 1e-6 + 1e-8 / norm.pdf(case["critical"])
    assert (np.abs(table["critical_value"] - case["critical"]) < tolerance).all()
    assert table["nominal_pvalue"].tolist() == pytest.approx(case["stage_levels"], abs=1e-7)
    assert table["cumulative_alpha"].tolist() == pytest.approx(case["alpha_spent"], abs=2e-8)


@pytest.mark.parametrize("spent", [FIRST_IDLE, MIDDLE_IDLE, [0, 0.02, 0.02, 0.025]])
def test_plain_trials_spend_the_listed_alpha(spent):
    table = boundaries(LOOKS, efficacy=spent)
    statistics = draw_statistics([*LOOKS, 1], drift=0)
    crossed = np.logical_or.accumulate(statistics >= table["critical_value"].to_numpy(), axis=1)
    for rate, expected in zip(crossed.mean(axis=0), spent, strict=True):
        assert_rate(rate, expected, N_TRIALS)


@pytest.mark.parametrize("container", [tuple, np.array, lambda x: pd.Series(x, index=[2, 1])])
def test_any_kind_of_list_will_do(container):
    table = boundaries([0.5], efficacy=container([0.0125, 0.025]))
    assert table.equals(boundaries([0.5], efficacy=[0.0125, 0.025]))


def test_a_look_that_spends_nothing_changes_no_other():
    boundary = make_boundary(LOOKS, MIDDLE_IDLE)
    without = make_boundary([0.25, 0.75], [0.01, 0.015, 0.025])
    statistics = np.array([0.5, 2.0, 3.5])
    pace = np.ones(3)
    assert boundary.critical == pytest.approx(np.insert(without.critical, 1, np.inf))
    assert boundary.level(statistics, 1).tolist() == [1, 1, 1]
    assert boundary.level(statistics, 3) == pytest.approx(without.level(statistics, 2))
    assert boundary.median_unbiased(statistics, 3, pace) == pytest.approx(
        without.median_unbiased(statistics, 2, pace)
    )
    summary = words(boundaries(LOOKS, efficacy=MIDDLE_IDLE))
    assert "0.01, 0.01, 0.015 and 0.025" in summary
    assert "Nothing is spent at look 2," in summary


@pytest.mark.parametrize("level", [0.0003, 0.04, 0.3])
def test_a_repeated_pvalue_is_the_level_whose_scaled_list_is_just_crossed(level):
    boundary = make_boundary(LOOKS, FIRST_IDLE)
    scaled = make_boundary(LOOKS, np.array(FIRST_IDLE) * level / 0.025, level)
    for look in (1, 2, 3):
        assert boundary.level(scaled.critical[look], look) == pytest.approx(level, rel=1e-4)


@settings(max_examples=12)
@given(listed_plans())
def test_a_pvalue_is_at_most_alpha_exactly_when_the_boundary_is_crossed(plan):
    looks, spent, alpha = plan
    boundary = make_boundary(looks, spent, alpha)
    assert np.array_equal(np.isinf(boundary.critical), np.diff(spent, prepend=0) == 0)
    assert (norm.sf(boundary.critical) <= spent * (1 + 1e-9)).all()
    for look, critical in enumerate(boundary.critical):
        edge = min(critical, 20)
        statistics = np.sort([*np.linspace(-5, 15, 81), edge, np.nextafter(edge, 0)])
        levels = boundary.level(statistics, look)
        assert np.array_equal(levels <= alpha, statistics >= critical)
        assert (np.diff(levels) <= 1e-12).all()


@pytest.mark.parametrize("spent", [FIRST_IDLE, MIDDLE_IDLE])
def test_both_tests_follow_a_list(spent):
    design = KLEnrichmentDesigner(subgroup="subgroup", looks=LOOKS)
    X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    sequential = clone(SequentialTest(design, efficacy=pd.Series(spent))).fit(X, y)
    assert sequential.decision_ == "efficacy"
    assert sequential.pvalue_ <= 0.025
    assert "spent as listed" in words(sequential.summary())
    closed = clone(ClosedTest(design, efficacy=np.array(spent))).fit(X, y)
    table = closed.summary()
    assert table["rejected"].any()
    assert table["rejected"].equals(table["pvalue_adjusted"] <= 0.025)


def test_the_simulator_follows_a_list_and_its_estimate_is_median_unbiased():
    n_trials = 10_000
    result = simulate(
        NonAdaptive(subgroup=0, looks=LOOKS),
        SubgroupScenario([0.1]),
        n_subjects=4000,
        n_trials=n_trials,
        sequential_test=SequentialTest(efficacy=MIDDLE_IDLE),
        random_state=0,
    )
    value = result.summary()["value"]
    first_power = norm.sf(norm.isf(0.01) - 0.1 / np.sqrt(4 / 1000))
    assert_rate(value["efficacy_at_look_1"], first_power, n_trials)
    assert value["efficacy_at_look_2"] == 0
    assert_rate(np.mean(result.trials["estimate"] < 0.1), 0.5, n_trials)


@pytest.mark.parametrize(
    ("efficacy", "error", "message"),
    [
        ([0.01, 0.025], ValueError, "the end, which counts too: 3 values"),
        ([], ValueError, "3 values"),
        ([0.02, 0.01, 0.025], ValueError, "cannot fall"),
        ([0.01, 0, 0.025], ValueError, "cannot fall"),
        ([-0.01, 0.01, 0.025], ValueError, "negative"),
        ([np.nan, 0.01, 0.025], ValueError, "NaN"),
        ([0.01, 0.02, 0.05], ValueError, "more than alpha=0.025"),
        ([0.01, 0.015, 0.02], ValueError, "ends below alpha=0.025.*set alpha=0.02 "),
        ([0, 0, 0], ValueError, "spends nothing"),
        ([0.01, 0.025, 0.025], ValueError, "no alpha for the end"),
        ([np.inf, 2.5, 2.0], ValueError, "z bounds"),
        ([0.005, 0.005, 0.015], ValueError, r"increments.*\[0.005, 0.01, 0.025\]"),
        ([0.015, 0.005, 0.005], ValueError, "increments"),
        ([None, 0.01, 0.025], TypeError, "must be a number"),
        ([False, 0.01, 0.025], TypeError, "must be a number"),
        (np.array([[0.01, 0.02, 0.025]]), TypeError, "flat list"),
        ({0.01, 0.02, 0.025}, TypeError, "a list of the cumulative alpha"),
    ],
)
def test_a_wrong_list_of_alpha_is_refused(efficacy, error, message):
    with pytest.raises(error, match=message):
        boundaries([0.3, 0.7], efficacy=efficacy)


def follow_plain_trials(table, drift):
    """By look, the cumulative shares that have passed and that have stopped below the bound."""
    statistics = draw_statistics(table["fraction"].to_numpy(), drift)
    passes = statistics >= table["critical_value"].to_numpy()
    fails = statistics < table["futility_value"].to_numpy()
    is_first_stop = np.cumsum(np.cumsum(passes | fails, axis=1), axis=1) == 1
    passed = (passes & is_first_stop).mean(axis=0).cumsum()
    failed = (fails & is_first_stop).mean(axis=0).cumsum()
    return passed, failed


@pytest.mark.parametrize("case", [x for x in CASES if "futility" in x], ids=name_case)
def test_beta_spending_matches_rpact(case):
    inputs = case["settings"]
    looks = inputs["informationRates"][:-1]
    efficacy = SHAPES[inputs["typeOfDesign"]]
    shape = SHAPES[inputs["typeBetaSpending"]]
    power = 1 - inputs["beta"]
    table = boundaries(looks, efficacy=efficacy, futility=shape, power=power)
    expected = [*case["futility"], case["critical"][-1]]
    assert table["futility_value"].tolist() == pytest.approx(expected, abs=1e-6)
    assert table["critical_value"].tolist() == pytest.approx(case["critical"], abs=1e-6)
    spending = spend_beta(make_boundary(looks, efficacy), shape, power).spending
    assert spending.drift == pytest.approx(case["drift"], abs=1e-6)
    assert spending.inflation == pytest.approx(case["inflation"], abs=1e-6)
    assert f"mean of {case['drift']:.4f}" in words(table)
    assert f"{case['inflation']:.4f} times" in words(table)
    assert "not binding" in words(table)


@pytest.mark.parametrize(("efficacy", "gamma"), [(MIDDLE_IDLE, -2), (None, 1), ("pocock", 10)])
def test_plain_trials_spend_beta_and_have_the_power(efficacy, gamma):
    table = boundaries(LOOKS, efficacy=efficacy, futility=gamma, power=0.8)
    drift = spend_beta(make_boundary(LOOKS, efficacy), gamma, 0.8).spending.drift
    passed, failed = follow_plain_trials(table, drift)
    assert_rate(passed[-1], 0.8, N_TRIALS)
    for rate, time in zip(failed, table["fraction"], strict=True):
        assert_rate(rate, 0.2 * np.expm1(-gamma * time) / np.expm1(-gamma), N_TRIALS)


@settings(max_examples=15)
@given(
    listed_plans(),
    st.sampled_from(["obrien-fleming", "pocock", -40, 0, 10]),
    st.floats(0.51, 0.999),
)
def test_futility_stays_below_efficacy_and_changes_no_other_column(plan, shape, power):
    looks, spent, alpha = plan
    boundary = make_boundary(looks, spent, alpha)
    table = boundaries(looks, efficacy=spent, alpha=alpha, futility=shape, power=power)
    plain = boundaries(looks, efficacy=spent, alpha=alpha)
    assert table.drop(columns="futility_value").equals(plain)
    futility = spend_beta(boundary, shape, power)
    assert futility.spending.inflation > 1 - 1e-9
    assert (futility.bounds < boundary.critical[:-1]).all()
    assert read_futility_bounds(table["futility_value"], boundary) == futility.bounds


def test_listed_futility_is_shown_and_can_be_read_back():
    boundary = make_boundary(LOOKS, "obrien-fleming")
    table = boundaries(LOOKS, futility=[None, -np.inf, 1])
    expected = (-np.inf, -np.inf, 1.0)
    assert tuple(table["futility_value"]) == (*expected, boundary.critical[-1])
    assert read_futility_bounds(table["futility_value"], boundary) == expected
    assert read_futility_bounds(np.array([*expected, np.nan]), boundary) == expected
    assert "not binding" in words(table)
    assert "futility" not in words(boundaries(LOOKS))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"power": 0.9}, ValueError, "power has no meaning"),
        ({"futility": [0, 1], "power": 0.9}, ValueError, "power has no meaning"),
        ({"futility": "pocock"}, ValueError, "needs power"),
        ({"futility": 0.2}, ValueError, "not a conditional power"),
        ({"futility": "pocock", "power": 0.1}, ValueError, "power must be"),
        ({"futility": "pocock", "power": 90}, ValueError, "power must be"),
        ({"futility": "haybittle", "power": 0.9}, ValueError, "futility must be one of"),
        ({"futility": 11, "power": 0.9}, ValueError, "futility, as Hwang"),
        ({"futility": True, "power": 0.9}, TypeError, "futility"),
        ({"futility": [0]}, ValueError, "each look, without the end: 2 for"),
        ({"futility": [0, 1, 1.5]}, ValueError, "without the end"),
        ({"futility": [0, np.nan]}, ValueError, "NaN"),
        ({"futility": [0, 2.5]}, ValueError, "at look 2 it is 2.5"),
        ({"futility": [np.inf, 0], "efficacy": None}, ValueError, "at look 1"),
        ({"futility": ["0", 1]}, TypeError, "must be a number"),
    ],
)
def test_wrong_futility_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        boundaries([0.3, 0.7], **arguments)


def test_a_futility_bound_at_the_critical_value_is_refused():
    boundary = make_boundary([0.5], "pocock")
    with pytest.raises(ValueError, match="below the efficacy boundary"):
        read_futility_bounds(boundary.critical[:1], boundary)
