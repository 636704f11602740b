"""The general path: trials run subject by subject, through the public estimators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from sklearn.base import clone

from skenrich._analysis.estimator import AdaptiveATEEstimator, analyse
from skenrich._analysis.forecast import forecast_of
from skenrich._analysis.subgroups import read_cells
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import NEVER_FILLED, ONE_ARM, InsufficientDataError, quiet
from skenrich._data.settings import entropy
from skenrich._data.trial import Covariates, Trial
from skenrich._design.base import BaseDesigner, Blueprint, blueprint_of
from skenrich._design.subgroups import SubgroupBlueprint, SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import unwrap
from skenrich._enrolment.screening import decide
from skenrich._stats.arms import contrast
from skenrich._stats.randomisation import stream
from skenrich._store.decisions import Candidates, MemoryLog, Terms
from skenrich._subgroups.analysis import true_value
from skenrich._typing import Array
from skenrich.confirmatory._closed_test import family_of
from skenrich.learners._folds import Folding
from skenrich.learners._seeding import seeded
from skenrich.simulation._study import (
    SUBJECT_CHUNK,
    Chunk,
    Study,
    blank,
    claim_columns,
    mixture_columns,
    selection_columns,
)
from skenrich.simulation._truth import subgroup_truth, tilt_truth
from skenrich.simulation._world import Cohort, Population, World, stack

_MAX_BATCH = 100_000
_MAX_SCREENED_PER_SUBJECT = 10_000


class Planned(NamedTuple):
    """An interim decision: the rule, how it sees raw rows, and the fitted design if one was made."""

    rule: SubgroupRule | TiltRule
    features: Callable[[Any], Covariates] = Covariates
    design: Any = None


Planner: TypeAlias = Callable[[Any, Outcomes, int], Planned]


class Enrolled(NamedTuple):
    """One finished trial: its interim decision, and its subjects with what is true of them."""

    planned: Planned
    cohort: Cohort
    trial: Trial
    n_screened: int


def fit_copy(design: Any, X: Any, outcomes: Outcomes, seed: int) -> Planned:
    """Fit a seeded copy of any design."""
    fitted = seeded(design, seed).fit(X, outcomes.pack())
    unwrapped = unwrap(fitted)
    return Planned(unwrapped.rule, unwrapped.features, fitted)


def run_stage1(
    world: World, size: int, propensity: float, rng: np.random.Generator
) -> tuple[Cohort, Outcomes]:
    """Enrol everyone who comes."""
    cohort, arm = world.draw(size, rng), rng.random(size) < propensity
    return cohort, _follow(world, cohort, arm, np.full(size, propensity), 1, rng)


def run_trial(
    plan: Planner, world: World, sizes: Sequence[int], propensity: float, rng: np.random.Generator
) -> Enrolled:
    """Run Stage 1, plan, and screen until each later stage is full."""
    early, outcomes = run_stage1(world, sizes[0], propensity, rng)
    planned = plan(early.X, outcomes, int(rng.integers(2**31)))
    cohorts, stages, n_screened = [early], [outcomes], 0
    for stage, size in enumerate(sizes[1:], start=2):
        late, arm, chance, screened = _enrol(planned, world, size, rng)
        cohorts.append(late)
        stages.append(_follow(world, late, arm, chance, stage, rng))
        n_screened += screened
    cohort = stack(cohorts)
    return Enrolled(
        planned, cohort, Trial.of(Covariates(cohort.X), Outcomes.join(stages)), n_screened
    )


def _follow(
    world: World, cohort: Cohort, arm: Array, chance: Array, stage: int, rng: np.random.Generator
) -> Outcomes:
    outcome = world.respond(cohort, arm.astype(int), stage, rng)
    return Outcomes(outcome, arm, np.full(len(arm), stage, np.int8), chance)


def _enrol(
    design: Planned, world: World, size: int, rng: np.random.Generator
) -> tuple[Cohort, Array, Array, int]:
    """Fill a stage as the sampler does; return it with its arms, their chances, and its cost."""
    log, cohorts, arms, chances = MemoryLog(Terms(entropy(rng), size, None)), [], [], []
    while (counts := log.counts())[1] < size:
        if counts[0] > _MAX_SCREENED_PER_SUBJECT * size:
            raise InsufficientDataError(*NEVER_FILLED)
        wanted = max(1.2 * (size - counts[1]) / design.rule.acceptance_rate + 20, counts[0] / 2)
        candidates = world.draw(min(int(wanted), _MAX_BATCH), rng)
        enrolment = design.rule.enrolment(design.features(candidates.X))
        _, propensity, treatment = decide(log, Candidates(None, None, *enrolment, None))
        rows = np.flatnonzero(treatment >= 0)
        cohorts.append(candidates.take(rows))
        arms.append(treatment[rows] == 1)
        chances.append(propensity[rows])
    return stack(cohorts), np.concatenate(arms), np.concatenate(chances), counts[0]


def stage_sizes(design: Any, n_subjects: int) -> tuple[int, ...]:
    """N⁽¹⁾ and N⁽²⁾."""
    n_stage1 = round(n_subjects * unwrap(design).blueprint.stage1_fraction)
    if not 0 < n_stage1 < n_subjects:
        raise ValueError(f"n_subjects={n_subjects} leaves a stage empty at this stage1_fraction.")
    return n_stage1, n_subjects - n_stage1


@dataclass(frozen=True)
class SubjectPath:
    """Runs chunks of any design under any scenario."""

    study: Study
    chunk_size = SUBJECT_CHUNK

    @cached_property
    def _blueprint(self) -> Blueprint | None:
        """The checked settings, if they hold no learner or splitter that each trial must seed."""
        settings = self.study.design.get_params().values()
        plain = all(isinstance(value, Real | str | None) for value in settings)
        return blueprint_of(self.study.design) if plain else None

    def _plan(self, shared: dict[Any, Any], X: Any, outcomes: Outcomes, seed: int) -> Planned:
        """The rule that a seeded copy of the design would have, with no copy where none is needed."""
        design, estimator = self.study.design, self.study.estimator
        if type(design).fit is not BaseDesigner.fit or type(estimator) is not AdaptiveATEEstimator:
            return fit_copy(design, X, outcomes, seed)
        if outcomes.treatment.all() or not outcomes.treatment.any():
            raise InsufficientDataError("Stage 1 has one arm only.", ONE_ARM)
        blueprint = self._blueprint or blueprint_of(seeded(design, seed))
        trial, observed = Trial.of(Covariates(X), outcomes), outcomes.observed("raise")
        if isinstance(blueprint, SubgroupBlueprint):
            return Planned(blueprint.fit(trial, observed))
        if blueprint.random_state is None:
            blueprint = replace(blueprint, random_state=seed)
        if seed not in shared:
            shared[seed] = blueprint.learn(trial, observed)
        return Planned(blueprint.calibrate(trial, *shared[seed]))

    def run(self, span: slice, shared: dict[Any, Any]) -> Chunk:
        """Simulate the trials with these numbers. `shared` keeps what another penalty can reuse."""
        study, start, size = self.study, span.start, span.stop - span.start
        columns: dict[str, Array] = {}
        failures: dict[str, Array] = {}
        draw = partial(study.world.population, sum(study.sizes), stream(study.seed, 11, start))
        population, plan = shared.setdefault("population", cache(draw)), partial(self._plan, shared)
        for row in range(size):
            try:
                with quiet():
                    record = self._trial(stream(study.seed, 7, start + row), plan, population)
            except InsufficientDataError as error:
                failures.setdefault(error.reason, np.zeros(size, bool))[row] = True
                continue
            for name, value in record.items():
                value = np.ravel(value)[0]
                columns.setdefault(name, blank(size, value.dtype))[row] = value
        return Chunk(columns, failures)

    def _trial(
        self, rng: np.random.Generator, planner: Planner, reference: Callable[[], Population]
    ) -> dict[str, Any]:
        study, options = self.study, self.study.options
        planned, cohort, trial, n_screened = run_trial(
            planner, study.world, study.sizes, study.stage1_propensity, rng
        )
        rule, share = planned.rule, study.sizes[0] / sum(study.sizes)
        subjects = replace(trial, X=planned.features(trial.X.table))
        result = self._analyse(planned, trial, subjects, int(rng.integers(2**31)))
        record: dict[str, Any] = {"n_screened": n_screened}
        if isinstance(rule, SubgroupRule):
            truth = subgroup_truth(rule, planned.features(reference().X), reference())
            plan = rule.plan if options.estimand == "enrolled" else rule.policy.plan(truth)
            target = float(true_value(truth, plan, options.estimand, share)[0])
            record |= mixture_columns(rule.plan.mixture, rule.subgroups, study.world)
            if options.inference == "bootstrap":
                effects = result["subgroup_effects_"], result["subgroup_effects_corrected_"]
                record |= selection_columns(rule.plan.density_ratio, *effects, truth.effects)
            if study.closed_test is not None:
                names, family = family_of(study.closed_test, rule.subgroups, rule.policy)
                cells, _ = read_cells(rule, subjects, "raise")
                rejected = family.test(cells).adjusted <= study.closed_test.alpha
                record |= claim_columns(names, family, rejected, truth)
        elif options.estimand == "weighted":
            target = float(np.average(contrast(cohort.means), weights=result["weights_"]))
        else:
            target = tilt_truth(
                rule, planned.features(reference().X), reference(), options.estimand, share
            )
        if study.futility is not None:
            estimand = "enrolled" if options.estimand == "weighted" else options.estimand
            outlook = forecast_of(rule, sum(study.sizes[1:]), None, estimand)
            record["conditional_power"] = outlook.power(options.alternative, study.alpha)
        return study.verdict(result["ate_"], result["stderr_"], result["pvalue_"], target) | record

    def _analyse(self, planned: Planned, raw: Trial, subjects: Trial, seed: int) -> dict[str, Any]:
        """The estimator's fitted attributes, short of the effect learner that nothing here uses."""
        estimator = self.study.estimator
        if type(estimator) is not AdaptiveATEEstimator:  # a subclass may do anything in `fit`
            estimator = clone(estimator).set_params(design=planned.design, random_state=seed)
            return dict(vars(estimator.fit(raw.X.table, raw.pack())))
        options = replace(self.study.options, seed=seed, cv=Folding.of(estimator.cv, seed, None).cv)
        return analyse(planned.rule, subjects, options, predicts=False).attributes()
