"""The base class of the designers, and the state that a fitted designer holds."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skenrich._checks.ready_made import warn_of_scores
from skenrich._data.columns import check_aligned, check_lengths, read_indicator
from skenrich._data.kinds import HAZARDS
from skenrich._data.marks import marks_of
from skenrich._data.outcomes import MISSING
from skenrich._data.plain import fingerprint, plain_names, to_plain
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import is_quiet, warn
from skenrich._data.settings import (
    check_choice,
    check_flag,
    check_number,
    read_looks,
    refuse_settings,
)
from skenrich._data.trial import Covariates, Trial
from skenrich._design.searches import chosen_by_search
from skenrich._plan.event_tally import EventTally
from skenrich._plan.mode import Blueprint, Rule, tally_of
from skenrich._plan.tally import Tally
from skenrich._stats.populations import LOWEST_RATE, Schedule
from skenrich._summary import SummaryDisplayMixin, summarise
from skenrich._typing import Array
from skenrich._words.designs import describe_basis
from skenrich._words.enrolment import describe_screening
from skenrich.learners._base import TrialEstimator
from skenrich.learners._evidence_use import forgetting_cautions
from skenrich.learners._fitted import read_new
from skenrich.learners._seeding import set_aside

D = TypeVar("D", bound="BaseDesigner")


@dataclass(frozen=True, eq=False)
class Fitted:
    """The state of a fitted designer. `locked` is the rule's JSON data, if it was loaded from a file."""

    rule: Rule
    columns: list[Any]
    settings: dict[str, Any]
    locked: Any = None
    kind: str = ""  # the outcome's kind, from _data/kinds.py
    n_weighted: int = 0  # the number of missing outcomes that weighting allowed for
    tally: Tally | None = None  # None for a design loaded from format 1
    chosen: Sequence[str] = ()  # settings that a search chose, though a test needs them fixed
    is_short_of_horizon: bool = False
    marks: Sequence[int] = ()  # hashes of the outcomes at the look, from _data/marks.py

    @property
    def seen(self) -> Tally | None:
        """The tally of subjects at the look; for format 1, the rule's own counts of those with outcomes."""
        return self.rule.counted() if self.tally is None else self.tally

    @property
    def subgroup_hazards(self) -> EventTally | None:
        """The tally of events if the subgroups' effects are reported as hazard ratios, and otherwise None."""
        if self.kind != HAZARDS or self.tally is None or not self.rule.stratum_labels.labels:
            return None
        return self.tally.events

    @cached_property
    def state(self) -> Any:
        """The rule as JSON data. It is computed lazily, because a simulated trial never needs it."""
        return self.locked or to_plain(self.rule.state())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": self.state}  # last digits could differ on another machine


