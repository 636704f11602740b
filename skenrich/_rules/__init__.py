"""Fitted rules: the subgroup mixture and the tilt behind one protocol."""
