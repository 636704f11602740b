"""A selection rule that a protocol states: keep the populations that pass it, and enrol their union."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skenrich._stats.batching import take_rows
from skenrich._stats.comparison import Comparison
from skenrich._subgroups.policies.measures import ByName, Look, measure, moved_hazards
from skenrich._subgroups.policies.policy import (
    Choice,
    Interim,
    Measures,
    Members,
    Policy,
    StagePlan,
)
from skenrich._typing import Array

# A value that differs from its threshold only by rounding has reached it.
_ROUNDING = 1e-10
_MOST_CHECKED = 32


@dataclass(frozen=True)
class SelectionPolicy(Policy):
    """Keep the remaining populations that pass their thresholds, and then the best among those.

    `thresholds` is a number, or a list of [population, what it is judged on, the least value]. A user's
    `function` takes the place of `thresholds`, `best` and `within`.
    """

    thresholds: Any
    best: int | None
    within: float | None
    measure: str
    scale: str
    function: Any
    names: list[Any] = field(default_factory=list)
    members: list[list[bool]] = field(default_factory=list)  # (population, subgroup)
    labels: list[Any] = field(default_factory=list)

    shifts_shares = False
    chooses_populations = True
    drops_populations = True

    @property
    def family(self) -> Members:
        return dict(zip(self.names, self.members, strict=True))

    @property
    def comparison(self) -> Comparison:
        """The scale on which the rule measures effects."""
        return Comparison(self.scale)

    @property
    def reads_effects(self) -> bool:
        """Whether `thresholds` or `within` is given in the units of the effect."""
        return self.measure == "effect" and not (self.thresholds is None and self.within is None)

    @cached_property
    def conditions(self) -> list[tuple[int, int, float]]:
        """For each threshold: the population, the column of the measures that it reads, and its value."""
        if self.thresholds is None:
            return []
        if not isinstance(self.thresholds, list):
            return [(place, place, self.thresholds) for place in range(len(self.names))]
        return [
            (self.find_population(name, "thresholds"), self.find(judged_on), value)
            for name, judged_on, value in self.thresholds
        ]

    def among(self, read_family: Callable[[], Members], labels: Sequence[Any]) -> Self:
        family = read_family()
        return replace(self, names=list(family), members=list(family.values()), labels=list(labels))

    def state(self) -> dict[str, Any]:
        state = {part.name: getattr(self, part.name) for part in fields(self)}
        return state | {"function": None if self.function is None else "function"}

    def find(self, name: Any) -> int:
        """Return the column of a population or a subgroup among the measures."""
        places = [j for j, own in enumerate([*self.names, *self.labels]) if _is_same(own, name)]
        if not places:
            raise UnknownNameError(
                f"{name!r} is neither one of the populations {self.names} nor one of the subgroups "
                f"{self.labels}."
            )
        if (self._sets[:, places] != self._sets[:, places[:1]]).any():
            raise ValueError(
                f"{name!r} names both a population and a subgroup, which differ. Rename the population."
            )
        return places[0]

    def find_population(self, name: Any, where: str) -> int:
        """Return a population's position in the family. `where` names the setting, for an error."""
        for place, own in enumerate(self.names):
            if _is_same(own, name):
                return place
        raise UnknownNameError(
            f"{where} names {name!r}, which is not one of the populations {self.names}."
        )

    @cached_property
    def _sets(self) -> Array:
        """Membership as (subgroup, set). The sets are the populations, and then each subgroup alone."""
        return np.hstack([np.array(self.members).T, np.eye(len(self.labels), dtype=bool)])

    def kept(self, plan: StagePlan) -> Array:
        assert plan.choice is not None
        return plan.choice.kept

    def decide(self, interim: Interim) -> StagePlan:
        measures = measure(interim, self._sets, self.comparison, self.direction)
        kept = self.choose(measures, self.candidates(interim), len(interim.stages))
        return self.plan_for(interim, Choice(kept, kept, measures))

    def reconsider(self, interim: Interim, plan: StagePlan, moved: Interim) -> StagePlan:
        assert plan.choice is not None
        if self.comparison.is_hazard_ratio:
            measures = moved_hazards(
                plan.choice.measures, interim, moved, self._sets, self.direction
            )
        else:
            measures = measure(moved, self._sets, self.comparison, self.direction)
        candidates = self.candidates(moved)
        stage = len(moved.stages)
        try:
            kept = self.choose(measures, candidates, stage)
        except Exception:  # a real trial's function may take only one trial at a time
            rows = np.arange(len(candidates))[:, None]
            kept = np.vstack(
                [self.choose(take_rows(measures, x), candidates[x], stage) for x in rows]
            )
        return self.plan_for(moved, Choice(kept, kept, measures))

    def plan_for(self, interim: Interim, choice: Choice) -> StagePlan:
        """Return the plan that enrols the union of the populations that the `choice` kept."""
        return replace(self.plan_keeping(interim, choice.kept), choice=choice)

    def candidates(self, interim: Interim) -> Array:
        """Flag the populations that no earlier look has dropped, as (batch, population)."""
        if interim.kept:
            return interim.kept[-1]
        return np.ones((len(interim.cells.count), len(self.names)), bool)

    def choose(self, measures: Measures, candidates: Array, stage: int) -> Array:
        """Flag the `candidates` that the rule keeps, as (batch, population)."""
        if self.function is not None:
            return np.asarray(candidates & self._ask(measures, stage))
        merit = self.merit(getattr(measures, self.measure))
        kept = candidates & ~np.isnan(merit[:, : len(self.names)])
        for place, column, value in self.conditions:
            kept[:, place] &= self.passes(merit[:, column], value)
        merit = np.where(kept, merit[:, : len(self.names)], -np.inf)
        if self.best is not None:
            kept &= (-merit).argsort(axis=1, kind="stable").argsort(axis=1) < self.best
        if self.within is not None:
            is_factor = self.measure == "effect" and self.comparison.is_ratio
            reach = np.log(self.within) if is_factor else self.within
            top = merit.max(axis=1, keepdims=True)
            kept &= merit >= top - reach - _ROUNDING * np.abs(np.where(kept, top, 0))
        return np.asarray(kept)

    def merit(self, values: Any) -> Array:
        """Return `values` of the rule's measure on the linked scale, signed so that greater is better."""
        if self.measure == "statistic":
            return np.asarray(values)
        return np.asarray(self.direction * self.comparison.linked(np.asarray(values)))

    def passes(self, merit: Array, threshold: float) -> Array:
        """Return whether each `merit` reaches a `threshold` that is on the user's scale."""
        least = float(self.merit(threshold))
        return np.asarray(merit >= least - _ROUNDING * max(abs(least), 1e-3))

    def _ask(self, measures: Measures, stage: int) -> Array:
        """Call the user's function, and check that it judges each trial independently of the others."""
        kept = self._call(measures, stage)
        if len(kept) == 1:
            return kept
        # A rule that looks across trials shows it where a trial is least like the rest.
        extremes = np.concatenate([measures.effect.argmin(axis=0), measures.effect.argmax(axis=0)])
        for row in np.unique(np.append(extremes[:_MOST_CHECKED], 0)):
            alone = Measures(*(values[[row]] for values in measures))
            if (self._call(alone, stage) != kept[row]).any():
                raise ValueError(
                    "rule decides otherwise for a trial alone than among others. Each of look's values "
                    "holds one number for each trial, so compare them elementwise, as np.maximum does "
                    "and np.max does not; and draw no random numbers."
                )
        return kept

    def _call(self, measures: Measures, stage: int) -> Array:
        """Call the user's function once, and return its checked answer as (batch, population)."""
        names = [*self.names, *self.labels]
        effect, stderr, statistic = (ByName(values, names, self.find) for values in measures)
        try:
            answer = self.function(Look(effect, stderr, statistic, stage))
        except ValueError as error:
            if "truth value of an array" not in str(error):
                raise
            raise ValueError(
                "rule is given one value for each simulated trial, so it cannot use if, and, or, not, "
                "max or min on them. Use np.where, &, |, ~, np.maximum and np.minimum."
            ) from error
        if not isinstance(answer, Mapping):
            raise TypeError(
                f"rule must return a dict that says, for each of {self.names}, whether to keep it; got "
                f"a {type(answer).__name__}."
            )
        places = [self.find_population(name, "rule's answer") for name in answer]
        absent = [name for place, name in enumerate(self.names) if place not in places]
        if absent:
            raise ValueError(
                f"rule must say whether to keep every population, but leaves out {absent}."
            )
        kept = np.empty((len(measures.effect), len(self.names)), bool)
        for place, (name, flags) in zip(places, answer.items(), strict=True):
            kept[:, place] = _read_flags(flags, name, len(kept))
        return kept

    def attributes(self, interim: Interim, plan: StagePlan) -> dict[str, Any]:
        looks = [*interim.kept, self.kept(plan)]
        names = [
            [x for x, is_kept in zip(self.names, kept[0], strict=True) if is_kept] for kept in looks
        ]
        return {"populations_": names[-1], "kept_": names}

    def best_benefit(self, interim: Interim, plan: StagePlan) -> Array:
        return np.full(len(plan.mixture), np.inf)  # the protocol's own rule says when to give up


class UnknownNameError(KeyError, ValueError):
    """An error for a name outside the family. It is a KeyError too, so that `in` and `get` work."""

    def __str__(self) -> str:
        return str(self.args[0])


def _is_same(first: Any, second: Any) -> bool:
    return bool(first == second) or str(first) == str(second)


def _read_flags(flags: Any, name: Any, n_trials: int) -> Array:
    values = np.asarray(flags)
    if values.shape not in ((), (n_trials,)):
        raise ValueError(
            f"rule's answer for {name!r} has the shape {values.shape}. It must be True or False for "
            f"each trial, of shape ({n_trials},)."
        )
    is_flag = values.dtype == bool or (values.dtype.kind in "iuf" and np.isin(values, (0, 1)).all())
    if not is_flag:
        found = values.ravel()[~np.isin(values.ravel(), (0, 1))][:3].tolist()
        raise ValueError(f"rule's answer for {name!r} must be True or False, but has {found}.")
    return values.astype(bool)
