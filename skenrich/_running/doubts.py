"""Signs that an export of dates is not what it seems. None is proof, so a user may confirm it."""

import numpy as np
from scipy.stats import fisher_exact

from skenrich._running.dates import Clock
from skenrich._running.export import Export
from skenrich._typing import Array

# Last contacts gather where follow-up ends: within this share of its length.
_NEAR = 0.15
_REVERSED_ODDS = 4.0
_REVERSED_CHANCE = 1e-4
_FEWEST_LEFT_BEHIND = 5
# With so many still followed, the last of them is seen within this share of the trial's length.
_LONGEST_SILENCE = 0.1


def doubts_of(
    export: Export, entry: Array, cut_off: float, horizon: float, clock: Clock
) -> list[str]:
    """A sentence for each."""
    assert export.event is not None
    is_known = ~np.isnan(export.value)
    if not is_known.any():
        return []
    dates = export.value[is_known]
    event = export.event[is_known]
    time = dates - entry[is_known]
    length = dates.max() - entry.min()
    is_recent = dates >= dates.max() - _NEAR * length
    is_at_horizon = (time >= horizon) & (time <= (1 + _NEAR) * horizon)
    doubts = _if_reversed(event, is_recent, "the cut-off")
    doubts = doubts or _if_reversed(event, is_at_horizon, "the horizon")
    n_followed = np.sum(is_recent & ~event & ~export.is_lost[is_known] & (time < horizon))
    if n_followed >= _FEWEST_LEFT_BEHIND and cut_off - dates.max() > _LONGEST_SILENCE * length:
        doubts.append(
            f"The cut-off is {clock.show(cut_off)}, but no date in outcomes is after "
            f"{clock.show(dates.max())}, when {n_followed:,} subjects were still followed. The export "
            "seems old, or its date wrong."
        )
    return doubts


def _if_reversed(event: Array, is_near: Array, end: str) -> list[str]:
    counts = np.bincount(2 * event + is_near, minlength=4).reshape(2, 2)
    test = fisher_exact(counts, alternative="greater")
    if not (test.pvalue < _REVERSED_CHANCE and test.statistic > _REVERSED_ODDS):
        return []
    return [
        f"The event flag seems reversed: {counts[1, 1]:,} of {counts[1].sum():,} events are near {end}, "
        f"but only {counts[0, 1]:,} of {counts[0].sum():,} last contacts. If 1 means censored, name "
        "the column with censored=."
    ]
