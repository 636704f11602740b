"""Three costs that grow fast, each beside a plain one from the same run.

They are eight populations, the score interval of an odds ratio, and criteria from many columns.
Words on the command line choose among "populations", "odds" and "criteria".
"""

import sys
import time

import numpy as np
import pandas as pd
from timing import best_times, peak_megabytes

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes
from skenrich.confirmatory import ClosedTest, CriteriaDesigner, SelectionDesigner
from skenrich.datasets import make_trial


def populations():
    """Every population goes on through three stages, and the test could have stopped the trial."""
    rng = np.random.default_rng(0)
    rows = np.arange(960)
    X = pd.DataFrame({"subgroup": rows // 2 % 8})
    y = trial_outcomes(rng.normal(size=len(rows)), rows % 2, stage=1 + rows // 320)
    family = {k: list(range(k, 8)) for k in range(8)}
    design = SelectionDesigner(
        subgroup="subgroup", populations=family, thresholds=-2.0, looks=[1 / 3, 2 / 3]
    )
    test = ClosedTest(design, efficacy="obrien-fleming")
    # A fit keeps what it has worked out, so each round starts with a new one.
    steps = {
        "fit": lambda: test.fit(X, y),
        "summary": lambda: str(test.summary()),
        "selected_effects": test.selected_effects,
    }
    seconds = best_times(*steps.values(), repeats=2, clock=time.process_time)
    for (name, step), own in zip(steps.items(), seconds, strict=True):
        print(
            f"Eight populations, {name}: {own:.2f} s, {own / seconds[0]:.2f} times the fit; "
            f"{peak_megabytes(step)[0]:.0f} MB at the peak",
            flush=True,
        )


def odds():
    for n_subgroups in (2, 8):
        design = KLEnrichmentDesigner(subgroup="subgroup")
        X, y = make_trial(
            800, n_subgroups=n_subgroups, outcome="binary", design=design, random_state=0
        )
        intervals = [
            AdaptiveATEEstimator(design, scale=scale, statistic="score").fit(X, y).conf_int
            for scale in ("difference", "odds_ratio")
        ]
        difference, odds_ratio = best_times(*intervals, clock=time.process_time)
        print(
            f"Score interval of an odds ratio, {n_subgroups} subgroups: {odds_ratio:.3f} s, "
            f"{odds_ratio / difference:.2f} times that of a difference",
            flush=True,
        )


def criteria_beside_tilt(n_subjects, n_columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_subjects, n_columns)))
    arm = np.arange(n_subjects) % 2
    y = trial_outcomes(rng.normal(size=n_subjects) + arm * (X[0] > 0).to_numpy(), arm)
    tilt, _ = peak_megabytes(lambda: KLEnrichmentDesigner(random_state=0).fit(X, y))
    own, _ = peak_megabytes(lambda: CriteriaDesigner(random_state=0).fit(X, y))
    print(
        f"Criteria from {n_subjects:,} subjects and {n_columns:,} columns: {own:.0f} MB at the peak, "
        f"{own / tilt:.2f} times a tilt's",
        flush=True,
    )


def criteria():
    for shape in ((1000, 2000), (50_000, 40)):
        criteria_beside_tilt(*shape)


if __name__ == "__main__":
    for benchmark in (populations, odds, criteria):
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            benchmark()
