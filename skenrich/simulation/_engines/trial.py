"""One trial, enrolled subject by subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.event_times import EventTimes
from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import NEVER_FILLED, InsufficientDataError
from skenrich._data.settings import entropy
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.unwrap import unwrap
from skenrich._enrolment.screening import decide
from skenrich._plan.mode import Rule
from skenrich._stats.batching import stack
from skenrich._store.decisions import Candidates, MemoryLog, Terms
from skenrich._typing import Array
from skenrich.learners._seeding import seeded
from skenrich.simulation._calendar.timeline import Timeline, Totals
from skenrich.simulation._scenarios.model import Cohort, TrueModel, concatenate_cohorts
from skenrich.simulation._scenarios.survival import SurvivalModel

_MAX_BATCH = 100_000
_MAX_SCREENED_PER_SUBJECT = 10_000


class FittedLook(NamedTuple):
    """One interim analysis of a simulated trial.

    `seen` is the data as known at the look, and `features` turns raw covariates into those that the
    `rule` takes. `design` is the fitted copy of the design, if one was fitted.
    """

    rule: Rule
    seen: Trial
    features: Callable[[Any], Covariates] = Covariates
    design: Any = None


class SimulatedTrial:
    """One trial, whose stages are enrolled and followed in turn.

    Without a timeline, every outcome is known at once. `kind` is the kind of the final outcomes, and
    `subgroup` names the columns that stratify survival scores. With a `horizon`, a restricted mean
    comes as times and events, and not as ready-made values.
    """

    def __init__(
        self,
        model: TrueModel,
        kind: str,
        rng: np.random.Generator,
        timeline: Timeline | None = None,
        subgroup: Any = None,
        horizon: float = np.inf,
    ) -> None:
        self.looks: list[FittedLook] = []
        # Maps a design or a learner to this trial's version, which holds any redrawn earlier trial.
        self.own: Callable[[Any], Any] = lambda template: template
        self._model = model
        self._kind = kind
        self._rng = rng
        self._timeline = timeline
        self._subgroup = subgroup
        self._horizon = horizon
        self._stages: list[Outcomes] = []
        self._cohorts: list[Cohort] = []
        self._n_screened: list[int] = []

    @property
    def cohort(self) -> Cohort:
        """All the subjects enrolled so far."""
        if len(self._cohorts) > 1:
            self._cohorts = [concatenate_cohorts(self._cohorts)]
        return self._cohorts[0]

    def next_seed(self) -> int:
        """Draw a seed for a look's fit, or for the final analysis."""
        return int(self._rng.integers(2**31))

    def enrol_everyone(self, size: int, propensity: float) -> None:
        """Enrol Stage 1, which accepts every candidate."""
        size = self._places(size)
        cohort = self._model.draw(size, self._rng)
        arm = self._rng.random(size) < propensity
        self._follow(cohort, arm, np.full(size, propensity), np.arange(1, size + 1))

    def enrol(self, size: int) -> None:
        """Fill the next stage by the latest look's rule, as the sampler does."""
        look = self.looks[-1]
        size = self._places(size)
        log = MemoryLog(Terms(entropy(self._rng), size, None))
        cohorts = []
        parts = []
        n_screened, n_enrolled = log.counts()
        while n_enrolled < size:
            if n_screened > _MAX_SCREENED_PER_SUBJECT * size:
                raise InsufficientDataError(*NEVER_FILLED)
            wanted = max(1.2 * (size - n_enrolled) / look.rule.acceptance_rate + 20, n_screened / 2)
            candidates = self._model.draw(min(int(wanted), _MAX_BATCH), self._rng)
            enrolment = look.rule.enrolment(look.features(candidates.X))
            _, propensity, treatment = decide(log, Candidates(None, None, *enrolment, None))
            rows = np.flatnonzero(treatment >= 0)
            cohorts.append(candidates.take(rows))
            parts.append((treatment[rows] == 1, propensity[rows], n_screened + rows + 1))
            n_screened, n_enrolled = log.counts()
        arms, chances, positions = map(np.concatenate, zip(*parts, strict=True))
        cohort = concatenate_cohorts(cohorts) if len(cohorts) > 1 else cohorts[0]
        self._follow(cohort, arms, chances, positions)
        self._n_screened.append(int(positions[-1]))

    def known(self, *, final: bool) -> Trial:
        """Return the data after every stage's follow-up if `final`, or else as the latest look sees them."""
        outcomes = Outcomes.join(self._stages)
        cohort = self.cohort
        if self._timeline is None:
            return Trial.of(Covariates(cohort.X), outcomes)
        followed = []
        for index, stage in enumerate(self._stages):
            time, event = self._timeline.known(index, final=final)
            followed.append(
                EventTimes(time[0, : len(stage)], event[0, : len(stage)], self._horizon)
            )
        if self._kind == HAZARDS or self._horizon < np.inf:
            return Trial.of(Covariates(cohort.X), outcomes.with_times(stack(followed)))
        for index, (stage, (time, event, _)) in enumerate(zip(self._stages, followed, strict=True)):
            rows = outcomes.stage == index + 1
            if isinstance(self._model, SurvivalModel):
                strata = self._model.strata(cohort)
                if self._subgroup is not None:
                    _, strata = Subgroups.learn(cohort.X, self._subgroup)
                known = self._model.outcomes(
                    time, event, stage.treatment, strata[rows], final=final
                )
            else:
                known = np.where(event, stage.outcome, np.nan)
            outcomes.outcome[rows] = known
        kind = LOGRANK if self._kind and not final else self._kind
        return Trial.of(Covariates(cohort.X), replace(outcomes, kind=kind))

    def totals(self) -> Totals:
        """Return the subjects, screening and time used up to each stage's test, as a batch of one."""
        if self._timeline is not None:
            return self._timeline.totals()
        sizes = np.array([[len(stage)] for stage in self._stages])
        return Totals.of(sizes, np.array(self._n_screened)[:, None])

    def _places(self, size: int) -> int:
        """Return how many subjects to draw for the next stage; a look set by events may need fewer."""
        return size if self._timeline is None else int(self._timeline.places(size)[0])

    def _follow(self, cohort: Cohort, arm: Array, chance: Array, positions: Array) -> None:
        """Draw a stage's outcomes, and add the stage to the trial.

        `chance` is each subject's propensity, and `positions` counts the candidates screened up to them.
        """
        timeline = self._timeline
        stage = len(self._stages) + 1
        times = None
        stages = np.full(len(arm), stage, np.int8)
        outcomes = Outcomes(np.empty(len(arm)), arm, stages, chance, kind=self._kind)
        if timeline is not None and isinstance(self._model, SurvivalModel):
            time, event = self._model.times(cohort, arm.astype(int), self._rng)
            times = time[None], event[None]
        elif self._kind == HAZARDS and isinstance(self._model, SurvivalModel):
            time, event = self._model.times_without_calendar(cohort, arm.astype(int), self._rng)
            outcomes = outcomes.with_times(EventTimes(time, event))
        else:
            outcomes.outcome[:] = self._model.respond(cohort, arm.astype(int), stage, self._rng)
        if timeline is not None:
            gaps = self._rng.standard_gamma(np.diff(positions, prepend=0))
            timeline.enter(np.array([len(arm)]), gaps[None], positions[-1:], times)
            for reason, struck in timeline.failures.items():
                if struck[0]:
                    raise InsufficientDataError(reason, reason)
            rows = np.flatnonzero(timeline.stages[-1].present[0])
            cohort = cohort.take(rows)
            outcomes = outcomes.take(rows)
        self._stages.append(outcomes)
        self._cohorts.append(cohort)


