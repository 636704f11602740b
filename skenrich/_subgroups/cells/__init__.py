"""Estimates, tests and forecasts from the moments of cells, and whole trials drawn as cells."""
