"""Formulas over an arm axis, which is the last one, with control before treated."""

import numpy as np

from skenrich._typing import Array

ARM_SIGN = np.array([-1.0, 1.0])


def by_arm(control: Array, treated: Array) -> Array:
    """Stack two arrays along a new arm axis, in Fortran order."""
    return np.array([control.T, treated.T]).T


def arm_probabilities(propensity: Array) -> Array:
    """Return P(D = d) = (1 − e, e) along a new arm axis, where e is the `propensity`."""
    return by_arm(1 - propensity, propensity)


def contrast(means: Array) -> Array:
    """Return the treated mean minus the control mean, from `means` of shape (..., arm)."""
    difference: Array = means[..., 1] - means[..., 0]
    return difference


def effect_variance(variances: Array, propensity: Array) -> Array:
    """Return V(e) = σ²(1) / e + σ²(0) / (1 − e), the variance of an estimated effect per subject."""
    total: Array = variances[..., 1] / propensity + variances[..., 0] / (1 - propensity)
    return total


def neyman_propensity(variances: Array, min_propensity: float) -> Array:
    """Return Neyman allocation, e = σ(1) / (σ(0) + σ(1)): the chance of treatment that minimises V(e).

    `variances` is (..., arm). The result is clipped to [`min_propensity`, 1 − `min_propensity`].
    """
    sd = np.sqrt(variances)
    propensity: Array = np.clip(sd[..., 1] / sd.sum(axis=-1), min_propensity, 1 - min_propensity)
    return propensity


def residuals(outcome: Array, treatment: Array, means: Array) -> Array:
    """Return Y − μ̂(D, x), from predicted `means` of shape (subject, arm)."""
    return np.asarray(outcome - np.where(treatment, means[..., 1], means[..., 0]))


def aipw_scores(outcome: Array, treatment: Array, propensity: Array, means: Array) -> Array:
    """Return each subject's augmented inverse probability weighting (AIPW) score φ.

    φ = μ̂(1, x) − μ̂(0, x) + (D / e − (1 − D) / (1 − e)) (Y − μ̂(D, x)). `means` holds μ̂, as
    (subject, arm). With the known propensity e, the mean of φ given x is the CATE τ(x), whatever the
    outcome model.
    """
    return contrast(arm_scores(outcome, treatment, propensity, means))


def arm_scores(outcome: Array, treatment: Array, propensity: Array, means: Array) -> Array:
    """Return each arm's part of the AIPW score, μ̂(d, x) + 1{D = d} (Y − μ̂(d, x)) / P(D = d).

    `means` and the result are (subject, arm). The mean of arm d's part given x is μ(d, x).
    """
    own = by_arm(~treatment / (1 - propensity), treatment / propensity)
    return np.asarray(means + own * residuals(outcome, treatment, means)[..., None])
