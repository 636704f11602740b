"""What the benchmarks share. Run each from the project's root: python tests/benchmarks/NAME.py."""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from skenrich import EnrichmentWarning

sys.path.append(str(Path(__file__).parents[1]))  # for what they share with the tests
threadpool_limits(1)
warnings.simplefilter("ignore", EnrichmentWarning)


def best_times(*functions, repeats=5, clock=time.perf_counter):
    """The shortest time of each function. They take turns, so that all meet the same load."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, record in zip(functions, times, strict=True):
            start = clock()
            function()
            record.append(clock() - start)
    return [min(record) for record in times]


def peak_megabytes(function):
    """The most memory that a call allocates at once, and its result."""
    tracemalloc.start()
    result = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6, result
