"""Finding the columns of X that drive the loss of outcomes.

Inverse probability weighting shrinks its slopes, so that many columns do not make the weights noisy.
That would also shrink away the one slope that matters. A column that is found here escapes the
shrinkage, and the outcome model may bend in it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from skenrich._data.trial import Trial
from skenrich._stats.association import squared_correlations
from skenrich._stats.normal_scores import normal_scores
from skenrich._typing import Array
from skenrich.learners._joint_drivers import (
    FALSE_ALARM,
    JointDriver,
    find_joint_drivers,
    hinges,
    standardised,
)
from skenrich.learners._regression import arms

# Loss is modelled in an arm only if this many subjects have an outcome, and this many have none.
_MIN_MODELLED = 3
_LEAST_Z = 2.0
_MAX_DISTANCE = 2.0  # in SDs, so that a few outliers cannot pass for loss at both ends


class Drivers(NamedTuple):
    """The encoded columns that drive the loss in either arm, with the strongest first.

    Attributes
    ----------
    names : list of length n_drivers
        The column of X from which each driver comes.
    columns, scores : arrays of shape (n_subjects, n_drivers)
        The standardised values, and their normal scores. The rows of later stages, which were not
        searched, are zero.
    is_graded : array of shape (n_drivers,)
        Whether the driver has more than two values, so that a model can bend in it.
    in_arm, is_curved : arrays of shape (2, n_drivers)
        Whether it drives the loss in each arm, and whether that loss goes with the distance from
        the driver's mean.
    is_clear : array of shape (n_drivers,)
        Whether the evidence is beyond what loss completely at random could well give.
    is_at_both_ends : array of shape (n_drivers,)
        Whether an arm's loss goes more with that distance than with the driver itself.
    joint : list of JointDriver
        The products and sums of columns that drive the loss. Their rows of later stages are zero too.
    """

    names: list[Any]
    columns: Array
    scores: Array
    is_graded: Array
    in_arm: Array
    is_curved: Array
    is_clear: Array
    is_at_both_ends: Array
    joint: list[JointDriver]

    @property
    def has_outcome_terms(self) -> bool:
        """Whether the drivers add any terms to the outcome model."""
        return bool(self.is_graded.any() or self.joint)

    def outcome_terms(self) -> Array:
        """Return the outcome model's extra columns: graded drivers, hinges, normal scores and joint terms.

        The scores serve a skewed column, which crowds most subjects into a range that has no hinge.
        """
        graded = self.columns[:, self.is_graded]
        joint = [driver.outcome_terms for driver in self.joint]
        return np.column_stack([graded, hinges(graded), self.scores[:, self.is_graded], *joint])

    def loss_terms(self, arm: int) -> Array:
        """Return the columns whose slopes are almost unpenalised in one arm's model of the loss."""
        curved = self.columns[:, self.is_curved[arm]]
        joint = [driver.loss_terms for driver in self.joint if driver.in_arm[arm]]
        return np.column_stack([self.columns[:, self.in_arm[arm]], hinges(curved), *joint])


def find_drivers(trial: Trial, stage: int) -> Drivers:
    """Search the stages up to `stage` for columns that go with having an outcome.

    In each arm, z = √n r, where r is the column's correlation with having an outcome, within stages.
    Among p columns, a driver has |z| > max(2, √(2 log p)), about the most that chance gives. Loss at
    both ends of a column has no such correlation, so the distance from the column's mean is tested
    too, at a much stricter level.
    """
    rows = np.flatnonzero(trial.stage <= stage)
    so_far = trial.apart(rows)
    encoder, matrix, _, _ = so_far.X.encoding
    n_columns = matrix.shape[1]
    low = matrix.min(axis=0)
    high = matrix.max(axis=0)
    is_graded = ((matrix > low) & (matrix < high)).any(axis=0)
    standard = standardised(matrix)
    seen = ~np.isnan(so_far.outcome)
    losses = {
        arm: _within_stages(seen[own], so_far.stage[own])
        for arm, own in enumerate(arms(so_far.treatment))
        if can_model_loss(seen[own])
    }
    trend = _loss_statistics(standard, so_far, losses)
    bend = _loss_statistics(np.minimum(np.abs(standard), _MAX_DISTANCE), so_far, losses) * is_graded

    clear = -ndtri(FALSE_ALARM / (8 * n_columns))  # two tails of two tests in two arms
    is_curved = bend > clear
    in_arm = is_curved | (trend > max(_LEAST_Z, np.sqrt(2 * np.log(n_columns))))
    strength = np.maximum(trend, bend).max(axis=0)
    found = np.flatnonzero(in_arm.any(axis=0))
    found = found[np.argsort(-strength[found], kind="stable")]

    def for_all_rows(values: Array) -> Array:
        padded = np.zeros((len(trial), values.shape[1]))
        padded[rows] = values
        return padded

    columns = for_all_rows(standard[:, found])
    scores = np.zeros_like(columns)
    for place, column in enumerate(found):
        scores[rows, place] = normal_scores(matrix[:, column])
    names = trial.X.names
    sources = np.asarray(encoder.sources())
    joint = [
        driver._replace(
            outcome_terms=for_all_rows(driver.outcome_terms),
            loss_terms=for_all_rows(driver.loss_terms),
        )
        for driver in find_joint_drivers(so_far, standard, sources, losses)
    ]
    return Drivers(
        [names[sources[column]] for column in found],
        columns,
        scores,
        is_graded[found],
        in_arm[:, found],
        is_curved[:, found],
        strength[found] > clear,
        (is_curved & (bend > trend)).any(axis=0)[found],
        joint,
    )


def can_model_loss(seen: Array) -> bool:
    """Say whether enough subjects have an outcome, and enough have none, to model who has one."""
    n_seen = int(np.count_nonzero(seen))
    return min(n_seen, len(seen) - n_seen) >= _MIN_MODELLED


def _loss_statistics(columns: Array, trial: Trial, losses: dict[int, Array]) -> Array:
    """Return the |z| of each column's correlation with having an outcome, as (arm, column)."""
    statistics = np.zeros((2, columns.shape[1]))
    for arm, loss in losses.items():
        rows = arms(trial.treatment)[arm]
        values = _within_stages(columns[rows], trial.stage[rows])
        statistics[arm] = np.sqrt(len(values) * squared_correlations(values, loss))
    return statistics


def _within_stages(values: Array, stages: Array) -> Array:
    """Centre the values on each stage's mean.

    An enriched stage differs in X, and may lose more for reasons that have nothing to do with X.
    """
    values = values.astype(float)
    for stage in np.unique(stages):
        own = stages == stage
        values[own] -= values[own][0]  # so that a constant column leaves no rounding error
        values[own] -= values[own].mean(axis=0)
    return values
