"""Each population's estimate after selection, conditional on the looks' decisions, in subgroups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from skenrich._plan.evidence import TrialEvidence
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.selected import (
    Obstacle,
    Selected,
    shifted,
    tail_for,
    unless_few_events,
    widened,
)
from skenrich._plan.stops import Stops
from skenrich._stats.batching import take_rows
from skenrich._stats.conditional import Shifts, shifts_given
from skenrich._stats.few_events import population_means
from skenrich._stats.lines import N_LINES, lines_through, region_of
from skenrich._subgroups.cells.analysis import CellTrial
from skenrich._subgroups.cells.evidence import Family
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.policies.policy import Policy
from skenrich._subgroups.selected.looks import decides_alike, obstacles_of
from skenrich._subgroups.selected.pooling import StageCells, pooled_evidence
from skenrich._subgroups.selected.views import Geometry, Problems, geometry_of
from skenrich._typing import Array

# At most this many lines are searched at once, which bounds the memory.
_LINES_AT_ONCE = 1024
# A look that is replayed estimates every population and subgroup from every subgroup's cells. At most
# this many pairs of an estimate and a subgroup are held at once.
_PAIRS_AT_ONCE = 2**17


@dataclass(frozen=True)
class FinishedTrials:
    """Trials that reached their last stage. `evidence` says what each look kept and planned."""

    plan: AnalysisPlan
    evidence: TrialEvidence
    trial: CellTrial
    policy: Policy
    family: Family
    looks: Sequence[Look | None]
    levels: tuple[float, float] | None


def conditional_estimates(trials: FinishedTrials) -> Selected:
    """Return each population's estimates and confidence bounds, conditional on the looks' decisions.

    They use the stages after the last look that has an `Obstacle`, which is usually all the stages. The
    unbiased estimate is Kimani, Todd and Stallard's; docs/method.md gives the formulas.
    """
    test = trials.plan.closed
    assert test is not None
    trial = trials.trial
    stops = Stops.of(trials.plan, trials.evidence) if test.runs_trial else None
    obstacles = obstacles_of(trial, trials.policy, trials.looks, test)
    if stops is not None:
        obstacles[~stops.were_followed & (obstacles == Obstacle.NONE)] = Obstacle.OVERRULED
    numbers = np.arange(len(trial.stages))[:, None]
    first_stage = (numbers[1:] * (obstacles != Obstacle.NONE)).max(axis=0)
    obstacle = obstacles[first_stage - 1, np.arange(len(first_stage))]

    pool = partial(pooled_evidence, trial, trials.family, test)
    sampling = 1 / trial.interim.enrolled if trial.interim.known_prevalence is None else None
    is_used = numbers >= first_stage
    used = pool(is_used)
    with_prevalence = used if sampling is None else pool(is_used, sampling)
    plain = with_prevalence if is_used.all() else pool(np.ones_like(is_used), sampling)
    is_wanted = ~np.isnan(trials.evidence.by_population[-1].effect) & ~np.isnan(used.effect)

    tail = tail_for(used, test.alpha)
    shifts = np.zeros((len(Shifts._fields), *is_wanted.shape))
    problems = _problems(trials, is_wanted, first_stage)
    if len(problems.trial):
        shifts[:, is_wanted] = _shifts(trials, stops, problems, tail[is_wanted])
    prevalence_error = np.maximum((with_prevalence.stderr / used.stderr) ** 2 - 1, 0)
    estimates = shifted(used, widened(Shifts(*shifts), prevalence_error, tail))
    columns = np.where(is_wanted, [plain.effect, plain.stderr, *estimates], np.nan)
    fields = [*columns, first_stage, obstacle, prevalence_error * is_wanted]
    found = Selected(*fields)
    return unless_few_events(found, used.stderr, trials.evidence.by_population, test)


def _problems(trials: FinishedTrials, is_wanted: Array, first_stage: Array) -> Problems:
    """Return one problem for each trial and population that `is_wanted`."""
    test = trials.plan.closed
    assert test is not None
    rows, places = np.nonzero(is_wanted)
    weights = trials.family.weights(trials.trial.interim.prevalence)
    cells = StageCells.of(trials.trial.unadjusted().stages, test).together
    means = population_means(cells.mean, weights)
    slopes = np.broadcast_to(test.comparison.of_means.slopes(means), means.shape)
    weights = np.broadcast_to(weights, (len(means), *weights.shape[1:]))
    # An arm without events has no slope. Any will do, as its estimate is only a bound.
    slopes = np.nan_to_num(slopes[rows, places], nan=1)
    return Problems(rows, places, first_stage[rows], weights[rows, :, places], slopes)


def _shifts(trials: FinishedTrials, stops: Stops | None, problems: Problems, tail: Array) -> Array:
    """Return the fields of `Shifts` for every problem, as (field, problem)."""
    assert trials.plan.closed is not None
    geometry = geometry_of(trials.trial, trials.looks, problems, trials.plan.closed)
    has_one_view = geometry.views.noise.shape[1] == 1
    size = _LINES_AT_ONCE if has_one_view else _LINES_AT_ONCE // N_LINES
    n_subgroups = problems.weights.shape[1]
    n_estimates = n_subgroups + trials.evidence.by_population[0].effect.shape[1]
    most_replays = max(_PAIRS_AT_ONCE // (n_subgroups * n_estimates), 1)
    parts = []
    for start in range(0, len(tail), size):
        block = np.arange(start, min(start + size, len(tail)))
        own = take_rows(geometry, block)
        lines = lines_through(own.views)
        are_alike = partial(_are_alike, trials, stops, take_rows(problems, block), own)
        region = region_of(lines, are_alike, most_replays)
        parts.append(shifts_given(region, lines.spread, tail[block]))
    return np.hstack(parts)


def _are_alike(
    trials: FinishedTrials,
    stops: Stops | None,
    problems: Problems,
    geometry: Geometry,
    numbers: Array,
    moves: Array,
) -> Array:
    """Return whether every decision stays the same in the problems `numbers`, once their views move.

    `moves` is (row, view), with a row for each of the `numbers`.
    """
    is_alike = np.ones(len(numbers), bool)
    first_stage = problems.first_stage[numbers]
    first_view = 0
    for index, (look, responses) in enumerate(zip(trials.looks, geometry.responses, strict=True)):
        rows = np.flatnonzero(is_alike & (first_stage <= index))
        if look is not None and len(rows):
            by_stage = [
                moves[rows, first_view + stage, None, None] * response[numbers[rows]]
                for stage, response in enumerate(responses)
            ]
            which = problems.trial[numbers[rows]]
            is_alike[rows] = decides_alike(trials.policy, look, which, by_stage, trials.levels)
        first_view += len(responses)
    rows = np.flatnonzero(is_alike)
    if stops is not None and len(rows):
        own = numbers[rows]
        changes = moves[rows, first_view:] * geometry.test_scales[own]
        is_alike[rows] = stops.are_alike(
            problems.trial[own], problems.population[own], changes, first_stage[rows]
        )
    return is_alike
