"""A trial of three small stages, whose candidates and outcomes follow from their ids."""

import numpy as np
import pandas as pd

from skenrich import Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner

STAGE_SIZE = 24
PROTOCOL = TrialProtocol(
    ClaimDesigner(subgroup="marker", looks=[1 / 3, 2 / 3]), n_subjects=3 * STAGE_SIZE, block_size=4
)


def candidates(ids):
    return pd.DataFrame({"marker": ["positive" if number % 2 else "negative" for number in ids]})


def screen(trial, ids):
    return trial.screen(candidates(ids), list(ids))


def outcomes(trial):
    enrolled = trial.log.query("accepted")
    ids = enrolled["id"].to_numpy(int)
    gain = enrolled["treatment"].to_numpy(float) * (ids % 2)
    return pd.DataFrame({"id": ids, "outcome": np.sin(ids**2) + gain})


def fill(trial):
    first = len(trial.log)
    screen(trial, range(first, first + 3 * STAGE_SIZE))
    return trial


def at_stage(path, stage):
    """With that stage full."""
    trial = fill(Trial.start(PROTOCOL, path, random_state=0))
    while trial.stage < stage:
        fill(trial.advance(trial.look(outcomes(trial))))
    return trial
