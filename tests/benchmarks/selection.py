"""A user's rule of selection: simulated trials a second, beside rpact with the same rule."""

import time

import rpact
from claims import PAIR
from timing import best_times

from skenrich.confirmatory import ClosedTest, SelectionDesigner
from skenrich.simulation import SubgroupScenario, simulate

N_TRIALS = 200_000
THEIR_RULE = (
    """"userDefined", selectPopulationsFunction = function(effectVector) effectVector > 0.1"""
)


def rule(look):
    return {"S": look.effect["S"] > 0.1, "F": look.effect["F"] > 0.1}


def ours():
    design = SelectionDesigner(subgroup=0, populations=PAIR, prevalence=[0.5, 0.5], rule=rule)
    options = {
        "closed_test": ClosedTest(intersection="simes"),
        "random_state": 0,
        "progress": False,
    }
    return simulate(
        design, SubgroupScenario([0.25, 0]), n_subjects=1000, n_trials=N_TRIALS, **options
    )


if __name__ == "__main__":
    (seconds,) = best_times(ours, repeats=3, clock=time.process_time)
    rpact.compare_speed(
        "a user's function",
        N_TRIALS / seconds,
        lambda n_trials: rpact.means([(0.25, 0)], n_trials, rule=THEIR_RULE),
    )
