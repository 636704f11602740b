"""Outcomes that are missing at random, given the covariates and the arm."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from skenrich._data.outcomes import MISSING
from skenrich._data.problems import InsufficientDataError, quiet, warn
from skenrich._data.settings import check_choice
from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._typing import Array
from skenrich.learners._folds import Folding, Folds, Split
from skenrich.learners._regression import RIDGE, Regression, arms, classifies
from skenrich.learners._stagewise import stagewise

# No subject stands for more than twenty.
_LEAST_CHANCE = 0.05
_MIN_MODELLED = 3


def completed(trial: Trial, missing: str, learner: Any, folding: Folding) -> Trial:
    """Under "weight", every subject with the outcome μ̂ + R (Y − μ̂) / π̂; otherwise the trial as it is.

    R says whether Y was seen, and π̂ is its modelled chance. If either model is right, this has the
    mean of Y given the covariates and the arm, so every later step can take it for the outcome. A
    stage with no outcomes yet keeps none.
    """
    if check_choice(missing, "missing", MISSING) != "weight":
        return trial
    seen = trial.observed("drop")
    if seen.all():
        return trial
    shares = (np.bincount(trial.stage, seen) / np.maximum(np.bincount(trial.stage), 1))[trial.stage]
    partly = (shares > 0) & (shares < 1)
    predict = partial(_predict, learner)
    mean, chance = stagewise(
        trial, folding, predict, shares > 0, np.unique(trial.stage[partly]).tolist()
    ).T
    unlikely = partly & (chance < _LEAST_CHANCE)
    if unlikely.sum() > 0.01 * len(trial):
        warn(
            f"{unlikely.sum():,} subjects had a chance below {_LEAST_CHANCE:.0%} of having an "
            "outcome. Their weights are capped, so the result rests on the outcome model for people "
            "like them."
        )
    filled = mean + np.where(seen, trial.outcome - mean, 0) / np.maximum(chance, _LEAST_CHANCE)
    return replace(trial, outcome=np.where(partly, filled, trial.outcome))


def after_weighting(missing: str, learner: Any) -> tuple[str, Any]:
    """The policy and the outcome learner for a `completed` trial, whose outcomes are no longer binary."""
    if missing != "weight":
        return missing, learner
    return "drop", RIDGE if classifies(learner) else learner


def _predict(learner: Any, folds: Folds, splits: list[Split]) -> Array:
    """μ̂ and π̂ in each subject's own arm."""
    trial, seen = folds.trial, ~np.isnan(folds.trial.outcome)
    tasks = [arms(trial.treatment, split.training & seen) for split in splits]
    if not np.any(tasks, axis=2).all():
        raise InsufficientDataError(
            'An arm has too few outcomes for missing="weight" to model them.'
        )
    target = np.where(
        seen, trial.outcome, np.nanmin(trial.outcome)
    )  # the stand-ins are never fitted
    models = Regression.bind(
        learner, fit_ridge, trial.X, target, "outcome_learner", folds.seed
    ).fit(tasks, folds.n_jobs)
    matrix = np.column_stack(
        [trial.X.matrix(trial.X.encoder()), trial.stage[:, None] == np.unique(trial.stage)[1:]]
    )
    matrix = (matrix - matrix.mean(axis=0)) / np.where(
        np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), 1
    )
    found = np.full((len(trial), 2), np.nan)
    with quiet():
        for split, model in zip(splits, models, strict=True):
            rows = split.test.nonzero()[0]
            found[rows, 0] = model.predict(trial.X, rows)[
                np.arange(len(rows)), 1 * trial.treatment[rows]
            ]
            for training, test in zip(*(arms(trial.treatment, x) for x in split), strict=True):
                found[test, 1] = _chances(matrix[training], seen[training], matrix[test])
    return found


def _chances(X: Array, seen: Array, new: Array) -> Array:
    """Logistic regression, with a penalty that grows with the number of columns."""
    if min(seen.sum(), (~seen).sum()) < _MIN_MODELLED or not len(new):
        return np.full(len(new), seen.mean())
    model = LogisticRegression(C=2 / max(X.shape[1], 2), max_iter=500)
    return np.asarray(model.fit(X, seen).predict_proba(new)[:, 1])
