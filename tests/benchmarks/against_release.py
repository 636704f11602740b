"""Simulated trials per CPU second, beside the second release, which is taken from git's history.

Words on the command line choose the workloads whose names hold one of them.
"""

import inspect
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import timing  # noqa: F401  (one thread)

# isort: split
from claims import PAIR, with_a_covariate
from power_scenarios import FLAT, SIX
from sklearn.pipeline import make_pipeline

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import (
    Accrual,
    CovariateScenario,
    SubgroupScenario,
    SurvivalScenario,
    simulate,
)

RELEASE = "787f26c"
ROOT = Path(__file__).parents[2]
# One process can be a tenth slower than another throughout, so each side gets several.
N_PROCESSES = 3
N_ROUNDS = 2
GAP = SubgroupScenario([0, 0.4])
PENALISED = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.21)
CLAIMS = ClaimDesigner(subgroup=0, populations=PAIR)
LOOKS = ClaimDesigner(subgroup=0, populations=PAIR, looks=[1 / 3, 2 / 3])
AUTO = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
ADJUSTED = {"closed_test": ClosedTest(outcome_learner="ridge")}
BOTH_ADJUSTED = ADJUSTED | {"estimator": AdaptiveATEEstimator(outcome_learner="ridge")}
WEIGHTED = {"estimator": AdaptiveATEEstimator(estimand="weighted")}
STOPPING = {"sequential_test": SequentialTest(futility=0.1, target_power=0.9), "closed_test": False}
FRAME = CovariateScenario(
    lambda n, rng: pd.DataFrame({"marker": rng.integers(2, size=n), "age": rng.normal(size=n)}),
    lambda X: np.where(X["marker"] == 0, 0.25, 0),
    control_mean=lambda X: 0.6 * X["age"],
)
# The release has only ready-made scores, so that is what it is timed on.
TIMES = {"outcome": "times"} if "outcome" in inspect.signature(SurvivalScenario).parameters else {}
HAZARDS = SurvivalScenario([0.7, 1], **TIMES)
PROGNOSTIC = SurvivalScenario(
    lambda X: np.where(X[:, 0] == 0, 0.7, 1),
    control_median=lambda X: np.exp(0.6 * X[:, 1]),
    covariates=lambda n, rng: np.column_stack([rng.integers(2, size=n), rng.normal(size=(n, 4))]),
    censoring=0.3,
    **TIMES,
)
BY_EVENTS = {"accrual": Accrual(300, events=500)}
# For each workload: the design, the scenario, the trials to time, and any other arguments.
TILTS = {f"tilt, {name}": (KLEnrichmentDesigner(), x, 200, {}) for name, x in (FLAT | SIX).items()}
WORKLOADS = TILTS | {
    "auto, weighted": (AUTO, SIX["linear"], 10, WEIGHTED),
    "adjusted claims": (CLAIMS, with_a_covariate((0.25, 0)), 200, ADJUSTED),
    "adjusted claims, in a frame": (CLAIMS, FRAME, 200, ADJUSTED),
    "adjusted claims and estimator": (CLAIMS, with_a_covariate((0.25, 0)), 200, BOTH_ADJUSTED),
    "a pipeline": (make_pipeline(PENALISED), GAP, 20, {}),
    "fast path": (PENALISED, GAP, 100_000, {}),
    "fast path, claims": (CLAIMS, GAP, 50_000, {}),
    "fast path, stopping": (LOOKS, GAP, 20_000, STOPPING),
    "fast path, survival": (CLAIMS, SurvivalScenario([0.7, 1]), 1000, {"accrual": Accrual(30)}),
    "event times, fast path": (CLAIMS, HAZARDS, 2000, {}),
    "event times, on a calendar": (CLAIMS, HAZARDS, 2000, BY_EVENTS),
    "event times, stopping": (LOOKS, HAZARDS, 1000, STOPPING),
    "event times, adjusted": (CLAIMS, PROGNOSTIC, 100, ADJUSTED),
    "event times, a tilt": (KLEnrichmentDesigner(), PROGNOSTIC, 100, {}),
}


def serve():
    """Time each workload that is named on the standard input."""
    for line in sys.stdin:
        design, scenario, n_trials, options = WORKLOADS[line.strip()]
        start = time.process_time()
        simulate(
            design,
            scenario,
            n_subjects=800,
            n_trials=n_trials,
            random_state=0,
            progress=False,
            **options,
        )
        print((time.process_time() - start) / n_trials, flush=True)


def start(source):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.Popen([sys.executable, __file__, "serve"], env=environment, **pipes)


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(words):
    names = [name for name in WORKLOADS if any(word in name for word in words or [""])]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "skenrich"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        rows = []
        for _ in range(N_PROCESSES):
            with start(folder) as released, start(ROOT) as current:
                rows += [  # they take turns, so that both meet the same load
                    {"workload": name, "released": ask(released, name), "now": ask(current, name)}
                    for _ in range(N_ROUNDS)
                    for name in names
                ]
    seconds = pd.DataFrame(rows).groupby("workload", sort=False).min()
    if set(TILTS) <= set(names):
        seconds.loc["tilts, all seven"] = seconds.loc[list(TILTS)].mean()
    print((1 / seconds).assign(ratio=seconds["released"] / seconds["now"]).round(2).to_string())


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main(sys.argv[1:])
