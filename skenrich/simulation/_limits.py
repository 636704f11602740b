"""Refusing a study that is too large, before it has taken much time or memory."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from skenrich._data.settings import MAX_DRAWN_SUBJECTS, check_count
from skenrich._plan.plan import AnalysisPlan
from skenrich.simulation._engines.columns import Chunk

# Bytes per trial: for the columns that every table has, and for the working arrays of a summary.
_LEAST_ROW_BYTES = 42
_WORKING_BYTES = 33
# Where Linux gives a container's limit on memory, in each version of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_drawn_subjects(plan: AnalysisPlan) -> None:
    """Raise if a trial could have too many subjects to draw one by one."""
    check_count(sum(plan.sizes), "n_subjects, drawn one by one,", 2, MAX_DRAWN_SUBJECTS)
    if plan.sequential is not None and plan.most_subjects > MAX_DRAWN_SUBJECTS:
        raise ValueError(
            f"With max_increase={plan.sequential.rules.max_increase:g}, a trial could grow to "
            f"{plan.most_subjects:,} "
            f"subjects, over the limit of {MAX_DRAWN_SUBJECTS:,} for those drawn one by one. Lower "
            "max_increase or n_subjects."
        )


def require_memory(n_trials: int, chunks: Sequence[Chunk]) -> None:
    """Raise unless the results of `n_trials` trials fit in memory.

    `chunks` holds the first chunk of each design, whose columns give the bytes that a trial needs.
    """
    trial_bytes = _WORKING_BYTES
    for chunk in chunks:
        sizes = [1 if values.dtype == bool else 8 for values in chunk.columns.values()]
        trial_bytes += max(sum(sizes), _LEAST_ROW_BYTES)
    needed = n_trials * trial_bytes
    if not _has_room(needed):
        raise ValueError(
            f"n_trials={n_trials:,} needs about {needed / 1e9:.2g} GB for its results, at "
            f"{trial_bytes} bytes a trial, which is over the limit on memory here. Run fewer "
            "trials, or several studies with different seeds."
        )


def _has_room(n_bytes: int) -> bool:
    # A container grants any request, and kills the process once the pages are used.
    if n_bytes > _container_limit():
        return False
    try:
        np.empty(n_bytes, np.uint8)  # pages that are never touched cost nothing
    except MemoryError:
        return False
    return True


def _container_limit() -> float:
    for path in _CONTAINER_LIMITS:
        try:
            return int(Path(path).read_text(encoding="ascii"))
        except (OSError, ValueError):  # another system, or "max"
            continue
    return math.inf
