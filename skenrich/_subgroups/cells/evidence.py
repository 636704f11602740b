"""Each stage's test of some populations, from its cells."""

from dataclasses import dataclass

import numpy as np

from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.sequential import Gain
from skenrich._stats.stratified import stratified_evidence
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.hazards import reweighted_test, risk_sets_of
from skenrich._subgroups.policies.policy import Interim
from skenrich._typing import Array

# A later stage can test a population only with this many outcomes in each arm of each of its subgroups.
MIN_LATER_ARM = 5


@dataclass(frozen=True)
class Family:
    """Populations made of subgroups. If `focused`, the one that a stage enrolled leads its tests.

    Log-rank tests are `reweighted` if the design can shift the shares within a population. Their
    effects are only a first step, unless they are wanted `exactly`.
    """

    members: Array  # (subgroup, population)
    focused: bool = False
    reweighted: bool = True
    exactly: bool = True
    places: list[int] | None = None  # of each in the design's family, if that drops populations

    def weights(self, prevalence: Array) -> Array:
        """Baseline shares within each population, which keep their meaning as the mixture shifts."""
        weights = np.multiply(prevalence[..., None], self.members, order="F")
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def evidence(
        self, interim: Interim, stage: Stage, comparison: Comparison, *, first: bool
    ) -> Evidence:
        """One stage's tests."""
        if comparison.is_hazard_ratio:
            found = self._of_hazards(interim, stage, first)
        else:
            found = self._of_means(interim, stage, comparison)
        too_few = stage.n_observed.min(axis=2) < (2 if first else MIN_LATER_ARM)
        tested = ~(too_few[..., None] & self.members).any(axis=1) & (found.stderr > 0)
        found = found._replace(effect=np.where(tested, found.effect, np.nan))
        if first or not self.focused:
            return found
        # Counts alone say which population this was, so the choice owes nothing to the outcomes.
        whole = ((stage.enrolled > 0)[..., None] == self.members).all(axis=1) & tested
        return found._replace(leader=whole & (whole.cumsum(axis=1) == 1))

    def _of_means(self, interim: Interim, stage: Stage, comparison: Comparison) -> Evidence:
        sampling = None
        if interim.known_prevalence is None:
            # The stages share the error in q̂. If each has its variance as many times as there are
            # stages, then their combination has a variance of at most one, whatever the weights.
            sampling = interim.schedule.n_stages / interim.enrolled
        return _evidence(interim, stage, self.weights(interim.prevalence), sampling, comparison)

    def _of_hazards(self, interim: Interim, stage: Stage, first: bool) -> Evidence:
        """No subgroup benefits under its null, so an error in the weights adds no variance."""
        if first or not self.reweighted:
            test = LogrankTest.of(risk_sets_of(stage), 1.0 * self.members[None])
        else:
            test = reweighted_test([stage], self.weights(interim.prevalence))
        return Evidence.of_logrank(test, exactly=self.exactly)

    def stagewise(self, trial: CellTrial, comparison: Comparison) -> list[Evidence]:
        """Every stage's tests."""
        stages = [
            self.evidence(trial.interim, x, comparison, first=not k)
            for k, x in enumerate(trial.stages)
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
        """How many subjects in baseline proportions these subgroups' `sizes` are worth to each test."""
        weights = self.weights(prevalence)
        worth = 1 / (weights**2 / np.maximum(sizes, 1e-300)[..., None]).sum(axis=1)
        return np.where(worth > 1e-200, worth, 0)


def enrolled_stagewise(trial: CellTrial, comparison: Comparison) -> list[Evidence]:
    """Each stage's test of the population that it enrolled, less any subgroup too small to test."""
    return [_enrolled(trial.interim, stage, comparison) for stage in trial.stages]


def _enrolled(interim: Interim, stage: Stage, comparison: Comparison) -> Evidence:
    if comparison.is_hazard_ratio:
        return Evidence.of_logrank(LogrankTest.of(risk_sets_of(stage)))
    counts = stage.enrolled * (stage.n_observed.min(axis=2) >= 2)
    total = counts.sum(axis=1, keepdims=True)
    weights = (counts / np.where(total > 0, total, np.nan))[..., None]
    return _evidence(interim, stage, weights, 1 / np.maximum(counts, 1), comparison)


def expected_gain(interim: Interim, mixture: Array, of_hazards: bool) -> Gain:
    """What this mixture should bring, beside the stages so far."""
    effects = interim.parameters.effects
    shares = interim.prevalence * interim.progress.ratio
    if not of_hazards:
        return Gain(weighted_sum(mixture - shares, effects)[:, 0])
    # The variance of the scores is the share who have an event. Their difference over it is a log ratio.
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
