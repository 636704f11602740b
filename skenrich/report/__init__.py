"""Self-contained HTML reports, to hand to a committee. They need the ``plot`` extra."""

from skenrich.report._study import simulation_report
from skenrich.report._trial import final_report, interim_report

__all__ = ["final_report", "interim_report", "simulation_report"]
