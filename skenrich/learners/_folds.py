"""The folds of cross-fitting: who is in which fold, and which rows may predict which."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import (
    RepeatedStratifiedKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
    check_cv,
)

from skenrich._data.problems import InsufficientDataError
from skenrich._data.settings import check_count, entropy
from skenrich._data.trial import Trial
from skenrich._stats.randomisation import shuffle
from skenrich._typing import Array, Seed
from skenrich.learners._seeding import seeded

_STRATIFIED = (RepeatedStratifiedKFold, StratifiedKFold, StratifiedShuffleSplit)


class Folding(NamedTuple):
    """The checked settings of a cross-fit."""

    cv: Any
    seed: int
    n_jobs: int | None

    @classmethod
    def of(cls, cv: Any, random_state: Seed, n_jobs: int | None) -> "Folding":
        """Check the settings, seed a splitter that has no seed, and list a generator's one-off splits."""
        seed = entropy(random_state)
        if isinstance(cv, Real):
            cv = check_count(cv, "cv", 2)
        elif isinstance(cv, Iterator):
            cv = list(cv)
        elif random_state is not None and getattr(cv, "random_state", 0) is None:
            cv = seeded(cv, seed)
        return cls(cv, seed, n_jobs)


class Split(NamedTuple):
    """Masks of the rows to train on, and of the rows to predict."""

    training: Array
    test: Array


class Folds(NamedTuple):
    """The subjects with outcomes, each in one fold. `rows` are their positions in the whole trial."""

    trial: Trial
    fold: Array
    rows: Array
    seed: int
    n_jobs: int | None

    @classmethod
    def split(cls, trial: Trial, observed: Array, folding: Folding) -> "Folds":
        """Assign folds. A whole-number `cv` balances arms and stages, and ignores row order."""
        cv, seed, n_jobs = folding
        rows = observed.nonzero()[0]
        if isinstance(cv, int):
            rows = content_order(trial, rows, seed)
            by_arm_and_stage = np.lexsort([trial.stage[rows], trial.treatment[rows]])
            fold = np.empty(len(rows), np.min_scalar_type(cv))
            fold[by_arm_and_stage] = np.arange(len(rows)) % cv
        else:
            fold = _given_folds(cv, trial)[rows]
        return cls(trial.take(rows), fold, rows, seed, n_jobs)

    def splits(self, *, staged: bool = False, first: int = 1) -> list[Split]:
        """Return the splits that predict each fold from the rest; if `staged`, never from a later stage.

        Who is in a later stage depends on the earlier outcomes. A model trained on that stage is
        therefore not independent of an earlier held-out subject, and with a flexible learner that
        biases φ. A later stage has all the earlier ones to learn from, so two halves are enough.
        Stages before the `first` are not predicted.
        """
        stage = self.trial.stage if staged else np.ones_like(self.trial.stage)
        splits = []
        for number in range(first, int(stage.max()) + 1):
            own = stage == number
            so_far = stage <= number
            fold = self.fold if number == 1 else self.fold & 1
            for label in np.bincount(fold[own]).nonzero()[0].tolist():
                test = own & (fold == label)
                splits.append(Split(so_far & ~test, test))
        treated = self.trial.treatment
        for name, members in (("control", ~treated), ("treated", treated)):
            if not all(split.training.dot(members) for split in splits):
                raise InsufficientDataError(
                    f"The {name} arm has {np.sum(members & (stage == 1))} samples with outcomes"
                    f"{' in Stage 1' if staged else ''}, and cv leaves none to train on in some fold. Use "
                    "more subjects, or ArmStratifiedKFold."
                )
        return splits


def content_order(trial: Trial, rows: Array, seed: int) -> Array:
    """Return `rows` in a shuffled order that depends on the seed and their contents, not their order."""
    # Subjects who are left out must not move the order through the medians that fill gaps.
    X = trial.X if len(rows) == len(trial) else trial.X.apart(rows)
    matrix = X.own_matrix
    weights = np.sqrt(2 + np.pi * np.arange(matrix.shape[1]))
    # In this layout the columns are added in turn, so equal rows get exactly equal keys.
    key = np.multiply(matrix.T, weights[:, None], order="C").sum(axis=0)
    order = key.argsort()
    ordered = key[order]
    if np.count_nonzero(ordered[1:] == ordered[:-1]):
        order = np.lexsort([trial.outcome[rows], trial.treatment[rows], trial.stage[rows], key])
    return np.asarray(rows[shuffle(order, seed, 0)])


def _given_folds(cv: Any, trial: Trial) -> Array:
    """Return each row's fold under a user's splitter, which must hold out every row exactly once."""
    splitter = check_cv(cv)
    X = trial.X.table
    try:
        y = trial.treatment if isinstance(splitter, _STRATIFIED) else trial.pack()
        splits = list(splitter.split(X, y))
    except (TypeError, ValueError):  # another library's splitter may also want class labels
        splits = list(splitter.split(X, trial.treatment.astype(int)))
    if not splits:
        raise ValueError("cv gives no splits. A generator runs once: make it a list to fit again.")
    fold = np.zeros(len(trial), dtype=int)
    times = np.zeros(len(trial), dtype=int)
    for index, (_, test) in enumerate(splits):
        fold[test] = index
        times[test] += 1
    if (times != 1).any():
        raise ValueError(
            "cv must hold out every row exactly once, as k-fold splitters do; this one holds rows "
            f"out {times.min()} to {times.max()} times. For a repeated splitter, set n_repeats=1."
        )
    return fold
