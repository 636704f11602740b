"""The general path: trials run subject by subject, through the public estimators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import clone

from skenrich._analysis.agreement import units_between
from skenrich._analysis.estimator import AdaptiveATEEstimator, analyse, finished_state
from skenrich._analysis.forecast import forecast_of
from skenrich._analysis.options import Analysis
from skenrich._data.problems import ONE_ARM, InsufficientDataError, quiet
from skenrich._data.trial import Trial
from skenrich._design.base import BaseDesigner, Blueprint, blueprint_of, fit_rule
from skenrich._design.subgroups import SubgroupBlueprint, SubgroupRule
from skenrich._design.tally import Tally
from skenrich._design.tilt import TiltBlueprint, TiltRule
from skenrich._design.unwrap import unwrap
from skenrich._stats.arms import contrast
from skenrich._stats.evidence import Evidence
from skenrich._stats.randomisation import stream
from skenrich._typing import Array
from skenrich.confirmatory._claims import claims_of
from skenrich.confirmatory._stages import Reading
from skenrich.learners._folds import Folding
from skenrich.learners._seeding import seeded
from skenrich.simulation._conclusion import (
    Monitoring,
    Tested,
    conclude,
    enrolled_mixture,
    last_size,
)
from skenrich.simulation._following import Follower
from skenrich.simulation._study import (
    SUBJECT_CHUNK,
    Chunk,
    Study,
    arrange,
    blank,
    mixture_columns,
    selection_columns,
)
from skenrich.simulation._timeline import Course, Timeline
from skenrich.simulation._trial import Enrolled, Planned, Planner, fit_copy, run_trial
from skenrich.simulation._truth import TrialTruth
from skenrich.simulation._world import Population


def _expected_gain(look: Planned, trial: Trial) -> float:
    """What a look expected of its enrichment, in the units of the trial's final outcome."""
    gain = look.rule.expected_gain
    if look.seen is None or look.seen.kind == trial.kind:
        return gain
    units = units_between(
        Tally.of(None, look.seen), look.seen.kind, Tally.of(None, trial), trial.kind
    )
    return gain if units is None else gain * units.factor


