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
# The number of trials that share one such reference sample.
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
    """Subjects, with their true means and variances of shape (subject, arm).

    `source` is what the model needs to draw each subject's outcome, such as their subgroup's code.
    """

    X: Any
    means: Array
    variances: Array
    source: Array

    def take(self, rows: Array) -> "Cohort":
        """Return the subjects at the positions `rows`."""
        return Cohort(take(self.X, rows), *(values.take(rows, axis=0) for values in self[1:]))


class Population(NamedTuple):
    """Baseline subjects, with weights and their true outcome moments in each arm."""

    X: Any
    weights: Array
    means: Array
    variances: Array
    effects: Array | None = None  # for log-rank tests: minus the log hazard ratio, as (row, period)

    def as_reference(self, X: Any, is_sample: bool) -> Reference:
        """Return the population as a `Reference`, where `X` is its covariates as the design sees them."""
        moments = self.weights, self.means, self.variances
        return Reference(Covariates(X), *moments, is_sample, {}, self.effects)


def concatenate_cohorts(cohorts: list[Cohort]) -> Cohort:
    """Return one cohort with the subjects of all `cohorts`, in order."""
    tables, *arrays = zip(*cohorts, strict=True)
    return Cohort(concatenate(tables), *map(np.concatenate, arrays))


class TrueModel(ABC):
    """The data-generating model behind a scenario, as the simulator uses it."""

    labels: list[Any] | None = None  # of its subgroups, if the user named them
    binary = False
    notes: tuple[str, ...] = ()  # shown in every summary; not faults, so they raise no warning
    kind = ""  # of the outcome, where the analysis must know it
    finished_trial: Trial | None = None  # the source trial of a resampled scenario
    sampled = False  # whether `population` is a sample, and not exact
    effect_range = np.nan, np.nan  # of minus the log hazard ratio, over all subjects and times

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        """Draw `size` candidates from the baseline population."""

    @abstractmethod
    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        """Draw the outcomes of one whole stage, given each subject's arm. `stage` counts from 1."""

    @abstractmethod
    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        """Return the baseline population: exact, or a sample large enough for a trial of `n_subjects`."""

    @property
    def common_effect(self) -> float:
        """Minus the log of the one hazard ratio that everyone has at all times; NaN if there is none."""
        low, high = self.effect_range
        return (low + high) / 2 if high - low < 1e-9 else np.nan

    def effects_of(self, source: Array) -> Array | None:
        """Return minus the log hazard ratios for a cohort's `source`; None unless tests are log-rank."""
        return None

    @property
    def labelled(self) -> bool:
        """Whether the user named the scenario's subgroups."""
        return self.labels is not None

    def table(self) -> Any:
        """Return covariates with a row for each subgroup, or None if the model has no fixed subgroups."""
        return None

    def renamed(self, column: str) -> "TrueModel":
        """Return the model with its column of subgroups, if it has one, renamed to the design's `column`."""
        return self

    def cells(self, order: Array) -> TrueCells | None:
        """Return the true cell distributions, with subgroups in `order`; None if cells cannot be drawn."""
        return None

    def hazards(self, order: Array) -> Hazards | None:
        """Return the subgroups' hazards in `order`; None unless the model is of survival in subgroups."""
        return None


class Sampled(TrueModel):
    """A model that draws covariates with a user's function, and whose settings may be functions of them."""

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
        """Return the cohort with covariates `X`, where `values` holds each setting evaluated at `X`."""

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
    """Return the data-generating model of a scenario; raise if the argument is not a scenario."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be one from skenrich.simulation; got {type(scenario).__name__}."
        )
    return scenario._model


class Description(NamedTuple):
    """An object's settings in two forms: as `code` for a repr, and in `words` for a report."""

    code: str
    words: str


def describe(**settings: Any) -> Description:
    """Return the settings as code and in words. The words leave out settings that are switched off."""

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
    """Return the scenario's settings as a sentence, for a report."""
    return scenario._description.words
