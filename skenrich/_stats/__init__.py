"""Formulas that subgroups and tilts share, in pure NumPy."""
