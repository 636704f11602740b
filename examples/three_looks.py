"""
Three looks, as separate processes
==================================

Each look and each stage's enrolment is a process of its own. They share only files: Stage 1's data,
the locked designs, one log and the outcomes. The subjects are simulated. Run this script with no
arguments.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from skenrich import (
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.confirmatory import SequentialTest

LOOKS, N_STAGE1 = [0.25, 0.5, 0.75], 150


def arrivals(size, rng):
    return pd.DataFrame({"marker": rng.normal(size=size), "age": rng.normal(60, 10, size)})


def response(subjects, arm, rng):
    return arm * (0.1 + 0.25 * subjects["marker"]) + rng.normal(size=len(subjects))


def stages_so_far():
    table = pd.read_csv("stage1.csv")
    stage1 = table[["marker", "age"]], trial_outcomes(table["response"], table["arm"])
    if not Path("log.sqlite").exists():
        return stage1
    outcomes = pd.concat(map(pd.read_csv, sorted(Path().glob("outcomes-*.csv"))))
    trial = join_outcomes("log.sqlite", outcomes, stage1=stage1, outcome="response")
    return trial.X, trial.y


def look(stage):
    """Test the stages so far. Unless that ends the trial, lock the next stage's design and size."""
    X, y = stages_so_far()
    design = KLEnrichmentDesigner(
        penalty="auto", min_acceptance_rate=0.4, looks=LOOKS, random_state=0
    )
    test = SequentialTest(design, target_power=0.9).fit(X, y)
    if test.decision_ == "continue":
        fingerprint = save_design(design.fit(X, y), f"design-{stage + 1}.json")
        Path(f"size-{stage + 1}.txt").write_text(str(test.next_stage_size_))
        print(f"Look {stage}: go on, with the design {fingerprint}.")
    else:
        print(test.summary())


def enrol(stage):
    size, rng = int(Path(f"size-{stage}.txt").read_text()), np.random.default_rng(stage)
    # The seed is only for this example. In a real trial, let the log keep its own.
    sampler = TiltSampler(
        load_design(f"design-{stage}.json"), n_subjects=size, log="log.sqlite", random_state=0
    )
    candidates = arrivals(10 * size, rng).rename(lambda row: f"S{stage}-{row}").rename_axis("id")
    arms = sampler.screen(candidates, ids=candidates.index)["treatment"].dropna()
    response(candidates.loc[arms.index], arms, rng).rename("response").to_csv(
        f"outcomes-{stage}.csv"
    )
    print(f"Stage {stage}: screened {sampler.n_screened_} to enrol {sampler.n_enrolled_}.")


if len(sys.argv) > 1:
    {"look": look, "enrol": enrol}[sys.argv[1]](int(sys.argv[2]))
else:
    with tempfile.TemporaryDirectory() as folder:
        rng, script = np.random.default_rng(1), [sys.executable, Path(__file__).resolve()]
        stage1 = arrivals(N_STAGE1, rng).assign(arm=rng.integers(2, size=N_STAGE1))
        stage1["response"] = response(stage1, stage1["arm"], rng)
        stage1.to_csv(Path(folder, "stage1.csv"), index=False)
        for stage in range(1, len(LOOKS) + 2):
            subprocess.run([*script, "look", str(stage)], cwd=folder, check=True)
            if not Path(folder, f"design-{stage + 1}.json").exists():
                break
            subprocess.run([*script, "enrol", str(stage + 1)], cwd=folder, check=True)
