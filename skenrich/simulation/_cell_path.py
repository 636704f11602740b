"""The fast path: batches of trials as per-cell statistics, through the kernel of `fit`."""

from dataclasses import dataclass

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._analysis.options import check_scale, typical_outcomes
from skenrich._analysis.subgroups import check_subgroup_options
from skenrich._data.problems import CONSTANT, NO_RATIO, NO_REPLICATES, TOO_FEW, quiet
from skenrich._data.subgroups import Subgroups
from skenrich._design.base import BaseDesigner, blueprint_of
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._stats.arms import contrast
from skenrich._stats.randomisation import stream
from skenrich._subgroups.analysis import CellTrial, effect_in
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._subgroups.comparators import GridPolicy
from skenrich._subgroups.evidence import enrolled_stagewise, expected_gain
from skenrich._subgroups.forecast import forecast
from skenrich._subgroups.inference import infer
from skenrich._subgroups.sampling import CellSource, Draw, Protocol, Source, Truth, draw_trials
from skenrich._typing import Array
from skenrich.confirmatory._claims import Claims, subgroup_claims
from skenrich.simulation._batches import SubjectSource
from skenrich.simulation._conclusion import (
    Monitoring,
    Tested,
    conclude,
    enrolled_mixture,
    last_size,
)
from skenrich.simulation._groups import Grouped
from skenrich.simulation._hazards import Hazards
from skenrich.simulation._study import (
    Chunk,
    Study,
    arrange,
    mixture_columns,
    selection_columns,
)
from skenrich.simulation._timeline import Course, Timeline
from skenrich.simulation._truth import false_claims, true_mixture, true_parameters

# Subgroups in one chunk of trials: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 16_384
_SUBJECTS_IN_A_CHUNK = 2**17


