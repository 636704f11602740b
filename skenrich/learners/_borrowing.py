"""The CATE learner that borrows from an earlier trial or model, as far as the new data agree."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from skenrich._data.problems import is_quiet
from skenrich._data.settings import check_choice, check_number
from skenrich._data.trial import Covariates, Trial
from skenrich._kernels.borrowing import with_earlier_model, with_earlier_rows
from skenrich._typing import Array
from skenrich.learners._base import EffectLearner
from skenrich.learners._crossfit import checked_scores
from skenrich.learners._earlier_model import (
    Borrowed,
    columns_for,
    predict_earlier,
    read_model,
    require_row_by_row,
)
from skenrich.learners._earlier_trial import EarlierTrial, LockedTrial, shared_columns
from skenrich.learners._fitted import Learned
from skenrich.learners._overlap import warn_if_memorised, warn_of_repeats
from skenrich.learners._regression import Model
from skenrich.learners._seeding import HoldsEvidence, parts_of

# Before any score is seen, a model's units cannot be judged. Its signal is taken as this share of
# the scores' SD, which is half of what model averaging expects of one.
_UNSEEN_SIGNAL = 0.05


class BorrowingLearner(EffectLearner, HoldsEvidence):
    """Learn the effect from the new trial, and from earlier evidence as far as the two agree.

    It mixes two fits of :class:`ModelAveragingRegressor` by their Bayes factor: one to the new
    trial's scores alone, and one that takes the evidence in. Only the pattern of who benefits is
    borrowed, never the mean effect. As a ``cate_learner`` it guides whom to enrol and how to weight
    them. No earlier outcome enters a test, so wrong evidence costs power and not validity.

    The evidence must come from other subjects. A model that has seen this trial's outcomes makes a
    weighted test invalid, and is recognised only where it overfits grossly.

    Parameters
    ----------
    earlier : pair (X, y), fitted model or callable
        An earlier trial, with `y` from :func:`~skenrich.trial_outcomes`. It may have another
        allocation, population or unit of outcome, and only some of the columns, which are matched by
        name. Or a fitted scikit-learn or econml model of the effect, or a function of X, in about
        the units of :meth:`predict`. A model is never refitted, and ``clone`` keeps it.
    trust : float, default=0.6
        The prior chance that the evidence applies to the new trial.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome, in the earlier trial and in `fit`.

    Attributes
    ----------
    trust_ : float
        The same chance, given the new data. In a design, it is ``cate_learner_.trust_``.
    n_missing_ : int
        The number of new subjects left out for want of an outcome.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.learners import BorrowingLearner
    >>> learner = BorrowingLearner(make_trial(400, random_state=0))
    >>> design = KLEnrichmentDesigner(learner, penalty="auto", min_acceptance_rate=1 / 3)
    >>> design.fit(*make_trial(400, random_state=1)).cate_learner_.trust_ > 0.9
    True
    >>> learner.fit(*make_trial(400, effect="flat", random_state=1)).trust_ < 0.1
    True
    """

    def __init__(self, earlier: Any, *, trust: float = 0.6, missing: str = "raise") -> None:
        self.earlier = earlier
        self.trust = trust
        self.missing = missing

    def __sklearn_clone__(self) -> Self:
        settings = self.get_params()
        if is_pair(self.earlier):
            settings["earlier"] = EarlierTrial.of(self.earlier)
        return type(self)(**settings)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the learner's parameters. Those of an earlier model are settled, and are not among them.

        Parameters
        ----------
        deep : bool, default=True
            It has no effect.

        Returns
        -------
        dict
            Values by name.
        """
        return dict(super().get_params(deep=False))

    def _learn(self, trial: Trial, observed: Array) -> Model:
        trial = trial.apart(np.flatnonzero(observed))
        (model,) = fit_borrowing(self, trial, checked_scores(trial), [np.ones(len(trial), bool)])
        return model

    def _attributes(self, learned: Learned) -> dict[str, Any]:
        return {"trust_": trust_of(learned.model)}

    def _effect(self, X: Covariates) -> Array:
        return self._learned.model.predict(X)[:, 0]


def is_pair(earlier: Any) -> bool:
    """Return whether the earlier evidence is a trial's pair (X, y), and not a model."""
    return isinstance(earlier, tuple | list) and len(earlier) == 2


