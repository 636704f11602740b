"""Simulated tilts, each analysed for two estimands at once, which halves the long runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skenrich import AdaptiveATEEstimator
from skenrich._data.problems import InsufficientDataError, quiet
from skenrich._plan.resolve import plan_estimator
from skenrich._plan.truth import Reference
from skenrich._stats.arms import contrast
from skenrich._tilt.estimate import estimate
from skenrich._tilt.scores import stage_average
from skenrich.simulation._engines.trial import run_trial, stage_sizes

ESTIMANDS = ["enrolled", "weighted"]


def one_trial(design, world, n_subjects, settings, effect, rng):
    sizes = np.array(stage_sizes(design, n_subjects))
    run = run_trial(design, world, sizes.tolist(), rng)
    rule = run.looks[-1].rule
    plan = plan_estimator(AdaptiveATEEstimator(estimand="weighted", **settings), rule, "")
    found = estimate(rule, replace(plan, seed=run.next_seed()), run.known(final=True))
    enrolled = stage_average(found.scored, sizes / sizes.sum(), plan.comparison)
    targets = dict.fromkeys(ESTIMANDS, effect)
    if effect is None:
        X, *truth = world.population(n_subjects, rng)
        looks = [(x.rule, Reference(x.features(X), *truth, world.sampled, {})) for x in run.looks]
        true_values = rule.true_effect(replace(plan, estimand="enrolled"), looks, sizes)
        targets["enrolled"] = true_values.overall.item()
        targets["weighted"] = np.average(contrast(run.cohort.means), weights=found.weights)
    row = {"screened": sizes[0] + run.totals().n_screened[-1, 0]}
    for name, result in {"enrolled": enrolled, "weighted": found.estimate}.items():
        row[name] = result.statistic(targets[name])
    return row


def z_statistics(design, world, n_subjects, n_trials, *, effect=None, seed=0, **settings):
    """For each trial, the z of each estimate against `effect`, or else against its true value."""

    def run(numbers):
        rows = []
        with quiet():
            for number in numbers:
                rng = np.random.default_rng([seed, number])
                try:
                    rows.append(one_trial(design, world, n_subjects, settings, effect, rng))
                except InsufficientDataError:
                    rows.append({})
        return pd.DataFrame(rows)

    chunks = np.array_split(np.arange(n_trials), 20)
    return pd.concat(Parallel(-1)(delayed(run)(numbers) for numbers in chunks), ignore_index=True)
