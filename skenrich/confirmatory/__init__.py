"""Claims about who benefits, stopping early, and the outlook at a look."""

from skenrich.confirmatory._boundaries import boundaries
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._criteria import CriteriaDesigner
from skenrich.confirmatory._designer import ClaimDesigner
from skenrich.confirmatory._power import conditional_power
from skenrich.confirmatory._selection import SelectionDesigner
from skenrich.confirmatory._sequential_test import SequentialTest

__all__ = [
    "ClaimDesigner",
    "ClosedTest",
    "CriteriaDesigner",
    "SelectionDesigner",
    "SequentialTest",
    "boundaries",
    "conditional_power",
]
