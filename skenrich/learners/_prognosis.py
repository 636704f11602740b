"""What the covariates foretell of an event time, by the default model."""

from dataclasses import replace

import numpy as np

from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._typing import Array
from skenrich.learners._crossfit import OWN_FOLDING, outcome_means
from skenrich.learners._folds import Folds
from skenrich.learners._leaks import copies_of_times

_FEWEST = 10


def prognostic_index(trial: Trial, stratum: Array) -> Array:
    """A cross-fitted prediction of how far each outcome is from the mean of its stratum and arm."""
    encoder, matrix, _, _ = trial.X.encoding
    copies = copies_of_times(trial)
    names = trial.X.names
    columns = [j for j, source in enumerate(encoder.sources()) if names[source] not in copies]
    if not columns or np.bincount(trial.treatment, minlength=2).min() < _FEWEST:
        return np.zeros(len(trial))
    cell = 2 * stratum + trial.treatment
    own = replace(trial, X=Covariates(matrix[:, columns]), outcome=_centre(trial.outcome, cell))
    folds = Folds.split(own, np.ones(len(trial)), OWN_FOLDING)
    index = np.empty(len(trial))
    with quiet():
        index[folds.rows] = outcome_means(folds, None, folds.splits(), blind=True)[:, 0]
    return _centre(index, cell)


def _centre(values: Array, cell: Array) -> Array:
    return np.asarray(values - np.bincount(cell, values)[cell] / np.bincount(cell)[cell])