class BaseDesigner(SummaryDisplayMixin, TrialEstimator):
    """The base class of designers, which fit a rule at an interim analysis. Subclasses give `_blueprint`."""

    _fitted: Fitted
    looks: Any = None  # the default for a subclass or a pickle that predates this setting

    @property
    def fingerprint_(self) -> str:
        """A digest that identifies the fitted rule, short enough to quote in a protocol."""
        fitted = fitted_state(self)
        return fingerprint(plain_names(fitted.columns), fitted.state)

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Plan the next stage from the stages so far: Stage 2 from Stage 1, with one look.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled so far.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, a DataFrame with the same columns, or
            a plain outcome. Outcomes still pending are NaN, with ``missing="drop"``.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted design.
        """
        blueprint = self._blueprint()
        for message in forgetting_cautions(self):
            warn(message)
        trial = self._read_trial(X, y, treatment, stage, propensity)
        trial.require_stages(blueprint.schedule, to_plan=True)
        warn_of_sizes(trial.stage_sizes(), blueprint.schedule)
        trial = trial.with_stage1_propensity()
        learned = blueprint.learn(trial, self.missing)
        (rule,) = blueprint.decide([learned])
        n_weighted = np.isnan(trial.outcome).sum() - np.isnan(learned.trial.outcome).sum()
        is_short_of_horizon = learned.trial.kind != trial.kind
        if learned.trial.times is not None and is_short_of_horizon:
            trial = trial.with_times(learned.trial.times)
        warn_of_scores(trial, rule.strata(trial.X))
        _warn_of_plan(rule)
        fitted = Fitted(
            rule,
            trial.X.names,
            {name: set_aside(value) for name, value in self.get_params(deep=False).items()},
            kind=trial.kind,
            n_weighted=int(n_weighted),
            tally=tally_of(rule, trial),
            chosen=chosen_by_search(self),
            is_short_of_horizon=is_short_of_horizon,
            marks=marks_of(trial),
        )
        return adopt(self, fitted)

    def density_ratio(self, X: Any) -> Array:
        """How much likelier a subject like this is in Stage 2 than at baseline.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            dP⁽²⁾ / dQ, which averages one over the baseline population.
        """
        return self.acceptance_probability(X) / self._fitted.rule.acceptance_rate

    def acceptance_probability(self, X: Any) -> Array:
        """The probability that Stage 2 accepts each candidate.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            The probabilities.
        """
        rule = fitted_state(self).rule
        acceptance = rule.enrolment(read_new(self, X)).acceptance
        return np.zeros(len(acceptance)) if rule.has_stopped else acceptance

    def treatment_probability(self, X: Any) -> Array:
        """The probability that Stage 2 treats each subject, once accepted.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            e⁽²⁾(x).
        """
        return np.array(fitted_state(self).rule.enrolment(read_new(self, X)).propensity)

    def predict_variance(self, X: Any, treatment: Any) -> Array:
        """Estimate the variance of the outcome in one arm.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.
        treatment : {0, 1} or array-like of shape (n_subjects,)
            The arm, for all rows or for each.

        Returns
        -------
        ndarray of shape (n_subjects,)
            σ̂²(d, x).
        """
        X = read_new(self, X)
        check_aligned(X=X.table, treatment=treatment)
        if np.ndim(treatment) == 0:
            treatment = np.full(len(X), treatment)
        treated = read_indicator(treatment, "treatment")
        check_lengths(X=X, treatment=treated)
        variances = self._fitted.rule.variances(X)
        return np.where(treated, variances[:, 1], variances[:, 0])

    def summary(self) -> pd.DataFrame:
        """Say whom Stage 2 enrols and how many candidates that takes.

        Returns
        -------
        DataFrame
            A table that prints with a few sentences of explanation.
        """
        fitted = fitted_state(self)
        summary = fitted.rule.summary(self._columns)
        basis = describe_basis(fitted.rule, fitted.kind, self.n_missing_, fitted.n_weighted)
        notes = [*summary.notes, basis, f"Design fingerprint: {self.fingerprint_}."]
        table = pd.DataFrame(summary)
        events = fitted.subgroup_hazards
        if events is not None:
            shown = fitted.rule.stratum_labels.shown
            table.insert(1, "events", events.events.sum(axis=(0, 2))[shown].astype(int))
            table["effect"] = np.exp(events.log_ratios[shown])
            table["stderr"] = events.stderrs[shown]
        return summarise(table, summary.title, notes)

    @abstractmethod
    def _blueprint(self) -> Blueprint:
        """Check the settings, and return them as the blueprint that fits the rule."""

    def _common(self) -> tuple[Schedule, int]:
        """Check the shared settings, and return the schedule of looks and the direction of benefit (±1)."""
        check_choice(self.missing, "missing", MISSING)
        schedule = Schedule((check_number(self.stage1_fraction, "stage1_fraction", 0, 1),))
        if self.looks is not None:
            refuse_settings(
                self, {"stage1_fraction": 0.5}, "with looks, whose first entry takes its place"
            )
            schedule = read_looks(self.looks)
        return schedule, 1 if check_flag(self.greater_is_better, "greater_is_better") else -1

    def _effect(self, X: Covariates) -> Array:
        return self._fitted.rule.effect(X)

    def _strata(self, X: Covariates) -> Array | None:
        return self._fitted.rule.strata(X)

    def _with_propensity(self, trial: Trial) -> Trial:
        return self._fitted.rule.with_propensities(trial)

    def _example_rows(self) -> Any:
        return self._fitted.rule.example_rows

    def _adopt(self, fitted: Fitted) -> None:
        self._publish(fitted.columns, _fitted=fitted, **_attributes(fitted))


def _warn_of_plan(rule: Rule) -> None:
    if is_quiet():
        return
    for message in rule.warnings():
        warn(message)
    if rule.acceptance_rate < LOWEST_RATE - 1e-9:
        screening = describe_screening(rule.acceptance_rate, rule.n_stage2, rule.stage)
        warn(f"{screening} Set min_acceptance_rate, or a larger penalty, to screen fewer.")


def blueprint_of(designer: BaseDesigner) -> Blueprint:
    """Check a designer's settings, and return its blueprint."""
    return designer._blueprint()


def is_fitted(designer: BaseDesigner) -> bool:
    """Return whether a designer holds a fitted rule."""
    return "_fitted" in vars(designer)


def fitted_state(designer: BaseDesigner) -> Fitted:
    """Return a designer's fitted state, or raise NotFittedError."""
    if not is_fitted(designer):
        check_is_fitted(designer)
    return designer._fitted


def adopt(designer: D, fitted: Fitted) -> D:
    """Give a designer this fitted state and the public attributes that follow from it, and return it."""
    designer._adopt(fitted)
    return designer


def without_rule(designer: D) -> D:
    """Return an unfitted copy of a designer, with the settings that it was fitted with.

    Any attributes that a subclass added are kept.
    """
    fitted = fitted_state(designer)
    bare = copy.copy(designer)
    for name in (
        "_fitted",
        "_columns",
        "n_features_in_",
        "feature_names_in_",
        *_attributes(fitted),
    ):
        bare.__dict__.pop(name, None)
    for name, value in fitted.settings.items():
        setattr(bare, name, [] if isinstance(value, Iterator) else value)  # the splits are spent
    return bare


def _attributes(fitted: Fitted) -> dict[str, Any]:
    """Return the public fitted attributes, such as `acceptance_rate_`, by name."""
    rule = fitted.rule
    own = rule.attributes()
    if fitted.subgroup_hazards is not None:
        own["effects_"] = np.exp(fitted.subgroup_hazards.log_ratios[:-1])
    return own | {
        "stage_": rule.stage,
        "acceptance_rate_": 0.0 if rule.has_stopped else rule.acceptance_rate,
        "expected_screened_": 0.0 if rule.has_stopped else rule.n_stage2 / rule.acceptance_rate,
        "n_missing_": own["n_missing_"] if fitted.tally is None else fitted.tally.n_missing,
    }
