"""The statistics of a batch of trials, in a form that does not depend on the design or the engine."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from skenrich._data.labels import clean_key
from skenrich._data.problems import listing
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.selected import Obstacle, Selected
from skenrich._stats.closure import MAX_HYPOTHESES
from skenrich._stats.evidence import Evidence, NullTest
from skenrich._stats.sequential import Gain
from skenrich._typing import Array


class Strata(NamedTuple):
    """The labels of the groups that a design counts by, if any. `shown` is their order in a table."""

    title: str = ""
    labels: Sequence[Any] = ()
    shown: Sequence[int] = ()


class Populations(NamedTuple):
    """The family of a closed test, matched to a design."""

    names: list[Any]
    shown: list[int]  # their order in a table
    members: list[list[bool]]  # (population, stratum)
    learned: int | None = None  # the position of any population that was learned from the outcomes


class Selection(NamedTuple):
    """Each stratum's effect before and after the bootstrap's bias correction, as (batch, stratum)."""

    plain: Array
    corrected: Array
    density_ratio: Array


class Overall(NamedTuple):
    """The estimator's test of the overall effect, in arrays of shape (batch,).

    The estimate is on the linked scale: a ratio is its log, and a hazard ratio is minus its log.
    """

    estimate: Array
    stderr: Array
    pvalue: Array
    score: NullTest | None
    selection: Selection | None = None


@dataclass(frozen=True)
class TrialEvidence:
    """The statistics that `evaluate` reads. Only those that the plan asks for are filled in.

    Lists are indexed by stage, and mappings by look, both from 0.
    """

    sizes: list[Array]  # (batch,)
    counts: list[Array]  # (batch, stratum)
    strata: Strata
    mixture: Array | None = None  # the strata's shares over all stages, as last planned
    overall: Overall | None = None
    enrolled: list[Evidence] = field(default_factory=list)  # each stage's test of its own subjects
    populations: Populations | None = None
    by_population: list[Evidence] = field(default_factory=list)
    # A look that is in neither `gains` nor `powers` is taken to have gone on, whatever its
    # conditional power.
    gains: Mapping[int, Gain] = field(default_factory=dict)  # expected from the next enrichment
    powers: Mapping[int, Array] = field(default_factory=dict)  # conditional, if no sequential test
    # For a closed test that forecasts, as (batch, population): each stage's effective sample size for
    # each population, and the effective size that each subject of a look's next stage will add.
    worth: list[Array] = field(default_factory=list)
    prospects: Mapping[int, Array] = field(default_factory=dict)
    # For a design with a family of its own: the populations' names, and those that each look kept.
    choices: Sequence[Any] = ()
    kept: Mapping[int, Array] = field(default_factory=dict)
    selected: Selected | None = None  # the estimates after selection, if a simulation asks

    @property
    def keeps_none(self) -> bool:
        """Whether some look has kept no population. The batch must be of one trial."""
        return any(not kept.any() for kept in self.kept.values())


class Reduced(Protocol):
    """A batch of trials reduced to summaries, so that the subjects' rows are no longer needed."""

    @property
    def key(self) -> Hashable:
        """A key that is equal for batches that can be joined."""

    @property
    def weights(self) -> Array | None:
        """Each subject's weight in a batch of one trial, or None if the estimand has no weights."""

    def join(self, others: Sequence[Self]) -> Self:
        """Return one batch that holds these trials, followed by the `others`."""

    def evidence(self, plan: AnalysisPlan) -> TrialEvidence:
        """Return the statistics that the plan's analyses need."""

    def after(self, earlier: Sequence[Any], obstacle: Obstacle) -> Self:
        """Return this one trial, with the rules of its `earlier` looks attached.

        `earlier` has a rule for each look before the last, or None for one that is not on record.
        `obstacle` is any known reason why an estimate cannot condition on the last look.
        """

    def selected(self, plan: AnalysisPlan, evidence: TrialEvidence) -> Selected:
        """Return the closed test's estimates after selection, as if every trial ran to its end."""


def wanted_claims(claim: Any, names: Sequence[Any]) -> list[int] | None:
    """Return the positions of the populations that must all be claimed; None if any one will do."""
    if isinstance(claim, str) and claim == "any":
        return None
    wanted = [str(clean_key(name)) for name in (claim if isinstance(claim, list) else [claim])]
    texts = [str(name) for name in names]
    if not wanted or not set(wanted) <= set(texts):
        raise ValueError(
            'claim must be "any", a population or a list of them, from '
            f"{listing(names, MAX_HYPOTHESES)}; got {claim!r}."
        )
    return [texts.index(name) for name in wanted]


def is_claimed(claimed: Array, wanted: list[int] | None) -> Array:
    """Return whether the `wanted` claims are made. The last axis of `claimed` is the population."""
    if wanted is None:
        return np.asarray(claimed.any(axis=-1))
    return np.asarray(claimed[..., wanted].all(axis=-1))