@dataclass(frozen=True)
class SubjectPath:
    """Runs chunks of any design under any scenario."""

    study: Study
    chunk_size = SUBJECT_CHUNK

    @cached_property
    def _blueprint(self) -> Blueprint | None:
        """The checked settings, if they hold no learner or splitter that each trial must seed."""
        settings = self.study.design.get_params()
        plain = all(
            isinstance(x, Real | str | None) for name, x in settings.items() if name != "looks"
        )
        return blueprint_of(self.study.design) if plain else None

    def _plan(self, shared: dict[Any, Any], trial: Trial, seed: int) -> Planned:
        """The rule that a seeded copy of the design would have, with no copy where none is needed."""
        design, estimator = self.study.design, self.study.estimator
        if type(design).fit is not BaseDesigner.fit or type(estimator) is not AdaptiveATEEstimator:
            return fit_copy(design, trial, seed)
        if trial.treatment.all() or not trial.treatment.any():
            raise InsufficientDataError("Stage 1 has one arm only.", ONE_ARM)
        blueprint = self._blueprint or blueprint_of(seeded(design, seed))
        if isinstance(blueprint, TiltBlueprint) and blueprint.random_state is None:
            blueprint = replace(blueprint, random_state=seed)
        # Only a tilt's first fit is the same for every penalty, and costly enough to keep.
        if (
            isinstance(blueprint, SubgroupBlueprint)
            or trial.stage.max() > 1
            or design.missing == "weight"
        ):
            return Planned(fit_rule(blueprint, trial, design.missing)[0])
        if seed not in shared:
            shared[seed] = blueprint.learn(trial, trial.observed(design.missing))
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
        study = self.study
        grows = study.monitor is not None and study.monitor.target_power is not None
        timeline, design = (
            study.calendar and Timeline(study.calendar, study.sizes, 1, rng),
            unwrap(study.design),
        )
        subgroup = None if design.steps else getattr(design.designer, "subgroup", None)
        follower = Follower(study.world, study.options.kind, rng, timeline, subgroup)
        run = run_trial(
            planner,
            study.world,
            study.sizes,
            study.stage1_propensity,
            rng,
            self._last_size if grows else None,
            follower,
        )
        planned, trial, seed = run.looks[-1], run.trial, int(rng.integers(2**31))
        rule, subjects = planned.rule, replace(trial, X=planned.features(trial.X.table))
        truth = TrialTruth(run, reference, study.world.sampled)
        verdict, extra = dict[str, Any](), dict[str, Any]()
        monitoring = tested = counts = None
        sizes = trial.stage_sizes()
        if isinstance(rule, SubgroupRule):
            codes, width = rule.strata(subjects.X), len(rule.subgroups.labels)
            counts = [
                np.bincount(codes, trial.stage == k + 1, width)[None] for k in range(len(sizes))
            ]
        course = (
            Course.of(sizes[:, None], np.array(run.screened)[:, None], counts)
            if timeline is None
            else timeline.course(counts)
        )
        if study.monitor is None:
            verdict, extra = self._estimate(run, course, subjects, truth, seed)
        else:
            truths = [study.comparison.effect(x) for x in truth.stage_means]
            gains = [_expected_gain(look, trial) for look in run.looks]
            monitoring = Monitoring(self._enrolled(rule, subjects), truths, gains)
        if study.closed_test is not None:
            claims = claims_of(study.closed_test, rule)
            tested = Tested(claims, claims.evidence(rule, subjects), truth.false_claims(claims))
        columns, last = conclude(study, course, verdict, monitoring, tested)
        if isinstance(rule, SubgroupRule) and counts is not None:
            mixture = enrolled_mixture(counts, last) if study.is_sequential else rule.plan.mixture
            extra = mixture_columns(mixture, rule.subgroups, study.world) | extra
        return arrange(columns, extra)

    def _enrolled(self, rule: SubgroupRule | TiltRule, subjects: Trial) -> list[Evidence]:
        return Reading.of(self.study.sequential_test).enrolled(rule, subjects)

    def _last_size(self, run: Enrolled) -> int:
        planned = run.looks[-1]
        stages = self._enrolled(
            planned.rule, replace(run.trial, X=planned.features(run.trial.X.table))
        )
        return int(last_size(self.study, stages, _expected_gain(planned, run.trial))[0])

    def _estimate(
        self, run: Enrolled, course: Course, subjects: Trial, truth: TrialTruth, seed: int
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The estimator's columns, and those of a bootstrap or a futility rule."""
        study, options, rule = self.study, self.study.options, run.looks[-1].rule
        result, analysis = self._analyse(run.looks[-1], run.trial, subjects, seed)
        comparison = options.comparison
        extra = {}
        if options.estimand == "weighted":
            means = np.average(run.cohort.means, axis=0, weights=result["weights_"])
        else:
            means = truth.means(options.estimand)
        if isinstance(rule, SubgroupRule) and "subgroup_effects_corrected_" in result:
            plain, corrected = result["subgroup_effects_"], result["subgroup_effects_corrected_"]
            extra = selection_columns(
                rule.plan.density_ratio, plain, corrected, contrast(truth.subgroups.mean)
            )
        if study.futility is not None:
            estimand = "enrolled" if options.estimand == "weighted" else options.estimand
            extra["conditional_power"] = study.outlook(
                forecast_of(
                    rule, int(course.sizes[1, 0]), None, estimand, study.maturity(course)[0]
                )
            )
        estimate = comparison.linked(result["ate_"])
        return study.verdict(
            estimate, result["stderr_"], result["pvalue_"], comparison.effect(means), analysis.score
        ), extra

    def _analyse(
        self, planned: Planned, raw: Trial, subjects: Trial, seed: int
    ) -> tuple[dict[str, Any], Analysis]:
        """The estimator's fitted attributes, short of the effect learner that nothing here uses."""
        estimator = self.study.estimator
        if type(estimator) is not AdaptiveATEEstimator:  # a subclass may do anything in `fit`
            estimator = clone(estimator).set_params(design=planned.design, random_state=seed)
            estimator.fit(raw.X.table, raw.pack())
            return dict(vars(estimator)), finished_state(estimator).analysis
        options = replace(self.study.options, seed=seed, cv=Folding.of(estimator.cv, seed, None).cv)
        analysis = analyse(planned.rule, subjects, options, predicts=False)
        return analysis.attributes(), analysis
