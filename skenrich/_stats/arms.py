"""Formulas over an arm axis, which is the last one, with control before treated."""

import numpy as np

from skenrich._typing import Array

ARM_SIGN = np.array([-1.0, 1.0])


def by_arm(control: Array, treated: Array) -> Array:
    """Stack two arrays along a new arm axis, in Fortran order."""
    return np.array([control.T, treated.T]).T


def arm_probabilities(propensity: Array) -> Array:
    """P(D = d) along a new arm axis."""
    return by_arm(1 - propensity, propensity)


def contrast(means: Array) -> Array:
    """Treated minus control."""
    difference: Array = means[..., 1] - means[..., 0]
    return difference


def effect_variance(variances: Array, propensity: Array) -> Array:
    """V(e) = σ²(1) / e + σ²(0) / (1 − e): the variance of an effect, per subject."""
    total: Array = variances[..., 1] / propensity + variances[..., 0] / (1 - propensity)
    return total


def neyman_propensity(variances: Array, min_propensity: float) -> Array:
    """The probability of treatment that minimises V(e), within its bounds."""
    sd = np.sqrt(variances)
    propensity: Array = np.clip(sd[..., 1] / sd.sum(axis=-1), min_propensity, 1 - min_propensity)
    return propensity


def residuals(outcome: Array, treatment: Array, means: Array) -> Array:
    """Y − μ̂(D, x)."""
    return np.asarray(outcome - np.where(treatment, means[..., 1], means[..., 0]))


def aipw_scores(outcome: Array, treatment: Array, propensity: Array, means: Array) -> Array:
    """φ: with the known propensity, its mean given x is τ(x) whatever the outcome model."""
    return contrast(arm_scores(outcome, treatment, propensity, means))


def arm_scores(outcome: Array, treatment: Array, propensity: Array, means: Array) -> Array:
    """The two parts of φ, along an arm axis. Their means given x are μ(d, x)."""
    own = by_arm(~treatment / (1 - propensity), treatment / propensity)
    return np.asarray(means + own * residuals(outcome, treatment, means)[..., None])
