"""A warning of the bias that weighting for missing outcomes leaves in a trial of ordinary size."""

import numpy as np

from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.arms import ARM_SIGN
from skenrich._stats.association import added_fit_pvalue
from skenrich._typing import Array
from skenrich.learners._joint_drivers import hinges
from skenrich.learners._loss_drivers import Drivers
from skenrich.learners._regression import arms

# A bias of 0.08 standard errors takes a test at 2.5% to 3%. Its estimate is noisy, so allow twice that.
_TOLERATED_BIAS = 0.16
# In simulations, the estimate finds only about half of the bias from a product that a stage missed.
_PRODUCT_FACTOR = 2.0
# The products of more drivers than this could not be estimated.
_MAX_DRIVERS = 4
_LEVEL = 0.05  # of the test that the outcome model misses a shape


def warn_of_leftover_bias(
    trial: Trial, filled: Trial, predicted: Array, cell: Array, drivers: Drivers
) -> None:
    """Warn if the loss is clearly selective, and it or the outcome has a shape that the models miss.

    `filled` is the `trial` after weighting. `predicted` is the outcome model's μ̂ for each subject, or
    NaN in a stage that was not weighted, and `cell` numbers each subject's stage, subgroup and arm.
    """
    drivers = drivers._replace(joint=[driver for driver in drivers.joint if driver.is_direct])
    if is_quiet() or not (drivers.is_clear.any() or drivers.joint):
        return
    if drivers.is_at_both_ends.any():
        # Both tails are then extrapolated, and the estimate below finds too little of the bias.
        ends = dict.fromkeys(drivers.names[j] for j in np.flatnonzero(drivers.is_at_both_ends))
        warn(
            f"Who has an outcome depends on how extreme the column {listing(ends)} of X is, at both "
            "ends. Weighting may leave a bias, so a test may reject too often. Recover outcomes for "
            "such subjects if you can, and check the result without the most extreme of them."
        )
        return
    bias = _leftover_bias(trial, filled, predicted, cell, drivers)
    if any(driver.loss_terms.size for driver in drivers.joint):
        bias *= _PRODUCT_FACTOR
    if abs(bias) > _TOLERATED_BIAS:
        alone = [drivers.names[j] for j in np.flatnonzero(drivers.is_clear)]
        together = [trial.X.names[j] for joint in drivers.joint for j in joint.sources]
        names = dict.fromkeys(alone + together)
        warn(
            f"Who has an outcome depends on the column {listing(names)} of X, and the outcome model "
            "may miss how the outcome varies among the subjects who are most often lost. Weighting may "
            f"leave a bias of about {abs(bias):.1f} standard errors, so a test may reject too often. "
            "Recover outcomes for such subjects if you can. Check the result with an outcome_learner "
            "that allows curves and interactions, and with skewed columns on a log scale."
        )


def _leftover_bias(
    trial: Trial, filled: Trial, predicted: Array, cell: Array, drivers: Drivers
) -> float:
    """Estimate the bias of the difference between the arms, in standard errors.

    An arm's weighted mean is off by mean((w − 1) (μ − μ̂)), where μ is the true mean outcome. A richer
    model stands for μ, with the squares, cubes and products of the drivers. It is fitted to both arms
    together, since one arm often has outcomes where the other has lost them. Only the part of μ − μ̂ in
    those richer terms counts: the rest is noise that the standard error allows for, or a difference
    between the arms. The estimate is zero unless those terms explain some of Y − μ̂. The terms of
    joint drivers count as richer ones, since an early stage may have been too small to show them.
    """
    rows = np.flatnonzero(~np.isnan(predicted + filled.outcome))
    treatment = trial.treatment[rows]
    weights = filled.weights[rows]
    seen = weights > 0
    if min(np.count_nonzero(arm) for arm in arms(treatment)) < 2:
        return 0.0
    strongest = drivers.columns[rows, :_MAX_DRIVERS]
    graded = strongest[:, drivers.is_graded[:_MAX_DRIVERS]]
    scores = drivers.scores[rows, :_MAX_DRIVERS][:, drivers.is_graded[:_MAX_DRIVERS]]
    first, second = np.triu_indices(strongest.shape[1], 1)
    products = strongest[:, first] * strongest[:, second]
    joint = [driver.outcome_terms[rows] for driver in drivers.joint]
    richer = np.column_stack([graded**2, graded**3, products, *joint])
    plain = np.column_stack([np.ones(len(rows)), strongest, hinges(graded), scores])
    cells = cell[rows, None] == np.unique(cell[rows])
    unexplained = (trial.outcome - predicted)[rows]
    base = np.column_stack([plain, cells])
    if added_fit_pvalue(richer[seen], base[seen], unexplained[seen]) >= _LEVEL:
        return 0.0
    matrix = np.column_stack([richer, plain, cells, trial.X.own_matrix[rows]])

    (truth,) = fit_ridge(matrix, np.nan_to_num(trial.outcome[rows]), [np.flatnonzero(seen)])
    errors = truth.predict(matrix) - predicted[rows]
    residuals = filled.outcome[rows] - predicted[rows]
    bias = variance = 0.0
    for sign, arm in zip(ARM_SIGN, arms(treatment), strict=True):
        (fit,) = fit_ridge(matrix, errors, [np.flatnonzero(arm)])
        slopes = fit.coef_ / fit.moments[-1]
        missed = richer @ slopes[: richer.shape[1]]
        missed -= plain @ np.linalg.lstsq(plain[arm & seen], missed[arm & seen])[0]
        bias += sign * np.mean((weights[arm] - 1) * missed[arm])
        variance += residuals[arm].var(ddof=1) / np.count_nonzero(arm)
    return float(bias / np.sqrt(variance)) if variance > 0 else 0.0
