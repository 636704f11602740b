"""What a batch of trials shows, in a form that says nothing of how they were designed or drawn."""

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
    learned: int | None = None  # the one that was learned from the outcomes, if any


class Selection(NamedTuple):
    """Each stratum's effect before and after the bootstrap's correction, as (batch, stratum)."""

    plain: Array
    corrected: Array
    density_ratio: Array


class Overall(NamedTuple):
    """The estimator's test, of shape (batch,). A ratio is held as its log."""

    estimate: Array
    stderr: Array
    pvalue: Array
    score: NullTest | None
    selection: Selection | None = None


@dataclass(frozen=True)
class TrialEvidence:
    """Lists are by stage, and mappings by look, from 0. Only what the plan asks for is there."""

    sizes: list[Array]  # (batch,)
    counts: list[Array]  # (batch, stratum)
    strata: Strata
    mixture: Array | None = None  # of the strata over all stages, as last planned
    overall: Overall | None = None
    enrolled: list[Evidence] = field(default_factory=list)  # each stage's test of whom it enrolled
    populations: Populations | None = None
    by_population: list[Evidence] = field(default_factory=list)
    # A look that is in neither of these is taken to have gone on, whatever its conditional power.
    gains: Mapping[int, Gain] = field(default_factory=dict)  # expected of the next enrichment
    powers: Mapping[int, Array] = field(default_factory=dict)  # without a sequential test
    # For a closed test that forecasts, as (batch, population): what each stage's subjects were worth
    # to each population, and what each subject of a look's next stage will be.
    worth: list[Array] = field(default_factory=list)
    prospects: Mapping[int, Array] = field(default_factory=dict)
    # For a design with a family of its own: its names, and which of them each look kept.
    choices: Sequence[Any] = ()
    kept: Mapping[int, Array] = field(default_factory=dict)
    selected: Selected | None = None  # where a simulation asks for it

    @property
    def keeps_none(self) -> bool:
        """For one trial, whether a look has kept no population."""
        return any(not kept.any() for kept in self.kept.values())


class Reduced(Protocol):
    """Trials that no longer need their subjects' rows."""

    @property
    def key(self) -> Hashable:
        """The same for trials that can be joined."""

    @property
    def weights(self) -> Array | None:
        """For one trial, each subject's weight, if the estimand has any."""

    def join(self, others: Sequence[Self]) -> Self:
        """These trials, and then the others, as one batch."""

    def evidence(self, plan: AnalysisPlan) -> TrialEvidence:
        """What they show."""

    def after(self, earlier: Sequence[Any], obstacle: Obstacle) -> Self:
        """One trial, with the rules of its looks before the last, where None is one not on record.

        The `obstacle` is any that its last look is known to have.
        """

    def selected(self, plan: AnalysisPlan, evidence: TrialEvidence) -> Selected:
        """The closed test's estimates given the selection, as if every trial ran to its end."""


def wanted_claims(claim: Any, names: Sequence[Any]) -> list[int] | None:
    """The places of the populations that must all be claimed; None if any one will do."""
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
    """From decisions by population, on the last axis, to whether the `wanted` claims are made."""
    if wanted is None:
        return np.asarray(claimed.any(axis=-1))
    return np.asarray(claimed[..., wanted].all(axis=-1))
