"""Borrowing from an earlier trial in a simulation: redrawing it, and warning if it would count twice."""

from contextlib import suppress
from typing import Any

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skenrich._data.frames import select
from skenrich._data.problems import quiet
from skenrich._data.trial import Covariates, Trial
from skenrich._stats.randomisation import stream
from skenrich.learners._borrowing import borrowers_in, earlier_trial, is_pair
from skenrich.learners._earlier_trial import EarlierTrial, shared_columns
from skenrich.learners._overlap import count_repeated
from skenrich.learners._seeding import parts_of, seeded
from skenrich.simulation._engines.trial import SimulatedTrial
from skenrich.simulation._scenarios.model import TrueModel

_TWICE = (
    "The earlier trial is also the scenario's source, so it counts twice: the learner is told the very "
    "chance differences that the scenario takes for the truth. That flatters the design. Give "
    "redraw_earlier=True, or make the learner and the scenario from different subjects."
)
_PERHAPS_TWICE = (
    "If the earlier model was fitted on the scenario's source trial, that trial counts twice, which "
    "flatters the design. Then give BorrowingLearner the trial itself, with redraw_earlier=True; or "
    "make the model and the scenario from different subjects."
)


class Redrawn:
    """The earlier trials drawn afresh for one simulated trial.

    Learners that were given the same earlier trial share the same redrawn one.
    """

    def __init__(self, model: TrueModel, seed: int, number: int, steps: list[Any]) -> None:
        self._steps = steps  # the design's pipeline steps, whose output a learner takes
        self._model = model
        self._address = seed, 15, number
        self._drawn: dict[Any, EarlierTrial] = {}

    def put_in(self, template: Any) -> Any:
        """Return a copy of a design or a learner, which borrows from the redrawn earlier trials."""
        copy = clone(template, safe=False)
        for learner in borrowers_in(copy):
            given = earlier_trial(learner)
            if given is not None:
                learner.earlier = self._like(given.subjects)
        return copy

    def _like(self, given: Trial) -> EarlierTrial:
        """Draw a trial from the baseline population, with the size, allocation and columns of `given`."""
        size = int(given.weights.sum())
        chance = round(float(given.propensity.mean()), 2)
        key = size, chance, *given.X.names
        if key not in self._drawn:
            trial = SimulatedTrial(self._model, self._model.kind, stream(*self._address))
            trial.enrol_everyone(size, chance)
            drawn = trial.known(final=True)
            X = drawn.X.table
            for step in self._steps:
                X = seeded(step, 0).fit_transform(X)
            _, positions = shared_columns(given.X, Covariates(X))
            self._drawn[key] = EarlierTrial((select(X, positions), drawn.pack()))
        return self._drawn[key]


def borrowing_cautions(templates: list[Any], model: TrueModel, redraws: bool) -> list[str]:
    """Return cautions if evidence that the `templates` borrow may also be the scenario's source.

    Such evidence counts twice, which flatters the design. Raise if `redraws` has no trial to redraw.
    """
    learners = borrowers_in(templates)
    trials = [EarlierTrial.of(x.earlier) for x in learners if is_pair(x.earlier)]
    if redraws and not trials:
        raise ValueError(
            "redraw_earlier needs a BorrowingLearner that holds an earlier trial, as (X, y). A fitted "
            "model cannot be drawn afresh."
        )
    if model.finished_trial is None:
        return []
    has_model = len(trials) < len(learners) or any(
        isinstance(getattr(part, "cate_learner", None), FrozenEstimator)
        for part in parts_of(templates)
    )
    cautions = [_PERHAPS_TWICE] if has_model else []
    # An earlier trial that cannot be read fails in the trials, which say why.
    with suppress(TypeError, ValueError), quiet():
        if not redraws and any(count_repeated(x.subjects, model.finished_trial) for x in trials):
            cautions.append(_TWICE)
    return cautions
