"""Searches for a size and for a penalty."""
