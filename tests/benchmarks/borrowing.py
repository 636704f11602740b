"""Earlier evidence and criteria: N = 800, one-sided 2.5%, at most 1,600 screened on average.

Every trial has an earlier trial of its own. Name rows as arguments to run only those, or give --speed.
"""

import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from timing import best_times

# isort: split
from both_estimands import ESTIMANDS, one_trial
from joblib import Parallel, delayed
from power_scenarios import FLAT, OTHER, SIX, scenario
from scipy.stats import norm

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich._data.problems import quiet
from skenrich.baselines import HardCutoff
from skenrich.confirmatory import ClosedTest, CriteriaDesigner
from skenrich.learners import BorrowingLearner, DRLearner, ModelAveragingRegressor
from skenrich.simulation import simulate
from skenrich.simulation._engines.trial import SimulatedTrial, run_trial
from skenrich.simulation._scenarios.model import model_of

N_SUBJECTS = 800
SHAPES = FLAT | SIX | OTHER
MISLEADING = model_of(scenario(lambda X: 0.1 + 0.3 * X[:, 7]))
TRUE_COLUMNS = {"linear": [0], "crossing": [0], "threshold": [1], "both": [0, 1], "bump": [2]}


def draw(world, size, rng):
    trial = SimulatedTrial(world, "", rng)
    trial.enrol_everyone(size, 0.5)
    known = trial.known(final=True)
    return known.X.table, known.pack()


def learner_for(evidence, world, rng):
    if evidence == "none":
        return None
    if evidence == "misleading":
        return BorrowingLearner(draw(MISLEADING, 400, rng))
    if evidence == "model":
        model = DRLearner(ModelAveragingRegressor(), random_state=0).fit(*draw(world, 400, rng))
        return BorrowingLearner(model)
    return BorrowingLearner(draw(world, evidence, rng))


def tilt(learner, n_stages=2):
    """More stages share the same 1,600 screened."""
    return KLEnrichmentDesigner(
        learner,
        penalty="auto",
        screening_cost=0,
        looks=np.arange(1, n_stages) / n_stages,
        min_acceptance_rate=(n_stages - 1) / (2 * n_stages - 1),
    )


def tilted(learner, shape, rng, n_stages=2):
    settings = {"cate_learner": learner}
    row = one_trial(tilt(learner, n_stages), model_of(SHAPES[shape]), N_SUBJECTS, settings, 0, rng)
    return {name: row[name] > norm.isf(0.025) for name in ESTIMANDS} | {"screened": row["screened"]}


def claimed(design, shape, rng, **settings):
    run = run_trial(design, model_of(SHAPES[shape]), [N_SUBJECTS // 2] * 2, rng)
    known = run.known(final=True)
    fitted = run.looks[-1].design
    test = ClosedTest(fitted, **settings).fit(known.X.table, known.pack())
    screened = N_SUBJECTS / 2 + run.totals().n_screened[-1, 0]
    return fitted, {"any claim": test.rejected_.any(), "screened": screened}


def in_words(learner, shape, rng, **settings):
    design, row = claimed(CriteriaDesigner(learner, **settings), shape, rng)
    named = set(design.criteria_columns_)
    row["everyone"] = not named
    if shape in TRUE_COLUMNS and named:
        true = {f"column {position}" for position in TRUE_COLUMNS[shape]}
        row |= {"names a true one": bool(named & true), "names only true ones": named <= true}
    return row


def top_third(learner, shape, rng):
    """What the words cost: the learner's own best third, with all of alpha."""
    design = HardCutoff(ModelAveragingRegressor(), acceptance_rate=1 / 3)
    return claimed(design, shape, rng, populations=["favoured"])[1]


# For each: the trial, the earlier evidence, the shapes, and the trials in each.
MAIN = [*FLAT, *SIX]
ROWS = {
    "none": (tilted, "none", MAIN, 1000),
    "400": (tilted, 400, MAIN, 1000),
    "model": (tilted, "model", MAIN, 1000),
    "800": (tilted, 800, MAIN, 500),
    "misleading": (tilted, "misleading", MAIN, 1000),
    "others": (tilted, 400, list(OTHER), 200),
    "four-stages": (partial(tilted, n_stages=4), 400, MAIN, 300),
    "criteria": (in_words, "none", MAIN, 1000),
    "criteria-400": (in_words, 400, MAIN, 300),
    "criteria-others": (in_words, "none", list(OTHER), 200),
    "top-third": (top_third, "none", MAIN, 300),
}


def run(name, shape, numbers):
    trial, evidence, *_ = ROWS[name]
    address = list(SHAPES).index(shape)
    rows = []
    with quiet():
        for number in numbers:
            # The new trials share their first stage across the rows, so differences are more exact.
            earlier, new = (np.random.default_rng([part, address, number]) for part in (0, 1))
            rows.append(trial(learner_for(evidence, model_of(SHAPES[shape]), earlier), shape, new))
    return pd.DataFrame(rows, dtype=float).mean()


def power(name):
    *_, shapes, n_trials = ROWS[name]
    means = Parallel(-1)(delayed(run)(name, shape, range(n_trials)) for shape in shapes)
    table = pd.DataFrame(means, shapes)
    table.loc["mean"] = table.drop(index="flat", errors="ignore").mean()
    print(f"{name}, {n_trials:,} trials each\n{table.round(3).to_string()}\n", flush=True)


def speed():
    world = SIX["linear"]
    rng = np.random.default_rng(0)
    learners = {size: learner_for(size, model_of(world), rng) for size in ("none", 400, 1600, 6400)}

    def study(learner):
        estimator = AdaptiveATEEstimator(estimand="weighted", cate_learner=learner)
        options = {"n_trials": 60, "estimator": estimator, "random_state": 0, "progress": False}
        return partial(simulate, tilt(learner), world, n_subjects=N_SUBJECTS, **options)

    times = best_times(*map(study, learners.values()), repeats=3, clock=time.process_time)
    for size, seconds in zip(learners, times, strict=True):
        print(
            f"{size}: {60 / seconds:.0f} trials a second, {seconds / times[0]:.2f} times the cost"
        )


if __name__ == "__main__":
    if "--speed" in sys.argv:
        speed()
    else:
        for name in sys.argv[1:] or ROWS:
            power(name)
