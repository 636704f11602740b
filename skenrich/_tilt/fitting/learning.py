"""Learning the utility g(x) from the stages so far, in sample and out of fold."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import quiet, warn
from skenrich._kernels.forms import Kernel
from skenrich._kernels.lasso import fit_lasso, fit_spread
from skenrich._stats.arms import effect_variance, residuals
from skenrich._stats.cells import Cells
from skenrich._tilt.fitting.automatic import calibration_slope
from skenrich._tilt.fitting.calibration import carry_over
from skenrich._tilt.fitting.effects import fit_effect, is_calibrated
from skenrich._tilt.fitting.surfaces import Surfaces, Utility, floored_variances
from skenrich._typing import Array
from skenrich.learners._crossfit import outcome_means, scores_of
from skenrich.learners._folds import Folds
from skenrich.learners._regression import Regression, arms

# σ̂²(d, x) stays above this share of the arm's mean squared residual, since g divides by it.
_VARIANCE_FLOOR = 0.05
_ROWS_PER_COLUMN = 10


class Learners(NamedTuple):
    """The learners of the CATE, the outcome and the variance.

    None stands for ridge regression for the outcome, and otherwise for the matching kernel.
    """

    cate: Any = None
    outcome: Any = None
    variance: Any = None
    effect_kernel: Kernel = fit_lasso
    variance_kernel: Kernel = fit_spread


class HeldOutFits(NamedTuple):
    """The fitted surfaces, and for each Stage 1 subject what a new candidate like them would get.

    Every stage trains the surfaces, but only Stage 1 stands for the candidates to come.
    """

    surfaces: Surfaces
    # The out-of-fold utility, moved to the scale of the final model.
    utility: Array
    fold_utility: Array  # as the folds gave it, so free of the subject's own outcome
    scores: Array
    variance: Array
    benefit: Array  # the expected benefit beyond the mean, in ascending order of `fold_utility`
    cross_fitted: bool
    all_scores: Array
    level: float  # the effect in the baseline population, estimated from all the stages


def learn(folds: Folds, utility: Utility, learners: Learners, automatic: bool) -> HeldOutFits:
    """Fit the CATE and the variances on all subjects, and again without each fold where that is needed."""
    trial = folds.trial
    X = trial.X
    splits = folds.splits()
    means = outcome_means(folds, learners.outcome, splits)
    early = trial.stage == 1
    # After enriched stages, Stage 1 is too small a part to show the next one's effect by itself.
    calibrated = automatic or not early.all()
    # A posterior mean in a few columns treats its own subjects as it will treat new ones.
    trusted = automatic and is_calibrated(learners.cate) and learners.variance is None
    if trusted and _ROWS_PER_COLUMN * X.encoding.matrix.shape[1] <= len(X):
        splits = []
    trainings = [split.training for split in splits]
    scores = scores_of(trial, means)
    squares = residuals(trial.outcome, trial.treatment, means) ** 2
    cate_learner, effects = fit_effect(
        learners.cate, learners.effect_kernel, learners.outcome, folds, scores, trainings
    )
    spread = Regression.bind(
        learners.variance, learners.variance_kernel, X, squares, "variance_learner", folds.seed
    )
    masks = [np.ones(len(trial), bool)]
    if utility.needs_variance:  # the folds' variances matter only through the utility
        masks += trainings
    model, *others = spread.fit([arms(trial.treatment, rows) for rows in masks], folds.n_jobs)
    floor = _variance_floor(trial, squares)

    surfaces = Surfaces(cate_learner, model, floor)
    variances = surfaces.compact_variances(X)
    effect = surfaces.effect(X)
    final, propensity = utility(effect, variances, X)
    raw = final.copy()
    carried = final.copy()
    honest = effect - effect.mean()
    with quiet():
        for index, split in enumerate(splits):
            training = split.training.nonzero()[0]
            held = split.test.nonzero()[0]
            spreads = floored_variances(others[index], floor, X) if others else variances
            values = utility(effects[index], spreads, X)[0]
            raw[held] = own = values[held]
            # Each fold's model has its own level, which says nothing of who benefits.
            if calibrated:
                raw[held] = own - values.mean()
                honest[held] = effects[index][held] - effects[index].mean()
            carried[held] = carry_over(own, values[training], final[training], final[held])
    expected = np.zeros(len(final))
    if calibrated:
        expected = honest * (
            1.0 if is_calibrated(learners.cate) else calibration_slope(honest, scores)
        )
    shift = expected[early].mean() - expected.mean()
    return HeldOutFits(
        surfaces,
        carried[early],
        raw[early],
        scores[early],
        effect_variance(variances, propensity)[early],
        utility.direction * (expected - shift)[early][np.argsort(raw[early])],
        bool(splits) and bool(early.all()),
        scores,
        float(scores.mean() + shift),
    )


def _variance_floor(outcomes: Outcomes, squares: Array) -> Array:
    """Return the least variance that the model may predict in each arm, with shape (2,)."""
    mean_square = np.bincount(outcomes.treatment, squares) / np.bincount(outcomes.treatment)
    floor = np.maximum(_VARIANCE_FLOOR * mean_square, 1e-12 * outcomes.outcome.var())
    return np.asarray(np.maximum(floor, borrowed_variance(outcomes)))


def borrowed_variance(outcomes: Outcomes) -> Array:
    """Return, by arm, a shrunken variance if its outcome is constant (with a warning), and else zero."""
    sides = outcomes.outcome[~outcomes.treatment], outcomes.outcome[outcomes.treatment]
    constant = np.array([side.min() == side.max() for side in sides])
    if not constant.any():
        return np.zeros(2)
    cells = Cells.from_rows(outcomes.treatment.astype(int), outcomes.outcome, 1)
    warn(
        f"The outcome has zero variance (no events, say) in the "
        f"{'treated' if constant[1] else 'control'} arm. That variance is shrunk towards the "
        "overall variance."
    )
    return np.asarray(constant * cells.variance()[0, 0])
