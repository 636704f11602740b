"""Where a design or an analysis holds earlier evidence, and where it would throw some away."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._typing import Array
from skenrich.learners._borrowing import BorrowingLearner, borrowers_in, is_pair
from skenrich.learners._earlier_model import (
    columns_for,
    is_fitted_model,
    predict_earlier,
    read_model,
)
from skenrich.learners._overlap import OF_OTHERS
from skenrich.learners._seeding import parts_of


def forgetting_cautions(owner: Any) -> list[str]:
    """Return a warning if the owner's `cate_learner` is already fitted, since refitting discards that."""
    learner = getattr(owner, "cate_learner", None)
    parts = list(parts_of(learner))
    fitted = [part for part in parts if _has_learned(part, is_whole=part is learner)]
    if not fitted or any(isinstance(part, BorrowingLearner | FrozenEstimator) for part in parts):
        return []
    verb = "is" if fitted[0] is learner else "holds"
    return [
        f"cate_learner {verb} a fitted {type(fitted[0]).__name__}, but a copy is fitted afresh on this "
        "trial, and all that it learned is lost. If it learned from other subjects, give "
        "BorrowingLearner(model) to use that. To start afresh without this warning, give clone(model)."
    ]


def _has_learned(part: Any, *, is_whole: bool) -> bool:
    """Return whether `part` is the whole learner or a predictor within it, and is fitted.

    Other steps do not count: one that learns nothing, such as a function, always calls itself fitted.
    """
    return is_fitted_model(part) and (is_whole or hasattr(part, "predict"))


def refuse_own_model(learner: Any, designer: Any, X: Covariates) -> None:
    """Raise if an analysis's learner borrows what its design learned from these very subjects."""
    own = getattr(designer, "cate_learner_", None)
    parts = parts_of(getattr(designer, "cate_learner", None))
    if own is None or any(isinstance(part, FrozenEstimator) for part in parts):
        return
    for borrower in borrowers_in(learner):
        if is_pair(borrower.earlier):
            continue
        with quiet():
            borrowed = _effects_of(borrower.earlier, X)
            are_same = [np.allclose(borrowed, _effects_of(x, X), 1e-9, 0) for x in (own, designer)]
        if any(are_same) and np.ptp(borrowed):
            raise ValueError(
                f"BorrowingLearner was given the model that the design fitted on this trial. {OF_OTHERS} "
                "Give the analysis the design's unfitted cate_learner, or evidence from other subjects."
            )


def _effects_of(earlier: Any, X: Covariates) -> Array:
    model = read_model(earlier)
    return predict_earlier(model, X, columns_for(model, X))
