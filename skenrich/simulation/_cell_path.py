"""The fast path: trials drawn as per-cell sufficient statistics, through the kernel of `fit`."""

from dataclasses import dataclass

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._analysis.subgroups import check_subgroup_options
from skenrich._data.problems import CONSTANT, NO_REPLICATES, TOO_FEW, quiet
from skenrich._data.subgroups import Subgroups
from skenrich._design.base import BaseDesigner, blueprint_of
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._stats.arms import contrast
from skenrich._stats.randomisation import stream
from skenrich._subgroups.analysis import true_value
from skenrich._subgroups.forecast import forecast
from skenrich._subgroups.inference import infer
from skenrich._subgroups.policy import Parameters, Plan
from skenrich._subgroups.sampling import Protocol, Truth, draw_trials
from skenrich.confirmatory._closed_test import family_of
from skenrich.simulation._groups import Grouped
from skenrich.simulation._study import (
    Chunk,
    Study,
    claim_columns,
    mixture_columns,
    selection_columns,
)

# Subgroups in one chunk of trials: enough to hide Python's overhead, few enough to stay in cache.
_CHUNK = 16_384


@dataclass(frozen=True)
class CellPath:
    """Runs chunks of a subgroup design under a subgroup scenario."""

    study: Study
    subgroups: Subgroups
    protocol: Protocol
    truth: Truth
    parameters: Parameters
    oracle: Plan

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
        truth = world.cells(np.argsort(codes))
        if truth is None:
            return None
        check_subgroup_options(study.options)
        with quiet():  # the study's cautions have said it
            known = blueprint.known_prevalence(subgroups)
        propensity = np.full(truth.prevalence.shape, study.stage1_propensity)
        protocol = Protocol(blueprint.policy, study.sizes, propensity, known)
        prevalence = truth.prevalence if known is None else known
        parameters = Parameters(contrast(truth.mean), truth.variance, prevalence, propensity)
        return cls(study, subgroups, protocol, truth, parameters, blueprint.policy.plan(parameters))

    @property
    def chunk_size(self) -> int:
        """Trials in a chunk. It must not depend on the workers, since each chunk has its own seed."""
        options = self.study.options
        work = self.truth.prevalence.size
        if options.inference == "bootstrap":
            work *= max(options.n_bootstrap // 8, 1)
        if self.protocol.policy.family(self.oracle) is not None:
            work *= self.truth.prevalence.size
        return max(_CHUNK // work, 1)

    def run(self, span: slice) -> Chunk:
        """Simulate the trials with these numbers."""
        start, size = span.start, span.stop - span.start
        study, protocol, options = self.study, self.protocol, self.study.options
        rng, policy = stream(study.seed, 5, start), protocol.policy
        trial, rate, too_few, constant = draw_trials(protocol, self.truth, size, rng)
        result = infer(
            protocol, trial, options.method, self.truth.levels, stream(study.seed, 6, start)
        )
        plan, n_later = (
            trial.plan if options.estimand == "enrolled" else self.oracle,
            sum(study.sizes[1:]),
        )
        target = true_value(self.parameters, plan, options.estimand, protocol.shares[0])
        columns = study.verdict(result.estimate, result.stderr, result.pvalue, target)
        columns["n_screened"] = rng.negative_binomial(n_later, rate) + float(n_later)
        columns |= mixture_columns(trial.plan.mixture, self.subgroups, study.world)
        failures = {TOO_FEW: too_few, CONSTANT: constant & ~too_few}
        if result.bootstrap is not None:
            failures[NO_REPLICATES] = np.isnan(result.stderr) & ~(too_few | constant)
            effects = contrast(result.means.mean)
            corrected = effects - result.bootstrap.bias
            columns |= selection_columns(
                trial.plan.density_ratio, effects, corrected, self.parameters.effects
            )
        if study.futility is not None:
            trend = trial.interim.parameters.effects
            outlook = forecast(
                trial.interim, trial.plan, policy, study.sizes, trend, options.estimand
            )
            columns["conditional_power"] = outlook.power(options.alternative, study.alpha)
        if study.closed_test is not None:
            names, family = family_of(study.closed_test, self.subgroups, policy)
            rejected = family.test(trial).adjusted <= study.closed_test.alpha
            columns |= claim_columns(names, family, rejected, self.parameters)
        return Chunk(columns, failures)
