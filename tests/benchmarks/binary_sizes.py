"""The size of each analysis of a binary outcome, by Wald's statistic and by the score, at 2.5%."""

import timing  # noqa: F401  (one thread)

from skenrich import AdaptiveATEEstimator
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.simulation import SubgroupScenario, simulate

N_TRIALS = 30_000
# The risk under control, N, the chance of treatment, the looks and the margin.
CASES = [
    (0.1, 600, 2 / 3, 1, 0),
    (0.1, 600, 1 / 3, 1, 0),
    (0.05, 400, 2 / 3, 1, 0),
    (0.05, 400, 1 / 3, 1, 0),
    (0.1, 600, 1 / 3, 3, 0),
    (0.95, 600, 1 / 2, 1, 0.1),
]


def sizes(risk, n_subjects, propensity, n_looks, margin, statistic):
    looks = [(look + 1) / (n_looks + 1) for look in range(n_looks)]
    design = ClaimDesigner(subgroup=0, looks=looks)
    scenario = SubgroupScenario([-margin, -margin], control_mean=risk, outcome="binary")
    settings = {"margin": margin, "statistic": statistic}
    options = {"n_subjects": n_subjects, "n_trials": N_TRIALS, "stage1_propensity": propensity}
    options |= {"alpha": 0.025, "random_state": 0, "progress": False}
    estimator = AdaptiveATEEstimator(**settings)
    fixed = simulate(
        design, scenario, estimator=estimator, closed_test=ClosedTest(**settings), **options
    )
    test = SequentialTest(**settings)
    stopping = simulate(design, scenario, sequential_test=test, closed_test=False, **options)
    columns = fixed.trials["false_claim"], stopping.trials["rejected"], fixed.trials["rejected"]
    return ", ".join(f"{100 * column.mean():.2f}" for column in columns)


if __name__ == "__main__":
    print("risk, N, propensity, looks, margin: closed, sequential, estimator")
    for case in CASES:
        print(f"{case}: Wald {sizes(*case, 'wald')}; score {sizes(*case, 'score')}", flush=True)
