"""Estimates given a selection by brute force, and trials whose cells have exactly the given moments."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr

from skenrich import trial_outcomes


def trial_with(stages, sd=1.0):
    """Each stage maps a subgroup to its subjects in each arm, and its effect."""
    rows = []
    for number, stage in enumerate(stages, start=1):
        for group, (size, effect) in stage.items():
            spread = np.linspace(-1, 1, size)
            for arm in (0, 1):
                outcomes = effect * arm + sd * spread / spread.std(ddof=1)
                rows += [(group, number, arm, outcome) for outcome in outcomes]
    table = pd.DataFrame(rows, columns=["group", "stage", "arm", "outcome"])
    return table[["group"]], trial_outcomes(table["outcome"], table["arm"], stage=table["stage"])


def by_monte_carlo(estimates, variances, goes_on, n_draws=200_000):
    """The unbiased estimate, the median and the 95% limits, from independent normal estimates.

    `goes_on` takes draws of all but the last, as (part, draw), and says which decide as the trial did.
    """
    variances = np.array(variances)
    weights = 1 / variances / np.sum(1 / variances)
    pooled = weights @ estimates
    noise = np.sqrt(variances)[:, None] * np.random.default_rng(0).normal(
        size=(len(weights), n_draws)
    )

    # Rao and Blackwell: the last part's mean, among the trials with this pooled estimate that go on.
    given_pooled = pooled + noise - weights @ noise
    unbiased = given_pooled[-1, goes_on(given_pooled[:-1])].mean()

    def share_below(effect):
        early = effect + noise[:-1]
        early = early[:, goes_on(early)]
        last = (pooled - weights[:-1] @ early) / weights[-1]
        return ndtr((last - effect) / np.sqrt(variances[-1])).mean()

    def effect_with(share):
        step = 0.5 * np.sqrt(weights @ variances / len(weights))
        side = 1 if share_below(unbiased) > share else -1
        near = unbiased
        while side * (share_below(near + side * step) - share) > 0:
            near += side * step
        return brentq(lambda x: share_below(x) - share, near, near + side * step, xtol=1e-5)

    return [unbiased, effect_with(0.5), effect_with(0.975), effect_with(0.025)]
