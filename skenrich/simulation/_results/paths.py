"""The path of each trial through its looks, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skenrich._plan.evaluate import DECISIONS
from skenrich._typing import Array

MAX_PATHS = 12  # the most paths that a summary lists one by one
# A step is a bit mask of the populations kept, at most eight, or minus the decision that ended the trial.
_N_STEPS = 2**8 + len(DECISIONS) + 1
_ENDED = -len(DECISIONS)


def name_paths(steps: Sequence[Array], names: Sequence[Any]) -> pd.Categorical:
    """Return each trial's path through the looks as text, such as "S & F > S".

    `steps` has an array of codes for each look, with NaN once a trial has ended, and `names` are the
    populations' names. A trial that failed has no path.
    """
    codes = np.zeros(len(steps[0]), np.intp)
    paths: list[list[str]] = [[]]
    for step in steps:
        keys = codes * _N_STEPS + (np.nan_to_num(step, nan=_ENDED).astype(np.intp) - _ENDED)
        codes, found = pd.factorize(keys, sort=True)
        paths = [
            paths[key // _N_STEPS] + _name_step(key % _N_STEPS + _ENDED, names) for key in found
        ]
    texts = pd.Categorical([" > ".join(path) or None for path in paths])
    return pd.Categorical.from_codes(texts.codes[codes], texts.categories)


def retitle_path(path: str, titles: Mapping[str, str]) -> str:
    """Return the path with each population's name replaced by its title in a report."""
    steps = []
    for step in path.split(" > "):
        steps.append(" & ".join(titles.get(name, name) for name in step.split(" & ")))
    return " > ".join(steps)


def _name_step(step: int, names: Sequence[Any]) -> list[str]:
    if step == _ENDED:
        return []
    if step < 0:
        return [f"stop for {DECISIONS[-step]}"]
    return [" & ".join(str(name) for place, name in enumerate(names) if step >> place & 1)]
