"""Trials whose cells have exactly the stated means, so that every statistic can be worked by hand."""

import numpy as np
import pandas as pd


def add_stage(trial, size, effects, export=None, **keywords):
    """Record `size` subjects, evenly over the subgroups in `effects` and the arms; extend the export.

    Each cell's outcomes have an SD of 1. Their mean is 0 under control, and the effect if treated.
    """
    first = 0 if export is None else len(export)
    rows = pd.DataFrame({"id": np.arange(first, first + size), "treatment": np.arange(size) % 2})
    rows["marker"] = np.array(list(effects))[np.arange(size) // 2 % len(effects)]
    noise = pd.Series(np.random.default_rng(first).normal(size=size))
    noise = noise.groupby([rows["marker"], rows["treatment"]]).transform(
        lambda cell: (cell - cell.mean()) / cell.std()
    )
    rows["outcome"] = noise + rows["treatment"] * rows["marker"].map(effects)
    trial.record(rows[["marker"]], rows["id"], treatment=rows["treatment"], **keywords)
    return pd.concat([export, rows], ignore_index=True)


def both(effect):
    return {"a": effect, "b": effect}
