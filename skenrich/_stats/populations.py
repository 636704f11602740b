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
        """The number of stages, which is one more than the number of looks."""
        return len(self.looks) + 1

    @property
    def times(self) -> tuple[float, ...]:
        """The planned share of subjects at each look, then 1 for the end."""
        return (*self.looks, 1.0)

    def sizes(self, n_subjects: int) -> tuple[int, ...]:
        """Return each stage's size in a trial of `n_subjects`."""
        return tuple(np.diff([0, *(round(n_subjects * time) for time in self.times)]).tolist())

    def planned(self, n_stage1: int, stage: int) -> int:
        """Return the planned size of a later `stage`, counting from 1, in proportion to Stage 1's size.

        With one look, Stage 2 has N⁽¹⁾ (1 − κ) / κ subjects.
        """
        share = self.times[stage - 1] - self.times[stage - 2]
        return max(round(n_stage1 * share / self.looks[0]), 1)

    def remaining(self, n_stage1: int, stage: int) -> int:
        """Return the planned size of `stage` and all later stages together, given Stage 1's size."""
        return sum(self.following(n_stage1)[stage - 1 :])

    def following(self, n_stage1: int) -> tuple[int, ...]:
        """Return every stage's planned size, given Stage 1's size."""
        return (n_stage1, *(self.planned(n_stage1, k) for k in range(2, self.n_stages + 1)))


def overall_mixture(so_far: Array, rest: Array, share: float) -> Array:
    """Return the mixture over all stages, p = κ `so_far` + (1 − κ) `rest`, where κ is the `share` so far."""
    return share * so_far + (1 - share) * rest


def divergence(density_ratio: Array, weights: Array | None = None) -> float:
    """Return the Kullback-Leibler divergence KL(P ‖ Q), the mean of r log r under Q, where r = dP / dQ.

    `density_ratio` is r at points that are drawn from Q, or that have Q's `weights`.
    """
    return max(float(np.average(xlogy(density_ratio, density_ratio), weights=weights)), 0.0)
