"""The final analysis of a subgroup design, from rows to result."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skenrich._analysis.adjustment import adjust
from skenrich._analysis.losses import warn_of_drift
from skenrich._analysis.options import POPULATIONS, Analysis, Options, require_ratio
from skenrich._data.plausibility import (
    CHECK_DESIGN,
    require_stage1_propensity,
    warn_of_arms,
    warn_of_counts,
    warn_of_other_propensity,
)
from skenrich._data.problems import NO_REPLICATES, InsufficientDataError, listing, warn
from skenrich._data.settings import refuse_settings, require_one_look
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import Table, tabulate, warn_of_constant_cells
from skenrich._stats.arms import contrast
from skenrich._stats.comparison import Comparison
from skenrich._stats.estimate import Estimate
from skenrich._stats.populations import Schedule
from skenrich._stats.randomisation import stream
from skenrich._subgroups.analysis import CellTrial, Stage, subgroup_variances
from skenrich._subgroups.inference import Result, infer
from skenrich._subgroups.policy import PluginPolicy, Policy
from skenrich._subgroups.sampling import FollowUp, Protocol
from skenrich._typing import Array

# Below these, the study in docs/validation.md finds that the one-sided test can be too liberal.
_MIN_STAGE1_CELL = 5
_MIN_EVENTS = 25
# The share of an estimate that earlier outcomes may take over from later ones, and in standard errors.
_MAX_STAND_IN = 0.05
_EVIDENT = 3.3


@dataclass(frozen=True)
class _Lookup:
    """τ̂(x) of a subgroup analysis."""

    subgroups: Subgroups
    effects: Array

    def __call__(self, X: Covariates) -> Array:
        return np.asarray(self.effects[self.subgroups.codes(X.table)])


def subgroup_estimands(
    policy: Policy, schedule: Schedule, revised: bool = False
) -> tuple[str, ...]:
    """A design's estimands, with its default first. `revised` outcomes differ from the interim's."""
    has_optimum = isinstance(policy, PluginPolicy) and schedule.n_stages == 2 and not revised
    return ("optimal", "enrolled", "baseline")[0 if has_optimum else 1 :]


def check_subgroup_estimand(estimand: str, policy: Policy, schedule: Schedule) -> None:
    """Raise if the design does not have the estimand."""
    if estimand == "weighted":
        raise ValueError('estimand="weighted" is for a tilt or design=None, and not for subgroups.')
    if estimand not in subgroup_estimands(policy, schedule):
        require_one_look(schedule, 'estimand="optimal"', 'Use "enrolled".')
        raise ValueError(
            'ClaimDesigner has no "optimal" estimand. Use "enrolled", or its ClosedTest.'
        )


def check_subgroup_options(options: Options, policy: Policy, schedule: Schedule) -> None:
    """Raise if the analysis was given settings that this design cannot use."""
    check_subgroup_estimand(options.estimand, policy, schedule)
    if options.estimand == "optimal" and options.revises:
        raise ValueError(
            'estimand="optimal" needs the Stage 1 outcomes that the interim saw. Survival outcomes and '
            'missing="weight" change them afterwards; use "enrolled".'
        )
    cross_fits = options.outcome_learner is not None or options.weights_missing
    unused = {"cate_learner": None} | ({} if cross_fits else {"cv": 5})
    refuse_settings(options, unused, "in the analysis of a subgroup design")
    if options.inference == "bootstrap":
        require_one_look(schedule, 'inference="bootstrap"', 'Use "influence".')
        refuse_settings(
            options,
            {"outcome_learner": None},
            "with the bootstrap, which redraws cells without covariates",
        )


def read_cells(rule: SubgroupRule, subjects: Trial, missing: str) -> tuple[CellTrial, Table]:
    """Summarise a trial, and warn where it does not look like this design's."""
    labels, interim, plan = rule.subgroups.labels, rule.interim, rule.plan
    completed = subjects.with_stage1_propensity()
    require_stage1_propensity(subjects, interim.propensity)
    table = tabulate(rule.strata(subjects.X), completed, completed.observed(missing), labels)
    sizes, stages = table.enrolled.sum(axis=(1, 2)), []
    levels = subjects.levels
    for index, (seen, recorded) in enumerate(zip(table.seen(), table.propensity, strict=True)):
        number, planned = index + 1, None if index else plan.prevalence
        if not seen.cells.count.any():
            raise InsufficientDataError(f"No Stage {number} subject has an outcome yet.")
        if number == rule.stage:
            _warn_unless_planned(rule, seen.enrolled[0], recorded)
            planned = plan.stage2_mixture
        elif rule.adapts_propensity:
            completed.take(np.flatnonzero(completed.stage == number)).require_propensity()
        propensity = np.where(np.isnan(recorded), plan.propensity, recorded)
        if index:
            warn_of_arms(table.enrolled[index], propensity[0], labels, stage=number)
        stages.append(
            Stage(
                table.cells[index],
                propensity,
                sizes[index] / sizes.sum(),
                seen.enrolled,
                planned,
                support=table.supports[index],
                levels=levels,
            )
        )
    return CellTrial(interim, plan, tuple(stages)), table


