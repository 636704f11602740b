"""The model average with earlier evidence, and without it, mixed by their Bayes factor.

Each function returns, for each group of rows, the mixed fit and the posterior chance that the evidence
applies. A target is one for all the groups, or has a row for each.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp

from skenrich._kernels.averaging import Average, averages
from skenrich._kernels.forms import Expansion, blend
from skenrich._typing import Array

# A model that was fitted elsewhere has its own size; or it was too sure; or it was shrunk towards
# no difference, as a regularised one is by far when its trial was small.
_SLOPES = np.array([0.5, 1.0, 2.0, 4.0])
# Its predictions vary by at most this share of the scores' SD. More is noise, or another unit.
_LARGEST_SIGNAL = 0.15


class Mixed(NamedTuple):
    """A mixed fit: the effect is the `form`, plus `slope` times any earlier model's prediction.

    `trust` is the posterior probability that the earlier evidence applies.
    """

    form: Expansion
    trust: float
    slope: float = 0.0


class EarlierRows(NamedTuple):
    """An earlier trial in some `columns` of the new one's matrix, with standardised scores."""

    columns: Array
    X: Array
    scores: Array
    alone: Average

    @classmethod
    def of(cls, columns: Array, X: Array, scores: Array) -> "EarlierRows":
        """Standardise an earlier trial's `scores`, and fit the model average to them alone."""
        standardised = (scores - scores.mean()) / scores.std()
        (alone,) = averages(X, standardised, [np.arange(len(X))])
        return cls(columns, X, standardised, alone)


def with_earlier_rows(
    X: Array, y: Array, groups: Sequence[Array], earlier: EarlierRows, trust: float
) -> list[Mixed]:
    """Return each group's fit, mixing the new trial's own model average with that of both trials.

    Both trials' scores are fitted together, each around its own mean and in its own SDs. `trust` is the
    prior probability that the earlier trial applies.
    """
    targets = np.broadcast_to(y, (len(groups), len(X)))
    both = np.empty((len(groups), len(X) + len(earlier.X)))
    both[:, len(X) :] = earlier.scores
    matrix = np.concatenate([X[:, earlier.columns], earlier.X])
    # In a shifted population, equal means would tell against the earlier pattern. So the new trial's
    # mean is put where that pattern expects it, and the evidence which that adds is taken off again.
    expected = earlier.alone.form.predict(matrix[: len(X)])
    gaps = [expected[rows].mean() for rows in groups]
    spreads = []
    for target, rows, gap, standardised in zip(targets, groups, gaps, both, strict=True):
        spreads.append(target[rows].std())
        standardised[: len(X)] = gap + (target - target[rows].mean()) / (spreads[-1] or 1)
    added = np.arange(len(X), len(matrix))
    joint = averages(matrix, both, [np.concatenate([rows, added]) for rows in groups])

    fits = []
    for number, (alone, together) in enumerate(zip(averages(X, y, groups), joint, strict=True)):
        rows = groups[number]
        factor = together.log_evidence - earlier.alone.log_evidence - alone.log_evidence
        factor -= gaps[number] ** 2 / (1 / len(rows) + 1 / len(earlier.X)) / 2
        chance = float(expit(logit(trust) + factor))
        form = together.form
        offset = targets[number, rows].mean() - spreads[number] * form.predict(matrix[rows]).mean()
        form = replace(form, scale=replace(form.scale, columns=earlier.columns[form.scale.columns]))
        mixed = blend([alone.form, form], [1 - chance, chance * spreads[number]], chance * offset)
        fits.append(Mixed(mixed, chance))
    return fits


def with_earlier_model(
    X: Array, y: Array, groups: Sequence[Array], predicted: Array, trust: float
) -> list[Mixed]:
    """Return each group's fit, mixing the plain model average with one that starts from an earlier model.

    The latter subtracts a multiple of what the model `predicted` for each row, and fits the rest. `trust`
    is the prior probability that the earlier model applies.
    """
    targets = np.broadcast_to(y, (len(groups), len(X)))
    slopes = []
    factors = []
    for target, rows in zip(targets, groups, strict=True):
        slope, factor = _weigh_model(target[rows], predicted[rows])
        slopes.append(slope)
        factors.append(factor)
    rests = averages(X, targets - np.outer(slopes, predicted), groups)

    fits = []
    for alone, rest, slope, factor in zip(
        averages(X, y, groups), rests, slopes, factors, strict=True
    ):
        chance = float(expit(logit(trust) + factor + rest.log_evidence - alone.log_evidence))
        form = blend([alone.form, rest.form], [1 - chance, chance], 0.0)
        fits.append(Mixed(form, chance, chance * slope))
    return fits


def _weigh_model(scores: Array, predicted: Array) -> tuple[float, float]:
    """Return the posterior mean of an earlier model's slope, and its log Bayes factor against a constant."""
    scores = scores - scores.mean()
    predicted = predicted - predicted.mean()
    if not (scores.std() > 0 and predicted.std() > 0):
        return 0.0, 0.0
    slopes = _SLOPES * min(1, _LARGEST_SIGNAL * scores.std() / predicted.std())
    left = np.var(scores - slopes[:, None] * predicted, axis=1) / scores.var()
    terms = -np.log(len(slopes)) - (len(scores) - 1) / 2 * np.log(left)
    total = float(logsumexp(terms))
    return float(np.exp(terms - total) @ slopes), total
