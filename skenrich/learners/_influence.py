"""How far each of a table's own columns moves a candidate's chance of acceptance."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from skenrich._data.frames import take, with_column_from
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._stats.association import squared_correlations
from skenrich._stats.randomisation import shuffle
from skenrich._typing import Array

_N_MAIN = 3
_MAX_TRIED = 30
_MAX_ROWS = 400
# A main covariate has at least this share of the greatest influence.
_MAIN_SHARE = 0.2


def influence(
    accept: Callable[[Any], Array],
    X: Any,
    positions: Iterable[int],
    n_shuffles: int,
    accept_swapped: Callable[[int, Array], Array] | None = None,
) -> Array:
    """Return each column's permutation importance: the mean absolute change in the chance of acceptance.

    Each column at `positions` is shuffled among the candidates `n_shuffles` times. The result is NaN for
    a column whose shuffled rows the design refuses. `accept_swapped` takes a position and an order of the
    rows, and is a quicker way to what `accept` gives for that copy of X.
    """

    def accept_copy(position: int, order: Array) -> Array:
        return accept(with_column_from(X, position, order))

    if accept_swapped is None:
        accept_swapped = accept_copy
    orders = [shuffle(np.arange(X.shape[0]), 0, 10, turn) for turn in range(n_shuffles)]
    changes = []
    with quiet(), np.errstate(all="ignore"):
        accepted = accept(X)
        for position in positions:
            try:
                shuffled = [accept_swapped(position, order) for order in orders]
                changes.append(np.abs(np.array(shuffled) - accepted).mean())
            except Exception:  # a user's model may fail in any way on a row that cannot occur
                changes.append(np.nan)
    return np.array(changes)


def main_columns(accept: Callable[[Any], Array], X: Covariates, accepted: Array) -> list[int]:
    """Return the positions of the few columns with the most influence on acceptance, greatest first."""
    if np.ptp(accepted) < 1e-3:
        return []
    tried = list(range(len(X.names)))
    if len(tried) > _MAX_TRIED:  # keep those most correlated with acceptance, by a trend or a bend
        encoder, matrix, _, _ = X.encoding
        shapes = matrix, np.abs(matrix - matrix.mean(axis=0))
        order = np.argsort(-sum(squared_correlations(x, accepted) for x in shapes), kind="stable")
        sources = encoder.sources()
        tried = list(dict.fromkeys(sources[j] for j in order[: len(sources)]))[:_MAX_TRIED]
    table = take(X.table, np.arange(min(len(X), _MAX_ROWS)))
    changes = np.nan_to_num(influence(accept, table, tried, 1))
    ranked = np.argsort(-changes, kind="stable")[:_N_MAIN]
    return [tried[j] for j in ranked if changes[j] > _MAIN_SHARE * changes.max()]