def _warn_unless_planned(rule: SubgroupRule, counts: Array, propensity: Array) -> None:
    interim, plan, inflation = rule.interim, rule.plan, 1.0
    warn_of_other_propensity(propensity, plan.propensity[0], rule.stage)
    if interim.known_prevalence is None:
        inflation += plan.density_ratio.max() * counts.sum() / interim.enrolled.sum()
    subject = f"Stage {rule.stage} counts are implausible under the design"
    shares = np.minimum(plan.stage2_mixture[0], 1)
    warn_of_counts(counts, shares, rule.subgroups.labels, subject, CHECK_DESIGN, inflation)


def analyse_subgroups(rule: SubgroupRule, subjects: Trial, options: Options) -> Analysis:
    """Estimate the effect and its standard error."""
    subgroups, policy, interim, comparison = (
        rule.subgroups,
        rule.policy,
        rule.interim,
        options.comparison,
    )
    check_subgroup_options(options, policy, rule.schedule)
    raw, table = read_cells(rule, subjects, options.missing)
    if rule.stage < len(raw.stages):
        warn(
            f"This design planned Stage {rule.stage}, so Stage {len(raw.stages)} counts at its "
            "realised shares. Pass the design that enrolled the last stage, or an unfitted one."
        )
    trial = adjust(rule, subjects, raw, options.outcome_learner, options.folding)
    sizes = tuple(subjects.stage_sizes().tolist())
    follow_up = _follow_up(raw, table) if options.inference == "bootstrap" else None
    protocol = Protocol(
        policy, rule.schedule, sizes, interim.propensity, interim.known_prevalence, follow_up
    )
    levels = subjects.levels
    result = _infer(protocol, trial, levels, options)
    require_ratio(result.estimate[0], comparison)
    _warn_of_small_samples(raw, subgroups.labels, levels, comparison)
    if not options.weights_missing:
        _warn_of_stand_ins(raw, result.weights[0], subgroups.labels, options.estimand)
    if not options.stage_adjusted:
        variances = subgroup_variances(result.means, np.ones(2))[0]
        warn_of_drift(
            subjects, rule.strata(subjects.X), np.sqrt(result.weights[0] ** 2 @ variances)
        )
    _warn_of_limits(raw, policy, result, subgroups.labels, options)

    means = result.means
    effects = comparison.effect(means.mean)[0]
    stderrs = np.sqrt(subgroup_variances(means, comparison.slopes(means.mean))[0])
    counts = trial.pooled().count[0].sum(axis=1).astype(int)
    rows = {"estimate": effects, "stderr": stderrs, "weight": result.weights[0], "n": counts}
    attributes = {
        "subgroups_": subgroups.array(),
        "subgroup_effects_": comparison.reported(effects.copy()),
        "subgroup_stderrs_": stderrs.copy(),
    }
    method = "the influence function"
    if result.bootstrap is not None:
        method = f"{result.bootstrap.n_usable[0]:,.0f} bootstrap reruns of the whole trial"
        if not comparison.is_ratio:
            corrected = effects - result.bootstrap.bias[0]
            rows["corrected"], attributes["subgroup_effects_corrected_"] = (
                corrected,
                corrected.copy(),
            )
    method += ", with arms compared within each stage" * options.stage_adjusted
    method += ", after a cross-fitted adjustment for the covariates" * (means.shared is not None)
    return Analysis(
        float(result.estimate[0]),
        comparison,
        result.components,
        float(result.pvalue[0]),
        POPULATIONS.get(options.estimand) or getattr(policy, "target_description", ""),
        method,
        _Lookup(subgroups, contrast(means.mean)[0]),
        partial(_every_estimand, protocol, trial, levels, options),
        attributes,
        partial(_subgroup_table, subgroups, rows),
        result.score,
    )


def _subgroup_table(subgroups: Subgroups, columns: dict[str, Array]) -> pd.DataFrame:
    index = [f"{subgroups.title}: {label}" for label in subgroups.labels]
    return pd.DataFrame(columns, index=index).iloc[subgroups.shown]


def _infer(
    protocol: Protocol, trial: CellTrial, levels: tuple[float, float] | None, options: Options
) -> Result:
    return infer(protocol, trial, options.method, levels, stream(options.seed, 1))


