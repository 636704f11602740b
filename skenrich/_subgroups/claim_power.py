"""The conditional power of a claim in subgroups, by simulating the rest of the trial."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from skenrich._plan.evidence import Populations, is_claimed
from skenrich._plan.mode import N_FORECAST_DRAWS, Remainder
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.tally import Tally
from skenrich._stats.cells import Cells
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.closure_forecast import ClosureForecast
from skenrich._stats.evidence import Evidence
from skenrich._stats.randomisation import stream
from skenrich._subgroups.cells.analysis import CellTrial
from skenrich._subgroups.cells.forecast import continuations, has_pending
from skenrich._subgroups.cells.openings import planned_mixtures
from skenrich._subgroups.cells.sampling import Look
from skenrich._subgroups.evidence import cell_family
from skenrich._subgroups.outlook import assumed_effects
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._subgroups.rule import SubgroupRule

# With this many draws, the Monte Carlo error of a claim's power is at most 0.016.
_FEWEST_DRAWS = 1000
# In the units of work of `count_draws`, each of which takes about ten nanoseconds.
_MOST_WORK = 6 * 10**8
# Up to this many stages × subsets × populations, the full closed test is quick enough.
_SMALL_FAMILY = 512
# These bound the memory: subgroups × stages drawn at once, and the largest array of a test.
_CELLS_DRAWN = 2**23
_BLOCK = 2**19


def claim_power(
    rule: "SubgroupRule",
    plan: ClosedPlan,
    populations: Populations,
    wanted: list[int] | None,
    remainder: Remainder,
    tally: Tally | None,
) -> float:
    """Return the share of simulated continuations of the trial that make the `wanted` claims.

    A stage that was already tested keeps its evidence: its missing outcomes will never come.
    """
    maturity = remainder.maturity
    tested = remainder.tested
    interim = rule.interim
    if plan.comparison.is_hazard_ratio:  # a log-rank test ignores error in the prevalence
        interim = replace(interim, known_prevalence=interim.prevalence)
    look = Look(interim, rule.plan)
    effects = assumed_effects(rule, remainder)
    shares = np.diff(rule.schedule.times[rule.stage - 2 :])
    sizes = np.round(remainder.n_subjects * shares / shares.sum()).astype(int).tolist()
    family = cell_family(populations, rule.policy)
    planned = planned_mixtures(rule.policy, rule.interim)
    closure = plan.procedure
    assert isinstance(closure, ClosedProcedure)
    n_subgroups, n_populations = family.members.shape
    is_open = has_pending(look.interim, maturity) + [True] * len(sizes)
    is_open[: len(tested)] = [False] * len(tested)
    # A score test reads counts of events, so those are what is drawn.
    levels = (0.0, 1.0) if plan.comparison.statistic == "score" else None
    is_small = len(is_open) * 2**n_populations * n_populations <= _SMALL_FAMILY
    n_draws = count_draws(n_subgroups, n_populations, is_open)
    block = max(_BLOCK // max(2**n_populations, n_subgroups * n_populations**2), 1)
    at_once = _CELLS_DRAWN // (n_subgroups * len(is_open))
    forecast = ClosureForecast(closure)
    rng = stream(0, 12)
    n_claimed = 0
    for batch in _slices(n_draws, at_once):
        n_drawn = batch.stop - batch.start
        trials = continuations(look, sizes, effects, maturity, n_drawn, rng, levels)
        for rows in _slices(n_drawn, block):
            # A finished stage is the same in every draw, so the forecast needs only one.
            by_stage = [rows if is_small or varies else slice(1) for varies in is_open]
            stages = family.stagewise(_take(trials, by_stage), plan.comparison.of_means, planned)
            if plan.comparison.is_hazard_ratio:
                scale = rule.score_variance @ family.weights(rule.interim.prevalence)[0]
                stages = [_as_log_ratios(stage, scale) for stage in stages]
            for index, evidence in enumerate(tested):
                stages[index] = evidence.take(np.zeros(len(stages[index].effect), int))
            claimed = closure.claims(stages)[-1] if is_small else forecast.final_claims(stages)
            if not is_small and stages[-1].is_kept is not None:
                so_far = [stage.take(slice(1)) for stage in stages[: rule.stage - 1]]
                claimed = np.where(stages[-1].is_kept, claimed, closure.claims(so_far)[-1])
            n_claimed += int(np.count_nonzero(is_claimed(claimed, wanted)))
    return n_claimed / n_draws


def count_draws(n_subgroups: int, n_populations: int, is_open: Sequence[bool]) -> int:
    """Return the number of draws that a few seconds allow.

    It depends on the plan alone, so every machine agrees. `is_open` flags the stages with outcomes to draw.
    """
    drawing = 10 * n_subgroups
    evidence = n_subgroups * n_populations * (n_populations + 10)
    closing = 2**n_populations + 2 * n_populations**3
    work = len(is_open) * drawing + sum(is_open) * (evidence + closing)
    return min(max(_MOST_WORK // work, _FEWEST_DRAWS), N_FORECAST_DRAWS)


def _as_log_ratios(evidence: Evidence, score_variance: Array) -> Evidence:
    """Rescale differences in log-rank scores to minus log hazard ratios, the scale of tested stages."""
    return evidence._replace(
        effect=evidence.effect / score_variance,
        stderr=evidence.stderr / score_variance,
        freedom=np.full(evidence.effect.shape, np.inf),
    )


def _slices(total: int, step: int) -> Iterator[slice]:
    for start in range(0, total, step):
        yield slice(start, min(start + step, total))


def _take(trials: CellTrial, by_stage: Sequence[slice]) -> CellTrial:
    """Return the trials with each stage cut to its slice of the draws."""
    stages = []
    for stage, rows in zip(trials.stages, by_stage, strict=True):
        cells = Cells(stage.cells.count[rows], stage.cells.mean[rows], stage.cells.squares[rows])
        # An earlier stage's enrolment is known, and is held only once.
        enrolled = stage.enrolled if len(stage.enrolled) == 1 else stage.enrolled[rows]
        stages.append(stage._replace(cells=cells, enrolled=enrolled))
    return replace(trials, stages=tuple(stages))
