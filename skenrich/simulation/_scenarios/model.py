"""What every scenario provides: subjects with known outcome distributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.frames import as_table, concatenate, is_frame, take
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.truth import Reference
from skenrich._subgroups.cells.sampling import TrueCells
from skenrich._summary import spell
from skenrich._typing import Array
from skenrich.simulation._scenarios.hazards import Hazards

# A covariate scenario's true effect is a mean over this many fresh draws for each trial subject.
_REFERENCE_MULTIPLE = 10
# So many trials share one such sample.
TRIALS_PER_SAMPLE = 10

_SWITCHES = ("drift", "null", "n_missing", "censoring")
_WORDS = {
    "effects": "effects by subgroup",
    "sd": "SD",
    "control_mean": "mean under control",
    "control_median": "median time under control",
    "censoring": "share censored",
    "change_times": "hazards change at",
    "n_subjects": "subjects resampled from a finished trial",
    "n_missing": "left out for want of an outcome",
    "n_neighbors": "neighbours who lend their outcomes",
    "null": "arms made alike",
    "outcome": "analysed as",
}


class Cohort(NamedTuple):
    """Subjects, with their true means and variances in each arm. `source` is the scenario's own."""

    X: Any
    means: Array
    variances: Array
    source: Array

    def take(self, rows: Array) -> "Cohort":
        """The given subjects."""
        return Cohort(take(self.X, rows), *(values.take(rows, axis=0) for values in self[1:]))


class Population(NamedTuple):
    """Baseline subjects, with weights and their true outcome moments in each arm."""

    X: Any
    weights: Array
    means: Array
    variances: Array
    effects: Array | None = None  # for log-rank tests: minus the log hazard ratio, as (row, period)

    def as_reference(self, X: Any, is_sample: bool) -> Reference:
        """The same subjects, where a design sees these rows."""
        moments = self.weights, self.means, self.variances
        return Reference(Covariates(X), *moments, is_sample, {}, self.effects)


def concatenate_cohorts(cohorts: list[Cohort]) -> Cohort:
    """All the subjects, in order."""
    tables, *arrays = zip(*cohorts, strict=True)
    return Cohort(concatenate(tables), *map(np.concatenate, arrays))


class TrueModel(ABC):
    """What the simulator asks of a scenario."""

    labels: list[Any] | None = None  # of its subgroups, if the user named them
    binary = False
    notes: tuple[str, ...] = ()  # for every summary; they are no fault, so they do not warn
    kind = ""  # of the outcome, where the analysis must know it
    finished_trial: Trial | None = None  # that it was made from
    sampled = False  # whether `population` is a sample, and not exact
    effect_range = np.nan, np.nan  # of minus the log hazard ratio, over all subjects and times

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        """Candidates from the baseline population."""

    @abstractmethod
    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        """The outcomes of one whole stage."""

    @abstractmethod
    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        """The baseline population, closely enough to judge a trial of this size."""

    @property
    def common_effect(self) -> float:
        """Minus the log of the one hazard ratio that everyone has at all times; NaN if there is none."""
        low, high = self.effect_range
        return (low + high) / 2 if high - low < 1e-9 else np.nan

    def effects_of(self, source: Array) -> Array | None:
        """For log-rank tests, minus the log hazard ratios of the subjects with this `source`."""
        return None

    @property
    def labelled(self) -> bool:
        """Whether the user named its subgroups."""
        return self.labels is not None

    def table(self) -> Any:
        """A row for each subgroup, if it is made of subgroups."""
        return None

    def renamed(self, column: str) -> "TrueModel":
        """The same model, with any one column of subgroups under the name that a design knows."""
        return self

    def cells(self, order: Array) -> TrueCells | None:
        """The distributions of the subgroups in this order, if whole cells can be drawn."""
        return None

    def hazards(self, order: Array) -> Hazards | None:
        """Those of the same subgroups, for a survival outcome."""
        return None


class Sampled(TrueModel):
    """Covariates from a user's function, and settings that may be functions of them."""

    sampled = True

    def __init__(
        self, covariates: Callable[[int, np.random.Generator], Any], *functions: Any
    ) -> None:
        if not callable(covariates):
            raise TypeError("covariates must be a function of (n, rng) that returns n rows.")
        self.covariates = covariates
        self.functions = functions

    @abstractmethod
    def cohort(self, X: Any, values: list[Any]) -> Cohort:
        """These rows, given the settings' values for them."""

    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        X = as_table(self.covariates(size, rng))
        if X.shape[0] != size:
            raise ValueError(f"covariates(n, rng) returned {X.shape[0]:,} rows for n={size:,}.")
        return self.cohort(X, [f(X) if callable(f) else f for f in self.functions])

    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X, means, variances, source = self.draw(_REFERENCE_MULTIPLE * n_subjects, rng)
        X = X if is_frame(X) else np.asfortranarray(X)  # it is read by columns, many times
        return Population(X, np.ones(len(source)), means, variances, self.effects_of(source))


class Scenario:
    """A true state of the world."""

    _model: TrueModel
    _description: "Description"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._description.code})"


def model_of(scenario: Scenario) -> TrueModel:
    """The working part of a scenario."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be one from skenrich.simulation; got {type(scenario).__name__}."
        )
    return scenario._model


class Description(NamedTuple):
    """Some arguments: as they would be typed, for a repr, and in words, for a report."""

    code: str
    words: str


def describe(**settings: Any) -> Description:
    """Both forms. The words leave out what is switched off."""

    def short(value: Any) -> str:
        if callable(value):
            return str(getattr(value, "__name__", type(value).__name__))
        return repr(value.round(6).tolist() if isinstance(value, np.ndarray) else value)

    on = {
        name: x for name, x in settings.items() if not (x is None or (name in _SWITCHES and not x))
    }
    words = "; ".join(
        f"{_WORDS.get(name, name.replace('_', ' '))}: {spell(x)}" for name, x in on.items()
    )
    return Description(
        ", ".join(f"{name}={short(x)}" for name, x in settings.items()),
        f"{words[0].upper()}{words[1:]}.",
    )


def scenario_in_words(scenario: Scenario) -> str:
    """Its settings, for a report."""
    return scenario._description.words
