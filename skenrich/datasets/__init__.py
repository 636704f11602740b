"""Two real trials, and synthetic ones."""

from skenrich.datasets._real import load_actg175, load_opt
from skenrich.datasets._synthetic import make_trial

__all__ = ["load_actg175", "load_opt", "make_trial"]
