"""The weights of the `weighted` estimand. None has seen its subject's outcome, or any later one.

The variance of the weighted mean is Σ h² (φ − estimate)² / (Σ h)², times n / (n − 1) at Kish's
effective size. docs/method.md gives h.
"""

from typing import Any

import numpy as np

from skenrich._data.problems import quiet
from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.arms import by_arm
from skenrich._tilt.fitting.automatic import calibration_slope, detectable_effect
from skenrich._tilt.fitting.effects import borrows, effects_from, is_calibrated
from skenrich._typing import Array
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._borrowing import expected_before_data, is_pair
from skenrich.learners._crossfit import scores_of
from skenrich.learners._folds import Folds
from skenrich.learners._regression import Regression

_MAX_BLOCKS = 8
_MIN_BLOCK = 25
# The least weight, as a share of δ. It keeps the target an average, with no negative part.
_FLOOR = 0.05
_MIN_TRAINING_ARM = 10
# With earlier evidence, the first blocks' weights are not far behind the last ones'.
_RISE_IF_BORROWING = 0.5
# The size of the opening block, which gives the scores' SD for scaling an earlier model's predictions.
_OPENING = 30
# The number of Stage 1 subjects that suffices to find the mean prediction at baseline.
_N_BASELINE = 150


def assign_blocks(stage: Array) -> Array:
    """Return each row's block number. Rows must be in random order, and no block spans two stages."""
    size = max(len(stage) / _MAX_BLOCKS, _MIN_BLOCK)
    block = np.empty(len(stage), int)
    start = 0
    for number in range(1, int(stage.max()) + 1):
        rows = np.flatnonzero(stage == number)
        count = max(round(len(rows) / size), 1)
        block[rows] = start + np.arange(len(rows)) * count // max(len(rows), 1)
        start += count
    return block


def blocks_for(stage: Array, cate_learner: Any) -> Array:
    """Return each row's block number, with a short opening block if the learner borrows from a model.

    Such a learner needs only the scores' SD to put the earlier model's predictions in this trial's units.
    """
    block = assign_blocks(stage)
    first = np.flatnonzero(block == 0)
    if (
        not borrows(cate_learner)
        or is_pair(cate_learner.earlier)
        or len(first) < _OPENING + _MIN_BLOCK
    ):
        return block
    block += 1
    block[first[:_OPENING]] = 0
    return block


def benefit_weights(
    folds: Folds, block: Array, cate_learner: Any, outcome_learner: Any, direction: int
) -> Array:
    """Return each subject's weight h, from the benefit that the earlier blocks predict for them.

    Before scaling, h = max(1 + g / δ, 0.05), where g is the predicted benefit beyond the baseline mean,
    and δ is `detectable_effect`. Each block is scaled to a mean square of one, and then by 1 + the share
    of subjects before it (half that share when borrowing). `block` and h have shape (subject,).
    """
    trial = folds.trial
    weights = np.ones(len(block))
    cate_learner = ModelAveragingRegressor() if cate_learner is None else cate_learner
    earlier = {number: block < number for number in range(1, int(block.max()) + 1)}
    earlier = {k: rows for k, rows in earlier.items() if _can_learn_from(trial, rows)}
    baseline = np.flatnonzero(trial.stage == 1)[:_N_BASELINE]
    rise = 1.0
    if borrows(cate_learner):  # earlier evidence weights the blocks with nothing to learn from
        expected = expected_before_data(cate_learner, trial)
        gain = direction * (expected - expected[baseline].mean())
        weights = np.maximum(1 + gain / detectable_effect(1.0, len(block)), _FLOOR)
        rise = _RISE_IF_BORROWING
    if earlier:
        trainings = list(earlier.values())
        scores = _training_scores(folds, outcome_learner, trainings)
        honest = np.full(len(block), np.nan)
        wanted = [np.concatenate([baseline, np.flatnonzero(block == number)]) for number in earlier]
        effects = effects_from(cate_learner, folds, scores, trainings, wanted)
        for (number, training), own, predicted in zip(
            earlier.items(), scores, effects, strict=True
        ):
            level = predicted[: len(baseline)].mean()
            effect = predicted[len(baseline) :]
            rows = block == number
            slope = 1.0
            if not is_calibrated(cate_learner):
                tested = ~np.isnan(honest)
                slope = calibration_slope(honest[tested], own[tested])
                honest[rows] = effect - effect.mean()
            # δ stands in for the mean effect. Its estimate would cost power on a flat effect.
            gain = direction * slope * (effect - level)
            weights[rows] = np.maximum(
                1 + gain / detectable_effect(own[training].std(), len(block)), _FLOOR
            )
    # The sum of squares is now fixed in advance, which the martingale limit needs. Later blocks
    # count for more, as their weights have learned from more subjects.
    sizes = np.bincount(block)
    scale = (1 + rise * (sizes.cumsum() - sizes) / len(block)) / np.sqrt(
        np.bincount(block, weights**2) / sizes
    )
    return np.asarray(weights * scale[block])


def _can_learn_from(trial: Trial, rows: Array) -> bool:
    outcome = trial.outcome[rows]
    n_treated = int(trial.treatment[rows].sum())
    return min(n_treated, len(outcome) - n_treated) >= _MIN_TRAINING_ARM and bool(np.ptp(outcome))


def _training_scores(folds: Folds, learner: Any, trainings: list[Array]) -> Array:
    """Return AIPW scores of shape (training, subject), each row from a model of its training mask alone.

    The outcome model does not see the arm, so ridge may predict its own rows. A user's learner could
    overfit them, so it predicts each half from the other.
    """
    trial = folds.trial
    regression = Regression.bind(
        learner, fit_ridge, trial.X, trial.outcome, "outcome_learner", folds.seed
    )
    odd = np.arange(len(trial)) % 2 == 1
    tasks = [[rows] if learner is None else [rows & odd, rows & ~odd] for rows in trainings]
    means = np.zeros((len(tasks), len(trial)))
    with quiet():
        for mean, training, model in zip(
            means, trainings, regression.fit(tasks, folds.n_jobs), strict=True
        ):
            rows = training.nonzero()[0]
            predicted = model.predict(trial.X, rows)
            mean[rows] = np.where(odd[rows], predicted[:, -1], predicted[:, 0])
    return scores_of(trial, by_arm(means, means))
