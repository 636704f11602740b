"""The general path: trials of any design, subject by subject.

Several trials move through the stages side by side, so that one call of each batched formula serves
them all. Each has its own stream, so its result does not depend on the others.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.base import clone

from skenrich._analysis.agreement import units_between
from skenrich._analysis.base import result_of
from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.problems import ONE_ARM, InsufficientDataError, quiet
from skenrich._data.trial import Trial
from skenrich._design.base import blueprint_of
from skenrich._design.unwrap import unwrap
from skenrich._plan.evaluate import follow_sequential
from skenrich._plan.evidence import Overall, Reduced
from skenrich._plan.mode import Learned, Remainder, expected_gain, stage_means
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.resolve import plan_closed
from skenrich._plan.tally import Tally
from skenrich._plan.truth import Reference, TrueValues
from skenrich._stats.batching import stack
from skenrich._stats.randomisation import stream
from skenrich._typing import Array
from skenrich.learners._folds import Folding
from skenrich.learners._seeding import seeded
from skenrich.simulation._calendar.timeline import Timeline, Totals
from skenrich.simulation._engines.columns import Chunk, blank, tabulate_trials
from skenrich.simulation._engines.trial import FittedLook, SimulatedTrial, fit_copy
from skenrich.simulation._scenarios.model import TRIALS_PER_SAMPLE, Population
from skenrich.simulation._study import Study

T = TypeVar("T")
# Trials that run side by side hold at most this many subjects, which bounds the memory.
_SUBJECTS_AT_ONCE = 2**15
_UNSEEDED = (Real, str, Mapping, list, tuple, np.ndarray, type(None))


class _Finished(NamedTuple):
    """One trial, with all that its columns need."""

    plan: AnalysisPlan
    reduced: Reduced
    totals: Totals
    truth: TrueValues
    gains: list[Array]
    powers: list[Array]
    overall: Overall | None  # where the estimator is a subclass


class _Rows:
    """The rows of a chunk. A trial that chance leaves unfit for analysis drops out, and is counted."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.chunk = Chunk({}, {})

    @contextmanager
    def guarding(self, rows: Sequence[int]) -> Iterator[None]:
        try:
            yield
        except InsufficientDataError as error:
            self._strike(error.reason, rows, True)

    def map(self, function: Callable[[Any], T], items: Mapping[int, Any]) -> dict[int, T]:
        results = {}
        for row, item in items.items():
            with self.guarding([row]):
                results[row] = function(item)
        return results

    def fill(self, rows: Sequence[int], part: Chunk) -> None:
        for name, values in part.columns.items():
            self.chunk.columns.setdefault(name, blank(self._size, values.dtype))[rows] = values
        for reason, struck in part.failures.items():
            self._strike(reason, rows, struck)

    def _strike(self, reason: str, rows: Sequence[int], struck: Array | bool) -> None:
        self.chunk.failures.setdefault(reason, np.zeros(self._size, bool))[rows] = struck


