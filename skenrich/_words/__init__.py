"""The sentences of summaries, protocols and reports. A design's own rule is described by its mode.

Errors and warnings stay beside their checks.
"""
