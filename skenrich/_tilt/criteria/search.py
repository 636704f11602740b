"""The region of one or two conditions in which the expected benefit is greatest.

Cuts are rounded near every twentieth quantile before any is compared. The region with the highest
mean predicted benefit wins, if it holds enough of Stage 1; a second condition must add a tenth.
Everyone is kept unless the region adds 0.01 to the predictive power.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skenrich._data.columns import read_numbers
from skenrich._data.encoding import Levels
from skenrich._data.frames import column
from skenrich._data.labels import label_order
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._tilt.criteria.conditions import Condition, Criteria, compare
from skenrich._typing import Array

_QUANTILES = np.arange(1, 20) / 20
# A cut is rounded to the power of ten that is just below the spread of this share of the subjects.
_NEIGHBOURHOOD = 0.2
_MAX_PAIRED_COLUMNS = 12
# A second condition must raise the gain by this factor. Less would be the learner's noise, in words.
_WORTH_A_CONDITION = 1.1


class Candidates(NamedTuple):
    """Some conditions, and whether each holds, as (condition, subject)."""

    conditions: list[Condition]
    holds: Array


def best_criteria(
    X: Covariates, benefit: Array, positions: list[int], max_conditions: int, least_share: float
) -> Criteria:
    """`benefit` is each subject's, beyond the mean. The region must hold the least share of them."""
    with quiet():
        by_column = [_candidates(X, position, benefit) for position in positions]
    by_column = [candidates for candidates in by_column if candidates.conditions]
    if not by_column:
        return Criteria()
    fewest = least_share * len(X) - 1e-9
    conditions, holds = _together(by_column)
    gains = _gains(holds @ benefit, holds.sum(axis=1), fewest)
    gain = gains.max()
    best = [conditions[gains.argmax()]]
    if max_conditions > 1:
        # A column that tells alone, at any share, is likeliest to tell in a pair.
        promise = [np.abs(candidates.holds @ benefit).max() for candidates in by_column]
        paired = np.sort(np.argsort(promise, kind="stable")[-_MAX_PAIRED_COLUMNS:])
        conditions, holds = _together([by_column[place] for place in paired])
        is_broad = np.flatnonzero(holds.sum(axis=1) >= fewest)
        holds = holds[is_broad]
        gains = _gains((holds * benefit) @ holds.T, holds @ holds.T, fewest)
        if gains.size and gains.max() > _WORTH_A_CONDITION * max(gain, 0):
            gain = gains.max()
            pair = np.unravel_index(gains.argmax(), gains.shape)
            best = [conditions[is_broad[place]] for place in sorted(set(pair))]
    return Criteria(tuple(best)) if gain > 0 else Criteria()


def _gains(totals: Array, counts: Array, fewest: float) -> Array:
    """The mean benefit, rounded so that the order of a sum cannot choose between equals."""
    means = totals / np.maximum(counts, 1)
    unit = 1e-9 * np.abs(means).max(initial=0) + 1e-300
    return np.where(counts >= fewest, np.round(means / unit) * unit, -np.inf)


def _together(parts: list[Candidates]) -> Candidates:
    conditions = [condition for part in parts for condition in part.conditions]
    return Candidates(conditions, np.vstack([part.holds for part in parts]).astype(float))


def _candidates(X: Covariates, position: int, benefit: Array) -> Candidates:
    levels = X.encoder().levels.get(position)
    if levels is None:
        pairs = list(_on_numbers(X, position))
    else:
        pairs = list(_on_labels(X, position, levels, benefit))
    pairs = [(condition, holds) for condition, holds in pairs if not holds.all()]
    return Candidates([pair[0] for pair in pairs], np.array([pair[1] for pair in pairs]))


def _on_numbers(X: Covariates, position: int) -> Iterator[tuple[Condition, Array]]:
    numbers = read_numbers(column(X.table, position), "X")
    known = np.sort(numbers[~np.isnan(numbers)])
    if not len(known) or known[0] == known[-1]:
        return
    seen = [float(known[0]), float(known[-1])]
    if np.isin(known, seen).all():
        for value in seen:
            yield Condition.on(X, position, "=", value, seen), numbers == value
        return
    template = Condition.on(X, position, "", None, seen)
    for cut in _round_cuts(known):
        for relation in (">", "<="):
            condition = Condition(position, template.name, relation, cut, seen)
            yield condition, compare(numbers, relation, cut)


def _round_cuts(ordered: Array) -> list[float]:
    """Near each quantile, a number such as a clinician would write."""

    def at(quantiles: Array) -> Array:
        return np.asarray(ordered[(np.clip(quantiles, 0, 1) * (len(ordered) - 1)).astype(int)])

    spreads = at(_QUANTILES + _NEIGHBOURHOOD / 2) - at(_QUANTILES - _NEIGHBOURHOOD / 2)
    steps = np.diff(ordered)
    spreads = np.maximum(spreads, steps[steps > 0].min())
    places = -np.floor(np.log10(spreads) + 1e-9).astype(int)
    pairs = zip(at(_QUANTILES).tolist(), places.tolist(), strict=True)
    cuts = {round(value, digits) + 0.0 for value, digits in pairs}
    return sorted(cut for cut in cuts if ordered[0] <= cut < ordered[-1])


def _on_labels(
    X: Covariates, position: int, levels: Levels, benefit: Array
) -> Iterator[tuple[Condition, Array]]:
    """The best label, the best two, and so on. An identifier is no criterion."""
    labels = [label for label in levels.common if label is not None]
    if levels.identifier or not labels:
        return
    indicators = np.array(Levels(labels, levels.seen, False).encode(column(X.table, position), "X"))
    order = np.argsort(
        -(indicators @ benefit) / np.maximum(indicators.sum(axis=1), 1), kind="stable"
    )
    for count in range(1, len(labels) + 1):
        chosen = sorted((labels[place] for place in order[:count]), key=label_order)
        if count < len(levels.seen):
            yield (
                Condition.on(X, position, "in", chosen, levels.seen),
                np.logical_or.reduce(indicators[order[:count]]),
            )
