"""Learners of the conditional average treatment effect τ(x)."""

from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._econml import EconMLLearner
from skenrich.learners._meta import DRLearner, TLearner

__all__ = ["DRLearner", "EconMLLearner", "ModelAveragingRegressor", "TLearner"]
