"""The same data must give the same p-value, and a finished stage the same statistic at every look."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.frames import as_table, take
from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._design.unwrap import Unwrapped
from skenrich._typing import Seed


def fixed_seed(random_state: Seed) -> Seed:
    """An analysis without a seed takes the same one every time."""
    return 0 if random_state is None else random_state


def warn_of_generator(random_state: Seed) -> None:
    """For an analysis that draws folds or reruns: a generator moves on with every fit."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        warn(
            "random_state is a generator, which gives other folds at every fit. So the same data can "
            "give another p-value, and a finished stage's statistic can move between looks. Give a "
            "whole number, and fix it in the protocol."
        )


def warn_of_refitted_steps(design: Unwrapped, trial: Trial) -> None:
    """Say so if a pipeline now reads Stage 1 otherwise than it did at the first look."""
    if is_quiet() or design.rule.stage == 2:
        return
    X = take(trial.X.table, np.flatnonzero(trial.stage == 1))
    for name, step in design.steps:
        now = step.transform(X)
        try:
            is_same = _agree(clone(step).fit(X, None).transform(X), now)
        except Exception:  # a user's step may fail in any way; it then cannot be vouched for
            is_same = False
        if not is_same:
            warn(
                f"The pipeline's step {listing([name])} was fitted again on later stages, so Stage 1 "
                "is read otherwise than at the first look, and its statistic can move. Fit the step "
                "once, on Stage 1, and wrap it in FrozenEstimator."
            )
            return
        X = now


def _agree(first: Any, second: Any) -> bool:
    tables = [pd.DataFrame(np.asarray(as_table(x), dtype=object)) for x in (first, second)]
    return bool(tables[0].equals(tables[1]))
