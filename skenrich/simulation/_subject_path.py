"""The general path: trials run subject by subject, through the public estimators."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import InsufficientDataError, quiet
from skenrich._data.settings import stream
from skenrich._rules.subgroup import SubgroupRule
from skenrich._sampler import TiltSampler
from skenrich._typing import Array
from skenrich._unwrap import unwrap
from skenrich.confirmatory import conditional_power
from skenrich.learners._regression import seeded
from skenrich.simulation._cohort import Cohort, Scenario, stack
from skenrich.simulation._study import (
    Chunk,
    Study,
    blank,
    claim_columns,
    mixture_columns,
    selection_columns,
)

_MAX_BATCH = 100_000
_MAX_SCREENED_PER_SUBJECT = 10_000


class Enrolled(NamedTuple):
    """One finished trial."""

    design: Any
    X: Any
    y: Array
    n_screened: int


def run_stage1(
    scenario: Scenario, size: int, propensity: float, rng: np.random.Generator
) -> tuple[Cohort, Array]:
    """Enrol everyone who comes; return them and their `y`."""
    cohort, arm = scenario._draw(size, rng), (rng.random(size) < propensity).astype(int)
    outcome = scenario._respond(cohort, arm, 1, rng)
    return cohort, Outcomes(outcome, arm, np.full(size, 1), np.full(size, propensity)).pack()


def run_trial(
    design: Any,
    scenario: Scenario,
    n_stage1: int,
    n_stage2: int,
    propensity: float,
    rng: np.random.Generator,
) -> Enrolled:
    """Run Stage 1, fit a copy of the design, and screen until Stage 2 is full."""
    early, y = run_stage1(scenario, n_stage1, propensity, rng)
    design = seeded(design, int(rng.integers(2**31))).fit(early.X, y)
    sampler = TiltSampler(design, n_subjects=n_stage2, random_state=rng)
    rate, cohorts, accepted = unwrap(design).designer.acceptance_rate_, [], []
    while (places := n_stage2 - sampler.n_enrolled_) > 0:
        if sampler.n_screened_ > _MAX_SCREENED_PER_SUBJECT * n_stage2:
            raise InsufficientDataError("The design accepts almost nobody.", "Stage 2 never filled")
        size = int(max(1.2 * places / rate + 20, sampler.n_screened_ / 2))
        candidates = scenario._draw(min(size, _MAX_BATCH), rng)
        decisions = sampler.screen(candidates.X)
        rows = np.flatnonzero(decisions["accepted"])
        cohorts.append(candidates.take(rows))
        accepted.append(decisions[["treatment", "propensity"]].iloc[rows].to_numpy(dtype=float))
    late, (arm, chance) = stack(cohorts), np.concatenate(accepted).T
    outcome = scenario._respond(late, arm.astype(int), 2, rng)
    y = np.concatenate([y, Outcomes(outcome, arm, np.full(n_stage2, 2), chance).pack()])
    return Enrolled(design, stack([early, late]).X, y, sampler.n_screened_)


def stage_sizes(design: Any, n_subjects: int) -> tuple[int, int]:
    """N⁽¹⁾ and N⁽²⁾."""
    n_stage1 = round(n_subjects * unwrap(design).designer._common()[0])
    if not 0 < n_stage1 < n_subjects:
        raise ValueError(f"n_subjects={n_subjects} leaves a stage empty at this stage1_fraction.")
    return n_stage1, n_subjects - n_stage1


@dataclass(frozen=True)
class SubjectPath:
    """Runs chunks of any design under any scenario."""

    study: Study
    chunk_size = 10

    def run(self, start: int, size: int) -> Chunk:
        """Simulate the trials numbered from `start`."""
        columns: dict[str, Array] = {}
        failures: dict[str, Array] = {}
        for row in range(size):
            try:
                with quiet():
                    record = self._trial(stream(self.study.seed, 7, start + row))
            except InsufficientDataError as error:
                failures.setdefault(error.reason, np.zeros(size, bool))[row] = True
                continue
            for name, value in record.items():
                value = np.ravel(value)[0]
                columns.setdefault(name, blank(size, value.dtype))[row] = value
        return Chunk(columns, failures)

    def _trial(self, rng: np.random.Generator) -> dict[str, Any]:
        study, options = self.study, self.study.options
        sizes = study.n_stage1, study.n_stage2
        design, X, y, n_screened = run_trial(
            study.design, study.scenario, *sizes, study.stage1_propensity, rng
        )
        result = clone(study.estimator)
        result.set_params(design=design, random_state=int(rng.integers(2**31))).fit(X, y)

        unwrapped = unwrap(design)
        rule, population = unwrapped.designer._rule, study.scenario._population(sum(sizes), rng)
        population = population._replace(X=unwrapped.features(population.X))
        target = rule.true_effect(population, options.estimand, sizes[0] / sum(sizes))
        record = study.verdict(result.ate_, result.stderr_, result.pvalue_, target)
        record["n_screened"] = n_screened
        if isinstance(rule, SubgroupRule):
            record |= mixture_columns(rule.plan.mixture)
            if options.inference == "bootstrap":
                effects = result.subgroup_effects_, result.subgroup_effects_corrected_
                record |= selection_columns(
                    rule.plan.density_ratio, *effects, rule.truth(population).effects
                )
            if study.closed_test is not None:
                test = clone(study.closed_test).set_params(design=design).fit(X, y)
                truth = rule.truth(population)
                record |= claim_columns(
                    test.populations_, test._fitted_family, test.rejected_[None], truth
                )
        if study.futility is not None:
            record["conditional_power"] = conditional_power(
                design,
                n_stage2=study.n_stage2,
                alpha=study.alpha,
                estimand=options.estimand,
                alternative=options.alternative,
            )
        return record
