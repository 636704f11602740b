"""A short rule in words that imitates a design."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from skenrich._data.frames import name_column
from skenrich._data.trial import Covariates
from skenrich._typing import Array

_MAX_GROUPS = 4
# A further split must account for this share of the variation in acceptance.
_MIN_GAIN = 0.03

Condition = tuple[int, bool, float]  # a column of the matrix, whether it is above, and the cut


def short_rule(X: Covariates, accepted: Array, used: Array) -> list[str]:
    """Return sentences that give a short rule in the `used` columns, and how well it imitates `accepted`.

    The rule is a regression tree of at most four leaves, fitted to the chances of acceptance.
    """
    if np.ptp(accepted) < 1e-3:
        return [f"In short: accept every candidate with a probability of {accepted.mean():.2g}."]
    matrix = X.encoding.matrix
    centre = matrix.mean(axis=0)
    spread = np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 1)
    allowed = used[X.encoding.encoder.sources()] if X.encoding.encoder.sources() else False
    tree = DecisionTreeRegressor(
        max_leaf_nodes=_MAX_GROUPS,
        min_samples_leaf=0.02,
        min_impurity_decrease=_MIN_GAIN * accepted.var(),
        random_state=0,
    ).fit((matrix - centre) / spread * allowed, accepted)  # a tree works in single precision

    imitated = np.empty(len(accepted))
    groups = []
    for path in _paths(tree.tree_, 0, []):
        conditions = [
            (j, above, _round(matrix[:, j], centre[j] + spread[j] * cut)) for j, above, cut in path
        ]
        rows = np.all(
            [
                np.ones(len(matrix), bool),
                *((matrix[:, j] > cut) == above for j, above, cut in conditions),
            ],
            axis=0,
        )
        if rows.any():
            imitated[rows] = chance = accepted[rows].mean()
            groups.append((chance, _wording(X, conditions), rows.mean()))
    if len(groups) == 1:
        return ["No short rule imitates this design: acceptance depends on many columns at once."]
    parts = (
        f"{chance:.0%} where {words} ({share:.0%} of candidates)"
        for chance, words, share in sorted(groups, reverse=True)
    )
    explained = 1 - np.mean((accepted - imitated) ** 2) / accepted.var()
    return [
        f"In short, accept {'; '.join(parts)}.",
        f"On these candidates the short rule accounts for {explained:.0%} of the variation in the "
        f"chance of acceptance, and is {np.mean(np.abs(accepted - imitated)):.2f} away from it on "
        "average. Screen with the design itself, not with this rule.",
    ]


def _paths(tree: Any, node: int, path: list[Condition]) -> Iterator[list[Condition]]:
    """Yield the conditions that lead to each leaf. A later cut replaces a looser one on the same side."""
    if tree.children_left[node] < 0:
        yield path
        return
    for above, child in enumerate((tree.children_left[node], tree.children_right[node])):
        condition = int(tree.feature[node]), bool(above), float(tree.threshold[node])
        yield from _paths(tree, child, [*(x for x in path if x[:2] != condition[:2]), condition])


def _round(values: Array, cut: float) -> float:
    """Round `cut` to the fewest digits, from two, at which it divides nearly the same candidates."""
    tolerance = 0.01 * min(np.sum(values > cut), np.sum(values <= cut))
    above = values > cut
    shorter = (float(f"{cut:.{digits}g}") for digits in range(2, 16))
    return next((x for x in shorter if np.sum((values > x) != above) <= tolerance), cut)


def _wording(X: Covariates, conditions: list[Condition]) -> str:
    """Write a leaf's conditions in terms of the user's columns, labels and missing values."""
    encoder, matrix, _, _ = X.encoding
    sources = encoder.sources()
    by_column: dict[int, list[str]] = {}
    holds_gaps: dict[int, bool] = {}  # a missing number goes where the median does
    for j, above, cut in conditions:
        position = sources[j]
        verb = "is" if above else "is not"
        name = name_column(X.names[position])
        place = j - sources.index(position)
        has_gaps = False
        if position in encoder.levels:
            label = encoder.levels[position].common[place]
            phrase = f"{name} {verb} {'missing' if label is None else repr(label)}"
        elif place:
            phrase = f"{name} {verb} missing"
        else:
            numbers = np.flatnonzero(encoder.numeric == position)[0]
            has_gaps = encoder.has_gaps[numbers] and (encoder.median[numbers] > cut) == above
            values = np.unique(matrix[:, j])
            phrase = f"{name} {'>' if above else '<='} {cut:.15g}"
            if len(values) == 2:
                phrase = f"{name} is {values[int(above)]:.15g}"
        by_column.setdefault(position, []).append(phrase)
        holds_gaps[position] = holds_gaps.get(position, True) and has_gaps
    phrases = []
    for position, parts in by_column.items():
        phrase = " and ".join(parts)
        if holds_gaps[position]:
            phrase = f"{phrase} or missing" if len(conditions) == 1 else f"({phrase}, or missing)"
        phrases.append(phrase)
    return " and ".join(phrases)
