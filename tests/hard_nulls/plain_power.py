"""A floor for power, from textbook tests. It imports nothing of the library's."""

from dataclasses import replace

import numpy as np
from hard_nulls.plain_survival import HORIZON, SurvivalWorld
from scipy.stats import norm

_N_REFERENCE = 100_000


def least_power(world, n_subjects, propensity, level, has_horizon=False):
    """Return the power of an unadjusted two-sample test in a plain trial of half the size.

    The power is Phi(d * sqrt(n_subjects / 2) - z_level), where d is the test's mean z in a very
    large trial, over the root of that trial's size. The half that is left out pays for the looks,
    for the choice of population and for weighting, so a sound analysis should clear this floor. The
    benefit is measured from the edge of the null hypothesis, so any margin is taken away.
    """
    rng = np.random.default_rng(0)
    world = replace(world, has_margin=False)
    X = world.candidates(_N_REFERENCE, rng)
    treated = rng.random(_N_REFERENCE) < propensity
    if not isinstance(world, SurvivalWorld):
        outcome = replace(world, missing="none").outcomes(X, treated, 1, 2, rng)
        z = difference_z(outcome, treated, 1 - world.chance_of_loss(X, treated, 1))
    elif has_horizon:
        time, lost = world.fates(X, treated, 1, 2, rng)
        z = difference_z(np.minimum(time, HORIZON), treated, lost > np.minimum(time, HORIZON))
    else:
        z = logrank_z(*world.times(X, treated, 1, 2, rng), treated)
    return float(norm.cdf(abs(z) * np.sqrt(n_subjects / 2 / _N_REFERENCE) - norm.isf(level)))


def difference_z(outcome, treated, chance_seen):
    """Return Welch's z for complete outcomes, with each arm's size cut to those who would be seen."""
    variance = sum(outcome[arm].var() / chance_seen[arm].sum() for arm in (treated, ~treated))
    return (outcome[treated].mean() - outcome[~treated].mean()) / np.sqrt(variance)


def logrank_z(time, event, treated):
    """Return the log-rank z for times without ties. It is positive if the treated do better."""
    order = np.argsort(-time)
    event, treated = event[order], treated[order]
    share = (np.cumsum(treated) / np.arange(1, len(time) + 1))[event]
    return (share - treated[event]).sum() / np.sqrt((share * (1 - share)).sum())
