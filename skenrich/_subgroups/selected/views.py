"""The joint distribution of the interim estimates, given a population's naive estimate t.

A "problem" is one population of one trial. A "view" is one stage's estimate of it, as a look or a test
saw that stage. The population's subgroups move together, each in proportion to its covariance with t;
that direction is the "course". A ratio is taken to be linear in the cells' means, and a log hazard ratio
in the score. The naive estimate itself is exact; these approximations only place the views beside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skenrich._data.kinds import SCORED
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.arms import ARM_SIGN, contrast
from skenrich._stats.batching import take_rows
from skenrich._stats.cells import Cells
from skenrich._stats.lines import Views
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.selected.pooling import StageCells
from skenrich._typing import Array

_TINY = 1e-100
_ROUNDING = 1e-9


class Problems(NamedTuple):
    """Each problem's trial and population, and how that population's estimate is formed."""

    trial: Array
    population: Array
    first_stage: Array
    weights: Array  # (problem, subgroup): the baseline shares
    slopes: Array  # (problem, arm): the link's derivative in each arm's mean


class Contrasts(NamedTuple):
    """Each subgroup's effect in some cells, as (problem, subgroup)."""

    effect: Array
    precision: Array
    response: Array  # (problem, subgroup, arm): how the means move, for a unit of effect


class Geometry(NamedTuple):
    """The views, and how the data move with them.

    The views are in order: each look's view of each stage that it saw, and then the closed test's views.
    """

    views: Views
    responses: list[list[Array]]  # by look and stage: how its cells' means move with its view
    test_scales: Array  # (problem, stage): how a stage's z moves with its view


def geometry_of(
    trial: CellTrial, looks: Sequence[Look | None], problems: Problems, test: ClosedPlan
) -> Geometry:
    """Return each problem's views, with their covariance given t, in standard errors of t.

    A look may be None only if the estimate uses none of the stages that it saw.
    """
    plain = StageCells.of(trial.unadjusted().stages, test)
    reader = _Reader(problems, plain, test)
    tested = reader.tested(trial)
    is_used = np.arange(len(tested))[:, None] >= problems.first_stage  # (stage, problem)
    precision = np.array([stage.precision for stage in tested]) * is_used[..., None]
    total = np.maximum(precision.sum(axis=0), _TINY)
    pooled = (precision * [stage.effect for stage in tested]).sum(axis=0) / total
    # A subgroup that never had both arms is no part of the estimate.
    weights = problems.weights * precision.any(axis=0)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, problems.weights)
    if test.kind in SCORED:
        weights = total * (weights > 0)
        weights /= weights.sum(axis=1, keepdims=True)
    # How each subgroup moves when the population's estimate moves by its standard error.
    course = weights / total / np.sqrt((weights**2 / total).sum(axis=1, keepdims=True))

    n_looks = len(looks)
    places = [(look, stage) for look in range(n_looks) for stage in range(look + 1)]
    first_test = len(places)
    n_views = first_test + (n_looks if test.runs_trial else 0)
    n_problems = len(course)
    # Each view is its stage's final estimate times a slope, plus what was still to come in.
    slopes = np.zeros((n_problems, n_views, n_looks))
    pending = np.zeros((n_problems, n_views))
    pending_covariance = np.zeros((n_problems, n_views, n_views))
    stage_noise = np.zeros((n_problems, n_looks))
    stage_variance = np.ones((n_problems, n_looks))
    responses = [[np.zeros((n_problems, 1, 1))] * (look + 1) for look in range(n_looks)]
    for index, stage in enumerate(trial.stages[:-1]):
        noise, information = _along(course, tested[index], pooled)
        is_free = is_used[index] & (information > _ROUNDING)
        stage_noise[:, index] = noise
        stage_variance[:, index] = 1 / np.where(is_free, information, 1)
        if test.runs_trial:
            slopes[:, first_test + index, index] = is_free

        final = reader.contrasts(index, plain.stages[index])
        slope = _slope(course, final, tested[index], stage, problems.trial)
        later_noise, later_information = _along(course, final, pooled)
        later_variance = 1 / np.maximum(later_information, _ROUNDING)
        seen_by = [places.index((look, index)) for look in range(index, n_looks)]
        for number in reversed(range(index, n_looks)):
            look = looks[number]
            if look is None:
                break
            seen = reader.contrasts(index, look.interim.stages[index].cells)
            noise, information = _along(course, seen, pooled)
            is_free = is_free & (information > _ROUNDING)
            variance = 1 / np.maximum(information, _ROUNDING)
            has_grown = is_free & (variance > later_variance * (1 + _ROUNDING))
            # What came in after this look was unknown to the earlier ones too.
            blind = np.array(seen_by[: number - index + 1])
            pending[:, blind] += np.where(has_grown, noise - later_noise, 0)[:, None]
            growth = np.where(has_grown, variance - later_variance, 0)
            pending_covariance[:, blind[:, None], blind] += growth[:, None, None]
            slopes[:, blind[-1], index] = slope * is_free
            responses[number][index] = seen.response * course[..., None]
            later_noise = np.where(has_grown, noise, later_noise)
            later_variance = np.where(has_grown, variance, later_variance)

    direction = slopes.sum(axis=2)
    is_moving = direction != 0
    # Given t, two stages' estimates have their own covariance less that of t, which is 1.
    covariance = np.einsum("pvs,ps,pws->pvw", slopes, stage_variance, slopes)
    covariance -= direction[:, :, None] * direction[:, None]
    covariance += pending_covariance * is_moving[:, :, None] * is_moving[:, None]
    noise = np.einsum("pvs,ps->pv", slopes, stage_noise) + pending * is_moving
    return Geometry(Views(noise, covariance, direction), responses, stage_variance**-0.5)


