"""Whole trials drawn as per-cell sufficient statistics, at a cost that does not grow with N."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import arm_probabilities
from skenrich._stats.cells import Cells
from skenrich._subgroups.analysis import CellTrial, Stage
from skenrich._subgroups.policy import Interim, Policy
from skenrich._typing import Array


class Truth(NamedTuple):
    """The distributions to draw from: normal, or on the two values in `levels`."""

    prevalence: Array
    mean: Array
    variance: Array
    levels: tuple[float, float] | None = None
    drift: float = 0.0


class FollowUp(NamedTuple):
    """Per cell, the chance that an outcome is observed."""

    at_interim: Array
    later: Array  # among those pending at the interim
    stages: list[Array]  # of each stage after the first


@dataclass(frozen=True)
class Protocol:
    """Everything about a trial that is fixed before it starts."""

    policy: Policy
    sizes: tuple[int, ...]
    propensity: Array
    known_prevalence: Array | None
    follow_up: FollowUp | None = None

    @property
    def shares(self) -> list[float]:
        """Each stage's share of all subjects; the first is the realised κ."""
        return [size / sum(self.sizes) for size in self.sizes]


class Draw(NamedTuple):
    """Trials, the share of candidates each accepts, and which of them cannot be analysed."""

    trial: CellTrial
    acceptance_rate: Array
    too_few: Array
    constant: Array


def draw_trials(protocol: Protocol, truth: Truth, size: int, rng: np.random.Generator) -> Draw:
    """Run Stage 1, the interim decision and Stage 2, `size` times."""
    follow_up = protocol.follow_up
    count = _draw_counts(protocol.sizes[0], truth.prevalence, protocol.propensity, size, rng)
    seen = count if follow_up is None else _thin(count, follow_up.at_interim, rng)
    # A trial that cannot be analysed is flagged, and carries stand-in values through the algebra.
    too_few = seen.min(axis=(1, 2)) < 2
    if too_few.any():
        count, seen = np.maximum(count, 2), np.maximum(seen, 2)
    stage1 = _draw_cells(seen, truth.mean, truth, rng, higher=True)
    constant = np.zeros(size, bool)
    if truth.levels is not None:
        constant = stage1.overall_variance()[:, 0, 0] == 0
        stage1.squares[constant] = 1
    interim = Interim(stage1, count.sum(axis=2), protocol.propensity, protocol.known_prevalence)
    plan = protocol.policy.plan(interim.parameters)

    # Candidates arrive at the true prevalence, which need not be the one that the plan assumed.
    accepted = truth.prevalence * plan.acceptance
    rate = accepted.sum(axis=1, keepdims=True)
    counts = [
        _draw_counts(n, accepted / rate, plan.propensity, size, rng) for n in protocol.sizes[1:]
    ]
    if follow_up is not None:
        pending = _thin(count - seen, follow_up.later, rng)
        stage1 = stage1.merge(_draw_cells(pending, truth.mean, truth, rng))
        counts = [_thin(*pair, rng) for pair in zip(counts, follow_up.stages, strict=True)]
    stages = [Stage(stage1, protocol.propensity, protocol.shares[0])]
    for late, share in zip(counts, protocol.shares[1:], strict=True):
        cells = _draw_cells(late, truth.mean + truth.drift, truth, rng)
        stages.append(Stage(cells, plan.propensity, share))
    trial = CellTrial(interim, plan, tuple(stages))
    return Draw(trial, np.minimum(rate[:, 0], 1), too_few, constant)


def _draw_counts(
    n_subjects: int, shares: Array, propensity: Array, size: int, rng: np.random.Generator
) -> Array:
    cells = shares[..., None] * arm_probabilities(propensity)
    flat = np.minimum(cells.reshape(len(cells), -1, order="F"), 1)
    counts = rng.multinomial(n_subjects, flat[0] if len(flat) == 1 else flat, size)
    return counts.astype(float, order="F").reshape(size, -1, 2, order="F")


def _thin(count: Array, chance: Array, rng: np.random.Generator) -> Array:
    return np.asarray(rng.binomial(count.T.astype(int), chance.T), float).T


def _draw_cells(
    count: Array, mean: Array, truth: Truth, rng: np.random.Generator, *, higher: bool = False
) -> Cells:
    divisor = np.maximum(count, 1)
    if truth.levels is not None:
        low, span = truth.levels[0], truth.levels[1] - truth.levels[0]
        risk = _thin(count, np.clip((mean - low) / span, 0, 1), rng) / divisor
        spread = risk * (1 - risk)
        squares = count * spread * span**2
        cubes, fourths = squares * (1 - 2 * risk) * span, squares * (1 - 3 * spread) * span**2
        return Cells(count, low + span * risk, squares, cubes, fourths)
    mean = mean + np.sqrt(truth.variance / divisor) * rng.standard_normal(count.T.shape).T
    squares = rng.standard_gamma(0.5 * (divisor.T - 1)).T * (2 * truth.variance)
    if not higher:
        return Cells(count, mean, squares)
    # A normal sample's skewness and kurtosis are independent of its mean and variance. They enter
    # only the decision variance, and take their expected values.
    return Cells(count, mean, squares, 0.0, 3 * squares**2 * (count - 1) / (count * (count + 1)))
