"""Figures, as scikit-learn Display classes. They need the ``plot`` extra."""

from skenrich.plotting._comparison import ComparisonDisplay
from skenrich.plotting._enrolment import EnrolmentDisplay
from skenrich.plotting._forest import ForestDisplay
from skenrich.plotting._gain import GainDisplay
from skenrich.plotting._objective import ObjectiveDisplay, PenaltyPathDisplay
from skenrich.plotting._survival import SurvivalDisplay

__all__ = [
    "ComparisonDisplay",
    "EnrolmentDisplay",
    "ForestDisplay",
    "GainDisplay",
    "ObjectiveDisplay",
    "PenaltyPathDisplay",
    "SurvivalDisplay",
]
