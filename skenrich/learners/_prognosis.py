"""Prognostic models of an event time, for covariate adjustment of a hazard ratio."""

from dataclasses import replace

import numpy as np

from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._stats.comparison import Comparison
from skenrich._stats.prognosis import Prognosis, fit_covariates, fit_prognosis
from skenrich._typing import Array
from skenrich.learners._crossfit import OWN_FOLDING, outcome_means
from skenrich.learners._folds import Folds
from skenrich.learners._leaks import copies_of_times

_FEWEST = 10


def working_model(trial: Trial, index: Array, stratum: Array, comparison: Comparison) -> Prognosis:
    """Fit each stage's Cox working model to subjects who all have a time.

    `index` is a cross-fitted prediction that saw no arm. At a margin the covariates are terms too.
    """
    assert trial.times is not None
    time, event, _ = trial.times
    if not comparison.margin:
        return fit_prognosis(time, event, trial.treatment, index, trial.stage, stratum)
    parts = np.empty((3, len(trial)))
    for number in np.unique(trial.stage):
        rows = np.flatnonzero(trial.stage == number)
        # Each stage is encoded alone, so that a later stage cannot move its labels or medians.
        matrix = trial.X.apart(rows).own_matrix
        parts[:, rows] = fit_covariates(
            time[rows], event[rows], trial.treatment[rows], index[rows], matrix, stratum[rows]
        )
    return Prognosis(*parts)


def baseline_matrix(trial: Trial) -> Array:
    """Return the encoded covariates, without any column that is a copy of the time or the event."""
    encoder, matrix, _, _ = trial.X.encoding
    copies = copies_of_times(trial)
    names = trial.X.names
    columns = [j for j, source in enumerate(encoder.sources()) if names[source] not in copies]
    return matrix[:, columns]


def prognostic_index(trial: Trial, stratum: Array) -> Array:
    """Return a cross-fitted prediction of each outcome's deviation from its stratum and arm's mean."""
    matrix = baseline_matrix(trial)
    if not matrix.size or np.bincount(trial.treatment, minlength=2).min() < _FEWEST:
        return np.zeros(len(trial))
    cell = 2 * stratum + trial.treatment
    own = replace(trial, X=Covariates(matrix), outcome=_centre(trial.outcome, cell))
    folds = Folds.split(own, np.ones(len(trial)), OWN_FOLDING)
    index = np.empty(len(trial))
    with quiet():
        index[folds.rows] = outcome_means(folds, None, folds.splits(), blind=True)[:, 0]
    return _centre(index, cell)


def _centre(values: Array, cell: Array) -> Array:
    return np.asarray(values - np.bincount(cell, values)[cell] / np.bincount(cell)[cell])
