"""A subgroup design's checked settings, and its decision at a look."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skenrich._data.plausibility import warn_of_arms, warn_of_counts
from skenrich._data.populations import check_dunnett, read_populations
from skenrich._data.problems import InsufficientDataError, is_quiet, listing, quiet
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Trial
from skenrich._plan.plan import ClosedPlan, EstimatorPlan
from skenrich._plan.truth import Reference
from skenrich._stats.batching import stack
from skenrich._stats.populations import Schedule
from skenrich._subgroups import words
from skenrich._subgroups.cells.openings import SURELY_SEEN
from skenrich._subgroups.mode import SubgroupMode, claim_cautions, family_of
from skenrich._subgroups.policies.policy import Interim, Members, Policy
from skenrich._subgroups.rule import SubgroupRule
from skenrich._subgroups.table import tabulate, warn_of_bare_cells, warn_of_constant_cells
from skenrich._typing import Array
from skenrich.learners._crossfit import OWN_FOLDING
from skenrich.learners._missing import completed

# Shares are often given to two decimals.
_ROUNDING = 0.005
_STANDARD_ERRORS = 4


class KnownSubgroups(NamedTuple):
    """A design, matched to subgroups that are the same in every trial.

    `codes` has the subgroup of each row of the table. If the design's prevalence `names_subgroups`, a
    look knows of every subgroup, even one that Stage 1 lacks.
    """

    subgroups: Subgroups
    codes: Array
    policy: Policy
    prevalence: Array | None
    names_subgroups: bool = False


class LearnedCells(NamedTuple):
    """One trial's subgroups and their cells, as a look sees them."""

    trial: Trial
    subgroups: Subgroups
    interim: Interim
    planned_kind: str  # the planned kind of outcome, though this look may have had to use another

    @property
    def key(self) -> Hashable:
        """A key that is equal for trials with the same subgroups and kind of outcome, which form a batch."""
        return tuple(self.subgroups.labels), self.trial.kind


