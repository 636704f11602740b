"""Design plus analysis against a pandas groupby, its growth with the rows, and many subgroups."""

import numpy as np
import pandas as pd
from timing import best_times, peak_megabytes

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner, trial_outcomes


def make(n_rows, n_subgroups):
    rng = np.random.default_rng(0)
    group, arm = rng.integers(n_subgroups, size=n_rows), rng.integers(2, size=n_rows)
    sd = rng.uniform(0.5, 3, (n_subgroups, 2))[group, arm]
    outcome = arm * rng.uniform(0, 1, n_subgroups)[group] + sd * rng.normal(size=n_rows)
    stage = 1 + (np.arange(n_rows) >= n_rows // 2)
    table = pd.DataFrame({"group": group, "arm": arm, "stage": stage, "outcome": outcome})
    return table, table[["group"]], trial_outcomes(outcome, arm, stage=stage)


def design_and_analyse(X, y):
    half = len(y) // 2
    design = KLEnrichmentDesigner(subgroup="group").fit(X[:half], y[:half])
    return AdaptiveATEEstimator(design).fit(X, y)


def measure(n_rows):
    table, X, y = make(n_rows, 10)
    ours, groupby = best_times(
        lambda: design_and_analyse(X, y),
        lambda: table.groupby(["stage", "group", "arm"])["outcome"].agg(["mean", "var"]),
    )
    memory = peak_megabytes(lambda: design_and_analyse(X, y))[0]
    print(f"{n_rows:,} rows: {ours:.3f} s, {ours / groupby:.2f} x groupby, {memory:.0f} MB")
    return np.array([ours, memory])


def many_subgroups(**settings):
    _, X, y = make(200_000, 1000)
    design = KLEnrichmentDesigner(subgroup="group", **settings)
    (seconds,) = best_times(lambda: design.fit(X[:100_000], y[:100_000]), repeats=2)
    print(f"1,000 subgroups, {settings}: {seconds:.2f} s")


if __name__ == "__main__":
    small, large = measure(1_000_000), measure(10_000_000)
    print("10 x the rows: {:.1f} x the time, {:.1f} x the memory".format(*large / small))
    for penalty in (0, 0.01, 0.5):
        many_subgroups(penalty=penalty)
        many_subgroups(penalty=penalty, min_acceptance_rate=0.5, allocation="neyman")
    for allocation in ("stagewise", "joint"):
        many_subgroups(allocation=allocation, allocation_penalty=0.05)
