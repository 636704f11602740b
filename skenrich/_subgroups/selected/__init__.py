"""Estimates for the populations that went on to the end, given the decisions of the looks."""
