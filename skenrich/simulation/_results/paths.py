"""The path of each trial through its looks, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skenrich._plan.evaluate import DECISIONS
from skenrich._typing import Array

MAX_PATHS = 12  # that a summary lists one by one
# A step is a set of at most eight populations, or minus the decision that ended the trial.
_N_STEPS = 2**8 + len(DECISIONS) + 1
_ENDED = -len(DECISIONS)


def name_paths(steps: Sequence[Array], names: Sequence[Any]) -> pd.Categorical:
    """From each look's step, which is NaN once a trial has ended. A trial that failed has no path."""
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
    """The same path, with each population as a report calls it."""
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
