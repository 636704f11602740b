"""The Cox working model by which a hazard ratio is adjusted for covariates.

The outcome learner predicts each subject's score without seeing the arm, out of fold. In each stage
that index is the one covariate of a Cox model, which sets each subject's risk. The test is the
same, with risk sets of the tested population alone, at its weights. V is scaled by the squared
martingale residuals over what the model expects of them, so the test of no effect holds if the
model is wrong. Under `weighted`, each block has its own risk sets.
"""

from typing import NamedTuple

import numpy as np

from skenrich._stats.ordering import Ordered
from skenrich._typing import Array

# A weak normal prior keeps both coefficients finite where there are few events.
_PRECISION = 0.1 * np.eye(2)
_MAX_STEPS = 30
_SETTLED = 1e-4
# In SDs. An outlying covariate would otherwise put one subject in charge of every risk set.
_MAX_INDEX = 4.0


class Prognosis(NamedTuple):
    """The fit for each subject: exp(γ r) and exp(β), and what estimating γ adds to a variance."""

    risk: Array
    ratio: Array
    inflation: Array

    def take(self, rows: Array) -> "Prognosis":
        """The given subjects."""
        return Prognosis(self.risk[rows], self.ratio[rows], self.inflation[rows])


def fit_prognosis(
    time: Array, event: Array, treated: Array, index: Array, stage: Array, stratum: Array
) -> Prognosis:
    """In each stage, fit the hazard λ(t, stratum) exp(β D + γ r), where r is a prognostic `index`."""
    parts = np.ones((3, len(time)))
    for number in np.bincount(stage).nonzero()[0]:
        rows = np.flatnonzero(stage == number)
        own = stratum[rows]
        ordered = Ordered.of(time[None, rows], event[None, rows], own[None], own.max() + 1)
        scaled = _standardise(index[rows], own)
        (log_ratio, slope), information = _maximise(
            ordered, ordered.arrange(treated[rows]), ordered.arrange(scaled)
        )
        parts[0, rows] = np.exp(slope * scaled)
        parts[1, rows] = np.exp(log_ratio)
        parts[2, rows] = 1 / (1 - information[0, 1] ** 2 / information.diagonal().prod())
    return Prognosis(*parts)


def score_correlation(
    time: Array, event: Array, stratum: Array, n_strata: int, prognosis: Prognosis
) -> Array:
    """That of each stratum's log-rank scores with and without the prognosis, in one stage."""
    ordered = Ordered.of(time[None], event[None], stratum[None], n_strata)
    numbers = ordered.arrange(stratum)
    residuals = []
    for risk in (np.ones(len(time)), ordered.arrange(prognosis.risk)):
        expected = risk * ordered.accumulate(1 / ordered.at_risk(risk))
        residuals.append(expected - ordered.arrange(event))
    plain, adjusted = residuals
    scale = np.sqrt(
        np.bincount(numbers, plain**2, n_strata) * np.bincount(numbers, adjusted**2, n_strata)
    )
    shared = np.bincount(numbers, plain * adjusted, n_strata)
    return np.where(scale > 0, shared / np.maximum(scale, 1e-300), 1)


def _standardise(index: Array, stratum: Array) -> Array:
    centred = index - np.bincount(stratum, index)[stratum] / np.bincount(stratum)[stratum]
    spread = np.sqrt(centred @ centred / len(centred))
    if not spread > 1e-9 * np.abs(index).max():
        return np.zeros(len(index))
    return np.asarray(np.clip(centred / spread, -_MAX_INDEX, _MAX_INDEX))


def _maximise(ordered: Ordered, treated: Array, index: Array) -> tuple[Array, Array]:
    """Newton's method on Breslow's partial likelihood: (β, γ), and their information."""
    powers = np.array([np.ones(len(index)), treated, index, treated * index, index**2])
    covariates = powers[1:3]
    observed = covariates.take(ordered.events, axis=1).sum(axis=1)
    coefficients = np.zeros(2)
    for _ in range(_MAX_STEPS):
        sums = ordered.at_risk(powers * np.exp(coefficients @ covariates))
        means = sums[1:] / sums[0]
        totals = means.sum(axis=1)
        information = totals[[[0, 2], [2, 3]]] - means[:2] @ means[:2].T + _PRECISION
        step = np.linalg.solve(information, observed - totals[:2] - _PRECISION @ coefficients)
        length = np.abs(step).max()
        coefficients += step / max(length, 1)
        if length < _SETTLED:
            break
    return coefficients, information
