"""One trial, run subject by subject."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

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
from skenrich.simulation._following import Follower
from skenrich.simulation._world import Cohort, World, stack

_MAX_BATCH = 100_000
_MAX_SCREENED_PER_SUBJECT = 10_000


class Planned(NamedTuple):
    """An interim decision: the rule, how it sees raw rows, and the fitted design if one was made."""

    rule: SubgroupRule | TiltRule
    features: Callable[[Any], Covariates] = Covariates
    design: Any = None
    seen: Trial | None = None  # the subjects as the look knew them


Planner: TypeAlias = Callable[[Trial, int], Planned]


class Enrolled(NamedTuple):
    """A trial so far: each look's decision and its cost, and the subjects with what is true of them."""

    looks: list[Planned]
    cohort: Cohort
    trial: Trial
    screened: list[int]


def fit_copy(design: Any, trial: Trial, seed: int) -> Planned:
    """Fit a seeded copy of any design."""
    fitted = seeded(design, seed).fit(trial.X.table, trial.pack())
    unwrapped = unwrap(fitted)
    return Planned(unwrapped.rule, unwrapped.features, fitted)


def run_stage1(
    world: World,
    size: int,
    propensity: float,
    rng: np.random.Generator,
    follower: Follower | None = None,
) -> Follower:
    """Enrol everyone who comes."""
    follower = follower or Follower(world, world.kind, rng)
    size = follower.places(size)
    cohort, arm = world.draw(size, rng), rng.random(size) < propensity
    follower.add(cohort, arm, np.full(size, propensity), np.arange(1, size + 1))
    return follower


def run_trial(
    plan: Planner,
    world: World,
    sizes: Sequence[int],
    propensity: float,
    rng: np.random.Generator,
    last_size: Callable[[Enrolled], int] | None = None,
    follower: Follower | None = None,
) -> Enrolled:
    """Run Stage 1; then, at each look, plan and screen until the next stage is full."""
    follower, looks, screened = (
        run_stage1(world, sizes[0], propensity, rng, follower),
        [],
        list[int](),
    )
    for stage, size in enumerate(sizes[1:], start=2):
        seen = follower.trial(final=False)
        looks.append(plan(seen, int(rng.integers(2**31)))._replace(seen=seen))
        if last_size is not None and stage == len(sizes):
            size = last_size(Enrolled(looks, follower.cohort, follower.trial(final=True), screened))
        cohort, arm, chance, positions = _enrol(looks[-1], world, follower.places(size), rng)
        follower.add(cohort, arm, chance, positions)
        screened.append(int(positions[-1]))
    return Enrolled(looks, follower.cohort, follower.trial(final=True), screened)


def _enrol(
    design: Planned, world: World, size: int, rng: np.random.Generator
) -> tuple[Cohort, Array, Array, Array]:
    """Fill a stage as the sampler does: its subjects, arms, chances, and places among the candidates."""
    log, cohorts, parts = MemoryLog(Terms(entropy(rng), size, None)), [], []
    while (counts := log.counts())[1] < size:
        if counts[0] > _MAX_SCREENED_PER_SUBJECT * size:
            raise InsufficientDataError(*NEVER_FILLED)
        wanted = max(1.2 * (size - counts[1]) / design.rule.acceptance_rate + 20, counts[0] / 2)
        candidates = world.draw(min(int(wanted), _MAX_BATCH), rng)
        enrolment = design.rule.enrolment(design.features(candidates.X))
        _, propensity, treatment = decide(log, Candidates(None, None, *enrolment, None))
        rows = np.flatnonzero(treatment >= 0)
        cohorts.append(candidates.take(rows))
        parts.append((treatment[rows] == 1, propensity[rows], counts[0] + rows + 1))
    arms, chances, positions = map(np.concatenate, zip(*parts, strict=True))
    return stack(cohorts), arms, chances, positions


def stage_sizes(design: Any, n_subjects: int) -> tuple[int, ...]:
    """N⁽¹⁾, N⁽²⁾ and so on."""
    sizes = unwrap(design).blueprint.schedule.sizes(n_subjects)
    if min(sizes) < 1:
        raise ValueError(
            f"n_subjects={n_subjects} leaves a stage empty at this stage1_fraction or these looks."
        )
    return sizes
