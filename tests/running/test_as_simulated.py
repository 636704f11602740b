"""Simulated subjects, fed through a Trial, give the simulator's own decisions, claims and estimates."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich.baselines import HardCutoff, NonAdaptive, PickTheWinner
from skenrich.confirmatory import (
    ClaimDesigner,
    ClosedTest,
    CriteriaDesigner,
    SelectionDesigner,
    SequentialTest,
)
from skenrich.learners import BorrowingLearner, TLearner
from skenrich.simulation import Accrual, CovariateScenario, SurvivalScenario, simulate
from skenrich.simulation._engines.subjects import SubjectEngine

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
THREE = [1 / 3, 2 / 3]
STOPS = {"efficacy": "pocock", "futility": 0.1}
GROWS = {"target_power": 0.9, "promising": 0.05}


def people(n, rng):
    return np.column_stack([rng.integers(2, size=n), rng.normal(size=n)])


def prior_benefit(X):
    return np.asarray(X)[:, 0]


def hazards(**settings):
    return SurvivalScenario(lambda X: np.exp(-0.1 - 0.5 * X[:, 0]), covariates=people, **settings)


# The protocol's settings, the scenario and the accrual.
ENDPOINTS = {
    "continuous": (
        {},
        CovariateScenario(people, lambda X: 0.05 + 0.4 * X[:, 0], control_mean=lambda X: X[:, 1]),
        None,
    ),
    "binary": (
        {"endpoint": "binary", "propensity": 2 / 3},
        CovariateScenario(
            people, lambda X: 0.03 + 0.2 * X[:, 0], control_mean=0.3, outcome="binary"
        ),
        None,
    ),
    "delayed": (
        {},
        CovariateScenario(people, lambda X: 0.05 + 0.4 * X[:, 0]),
        Accrual(30, delay=1),
    ),
    "hazards": ({"endpoint": "survival", "events": 210}, hazards(), Accrual(60)),
    "hazards at once": ({"endpoint": "survival", "events": 210}, hazards(), None),
    "restricted mean": (
        {"endpoint": "survival", "horizon": 1.5},
        hazards(horizon=1.5),
        Accrual(30),
    ),
}
DESIGNS = {
    "claims": (ClaimDesigner(subgroup=0), None),
    "claims that stop": (ClaimDesigner(subgroup=0, looks=THREE), ClosedTest(**STOPS)),
    "claims that grow": (ClaimDesigner(subgroup=0), ClosedTest(**GROWS)),
    "a stated rule": (
        SelectionDesigner(thresholds=0.8, measure="statistic", subgroup=0, looks=THREE),
        None,
    ),
    "the winner": (PickTheWinner(subgroup=0), None),
    "a mixture": (KLEnrichmentDesigner(subgroup=0), None),
    "a mixture that stops": (
        KLEnrichmentDesigner(subgroup=0, looks=THREE),
        SequentialTest(**STOPS, **GROWS),
    ),
    "no adaptation": (NonAdaptive(), None),
    "a tilt": (KLEnrichmentDesigner(), None),
    "a tilt of three stages": (
        KLEnrichmentDesigner(looks=THREE),
        AdaptiveATEEstimator(estimand="enrolled"),
    ),
    "a pipeline": (
        make_pipeline(
            StandardScaler(), KLEnrichmentDesigner(TLearner(ExtraTreesRegressor(2)), cv=2)
        ),
        AdaptiveATEEstimator(estimand="enrolled"),
    ),
    "borrowing": (KLEnrichmentDesigner(BorrowingLearner(prior_benefit)), None),
    "a cut-off": (HardCutoff(), None),
    "criteria": (CriteriaDesigner(), None),
}


def export(simulated, n_subjects, date, endpoint):
    """What a data manager would know of the first so many subjects at a date."""
    outcome = simulated.known(final=True).outcome
    if simulated._timeline is None:
        return pd.DataFrame({"id": range(n_subjects), "outcome": outcome[:n_subjects]})
    stages = simulated._timeline.stages
    last = np.concatenate([stage.entry[0] + stage.time[0] for stage in stages])[:n_subjects]
    event = np.concatenate([stage.event[0] for stage in stages])[:n_subjects]
    table = pd.DataFrame({"id": range(n_subjects), "lost": ~event & (last <= date)})
    if endpoint == "survival":
        return table.assign(date=np.minimum(last, date), event=event & (last <= date))
    return table.assign(outcome=np.where(last <= date, outcome[:n_subjects], np.nan))


def replay(protocol, simulated, path):
    """Enrol, look and finish as a real trial would. Return the result and the last decision."""
    known = simulated.known(final=True)
    stages = simulated._timeline and simulated._timeline.stages
    trial = Trial.start(protocol, path)
    n_stages = len(protocol.summary())
    n_subjects = 0
    today = None

    def hold_look():
        outcomes = export(simulated, n_subjects, today, protocol.endpoint)
        look = trial.look(outcomes, date=today)
        trial.advance(look)
        return look.decision

    decision = "continue"
    for stage in range(1, n_stages + 1):
        if stages and stage == n_stages and "A look is also due" in " ".join(repr(trial).split()):
            today = max(today, *(earlier.end[0] for earlier in stages[: stage - 1]))
            decision = hold_look()
        if decision != "continue":
            break
        rows = np.flatnonzero(known.stage == stage)
        dates = stages and stages[stage - 1].entry[0]
        arms = known.treatment[rows]
        trial.record(
            known.X.table[rows], rows, treatment=arms, date=dates, propensity=known.propensity[rows]
        )
        n_subjects += len(rows)
        if stage < n_stages:
            today = stages and stages[stage - 1].closed[0]
            decision = hold_look()
    today = stages and max(stage.end[0] for stage in stages)
    return trial.finish(
        export(simulated, n_subjects, today, protocol.endpoint), date=today
    ), decision


def row_of(result, decision):
    analysis = result.analysis
    if isinstance(analysis, ClosedTest):
        row = {"any_claim": analysis.rejected_.any()}
        row |= {
            f"claim_{x}": y for x, y in zip(analysis.populations_, analysis.rejected_, strict=True)
        }
    elif isinstance(analysis, SequentialTest):
        row = {"rejected": analysis.rejected_, "estimate": analysis.ate_}
    else:
        row = {"estimate": analysis.ate_, "stderr": analysis.stderr_, "pvalue": analysis.pvalue_}
    return row | {
        "stopped_for_futility": decision == "futility",
        "stopped": decision != "continue",
    }


def check(design, endpoint, n_trials, monkeypatch, folder):
    settings, scenario, accrual = ENDPOINTS[endpoint]
    protocol = TrialProtocol(*DESIGNS[design], n_subjects=300, **settings)
    trials = []
    original = SubjectEngine._analyse
    monkeypatch.setattr(SubjectEngine, "_analyse", lambda x, y: trials.append(y) or original(x, y))
    study = simulate(protocol, scenario, n_trials=n_trials, accrual=accrual, random_state=0)
    assert study.trials["failure"].isna().all()
    for number, simulated in study.trials.iterrows():
        row = row_of(*replay(protocol, trials[number], folder / str(number)))
        assert row == pytest.approx({name: simulated.get(name, False) for name in row}, rel=1e-9)


@pytest.mark.parametrize(("design", "endpoint"), list(zip(DESIGNS, itertools.cycle(ENDPOINTS))))
def test_each_design_with_some_endpoint(design, endpoint, monkeypatch, tmp_path):
    check(design, endpoint, 2, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("endpoint", ENDPOINTS)
@pytest.mark.parametrize("design", DESIGNS)
def test_each_design_with_every_endpoint(design, endpoint, monkeypatch, tmp_path):
    check(design, endpoint, 6, monkeypatch, tmp_path)
