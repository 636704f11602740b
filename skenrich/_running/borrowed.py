"""A check that borrowed models predict the same throughout a trial.

A borrowed function is stored only by its name, so each look records what it predicted.
"""

import numpy as np

from skenrich._data.frames import take
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates
from skenrich._running.history import History
from skenrich._running.subjects import Subjects
from skenrich.learners._borrowing import borrowed_effects, borrowers_in

_N_PROBES = 64
_ROUNDING = 1e-6


def probe_borrowed(history: History, subjects: Subjects) -> list[float]:
    """Return each borrowed model's predicted effects for the first subjects of Stage 1.

    Once a look has closed that stage, nothing can change those subjects' covariates.
    """
    learners = borrowers_in(history.terms.design, history.terms.analysis)
    if not learners:
        return []
    X = Covariates(take(subjects.X, subjects.rows(1)[:_N_PROBES]))
    with quiet():
        return [float(effect) for learner in learners for effect in borrowed_effects(learner, X)]


def require_same_borrowed(history: History, subjects: Subjects) -> None:
    """Raise if the borrowed models no longer predict what they did at the first look."""
    before = history.looks[0].get("borrowed") if history.looks else None
    if not before:
        return
    gaps = np.abs(np.subtract(probe_borrowed(history, subjects), before))
    if gaps.max() > _ROUNDING * np.abs(before).max():
        raise ValueError(
            "The model or function that the protocol borrows no longer predicts what it did at the "
            "first look. Restore its code and its libraries as they were then."
        )
