"""Signs that X holds something measured after randomisation, such as the outcome itself.

Adjusting for such a column removes the effect that it carries, and narrows the interval too.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._stats.arms import arm_probabilities, residuals
from skenrich._stats.association import squared_correlations
from skenrich._typing import Array

# The chance that each test of balance warns about a clean trial.
_FALSE_ALARM = 1e-4
# Baseline covariates can be strong, but they leave more than this share of the variance.
_UNEXPLAINED = 0.005
_MAX_NAMED = 5
_MAX_SEARCHED_ROWS = 5000


def warn_of_leaks(trial: Trial, means: Array) -> None:
    """Warn if the covariates seem to hold something from after randomisation, and name the columns.

    `means` are the out-of-fold predictions of the outcome in each arm, with the shape (subject, 2).
    """
    if is_quiet():
        return
    encoder, matrix, _, _ = trial.X.encoding
    trial.X.warn_of_codes()
    warn_of_times_in_covariates(trial)
    arm = trial.treatment
    if arm.all() or not arm.any():  # as in a stage that was cut short
        return
    chance = trial.propensity
    centres = np.bincount(arm, trial.outcome) / np.bincount(arm)
    spread = trial.outcome - centres[arm.astype(int)]
    # Adjustment shifts the estimate by the imbalance in this one blend of the covariates.
    blend = ((means - centres) / arm_probabilities(chance)).sum(axis=1)
    imbalance = np.abs(_imbalance(matrix, trial))
    if _is_exact(residuals(trial.outcome, arm, means), spread):
        sign = "The covariates predict the outcome almost perfectly"
        culprits = _predictors(trial)
    elif np.abs(_imbalance(blend[:, None], trial)) > -ndtri(_FALSE_ALARM / 2):
        shift = np.mean(blend * (arm - chance))
        sign = (
            f"Adjusting for the covariates moves the effect by {-shift:.3g}, more than chance "
            "imbalance between the arms allows"
        )
        culprits = _strongest(imbalance)
    elif imbalance.max() > -ndtri(_FALSE_ALARM / 2 / len(imbalance)):
        sign = "Some covariates differ between the arms more than randomisation allows"
        culprits = _strongest(imbalance)
    else:
        culprits = np.flatnonzero(squared_correlations(matrix, trial.outcome) > 1 - _UNEXPLAINED)
        if not len(culprits):
            return
        sign = "A covariate is almost a copy of the outcome"
    sources = encoder.sources()
    names = trial.X.names
    named = listing(dict.fromkeys(names[sources[j]] for j in culprits if len(sources)))
    warn(
        f"{sign}; look at the column {named} of X. X must hold only what was known before "
        "randomisation: leave out the outcome, anything that it was computed from afterwards, and "
        'the arm. If outcomes were dropped, who was lost can also cause this; see missing="weight".'
    )


def copies_of_times(trial: Trial) -> list[Any]:
    """Return the names of columns of X that copy the time or the event, which the scores would not show."""
    if trial.times is None:
        return []
    encoder, matrix, _, _ = trial.X.encoding
    rows = np.flatnonzero(~np.isnan(trial.times.time))[:: 1 + len(trial) // _MAX_SEARCHED_ROWS]
    time, event, _ = trial.times.take(rows)
    is_copy = np.zeros(matrix.shape[1], bool)
    for values in (time, 1.0 * event):
        is_copy |= squared_correlations(matrix[rows], values) > 1 - _UNEXPLAINED
    sources = encoder.sources()
    return list(dict.fromkeys(trial.X.names[sources[j]] for j in np.flatnonzero(is_copy)))


def warn_of_times_in_covariates(trial: Trial) -> None:
    """Warn if a column of X copies the time or the event. Any fit that reads all of X needs this check."""
    names = [] if is_quiet() else copies_of_times(trial)
    if names:
        warn(
            f"The column {listing(names)} of X holds the time or the event. X must hold only what was "
            "known before randomisation, or the effect and its test are wrong."
        )


def _imbalance(columns: Array, trial: Trial) -> Array:
    """Return each column's imbalance towards the treated arm, as a z statistic under randomisation.

    For a centred column x, arms D and propensities e, z = Σ (D − e) x / √V, where V is the larger of Σ e
    (1 − e) x² and Σ (D − e)² x². `columns` has the shape (subject, column).
    """
    surplus = trial.treatment - trial.propensity
    noise = trial.propensity * (1 - trial.propensity)
    centred = columns - columns.mean(axis=0)
    # With uneven arms a rare value has a long tail, which the observed variance allows for.
    variance = np.maximum(*np.array([noise, surplus**2]) @ centred**2)
    varies = np.ptp(columns, axis=0) > 1e-12 * np.abs(columns[0])
    return np.asarray(varies * (surplus @ centred) / np.sqrt(np.maximum(variance, 1e-300)))


def _is_exact(errors: Array, spread: Array) -> bool:
    """Say whether the `errors` are negligible beside `spread`, but for a few rows beyond a fold's range."""
    typical = min(np.mean(errors**2), 10 * np.quantile(errors**2, 0.75))
    variance = np.mean(spread**2)
    return bool(typical < _UNEXPLAINED * variance and np.mean(errors**2) < 0.1 * variance)


def _strongest(evidence: Array) -> Array:
    """Return the positions of the few columns with the largest |z|, the largest first."""
    order = np.argsort(-evidence, kind="stable")[:_MAX_NAMED]
    return np.asarray(order[evidence[order] >= min(3.0, 0.8 * evidence.max())])


def _predictors(trial: Trial) -> Array:
    """Return the positions of the few columns that together predict the outcome, by forward selection."""
    rows = slice(None, None, 1 + len(trial) // _MAX_SEARCHED_ROWS)
    left = np.column_stack([trial.X.encoding.matrix[rows], trial.outcome[rows]])
    left -= left.mean(axis=0)
    sizes = np.linalg.norm(left, axis=0)
    chosen = list[int]()
    while (
        len(chosen) < _MAX_NAMED
        and np.linalg.norm(left[:, -1]) ** 2 > _UNEXPLAINED * sizes[-1] ** 2
    ):
        fresh = np.linalg.norm(left[:, :-1], axis=0) > 1e-6 * sizes[:-1]
        gains = fresh * squared_correlations(left[:, :-1], left[:, -1])
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        direction = left[:, chosen[-1]] / np.linalg.norm(left[:, chosen[-1]])
        left -= np.outer(direction, direction @ left)
    return np.array(chosen, dtype=int)
