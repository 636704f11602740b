"""Tests of heterogeneity between a trial's stages, within the subgroups that they share."""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from skenrich._plan.tally import Tally
from skenrich._typing import Array

_FEWEST_IN_AN_ARM = 5


class StageComparison(NamedTuple):
    """Unadjusted results as (stage, stratum), which are NaN where an arm has too few outcomes."""

    missing: Array  # the share without an outcome
    control: Array
    difference: Array
    stderr: Array
    control_pvalue: float
    difference_pvalue: float


def compare_stages(tally: Tally) -> StageComparison:
    """Test whether the control means and the treatment effects differ between the stages.

    Each arm's variance is pooled over the stages, so that a stage without events does not look precise.
    """
    is_enough = (tally.known >= _FEWEST_IN_AN_ARM).all(axis=2, keepdims=True)
    counts = np.where(is_enough, tally.known, np.nan)
    freedom = np.maximum(tally.known - 1, 0).sum(axis=0)
    noise = tally.squares.sum(axis=0) / np.maximum(freedom, 1) / counts
    means = np.where(is_enough, tally.mean, np.nan)
    difference = means[..., 1] - means[..., 0]
    enrolled = tally.enrolled.sum(axis=2)
    return StageComparison(
        missing=1 - tally.known.sum(axis=2) / np.where(enrolled > 0, enrolled, np.nan),
        control=means[..., 0],
        difference=difference,
        stderr=np.sqrt(noise.sum(axis=2)),
        control_pvalue=_heterogeneity(means[..., 0], noise[..., 0]),
        difference_pvalue=_heterogeneity(difference, noise.sum(axis=2)),
    )


def _heterogeneity(values: Array, variances: Array) -> float:
    """Return the p-value of Cochran's Q between the stages, summed over the strata.

    Both arguments are (stage, stratum). The p-value is NaN if no stratum has two stages.
    """
    is_known = variances > 0
    weights = np.where(is_known, 1 / np.where(is_known, variances, 1), 0)
    values = np.where(is_known, values, 0)
    totals = weights.sum(axis=0)
    centres = (weights * values).sum(axis=0) / np.where(totals > 0, totals, 1)
    freedom = np.maximum(is_known.sum(axis=0) - 1, 0).sum()
    return float(chi2.sf((weights * (values - centres) ** 2).sum(), freedom)) if freedom else np.nan