def fit_copy(design: Any, seen: Trial, seed: int) -> FittedLook:
    """Fit a seeded copy of any design on the `seen` subjects, and return the look."""
    fitted = seeded(design, seed).fit(seen.X.table, seen.pack())
    unwrapped = unwrap(fitted)
    return FittedLook(unwrapped.rule, seen, unwrapped.features, fitted)


def run_trial(
    design: Any, model: TrueModel, sizes: Sequence[int], rng: np.random.Generator
) -> SimulatedTrial:
    """Simulate one whole trial with 1:1 allocation in Stage 1, fitting a copy of the design at each look."""
    trial = SimulatedTrial(model, model.kind, rng)
    trial.enrol_everyone(sizes[0], 0.5)
    for size in sizes[1:]:
        trial.looks.append(fit_copy(design, trial.known(final=False), trial.next_seed()))
        if trial.looks[-1].rule.has_stopped:
            break
        trial.enrol(size)
    return trial


def stage_sizes(design: Any, n_subjects: int) -> tuple[int, ...]:
    """Return the planned size of each stage, N⁽¹⁾, N⁽²⁾ and so on; raise if a stage would be empty."""
    sizes = unwrap(design).blueprint.schedule.sizes(n_subjects)
    if min(sizes) < 1:
        raise ValueError(
            f"n_subjects={n_subjects} leaves a stage empty at this stage1_fraction or these looks."
        )
    return sizes
