"""The final analysis of a subgroup design, from rows to result."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skenrich._analysis.options import POPULATIONS, Analysis, Options
from skenrich._data.outcomes import two_levels
from skenrich._data.plausibility import (
    CHECK_DESIGN,
    require_stage1_propensity,
    warn_of_arms,
    warn_of_counts,
    warn_of_other_propensity,
)
from skenrich._data.problems import NO_REPLICATES, InsufficientDataError, listing, warn
from skenrich._data.settings import refuse_settings
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import Table, tabulate, warn_of_constant_cells
from skenrich._stats.arms import contrast
from skenrich._stats.randomisation import stream
from skenrich._stats.wald import Components
from skenrich._subgroups.analysis import CellTrial, Stage
from skenrich._subgroups.inference import Result, infer
from skenrich._subgroups.policy import Policy
from skenrich._subgroups.sampling import FollowUp, Protocol
from skenrich._typing import Array

# Below these, the study in docs/validation.md finds that the one-sided test can be too liberal.
_MIN_STAGE1_CELL = 5
_MIN_EVENTS = 25


@dataclass(frozen=True)
class _Lookup:
    """τ̂(x) of a subgroup analysis."""

    subgroups: Subgroups
    effects: Array

    def __call__(self, X: Covariates) -> Array:
        return np.asarray(self.effects[self.subgroups.codes(X.table)])


def check_subgroup_estimand(estimand: str) -> None:
    """Raise if the estimand needs a tilt."""
    if estimand == "weighted":
        raise ValueError('estimand="weighted" is for a tilt or design=None, and not for subgroups.')


def check_subgroup_options(options: Options) -> None:
    """Raise if the analysis was given settings that only a tilt uses."""
    check_subgroup_estimand(options.estimand)
    unused = {"outcome_learner": None, "cate_learner": None, "cv": 5}
    refuse_settings(options, unused, "in the analysis of a subgroup design")


def read_cells(rule: SubgroupRule, subjects: Trial, missing: str) -> tuple[CellTrial, Table]:
    """Summarise a finished trial, and warn where it does not look like this design's."""
    labels, interim, plan = rule.subgroups.labels, rule.interim, rule.plan
    completed = subjects.with_stage1_propensity()
    require_stage1_propensity(subjects, interim.propensity)
    table = tabulate(rule.strata(subjects.X), completed, completed.observed(missing), labels)
    sizes = table.enrolled.sum(axis=(1, 2))
    stages = [Stage(table.cells[0], table.propensity[:1], sizes[0] / sizes.sum())]
    for index in range(1, len(sizes)):
        if not table.cells[index].count.any():
            raise InsufficientDataError(f"No Stage {index + 1} subject has an outcome yet.")
        recorded = table.propensity[index]
        warn_of_other_propensity(recorded, plan.propensity[0])
        propensity = np.where(np.isnan(recorded), plan.propensity, recorded)
        inflation = 1.0
        if interim.known_prevalence is None:
            inflation += plan.density_ratio.max() * sizes[index] / interim.enrolled.sum()
        warn_of_counts(
            table.enrolled[index].sum(axis=1),
            np.minimum(plan.stage2_mixture[0], 1),
            labels,
            f"Stage {index + 1} counts are implausible under the design",
            CHECK_DESIGN,
            inflation,
        )
        warn_of_arms(table.enrolled[index], propensity[0], labels, stage=index + 1)
        stages.append(Stage(table.cells[index], propensity, sizes[index] / sizes.sum()))
    return CellTrial(interim, plan, tuple(stages)), table


