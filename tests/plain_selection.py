"""A design from practice, simulated without the library.

It has 205 and then 120 subjects, 47% positives, a binary outcome, pooled variances, Simes' test,
and alpha spent as 0.0125 and 0.025. It stops at the first claim.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm

SHARES = np.array([0.47, 0.53])
FRACTION = 205 / 325
FIRST_ALPHA = 0.0125


def last_boundary():
    correlation = np.sqrt(FRACTION)
    joint = multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], seed=0)
    return brentq(lambda bound: joint.cdf([norm.isf(FIRST_ALPHA), bound]) - 0.975, 1, 3)


def cell_sizes(generator, size, positive_share, is_fixed):
    """Shape (trial, subgroup, arm). rpact fixes them; a trial that tosses coins does not."""
    if is_fixed:
        shares = np.stack([positive_share, 1 - positive_share], axis=-1)
        in_arm = np.round(size * shares / 2).astype(int)
        return np.stack([in_arm, in_arm], axis=-1)
    positives = generator.binomial(size, positive_share)
    in_subgroup = np.stack([positives, size - positives], axis=-1)
    treated = generator.binomial(in_subgroup, 0.5)
    return np.stack([in_subgroup - treated, treated], axis=-1)


def stage(generator, sizes, gains):
    """The subgroups' differences, and the p-values of the positives and of everyone."""
    responders = generator.binomial(sizes, 0.456 + np.outer(gains, [0, 1]))
    sizes = np.maximum(sizes, 1)
    rates = responders / sizes
    differences = rates[..., 1] - rates[..., 0]
    pooled = responders.sum(axis=-1) / sizes.sum(axis=-1)
    variances = pooled * (1 - pooled) * (1 / sizes).sum(axis=-1)
    positives = norm.sf(differences[:, 0] / np.sqrt(variances[:, 0]))
    everyone = norm.sf(differences @ SHARES / np.sqrt(variances @ SHARES**2))
    return differences, np.stack([positives, everyone], axis=-1)


def simes(p_values):
    return np.minimum(2 * p_values.min(axis=-1), p_values.max(axis=-1))[:, None]


def passes_at_the_end(first, second):
    combined = np.sqrt(FRACTION) * norm.isf(first) + np.sqrt(1 - FRACTION) * norm.isf(second)
    return (first <= FIRST_ALPHA) | (combined >= last_boundary())


def design_from_practice(gains, n_trials, is_fixed):
    """The rates of any claim, of each claim, of futility and of a second stage."""
    generator = np.random.default_rng(0)
    sizes = cell_sizes(generator, 205, np.full(n_trials, SHARES[0]), is_fixed)
    differences, first = stage(generator, sizes, gains)
    early = (simes(first) <= FIRST_ALPHA) & (first <= FIRST_ALPHA)
    is_stopped = early.any(axis=-1)
    kept = (differences >= [0.12, 0.10]) & ~is_stopped[:, None]

    sizes = cell_sizes(generator, 120, np.where(kept[:, 1], SHARES[0], 1), is_fixed)
    _, second = stage(generator, sizes, gains)
    alone = np.where(kept, second, 1).min(axis=-1, keepdims=True)
    joint = np.where(kept.all(axis=-1, keepdims=True), simes(second), alone)
    late = kept & passes_at_the_end(simes(first), joint) & passes_at_the_end(first, second)

    claims = early | late
    goes_on = kept.any(axis=-1)
    is_futile = ~is_stopped & ~goes_on
    return [claims.any(axis=-1).mean(), *claims.mean(axis=0), is_futile.mean(), goes_on.mean()]
