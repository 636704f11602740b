"""Each stage's test of some populations, from its cells."""

from dataclasses import dataclass

import numpy as np

from skenrich._stats.arms import ARM_SIGN
from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._subgroups.analysis import CellTrial, Stage
from skenrich._subgroups.policy import Interim, Plan, Seen
from skenrich._typing import Array

# A later stage can test a population only with this many outcomes in each arm of each of its subgroups.
MIN_LATER_ARM = 5


@dataclass(frozen=True)
class Family:
    """Populations made of subgroups. If `focused`, the one that a stage enrolled leads its tests."""

    members: Array  # (subgroup, population)
    focused: bool = False

    def weights(self, prevalence: Array) -> Array:
        """Baseline shares within each population, which keep their meaning as the mixture shifts."""
        weights = np.multiply(prevalence[..., None], self.members, order="F")
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def evidence(
        self, interim: Interim, stage: Seen | Stage, comparison: Comparison, *, first: bool
    ) -> Evidence:
        """One stage's tests."""
        cells, sampling = stage.cells, None
        if interim.known_prevalence is None:
            # The stages share the error in q̂. If each has its variance as many times as there are
            # stages, then their combination has a variance of at most one, whatever the weights.
            sampling = interim.schedule.n_stages / interim.enrolled
        found = _evidence(interim, stage, self.weights(interim.prevalence), sampling, comparison)
        too_few = cells.count.min(axis=2) < (2 if first else MIN_LATER_ARM)
        tested = ~(too_few[..., None] & self.members).any(axis=1) & (found.stderr > 0)
        found = found._replace(effect=np.where(tested, found.effect, np.nan))
        if first or not self.focused:
            return found
        # Counts alone say which population this was, so the choice owes nothing to the outcomes.
        whole = ((stage.enrolled > 0)[..., None] == self.members).all(axis=1) & tested
        return found._replace(leader=whole & (whole.cumsum(axis=1) == 1))

    def stagewise(self, trial: CellTrial, comparison: Comparison) -> list[Evidence]:
        """Every stage's tests."""
        return [
            self.evidence(trial.interim, x, comparison, first=not k)
            for k, x in enumerate(trial.stages)
        ]


def enrolled_stagewise(trial: CellTrial, comparison: Comparison) -> list[Evidence]:
    """Each stage's test of the population that it enrolled, less any subgroup too small to test."""
    return [_enrolled(trial.interim, stage, comparison) for stage in trial.stages]


def _enrolled(interim: Interim, stage: Stage, comparison: Comparison) -> Evidence:
    counts = stage.enrolled * (stage.cells.count.min(axis=2) >= 2)
    total = counts.sum(axis=1, keepdims=True)
    weights = (counts / np.where(total > 0, total, np.nan))[..., None]
    return _evidence(interim, stage, weights, 1 / np.maximum(counts, 1), comparison)


def expected_gain(interim: Interim, plan: Plan) -> Array:
    """How far the next stage's effect should exceed that of the stages so far."""
    shift = plan.stage2_mixture - interim.prevalence * interim.progress.ratio
    return weighted_sum(shift, interim.parameters.effects)[:, 0]


def _evidence(
    interim: Interim,
    stage: Seen | Stage,
    weights: Array,
    sampling: Array | None,
    comparison: Comparison,
) -> Evidence:
    """`weights` are (batch, subgroup, population). `sampling` is one over the count behind each."""
    cells, variances = stage.cells, stage.cells.variance()
    if not variances.all():  # should a whole stage be constant, the first look's variances stand in
        variances = np.where(variances > 0, variances, interim.stages[0].cells.variance())
    noise = (variances / np.maximum(cells.count, 1))[:, :, None]
    means = (weights[..., None] * cells.mean[:, :, None]).sum(axis=1)
    if (
        comparison.is_ratio
    ):  # an arm without events, or with nothing else, is moved by half an event
        half = 0.5 / np.maximum(((weights > 0)[..., None] * cells.count[:, :, None]).sum(axis=1), 1)
        means = np.where(means == 0, half, means)
        if comparison.scale == "odds_ratio":
            means = np.where(np.abs(means - 1) < 1e-12, 1 - half, means)
    slopes = comparison.slopes(means)
    loadings = (
        weights[..., None] * (slopes * ARM_SIGN)[:, None]
    )  # (batch, subgroup, population, arm)
    parts = loadings**2 * noise
    variance = parts.sum(axis=(1, 3))
    freedom = variance**2 / (parts**2 / np.maximum(cells.count - 1, 1)[:, :, None]).sum(axis=(1, 3))
    weighted = loadings * noise
    if isinstance(stage, Stage) and stage.shared is not None:
        weighted = weighted + loadings @ stage.shared
    covariance = (weighted[:, :, :, None] * loadings[:, :, None]).sum(axis=(1, 4))
    if sampling is not None:
        effects = (loadings * cells.mean[:, :, None]).sum(axis=3)
        pull = effects - weights * effects.sum(axis=1, keepdims=True)
        covariance += ((sampling[..., None] * pull)[..., None] * pull[:, :, None]).sum(axis=1)
    stderr = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
    correlation = covariance / (stderr[..., None] * stderr[:, None])
    slope = np.broadcast_to(slopes[..., 1], stderr.shape)
    return Evidence(comparison.effect(means), stderr, freedom, slope, correlation)
