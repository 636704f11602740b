"""Claims about who benefits, and the outlook at the interim."""

from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._power import conditional_power

__all__ = ["ClosedTest", "conditional_power"]
