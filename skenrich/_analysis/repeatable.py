"""Warnings for analyses that cannot be repeated.

The same data must give the same p-value, and a finished stage the same statistic at every look. Neither
may depend on a pipeline step that has seen the outcomes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.frames import as_table, take
from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._design.unwrap import Unwrapped
from skenrich._typing import Seed
from skenrich.learners._seeding import seeded
from skenrich.learners._supervised import describe_leak, leak_message


def warn_of_generator(random_state: Seed) -> None:
    """Warn if `random_state` is a generator, which gives other folds or bootstrap draws at every fit."""
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        warn(
            "random_state is a generator, which gives other folds at every fit. So the same data can "
            "give another p-value, and a finished stage's statistic can move between looks. Give a "
            "whole number, and fix it in the protocol."
        )


def warn_of_refitted_steps(design: Unwrapped, trial: Trial) -> None:
    """Warn if a pipeline now transforms Stage 1 differently than it did at the first look."""
    if is_quiet() or design.rule.stage == 2:
        return
    for name, step, X in _stage1_inputs(design, trial):
        if not _agree(_refitted(clone(step, safe=False), X, None), step.transform(X)):
            warn(
                f"The pipeline's step {listing([name])} was fitted again on later stages, so Stage 1 "
                "is read otherwise than at the first look, and its statistic can move. Fit the step "
                "once, on Stage 1, and wrap it in FrozenEstimator."
            )
            return


def warn_of_supervised_steps(design: Unwrapped, trial: Trial) -> None:
    """Warn if a pipeline step reads the outcomes though its tags do not say so.

    Such a step is found by fitting it with the outcomes and without them.
    """
    if is_quiet() or not design.steps or describe_leak(design.transformers) is not None:
        return
    early = trial.take(np.flatnonzero(trial.stage == 1))
    for _, step, X in _stage1_inputs(design, trial):
        blind = _refitted(seeded(step, 0), X, None)
        for y in (early.pack(), early.outcome):
            informed = _refitted(seeded(step, 0), X, y)
            if informed is None:
                continue
            # A step that draws its own random numbers differs from itself too.
            if not _agree(blind, informed) and _agree(informed, _refitted(seeded(step, 0), X, y)):
                warn(leak_message(type(step).__name__))
                return
            break


def _stage1_inputs(design: Unwrapped, trial: Trial) -> Iterator[tuple[str, Any, Any]]:
    """Yield each pipeline step's name, the step, and Stage 1's rows as they reach it."""
    X = take(trial.X.table, np.flatnonzero(trial.stage == 1))
    for name, step in design.steps:
        yield name, step, X
        X = step.transform(X)


def _refitted(step: Any, X: Any, y: Any) -> Any:
    """Fit a step on `X` and `y`, and return its transform of `X`, or None if that fails."""
    try:
        return step.fit(X, y).transform(X)
    except Exception:  # a user's step may fail in any way
        return None


def _agree(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return False
    tables = [pd.DataFrame(np.asarray(as_table(x), dtype=object)) for x in (first, second)]
    return bool(tables[0].equals(tables[1]))
