"""Finding the designer inside pipelines, searches and frozen estimators."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skenrich._data.frames import as_table, check_columns
from skenrich._data.kinds import HAZARDS
from skenrich._data.problems import is_quiet, warn
from skenrich._data.trial import Covariates, Trial
from skenrich._design.base import (
    BaseDesigner,
    Fitted,
    blueprint_of,
    fitted_state,
    is_fitted,
    without_rule,
)
from skenrich._plan.mode import Blueprint, Rule
from skenrich._words.designs import describe_design, describe_search
from skenrich.learners._fitted import read_new
from skenrich.learners._regression import is_search
from skenrich.learners._seeding import seeded
from skenrich.learners._supervised import describe_leak


class Unwrapped(NamedTuple):
    """A designer, and the named pipeline steps that come before it."""

    steps: list[tuple[str, Any]]
    designer: BaseDesigner
    final_name: str
    searches: Sequence[Any] = ()

    @property
    def transformers(self) -> list[Any]:
        """The pipeline steps before the designer, without their names."""
        return [step for _, step in self.steps]

    @property
    def is_searched(self) -> bool:
        """Whether the designer is inside a hyperparameter search."""
        return bool(self.searches)

    @property
    def is_fitted(self) -> bool:
        """Whether the designer has been fitted."""
        return is_fitted(self.designer)

    @property
    def fitted(self) -> Fitted:
        """The fitted designer's state."""
        return fitted_state(self.designer)

    @property
    def rule(self) -> Rule:
        """The fitted rule."""
        return self.fitted.rule

    @property
    def blueprint(self) -> Blueprint:
        """The designer's checked settings. For a fitted designer, they are those that it was fitted with."""
        return blueprint_of(self._as_fitted)

    @property
    def mode(self) -> Rule | Blueprint:
        """The fitted rule, or the blueprint if the designer is not fitted."""
        return self.rule if self.is_fitted else self.blueprint

    @property
    def _as_fitted(self) -> BaseDesigner:
        return without_rule(self.designer) if self.is_fitted else self.designer

    def describe(self, kind: str = "") -> list[str]:
        """Return sentences that describe the design, as a protocol for this `kind` of outcome would."""
        blueprint = self.blueprint
        if kind == HAZARDS:  # a stated rule then reads hazard ratios, where lower is better
            blueprint = blueprint.for_outcome(kind, kind)
        sentences = describe_design(blueprint, self.transformers, self._as_fitted.missing, kind)
        return sentences + [describe_search(search, self.is_fitted) for search in self.searches]

    @property
    def feature_names(self) -> list[Any]:
        """The names of the fitted designer's columns. If it was given an array, the steps may supply them."""
        columns = self.fitted.columns
        if self.steps and columns == list(range(len(columns))):
            with suppress(AttributeError, ValueError):
                return list(Pipeline(self.steps).get_feature_names_out())
        return columns

    @property
    def raw_columns(self) -> list[Any]:
        """The columns that the whole design takes; empty if a pipeline did not record them."""
        if not self.steps:
            return self.fitted.columns
        return list(getattr(self.steps[0][1], "feature_names_in_", []))

    def features(self, X: Any) -> Covariates:
        """Check raw rows and pass them through the pipeline steps, to give the designer's covariates."""
        if self.steps and self.raw_columns:
            check_columns(as_table(X), self.raw_columns, "The pipeline")
        transformed = X
        for _, transformer in self.steps:
            transformed = transformer.transform(transformed)
        features = read_new(self.designer, transformed)
        if self.steps and not is_quiet():
            for message in self.rule.step_cautions(Covariates(as_table(X)), features):
                warn(message)
        return features

    def prepare(self, trial: Trial) -> Trial:
        """Return the trial with its covariates passed through `features`. Warn if a step leaks outcomes."""
        leak = describe_leak(self.transformers)
        if leak is not None:
            warn(leak)
        return replace(trial, X=self.features(trial.X.table))

    def snapshot(self) -> "Unwrapped":
        """Return a copy that refitting the caller's design cannot change."""
        return self._replace(
            steps=copy.deepcopy(self.steps),
            designer=copy.copy(self.designer),
            searches=[copy.copy(search) for search in self.searches],
        )


def unwrap(design: Any) -> Unwrapped:
    """Return the designer and the steps before it, from inside any pipelines, searches and freezing.

    An unfitted search gives its template estimator. The caller will go on to fit an unfitted design, so
    raise if its steps would learn from outcomes.
    """
    steps = []
    prefix = ""
    searches = []
    while not isinstance(design, BaseDesigner):
        if isinstance(design, FrozenEstimator):
            design = design.estimator
        elif isinstance(design, Pipeline):
            for name, step in design.steps[:-1]:
                if step is not None and not isinstance(step, str):
                    steps.append((prefix + name, step))
            name, design = design.steps[-1]
            prefix += f"{name}."
        elif is_search(design):
            if design.refit is False:
                raise ValueError("A search holds a design only with refit=True.")
            searches.append(design)
            design = getattr(design, "best_estimator_", design.estimator)
        else:
            raise TypeError(
                "design must be a KLEnrichmentDesigner, a ClaimDesigner or a baseline design, alone "
                "or as the last step of a Pipeline, a search or a FrozenEstimator; got "
                f"{type(design).__name__}."
            )
    unwrapped = Unwrapped(steps, design, prefix.removesuffix("."), searches)
    if not unwrapped.is_fitted:
        leak = describe_leak(unwrapped.transformers)
        if leak is not None:
            raise ValueError(leak)
    return unwrapped


def unwrap_fitted(design: Any, user: str) -> Unwrapped:
    """Unwrap a design, and raise unless it is fitted. `user` names the caller in the error."""
    unwrapped = unwrap(design)
    if not unwrapped.is_fitted:
        raise NotFittedError(
            f"{user} needs a fitted design: call design.fit(X, y) on Stage 1 first."
        )
    return unwrapped


def fitted_on(design: Any, trial: Trial, n_stages: int, missing: str, seed: int) -> Any:
    """Return the design if it is fitted, or else a seeded copy fitted on the first `n_stages` stages."""
    if unwrap(design).is_fitted:
        return design
    design = seeded(design, seed)
    designer = unwrap(design).designer
    if missing != "raise" and designer.missing == "raise":
        designer.set_params(missing=missing)
    early = trial.take(np.flatnonzero(trial.stage <= n_stages))
    return design.fit(early.X.table, early.pack())


def template_of(given: Any, kind: type, name: str) -> Any:
    """Return an unfitted clone of an analysis or a test of the class `kind`, without its design."""
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be an unfitted {kind.__name__}; got {type(given).__name__}.")
    return clone(given).set_params(design=None)
