"""Replays of the closed test's stopping decisions on perturbed data, for estimates after selection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skenrich._plan.evaluate import CONTINUE, evaluate
from skenrich._plan.evidence import TrialEvidence
from skenrich._plan.plan import AnalysisPlan
from skenrich._stats.batching import take_rows
from skenrich._stats.evidence import Evidence, KnownStatistic
from skenrich._typing import Array

# A last stage within this relative distance of the re-estimated size counts as following the rule.
_SIZE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Stops:
    """A closed test's interim decisions in a batch of trials that reached their last stage."""

    plan: AnalysisPlan
    evidence: TrialEvidence  # of the stages before the last
    last_size: Array  # the last stage's size, as it was enrolled

    @classmethod
    def of(cls, plan: AnalysisPlan, evidence: TrialEvidence) -> Self:
        """Build from `evidence` that has every stage, and what each look kept and planned."""
        assert plan.closed is not None
        stages = []
        for stage in evidence.by_population[:-1]:
            statistic = stage.statistic(plan.closed.procedure.null, 1)
            stages.append(stage._replace(score=KnownStatistic(statistic)))
        before_the_last = TrialEvidence(
            evidence.sizes[:-1],
            evidence.counts[:-1],
            evidence.strata,
            populations=evidence.populations,
            by_population=stages,
            worth=evidence.worth[:-1],
            prospects=evidence.prospects,
            kept=evidence.kept,
        )
        alone = AnalysisPlan(
            plan.sizes, closed=plan.closed, drops_populations=plan.drops_populations
        )
        return cls(alone, before_the_last, evidence.sizes[-1])

    @property
    def were_followed(self) -> Array:
        """Whether the rules said to continue, at about the size that followed, as (look, batch)."""
        goes_on, size = self._observed
        followed = goes_on.copy()
        if self.plan.can_grow:
            followed[-1] &= np.abs(self.last_size - size) <= _SIZE_TOLERANCE * size
        return followed

    def are_alike(
        self, trials: Array, populations: Array, moves: Array, first_look: Array
    ) -> Array:
        """Return whether the looks from `first_look` on would decide as they did, on moved statistics.

        Every argument has one entry for each row. A row names a trial and a population, whose z statistic
        in each stage is shifted by `moves`, of shape (row, stage).
        """
        evidence = take_rows(self.evidence, trials)
        stages = [
            _moved(stage, populations, move)
            for stage, move in zip(evidence.by_population, moves.T, strict=True)
        ]
        assert self.plan.closed is not None
        test = replace(self.plan.closed, procedure=self.plan.closed.procedure.roughly())
        moved = replace(evidence, by_population=stages)
        goes_on, size = _decide(replace(self.plan, closed=test), moved)
        goes_on[-1] &= size == self._observed[1][trials]
        is_ignored = np.arange(len(goes_on))[:, None] < first_look
        return np.asarray((goes_on | is_ignored).all(axis=0))

    @cached_property
    def _observed(self) -> tuple[Array, Array]:
        return _decide(self.plan, self.evidence)


def _decide(plan: AnalysisPlan, evidence: TrialEvidence) -> tuple[Array, Array]:
    """Return whether each look says to continue, and the size that the last stage is given."""
    evaluation = evaluate(plan, evidence)
    assert evaluation.claims is not None
    size = np.full(len(evaluation.last), plan.sizes[-1])
    if evaluation.claims.outlook is not None:
        size = evaluation.claims.outlook.next_size
    return evaluation.decisions == CONTINUE, size


def _moved(stage: Evidence, populations: Array, move: Array) -> Evidence:
    """Return the stage with one population's z shifted by `move` in each row.

    Every other population's z shifts by `move` times its correlation with that population.
    """
    assert stage.correlation is not None
    assert stage.score is not None
    change = move[:, None] * np.nan_to_num(stage.correlation[np.arange(len(move)), populations])
    score = KnownStatistic(stage.score.statistic(0.0) + change)
    return stage._replace(effect=stage.effect + change * stage.stderr, score=score)
