"""The fast path: trials drawn as per-cell sufficient statistics, through the kernel of `fit`."""

from dataclasses import dataclass

import numpy as np

from skenrich._base import BaseDesigner
from skenrich._data.problems import CONSTANT, NO_REPLICATES, TOO_FEW
from skenrich._data.settings import stream
from skenrich._data.subgroups import Subgroups
from skenrich._estimator import AdaptiveATEEstimator
from skenrich._rules.subgroup_analysis import check_subgroup_options
from skenrich._subgroups.analysis import true_value
from skenrich._subgroups.cells import contrast
from skenrich._subgroups.forecast import forecast
from skenrich._subgroups.inference import infer
from skenrich._subgroups.policy import Parameters
from skenrich._subgroups.sampling import Protocol, Truth, draw_trials
from skenrich._typing import Array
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
    protocol: Protocol
    truth: Truth
    parameters: Parameters
    target: Array | None  # None where it depends on the trial

    @classmethod
    def prepare(cls, study: Study) -> "CellPath | None":
        """The fast path, or None if only the public estimators can run this study."""
        design, truth = study.design, study.scenario._cells()
        plain = (
            type(design).fit is BaseDesigner.fit and type(study.estimator) is AdaptiveATEEstimator
        )
        policy = design._policy() if plain else None
        if truth is None or policy is None:
            return None
        check_subgroup_options(study.options)
        X = study.scenario._population(0, stream(0)).X
        subgroups = Subgroups.learn(X, design.subgroup)[0]
        known = (
            None
            if design.prevalence is None
            else subgroups.read_prevalence(design.prevalence)[None]
        )
        propensity = np.full(truth.prevalence.shape, study.stage1_propensity)
        protocol = Protocol(policy, study.n_stage1, study.n_stage2, propensity, known)
        prevalence = truth.prevalence if known is None else known
        parameters = Parameters(contrast(truth.mean), truth.variance, prevalence, propensity)
        estimand, target = study.options.estimand, None
        if estimand != "enrolled":
            plan = policy.plan(parameters)
            target = true_value(policy, parameters, plan, estimand, protocol.stage1_share)
        return cls(study, protocol, truth, parameters, target)

    @property
    def chunk_size(self) -> int:
        """Trials in a chunk. It must not depend on the workers, since each chunk has its own seed."""
        options = self.study.options
        work = self.truth.prevalence.size
        if options.inference == "bootstrap":
            work *= max(options.n_bootstrap // 8, 1)
        if self.protocol.policy.family(self.protocol.policy.plan(self.parameters)) is not None:
            work *= self.truth.prevalence.size
        return max(_CHUNK // work, 1)

    def run(self, start: int, size: int) -> Chunk:
        """Simulate the trials numbered from `start`."""
        study, protocol, options = self.study, self.protocol, self.study.options
        rng, policy = stream(study.seed, 5, start), protocol.policy
        trial, rate, too_few, constant = draw_trials(protocol, self.truth, size, rng)
        result = infer(
            protocol, trial, options.method, self.truth.levels, stream(study.seed, 6, start)
        )
        target = self.target
        if target is None:
            target = true_value(policy, self.parameters, trial.plan, "enrolled", trial.stage1_share)
        columns = study.verdict(result.estimate, result.stderr, result.pvalue, target)
        columns["n_screened"] = rng.negative_binomial(study.n_stage2, rate) + float(study.n_stage2)
        columns |= mixture_columns(trial.plan.mixture)
        failures = {TOO_FEW: too_few, CONSTANT: constant & ~too_few}
        if result.bootstrap is not None:
            failures[NO_REPLICATES] = np.isnan(result.stderr) & ~(too_few | constant)
            effects = contrast(result.means.mean)
            corrected = effects - result.bootstrap.bias
            columns |= selection_columns(
                trial.plan.density_ratio, effects, corrected, self.parameters.effects
            )
        if study.futility is not None:
            sizes, trend = (study.n_stage1, study.n_stage2), trial.interim.parameters.effects
            outlook = forecast(trial.interim, trial.plan, policy, sizes, trend, options.estimand)
            columns["conditional_power"] = outlook.power(options.alternative, study.alpha)
        if study.closed_test is not None:
            names, family = study.closed_test._family(
                list(range(self.truth.prevalence.size)), policy
            )
            rejected = family.test(trial).adjusted <= study.closed_test.alpha
            columns |= claim_columns(names, family, rejected, self.parameters)
        return Chunk(columns, failures)