def trust_of(model: Model) -> float | None:
    """Return the posterior probability that the earlier evidence applies; None if none was borrowed."""
    return None if model.borrowed is None else model.borrowed.trust


def fit_borrowing(
    learner: BorrowingLearner, trial: Trial, scores: Array, trainings: Sequence[Array]
) -> list[Model]:
    """Fit a borrowing model of the AIPW `scores` on each mask of rows in `trainings`.

    `scores` is (subject,), or (mask, subject) if each fit has its own.
    """
    trust = _prior_trust(learner)
    encoder = trial.X.encoder()
    matrix = trial.X.encoding.matrix
    groups = [np.flatnonzero(rows) for rows in trainings]
    model = None
    positions = None
    earlier = earlier_trial(learner)
    if earlier is not None:
        fits = with_earlier_rows(matrix, scores, groups, earlier.beside(trial), trust)
        warn_of_repeats(earlier.subjects, trial)
    else:
        model = read_model(learner.earlier)
        positions = columns_for(model, trial.X)
        predicted = predict_earlier(model, trial.X, positions)
        fits = with_earlier_model(matrix, scores, groups, predicted, trust)
        if not is_quiet():
            require_row_by_row(model, trial.X, positions, predicted)
            if hasattr(model, "fit") or inspect.ismethod(model):  # its owner may fit it again
                model = copy.deepcopy(model)
    name = type(learner).__name__
    return [
        Model([fit.form], encoder, name, None, Borrowed(fit.trust, fit.slope, model, positions))
        for fit in fits
    ]


def expected_before_data(learner: BorrowingLearner, trial: Trial) -> Array:
    """Return each subject's effect as predicted from the earlier evidence alone, times the prior trust.

    The effects are in SDs of the AIPW scores, and are known only up to a constant.
    """
    earlier = earlier_trial(learner)
    if earlier is not None:
        rows = earlier.beside(trial)
        expected = rows.alone.form.predict(trial.X.encoding.matrix[:, rows.columns])
    else:
        model = read_model(learner.earlier)
        predicted = predict_earlier(model, trial.X, columns_for(model, trial.X))
        warn_if_memorised(predicted, trial)
        spread = predicted[trial.stage == 1].std()
        is_flat = not spread > 1e-9 * np.abs(predicted).max()
        expected = np.zeros(len(trial)) if is_flat else _UNSEEN_SIGNAL * predicted / spread
    return np.asarray(_prior_trust(learner) * expected)


def earlier_trial(learner: BorrowingLearner) -> EarlierTrial | None:
    """Return the learner's earlier trial after checking it, or None if its evidence is a model."""
    if isinstance(learner.earlier, LockedTrial):
        raise ValueError(
            "This BorrowingLearner is from a locked design, which keeps no row of the earlier trial. "
            "To fit it again, give it that trial: set_params(cate_learner__earlier=(X, y))."
        )
    if not is_pair(learner.earlier):
        return None
    earlier = EarlierTrial.of(learner.earlier)
    earlier.require_outcomes(check_choice(learner.missing, "missing", ("raise", "drop")))
    return earlier


def borrowers_in(*settings: Any) -> list[BorrowingLearner]:
    """Return every `BorrowingLearner` that these settings hold, in a search's grid too."""
    return [part for part in parts_of(settings) if isinstance(part, BorrowingLearner)]


def require_usable(learner: BorrowingLearner, X: Covariates) -> None:
    """Raise if the earlier evidence cannot be applied to rows like `X`, as far as a few rows can tell."""
    earlier = earlier_trial(learner)
    if earlier is not None:
        shared_columns(earlier.subjects.X, X)
        return
    model = read_model(learner.earlier)
    positions = columns_for(model, X)
    require_row_by_row(model, X, positions, predict_earlier(model, X, positions))


def borrowed_effects(learner: BorrowingLearner, X: Covariates) -> Array:
    """Return the effects that the learner's earlier model predicts; empty if its evidence is a trial."""
    if earlier_trial(learner) is not None:
        return np.empty(0)
    model = read_model(learner.earlier)
    return predict_earlier(model, X, columns_for(model, X))


def _prior_trust(learner: BorrowingLearner) -> float:
    return check_number(learner.trust, "trust", 0, 1, "[]")