def _every_estimand(
    protocol: Protocol, trial: CellTrial, levels: tuple[float, float] | None, options: Options
) -> dict[str, Estimate]:
    names = subgroup_estimands(protocol.policy, protocol.schedule, options.revises)
    results = {x: _infer(protocol, trial, levels, replace(options, estimand=x)) for x in names}
    return {
        name: Estimate(float(x.estimate[0]), x.components, x.score) for name, x in results.items()
    }


def _follow_up(trial: CellTrial, table: Table) -> FollowUp | None:
    """The observed shares of outcomes, which the bootstrap imitates."""
    (first, second), (early, late) = (stage.cells.count for stage in trial.stages), table.enrolled
    seen = np.minimum(trial.interim.cells.count, early)
    if (np.concatenate([seen, second]) == table.enrolled).all():
        return None
    later = np.clip((first - seen) / np.maximum(early - seen, 1), 0, 1)
    return FollowUp(
        seen / early, later, np.where(late > 0, second / np.maximum(late, 1), first / early)
    )


def _warn_of_small_samples(
    trial: CellTrial, labels: list[Any], levels: tuple[float, float] | None, comparison: Comparison
) -> None:
    caution = "so the test may reject too often. Check its size for this trial with simulate."
    small = trial.stages[0].n_observed[0].min(axis=1) < _MIN_STAGE1_CELL
    if small.any():
        warn(
            f"Stage 1 has fewer than {_MIN_STAGE1_CELL} outcomes in an arm of subgroup "
            f"{listing(compress(labels, small))}, {caution}"
        )
    propensity = np.concatenate([stage.propensity for stage in trial.stages])
    is_wald = comparison.statistic == "wald"
    if is_wald and levels is not None and np.abs(propensity - 0.5).max() > 0.01:
        pooled = trial.pooled()
        events = np.sum(pooled.count * (pooled.mean - levels[0])) / (levels[1] - levels[0])
        rarer = round(min(events, pooled.count.sum() - events))
        if rarer < _MIN_EVENTS:
            warn(
                f"Only {rarer} subjects have the rarer outcome and the arms are unequal, {caution}"
            )


def _warn_of_stand_ins(trial: CellTrial, weights: Array, labels: list[Any], estimand: str) -> None:
    """Pooling lets earlier outcomes stand for later missing ones, though they drew that enrolment."""
    if estimand == "baseline" or np.ptp(trial.population(estimand) / trial.plan.prevalence) < 1e-6:
        return
    counted = np.cumsum([x.cells.count[0].sum(axis=1) for x in trial.stages], axis=0)
    enrolled = np.cumsum([x.enrolled[0] for x in trial.stages], axis=0)
    expected = enrolled / enrolled[-1]
    excess = counted / counted[-1] - expected
    # The variance of that share, if outcomes were lost at random.
    noise = expected * (1 - expected) * (1 / counted[-1] - 1 / enrolled[-1])
    stands_in = (excess * weights > _MAX_STAND_IN) & (excess > _EVIDENT * np.sqrt(noise))
    if stands_in.any():
        named = listing(compress(labels, stands_in.any(axis=0)))
        warn(
            f"Later stages lack many outcomes in subgroup {named}, "
            "so the earlier outcomes that the design chose by count in their place. The estimate is "
            'then too favourable, and the test may reject too often. Use missing="weight", '
            "SequentialTest or ClosedTest."
        )


def _warn_of_limits(
    trial: CellTrial, policy: Policy, result: Result, labels: list[Any], options: Options
) -> None:
    interim, first, pooled = trial.interim, trial.stages[0].cells, trial.pooled()
    warn_of_constant_cells(first if options.stage_adjusted else pooled, labels)
    if result.bootstrap is not None:
        lost = options.n_bootstrap - int(result.bootstrap.n_usable[0])
        if np.isnan(result.stderr[0]):
            raise InsufficientDataError(
                "Nearly every bootstrap rerun had a Stage 1 cell with fewer than two outcomes. "
                'Merge small subgroups, or use inference="influence".',
                NO_REPLICATES,
            )
        if lost > 0.05 * options.n_bootstrap:
            warn(
                f"{lost:,} of {options.n_bootstrap:,} bootstrap reruns had too few outcomes to use."
            )
    optimal = options.estimand == "optimal"
    if (
        optimal
        and isinstance(policy, PluginPolicy)
        and (reason := policy.irregularity(interim.parameters, trial.plan))
    ):
        warn(
            f"The interval for the optimal estimand may cover too rarely: {reason}. Use "
            'estimand="enrolled", which holds for any rule, or plan with a larger penalty.'
        )
    for number, stage in enumerate(trial.stages[1:] * options.stage_adjusted, start=2):
        lone = (stage.cells.count[0] > 0).sum(axis=1) == 1
        if lone.any():
            warn(
                f"Stage {number} has only one arm in subgroup {listing(compress(labels, lone))}, so "
                "the stage-adjusted analysis leaves that stage out of the subgroup's effect."
            )
