"""Covariate shifts between stages, which show who was enrolled when a design has no strata."""

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.frames import column, name_column
from skenrich._data.trial import Trial

_N_SHIFTS = 6


def covariate_shifts(trial: Trial) -> dict[str, list[float]]:
    """Return each stage's mean or share, for the few covariates that moved most SDs from Stage 1."""
    encoder, matrix, _, _ = trial.X.encoding
    sources = encoder.sources()
    early = trial.stage == 1
    if not sources or early.all():
        return {}
    spread = matrix.std(axis=0)
    change = (~early / np.sum(~early) - early / early.sum()) @ matrix
    moved = np.abs(change) / np.where(spread > 0, spread, np.inf)
    shifts = {}
    taken = set()
    for encoded in np.argsort(-moved, kind="stable").tolist():
        position = sources[encoded]
        place = encoded - sources.index(position)
        if position in taken or (place and position not in encoder.levels):
            continue
        name = name_column(trial.X.names[position])
        if position in encoder.levels:
            label = encoder.levels[position].common[place]
            title = f"{name}: share {'missing' if label is None else label}"
            values = matrix[:, encoded]
        else:  # the matrix has gaps filled in
            title = f"{name}: mean"
            values = read_numbers(column(trial.X.table, position), name)
        shifts[title] = pd.Series(values).groupby(trial.stage).mean().tolist()
        taken.add(position)
        if len(shifts) == _N_SHIFTS:
            break
    return shifts
