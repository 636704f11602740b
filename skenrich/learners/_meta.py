"""Effect learners built from ordinary regressors."""

from typing import Any

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import warn
from skenrich._data.settings import entropy
from skenrich._data.trial import Covariates, Trial
from skenrich._kernels.forms import Kernel
from skenrich._kernels.lasso import fit_lasso
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.arms import contrast
from skenrich._typing import Array, Seed
from skenrich.learners._base import EffectLearner
from skenrich.learners._crossfit import check_covariates, outcome_means, scores_of
from skenrich.learners._fitted import Learned, as_estimators
from skenrich.learners._folds import Folding, Folds
from skenrich.learners._regression import Model, Regression, arms


class DRLearner(EffectLearner):
    """Regress cross-fitted AIPW scores on the covariates.

    The scores use the known propensity, so their mean given x is τ(x) however poor the outcome
    model is. A better outcome model only makes them less noisy.

    Parameters
    ----------
    regressor : regressor or pipeline, optional
        Learns τ(x) from the scores. The default is a lasso on straight lines, steps and pairwise
        products, which accepts text and missing values.
    outcome_learner : regressor, classifier or pipeline, optional
        Learns each arm's mean outcome μ(d, x). The default is ridge regression.
    cv : int or splitter, default=5
        The folds for cross-fitting.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, and any learner that has no seed of its own.

    Attributes
    ----------
    regressor_ : regressor
        The fitted regressor.
    n_missing_ : int
        The number of subjects left out for want of an outcome.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.learners import DRLearner
    >>> X, y = make_trial(2000, effect="linear", random_state=0)
    >>> learner = DRLearner(Ridge(), random_state=0).fit(X, y)
    >>> int(learner.regressor_.coef_.argmax())
    0
    """

    def __init__(
        self,
        regressor: Any = None,
        *,
        outcome_learner: Any = None,
        cv: Any = 5,
        missing: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.regressor = regressor
        self.outcome_learner = outcome_learner
        self.cv = cv
        self.missing = missing
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _learn(self, trial: Trial, observed: Array) -> Model:
        folds = Folds.split(trial, observed, Folding.of(self.cv, self.random_state, self.n_jobs))
        scores = scores_of(folds.trial, outcome_means(folds, self.outcome_learner, folds.splits()))
        regression = score_regression(self.regressor, folds, scores, "regressor")
        return regression.fit([[np.ones(len(scores), bool)]])[0]

    def _attributes(self, learned: Learned) -> dict[str, Any]:
        return {"regressor_": as_estimators(self.regressor, learned)[0]}

    def _effect(self, X: Covariates) -> Array:
        return self._learned.model.predict(X)[:, 0]


def score_regression(
    regressor: Any, folds: Folds, scores: Array, role: str, default: Kernel = fit_lasso
) -> Regression:
    """Return the unfitted regression of the AIPW `scores` on the covariates."""
    return Regression.bind(regressor, default, folds.trial.X, scores, role, folds.seed)


class TLearner(EffectLearner):
    """Fit each arm's outcome apart, and subtract.

    Parameters
    ----------
    outcome_learner : regressor, classifier or pipeline, optional
        Learns μ(d, x). A classifier is read through ``predict_proba``. The default is ridge
        regression, which accepts text and missing values.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome.
    random_state : int, Generator or RandomState, optional
        Seeds the learner if it has no seed of its own.

    Attributes
    ----------
    estimators_ : list
        The fitted models of the control arm and the treated arm.
    n_missing_ : int
        The number of subjects left out for want of an outcome.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.learners import TLearner
    >>> X, y = make_trial(2000, outcome="binary", random_state=0)
    >>> effects = TLearner(LogisticRegression()).fit(X, y).predict(X)
    >>> bool(0 < effects.mean() < 0.2)
    True
    """

    def __init__(
        self, outcome_learner: Any = None, *, missing: str = "raise", random_state: Seed = None
    ) -> None:
        self.outcome_learner = outcome_learner
        self.missing = missing
        self.random_state = random_state

    def _learn(self, trial: Trial, observed: Array) -> Model:
        warn_if_uneven(trial, "TLearner")
        trial = trial.take(np.flatnonzero(observed))
        seed = entropy(self.random_state)
        regression = Regression.bind(
            self.outcome_learner, fit_ridge, trial.X, trial.outcome, "outcome_learner", seed
        )
        check_covariates(trial)
        return regression.fit([arms(trial.treatment)])[0]

    def _attributes(self, learned: Learned) -> dict[str, Any]:
        return {"estimators_": as_estimators(self.outcome_learner, learned)}

    def _effect(self, X: Covariates) -> Array:
        return contrast(self._learned.model.predict(X))


def warn_if_uneven(outcomes: Outcomes, name: str) -> None:
    """Warn if the propensity varies, for a learner of this `name` that cannot use it."""
    low = outcomes.propensity.min()
    high = outcomes.propensity.max()
    if high - low > 0.01:
        warn(
            f"{name} cannot use the known propensity, which ranges from {low:.2f} to {high:.2f} "
            "here. Its effects are biased unless its outcome models are right; DRLearner, and "
            "econml's DML, DR and grf estimators, do use it."
        )
