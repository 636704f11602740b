"""Predictions for one stage at a time, which no later stage can change."""

from collections.abc import Callable, Iterable

import numpy as np

from skenrich._data.trial import Trial
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split


def stagewise(
    trial: Trial,
    folding: Folding,
    predict: Callable[[Folds, list[Split]], Array],
    used: Array,
    stages: Iterable[int] | None = None,
) -> Array:
    """Cross-fit each of the `stages`, by default all, on the trial as it stood at that stage's end.

    The result has the two columns that `predict` gives, and NaN for the rows that are not `used`.
    """
    found = np.full((len(trial), 2), np.nan)
    if not isinstance(folding.cv, int):  # a splitter is for the rows that the user gave
        folds = Folds.split(trial, used, folding)
        found[folds.rows] = predict(folds, folds.splits(staged=True))
        return found
    if stages is None:
        stages = np.bincount(trial.stage[used]).nonzero()[0].tolist()
    for stage in stages:
        folds = _split_apart(trial, (trial.stage <= stage) & used, folding)
        predicted = predict(folds, folds.splits(staged=True, first=stage))
        own = (folds.trial.stage == stage).nonzero()[0]
        places = folds.rows[own]
        for arm in (0, 1):  # NumPy is much slower to place short rows than single numbers
            found[:, arm][places] = predicted[:, arm][own]
    return found


def _split_apart(trial: Trial, used: Array, folding: Folding) -> Folds:
    """Return folds of the `used` rows, encoded without regard to the other rows."""
    if trial.X.numbers is not None:  # complete numbers encode as they are
        return Folds.split(trial, used, folding)
    rows = used.nonzero()[0]
    folds = Folds.split(trial.apart(rows), np.ones(len(rows), bool), folding)
    return folds._replace(rows=rows[folds.rows])