@dataclass(frozen=True)
class CellPath:
    """Runs chunks of a subgroup design under a subgroup scenario."""

    study: Study
    subgroups: Subgroups
    protocol: Protocol
    truth: Truth
    claims: Claims | None
    hazards: Hazards | None

    @classmethod
    def prepare(cls, study: Study) -> "CellPath | None":
        """The fast path, or None if only the public estimators can run this study."""
        design, world = study.design, study.world
        plain = (
            type(design).fit is BaseDesigner.fit and type(study.estimator) is AdaptiveATEEstimator
        )
        blueprint = blueprint_of(design) if plain else None
        if not isinstance(world, Grouped) or not isinstance(blueprint, SubgroupBlueprint):
            return None
        subgroups, codes = Subgroups.learn(world.table(), blueprint.subgroup)
        truth, analyses = (
            world.cells(np.argsort(codes)),
            (study.estimator, study.closed_test, study.sequential_test),
        )
        if truth is None or any(getattr(x, "outcome_learner", None) is not None for x in analyses):
            return None
        weights = any(getattr(x, "missing", None) == "weight" for x in (design, *analyses))
        # Both depend on which outcomes each trial lacks.
        if study.calendar is not None and (weights or study.options.inference == "bootstrap"):
            return None
        policy, schedule = blueprint.policy_for(subgroups), blueprint.schedule
        check_subgroup_options(study.options, policy, schedule)
        with quiet():  # the study's cautions have said it
            known = blueprint.known_prevalence(subgroups)
        propensity = np.full(truth.prevalence.shape, study.stage1_propensity)
        claims = study.closed_test and subgroup_claims(
            study.closed_test, subgroups, policy, schedule
        )
        for comparison in [study.comparison, *([claims.reading.comparison] if claims else [])]:
            typical = typical_outcomes(truth.mean, truth.variance)
            check_scale(np.array(truth.levels or typical), comparison, world.kind)
        return cls(
            study,
            subgroups,
            Protocol(policy, schedule, study.sizes, propensity, known),
            truth,
            claims,
            world.hazards(np.argsort(codes)),
        )

    @property
    def draws_subjects(self) -> bool:
        """Whether the cells come from subjects, and so cost more as N grows."""
        return self.hazards is not None or self.study.calendar is not None

    @property
    def chunk_size(self) -> int:
        """Trials in a chunk. It must not depend on the workers, since each chunk has its own seed."""
        options, policy = self.study.options, self.protocol.policy
        work = self.truth.prevalence.size
        if options.inference == "bootstrap":
            work *= max(options.n_bootstrap // 8, 1)
        if isinstance(policy, GridPolicy):
            work *= self.truth.prevalence.size
        if isinstance(policy, ClaimPolicy):
            work = max(work, 2 ** len(policy.names) // 8)
        if self.draws_subjects:
            work = max(work, _CHUNK * sum(self.study.sizes) // _SUBJECTS_IN_A_CHUNK)
        return max(_CHUNK // work, 1)

    def run(self, span: slice) -> Chunk:
        """Simulate the trials with these numbers."""
        study, protocol, rng = self.study, self.protocol, stream(self.study.seed, 5, span.start)
        grows = study.monitor is not None and study.monitor.target_power is not None
        n_trials = span.stop - span.start
        timeline = study.calendar and Timeline(study.calendar, study.sizes, n_trials, rng)
        source: Source = CellSource(self.truth, n_trials, rng)
        if self.draws_subjects:
            source = SubjectSource(self.truth, self.hazards, timeline, n_trials, rng)
        draw = draw_trials(protocol, source, self._last_size if grows else None)
        trial, counts = draw.trial, [stage.enrolled for stage in draw.trial.stages]
        failures = {TOO_FEW: draw.too_few, CONSTANT: draw.constant & ~draw.too_few}
        if timeline is None:
            sizes = np.array([x.sum(axis=1) for x in counts])
            screened = [
                rng.negative_binomial(n, rate) + n
                for n, rate in zip(sizes[1:], draw.rates[1:], strict=True)
            ]
            course = Course.of(sizes, np.array(screened), counts)
        else:
            course, failures = timeline.course(counts), failures | timeline.failures
        verdict, extra, monitoring = dict[str, Array](), dict[str, Array](), None
        if study.monitor is None:
            verdict, extra = self._estimate(
                draw, course, failures, stream(study.seed, 6, span.start)
            )
        else:
            truths = [effect_in(x, self.truth.mean, study.comparison) for x in draw.populations]
            gains = [expected_gain(*look) for look in draw.looks]
            monitoring = Monitoring(enrolled_stagewise(trial, study.comparison), truths, gains)
        columns, last = conclude(study, course, verdict, monitoring, self._tested(trial))
        mixture = enrolled_mixture(counts, last) if study.is_sequential else trial.plan.mixture
        return Chunk(
            arrange(columns, mixture_columns(mixture, self.subgroups, study.world) | extra),
            failures,
        )

    def _last_size(self, trial: CellTrial) -> Array:
        stages = enrolled_stagewise(trial, self.study.comparison)
        return last_size(self.study, stages, expected_gain(trial.interim, trial.plan))

    def _tested(self, trial: CellTrial) -> Tested | None:
        claims = self.claims
        if claims is None or claims.family is None:
            return None
        weights = claims.family.weights(true_parameters(self.truth, self.protocol).prevalence)[0]
        stages = claims.family.stagewise(trial, claims.reading.comparison)
        return Tested(claims, stages, false_claims(claims, weights, self.truth.mean[0]))

    def _estimate(
        self, draw: Draw, course: Course, failures: dict[str, Array], rng: np.random.Generator
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The estimator's columns, and those of a bootstrap or a futility rule; it adds to `failures`."""
        study, options, trial, policy = (
            self.study,
            self.study.options,
            draw.trial,
            self.protocol.policy,
        )
        result = infer(self.protocol, trial, options.method, self.truth.levels, rng)
        truth, shares = true_parameters(self.truth, self.protocol), [x.share for x in trial.stages]
        mixture = true_mixture(
            options.estimand, policy, truth, draw.looks[-1], draw.populations, shares
        )
        target, sound, extra = (
            effect_in(mixture, self.truth.mean, options.comparison),
            ~(draw.too_few | draw.constant),
            {},
        )
        failures[NO_RATIO] = np.isnan(result.estimate) & sound
        if result.bootstrap is not None:
            failures[NO_REPLICATES] = np.isnan(result.stderr) & sound & ~failures[NO_RATIO]
            if not options.comparison.is_ratio:
                effects = contrast(result.means.mean)
                extra = selection_columns(
                    trial.plan.density_ratio,
                    effects,
                    effects - result.bootstrap.bias,
                    truth.effects,
                )
        if study.futility is not None:
            maturity, trend = study.maturity(course)[:, None], trial.interim.parameters.effects
            outlook = forecast(
                draw.looks[0], policy, course.sizes[1][:, None], trend, options.estimand, maturity
            )
            extra["conditional_power"] = study.outlook(outlook)
        return study.verdict(
            result.estimate, result.stderr, result.pvalue, target, result.score
        ), extra
