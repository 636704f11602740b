"""Candidates and outcomes that follow from their numbers, and small trials to enter them in."""

import numpy as np
import pandas as pd

from skenrich import Trial, TrialProtocol
from skenrich.confirmatory import SelectionDesigner

SIZE = 40  # of a stage
_RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "marker": ["pos", "neg"] * 300,
        "site": _RNG.choice(["North", "South"], 600),
        "crp": _RNG.gamma(4, 400, 600).round(2),
    }
)
NOISE = _RNG.normal(size=600)
WAIT = np.ceil(_RNG.exponential(60, 600))
ENTRY = pd.Series(pd.date_range("2027-01-04", periods=600))
FAMILY = {"pos": "pos", "all": "baseline"}
KEEP_ALL = SelectionDesigner(
    subgroup="marker", populations=FAMILY, thresholds=-9, measure="statistic"
)
KEEP_POSITIVES = SelectionDesigner(
    subgroup="marker", populations=FAMILY, thresholds={"all": 99}, measure="statistic"
)


def start(folder, design=KEEP_ALL, analysis=None, name="trial", **settings):
    settings = {"n_subjects": 2 * SIZE, "block_size": 4} | settings
    return Trial.start(TrialProtocol(design, analysis, **settings), folder / name, random_state=0)


def screen(trial, first, last, *, dated=False):
    date = ENTRY[first:last] if dated else None
    return trial.screen(PEOPLE[first:last], range(first, last), date=date)


def outcomes(trial):
    enrolled = trial.log.query("accepted")
    numbers = enrolled["id"].to_numpy(int)
    gain = 0.8 * enrolled["treatment"].to_numpy(float)
    return pd.DataFrame({"id": enrolled["id"].to_numpy(), "outcome": NOISE[numbers] + gain})


def follow_up(trial, cut_off, wait=WAIT):
    numbers = trial.log.query("accepted")["id"].to_numpy(int)
    end = (ENTRY + pd.to_timedelta(wait, "D"))[numbers].reset_index(drop=True)
    cut_off = pd.Timestamp(cut_off)
    return pd.DataFrame({"id": numbers, "date": end.clip(upper=cut_off), "event": end <= cut_off})


def at_first_look(folder, *parts, **settings):
    trial = start(folder, *parts, **settings)
    screen(trial, 0, SIZE, dated=settings.get("endpoint") == "survival")
    return trial


def in_stage_two(folder, *parts, **settings):
    trial = at_first_look(folder, *parts, **settings)
    return trial.advance(trial.look(outcomes(trial)))


def numbers_of(outcome):
    """The numbers of a look's or a result's table."""
    return pd.DataFrame(outcome.summary()).select_dtypes("number").to_numpy()
