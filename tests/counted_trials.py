"""Binary trials with exactly the given counts."""

import numpy as np
import pandas as pd

from skenrich import trial_outcomes


def counted_trial(events, sizes, propensity=None):
    """`events` is (stage, subgroup, arm), and `sizes` broadcasts to that. `x` foretells the events."""
    events = np.asarray(events)
    sizes = np.broadcast_to(sizes, events.shape)
    rows = [
        (stage + 1, group, arm, float(place < events[stage, group, arm]), place / size)
        for (stage, group, arm), size in np.ndenumerate(sizes)
        for place in range(size)
    ]
    table = pd.DataFrame(rows, columns=["stage", "group", "arm", "outcome", "x"])
    table["x"] += np.random.default_rng(0).normal(0, 0.2, len(table))
    y = trial_outcomes(table["outcome"], table["arm"], stage=table["stage"], propensity=propensity)
    return table[["group", "x"]], y
