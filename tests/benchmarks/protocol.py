"""What a protocol costs beside its parts, and how a look grows with the trial."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_times

# isort: split
from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, Trial, TrialProtocol
from skenrich._data.problems import quiet
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    SubgroupScenario,
    SurvivalScenario,
    simulate,
)

study = partial(simulate, random_state=0, progress=False)
compare_times = partial(best_times, repeats=3, clock=time.process_time)


def beside_its_parts():
    claims = ClaimDesigner(subgroup=0)
    groups = SubgroupScenario([0, 0.3])
    events = SurvivalScenario([1, 0.7], outcome="times")
    covariates = CovariateScenario(lambda n, rng: rng.normal(size=(n, 5)), lambda X: 0.2 * X[:, 0])
    tilt = KLEnrichmentDesigner()
    weighted = AdaptiveATEEstimator(estimand="weighted", outcome_learner="ridge")
    survival = TrialProtocol(claims, n_subjects=400, endpoint="survival", events=280)
    parts = partial(study, n_subjects=400)
    pairs = {
        "subgroups": (
            partial(study, TrialProtocol(claims, n_subjects=400), groups, n_trials=50_000),
            partial(parts, claims, groups, closed_test=True, n_trials=50_000),
        ),
        "survival": (
            partial(study, survival, events, accrual=Accrual(200), n_trials=2000),
            partial(
                parts,
                claims,
                events,
                accrual=Accrual(200, events=280),
                closed_test=True,
                n_trials=2000,
            ),
        ),
        "a tilt": (
            partial(study, TrialProtocol(tilt, n_subjects=400), covariates, n_trials=60),
            partial(parts, tilt, covariates, estimator=weighted, n_trials=60),
        ),
    }
    for name, pair in pairs.items():
        whole, separate = compare_times(*pair)
        print(f"{name}: the protocol takes {whole / separate:.2f} times as long as its parts")


def a_look(n_subjects, folder):
    """One that tests a finished stage of so many, adjusted for age, and plans the next."""
    rng = np.random.default_rng(0)
    test = ClosedTest(efficacy="pocock", outcome_learner="ridge")
    design = ClaimDesigner(subgroup="marker")
    protocol = TrialProtocol(
        design, test, n_subjects=2 * n_subjects, endpoint="survival", events=0.7
    )
    trial = Trial.start(protocol, Path(folder, str(n_subjects)))
    X = pd.DataFrame(
        {"marker": rng.choice(["a", "b"], n_subjects), "age": rng.normal(size=n_subjects)}
    )
    entry = np.sort(rng.random(n_subjects))
    trial.screen(X, X.index, date=entry)
    date = entry + rng.exponential(size=n_subjects)
    outcomes = pd.DataFrame({"id": X.index, "date": np.minimum(date, 3), "event": date <= 3})
    return partial(trial.look, outcomes, date=3)


def growth():
    with tempfile.TemporaryDirectory() as folder:
        small, large = compare_times(a_look(10_000, folder), a_look(100_000, folder))
    print(f"a look at 100,000 takes {large:.1f} s, {large / small:.1f} times as long as at 10,000")


if __name__ == "__main__":
    with quiet():
        beside_its_parts()
        growth()