@dataclass(frozen=True)
class SubjectEngine:
    """Runs chunks of any design under any scenario."""

    study: Study
    chunk_size = TRIALS_PER_SAMPLE
    draws_subjects = True
    is_slow = True

    def run(self, span: slice, shared: dict[Any, Any]) -> Chunk:
        """Simulate the trials with these numbers. `shared` keeps what another penalty can reuse."""
        study = self.study
        n_subjects = sum(study.plan.sizes)
        draw = partial(study.model.population, n_subjects, stream(study.seed, 11, span.start))
        population = shared.setdefault("population", cache(draw))
        finish = partial(self._finish, population, shared.setdefault("memo", {}))
        width = 1 if study.fits_copies else max(_SUBJECTS_AT_ONCE // n_subjects, 1)
        numbers = list(enumerate(range(span.start, span.stop)))
        rows = _Rows(len(numbers))
        with quiet():
            for first in range(0, len(numbers), width):
                trials = rows.map(self._start, dict(numbers[first : first + width]))
                for _ in study.plan.sizes[1:]:
                    trials = rows.map(self._enrol, self._look(trials, rows, shared))
                finished = rows.map(finish, trials)
                for alike in _grouped({row: x.reduced.key for row, x in finished.items()}):
                    with rows.guarding(alike):
                        rows.fill(alike, self._tabulate([finished[row] for row in alike]))
        return rows.chunk

    def _start(self, number: int) -> SimulatedTrial:
        study = self.study
        rng = stream(study.seed, 7, number)
        timeline = study.calendar and Timeline(study.calendar, study.plan.sizes, 1, rng)
        subgroup = None if unwrap(study.design).steps else study.blueprint.subgroup
        trial = SimulatedTrial(study.model, study.plan.overall.kind, rng, timeline, subgroup)
        trial.enrol_everyone(study.plan.sizes[0], study.stage1_propensity)
        return trial

    def _look(
        self, trials: dict[int, SimulatedTrial], rows: _Rows, shared: dict[Any, Any]
    ) -> dict[int, SimulatedTrial]:
        """The trials that reach a decision, each with the rule that a seeded copy would have."""
        seen = rows.map(lambda trial: (trial.known(final=False), trial.next_seed()), trials)
        looks = {}
        if self.study.fits_copies:
            looks = rows.map(lambda known: fit_copy(self.study.design, *known), seen)
        else:
            learned = rows.map(lambda known: self._learn(shared, *known), seen)
            for alike in _grouped({row: part.key for row, part in learned.items()}):
                with rows.guarding(alike):
                    rules = self.study.blueprint.decide([learned[row] for row in alike])
                    for row, rule in zip(alike, rules, strict=True):
                        looks[row] = FittedLook(rule, seen[row][0])
        for row, look in looks.items():
            trials[row].looks.append(look)
        return {row: trials[row] for row in looks}

    @cached_property
    def _needs_seeding(self) -> bool:
        """Whether the settings hold a learner or a splitter."""
        settings = self.study.design.get_params().values()
        return not all(isinstance(value, _UNSEEDED) for value in settings)

    def _learn(self, shared: dict[Any, Any], seen: Trial, seed: int) -> Learned:
        if seen.treatment.all() or not seen.treatment.any():
            raise InsufficientDataError("Stage 1 has one arm only.", ONE_ARM)
        is_first = seen.stage.max() == 1  # only that look is the same for every penalty
        learned: Learned | None = shared.get(seed) if is_first else None
        if learned is None:
            blueprint = self.study.blueprint
            if self._needs_seeding:
                blueprint = blueprint_of(seeded(self.study.design, seed))
            learned = blueprint.seeded(seed).learn(seen, self.study.design.missing)
        if is_first and shared["n_designs"] > 1:
            shared[seed] = learned
        return learned

    def _enrol(self, trial: SimulatedTrial) -> SimulatedTrial:
        plan = self.study.plan
        n_stages = len(trial.looks)
        size = plan.sizes[n_stages]
        if plan.can_grow and n_stages == len(plan.sizes) - 1:
            look = trial.looks[-1]
            known = trial.known(final=True)
            plan = replace(plan, closed=None)
            reduced = look.rule.reduce(plan, replace(known, X=look.features(known.X.table)))
            evidence = replace(reduced.evidence(plan), gains={n_stages - 1: _gain(look, known)})
            size = int(follow_sequential(plan, evidence).next_size[0])
        trial.enrol(size)
        return trial

    def _finish(
        self, population: Callable[[], Population], memo: dict[Hashable, Any], trial: SimulatedTrial
    ) -> _Finished:
        look = trial.looks[-1]
        known = trial.known(final=True)
        seed = trial.next_seed()
        plan = self._plan_for(look, seed)
        subjects = replace(known, X=look.features(known.X.table))
        overall = None
        if plan.estimator is not None and type(self.study.estimator) is not AdaptiveATEEstimator:
            overall, weights = self._fit_subclass(look, known, seed)
            others = replace(plan, estimator=None) if plan.closed else plan
            reduced = look.rule.reduce(others, subjects)
        else:
            reduced = look.rule.reduce(plan, subjects)
            weights = reduced.weights
        totals = trial.totals()
        gains = []
        if plan.sequential is not None and plan.sequential.rules.futility is not None:
            gains = [_gain(earlier, known) for earlier in trial.looks]
        powers = []
        if plan.estimator is not None and plan.futility is not None:
            estimand = "enrolled" if weights is not None else plan.estimator.estimand
            maturity = totals.maturity(plan.estimator.kind)[0]
            remainder = Remainder(int(known.stage_sizes()[1]), None, maturity)
            powers = [plan.estimator.power(look.rule.forecast(estimand, remainder))]

        def reference(earlier: FittedLook) -> Reference:
            rows = population()
            own_memo = {} if self.study.fits_copies else memo
            return Reference(
                earlier.features(rows.X), *rows[1:], self.study.model.sampled, own_memo
            )

        truth = _true_values(plan, trial, known.stage_sizes(), weights, reference)
        return _Finished(plan, reduced, totals, truth, gains, powers, overall)

    def _plan_for(self, look: FittedLook, seed: int) -> AnalysisPlan:
        """The study's plan, with this trial's seed. A search may have chosen another kind of design."""
        study = self.study
        plan = study.plan
        if plan.estimator is not None:
            cv = Folding.of(study.estimator.cv, seed, None).cv
            plan = replace(plan, estimator=replace(plan.estimator, seed=seed, cv=cv))
        if plan.closed is not None and study.fits_copies:
            plan = replace(plan, closed=plan_closed(study.closed_test, look.rule, plan.closed.kind))
        return plan

    def _fit_subclass(
        self, look: FittedLook, known: Trial, seed: int
    ) -> tuple[Overall, Array | None]:
        """What a user's own estimator reports, and any weights."""
        estimator = clone(self.study.estimator).set_params(design=look.design, random_state=seed)
        result = result_of(estimator.fit(known.X.table, known.pack()))
        overall = result.analysis.overall._replace(
            estimate=result.plan.comparison.linked(np.array([estimator.ate_])),
            stderr=np.array([estimator.stderr_]),
            pvalue=np.array([estimator.pvalue_]),
        )
        return overall, getattr(estimator, "weights_", None)

    def _tabulate(self, trials: list[_Finished]) -> Chunk:
        first, *others = trials
        evidence = first.reduced.join([trial.reduced for trial in others]).evidence(first.plan)
        evidence = replace(
            evidence,
            overall=first.overall or evidence.overall,
            gains=dict(enumerate(stack([trial.gains for trial in trials]))),
            powers=dict(enumerate(stack([trial.powers for trial in trials]))),
        )
        truth = stack([trial.truth for trial in trials])
        totals = Totals.join([trial.totals for trial in trials])
        return tabulate_trials(first.plan, evidence, truth, totals, self.study.model.labelled)


def _grouped(keys: Mapping[int, Hashable]) -> list[list[int]]:
    """The rows that share each key."""
    groups: dict[Hashable, list[int]] = {}
    for row, key in keys.items():
        groups.setdefault(key, []).append(row)
    return list(groups.values())


def _gain(look: FittedLook, trial: Trial) -> Array:
    """What a look expected of its enrichment, in the units of the trial's final outcome."""
    gain = np.array([expected_gain(look.rule)])
    if look.seen.kind == trial.kind:
        return gain
    units = units_between(Tally.of(look.seen), look.seen.kind, Tally.of(trial), trial.kind)
    return gain if units is None else gain * units.factor


def _true_values(
    plan: AnalysisPlan,
    trial: SimulatedTrial,
    sizes: Array,
    weights: Array | None,
    reference: Callable[[FittedLook], Reference],
) -> TrueValues:
    """Those of one trial. An estimand that `weights` its subjects needs no reference population."""
    last = trial.looks[-1]
    effect = plan.overall.comparison.effect
    if weights is not None:
        truth = TrueValues(effect(np.average(trial.cohort.means, axis=0, weights=weights)[None]))
    else:
        looks = [(look.rule, reference(look)) for look in trial.looks]
        if plan.estimator is None:
            truth = TrueValues(by_stage=tuple(effect(stage_means(looks))[:, None]))
        else:
            truth = last.rule.true_effect(plan.estimator, looks, sizes)
    if plan.closed is None:
        return truth
    return truth._replace(is_null=last.rule.null_populations(plan.closed, reference(last)))
