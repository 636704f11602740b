"""What every scenario provides: subjects with known outcome distributions."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.frames import is_frame, take, to_pandas
from skenrich._rules.protocol import Population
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


def stack(cohorts: list[Cohort]) -> Cohort:
    """All the subjects, in order."""
    tables, *arrays = zip(*cohorts, strict=True)
    if is_frame(tables[0]):
        X = pd.concat(map(to_pandas, tables), ignore_index=True)
    else:
        X = np.concatenate(tables)
    return Cohort(X, *map(np.concatenate, arrays))


class Scenario(ABC):
    """A true state of the world."""

    _description: str

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._description})"

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> Cohort:
        """Candidates from the baseline population."""

    @abstractmethod
    def _respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        """The outcomes of one whole stage."""

    @abstractmethod
    def _population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        """The baseline population, closely enough to judge a trial of this size."""

    def _cells(self) -> Truth | None:
        """The cell distributions, if sufficient statistics can be drawn from them."""
        return None


def describe(**settings: Any) -> str:
    """Arguments as they would be typed, for a repr."""

    def short(value: Any) -> str:
        if callable(value):
            return str(getattr(value, "__name__", type(value).__name__))
        return repr(value.round(6).tolist() if isinstance(value, np.ndarray) else value)

    return ", ".join(f"{name}={short(value)}" for name, value in settings.items())
