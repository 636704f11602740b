"""Which subgroups each later stage was open to.

A subgroup can have few subjects in a stage because it is rare, or because the design closed it. A
rare subgroup is only a small cell. A closed one leaves its populations without evidence, since the
design may have closed it for being harmed. Arrays are (batch, subgroup).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import pdtr

from skenrich._stats.small_cells import is_small
from skenrich._subgroups.policies.policy import Interim, Policy, StagePlan
from skenrich._typing import Array

# A subgroup that should have brought this many subjects, and brought none, was closed.
SURELY_SEEN = 12


def was_open(planned: Array, enrolled: Array) -> Array:
    """Return whether a stage with this `planned` mixture and these counts enrolled each subgroup."""
    expected = planned * enrolled.sum(axis=1, keepdims=True)
    return np.asarray((planned > 0) & ((enrolled > 0) | (expected < SURELY_SEEN)))


def planned_mixtures(
    policy: Policy, interim: Interim, earlier: Sequence[StagePlan | None] = ()
) -> list[Array]:
    """Return the mixture that was set for each stage of the `interim` after Stage 1.

    `earlier` has the plans of the looks before the `interim`, where those are on record.
    """
    recorded = [*earlier, *[None] * len(interim.stages)][: len(interim.stages) - 1]
    return [
        recalled_mixture(policy, interim, index) if plan is None else plan.stage2_mixture
        for index, plan in enumerate(recorded, start=1)
    ]


def counted_mixture(policy: Policy, interim: Interim, enrolled: Array) -> Array:
    """Return a stage's mixture as its counts alone suggest it. A subgroup without any was closed."""
    size = enrolled.sum(axis=1, keepdims=True)
    return np.asarray(enrolled / np.maximum(size, 1) * _could_be_open(policy, interim, enrolled))


def recalled_mixture(policy: Policy, interim: Interim, index: int) -> Array:
    """Return the mixture that a later stage of the `interim` was set to enrol, without its plan.

    The look before that stage is run again. Outcomes may have arrived since that look, so its
    answer stands only if the stage's counts agree. Otherwise the counts decide.
    """
    before = replace(interim, stages=interim.stages[:index], earlier=None, kept=())
    if interim.kept:
        return policy.plan_keeping(before, interim.kept[index - 1]).stage2_mixture
    stage = interim.stages[index]
    counted = counted_mixture(policy, interim, stage.enrolled)
    is_seen_or_rare = (stage.enrolled > 0) | _could_be_open(policy, interim, stage.enrolled)
    if not (is_small(stage.cells.count).any(axis=2) & is_seen_or_rare).any():
        return counted
    replayed = policy.decide(before).stage2_mixture
    agrees = np.where(replayed > 0, was_open(replayed, stage.enrolled), stage.enrolled == 0)
    return np.where(agrees.all(axis=1, keepdims=True), replayed, counted)


def _could_be_open(policy: Policy, interim: Interim, enrolled: Array) -> Array:
    """Return whether chance can explain each count, if the stage was open to that subgroup."""
    if policy.shifts_shares:
        return np.ones(enrolled.shape, bool)
    # Any other design enrols an open subgroup at no less than its baseline share.
    least = interim.prevalence * enrolled.sum(axis=1, keepdims=True)
    return np.asarray(pdtr(enrolled, least) > np.exp(-SURELY_SEEN))
