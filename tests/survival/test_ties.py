"""Times that differ only by rounding are ties, so no result depends on the unit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skenrich._stats.ties import merge_ties
from skenrich.survival import cut_follow_up, hazard_ratios, logrank_scores, restricted_mean


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_near_times_take_the_least_of_them(unit):
    time = np.array([2, 1 + 9e-9, np.nan, 1, 0, 1 + 3e-8, np.inf, np.nan]) * unit
    expected = np.array([2, 1, np.nan, 1, 0, 1 + 3e-8, np.inf, np.nan]) * unit
    np.testing.assert_array_equal(merge_ties(time), expected)
    assert merge_ties(np.array([])).shape == (0,)


def test_near_ties_give_the_results_of_r():
    time = [0.1 + 0.2, 0.3, 0.3, 0.5, 0.7 - 0.2, 0.6, 1, 1.1 - 0.1, 2]
    event = [1, 0, 1, 1, 0, 1, 1, 1, 0]
    row = hazard_ratios(time, event, [0, 1, 1, 0, 1, 0, 1, 0, 1]).loc["baseline"]
    assert row["hazard_ratio"] == pytest.approx(0.3348645, abs=1e-6)
    assert row["logrank_z"] == pytest.approx(1.344428, abs=1e-6)


def test_a_subject_censored_at_a_tied_time_is_at_risk():
    scores = logrank_scores([0.1 + 0.2, 0.3, 1], [1, 0, 0])
    assert scores.tolist() == pytest.approx([-2 / 3, 1 / 3, 1 / 3])


def test_follow_up_that_is_tied_with_the_horizon_reaches_it():
    means = restricted_mean([0.1, 0.3, 0.3], [1, 0, 0], horizon=0.1 + 0.2)
    assert means == pytest.approx([0.1, 0.3, 0.3])
    with pytest.raises(ValueError, match="beyond the follow-up"):
        restricted_mean([0.1, 0.3, 0.3], [1, 0, 0], horizon=0.300001)


def test_ties_with_the_cut_off():
    assert cut_follow_up([0.1], [0.2], [1], until=0.3)["event"].all()
    assert cut_follow_up([0.1, 0], [0.2, 0.3], [1, 1], events=1)["event"].all()
    cut = cut_follow_up([0, 0.3], [1, 1], [1, 1], until=0.1 + 0.2)
    assert cut["entered"].tolist() == [True, False]


def test_a_distant_origin_does_not_widen_the_ties():
    cut = cut_follow_up([1.6e9, 1.6e9], [100, 101], [1, 1], until=1.6e9 + 100)
    assert cut["event"].tolist() == [True, False]


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    unit=st.sampled_from([7, 30.4375, 365.25, 1 / 86_400]),
    origin=st.sampled_from([0, -20, 738_000]),
    by_events=st.booleans(),
)
def test_the_unit_changes_nothing(seed, unit, origin, by_events):
    rng = np.random.default_rng(seed)
    entry = rng.integers(30, size=80)
    days = rng.integers(1, 40, size=80)
    event = rng.random(80) < 0.8
    arm = np.arange(80) % 2
    end = np.sort((entry + days)[event])[29] if by_events else 28
    rule = {"events": 30} if by_events else {"until": (end + origin) / unit}

    cut = cut_follow_up((entry + origin) / unit, days / unit, event, **rule)
    rows = entry < end
    assert cut["entered"].tolist() == rows.tolist()
    time = np.minimum(days, end - entry)[rows]
    seen = (event & (entry + days <= end))[rows]
    cut = cut[rows]
    assert cut["event"].tolist() == seen.tolist()
    np.testing.assert_allclose(logrank_scores(cut["time"], seen), logrank_scores(time, seen))
    np.testing.assert_allclose(
        hazard_ratios(cut["time"], seen, arm[rows]), hazard_ratios(time, seen, arm[rows])
    )
    np.testing.assert_allclose(
        restricted_mean(cut["time"], seen, horizon=time.max() / unit) * unit,
        restricted_mean(time, seen, horizon=time.max()),
        atol=1e-6,
    )
