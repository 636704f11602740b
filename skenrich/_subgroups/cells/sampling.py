"""Whole trials drawn as per-cell sufficient statistics, at a cost that does not grow with N."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skenrich._stats.arms import arm_probabilities
from skenrich._stats.cells import Cells
from skenrich._stats.populations import Schedule
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.policies.policy import Interim, Policy, StagePlan, StageSummary
from skenrich._typing import Array


class TrueCells(NamedTuple):
    """The distributions to draw from: normal, or on the two values in `levels`."""

    prevalence: Array
    mean: Array
    variance: Array
    levels: tuple[float, float] | None = None
    drift: float = 0.0


class OutcomeRates(NamedTuple):
    """The probability that an outcome is observed, by cell, in a trial with one look."""

    at_interim: Array
    later: Array  # among those pending at the interim
    stage2: Array


@dataclass(frozen=True)
class CellDesign:
    """Everything about a trial that is fixed before it starts."""

    policy: Policy
    schedule: Schedule
    sizes: tuple[int, ...]
    propensity: Array
    known_prevalence: Array | None
    outcome_rates: OutcomeRates | None = None


def cannot_plan(count: Array, enrolled: Array, may_be_absent: bool) -> Array:
    """Flag the trials whose Stage 1 is too small for a look.

    A look needs some subgroup with two outcomes in each arm. It also needs a subject of every
    subgroup, unless one `may_be_absent` because the design names them all. `count` is the outcomes,
    as (batch, subgroup, arm), and `enrolled` is (batch, subgroup).
    """
    fewest = np.minimum(count[..., 0], count[..., 1])
    return np.asarray(
        (fewest.max(axis=1) < 2) | ((enrolled.min(axis=1) == 0) & (not may_be_absent))
    )


class CellSource(ABC):
    """The subjects of a batch of trials, stage by stage.

    A trial that cannot be analysed is flagged, and carries stand-in values through the algebra.
    """

    prevalence: Array
    too_few: Array
    constant: Array

    @abstractmethod
    def enrol(self, size: Array | int, shares: Array, propensity: Array, rate: Array) -> None:
        """Enrol the next stage with these subgroup `shares`. `rate` is the share of candidates accepted."""

    @abstractmethod
    def look(self) -> tuple[StageSummary, ...]:
        """Return the stages so far, as they are known when the latest one closes."""

    @abstractmethod
    def final(self, index: int) -> StageSummary:
        """Return the stage at `index`, once its follow-up has ended."""


class WholeCells(CellSource):
    """A source that draws each cell's moments directly. Stage 1's are filled up to `fewest` outcomes."""

    def __init__(
        self,
        truth: TrueCells,
        n_trials: int,
        rng: np.random.Generator,
        outcome_rates: OutcomeRates | None = None,
        fewest: int = 0,
        may_be_absent: bool = False,
    ) -> None:
        self._may_be_absent = may_be_absent
        self._fewest = fewest
        self._truth = truth
        self._n_trials = n_trials
        self._rng = rng
        self._follow_up = outcome_rates
        self.prevalence = truth.prevalence
        self._stages = list[StageSummary]()

    def enrol(self, size: Array | int, shares: Array, propensity: Array, rate: Array) -> None:
        truth = self._truth
        rng = self._rng
        outcome_rates = self._follow_up
        seen = count = draw_counts(size, shares, propensity, self._n_trials, rng)
        if not self._stages:
            self._begin(count)
            return
        if outcome_rates is not None:
            late = draw_cells(
                _thin(self._pending, outcome_rates.later, rng), truth.mean, truth, rng
            )
            self._stages[0] = StageSummary(
                self._stages[0].cells.merge(late), self._stages[0].enrolled
            )
            seen = _thin(count, outcome_rates.stage2, rng)
        self._stages.append(
            StageSummary(draw_cells(seen, truth.mean + truth.drift, truth, rng), count.sum(axis=2))
        )

    def _begin(self, count: Array) -> None:
        """Draw Stage 1, and flag the trials that are too small or have a constant outcome."""
        truth = self._truth
        outcome_rates = self._follow_up
        seen = count if outcome_rates is None else _thin(count, outcome_rates.at_interim, self._rng)
        self.too_few = cannot_plan(seen, count.sum(axis=2), self._may_be_absent)
        fewest = np.where(self.too_few, 2, self._fewest)[:, None, None]
        self.was_filled = (seen < fewest).any(axis=(1, 2))
        if self.was_filled.any():
            count = np.asfortranarray(np.maximum(count, fewest))
            seen = np.asfortranarray(np.maximum(seen, fewest))
        cells = draw_cells(seen, truth.mean, truth, self._rng, higher=True)
        self._pending = count - seen
        self.constant = np.zeros(self._n_trials, bool)
        if truth.levels is not None:
            self.constant = cells.overall_variance()[:, 0, 0] == 0
            cells.squares[self.constant] = 1
        self._stages.append(StageSummary(cells, count.sum(axis=2)))

    def look(self) -> tuple[StageSummary, ...]:
        return tuple(self._stages)

    def final(self, index: int) -> StageSummary:
        return self._stages[index]


class Look(NamedTuple):
    """One interim analysis: the data that the design saw, and the plan that it chose."""

    interim: Interim
    plan: StagePlan


class DrawnTrials(NamedTuple):
    """Simulated trials, with each stage's true enrolled `populations` and its acceptance `rates`."""

    trial: CellTrial
    looks: list[Look]
    populations: list[Array]
    rates: list[Array]
    too_few: Array
    constant: Array


