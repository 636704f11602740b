"""A tilt's hazard ratios, from weighted log-rank tests that adjust for each subject's modelled risk."""

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._stats.estimate import Estimate
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.prognosis import Prognosis
from skenrich._stats.risk_sets import RiskSets
from skenrich._stats.wald import Components
from skenrich._typing import Array


def hazard_estimate(
    outcomes: Outcomes, prognosis: Prognosis, weights: Array, stratum: Array
) -> Estimate:
    """Estimate minus the log hazard ratio in the weighted population, with risk sets by `stratum`."""
    test = _test(outcomes, prognosis, weights, stratum)
    effect, stderr, _ = test.solve()
    return Estimate(effect.item(), Components.of(stderr.item() ** 2), test)


def hazard_evidence(outcomes: Outcomes, prognosis: Prognosis, weights: Array | None) -> Evidence:
    """Return one stage's weighted log-rank test, or an empty test if `weights` is None."""
    if weights is None:
        return Evidence.of_logrank(LogrankTest.of([RiskSets.empty()]))
    return Evidence.of_logrank(_test(outcomes, prognosis, weights, np.zeros(len(weights), int)))


def _test(outcomes: Outcomes, prognosis: Prognosis, weights: Array, stratum: Array) -> LogrankTest:
    """Return the stratified, covariate-adjusted log-rank test of the subjects whose weight is not zero."""
    assert outcomes.times is not None
    rows = np.flatnonzero(weights)
    time, event, _ = outcomes.times.take(rows)
    treated = outcomes.treatment[rows]
    stratum = stratum[rows].astype(int)
    weights = weights[rows] * _balancing_weights(treated, outcomes.propensity[rows], stratum)
    sets = RiskSets.adjusted(
        time, event, treated, stratum, stratum.max() + 1, weights, prognosis.take(rows)
    )
    return LogrankTest.of([sets.merged()])


def _balancing_weights(treated: Array, propensity: Array, stratum: Array) -> Array | float:
    """Return stabilised inverse probability weights, which balance the arms where the propensity varies.

    They are ē / e for the treated and (1 − ē) / (1 − e) for controls, where ē is the mean of the
    propensity e in the subject's stratum.
    """
    if (propensity == propensity[0]).all():
        return 1.0
    usual = np.bincount(stratum, propensity)[stratum] / np.bincount(stratum)[stratum]
    return np.where(treated, usual / propensity, (1 - usual) / (1 - propensity))
