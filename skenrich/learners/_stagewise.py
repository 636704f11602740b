"""Predictions for one stage at a time, which no later stage can change."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skenrich._data.problems import InsufficientDataError
from skenrich._data.trial import Covariates, Trial
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split


def stagewise(
    trial: Trial, folding: Folding, predict: Callable[[Folds, list[Split]], Array], first: int = 1
) -> Array:
    """Cross-fit each stage from the `first` on the trial as it stood at that stage's end.

    The result has a column for each arm, and NaN for a subject who has no outcome.
    """
    means = np.full((len(trial), 2), np.nan)
    if not isinstance(folding.cv, int):  # a splitter is for the rows that the user gave
        folds = Folds.split(trial, ~np.isnan(trial.outcome), folding)
        means[folds.rows] = predict(folds, folds.splits(staged=True))
        return means
    for stage in range(first, int(trial.stage.max()) + 1):
        rows = np.flatnonzero((trial.stage <= stage) & ~np.isnan(trial.outcome))
        if not (trial.stage[rows] == stage).any():
            raise InsufficientDataError(f"No Stage {stage} subject has an outcome yet.")
        part = trial.take(rows)
        part = replace(part, X=Covariates(part.X.table))  # later rows must not reach the encoding
        folds = Folds.split(part, np.ones(len(rows), bool), folding)
        own = folds.trial.stage == stage
        means[rows[folds.rows[own]]] = predict(folds, folds.splits(staged=True, first=stage))[own]
    return means
