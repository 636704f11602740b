"""What a tilt's `sample_size` costs, in simulated trials of the size that it finds."""

import time

import timing  # noqa: F401  (one thread)

# isort: split
from power_scenarios import SIX

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.simulation import sample_size, simulate

DESIGN = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
WEIGHTED = AdaptiveATEEstimator(estimand="weighted")
OPTIONS = {"alpha": 0.025, "estimator": WEIGHTED, "random_state": 0, "progress": False}

if __name__ == "__main__":
    start = time.process_time()
    found = sample_size(DESIGN, SIX["linear"], **OPTIONS)
    middle = time.process_time()
    simulate(DESIGN, SIX["linear"], n_subjects=found.n_subjects, n_trials=100, **OPTIONS)
    cost = 100 * (middle - start) / (time.process_time() - middle)
    print(f"{found}\nThat took {middle - start:.0f} s, the cost of {cost:,.0f} trials.")
