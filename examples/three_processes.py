"""
A whole trial as three processes
================================

The interim, the screening and the analysis run as separate processes that share only files. The
subjects are simulated. Run this script with no arguments.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    save_design,
    trial_outcomes,
)

COLUMNS = ["marker", "site"]


def arrivals(size, rng):
    return pd.DataFrame({"marker": rng.normal(size=size), "site": rng.choice(["A", "B"], size)})


def response(subjects, arm, rng):
    return arm * (0.2 + 0.5 * subjects["marker"]) + rng.normal(size=len(subjects))


def read_stage1():
    table = pd.read_csv("stage1.csv")
    return table[COLUMNS], trial_outcomes(table["response"], table["arm"])


def interim():
    design = KLEnrichmentDesigner(min_acceptance_rate=0.3, random_state=0).fit(*read_stage1())
    print(f"Locked the design {save_design(design, 'design.json')}.")


def screening():
    # With no seed, the log keeps its own, so nobody can foresee a decision.
    sampler = TiltSampler(
        load_design("design.json", trusted=True), n_subjects=300, log="log.sqlite"
    )
    rng, results = np.random.default_rng(1), []
    while sampler.n_enrolled_ < 300:
        week = arrivals(50, rng)
        week.index = pd.Index([f"P{sampler.n_screened_ + row}" for row in range(50)], name="id")
        arms = sampler.screen(week, ids=week.index)["treatment"].dropna()
        results.append(response(week.loc[arms.index], arms, rng).rename("response"))
    pd.concat(results).to_csv("outcomes.csv")
    print(f"Screened {sampler.n_screened_} to enrol {sampler.n_enrolled_}.")


def analysis():
    # This step never loads the fitted models: the log has all that it needs.
    trial = join_outcomes(
        "log.sqlite", pd.read_csv("outcomes.csv"), stage1=read_stage1(), outcome="response"
    )
    estimator = AdaptiveATEEstimator(alternative=trial.alternative, random_state=0)
    print(estimator.fit(trial.X, trial.y).summary())


STEPS = {"interim": interim, "screening": screening, "analysis": analysis}

if len(sys.argv) > 1:
    STEPS[sys.argv[1]]()
else:
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(0)
        stage1 = arrivals(300, rng).assign(arm=rng.integers(2, size=300))
        stage1["response"] = response(stage1, stage1["arm"], rng)
        stage1.to_csv(Path(folder, "stage1.csv"), index=False)
        for step in STEPS:
            subprocess.run([sys.executable, Path(__file__).resolve(), step], cwd=folder, check=True)
