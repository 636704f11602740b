"""Where a design or an analysis holds earlier evidence, and where it would throw some away."""

from typing import Any

from sklearn.frozen import FrozenEstimator

from skenrich.learners._borrowing import BorrowingLearner
from skenrich.learners._earlier_model import is_fitted_model
from skenrich.learners._seeding import parts_of


def borrowers_in(template: Any) -> list[BorrowingLearner]:
    """Every one that it holds, however nested."""
    return [part for part in parts_of(template) if isinstance(part, BorrowingLearner)]


def forgetting_cautions(owner: Any) -> list[str]:
    """A message if its `cate_learner` is already fitted, and will be fitted afresh."""
    learner = getattr(owner, "cate_learner", None)
    if learner is None or not is_fitted_model(learner) or borrowers_in(learner):
        return []
    if any(isinstance(part, FrozenEstimator) for part in parts_of(learner)):
        return []
    return [
        f"cate_learner is a fitted {type(learner).__name__}, but a copy is fitted afresh on this trial, "
        "and all that it learned is lost. To use that, give BorrowingLearner(model). To start afresh "
        "without this warning, give clone(model)."
    ]
