"""The general engine, which simulates trials of any design subject by subject.

Several trials move through the stages side by side, so that one call of each batched formula serves
them all. Each trial has its own random stream, so its result does not depend on the others.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from skenrich._plan.evaluate import last_size
from skenrich._plan.evidence import Overall, Reduced
from skenrich._plan.mode import Learned, Remainder, expected_gain, stage_means
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.resolve import plan_closed
from skenrich._plan.selected import Obstacle
from skenrich._plan.tally import Tally
from skenrich._plan.truth import Reference, TrueValues
from skenrich._stats.batching import stack
from skenrich._stats.randomisation import stream
from skenrich._stats.sequential import Gain
from skenrich._typing import Array
from skenrich.learners._folds import Folding
from skenrich.learners._seeding import is_model, seeded
from skenrich.simulation._calendar.timeline import Timeline, Totals
from skenrich.simulation._engines.columns import Chunk, blank, tabulate_trials
from skenrich.simulation._engines.earlier import Redrawn
from skenrich.simulation._engines.trial import FittedLook, SimulatedTrial, fit_copy
from skenrich.simulation._scenarios.model import TRIALS_PER_SAMPLE
from skenrich.simulation._study import Study

T = TypeVar("T")
# Trials that run side by side hold at most this many subjects, which bounds the memory.
_SUBJECTS_AT_ONCE = 2**16
# A chunk grows by TRIALS_PER_SAMPLE for every this many trials in the study, while they fit side by side.
_TRIALS_PER_STEP = 40
_MOST_SAMPLES = 5
_UNSEEDED = (Real, str, Mapping, list, tuple, np.ndarray, type(None))


class _Analysed(NamedTuple):
    """One analysed trial, with everything that its result columns need."""

    trial: SimulatedTrial
    plan: AnalysisPlan
    reduced: Reduced
    overall: Overall | None  # set only if the estimator is a user's subclass
    weights: Array | None
    sizes: Array
    totals: Totals
    gains: list[Gain]
    powers: list[Array]
    prospects: list[Array]
    truth: TrueValues = TrueValues()

    @property
    def key(self) -> Hashable:
        return self.reduced.key


class _Rows:
    """The result rows of a chunk, one for each trial.

    A trial that raises `InsufficientDataError` drops out, and its cause of failure is recorded.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self.chunk = Chunk({}, {})

    def drop(self, rows: Sequence[int], error: InsufficientDataError) -> None:
        self._strike(error.reason, rows, True)

    def by_group(
        self, function: Callable[[list[Any]], T], items: Mapping[int, Any]
    ) -> Iterator[tuple[list[int], T]]:
        """Call `function` once for each group of items that share a `key`; yield its rows and result."""
        groups: dict[Hashable, list[int]] = {}
        for row, item in items.items():
            groups.setdefault(item.key, []).append(row)
        for rows in groups.values():
            try:
                result = function([items[row] for row in rows])
            except InsufficientDataError as error:
                self.drop(rows, error)
            else:
                yield rows, result

    def map(self, function: Callable[[Any], T], items: Mapping[int, Any]) -> dict[int, T]:
        """Return the result of `function` for each item, by row, without the trials that fail."""
        results = {}
        for row, item in items.items():
            try:
                results[row] = function(item)
            except InsufficientDataError as error:
                self.drop([row], error)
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
    """The engine that can run any design under any scenario."""

    study: Study
    draws_subjects = True
    is_slow = True

    def chunk_size(self, n_trials: int) -> int:
        """Return the number of trials in a chunk: more for quick trials, to spread the overhead."""
        analyses = self.study.plan.analyses.values()
        has_learner = any(is_model(analysis.outcome_learner) for analysis in analyses)
        if self.study.fits_copies or self._needs_seeding or has_learner:
            return TRIALS_PER_SAMPLE
        n_fitting = _SUBJECTS_AT_ONCE // (TRIALS_PER_SAMPLE * sum(self.study.plan.sizes))
        return TRIALS_PER_SAMPLE * max(
            min(n_trials // _TRIALS_PER_STEP, n_fitting, _MOST_SAMPLES), 1
        )

    def run(self, span: slice, shared: dict[Any, Any]) -> Chunk:
        """Simulate the trials whose numbers are in `span`, and return their result columns.

        `shared` caches what the same design with another penalty can reuse.
        """
        study = self.study
        width = 1 if study.fits_copies else max(_SUBJECTS_AT_ONCE // sum(study.plan.sizes), 1)
        numbers = list(enumerate(range(span.start, span.stop)))
        rows = _Rows(len(numbers))
        with quiet():
            for first in range(0, len(numbers), width):
                trials = rows.map(self._start, dict(numbers[first : first + width]))
                for _ in study.plan.sizes[1:]:
                    trials = rows.map(self._enrol, self._look(trials, rows, shared))
                analysed = rows.map(self._analyse, trials)
                numbered = {row: (span.start + row, trial) for row, trial in analysed.items()}
                finished = rows.map(lambda pair: self._with_truth(shared, *pair), numbered)
                for alike, part in rows.by_group(self._tabulate, finished):
                    rows.fill(alike, part)
        return rows.chunk

    def _start(self, number: int) -> SimulatedTrial:
        """Return the trial with this number, with its Stage 1 enrolled."""
        study = self.study
        rng = stream(study.seed, 7, number)
        timeline = study.calendar and Timeline(study.calendar, study.plan.sizes, 1, rng)
        subgroup = None if unwrap(study.design).steps else study.blueprint.subgroup
        horizon = np.inf if study.terms is None else study.terms.horizon
        trial = SimulatedTrial(
            study.model, study.plan.overall.kind, rng, timeline, subgroup, horizon
        )
        if study.redraws_earlier:
            steps = unwrap(study.design).transformers
            trial.own = Redrawn(study.model, study.seed, number, steps).put_in
        trial.enrol_everyone(study.plan.sizes[0], study.stage1_propensity)
        return trial

    def _look(
        self, trials: dict[int, SimulatedTrial], rows: _Rows, shared: dict[Any, Any]
    ) -> dict[int, SimulatedTrial]:
        """Hold the next interim analysis, and return the trials that reach a decision.

        Each trial gains the rule that fitting a seeded copy of the design would give.
        """
        seen = rows.map(lambda trial: (trial.known(final=False), trial.next_seed()), trials)
        known = {row: (trials[row], *seen[row]) for row in seen}
        looks = {}
        if self.study.fits_copies:
            looks = rows.map(lambda arguments: self._fit_copy(*arguments), known)
        else:
            learned = rows.map(lambda arguments: self._learn(shared, *arguments), known)
            for alike, rules in rows.by_group(self.study.blueprint.decide, learned):
                for row, rule in zip(alike, rules, strict=True):
                    # A look before the horizon used the hazards, so keep the data that it learned from.
                    trial = learned[row].trial
                    looks[row] = FittedLook(
                        rule, seen[row][0] if seen[row][0].kind == trial.kind else trial
                    )
        for row, look in looks.items():
            trials[row].looks.append(look)
        return {row: trials[row] for row in looks}

    @cached_property
    def _needs_seeding(self) -> bool:
        """Whether the design's settings hold a learner or a splitter, which each trial must seed."""
        settings = self.study.design.get_params().values()
        return not all(isinstance(value, _UNSEEDED) for value in settings)

    def _fit_copy(self, trial: SimulatedTrial, seen: Trial, seed: int) -> FittedLook:
        return fit_copy(trial.own(self.study.design), seen, seed)

    def _learn(
        self, shared: dict[Any, Any], trial: SimulatedTrial, seen: Trial, seed: int
    ) -> Learned:
        """Return what the design learns from the `seen` subjects. All penalties share the first look's."""
        if seen.treatment.all() or not seen.treatment.any():
            raise InsufficientDataError("Stage 1 has one arm only.", ONE_ARM)
        is_first = seen.stage.max() == 1  # only the first look is the same for every penalty
        learned: Learned | None = shared.get(seed) if is_first else None
        if learned is None:
            blueprint = self.study.blueprint
            if self._needs_seeding:
                blueprint = blueprint_of(seeded(trial.own(self.study.design), seed))
            before = trial.looks[-1].rule if trial.looks else None
            learned = blueprint.seeded(seed).learn(seen, self.study.design.missing, before)
        if is_first and shared["n_designs"] > 1:
            shared[seed] = learned
        return learned

    def _enrol(self, trial: SimulatedTrial) -> SimulatedTrial:
        """Enrol the trial's next stage, after re-estimating its size if it is the last and can grow."""
        plan = self.study.plan
        n_stages = len(trial.looks)
        size = plan.sizes[n_stages]
        if plan.can_grow and n_stages == len(plan.sizes) - 1:
            look = trial.looks[-1]
            known = trial.known(final=True)
            plan = plan.for_resizing
            reduced = look.rule.reduce(plan, replace(known, X=look.features(known.X.table)))
            evidence = reduced.evidence(plan)
            if evidence.populations is None:
                evidence = replace(evidence, gains={n_stages - 1: _gain(look, known)})
            else:
                prospects = {n_stages - 1: look.rule.prospects(evidence.populations)}
                evidence = replace(evidence, prospects=prospects)
            size = int(last_size(plan, evidence)[0])
        trial.enrol(size)
        return trial

    def _analyse(self, trial: SimulatedTrial) -> _Analysed:
        look = trial.looks[-1]
        known = trial.known(final=True)
        seed = trial.next_seed()
        plan = self._plan_for(look, seed)
        if plan.estimator is not None:
            learner = trial.own(plan.estimator.cate_learner)
            plan = replace(plan, estimator=replace(plan.estimator, cate_learner=learner))
        subjects = replace(known, X=look.features(known.X.table))
        overall = None
        if plan.estimator is not None and type(self.study.estimator) is not AdaptiveATEEstimator:
            overall, weights = self._fit_subclass(trial, known, seed)
            others = replace(plan, estimator=None) if plan.closed else plan
            reduced = look.rule.reduce(others, subjects)
        else:
            if plan.estimator is not None and self.study.fits_copies:
                look.rule.check_estimator(plan.estimator)
            reduced = look.rule.reduce(plan, subjects)
            weights = reduced.weights
        if plan.estimates_selected:
            reduced = _with_looks(reduced, trial.looks, known.kind)
        totals = trial.totals()
        sizes = known.stage_sizes()
        gains = []
        if plan.sequential is not None and plan.sequential.rules.can_give_up:
            gains = [_gain(earlier, known) for earlier in trial.looks]
        powers = []
        if plan.estimator is not None and plan.futility is not None:
            estimand = "enrolled" if weights is not None else plan.estimator.estimand
            maturity = totals.maturity(plan.estimator.kind)[0]
            remainder = Remainder(int(sizes[1]), None, maturity)
            powers = [plan.estimator.power(look.rule.forecast(estimand, remainder))]
        prospects = []
        if plan.closed is not None and plan.reads_prospects:
            populations = look.rule.family(plan.closed)
            prospects = [earlier.rule.prospects(populations) for earlier in trial.looks]
        return _Analysed(
            trial, plan, reduced, overall, weights, sizes, totals, gains, powers, prospects
        )

    def _with_truth(self, shared: dict[Any, Any], number: int, analysed: _Analysed) -> _Analysed:
        """Return the analysed trial with the true values that its results are judged against.

        The "weighted" estimand is a mean over the trial's own subjects, so needs no reference sample.
        """
        trial, plan, *_ = analysed
        reference = partial(self._reference, shared, number - number % TRIALS_PER_SAMPLE)
        last = trial.looks[-1]
        effect = plan.overall.comparison.effect
        if plan.overall.comparison.is_hazard_ratio:
            truth = TrueValues.common(self.study.model.common_effect, len(plan.sizes))
        elif analysed.weights is not None:
            means = np.average(trial.cohort.means, axis=0, weights=analysed.weights)
            truth = TrueValues(effect(means[None]))
        else:
            looks = [(look.rule, reference(look)) for look in trial.looks]
            if plan.estimator is None:
                truth = TrueValues(by_stage=tuple(effect(stage_means(looks))[:, None]))
            else:
                truth = last.rule.true_effect(plan.estimator, looks, analysed.sizes)
        if plan.closed is not None:
            truth = truth._replace(is_null=last.rule.null_populations(plan.closed, reference(last)))
        if plan.closed is not None and plan.estimates_selected:
            rows = reference(last)
            members = last.rule.members(last.rule.family(plan.closed), rows.X)
            truth = truth._replace(by_population=rows.population_effects(plan.closed, members))
        return analysed._replace(truth=truth)

    def _reference(self, shared: dict[Any, Any], first: int, look: FittedLook) -> Reference:
        """Return the reference sample of the baseline population, in the features that `look` sees.

        The `TRIALS_PER_SAMPLE` trials from number `first` on share one sample.
        """
        model = self.study.model
        if ("sample", first) not in shared:
            rng = stream(self.study.seed, 11, first)
            rows = model.population(sum(self.study.plan.sizes), rng)
            shared["sample", first] = rows.as_reference(rows.X, model.sampled)
        sample: Reference = shared["sample", first]
        if look.design is None:
            return sample
        return sample._replace(X=look.features(sample.X.table), memo={})

    def _plan_for(self, look: FittedLook, seed: int) -> AnalysisPlan:
        """Return the study's analysis plan with this trial's seed.

        A search may have chosen another kind of design, so the plan is also adapted to the look's rule.
        """
        study = self.study
        plan = study.plan
        if plan.estimator is not None and study.terms is None:  # a protocol has its own seed
            cv = plan.estimator.cv
            if not isinstance(cv, int):  # a splitter may need the seed too
                cv = Folding.of(study.estimator.cv, seed, None).cv
            plan = replace(plan, estimator=replace(plan.estimator, seed=seed, cv=cv))
        if not study.fits_copies:
            return plan
        if plan.estimator is not None:
            is_adjusted = look.rule.adjusts(plan.estimator.outcome_learner)
            plan = replace(plan, estimator=replace(plan.estimator, is_adjusted=is_adjusted))
        if plan.closed is not None:
            test = plan_closed(study.closed_test, look.rule, plan.closed.kind)
            plan = replace(plan, closed=replace(test, estimates_selected=plan.estimates_selected))
        return plan

    def _fit_subclass(
        self, trial: SimulatedTrial, known: Trial, seed: int
    ) -> tuple[Overall, Array | None]:
        """Fit a user's subclass of the estimator, and return its result and any subject weights."""
        estimator = clone(trial.own(self.study.estimator))
        estimator.set_params(design=trial.looks[-1].design, random_state=seed)
        result = result_of(estimator.fit(known.X.table, known.pack()))
        overall = result.analysis.overall._replace(
            estimate=result.plan.comparison.linked(np.array([estimator.ate_])),
            stderr=np.array([estimator.stderr_]),
            pvalue=np.array([estimator.pvalue_]),
        )
        return overall, getattr(estimator, "weights_", None)

    def _tabulate(self, trials: list[_Analysed]) -> Chunk:
        """Return the result columns of trials that share a `key`, evaluated as one batch."""
        first, *others = trials
        batch = first.reduced.join([trial.reduced for trial in others])
        evidence = batch.evidence(first.plan)
        if first.plan.estimates_selected:
            evidence = replace(evidence, selected=batch.selected(first.plan, evidence))
        evidence = replace(
            evidence,
            overall=first.overall or evidence.overall,
            gains=dict(enumerate(stack([trial.gains for trial in trials]))),
            powers=dict(enumerate(stack([trial.powers for trial in trials]))),
            prospects=dict(enumerate(stack([trial.prospects for trial in trials]))),
        )
        choices = first.trial.looks[-1].rule.choices
        if choices:
            kept: Any = stack([[look.rule.kept for look in x.trial.looks] for x in trials])
            evidence = replace(evidence, choices=choices, kept=dict(enumerate(kept)))
        truth = stack([trial.truth for trial in trials])
        totals = Totals.join([trial.totals for trial in trials])
        return tabulate_trials(first.plan, evidence, truth, totals, self.study.model.labelled)


def _with_looks(reduced: Reduced, looks: list[FittedLook], kind: str) -> Reduced:
    """Return the reduced trial with its earlier looks' rules, for the estimates after selection.

    A look before a restricted mean's horizon used another `kind` of outcome, so its rule is left out.
    If the last look did so, or the design was a search, that is recorded as an obstacle.
    """
    *earlier, last = looks
    obstacle = Obstacle.NONE
    if last.design is not None and unwrap(last.design).is_searched:
        obstacle = Obstacle.SEARCHED
    elif last.seen.kind != kind:
        obstacle = Obstacle.OTHER_OUTCOME
    return reduced.after(
        [look.rule if look.seen.kind == kind else None for look in earlier], obstacle
    )


def _gain(look: FittedLook, trial: Trial) -> Gain:
    """Return the gain that a look expected from enrichment, in the units of the trial's final outcome."""
    gain = expected_gain(look.rule, trial.kind)
    if look.seen.kind == trial.kind:
        return gain
    units = units_between(Tally.of(look.seen), look.seen.kind, Tally.of(trial), trial.kind)
    return gain if units is None else gain._replace(effect=gain.effect * units.factor)