@dataclass(frozen=True)
class SubgroupBlueprint(SubgroupMode):
    """A subgroup design's checked settings: a policy, its looks, and the columns that define subgroups."""

    policy: Policy
    schedule: Schedule
    subgroup: Any
    prevalence: Any = None
    populations: Any = None
    tuning_trials = 10_000

    describe = words.describe_blueprint
    describe_claims = words.describe_claims
    name_claims = words.name_claims

    def learn(self, trial: Trial, missing: str, before: Any = None) -> LearnedCells:
        planned_kind = trial.kind
        subgroups = trial.X.learn_subgroups(self.subgroup)
        n_first = int(np.count_nonzero(trial.stage == 1))
        subgroups = subgroups.with_rare(self.prevalence, SURELY_SEEN / max(n_first, 1))
        labels = subgroups.labels
        codes = trial.X.codes(subgroups)
        trial = completed(self._at_look(trial, codes), missing, None, OWN_FOLDING, codes)
        observed = trial.observed("drop" if missing == "weight" else missing)
        known = self._known_prevalence(subgroups)
        table = tabulate(codes, trial, observed, labels, higher=True)
        # A subgroup that Stage 1 lacks is randomised as that stage was on average.
        propensity = table.propensity[:1]
        propensity = np.where(np.isnan(propensity), np.nanmean(propensity), propensity)
        interim = Interim(table.seen(), propensity, known, self.schedule)
        if not is_quiet():
            warn_of_bare_cells(interim.cells, labels)
            warn_of_constant_cells(interim.cells, labels)
            warn_of_arms(table.enrolled[0], propensity[0], labels, stage=1)
            if known is not None:
                subject = "Stage 1 counts are implausible under prevalence"
                advice = "Check its shares and their order, or leave prevalence=None."
                warn_of_counts(interim.enrolled[0], known[0], labels, subject, advice)
        learned = LearnedCells(trial, subgroups, interim, planned_kind)
        if not self.policy.drops_populations:
            return learned
        if before is None:
            kept = self.recall(self._policy_at(learned), interim, trial)
        else:
            kept = (*before.interim.kept, before.kept)
        return learned._replace(interim=replace(interim, kept=kept))

    def _at_look(self, trial: Trial, codes: Array) -> Trial:
        """Score a look's outcomes. A rule that needs restricted means gets them if an analysis would."""
        if self.policy.needs_planned_outcome:
            # Otherwise `for_outcome` refuses the hazards, and gives the rule's own remedies.
            with suppress(InsufficientDataError):
                return trial.followed_within(codes)
        return trial.at_look(codes)

    def recall(self, policy: Policy, interim: Interim, trial: Trial) -> tuple[Array, ...]:
        """Return the populations that each earlier look kept, for a design that drops populations."""
        return ()

    def _policy_at(self, look: LearnedCells) -> Policy:
        return self._policy_for(look.subgroups).for_outcome(look.trial.kind, look.planned_kind)

    def for_outcome(self, kind: str, planned_kind: str) -> Self:
        return replace(self, policy=self.policy.for_outcome(kind, planned_kind))

    def decide(self, learned: Sequence[LearnedCells]) -> list[SubgroupRule]:
        policy = self._policy_at(learned[0])
        plans = policy.decide(stack([cells.interim for cells in learned]))
        return [
            SubgroupRule(cells.subgroups, policy, cells.interim, plans.trial(row))
            for row, cells in enumerate(learned)
        ]

    def seeded(self, seed: int) -> Self:
        return self

    def on_cells(self, table: Any) -> KnownSubgroups:
        subgroups, codes = Subgroups.learn(table, self.subgroup)
        with quiet():  # the study's cautions already cover any warning
            known = self._known_prevalence(subgroups)
        is_named = isinstance(self.prevalence, Mapping | pd.Series)
        return KnownSubgroups(subgroups, codes, self._policy_for(subgroups), known, is_named)

    def refit_cautions(self, trial: Trial) -> list[str]:
        return []

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        cautions = []
        compares_families = (
            self.claim_level is not None and closed and closed.populations is not None
        )
        if self.prevalence is not None or compares_families:
            # If this fails, the trials fail for the same reason, and report it.
            with suppress(InsufficientDataError), quiet():
                rows = reference()
                subgroups = rows.X.learn_subgroups(self.subgroup)
                if self.prevalence is not None:
                    cautions += subgroups.order_cautions(self.prevalence, "The design's prevalence")
                    cautions += self._prevalence_cautions(subgroups, rows)
                if closed is not None:
                    policy = self._policy_for(subgroups)
                    populations = family_of(closed, policy, subgroups)
                    return cautions + claim_cautions(policy, closed, populations)
        return cautions if closed is None else cautions + self.claim_cautions(closed, None)

    def remedies(self, plan: EstimatorPlan | None) -> list[str]:
        if plan is None or plan.stage_adjusted:
            return []
        return ["stage_adjusted=True under drift"]

    def _known_prevalence(self, subgroups: Subgroups) -> Array | None:
        """Return the given prevalence with the shape (1, subgroup), or None if it is to be estimated."""
        return None if self.prevalence is None else subgroups.read_prevalence(self.prevalence)[None]

    def _policy_for(self, subgroups: Subgroups) -> Policy:
        def read_family() -> Members:
            family = read_populations(self.populations, subgroups)
            check_dunnett(len(family))
            return family

        return self.policy.among(read_family, subgroups.labels)

    def _prevalence_cautions(self, subgroups: Subgroups, reference: Reference) -> list[str]:
        """Return a caution if the design's prevalence differs from the scenario's true shares."""
        weights = reference.weights
        shares = np.bincount(reference.X.codes(subgroups), weights) / weights.sum()
        given = subgroups.read_prevalence(self.prevalence)
        tolerance = np.full(len(shares), _ROUNDING + 1e-12)
        if reference.is_sample:
            tolerance += _STANDARD_ERRORS * np.sqrt(given * (1 - given) / len(weights))
        if (np.abs(shares - given) <= tolerance).all():
            return []
        return [
            f"The design was given the prevalence {listing(given.round(3))} for the subgroups "
            f"{listing(subgroups.labels)}, but the scenario has {listing(shares.round(3))}. Targets and "
            "false claims are judged by the scenario's, so bias and error rates include the cost of "
            "that mistake. Correct the shares, or leave prevalence=None."
        ]
