"""A few short hashes of the outcomes that a look saw, to tell later whether they are still there.

While outcomes are pending, means cannot say whether a look went by the final outcome or by an early
reading of it. Each mark has two bytes, which many values share, and names no subject.
"""

from collections.abc import Sequence

import numpy as np
from pandas.util import hash_array

from skenrich._data.outcomes import Outcomes
from skenrich._typing import Array

_N_MARKS = 24
# The share of marks that must be found again. It is below 1 because outcomes may have been corrected.
_ENOUGH = 0.8


def marks_of(outcomes: Outcomes) -> list[int]:
    """Return up to `_N_MARKS` two-byte hashes of the outcomes that a look saw.

    The list is empty for ready-made scores. It is also empty if the outcomes are not event times and
    none was pending, since their means then identify them.
    """
    if outcomes.times is None and (outcomes.kind or not np.isnan(outcomes.outcome).any()):
        return []
    return [int(mark) for mark in np.unique(_hashes(outcomes))[:_N_MARKS] % 2**16]


def has_marks(outcomes: Outcomes, marks: Sequence[int]) -> bool:
    """Return whether enough of the `marks` from an earlier look are found among these outcomes."""
    return not marks or bool(np.isin(marks, _hashes(outcomes) % 2**16).mean() >= _ENOUGH)


def _hashes(outcomes: Outcomes) -> Array:
    """Hash each settled outcome, rounded to about four digits, together with its arm and stage.

    Missing outcomes and censored times are not settled, and are left out.
    """
    values = outcomes.outcome
    if outcomes.times is not None:
        values = np.where(outcomes.times.event, outcomes.times.time, np.nan)
    is_settled = ~np.isnan(values)
    fraction, exponent = np.frexp(values[is_settled])
    cell = 2 * outcomes.stage[is_settled].astype(np.int64) + outcomes.treatment[is_settled]
    return np.asarray(
        hash_array((cell * 4096 + exponent) * 2**16 + np.round(fraction * 9973).astype(int))
    )
