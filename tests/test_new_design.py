"""A new subgroup design is one policy and one designer. Nothing else needs to know of it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from skenrich import AdaptiveATEEstimator, TiltSampler, load_design, save_design
from skenrich._design.base import BaseDesigner
from skenrich._subgroups.blueprint import SubgroupBlueprint
from skenrich._subgroups.policies.policy import Policy, plan_of
from skenrich.confirmatory import ClosedTest, SequentialTest, conditional_power
from skenrich.datasets import make_trial
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import SubgroupScenario, simulate
from skenrich.simulation._engines.subjects import SubjectEngine

SENTENCE = "The next stage drops the 1 subgroups with the least benefit."


@dataclass(frozen=True)
class DropWorstPolicy(Policy):
    n_dropped: int

    def decide(self, interim):
        benefit = self.direction * interim.parameters.effects
        is_kept = benefit.argsort(axis=1).argsort(axis=1) >= self.n_dropped
        shares = interim.prevalence * is_kept
        return plan_of(interim.parameters, interim.progress, shares / shares.sum(axis=1)[:, None])

    def describe(self, family):
        return [f"The next stage drops the {self.n_dropped} subgroups with the least benefit."]


class DropWorst(BaseDesigner):
    def __init__(
        self,
        subgroup="subgroup",
        n_dropped=1,
        stage1_fraction=0.5,
        looks=None,
        greater_is_better=True,
        missing="raise",
    ):
        self.subgroup = subgroup
        self.n_dropped = n_dropped
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.missing = missing

    def _blueprint(self):
        schedule, direction = self._common()
        policy = DropWorstPolicy(schedule.looks[0], direction, self.n_dropped)
        return SubgroupBlueprint(policy, schedule, self.subgroup)


@pytest.fixture(scope="module")
def trial():
    X, y = make_trial(900, n_subgroups=3, design=DropWorst(), random_state=0)
    early = y["stage"] == 1
    return DropWorst().fit(X[early], y[early]), X, y


def test_it_is_fitted(trial):
    design, X, y = trial
    early = pd.DataFrame(y).assign(subgroup=X["subgroup"]).query("stage == 1")
    means = early.groupby(["subgroup", "treatment"])["outcome"].mean().unstack()
    worst = (means.iloc[:, 1] - means.iloc[:, 0]).idxmin()
    assert set(X["subgroup"][y["stage"] == 2]) == {0, 1, 2} - {worst}
    assert design.summary()["accept"].round(9).to_dict() == {k: k != worst for k in range(3)}


def test_it_is_locked_and_screens(trial, tmp_path):
    design, X, _ = trial
    fingerprint = save_design(design, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json", trusted=True)
    assert loaded.fingerprint_ == fingerprint
    decisions = [TiltSampler(x, random_state=0).screen(X) for x in (design, loaded)]
    pd.testing.assert_frame_equal(*decisions)


def test_it_is_tested_and_reported(trial, tmp_path):
    design, X, y = trial
    estimator = AdaptiveATEEstimator(design).fit(X, y)
    closed = ClosedTest(design).fit(X, y)
    assert estimator.estimand_ == "enrolled"
    claimed = closed.summary()["rejected"]  # nothing that holds the dropped subgroup can be claimed
    assert claimed[[0, 2, "baseline"]].tolist() == [False, True, False]
    assert SequentialTest(design).fit(X, y).rejected_
    assert conditional_power(design, effect=0) < conditional_power(design, effect=0.5)
    interim = interim_report(design, tmp_path / "interim.html", closed_test=ClosedTest())
    final = final_report(estimator, tmp_path / "final.html", closed_test=closed)
    assert "enrol only those whose subgroup is 1 or 2" in interim.read_text("utf-8")
    assert SENTENCE in final.read_text("utf-8")


def test_it_is_simulated_on_the_fast_path(monkeypatch, tmp_path):
    monkeypatch.delattr(SubjectEngine, "run")
    n_trials = 20_000
    study = simulate(
        DropWorst(looks=[1 / 3, 2 / 3]),
        SubgroupScenario([0, 0, 0]),
        n_subjects=900,
        n_trials=n_trials,
        closed_test=True,
        sequential_test=SequentialTest(efficacy=None),
        random_state=0,
    )
    error = np.sqrt(0.025 * 0.975 / n_trials)
    assert study.trials["rejected"].mean() == pytest.approx(0.025, abs=3.5 * error)
    assert study.trials["false_claim"].mean() < 0.025 + 3.5 * error
    assert SENTENCE in simulation_report(study, tmp_path / "study.html").read_text("utf-8")


def test_both_engines_screen_as_its_rule_implies():
    for design in (DropWorst(), make_pipeline(DropWorst())):
        study = simulate(
            design, SubgroupScenario([-1, 0, 0]), n_subjects=600, n_trials=20, random_state=0
        )
        screened = study.trials["n_screened"]  # negative binomial: 300 accepted, at a chance of 2/3
        assert screened.mean() == pytest.approx(450, abs=3.5 * 15 / np.sqrt(20))
