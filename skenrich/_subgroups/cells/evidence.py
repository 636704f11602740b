"""Each stage's test of some populations, from its cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.sequential import Gain
from skenrich._stats.small_cells import SMALL_CELL, is_small
from skenrich._stats.stratified import stratified_evidence
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.hazards import reweighted_test, risk_sets_of
from skenrich._subgroups.cells.openings import was_open
from skenrich._subgroups.policies.policy import Interim
from skenrich._typing import Array

# A stage tests a population only if each of its arms has this many outcomes, over all its subgroups.
_MIN_FIRST_ARM = 2
MIN_LATER_ARM = SMALL_CELL
# Subgroups with an empty arm may be at most this share of a population that a stage tests. So one
# of two equal subgroups is too much to count at the null's effect, and one of three is not.
_MAX_UNSEEN_SHARE = 0.4


@dataclass(frozen=True)
class Family:
    """Populations made of subgroups, and how each stage tests them.

    If `focused`, the population that a stage enrolled gives its p-value to every intersection that holds
    it. Log-rank tests are `reweighted` if the design can shift the shares within a population. Their
    effects are one-step estimates, unless they are wanted `exactly`.
    """

    members: Array  # (subgroup, population)
    focused: bool = False
    reweighted: bool = True
    exactly: bool = True
    places: list[int] | None = None  # positions in the design's family, if it drops populations

    def weights(self, prevalence: Array) -> Array:
        """Return the baseline shares within each population, as (batch, subgroup, population).

        Weighting by these keeps a population's meaning fixed while the enrolled mixture shifts.
        """
        weights = np.multiply(prevalence[..., None], self.members, order="F")
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def evidence(
        self, interim: Interim, stage: Stage, comparison: Comparison, planned: Array | None
    ) -> Evidence:
        """Return one stage's tests.

        `planned` is the mixture that the design set for the stage, as (batch, subgroup). It is None
        for Stage 1, which enrols everyone.
        """
        first = planned is None
        if comparison.is_hazard_ratio:
            found = self._of_hazards(interim, stage, first)
        else:
            found = self._of_means(interim, stage, comparison)
        is_open = np.ones((1, 1), bool) if planned is None else was_open(planned, stage.enrolled)
        tested = self._can_test(interim, stage, is_open, first) & (found.stderr > 0)
        found = found._replace(effect=np.where(tested, found.effect, np.nan))
        if first or not self.focused:
            return found
        # The plan and the counts say which population this was, and the stage's outcomes do not.
        is_enrolled = is_open | (stage.enrolled > 0)
        whole = (is_enrolled[..., None] == self.members).all(axis=1) & tested
        return found._replace(leader=whole & (whole.cumsum(axis=1) == 1))

    def _can_test(self, interim: Interim, stage: Stage, is_open: Array, first: bool) -> Array:
        """Return whether the stage has enough of each population, as (batch, population).

        Only the subgroups with outcomes in both arms are counted. A small cell does not stand in the
        way, unless the design had closed its subgroup.
        """
        count = stage.n_observed
        fewest = np.minimum(count[..., 0], count[..., 1])
        has_small_cell = is_small(fewest)
        if not has_small_cell.any():
            return np.ones((1, 1), bool)
        is_compared = fewest > 0
        members = 1.0 * self.members
        arms = [(count[..., arm] * is_compared) @ members for arm in (0, 1)]
        has_enough = np.minimum(*arms) >= (_MIN_FIRST_ARM if first else MIN_LATER_ARM)
        unseen = (interim.prevalence * ~is_compared) @ members / (interim.prevalence @ members)
        was_closed = (has_small_cell & ~is_open) @ members > 0
        return np.asarray(has_enough & (unseen <= _MAX_UNSEEN_SHARE) & ~was_closed)

    def _of_means(self, interim: Interim, stage: Stage, comparison: Comparison) -> Evidence:
        sampling = None
        if interim.known_prevalence is None:
            # The stages share the error in q̂. If each has its variance as many times as there are
            # stages, then their combination has a variance of at most one, whatever the weights.
            sampling = interim.schedule.n_stages / interim.enrolled
        return _evidence(interim, stage, self.weights(interim.prevalence), sampling, comparison)

    def _of_hazards(self, interim: Interim, stage: Stage, first: bool) -> Evidence:
        """Return one stage's log-rank tests.

        No subgroup benefits under their null, so an error in the weights adds no variance.
        """
        if first or not self.reweighted:
            test = LogrankTest.of(risk_sets_of(stage), 1.0 * self.members[None])
        else:
            test = reweighted_test([stage], self.weights(interim.prevalence))
        return Evidence.of_logrank(test, exactly=self.exactly)

    def stagewise(
        self, trial: CellTrial, comparison: Comparison, planned: Sequence[Array] = ()
    ) -> list[Evidence]:
        """Return every stage's tests.

        `planned` has the mixtures that were set for Stage 2 and onwards. Any stages after those
        follow the trial's latest plan.
        """
        mixtures = [None, *planned, *[trial.plan.stage2_mixture] * len(trial.stages)]
        stages = [
            self.evidence(trial.interim, stage, comparison, mixture)
            for stage, mixture in zip(trial.stages, mixtures, strict=False)
        ]
        if self.places is None or trial.plan.choice is None:
            return stages
        looks = [*trial.interim.kept, trial.plan.choice.kept]
        for index, stage in enumerate(stages[1:], start=1):
            kept = looks[min(index, len(looks)) - 1][:, self.places]
            effect = np.where(kept, stage.effect, np.nan)
            stages[index] = stage._replace(
                effect=effect, is_kept=np.broadcast_to(kept, effect.shape)
            )
        return stages

    def worth(self, prevalence: Array, sizes: Array) -> Array:
        """Return each population's effective sample size, 1 / Σ (w² / n), as (batch, population).

        The sum is over the subgroups, with their baseline shares w in the population and their `sizes` n.
        """
        weights = self.weights(prevalence)
        worth = 1 / (weights**2 / np.maximum(sizes, 1e-300)[..., None]).sum(axis=1)
        return np.where(worth > 1e-200, worth, 0)


def enrolled_stagewise(trial: CellTrial, comparison: Comparison) -> list[Evidence]:
    """Return each stage's test of the population that it enrolled, at the shares it enrolled."""
    return [_enrolled(trial.interim, stage, comparison) for stage in trial.stages]