def _along(course: Array, contrasts: Contrasts, pooled: Array) -> tuple[Array, Array]:
    """Return how far `contrasts` are from the `pooled` effects along the course, and the precision.

    With the course c and the precisions w, these are Σ c w (effect − pooled) / Σ c² w and Σ c² w.
    """
    information = (course**2 * contrasts.precision).sum(axis=1)
    score = (course * contrasts.precision * (contrasts.effect - pooled)).sum(axis=1)
    return score / np.maximum(information, _TINY), information


def _slope(
    course: Array, plain: Contrasts, tested: Contrasts, stage: Stage, trials: Array
) -> Array:
    """Return the regression slope of a stage's unadjusted estimate, which looks see, on its adjusted one.

    The residual is held fixed, so nothing rests on the adjustment being a good one.
    """
    if stage.correlation is None:
        return np.ones(len(course))
    shared = stage.correlation[trials] * np.sqrt(plain.precision * tested.precision)
    information = (course**2 * plain.precision).sum(axis=1)
    return np.asarray((course**2 * shared).sum(axis=1) / np.maximum(information, _TINY))


class _Reader(NamedTuple):
    """A converter from the cells of trials to the contrasts of problems."""

    problems: Problems
    stages: StageCells
    test: ClosedPlan

    def tested(self, trial: CellTrial) -> list[Contrasts]:
        """Return each stage's contrasts as its test has them, after any adjustment for covariates."""
        own = self._replace(stages=StageCells.of(trial.stages, self.test))
        found = []
        for index, (stage, cells) in enumerate(zip(trial.stages, own.stages.stages, strict=True)):
            if stage.risk_sets is None:
                found.append(
                    own.contrasts(index, cells, _score_variance(self.stages.stages[index]))
                )
                continue
            information = stage.risk_sets.moments(0.0).information
            per_outcome = information * (1 / np.maximum(cells.count, 1)).sum(axis=2)
            found.append(
                own.contrasts(index, stage.risk_sets.cells(cells.count), per_outcome[..., None])
            )
        return found

    def contrasts(self, index: int, cells: Cells, score_unit: Array | None = None) -> Contrasts:
        """Return each subgroup's effect and precision in `cells`, which belong to stage `index`.

        Log-rank scores differ between the arms by `score_unit` for each unit of log hazard ratio.
        """
        trials = self.problems.trial
        level = np.zeros(1)
        if self.test.kind in SCORED:
            variance = _score_variance(cells)[trials]
            unit = variance if score_unit is None else score_unit[trials]
            slopes = np.divide(1, unit, out=np.zeros(unit.shape), where=unit > 0)
        else:
            variance = self.stages.variance(index, cells)[trials]
            drift = take_rows(self.stages.drifts[index], trials)
            slopes = self.problems.slopes[:, None] * drift.factor
            level = self.problems.slopes[:, None] * drift.shift
        cells = take_rows(cells, trials)
        pull = slopes * variance / np.maximum(cells.count, 1)
        noise = (slopes * pull).sum(axis=2)
        is_known = cells.count.all(axis=2) & (noise > 0)
        precision = np.divide(1, noise, out=np.zeros(noise.shape), where=is_known)
        return Contrasts(
            contrast(slopes * cells.mean + level), precision, ARM_SIGN * pull * precision[..., None]
        )


def _score_variance(cells: Cells) -> Array:
    """Return each cell's sample variance of the log-rank scores.

    It is zero where there is no event, as such a subgroup says nothing of a hazard ratio.
    """
    return np.asarray(cells.squares / np.maximum(cells.count - 1, 1))
