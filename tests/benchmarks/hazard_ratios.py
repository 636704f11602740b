"""Times with events: coverage of the hazard ratio, power beside ready-made scores, and speed."""

import sys
import time

import numpy as np
import pandas as pd
from timing import best_times

# isort: split
from hard_nulls.conditions import Cell
from hard_nulls.hard_runs import analysis_of, enrol
from hard_nulls.plain_survival import SurvivalWorld

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.simulation import SurvivalScenario, simulate

RATIO = 0.7
TIMED = Cell(outcome="survival", analysis="estimator", immature=True, dropout="by arm")
COVERED = {
    "subgroups": (TIMED, False),
    "subgroups, KL design, 2:1": (TIMED._replace(design="kl", allocation="2:1"), False),
    "subgroups, adjusted, strong prognosis": (TIMED._replace(adjusted=True), True),
    "tilt, weighted, strong prognosis": (
        TIMED._replace(design="tilt", adjusted=True, analysis="weighted"),
        True,
    ),
}
CLAIMS = ClaimDesigner(subgroup=0, populations={"S": [0], "F": "baseline"})
TILT = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
WEIGHTED = {"estimator": AdaptiveATEEstimator(estimand="weighted")}


def coverage(n_trials=1000):
    """On subjects from a generator that owes nothing to the library."""
    for number, (name, (cell, is_strong)) in enumerate(COVERED.items()):
        world = SurvivalWorld(strong_prognosis=is_strong, dropout="by arm", log_ratio=np.log(RATIO))
        rows = []
        for trial in range(n_trials):
            designs, X, y = enrol(cell, np.random.default_rng([3, number, trial]), world=world)
            result = analysis_of(cell, designs[-1]).fit(X, y)
            lower, upper = result.conf_int()
            rows.append([np.log(result.ate_ / RATIO), lower <= RATIO <= upper])
        means = pd.DataFrame(rows, columns=["bias", "coverage"], dtype=float).agg(["mean", "sem"])
        print(name, means.round(4).to_dict("list"), flush=True)


def scenario(slope, outcome):
    return SurvivalScenario(
        lambda X: np.where(X[:, 0] == 0, 0.7, 0.9),
        control_median=lambda X: np.exp(slope * X[:, 1]),
        covariates=lambda n, rng: np.column_stack(
            [rng.integers(2, size=n), rng.normal(size=(n, 3))]
        ),
        censoring=0.3,
        outcome=outcome,
    )


def power():
    adjusted = {"closed_test": ClosedTest(outcome_learner="ridge")}
    for outcome in ("scores", "times"):
        grouped = SurvivalScenario(
            [0.7, 0.9], control_median=[1, 2], censoring=0.3, outcome=outcome
        )
        studies = {
            "subgroups": (CLAIMS, grouped, 100_000, "any_claim", {}),
            "adjusted": (CLAIMS, scenario(0.8, outcome), 2000, "any_claim", adjusted),
            "tilt, weighted": (TILT, scenario(0.8, outcome), 2000, "rejected", WEIGHTED),
            "the same, no prognosis": (TILT, scenario(0, outcome), 2000, "rejected", WEIGHTED),
        }
        for name, (design, truth, n_trials, column, options) in studies.items():
            options = options | {"alpha": 0.025, "random_state": 0, "progress": False}
            trials = simulate(design, truth, n_subjects=600, n_trials=n_trials, **options).trials
            print(
                outcome,
                name,
                f"{trials[column].mean():.3f} ± {trials[column].sem():.3f}",
                flush=True,
            )


def analysis(design, size, **settings):
    rng = np.random.default_rng(0)
    world = SurvivalWorld(strong_prognosis=True)
    X = world.candidates(size, rng)
    treated = rng.random(size) < 0.5
    times, event = world.times(X, treated, 1, 2, rng)
    stage = np.repeat([1, 2], size // 2)
    design.fit(X[stage == 1], trial_outcomes(times, treated, event=event)[stage == 1])

    def analyse():
        y = trial_outcomes(times, treated, event=event, stage=stage)
        ClosedTest(design, **settings).fit(X, y).summary()

    return analyse


def speed():
    cases = {
        "subgroups": (lambda: NonAdaptive(subgroup="group"), {}),
        "adjusted": (lambda: NonAdaptive(subgroup="group"), {"outcome_learner": "ridge"}),
        "tilt": (lambda: KLEnrichmentDesigner(random_state=0), {}),
    }
    for name, (design, settings) in cases.items():
        fits = [analysis(design(), size, **settings) for size in (10_000, 100_000)]
        small, large = best_times(*fits, repeats=3, clock=time.process_time)
        print(
            f"{name}: {large:.2f} s for 100,000 subjects, {large / small:.1f} times that for 10,000"
        )


if __name__ == "__main__":
    for part in (speed, power, coverage):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
