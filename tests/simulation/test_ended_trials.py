"""Simulated trials that end early are timed and counted as ended."""

import numpy as np
import pytest

from skenrich import KLEnrichmentDesigner, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner
from skenrich.simulation import Accrual, SubgroupScenario, SurvivalScenario, simulate

FAMILY = {"pos": "pos", "all": "baseline"}


class OwnFit(SelectionDesigner):
    """A design with its own `fit` is simulated subject by subject."""

    def fit(self, X, y):
        return super().fit(X, y)


def survival_trials(designer, n_trials, test=None, **settings):
    design = designer(subgroup="m", populations=FAMILY, **settings)
    protocol = TrialProtocol(design, test, n_subjects=400, endpoint="survival", events=0.7)
    scenario = SurvivalScenario({"pos": 1, "neg": 1}, control_median=180)
    return simulate(
        protocol, scenario, accrual=Accrual(1.0), n_trials=n_trials, random_state=0
    ).trials


@pytest.mark.parametrize(("designer", "n_trials"), [(SelectionDesigner, 400), (OwnFit, 20)])
def test_a_design_stop_comes_on_the_day_of_the_look(designer, n_trials):
    trials = survival_trials(designer, n_trials, thresholds=0.2).query("stopped")
    assert len(trials) > 0.9 * n_trials
    # The 200th arrival at a rate of one has a mean of 200 and a variance of 200.
    assert trials["duration"].mean() == pytest.approx(200, abs=4 * np.sqrt(200 / len(trials)))
    # Entries are uniform over those 200 days, and the times to the event are exponential.
    hazard = np.log(2) / 180
    events = 200 + np.expm1(-200 * hazard) / hazard
    assert trials["n_known"].mean() == pytest.approx(events, abs=4 * np.sqrt(events / len(trials)))
    assert (trials["n_subjects"] == 200).all()


@pytest.mark.parametrize("efficacy", [None, "obrien-fleming"])
def test_no_look_follows_a_design_stop(efficacy):
    test = ClosedTest(efficacy=efficacy)
    trials = survival_trials(SelectionDesigner, 300, test, thresholds=0.9, looks=[0.4, 0.7])
    first = trials.query("n_subjects == 160")
    assert len(first) > 50
    assert first[["time_at_look_2", "enrolled_at_look_2", "known_at_look_2"]].isna().all(axis=None)
    if efficacy:  # a claim can still come, so Stage 1 is followed to its 112 events
        assert (first["n_known"] == 112).all()
        assert (first["duration"] > first["time_at_look_1"]).all()
    else:
        second = trials.query("n_subjects == 280")
        assert len(second) > 10
        assert (first["duration"] == first["time_at_look_1"]).all()
        assert (second["duration"] == second["time_at_look_2"]).all()
        assert (second["n_known"] == second["known_at_look_2"]).all()
        assert (trials.query("not stopped")["n_known"] == 280).all()


def test_a_stop_does_not_wait_for_delayed_outcomes():
    design = SelectionDesigner(subgroup="m", populations=FAMILY, thresholds=0.2, missing="drop")
    scenario = SubgroupScenario({"pos": 0, "neg": 0})
    protocol = TrialProtocol(design, n_subjects=400)
    accrual = Accrual(1.0, delay=50)
    trials = simulate(protocol, scenario, accrual=accrual, n_trials=200, random_state=0).trials
    stopped, finished = trials.query("stopped"), trials.query("not stopped")
    assert stopped["duration"].mean() == pytest.approx(200, abs=4 * np.sqrt(200 / len(stopped)))
    assert stopped["n_known"].mean() == pytest.approx(150, abs=4 * np.sqrt(50 / len(stopped)))
    assert (finished["n_known"] == 400).all()


@pytest.mark.parametrize(
    ("designer", "settings"), [(ClaimDesigner, {}), (SelectionDesigner, {"thresholds": 0.2})]
)
def test_the_selected_populations_are_the_last_on_the_path(designer, settings):
    design = designer(subgroup="m", populations=FAMILY, looks=[0.3, 0.6], **settings)
    protocol = TrialProtocol(design, ClosedTest(efficacy="pocock"), n_subjects=400)
    result = simulate(
        protocol, SubgroupScenario({"pos": 0.5, "neg": 0}), n_trials=300, random_state=0
    )
    trials = result.trials.dropna(subset="path")
    assert set(trials["last_stage"]) == {1, 2, 3}
    for row in trials.itertuples():
        choices = [step for step in row.path.split(" > ") if not step.startswith("stop")]
        last = choices[-1].split(" & ") if choices else []
        assert (row.selected_pos, row.selected_all) == ("pos" in last, "all" in last)
    assert any("selected_<name>" in note for note in result.summary().notes)


def test_a_design_that_selects_nothing_has_no_note_on_selection():
    design = KLEnrichmentDesigner(subgroup="subgroup")
    result = simulate(
        design, SubgroupScenario([0, 0.4]), n_subjects=200, n_trials=5, random_state=0
    )
    assert not any("selected_<name>" in note for note in result.summary().notes)
