"""Times that differ only by rounding."""

import numpy as np

from skenrich._typing import Array

TOLERANCE = 1e-8


def merge_ties(time: Array) -> Array:
    """Replace times that differ by at most a relative `TOLERANCE` with the least of them.

    `time` has shape (n,), and NaN stays NaN. A run of times, each that close to the next, is one tie.
    """
    time = np.asarray(time, dtype=float)
    order = np.argsort(time)
    ordered = time[order]
    reach = ordered * (1 + TOLERANCE * np.sign(ordered))
    starts_run = np.ones(len(time), dtype=bool)
    starts_run[1:] = ~(ordered[1:] <= reach[:-1])  # negated, so that NaN joins no run
    merged = np.empty(len(time))
    merged[order] = ordered[starts_run][np.cumsum(starts_run) - 1]
    return merged
