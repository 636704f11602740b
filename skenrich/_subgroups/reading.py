"""The reduction of a trial's rows to cells, with warnings where the data do not match the design."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from skenrich._checks.scales import check_scale
from skenrich._data.plausibility import (
    CHECK_DESIGN,
    require_stage1_propensity,
    warn_of_arms,
    warn_of_counts,
    warn_of_other_propensity,
)
from skenrich._data.problems import InsufficientDataError, is_quiet, warn
from skenrich._data.trial import Trial
from skenrich._plan.plan import AnalysisPlan, EffectSettings, EstimatorPlan
from skenrich._subgroups.adjustment import adjust, readable
from skenrich._subgroups.cells.analysis import CellTrial, Stage
from skenrich._subgroups.cells.sampling import CellDesign, OutcomeRates
from skenrich._subgroups.evidence import CellBatch, with_few_events_unadjusted
from skenrich._subgroups.table import Table, tabulate, warn_of_constant_cells
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._subgroups.rule import SubgroupRule


class ReadCells(NamedTuple):
    """One trial under one analysis's settings. The `subjects` are as any weighting left them."""

    subjects: Trial
    table: Table
    trial: CellTrial


def reduce(rule: "SubgroupRule", plan: AnalysisPlan, subjects: Trial) -> CellBatch:
    """Return one trial's cells for each of the plan's analyses, as a batch of one."""
    counted: dict[str, ReadCells] = {}
    readings = {
        name: read(rule, settings, subjects, counted) for name, settings in plan.analyses.items()
    }
    for name in readings.keys() - {"estimator"}:
        for stage in readings[name].trial.unadjusted().stages:
            if stage.risk_sets is None:  # a log-rank test borrows no variance
                warn_of_constant_cells(stage.cells, rule.subgroups.labels)
    trials: dict[str, Any] = {name: cells.trial for name, cells in readings.items()}
    batch = batch_of(rule, plan.estimator, next(iter(readings.values())))
    if plan.estimator is not None:  # settled now, as a batch is adjusted throughout or not at all
        trials["estimator"] = with_few_events_unadjusted(
            trials["estimator"], plan.estimator.estimand, plan.estimator.comparison, batch.levels
        )
    return replace(batch, **trials)


def batch_of(rule: "SubgroupRule", plan: EstimatorPlan | None, cells: ReadCells) -> CellBatch:
    """Return one trial as a `CellBatch`, set up for the estimator with this `plan`, if any."""
    interim = rule.interim
    sizes = tuple(cells.subjects.stage_sizes().tolist())
    design = CellDesign(
        rule.policy, rule.schedule, sizes, interim.propensity, interim.known_prevalence
    )
    seed = None
    if plan is not None and plan.inference == "bootstrap":
        design = replace(design, outcome_rates=_outcome_rates(cells))
        seed = plan.seed, 1
    trial = None if plan is None else cells.trial
    return CellBatch(rule.subgroups, design, cells.trial.stages[0].levels, seed, estimator=trial)


def read(
    rule: "SubgroupRule", settings: EffectSettings, subjects: Trial, counted: dict[str, ReadCells]
) -> ReadCells:
    """Weight for missing outcomes, count the cells, and adjust them for covariates.

    `counted` caches the unweighted counts, for the trial's other analyses.
    """
    subjects = subjects.followed_within(rule.strata(subjects.X))
    check_scale(subjects.outcome, settings.comparison, subjects.kind)
    if settings.missing == "weight":
        X = readable(rule.subgroups, subjects.X, settings.outcome_learner)
        filled, settings = settings.weigh(replace(subjects, X=X), rule.strata(subjects.X))
        cells = _count(rule, replace(filled, X=subjects.X), settings.missing)
    else:
        cells = counted.get(settings.missing) or _count(rule, subjects, settings.missing)
        counted[settings.missing] = cells
    return cells._replace(trial=adjust(cells.trial, cells.subjects, rule.subgroups, settings))


def _count(rule: "SubgroupRule", subjects: Trial, missing: str) -> ReadCells:
    """Tabulate the subjects into each stage's cells, and check them against the design."""
    labels = rule.subgroups.labels
    plan = rule.plan
    completed = subjects.with_stage1_propensity()
    require_stage1_propensity(subjects, rule.interim.propensity)
    table = tabulate(rule.strata(subjects.X), completed, completed.observed(missing), labels)
    shares = table.enrolled.sum(axis=(1, 2), keepdims=True) / len(subjects)
    planned = {1: plan.prevalence, rule.stage: plan.stage2_mixture}
    levels = subjects.levels
    stages = []
    for index, recorded in enumerate(table.propensity):
        number = index + 1
        enrolled = table.enrolled[index].sum(axis=1)
        if not table.cells[index].count.any():
            raise InsufficientDataError(f"No Stage {number} subject has an outcome yet.")
        if number == rule.stage:
            _warn_unless_planned(rule, enrolled, recorded)
        elif rule.adapts_propensity:
            completed.take(np.flatnonzero(completed.stage == number)).require_propensity()
        propensity = np.where(np.isnan(recorded), plan.propensity, recorded)
        if number > 1:
            warn_of_arms(table.enrolled[index], propensity[0], labels, stage=number)
        stage = Stage(
            cells=table.cells[index],
            propensity=propensity,
            share=shares[index],
            enrolled=enrolled[None],
            planned=planned.get(number),
            support=table.supports[index],
            levels=levels,
            risk_sets=table.risk_sets[index],
        )
        stages.append(stage)
    return ReadCells(subjects, table, CellTrial(rule.interim, plan, tuple(stages)))


def _warn_unless_planned(rule: "SubgroupRule", counts: Array, propensity: Array) -> None:
    """Warn if the counts or the propensity of the rule's stage are implausible under its plan."""
    if is_quiet():
        return
    if rule.has_stopped:
        warn(
            f"The design kept no population, so the trial should not have had a Stage {rule.stage}."
        )
        return
    plan = rule.plan
    warn_of_other_propensity(propensity, plan.propensity[0], rule.stage)
    inflation = 1.0
    if rule.interim.known_prevalence is None:
        inflation += plan.density_ratio.max() * counts.sum() / rule.interim.enrolled.sum()
    subject = f"Stage {rule.stage} counts are implausible under the design"
    shares = np.minimum(plan.stage2_mixture[0], 1)
    warn_of_counts(counts, shares, rule.subgroups.labels, subject, CHECK_DESIGN, inflation)


def _outcome_rates(cells: ReadCells) -> OutcomeRates | None:
    """Return the shares of outcomes observed, for the bootstrap to imitate; None if none is missing."""
    first, second = (stage.cells.count for stage in cells.trial.stages)
    early, late = cells.table.enrolled
    seen = np.minimum(cells.trial.interim.cells.count, early)
    if (np.concatenate([seen, second]) == cells.table.enrolled).all():
        return None
    # An arm that enrolled nobody in Stage 1 takes that stage's overall rates.
    size = np.maximum(early, 1)
    by_the_end = np.where(early > 0, first / size, first.sum() / early.sum())
    return OutcomeRates(
        at_interim=np.where(early > 0, seen / size, seen.sum() / early.sum()),
        later=np.clip((first - seen) / np.maximum(early - seen, 1), 0, 1),
        stage2=np.where(late > 0, second / np.maximum(late, 1), by_the_end),
    )
