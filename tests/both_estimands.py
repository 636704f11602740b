"""Simulated tilts, each analysed for two estimands at once, which halves the long runs."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skenrich import AdaptiveATEEstimator
from skenrich._analysis.estimator import analyse, options_of
from skenrich._data.problems import InsufficientDataError, quiet
from skenrich._stats.arms import contrast
from skenrich.simulation._trial import fit_copy, run_trial, stage_sizes
from skenrich.simulation._truth import TrialTruth

ESTIMANDS = ["enrolled", "weighted"]


def one_trial(design, world, n_subjects, settings, effect, rng):
    run = run_trial(
        partial(fit_copy, design), world, sizes := stage_sizes(design, n_subjects), 0.5, rng
    )
    planned, cohort, trial, n_screened = run.looks[-1], run.cohort, run.trial, sum(run.screened)
    options = options_of(AdaptiveATEEstimator(estimand="weighted", **settings), planned.rule)
    options = replace(options, seed=int(rng.integers(2**31)))
    analysis = analyse(planned.rule, trial, options, predicts=False)
    targets = dict.fromkeys(ESTIMANDS, effect)
    if effect is None:
        truth = TrialTruth(run, cache(partial(world.population, n_subjects, rng)), world.sampled)
        targets["enrolled"] = contrast(truth.means("enrolled"))
        targets["weighted"] = np.average(
            contrast(cohort.means), weights=analysis.extras["weights_"]
        )
    row = {"screened": sizes[0] + n_screened}
    for name in ESTIMANDS:
        estimate, components = analysis.estimands()[name]
        row[name] = (estimate - targets[name]) / components.stderr()[0]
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
