"""One trial, run subject by subject."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import NEVER_FILLED, InsufficientDataError
from skenrich._data.settings import entropy
from skenrich._data.trial import Covariates, Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import unwrap
from skenrich._enrolment.screening import decide
from skenrich._store.decisions import Candidates, MemoryLog, Terms
from skenrich._typing import Array
from skenrich.learners._seeding import seeded
from skenrich.simulation._world import Cohort, World, stack

_MAX_BATCH = 100_000
_MAX_SCREENED_PER_SUBJECT = 10_000


class Planned(NamedTuple):
    """An interim decision: the rule, how it sees raw rows, and the fitted design if one was made."""

    rule: SubgroupRule | TiltRule
    features: Callable[[Any], Covariates] = Covariates
    design: Any = None


Planner: TypeAlias = Callable[[Any, Outcomes, int], Planned]


class Enrolled(NamedTuple):
    """A trial so far: each look's decision and its cost, and the subjects with what is true of them."""

    looks: list[Planned]
    cohort: Cohort
    trial: Trial
    screened: list[int]


def fit_copy(design: Any, X: Any, outcomes: Outcomes, seed: int) -> Planned:
    """Fit a seeded copy of any design."""
    fitted = seeded(design, seed).fit(X, outcomes.pack())
    unwrapped = unwrap(fitted)
    return Planned(unwrapped.rule, unwrapped.features, fitted)


def run_stage1(
    world: World, size: int, propensity: float, rng: np.random.Generator
) -> tuple[Cohort, Outcomes]:
    """Enrol everyone who comes."""
    cohort, arm = world.draw(size, rng), rng.random(size) < propensity
    return cohort, _follow(world, cohort, arm, np.full(size, propensity), 1, rng)


def run_trial(
    plan: Planner,
    world: World,
    sizes: Sequence[int],
    propensity: float,
    rng: np.random.Generator,
    last_size: Callable[[Enrolled], int] | None = None,
) -> Enrolled:
    """Run Stage 1; then, at each look, plan and screen until the next stage is full."""
    cohort, outcomes = run_stage1(world, sizes[0], propensity, rng)
    looks, screened = [], list[int]()
    for stage, size in enumerate(sizes[1:], start=2):
        looks.append(plan(cohort.X, outcomes, int(rng.integers(2**31))))
        if last_size is not None and stage == len(sizes):
            size = last_size(
                Enrolled(looks, cohort, Trial.of(Covariates(cohort.X), outcomes), screened)
            )
        late, arm, chance, cost = _enrol(looks[-1], world, size, rng)
        outcomes = Outcomes.join([outcomes, _follow(world, late, arm, chance, stage, rng)])
        cohort = stack([cohort, late])
        screened.append(cost)
    return Enrolled(looks, cohort, Trial.of(Covariates(cohort.X), outcomes), screened)


def _follow(
    world: World, cohort: Cohort, arm: Array, chance: Array, stage: int, rng: np.random.Generator
) -> Outcomes:
    outcome = world.respond(cohort, arm.astype(int), stage, rng)
    return Outcomes(outcome, arm, np.full(len(arm), stage, np.int8), chance)


def _enrol(
    design: Planned, world: World, size: int, rng: np.random.Generator
) -> tuple[Cohort, Array, Array, int]:
    """Fill a stage as the sampler does; return it with its arms, their chances, and its cost."""
    log, cohorts, arms, chances = MemoryLog(Terms(entropy(rng), size, None)), [], [], []
    while (counts := log.counts())[1] < size:
        if counts[0] > _MAX_SCREENED_PER_SUBJECT * size:
            raise InsufficientDataError(*NEVER_FILLED)
        wanted = max(1.2 * (size - counts[1]) / design.rule.acceptance_rate + 20, counts[0] / 2)
        candidates = world.draw(min(int(wanted), _MAX_BATCH), rng)
        enrolment = design.rule.enrolment(design.features(candidates.X))
        _, propensity, treatment = decide(log, Candidates(None, None, *enrolment, None))
        rows = np.flatnonzero(treatment >= 0)
        cohorts.append(candidates.take(rows))
        arms.append(treatment[rows] == 1)
        chances.append(propensity[rows])
    return stack(cohorts), np.concatenate(arms), np.concatenate(chances), counts[0]


def stage_sizes(design: Any, n_subjects: int) -> tuple[int, ...]:
    """N⁽¹⁾, N⁽²⁾ and so on."""
    sizes = unwrap(design).blueprint.schedule.sizes(n_subjects)
    if min(sizes) < 1:
        raise ValueError(
            f"n_subjects={n_subjects} leaves a stage empty at this stage1_fraction or these looks."
        )
    return sizes
