"""Simulated trials per CPU second, beside the first release, which is taken from git's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd
import timing  # noqa: F401  (one thread)

# isort: split
from power_scenarios import FLAT, SIX
from sklearn.pipeline import make_pipeline

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.simulation import SubgroupScenario, simulate

RELEASE, ROOT, N_ROUNDS = "88d496d", Path(__file__).parents[2], 2
SUBGROUPS, GAP = KLEnrichmentDesigner(subgroup="subgroup", penalty=0.21), SubgroupScenario([0, 0.4])
# For each workload: the design, the scenario, the trials to time, and the estimator.
TILTS = {name: (KLEnrichmentDesigner(), x, 20, None) for name, x in (FLAT | SIX).items()}
BOTH = TILTS | {
    "subgroups, fast path": (SUBGROUPS, GAP, 200_000, None),
    "subgroups, subject path": (make_pipeline(SUBGROUPS), GAP, 30, None),
}


def automatic():
    design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
    estimator = AdaptiveATEEstimator(estimand="weighted")
    return {f"auto, {name}": (design, x, 20, estimator) for name, x in (FLAT | SIX).items()}


def serve():
    """Time each workload that is named on the standard input."""
    simulate(*TILTS["linear"][:2], n_subjects=800, n_trials=2)  # so that no import is timed
    for line in sys.stdin:
        name = line.strip()
        design, scenario, n_trials, estimator = BOTH.get(name) or automatic()[name]
        options = {"n_trials": n_trials, "estimator": estimator, "progress": False}
        start = time.process_time()
        simulate(design, scenario, n_subjects=800, random_state=0, **options)
        print((time.process_time() - start) / n_trials, flush=True)


def start(source):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, __file__, "serve"], env=os.environ | {"PYTHONPATH": str(source)}, **pipes
    )


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__" and sys.argv[1:] == ["serve"]:
    serve()
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "skenrich"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with start(folder) as released, start(ROOT) as current:
            rows = [  # they take turns, so that all meet the same load
                {"workload": name, "released": ask(released, name), "now": ask(current, name)}
                | ({"auto": ask(current, f"auto, {name}")} if name in TILTS else {})
                for _ in range(N_ROUNDS)
                for name in BOTH
            ]
    seconds = pd.DataFrame(rows).groupby("workload", sort=False).mean()
    seconds.loc["tilts, all seven"] = seconds.loc[list(TILTS)].mean()
    ratios = {
        "now / released": seconds["released"] / seconds["now"],
        "cost of auto": seconds["auto"] / seconds["now"],
    }
    print((1 / seconds).assign(**ratios).round(2).to_string())
