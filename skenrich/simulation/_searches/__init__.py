"""Searches by simulation for a sample size and for a penalty."""
