"""The claim after criteria: for those who meet them or, if Stage 2 enrolled everyone, for everyone.

A is the conditional error function of Stage 1's statistic z₁ (`_stats.conditional_error`). Everyone is
claimed if Stage 2's p-value is at most A(z₁), and the region if it is at most min(A(z₁), α). If
everyone's null is true, the type I error is at most the mean of A, which is α. If it is not, only the
region can be claimed falsely, at a level of at most α.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skenrich._data.populations import BASELINE
from skenrich._data.settings import check_choice, read_boundary, refuse_settings
from skenrich._plan.evidence import Populations
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import ClosedPvalues
from skenrich._stats.combination import combine, normal_score
from skenrich._stats.conditional_error import least_level, level_left
from skenrich._stats.evidence import Evidence, invert, pooled
from skenrich._tilt.claims import FAVOURED
from skenrich._tilt.mode import TiltMode
from skenrich._typing import Array
from skenrich._words.protocol import planning_cautions

NAMES = [FAVOURED, BASELINE]
FAMILY = Populations(NAMES, [0, 1], [[True], [True]])


@dataclass(frozen=True)
class RegionOrEveryone:
    """The test after criteria: Stage 1 tests everyone, and Stage 2 the population that it enrolled.

    Every population axis is in the order of `NAMES`: the region, then everyone.
    """

    boundary: Boundary
    direction: int
    null: float

    def roughly(self) -> Self:
        """Return this procedure unchanged, since its p-values are cheap and need no approximation."""
        return self

    def thresholds(self, statistic: Array) -> Array:
        """Return the p-value that each population needs in Stage 2, along a new last axis.

        For Stage 1's `statistic` z, that is min(A(z), α) for the region and A(z) for everyone.
        """
        alpha = self.boundary.alpha
        level = level_left(statistic, float(self.boundary.fractions[0]), alpha)
        return np.stack([np.minimum(level, alpha), level], axis=-1)

    def _pvalues(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """Return everyone's p-value in Stage 1 (1 if untested), and each population's in Stage 2."""
        first, second = (stage.pvalue(self.null, self.direction) for stage in stages)
        return np.nan_to_num(first[:, 1], nan=1), second

    def claims(self, stages: Sequence[Evidence]) -> Array:
        """Return whether each population is claimed, with shape (look, batch, population)."""
        first, second = self._pvalues(stages)
        claimed = second <= self.thresholds(normal_score(first))
        return np.array([np.zeros_like(claimed), claimed])

    def test(self, stages: Sequence[Evidence]) -> ClosedPvalues:
        """Return the closed test's p-values. Its subsets are the region, everyone, and both."""
        first, second = self._pvalues(stages)
        enrolled = np.fmin.reduce(second, axis=1)
        fractions = self.boundary.fractions
        combined = combine([first, np.nan_to_num(enrolled, nan=1)], fractions)[-1]
        joint = np.fmin(
            [least_level(z, float(fractions[0])) for z in combined.tolist()], 2 * enrolled
        )
        levels = np.full((2, len(first), 3), np.nan)
        levels[1] = np.column_stack(
            [second[:, 0], np.where(np.isnan(second[:, 1]), np.nan, joint), joint]
        )
        adjusted = np.ones((2, len(first), 2))
        adjusted[1] = np.nan_to_num(np.maximum(levels[1, :, :2], joint[:, None]), nan=1)
        early = np.column_stack([np.full(len(first), np.nan), first, first])
        pvalues = np.array([early, np.column_stack([second, enrolled])])
        return ClosedPvalues(pvalues, normal_score(levels), levels, adjusted)

    def limits(self, stages: Sequence[Evidence]) -> tuple[Array, Array]:
        """Return the lower and upper confidence bounds of each population.

        Everyone's bounds invert the test. The region's are at the level α / 2, the floor of A, which
        Stage 1 always leaves to it.
        """
        return self._limit(stages, -1), self._limit(stages, 1)

    def _limit(self, stages: Sequence[Evidence], side: int) -> Array:
        def rejects(null: Array) -> Array:
            first, second = (stage.pvalue(null, -side) for stage in stages)
            statistic = normal_score(np.nan_to_num(first, nan=1))
            return np.asarray(second <= self.thresholds(statistic)[..., 1])

        return invert(rejects, *pooled(stages, self.boundary.fractions), side)


class CriteriaMode(TiltMode):
    """The methods that `CriteriaBlueprint` and `CriteriaRule` share. A subclass supplies `alpha`."""

    is_for_claims = True

    @property
    def claim_level(self: Any) -> float:
        return float(self.alpha)

    def closed_procedure(self: Any, test: Any, null: float) -> tuple[RegionOrEveryone, str]:
        given = test.populations
        if given is not None and not (
            isinstance(given, list | tuple) and sorted(given, key=str) == sorted(NAMES)
        ):
            raise ValueError(
                f"After criteria, the family is {FAVOURED!r} and {BASELINE!r}; got {given!r}. Leave "
                "populations at None."
            )
        check_choice(test.intersection, "After criteria, intersection", ("auto",))
        context = "after criteria, whose test has one look and needs Stage 2"
        refuse_settings(test, {"efficacy": None, "futility": None, "target_power": None}, context)
        boundary = read_boundary(self.schedule, None, test.alpha)
        return RegionOrEveryone(boundary, self.direction, null), "auto"

    def claim_cautions(self: Any, plan: ClosedPlan, populations: Populations | None) -> list[str]:
        return planning_cautions(self.alpha, plan, "A larger min_acceptance_rate keeps it broad.")
