"""Refusing a study that is too large, before it has taken much time or memory."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from skenrich._data.settings import MAX_DRAWN_SUBJECTS, check_count
from skenrich.simulation._study import Chunk, Study

# For each trial: the columns that every table has, and the working arrays of a summary.
_LEAST_ROW_BYTES = 42
_WORKING_BYTES = 33
# Where Linux gives a container's limit on memory, in each version of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_drawn_subjects(study: Study) -> None:
    """Raise if a trial could have too many subjects to draw one by one."""
    check_count(sum(study.sizes), "n_subjects, drawn one by one,", 2, MAX_DRAWN_SUBJECTS)
    monitor = study.monitor
    if monitor is None or monitor.target_power is None:
        return
    largest = sum(study.sizes[:-1]) + math.floor(monitor.max_increase * study.sizes[-1])
    if largest > MAX_DRAWN_SUBJECTS:
        raise ValueError(
            f"With max_increase={monitor.max_increase:g}, a trial could grow to {largest:,} "
            f"subjects, over the limit of {MAX_DRAWN_SUBJECTS:,} for those drawn one by one. Lower "
            "max_increase or n_subjects."
        )


def require_memory(n_trials: int, chunks: Sequence[Chunk]) -> None:
    """Raise unless there is room for a table of all the trials, for each of these first chunks."""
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
