"""Score tests of what the hazard of dropping out depends on."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.ordering import Ordered
from skenrich._typing import Array

_TINY = 1e-300


class Dependence(NamedTuple):
    """The |z| for a dependence of drop-out on the arm, on the prognosis, and on their interaction."""

    arm: float
    prognosis: float
    both: float


def dropout_statistics(
    time: Array, event: Array, is_lost: Array, treated: Array, index: Array, stratum: Array
) -> Dependence:
    """Test whether the hazard of drop-out depends on the arm or the prognosis, within strata.

    All arrays are (subject,). `is_lost` flags the drop-outs, and `index` is a prognostic index.
    """
    losses = _Losses.of(time, event, is_lost, stratum)
    score, _, variance = losses.scores(1.0 * treated).sum(axis=1)
    by_arm = abs(score) / np.sqrt(variance + _TINY)
    cells = _Losses.of(time, event, is_lost, 2 * stratum + treated).scores(index)
    scores, information, variances = (np.bincount(np.arange(len(x)) % 2, x, 2) for x in cells)
    by_prognosis = abs(scores.sum()) / np.sqrt(variances.sum() + _TINY)
    # The difference between the arms' slopes, times both informations.
    gap = scores[1] * information[0] - scores[0] * information[1]
    by_both = abs(gap) / np.sqrt(variances @ information[::-1] ** 2 + _TINY)
    return Dependence(float(by_arm), float(by_prognosis), float(by_both))


def dependence_on_columns(
    time: Array, event: Array, is_lost: Array, matrix: Array, stratum: Array
) -> Array:
    """Return the |z| of a stratified score test that drop-out depends on each column of `matrix`."""
    losses = _Losses.of(time, event, is_lost, stratum)
    sums = [losses.scores(column - column.mean()).sum(axis=1) for column in matrix.T]
    score, _, variance = np.reshape(sums, (-1, 3)).T
    # A column that is constant within strata has only rounding for its score and its variance.
    return np.asarray(np.abs(score) / np.sqrt(variance + 1e-6 * matrix.var(axis=0) + _TINY))


class _Losses(NamedTuple):
    """Drop-outs as the events of a Cox model, with a weight for each.

    A drop-out's weight is the share of those at risk whose event was still to come. So censoring at the
    end of the trial, which can bias nothing, counts for nothing.
    """

    ordered: Ordered
    weight: Array

    @classmethod
    def of(cls, time: Array, event: Array, is_lost: Array, stratum: Array) -> "_Losses":
        ordered = Ordered.of(time[None], is_lost[None], stratum[None], stratum.max() + 1)
        return cls(ordered, ordered.at_risk(ordered.arrange(event)) / ordered.n_at_risk)

    def scores(self, column: Array) -> Array:
        """Return Cox's weighted score for `column`, its information and its variance, as (3, stratum)."""
        ordered, weight = self
        column = ordered.arrange(column)
        mean, square = ordered.at_risk(np.array([column, column**2])) / ordered.n_at_risk
        gap = column[ordered.events] - mean
        spread = np.maximum(square - mean**2, 0)
        parts = weight * gap, weight * spread, weight**2 * spread
        return np.array([ordered.by_stratum(part) for part in parts])
