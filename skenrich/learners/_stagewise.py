"""Predictions for one stage at a time, which no later stage can change."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from skenrich._data.trial import Covariates, Trial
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
    for stage in np.unique(trial.stage[used]).tolist() if stages is None else stages:
        rows = np.flatnonzero((trial.stage <= stage) & used)
        part = trial.take(rows)
        part = replace(part, X=Covariates(part.X.table))  # later rows must not reach the encoding
        folds = Folds.split(part, np.ones(len(rows), bool), folding)
        folds = replace(folds, rows=rows[folds.rows])
        own = folds.trial.stage == stage
        found[folds.rows[own]] = predict(folds, folds.splits(staged=True, first=stage))[own]
    return found
