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
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClosedTest, SequentialTest, boundaries
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, simulate

CASES = reference("more_boundaries.json")["cases"]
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
    assert "Nothing is spent after Stage 2," in summary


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
