"""The outcomes of one trial's subjects, as they become known."""

from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._data.kinds import LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import InsufficientDataError
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._typing import Array
from skenrich.simulation._survival import SurvivalWorld
from skenrich.simulation._timeline import Timeline
from skenrich.simulation._world import Cohort, World, stack


class Follower:
    """Follows the stages in turn. Without a timeline, every outcome is known at once."""

    def __init__(
        self,
        world: World,
        kind: str,
        rng: np.random.Generator,
        timeline: Timeline | None = None,
        subgroup: Any = None,
    ) -> None:
        self._world, self._kind, self._rng, self.timeline, self._subgroup = (
            world,
            kind,
            rng,
            timeline,
            subgroup,
        )
        self._stages, self._cohorts = list[Outcomes](), list[Cohort]()

    @property
    def cohort(self) -> Cohort:
        """Everyone so far."""
        if len(self._cohorts) > 1:
            self._cohorts = [stack(self._cohorts)]
        return self._cohorts[0]

    def places(self, size: int) -> int:
        """How many to enrol for the next stage; a look that is set by events may not need them all."""
        return size if self.timeline is None else int(self.timeline.places(size)[0])

    def add(self, cohort: Cohort, arm: Array, chance: Array, positions: Array) -> None:
        """Follow a stage. `positions` count the candidates up to each subject."""
        world, rng, timeline, stage = self._world, self._rng, self.timeline, len(self._stages) + 1
        times, outcome = None, np.empty(len(arm))
        if timeline is not None and isinstance(world, SurvivalWorld):
            time, event = world.times(cohort, arm.astype(int), rng)
            times = time[None], event[None]
        else:
            outcome = world.respond(cohort, arm.astype(int), stage, rng)
        outcomes = Outcomes(
            outcome, arm, np.full(len(arm), stage, np.int8), chance, kind=self._kind
        )
        if timeline is not None:
            gaps = rng.standard_gamma(np.diff(positions, prepend=0))
            timeline.enter(np.array([len(arm)]), gaps[None], positions[-1:], times)
            for reason, struck in timeline.failures.items():
                if struck[0]:
                    raise InsufficientDataError(reason, reason)
            rows = np.flatnonzero(timeline.stages[-1].present[0])
            cohort, outcomes = cohort.take(rows), outcomes.take(rows)
        self._stages.append(outcomes)
        self._cohorts.append(cohort)

    def trial(self, *, final: bool) -> Trial:
        """The trial once each stage's follow-up has ended, or else as the latest look sees it."""
        world, outcomes, cohort = self._world, Outcomes.join(self._stages), self.cohort
        if self.timeline is None:
            return Trial.of(Covariates(cohort.X), outcomes)
        for index, stage in enumerate(self._stages):
            time, event = (x[0, : len(stage)] for x in self.timeline.known(index, final=final))
            rows = outcomes.stage == index + 1
            if isinstance(world, SurvivalWorld):
                strata = (
                    world.strata(cohort)
                    if self._subgroup is None
                    else Subgroups.learn(cohort.X, self._subgroup)[1]
                )
                outcomes.outcome[rows] = world.outcomes(
                    time, event, stage.treatment, strata[rows], final=final
                )
            else:
                outcomes.outcome[rows] = np.where(event, stage.outcome, np.nan)
        kind = LOGRANK if self._kind and not final else self._kind
        return Trial.of(Covariates(cohort.X), replace(outcomes, kind=kind))
