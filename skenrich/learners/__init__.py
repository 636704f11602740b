"""Learners of the conditional average treatment effect τ(x)."""

from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._borrowing import BorrowingLearner
from skenrich.learners._econml import EconMLLearner
from skenrich.learners._meta import DRLearner, TLearner

__all__ = ["BorrowingLearner", "DRLearner", "EconMLLearner", "ModelAveragingRegressor", "TLearner"]
