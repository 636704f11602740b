"""Pseudo-values of the restricted mean survival time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import CensoredData, ecdf
from trials import assert_rate

from skenrich import KLEnrichmentDesigner
from skenrich.datasets import load_actg175
from skenrich.simulation import SurvivalScenario, simulate
from skenrich.simulation._scenarios.model import model_of
from skenrich.survival import restricted_mean


def kaplan_meier_area(time, event, horizon):
    curve = ecdf(CensoredData.right_censored(time, ~event)).sf
    edges = np.unique(np.r_[0, time[time < horizon], horizon])
    return curve.evaluate(edges[:-1]) @ np.diff(edges)


@given(
    st.lists(st.tuples(st.integers(0, 12), st.booleans()), min_size=1, max_size=30),
    st.sampled_from([3, 7.5, 10]),
)
def test_pseudo_values_match_leave_one_out(subjects, horizon):
    time, event = map(np.array, zip(*subjects, (10, True), strict=True))
    size, others = len(time), ~np.eye(len(time), dtype=bool)
    left_out = np.array([kaplan_meier_area(time[rows], event[rows], horizon) for rows in others])
    expected = size * kaplan_meier_area(time, event, horizon) - (size - 1) * left_out
    assert restricted_mean(time, event, horizon=horizon) == pytest.approx(expected, abs=1e-9)


def test_means_match_kaplan_meier_on_actg175():
    trial = load_actg175()
    columns = ["arm", "symptomatic"]
    trial["pseudo"] = restricted_mean(
        trial["days"], trial["event"], horizon=900, strata=trial[columns]
    )
    for _, rows in trial.groupby(columns):
        area = kaplan_meier_area(rows["days"].to_numpy(), rows["event"].to_numpy(bool), 900)
        assert rows["pseudo"].mean() == pytest.approx(area, rel=1e-10)
    for strata in (
        [trial[c] for c in columns],
        trial[columns].to_numpy(),
        list(zip(*(trial[c] for c in columns), strict=True)),
    ):
        assert (
            restricted_mean(trial["days"], trial["event"], horizon=900, strata=strata).tolist()
            == trial["pseudo"].tolist()
        )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"strata": ["a", "a", "b"]}, "stratum 'a', which ends at 2"),
        ({"strata": ["a", None, "b"]}, "missing label"),
        ({"event": [1, 2, 1]}, "event must be 0 or 1"),
        ({"time": [1, -2, 9]}, "-2.0 in row 1"),
        ({"time": [1, np.nan, 9]}, "nan in row 1"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_input(fault, message):
    with pytest.raises(ValueError, match=message):
        restricted_mean(**{"time": [1, 2, 9], "event": [1, 0, 1], "horizon": 5} | fault)


def test_the_scenario_has_the_censoring_and_the_moments_that_it_claims():
    world = model_of(SurvivalScenario([0.5], horizon=2, censoring=0.3))
    rng = np.random.default_rng(0)
    cohort, arm = world.draw(200_000, rng), np.arange(200_000) % 2
    time, event = world.times(cohort, arm, rng)
    assert_rate(np.mean(~event & (time < 2)), 0.3, 200_000)
    values = world.respond(cohort, arm, 1, rng).reshape(-1, 2)
    assert values.mean(axis=0) == pytest.approx(
        cohort.means[0], abs=3.5 * values.std() / np.sqrt(100_000)
    )
    squares = (values - values.mean(axis=0)) ** 2
    assert squares.mean(axis=0) == pytest.approx(
        cohort.variances[0], abs=3.5 * squares.std() / np.sqrt(100_000)
    )


@pytest.mark.parametrize(
    ("subgroup", "n_trials"),
    [
        (0, 200),
        pytest.param(0, 5000, marks=pytest.mark.slow),
        pytest.param(None, 2000, marks=pytest.mark.slow),
    ],
)
def test_coverage_with_30_percent_censoring(subgroup, n_trials):
    design = KLEnrichmentDesigner(subgroup=subgroup, penalty=1.0)
    result = simulate(
        design,
        SurvivalScenario([1, 0.6], horizon=1.5),
        n_subjects=800,
        n_trials=n_trials,
        random_state=0,
    )
    print(result)
    assert_rate(result.summary().loc["coverage", "value"], 0.95, n_trials)


@given(st.lists(st.tuples(st.integers(1, 12), st.booleans()), max_size=20), st.integers(1, 3))
def test_a_curve_that_reaches_zero_is_complete(subjects, n_last):
    time, event = map(np.array, zip(*subjects, *[(13, True)] * n_last, strict=True))
    values = restricted_mean(time, event, horizon=20)
    assert values.mean() == pytest.approx(kaplan_meier_area(time, event, 20))
    assert restricted_mean(time, event | True, horizon=20) == pytest.approx(time)
    with pytest.raises(ValueError, match="beyond the follow-up"):
        restricted_mean([*time, 13], [*event, False], horizon=20)


def test_short_lives_without_censoring_fail_no_trial():
    scenario = SurvivalScenario([0.8, 0.6], horizon=18, control_median=4, censoring=0)
    result = simulate(
        KLEnrichmentDesigner(subgroup=0, penalty=2),
        scenario,
        n_subjects=400,
        n_trials=20,
        random_state=0,
    )
    assert result.trials["failure"].isna().all()
