"""The sizes of the stages, and the populations that they enrol."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from skenrich._typing import Array

MAX_STAGES = 20
# A design is not expected to accept a smaller share of its candidates, unless it is told to.
LOWEST_RATE = 0.1


class Schedule(NamedTuple):
    """The planned share of all subjects who are enrolled by each look. With one look it is κ."""

    looks: tuple[float, ...]

    @property
    def n_stages(self) -> int:
        """One more than the looks."""
        return len(self.looks) + 1

    @property
    def times(self) -> tuple[float, ...]:
        """The looks, then the end."""
        return (*self.looks, 1.0)

    def sizes(self, n_subjects: int) -> tuple[int, ...]:
        """Each stage's part of a whole trial."""
        return tuple(np.diff([0, *(round(n_subjects * time) for time in self.times)]).tolist())

    def planned(self, n_stage1: int, stage: int) -> int:
        """The size of a later stage that goes with this Stage 1: N⁽¹⁾ (1 − κ) / κ for one look."""
        share = self.times[stage - 1] - self.times[stage - 2]
        return max(round(n_stage1 * share / self.looks[0]), 1)

    def remaining(self, n_stage1: int, stage: int) -> int:
        """The same for this stage and all later ones."""
        return sum(self.following(n_stage1)[stage - 1 :])

    def following(self, n_stage1: int) -> tuple[int, ...]:
        """Every stage's size, in a trial with this Stage 1."""
        return (n_stage1, *(self.planned(n_stage1, k) for k in range(2, self.n_stages + 1)))


def overall_mixture(so_far: Array, rest: Array, share: float) -> Array:
    """The mixture p = κ q + (1 − κ) p⁽²⁾, where a `share` κ of the trial has the mixture `so_far`."""
    return share * so_far + (1 - share) * rest


def divergence(density_ratio: Array, weights: Array | None = None) -> float:
    """KL(P ‖ Q) from dP / dQ at points drawn from Q, or weighted by Q."""
    return max(float(np.average(xlogy(density_ratio, density_ratio), weights=weights)), 0.0)
