"""The log-rank tests of populations made of subgroups."""

from functools import reduce

import numpy as np

from skenrich._stats.logrank import LogrankTest
from skenrich._stats.risk_sets import RiskSets
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._typing import Array


def risk_sets_of(*stages: Stage) -> list[RiskSets]:
    """Return the risk sets of those stages that have event times."""
    return [stage.risk_sets for stage in stages if stage.risk_sets is not None]


def reweighted_test(stages: list[Stage], mixtures: Array) -> LogrankTest:
    """Return log-rank tests that weight each subgroup by its share in a mixture over its enrolled share.

    `mixtures` is (batch, subgroup, population).
    """
    enrolled = reduce(np.add, (stage.enrolled for stage in stages))
    shares = np.maximum(enrolled, 1) / np.maximum(enrolled.sum(axis=1, keepdims=True), 1)
    return LogrankTest.of(risk_sets_of(*stages), mixtures / shares[..., None])


def estimand_test(trial: CellTrial, estimand: str, enriches: bool) -> LogrankTest:
    """Return an estimand's log-rank test over all stages, stratified by stage and subgroup.

    The `enrolled` estimand, and any design that does not enrich, have the usual unweighted test.
    """
    if estimand == "enrolled" or not enriches:
        return LogrankTest.of(risk_sets_of(*trial.stages))
    return reweighted_test(list(trial.stages), trial.population(estimand)[..., None])
