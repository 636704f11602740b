"""Cross-fitting, and the AIPW score φ that every tilt computation rests on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.model_selection import StratifiedKFold, check_cv
from sklearn.utils.parallel import Parallel, delayed

from skenrich._data.encoding import encode
from skenrich._data.frames import take
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import InsufficientDataError, quiet
from skenrich._data.settings import check_count, stream
from skenrich._subgroups.cells import contrast
from skenrich._typing import Array
from skenrich.learners._defaults import OutcomeRidge
from skenrich.learners._regression import Regression

T = TypeVar("T")

# Held-out sets with fewer subjects in an arm are scored without covariate adjustment.
_MIN_ADJUSTED_ARM = 10


class Split(NamedTuple):
    """Masks of the rows to train on, and of the rows to predict."""

    training: Array
    test: Array


@dataclass(frozen=True)
class Folds:
    """The subjects with outcomes, each in one fold. `rows` are their positions in `source`."""

    source: Any
    outcomes: Outcomes
    fold: Array
    rows: Array
    seed: int
    n_jobs: int | None

    @classmethod
    def split(
        cls, X: Any, outcomes: Outcomes, observed: Array, cv: Any, seed: int, n_jobs: int | None
    ) -> "Folds":
        """Assign folds. A whole-number `cv` balances arms and stages, and ignores row order."""
        rows = np.flatnonzero(observed)
        if isinstance(cv, Integral):
            rows = rows[content_order(take(X, rows), outcomes.take(rows), seed)]
            strata = 2 * outcomes.treatment[rows] + outcomes.stage[rows]
            fold = np.empty(len(rows), dtype=int)
            fold[np.argsort(strata, kind="stable")] = np.arange(len(rows)) % check_count(
                cv, "cv", 2
            )
        else:
            fold = _given_folds(cv, X, outcomes)[rows]
        return cls(X, outcomes.take(rows), fold, rows, seed, n_jobs)

    @cached_property
    def X(self) -> Any:
        """Their covariates."""
        return take(self.source, self.rows)

    def regression(self, learner: Any, default: Any, target: Array, role: str) -> Regression:
        """A learner bound to these subjects."""
        return Regression(
            learner, default, self.source, self.rows, target, role=role, seed=self.seed
        )

    def splits(self, *, staged: bool = False) -> list[Split]:
        """Each fold against the rest; or, if `staged`, with no Stage 2 row predicting Stage 1.

        Who is in Stage 2 depends on Stage 1's outcomes. A model trained on Stage 2 is therefore
        not independent of a held-out Stage 1 subject, and with a flexible learner that biases φ.
        Stage 2 always has all of Stage 1 to learn from, so two halves are enough for it.
        """
        early = (self.outcomes.stage == 1) | (not staged)
        tests = [early & (self.fold == fold) for fold in range(self.fold.max() + 1)]
        splits = [Split(early & ~test, test) for test in tests]
        splits += [Split(~test, test) for test in (~early & (self.fold % 2 == k) for k in (0, 1))]
        splits = [split for split in splits if split.test.any()]
        for arm, name in enumerate(("control", "treated")):
            members = self.outcomes.treatment == arm
            if not all((members & split.training).any() for split in splits):
                raise InsufficientDataError(
                    f"The {name} arm has {np.sum(members & early)} samples with outcomes"
                    f"{' in Stage 1' * staged}, and cv leaves none to train on in some fold. Use "
                    "more subjects, or ArmStratifiedKFold."
                )
        return splits

    def map(self, function: Callable[[Split], T], *, staged: bool = False) -> list[tuple[Split, T]]:
        """Call `function` on each split; return the splits with their results."""
        splits = self.splits(staged=staged)
        results = Parallel(self.n_jobs)(delayed(_quietly)(function, split) for split in splits)
        return list(zip(splits, results, strict=True))

    def outcome_means(self, learner: Any, *, staged: bool = False) -> Array:
        """Out-of-fold μ̂(d, x), with a column for each arm."""
        outcome, treatment = self.outcomes.outcome, self.outcomes.treatment
        regression = self.regression(learner, OutcomeRidge(), outcome, "outcome_learner")

        def predict(split: Split) -> Array:
            held_out = take(regression.X, np.flatnonzero(split.test))
            return regression.fit_arms(treatment, split.training).predict_prepared(held_out)

        means = np.empty((len(outcome), 2))
        for split, predictions in self.map(predict, staged=staged):
            means[split.test] = predictions
        return means


def residuals(outcomes: Outcomes, means: Array) -> Array:
    """Y − μ̂(D, x)."""
    return np.asarray(outcomes.outcome - np.where(outcomes.treatment, means[:, 1], means[:, 0]))


def aipw_scores(outcomes: Outcomes, means: Array) -> Array:
    """φ: with the known propensity, its mean given x is τ(x) whatever the outcome model."""
    signed = np.where(outcomes.treatment, outcomes.propensity, outcomes.propensity - 1)
    return np.asarray(contrast(means) + residuals(outcomes, means) / signed)


def held_out_scores(X: Any, outcomes: Outcomes, strata: Array | None) -> Array:
    """φ from these rows alone, so that candidates in a search are judged by the same φ."""
    treatment = outcomes.treatment
    if strata is None and min(treatment.sum(), (~treatment).sum()) >= _MIN_ADJUSTED_ARM:
        with quiet():
            folds = Folds.split(encode(X, lenient=True), outcomes, np.ones(len(outcomes)), 5, 0, 1)
        means = np.empty((len(outcomes), 2))
        means[folds.rows] = folds.outcome_means(None)
    else:
        means = np.full((len(outcomes), 2), outcomes.outcome.mean())
        for groups in (np.zeros(len(outcomes), int), strata):
            means = means if groups is None else _means_of_others(outcomes, groups, means)
    return aipw_scores(outcomes, means)


def _means_of_others(outcomes: Outcomes, groups: Array, fallback: Array) -> Array:
    """Each arm's mean among the other subjects of the same group, where there are any."""
    means = fallback.copy()
    for arm, own in enumerate((~outcomes.treatment, outcomes.treatment)):
        count = np.bincount(groups, own)[groups] - own
        total = np.bincount(groups, own * outcomes.outcome)[groups] - own * outcomes.outcome
        np.divide(total, count, out=means[:, arm], where=count > 0)
    return means


def content_order(X: Any, outcomes: Outcomes, seed: int) -> Array:
    """A shuffle that depends on the seed and on what the rows hold, but not on their order."""
    with quiet():
        matrix = encode(X, lenient=True)
    key = np.zeros(len(matrix))
    for position, values in enumerate(matrix.T):
        key += np.sqrt(2 + np.pi * position) * values
    order = np.argsort(key)
    if not np.diff(key[order]).all():
        order = np.lexsort([outcomes.outcome, outcomes.treatment, outcomes.stage, key])
    return np.asarray(stream(seed, 0).permutation(order))


def _given_folds(cv: Any, X: Any, outcomes: Outcomes) -> Array:
    splitter = check_cv(cv)
    y = outcomes.treatment if isinstance(splitter, StratifiedKFold) else outcomes.pack()
    fold, times = np.zeros(len(outcomes), dtype=int), np.zeros(len(outcomes), dtype=int)
    for index, (_, test) in enumerate(splitter.split(X, y)):
        fold[test] = index
        times[test] += 1
    if (times != 1).any():
        raise ValueError("cv must hold out every row exactly once, as k-fold splitters do.")
    return fold


def _quietly(function: Callable[[Split], T], split: Split) -> T:
    """Within folds, labels unseen in training are routine; the fit on all rows gives warnings."""
    with quiet():
        return function(split)
