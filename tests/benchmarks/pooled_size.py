"""What the pooled `sample_size` costs, in simulated trials of the size that it finds."""

import time

import timing  # noqa: F401  (one thread)

# isort: split
from claims import PAIR, with_a_covariate
from power_scenarios import SIX

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.confirmatory import ClaimDesigner, ClosedTest
from skenrich.simulation import sample_size, simulate

STUDIES = {
    "adjusted claims": (
        ClaimDesigner(subgroup=0, populations=PAIR),
        with_a_covariate((0.25, 0)),
        {"closed_test": ClosedTest(outcome_learner="ridge")},
    ),
    "the recommended tilt": (
        KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3),
        SIX["linear"],
        {"alpha": 0.025, "estimator": AdaptiveATEEstimator(estimand="weighted")},
    ),
}

if __name__ == "__main__":
    for name, (design, scenario, options) in STUDIES.items():
        options |= {"random_state": 0, "progress": False}
        start = time.process_time()
        found = sample_size(design, scenario, **options)
        middle = time.process_time()
        simulate(design, scenario, n_subjects=found.n_subjects, n_trials=400, **options)
        cost = 400 * (middle - start) / (time.process_time() - middle)
        print(
            f"{name}: {found.n_subjects} {found.interval} in {middle - start:.0f} s, the cost of "
            f"{cost:,.0f} trials"
        )
