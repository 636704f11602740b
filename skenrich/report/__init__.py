"""Self-contained HTML reports, to hand to a committee. They need the ``plot`` extra."""

from skenrich.report._final import final_report
from skenrich.report._interim import interim_report
from skenrich.report._study import simulation_report

__all__ = ["final_report", "interim_report", "simulation_report"]
