"""Studies at and beyond the limits, and counts that could be shares."""

import numpy as np
import pytest

from skenrich import EnrichmentWarning, KLEnrichmentDesigner
from skenrich.confirmatory import SequentialTest
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, _limits, simulate
from skenrich.simulation._scenarios.hazards import Hazards

DESIGN = KLEnrichmentDesigner(subgroup=0)
SCENARIO = SubgroupScenario([0.1, 0.1])


@pytest.mark.parametrize("events", [1.0, np.float32(1), [1.0]])
def test_a_share_of_one_is_refused(events):
    with pytest.raises(ValueError, match=r"one event or every subject.*leave events out"):
        Accrual(10, events=events)


def test_other_events_that_could_be_shares():
    with pytest.warns(EnrichmentWarning, match="a count of one event"):
        Accrual(10, events=1)
    with pytest.raises(TypeError, match="unless it is one share below 1"):
        Accrual(10, events=[0.5, 1.0])


@pytest.mark.parametrize(("events", "expected"), [(None, 200), (0.9, 180), (180.0, 180)])
def test_the_events_that_are_analysed(events, expected):
    scenario = SurvivalScenario([1, 1], control_median=3)
    accrual = Accrual(100, events=events)
    result = simulate(DESIGN, scenario, n_subjects=200, n_trials=5, accrual=accrual, random_state=0)
    assert (result.trials["n_known"] == expected).all()


@pytest.mark.parametrize(
    ("design", "accrual"), [(DESIGN, Accrual(1e5, delay=0.01)), (KLEnrichmentDesigner(), None)]
)
def test_an_enlarged_trial_counts_towards_the_limit(design, accrual):
    test = SequentialTest(target_power=0.9, max_increase=20)
    with pytest.raises(ValueError, match="grow to 10,500,000 subjects, over the limit"):
        simulate(design, SCENARIO, n_subjects=10**6, sequential_test=test, accrual=accrual)


def test_cells_may_still_grow_beyond_it():
    test = SequentialTest(target_power=0.9, max_increase=20)
    result = simulate(DESIGN, SCENARIO, n_subjects=10**6, n_trials=5, sequential_test=test)
    assert result.trials["rejected"].all()


def test_results_that_cannot_fit_are_refused(monkeypatch, tmp_path):
    limit = tmp_path / "memory.max"
    monkeypatch.setattr(_limits, "_CONTAINER_LIMITS", [tmp_path / "absent", limit])
    for text in ("max\n", "4000000000\n"):
        limit.write_text(text)
        assert len(simulate(DESIGN, SCENARIO, n_subjects=100, n_trials=10).trials) == 10
    for design in (DESIGN, KLEnrichmentDesigner()):
        with pytest.raises(ValueError, match=r"n_trials=100,000,000 needs about .* GB"):
            simulate(design, SCENARIO, n_subjects=100, n_trials=10**8)


def test_memory_that_the_system_refuses(monkeypatch):
    monkeypatch.setattr(_limits, "_CONTAINER_LIMITS", [])
    assert not _limits._has_room(2**62)


@pytest.mark.parametrize("n_periods", [50, 51, 150])
def test_many_change_times(n_periods):
    """Without censoring, a pseudo-value is min(T, horizon), whose moments are plain integrals."""
    rates = np.random.default_rng(0).uniform(0.2, 3, n_periods)
    starts = np.arange(n_periods) / n_periods
    hazards = Hazards(rates[None, None], starts)
    steps = 2000 * n_periods
    times = (np.arange(steps) + 0.5) / steps
    hazard = rates.repeat(2000) / steps
    survival = np.exp(hazard / 2 - hazard.cumsum())
    mean = survival.mean()
    variance = 2 * (times * survival).mean() - mean**2
    assert hazards.restricted_means(1).item() == pytest.approx(mean, rel=1e-7)
    assert hazards.pseudo_value_variances(1).item() == pytest.approx(variance, rel=1e-7)


def test_periods_that_change_nothing():
    options = {"horizon": 60, "control_median": 24}
    monthly = SurvivalScenario([[0.7] * 60, [1] * 60], change_times=range(1, 60), **options)
    trials = [
        simulate(DESIGN, scenario, n_subjects=200, n_trials=3, random_state=0).trials
        for scenario in (monthly, SurvivalScenario([0.7, 1], **options))
    ]
    assert np.allclose(*(x[["estimate", "target"]] for x in trials), equal_nan=True)
    assert trials[0]["estimate"].notna().any()
