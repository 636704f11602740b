"""The search for the region, of one or two conditions, in which the expected benefit is greatest.

The cuts lie near the quantiles 5%, 10%, ..., 95%, and are rounded before any is compared. The region with
the highest mean predicted benefit wins, if it holds enough of Stage 1; a second condition must raise the
gain by a tenth. `CriteriaBlueprint` then keeps everyone, unless the region adds 0.01 to the predictive
power.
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
_SUBJECTS_AT_ONCE = 2048
# A second condition must raise the gain by this factor. A smaller rise is likely the learner's noise.
_WORTH_A_CONDITION = 1.1


class Candidates(NamedTuple):
    """Candidate conditions, and whether each subject meets each, with shape (condition, subject)."""

    conditions: list[Condition]
    holds: Array


def best_criteria(
    X: Covariates, benefit: Array, positions: list[int], max_conditions: int, least_share: float
) -> Criteria:
    """Return the criteria, on the columns at `positions`, whose subjects have the greatest mean benefit.

    `benefit` has shape (subject,): each one's predicted benefit beyond the mean. The region must hold at
    least `least_share` of the subjects. If no region has a positive gain, the criteria are empty.
    """
    fewest = least_share * len(X) - 1e-9
    # Only sums are kept for each column. The few columns that are needed again are read again.
    totals = {}
    counts = {}
    for position in positions:
        conditions, holds = _candidates(X, [position], benefit)
        if conditions:
            totals[position] = holds @ benefit
            counts[position] = holds.sum(axis=1)
    if not totals:
        return Criteria()
    usable = np.array(list(totals))
    gains = _gains(np.hstack([*totals.values()]), np.hstack([*counts.values()]), fewest)
    gain = gains.max()
    owners = usable.repeat([len(own) for own in totals.values()])
    winner = int(owners[gains.argmax()])
    best = [_candidates(X, [winner], benefit).conditions[gains[owners == winner].argmax()]]
    if max_conditions > 1:
        # A column that matters alone, in a region of any size, is the likeliest to matter in a pair.
        promise = [np.abs(own).max() for own in totals.values()]
        paired = np.sort(np.argsort(promise, kind="stable")[-_MAX_PAIRED_COLUMNS:])
        conditions, holds = _candidates(X, usable[paired].tolist(), benefit)
        is_broad = np.flatnonzero(holds.sum(axis=1) >= fewest)
        gains = _gains(*_sums_by_pair(holds[is_broad], benefit), fewest)
        if gains.size and gains.max() > _WORTH_A_CONDITION * max(gain, 0):
            gain = gains.max()
            pair = np.unravel_index(gains.argmax(), gains.shape)
            best = [conditions[is_broad[place]] for place in sorted(set(pair))]
    return Criteria(tuple(best)) if gain > 0 else Criteria()


def _sums_by_pair(holds: Array, benefit: Array) -> tuple[Array, Array]:
    """Return the total benefit and the number of subjects who meet each pair of conditions."""
    totals = np.zeros((len(holds), len(holds)))
    counts = np.zeros(totals.shape)
    for start in range(0, len(benefit), _SUBJECTS_AT_ONCE):
        subjects = slice(start, start + _SUBJECTS_AT_ONCE)
        block = holds[:, subjects].astype(float)
        totals += (block * benefit[subjects]) @ block.T
        counts += block @ block.T
    return totals, counts


def _gains(totals: Array, counts: Array, fewest: float) -> Array:
    """Return each region's mean benefit, or −inf if it has under `fewest` subjects.

    The means are rounded, so that the order of summation cannot break a tie.
    """
    means = totals / np.maximum(counts, 1)
    unit = 1e-9 * np.abs(means).max(initial=0) + 1e-300
    return np.where(counts >= fewest, np.round(means / unit) * unit, -np.inf)


def _candidates(X: Covariates, positions: list[int], benefit: Array) -> Candidates:
    """Return the conditions on these columns that leave somebody out."""
    pairs: list[tuple[Condition, Array]] = []
    with quiet():
        for position in positions:
            levels = X.encoder().levels.get(position)
            if levels is None:
                pairs += _on_numbers(X, position)
            else:
                pairs += _on_labels(X, position, levels, benefit)
    pairs = [(condition, holds) for condition, holds in pairs if not holds.all()]
    return Candidates([pair[0] for pair in pairs], np.array([pair[1] for pair in pairs]))


def _on_flag(X: Covariates, is_set: Condition) -> Iterator[tuple[Condition, Array]]:
    """Yield the two conditions on a column that has one value, such as "Y", or else is blank."""
    holds = is_set.holds(X)
    # As with any label, a value that occurs only once is not a category.
    if min(holds.sum(), (~holds).sum()) > 1:
        yield is_set, holds
        yield Condition.on(X, is_set.position, "in", [None], is_set.seen[:1]), ~holds


def _on_numbers(X: Covariates, position: int) -> Iterator[tuple[Condition, Array]]:
    """Yield each candidate condition on a numeric column, with whether each subject meets it."""
    numbers = read_numbers(column(X.table, position), "X")
    known = np.sort(numbers[~np.isnan(numbers)])
    if not len(known):
        return
    seen = [float(known[0]), float(known[-1])]
    if seen[0] == seen[1]:
        yield from _on_flag(X, Condition.on(X, position, "=", seen[0], seen))
        return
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
    """Return a round cut, such as a clinician would write, near each quantile of the sorted values."""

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
    """Yield the conditions that keep the label with the most benefit, the best two labels, and so on.

    A column of identifiers yields none.
    """
    labels = [label for label in levels.common if label is not None]
    if levels.identifier or not labels:
        return
    if len(levels.seen) == 1:
        yield from _on_flag(X, Condition.on(X, position, "in", labels, levels.seen))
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