def analyse_subgroups(rule: SubgroupRule, subjects: Trial, options: Options) -> Analysis:
    """Estimate the effect and its standard error."""
    check_subgroup_options(options)
    subgroups, policy, interim = rule.subgroups, rule.policy, rule.interim
    trial, table = read_cells(rule, subjects, options.missing)
    sizes, follow_up = tuple(subjects.stage_sizes().tolist()), _follow_up(trial, table)
    protocol = Protocol(policy, sizes, interim.propensity, interim.known_prevalence, follow_up)
    levels = two_levels(subjects.outcome)
    result = _infer(protocol, trial, levels, options)
    _warn_of_small_samples(trial, subgroups.labels, levels)
    _warn_of_limits(trial, policy, result, subgroups.labels, options)

    effects, stderrs = contrast(result.means.mean)[0], np.sqrt(result.means.variance[0].sum(axis=1))
    counts = trial.pooled().count[0].sum(axis=1).astype(int)
    rows = {"estimate": effects, "stderr": stderrs, "weight": result.weights[0], "n": counts}
    attributes = {
        "subgroups_": subgroups.array(),
        "subgroup_effects_": effects.copy(),
        "subgroup_stderrs_": stderrs.copy(),
    }
    method = "the influence function"
    if result.bootstrap is not None:
        corrected = effects - result.bootstrap.bias[0]
        rows["corrected"], attributes["subgroup_effects_corrected_"] = corrected, corrected.copy()
        method = f"{result.bootstrap.n_usable[0]:,.0f} bootstrap reruns of the whole trial"
    if options.stage_adjusted:
        method += ", with arms compared within each stage"
    return Analysis(
        float(result.estimate[0]),
        result.components,
        float(result.pvalue[0]),
        POPULATIONS.get(options.estimand, policy.target_description),
        method,
        _Lookup(subgroups, effects),
        partial(_every_estimand, protocol, trial, levels, options),
        attributes,
        partial(_subgroup_table, subgroups, rows),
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
) -> dict[str, tuple[float, Components]]:
    names = "optimal", "enrolled", "baseline"
    results = {x: _infer(protocol, trial, levels, replace(options, estimand=x)) for x in names}
    return {name: (float(found.estimate[0]), found.components) for name, found in results.items()}


def _follow_up(trial: CellTrial, table: Table) -> FollowUp | None:
    """The observed shares of outcomes, which the bootstrap imitates."""
    (first, *later), early = (stage.cells.count for stage in trial.stages), table.enrolled[:1]
    seen = np.minimum(trial.interim.cells.count, early)
    if (np.concatenate([seen, *later]) == table.enrolled).all():
        return None
    shares = [
        np.where(enrolled > 0, count / np.maximum(enrolled, 1), first / early)
        for count, enrolled in zip(later, table.enrolled[1:], strict=True)
    ]
    return FollowUp(
        seen / early, np.clip((first - seen) / np.maximum(early - seen, 1), 0, 1), shares
    )


def _warn_of_small_samples(
    trial: CellTrial, labels: list[Any], levels: tuple[float, float] | None
) -> None:
    caution = "so the test may reject too often. Check its size for this trial with simulate."
    small = trial.stages[0].cells.count[0].min(axis=1) < _MIN_STAGE1_CELL
    if small.any():
        warn(
            f"Stage 1 has fewer than {_MIN_STAGE1_CELL} outcomes in an arm of subgroup "
            f"{listing(compress(labels, small))}, {caution}"
        )
    propensity = np.concatenate([stage.propensity for stage in trial.stages])
    if levels is not None and np.abs(propensity - 0.5).max() > 0.01:
        pooled = trial.pooled()
        events = np.sum(pooled.count * (pooled.mean - levels[0])) / (levels[1] - levels[0])
        rarer = round(min(events, pooled.count.sum() - events))
        if rarer < _MIN_EVENTS:
            warn(
                f"Only {rarer} subjects have the rarer outcome and the arms are unequal, {caution}"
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
    reason = policy.irregularity(interim.parameters, trial.plan)
    if options.estimand == "optimal" and reason:
        warn(
            f"The interval for the optimal estimand may cover too rarely: {reason}. Use "
            'estimand="enrolled", which holds for any rule, or plan with a larger penalty.'
        )
    same_size = first.count == interim.cells.count
    moved = np.abs(first.mean - interim.cells.mean) > 1e-3 * np.sqrt(pooled.variance())
    if (first.count < interim.cells.count).any() or (same_size & moved).any():
        advice = (
            ' If they were revised since, prefer estimand="enrolled", which does not rely on the '
            "interim values."
        )
        warn(
            "The Stage 1 outcomes differ from those that the design was fitted on."
            f"{advice * (options.estimand != 'enrolled')} {CHECK_DESIGN}"
        )
    for number, stage in enumerate(trial.stages[1:] * options.stage_adjusted, start=2):
        lone = (stage.cells.count[0] > 0).sum(axis=1) == 1
        if lone.any():
            warn(
                f"Stage {number} has only one arm in subgroup {listing(compress(labels, lone))}, so "
                "the stage-adjusted analysis leaves that stage out of the subgroup's effect."
            )
