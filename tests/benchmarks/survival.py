"""Two-subgroup survival trials with 500 events: speed and power beside rpact."""

import time
from functools import partial

import pandas as pd
import rpact
from timing import best_times

from skenrich.confirmatory import ClaimDesigner
from skenrich.simulation import Accrual, SurvivalScenario, simulate

RATIOS = [(0.7, 1.0), (0.7, 0.85), (0.78, 0.78)]
DESIGN = ClaimDesigner(subgroup=0, populations={"S": [0], "F": "baseline"}, prevalence=[0.5, 0.5])
# Candidates a month. The faster they come, the fewer events the interim has seen.
ACCRUALS = {"30 a month": 30, "8 a month": 8}


def ours(ratios, rate, n_trials):
    scenario = SurvivalScenario(ratios, control_median=12, outcome="times")
    accrual = Accrual(rate, events=500)
    return simulate(
        DESIGN,
        scenario,
        n_subjects=700,
        n_trials=n_trials,
        accrual=accrual,
        random_state=0,
        progress=False,
    )


def theirs(ratios, n_trials, test="Simes"):
    """rpact draws normal log-rank statistics, and its interim has 250 of the events."""
    rows = ", ".join(f"c{row}" for row in ratios)
    return f"""getSimulationEnrichmentSurvival(
      getDesignInverseNormal(kMax = 2, alpha = 0.025, typeOfDesign = "noEarlyEfficacy"),
      effectList = list(subGroups = c("S", "R"), prevalences = c(0.5, 0.5), hazardRatios = rbind({rows})),
      plannedEvents = c(250, 500), directionUpper = FALSE, intersectionTest = "{test}",
      typeOfSelection = "best", maxNumberOfIterations = {n_trials}, seed = 1)"""


if __name__ == "__main__":
    (seconds,) = best_times(lambda: ours(RATIOS[0], 30, 10_000), repeats=3, clock=time.process_time)
    rpact.compare_speed("700 subjects, 500 events", 10_000 / seconds, partial(theirs, RATIOS[:1]))
    print(f"Power for any claim, at hazard ratios of {RATIOS}")
    for name, rate in ACCRUALS.items():
        means = pd.DataFrame([ours(x, rate, 20_000).summary()["value"] for x in RATIOS])
        print(
            name, means[["any_claim", "known_at_look_1", "duration"]].T.round(3).to_numpy().tolist()
        )
    for test in ("Simes", "SpiessensDebois"):
        print(
            f"rpact, {test}:",
            rpact.run_r(f"cat({theirs(RATIOS, 5000, test)}$rejectAtLeastOne)") or rpact.SKIPPED,
        )
