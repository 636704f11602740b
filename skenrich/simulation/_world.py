"""What every scenario provides: subjects with known outcome distributions."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.frames import concatenate, take
from skenrich._subgroups.sampling import Truth
from skenrich._typing import Array


class Cohort(NamedTuple):
    """Subjects, with their true means and variances in each arm. `source` is the scenario's own."""

    X: Any
    means: Array
    variances: Array
    source: Array

    def take(self, rows: Array) -> "Cohort":
        """The given subjects."""
        return Cohort(take(self.X, rows), *(values[rows] for values in self[1:]))


class Population(NamedTuple):
    """Baseline subjects, with weights and their true outcome moments in each arm."""

    X: Any
    weights: Array
    means: Array
    variances: Array


def stack(cohorts: list[Cohort]) -> Cohort:
    """All the subjects, in order."""
    tables, *arrays = zip(*cohorts, strict=True)
    return Cohort(concatenate(tables), *map(np.concatenate, arrays))


class World(ABC):
    """What the simulator asks of a scenario."""

    labelled = False  # whether the user named its subgroups
    notes: tuple[str, ...] = ()  # for every summary; they are no fault, so they do not warn
    sampled = False  # whether `population` is a sample, and not exact

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        """Candidates from the baseline population."""

    @abstractmethod
    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        """The outcomes of one whole stage."""

    @abstractmethod
    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        """The baseline population, closely enough to judge a trial of this size."""

    def cells(self, order: Array) -> Truth | None:
        """The distributions of the subgroups in this order, if whole cells can be drawn."""
        return None


class Scenario:
    """A true state of the world."""

    _world: World
    _description: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._description})"


def world_of(scenario: Scenario) -> World:
    """The working part of a scenario."""
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"scenario must be one from skenrich.simulation; got {type(scenario).__name__}."
        )
    return scenario._world


def describe(**settings: Any) -> str:
    """Arguments as they would be typed, for a repr."""

    def short(value: Any) -> str:
        if callable(value):
            return str(getattr(value, "__name__", type(value).__name__))
        return repr(value.round(6).tolist() if isinstance(value, np.ndarray) else value)

    return ", ".join(f"{name}={short(value)}" for name, value in settings.items())