def draw_trials(
    design: CellDesign, source: CellSource, last_size: Callable[[CellTrial], Array] | None = None
) -> DrawnTrials:
    """Run every stage and every look. `last_size` re-estimates the last stage from the trial so far."""
    looks = list[Look]()
    populations = [source.prevalence]
    rates = [np.ones(1)]
    source.enrol(design.sizes[0], source.prevalence, design.propensity, rates[0])
    for stage, size in enumerate(design.sizes[1:], start=2):
        seen = source.look()
        earlier = looks[-1].interim if looks and looks[-1].interim.stages[-1] is seen[-2] else None
        kept = tuple(look.plan.choice.kept for look in looks if look.plan.choice is not None)
        interim = Interim(
            seen, design.propensity, design.known_prevalence, design.schedule, earlier, kept
        )
        looks.append(Look(interim, plan := design.policy.decide(interim)))
        # Candidates arrive at the true prevalence, which need not be the one that the plan assumed.
        accepted = source.prevalence * plan.acceptance
        rate = accepted.sum(axis=1, keepdims=True)
        populations.append(accepted / rate)
        rates.append(np.minimum(rate[:, 0], 1))
        wanted: Array | int = size
        if last_size is not None and stage == len(design.sizes):
            wanted = last_size(_trial(design, source, looks, stage - 1))
        source.enrol(wanted, populations[-1], plan.propensity, rates[-1])
    trial = _trial(design, source, looks, len(design.sizes))
    return DrawnTrials(trial, looks, populations, rates, source.too_few, source.constant)


def _trial(design: CellDesign, source: CellSource, looks: list[Look], n_stages: int) -> CellTrial:
    interim, plan = looks[-1]
    stages = [source.final(index) for index in range(n_stages)]
    sizes = [x.enrolled.sum(axis=1, keepdims=True) for x in stages]
    propensities = [design.propensity, *(x.plan.propensity for x in looks)]
    total = sum(sizes)
    planned = {0: plan.prevalence, len(looks): plan.stage2_mixture}
    parts = (
        Stage(
            x.cells,
            propensities[k],
            sizes[k] / total,
            x.enrolled,
            planned.get(k),
            risk_sets=x.risk_sets,
        )
        for k, x in enumerate(stages)
    )
    return CellTrial(interim, plan, tuple(parts))


def draw_counts(
    n_subjects: Array | int, shares: Array, propensity: Array, size: int, rng: np.random.Generator
) -> Array:
    """Draw `size` sets of multinomial cell counts, as (batch, subgroup, arm)."""
    cells = shares[..., None] * arm_probabilities(propensity)
    flat = np.minimum(cells.reshape(len(cells), -1, order="F"), 1)
    counts = rng.multinomial(n_subjects, flat[0] if len(flat) == 1 else flat, size)
    return counts.astype(float, order="F").reshape(size, -1, 2, order="F")


def _thin(count: Array, chance: Array, rng: np.random.Generator) -> Array:
    """Draw how many of each cell's `count` remain, if each remains with this `chance`."""
    return np.asarray(rng.binomial(count.T.astype(int), chance.T), float).T


def draw_cells(
    count: Array, mean: Array, truth: TrueCells, rng: np.random.Generator, *, higher: bool = False
) -> Cells:
    """Draw the moments of cells with `count` outcomes and this true `mean`.

    A binary cell's events are binomial. A normal cell's mean is normal, and its sum of squares is σ²
    times a chi-squared with n − 1 degrees of freedom. `higher` adds its third and fourth moments.
    """
    divisor = np.maximum(count, 1)
    if truth.levels is not None:
        low = truth.levels[0]
        span = truth.levels[1] - truth.levels[0]
        risk = _thin(count, np.clip((mean - low) / span, 0, 1), rng) / divisor
        spread = risk * (1 - risk)
        squares = count * spread * span**2
        cubes = squares * (1 - 2 * risk) * span
        fourths = squares * (1 - 3 * spread) * span**2
        return Cells(count, low + span * risk, squares, cubes, fourths)
    mean = mean + np.sqrt(truth.variance / divisor) * rng.standard_normal(count.T.shape).T
    squares = rng.standard_gamma(0.5 * (divisor.T - 1)).T * (2 * truth.variance)
    if not higher:
        return Cells(count, mean, squares)
    # A normal sample's skewness and kurtosis are independent of its mean and variance. They enter
    # only the decision variance, and take their expected values.
    return Cells(
        count, mean, squares, 0.0, 3 * squares**2 * (divisor - 1) / (divisor * (count + 1))
    )
