"""Score tests of what the hazard of dropping out depends on."""

from typing import NamedTuple

import numpy as np

from skenrich._stats.ordering import Ordered
from skenrich._typing import Array

_TINY = 1e-300


class Dependence(NamedTuple):
    """Each is a |z|. The last is for a dependence on the prognosis that differs between the arms."""

    arm: float
    prognosis: float
    both: float


def dropout_statistics(
    time: Array, event: Array, is_lost: Array, treated: Array, index: Array, stratum: Array
) -> Dependence:
    """Within strata, where `index` stands for the prognosis."""
    score, _, variance = _scores(time, event, is_lost, 1.0 * treated, stratum).sum(axis=1)
    by_arm = abs(score) / np.sqrt(variance + _TINY)
    cells = _scores(time, event, is_lost, index, 2 * stratum + treated)
    scores, information, variances = (np.bincount(np.arange(len(x)) % 2, x, 2) for x in cells)
    by_prognosis = abs(scores.sum()) / np.sqrt(variances.sum() + _TINY)
    # The difference between the arms' slopes, times both informations.
    gap = scores[1] * information[0] - scores[0] * information[1]
    by_both = abs(gap) / np.sqrt(variances @ information[::-1] ** 2 + _TINY)
    return Dependence(float(by_arm), float(by_prognosis), float(by_both))


def _scores(time: Array, event: Array, is_lost: Array, column: Array, stratum: Array) -> Array:
    """Cox's score for this column, its information and its variance, as (3, stratum).

    A loss counts by the share of those at risk whose event was still to come. So censoring at the
    end of the trial, which can bias nothing, counts for nothing.
    """
    ordered = Ordered.of(time[None], is_lost[None], stratum[None], stratum.max() + 1)
    column = ordered.arrange(column)
    powers = np.array([ordered.arrange(event & ~is_lost), column, column**2])
    weight, mean, square = ordered.at_risk(powers) / ordered.n_at_risk
    gap = column[ordered.events] - mean
    spread = np.maximum(square - mean**2, 0)
    parts = weight * gap, weight * spread, weight**2 * spread
    return np.array([ordered.by_stratum(part) for part in parts])