def _enrolled(interim: Interim, stage: Stage, comparison: Comparison) -> Evidence:
    if comparison.is_hazard_ratio:
        return Evidence.of_logrank(LogrankTest.of(risk_sets_of(stage)))
    counts = stage.enrolled
    weights = (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))[..., None]
    found = _evidence(interim, stage, weights, 1 / np.maximum(counts, 1), comparison)
    compared = stage.n_observed * stage.n_observed.all(axis=2, keepdims=True)
    has_enough = compared.sum(axis=1).min(axis=1, keepdims=True) >= _MIN_FIRST_ARM
    return found._replace(effect=np.where(has_enough, found.effect, np.nan))


def expected_gain(interim: Interim, mixture: Array, of_hazards: bool) -> Gain:
    """Return the expected gain in effect from enrolling `mixture`, over that of the stages so far."""
    effects = interim.parameters.effects
    shares = interim.prevalence * interim.progress.ratio
    if not of_hazards:
        return Gain(weighted_sum(mixture - shares, effects)[:, 0])
    # The scores' variance is the share with an event. Their difference over it is minus the log hazard ratio.
    variances = interim.parameters.variances.mean(axis=2)
    later = weighted_sum(mixture, variances)
    so_far = weighted_sum(shares, variances)
    gain = weighted_sum(mixture, effects) / later - weighted_sum(shares, effects) / so_far
    return Gain(gain[:, 0], (later / so_far)[:, 0])


def _evidence(
    interim: Interim, stage: Stage, weights: Array, sampling: Array | None, comparison: Comparison
) -> Evidence:
    return stratified_evidence(
        stage.cells,
        weights,
        comparison,
        reference=interim.stages[0].cells,
        levels=stage.levels,
        sampling=sampling,
        adjustment=stage.adjustment,
        support=stage.support,
    )
