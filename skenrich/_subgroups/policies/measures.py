"""The interim effects of each population and each subgroup, which a stated selection rule reads."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from skenrich._stats.arms import contrast
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.logrank import LogrankTest
from skenrich._stats.stratified import stratified_evidence
from skenrich._subgroups.policies.policy import Interim, Measures
from skenrich._typing import Array


def measure(interim: Interim, members: Array, comparison: Comparison, direction: int) -> Measures:
    """Return each set's unadjusted effect, standard error and z over the stages so far.

    `members` is (subgroup, set).
    """
    evidence = _evidence(interim, members, comparison)
    statistic = evidence.statistic(0.0, direction)
    return Measures(comparison.reported(evidence.effect), evidence.stderr, statistic)


def moved_hazards(
    measures: Measures, interim: Interim, moved: Interim, members: Array, direction: int
) -> Measures:
    """Update the `measures` of hazard ratios for the change in log-rank scores from `interim` to `moved`.

    With a change U in the score and the variance V, the ratio is multiplied by exp(−U / V) and z moves by
    `direction` × U / √V. No risk sets are needed.
    """
    score = np.zeros(1)
    variance = np.zeros(1)
    for before, after in zip(interim.stages, moved.stages, strict=True):
        cells = before.cells
        size = 1 / (1 / np.maximum(cells.count, 1)).sum(axis=2)
        score = score + size * contrast(after.cells.mean - cells.mean) @ members
        variance = (
            variance + size * (cells.squares / np.maximum(cells.count - 1, 1)).mean(2) @ members
        )
    variance = np.where(variance > 0, variance, np.inf)
    return Measures(
        measures.effect * np.exp(-score / variance),
        measures.stderr,
        measures.statistic + direction * score / np.sqrt(variance),
    )


def _evidence(interim: Interim, members: Array, comparison: Comparison) -> Evidence:
    if comparison.is_hazard_ratio:
        stages = [stage.risk_sets for stage in interim.stages if stage.risk_sets is not None]
        return Evidence.of_logrank(LogrankTest.of(stages, 1.0 * members[None]))
    weights = np.multiply(interim.prevalence[..., None], members, order="F")
    weights /= weights.sum(axis=1, keepdims=True)
    # A protocol states its rule in the cells' own variances, so they are not shrunk here.
    cells = interim.cells.filled()
    return stratified_evidence(
        cells, weights, comparison, reference=cells, levels=None, prior_weight=0
    )


class ByName(Mapping[Any, Array]):
    """A mapping from the name of a population or a subgroup to an array with one value for each trial."""

    def __init__(self, values: Array, names: list[Any], find: Callable[[Any], int]) -> None:
        self._values = values
        self._names = names
        self._find = find

    def __getitem__(self, name: Any) -> Array:
        return np.array(self._values[:, self._find(name)])

    def __iter__(self) -> Iterator[Any]:
        return iter(dict.fromkeys(self._names))

    def __len__(self) -> int:
        return len(set(self._names))


class Look(NamedTuple):
    """The argument of a user's selection rule. A statistic is positive for a benefit; looks count from 1."""

    effect: ByName
    stderr: ByName
    statistic: ByName
    stage: int
