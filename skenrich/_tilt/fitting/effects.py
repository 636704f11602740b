"""Fitting the CATE τ(x) with any kind of `cate_learner`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from skenrich._data.problems import quiet
from skenrich._kernels.forms import Kernel
from skenrich._kernels.lasso import fit_lasso
from skenrich._typing import Array
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._base import TrialEstimator, predict_effect
from skenrich.learners._borrowing import BorrowingLearner, fit_borrowing
from skenrich.learners._econml import EconMLLearner, is_econml, is_frozen_econml
from skenrich.learners._fitted import Learned, restore
from skenrich.learners._folds import Folds
from skenrich.learners._meta import DRLearner, score_regression
from skenrich.learners._regression import Model, is_search, map_quietly
from skenrich.learners._seeding import seeded


def fit_effect(
    learner: Any,
    default: Kernel,
    outcome_learner: Any,
    folds: Folds,
    scores: Array,
    trainings: Sequence[Array] = (),
) -> tuple[Any, list[Array]]:
    """Fit the CATE τ(x) on all subjects, and again on each boolean mask in `trainings`.

    Return the first fit, and each other fit's predictions for every subject. An ordinary regressor, or
    the `default` kernel, is fitted to the AIPW `scores`, as in the DR-learner.
    """
    trial = folds.trial
    template = _as_effect_learner(learner)
    everyone = np.ones(len(trial), bool)
    if template is not None and not borrows(learner):
        return _fit_rows(template, folds, everyone), _predict_from(template, folds, trainings)
    final, *models = _fit_scores(learner, default, folds, scores, [everyone, *trainings])
    wrapper = (
        clone(learner) if borrows(learner) else DRLearner(learner, outcome_learner=outcome_learner)
    )
    with quiet():
        effects = [model.predict(trial.X)[:, 0] for model in models]
    return restore(wrapper, Learned(trial.X.names, 0, final)), effects


def effects_from(
    learner: Any, folds: Folds, scores: Array, trainings: Sequence[Array], wanted: Sequence[Array]
) -> list[Array]:
    """Fit the CATE on each mask in `trainings`, and return its predictions for the matching `wanted` rows.

    `scores` has shape (training, subject): each fit has its own AIPW scores.
    """
    template = _as_effect_learner(learner)
    if template is not None and not borrows(learner):
        return [
            x[rows]
            for x, rows in zip(_predict_from(template, folds, trainings), wanted, strict=True)
        ]
    models = _fit_scores(learner, fit_lasso, folds, scores, trainings)
    with quiet():
        return [
            x.predict(folds.trial.X, rows)[:, 0] for x, rows in zip(models, wanted, strict=True)
        ]


def _fit_scores(
    learner: Any, default: Kernel, folds: Folds, scores: Array, trainings: Sequence[Array]
) -> list[Model]:
    """Regress the AIPW `scores` on the covariates, once for each mask in `trainings`."""
    if borrows(learner):
        return fit_borrowing(learner, folds.trial, scores, trainings)
    regression = score_regression(learner, folds, scores, "cate_learner", default)
    return regression.fit([[rows] for rows in trainings], folds.n_jobs)


def _fit_rows(template: Any, folds: Folds, rows: Array) -> Any:
    part = folds.trial.take(np.flatnonzero(rows))
    return seeded(template, folds.seed).fit(part.X.table, part.pack())


def _predict_from(template: Any, folds: Folds, trainings: Sequence[Array]) -> list[Array]:
    """Fit a copy of `template` on each mask in `trainings`, and return its τ̂ for every subject."""

    def predict(rows: Array) -> Array:
        return predict_effect(_fit_rows(template, folds, rows), folds.trial.X)

    return map_quietly(predict, trainings, folds.n_jobs)


def is_calibrated(learner: Any) -> bool:
    """Return whether a learner's τ̂ is a posterior mean, whose spread needs no shrinking."""
    return isinstance(learner, ModelAveragingRegressor | BorrowingLearner)


def borrows(learner: Any) -> bool:
    """Return whether the learner is exactly a `BorrowingLearner`; a subclass may have changed `fit`."""
    return type(learner) is BorrowingLearner


def _as_effect_learner(learner: Any) -> Any:
    """Return the learner as an estimator that takes the packed `y`, or None for an ordinary regressor."""
    if isinstance(learner, TrialEstimator):
        return learner
    if is_econml(learner) or is_frozen_econml(learner):
        return EconMLLearner(learner)
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        last = _as_effect_learner(last)
        return None if last is None else Pipeline([*learner.steps[:-1], (name, last)])
    if is_search(learner) and _as_effect_learner(learner.estimator) is not None:
        return learner
    return None
