"""What every fitted design can do: screen candidates, and describe its state."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from skenrich._data.trial import Covariates, Trial
from skenrich._stats.cells import Units
from skenrich._stats.populations import Schedule
from skenrich._typing import Array


class Enrolment(NamedTuple):
    """Per candidate: the chance of acceptance, and the chance of treatment."""

    acceptance: Array
    propensity: Array


class Rule(Protocol):
    """A fitted design."""

    @property
    def direction(self) -> int:
        """1 if a greater outcome is better, else −1."""

    @property
    def acceptance_rate(self) -> float:
        """The expected share of candidates accepted."""

    @property
    def n_stage2(self) -> int:
        """The planned size of the stage that it enrols."""

    @property
    def stage(self) -> int:
        """The stage that it enrols."""

    @property
    def schedule(self) -> Schedule:
        """The planned looks."""

    @property
    def adapts_propensity(self) -> bool:
        """Whether its chances of treatment can differ from those of other looks."""

    @property
    def stage1_propensity_range(self) -> tuple[float, float]:
        """The least and the greatest chance of treatment that it was told of in Stage 1."""

    def in_units(self, units: Units) -> Self:
        """The same plan, with what it saw of the outcome converted to other units."""

    def effect(self, X: Covariates) -> Array:
        """τ̂(x) from the stages so far."""

    def variances(self, X: Covariates) -> Array:
        """σ̂²(d, x), with a column for each arm."""

    def enrolment(self, X: Covariates) -> Enrolment:
        """How its stage treats these candidates."""

    def priority(self, X: Covariates) -> Array:
        """What a stricter or a looser form of the rule would rank candidates by."""

    def strata(self, X: Covariates) -> Array | None:
        """The subgroup of each row, where there are subgroups."""

    def attributes(self) -> dict[str, Any]:
        """The designer's fitted attributes."""

    def state(self) -> dict[str, Any]:
        """Plain data that pins the rule down, for the manifest and the fingerprint."""


def with_planned_propensity(rule: Rule, trial: Trial) -> Trial:
    """Fill in what was not recorded: 0.5 in Stage 1, and the rule's value after it."""
    trial = trial.with_stage1_propensity()
    unknown = np.isnan(trial.propensity)
    if rule.adapts_propensity:
        unknown &= trial.stage == rule.stage
    if not unknown.any():
        return trial.require_propensity()
    planned = rule.enrolment(trial.X).propensity
    return replace(
        trial, propensity=np.where(unknown, planned, trial.propensity)
    ).require_propensity()
