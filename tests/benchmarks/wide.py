"""The default tilt's time and memory as the columns multiply: design, screening and analysis."""

import time

import timing

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.datasets import make_trial


def measure(n_columns):
    X, y = make_trial(800, n_features=n_columns, random_state=0)
    y["stage"][400:] = 2

    def run():
        KLEnrichmentDesigner(random_state=0).fit(X[:400], y[:400]).acceptance_probability(X[400:])
        AdaptiveATEEstimator(random_state=0).fit(X, y)

    return timing.best_times(run, repeats=2, clock=time.process_time)[0], timing.peak_megabytes(
        run
    )[0]


if __name__ == "__main__":
    for n_columns in (200, 2000, 20_000):
        seconds, megabytes = measure(n_columns)
        print(f"{n_columns:,} columns: {seconds:.2f} s, {megabytes:.0f} MB at the peak", flush=True)
