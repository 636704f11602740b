"""A protocol states everything once, and is simulated as its parts are."""

import numpy as np
import pytest
from sklearn.base import clone

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner, SequentialTest
from skenrich.plotting import ComparisonDisplay
from skenrich.report import simulation_report
from skenrich.simulation import (
    Accrual,
    SubgroupScenario,
    SurvivalScenario,
    compare,
    sample_size,
    simulate,
    tune_penalty,
)

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
CLAIMS = ClaimDesigner(subgroup="marker")
MIXTURE = KLEnrichmentDesigner(subgroup="marker")
SCENARIOS = {"null": SubgroupScenario([0, 0]), "one": SubgroupScenario([0, 0.4])}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_subjects": None}, "needs n_subjects"),
        ({"endpoint": "survival"}, "needs events="),
        ({"endpoint": "survival", "events": 500}, "events"),
        ({"endpoint": "survival", "events": 100, "horizon": 2}, "beside horizon"),
        ({"events": 100}, "unless endpoint"),
        ({"stratify_by": "site"}, "without block_size"),
        ({"analysis": ClosedTest(alpha=0.05)}, "State it once"),
        ({"analysis": ClosedTest(CLAIMS)}, "design of its own"),
        ({"analysis": ClosedTest(populations={"x": [0]})}, "State the family once"),
        ({"analysis": ClosedTest(statistic="score")}, "binary outcome"),
        ({"analysis": AdaptiveATEEstimator(alternative="less")}, "one-sided"),
        ({"design": ClaimDesigner(subgroup="marker", alpha=0.05)}, "State it once"),
        (
            {
                "design": SelectionDesigner(subgroup=0, thresholds=0),
                "analysis": AdaptiveATEEstimator(),
            },
            "can stop the trial",
        ),
    ],
)
def test_settings_that_disagree_are_refused(settings, message):
    protocol = TrialProtocol(CLAIMS, n_subjects=400).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        protocol.summary()


def test_a_stated_rule_is_worded_for_hazard_ratios():
    design = SelectionDesigner(subgroup="marker", thresholds=1.1, within=1.25)
    protocol = TrialProtocol(design, n_subjects=300, endpoint="survival", events=0.7)
    text = " ".join(str(protocol.summary()).split())
    assert "hazard ratio must be at most 1.1" in text
    assert "a factor of 1.25" in text


def test_it_clones_and_takes_nested_settings():
    protocol = TrialProtocol(CLAIMS, ClosedTest(), n_subjects=300, alpha=0.05)
    other = clone(protocol).set_params(design__looks=[1 / 3, 2 / 3], analysis__efficacy="pocock")
    assert other.summary()["subjects"].tolist() == [100, 100, 100]
    assert "0.05" in str(other.summary())
    assert (protocol.design.looks, protocol.design.alpha) == (None, 0.025)


def test_it_simulates_exactly_as_its_parts_do():
    options = {"n_trials": 2000, "random_state": 0}
    whole = simulate(
        TrialProtocol(CLAIMS, n_subjects=400, propensity=0.6), SCENARIOS["one"], **options
    )
    parts = simulate(
        CLAIMS, SCENARIOS["one"], n_subjects=400, closed_test=True, stage1_propensity=0.6, **options
    )
    assert whole.trials.filter(like="claim").equals(parts.trials.filter(like="claim"))
    assert "rejection_rate" not in whole.summary().index


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"closed_test": ClosedTest()}, "beside a protocol"),
        ({"alpha": 0.1}, "beside a protocol"),
        ({"scenario": SurvivalScenario([1, 0.7])}, "outcome is survival"),
    ],
)
def test_a_simulation_cannot_depart_from_it(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(
            TrialProtocol(CLAIMS, n_subjects=400), **{"scenario": SCENARIOS["one"]} | arguments
        )


def test_a_survival_protocol_ends_at_its_events():
    protocol = TrialProtocol(CLAIMS, n_subjects=400, endpoint="survival", events=280)
    options = {"n_trials": 50, "random_state": 0}
    study = simulate(protocol, SurvivalScenario([1, 0.6]), accrual=Accrual(400), **options)
    assert (study.trials["n_known"] == 280).all()
    assert "No accrual was given" in str(simulate(protocol, SurvivalScenario([1, 0.6]), **options))
    with pytest.raises(ValueError, match="states the events"):
        simulate(protocol, SurvivalScenario([1, 0.6]), accrual=Accrual(400, events=200))


def test_the_searches_take_it():
    found = sample_size(TrialProtocol(CLAIMS), SCENARIOS["one"], power=0.8, random_state=0)
    protocol = TrialProtocol(CLAIMS, n_subjects=found.n_subjects)
    study = simulate(protocol, SCENARIOS["one"], n_trials=20_000, random_state=1)
    assert study.trials["any_claim"].mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 5000))
    assert str(found.n_subjects) in str(found)
    tuning = tune_penalty(protocol, SCENARIOS["one"], n_trials=500, random_state=0)
    assert (
        tuning.penalty in tuning.curve.index or tuning.penalty in tuning.curve["penalty"].tolist()
    )


def test_protocols_are_compared_and_reported(tmp_path):
    protocols = {
        "claims": TrialProtocol(CLAIMS, n_subjects=400),
        "mixture": TrialProtocol(MIXTURE, n_subjects=400),
        "stops": TrialProtocol(MIXTURE, SequentialTest(), n_subjects=300),
    }
    table = compare(protocols, SCENARIOS, n_trials=500, random_state=0)
    assert len(table) == 6
    assert ComparisonDisplay.from_table(table).figure_.axes
    assert "claims" in simulation_report(table, tmp_path / "all.html").read_text("utf-8")
    study = simulate(protocols["claims"], SCENARIOS["null"], n_trials=500, random_state=0)
    page = simulation_report(study, tmp_path / "one.html").read_text("utf-8")
    assert "familywise" in page
    assert "overall test" not in page
