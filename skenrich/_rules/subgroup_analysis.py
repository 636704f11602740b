"""The final analysis of a subgroup design, from rows to result."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.outcomes import Outcomes, two_levels
from skenrich._data.problems import NO_REPLICATES, InsufficientDataError, listing, warn
from skenrich._data.settings import refuse_settings, stream
from skenrich._data.subgroups import Subgroups
from skenrich._rules import plausibility, wording
from skenrich._rules.protocol import Analysis, Options
from skenrich._rules.subgroup_cells import Table, tabulate, warn_of_constant_cells
from skenrich._subgroups.analysis import Components, Trial
from skenrich._subgroups.cells import contrast
from skenrich._subgroups.inference import Result, infer
from skenrich._subgroups.policy import Interim, Plan, Policy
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

    def __call__(self, X: Any) -> Array:
        return np.asarray(self.effects[self.subgroups.codes(X)])


def check_subgroup_options(options: Options) -> None:
    """Raise if the analysis was given settings that only a tilt uses."""
    unused = {"outcome_learner": None, "cate_learner": None, "cv": 5}
    refuse_settings(options, unused, "in the analysis of a subgroup design")


def read_trial(
    subgroups: Subgroups, interim: Interim, plan: Plan, X: Any, outcomes: Outcomes, missing: str
) -> tuple[Trial, Table]:
    """Summarise a finished trial, and warn where it does not look like this design's."""
    labels = subgroups.labels
    completed = outcomes.with_stage1_propensity()
    plausibility.require_stage1_propensity(outcomes, interim.propensity)
    table = tabulate(subgroups.codes(X), completed, completed.observed(missing), labels)
    if not table.cells[1].count.any():
        raise InsufficientDataError("No Stage 2 subject has an outcome yet.")
    early, late = table.propensity[:1], table.propensity[1:]
    plausibility.warn_of_other_propensity(late[0], plan.propensity[0])
    late = np.where(np.isnan(late), plan.propensity, late)
    sizes = table.enrolled.sum(axis=(1, 2))
    inflation = 1.0
    if interim.known_prevalence is None:
        inflation += plan.density_ratio.max() * sizes[1] / interim.enrolled.sum()
    plausibility.warn_of_counts(
        table.enrolled[1].sum(axis=1),
        np.minimum(plan.stage2_mixture[0], 1),
        labels,
        "Stage 2 counts are implausible under the design",
        plausibility.CHECK_DESIGN,
        inflation,
    )
    plausibility.warn_of_arms(table.enrolled[1], late[0], labels, stage=2)
    return Trial(
        interim, plan, table.cells[0], table.cells[1], early, late, sizes[0] / sizes.sum()
    ), table


def analyse_subgroups(
    subgroups: Subgroups,
    policy: Policy,
    interim: Interim,
    plan: Plan,
    X: Any,
    outcomes: Outcomes,
    options: Options,
) -> Analysis:
    """Estimate the effect and its standard error."""
    check_subgroup_options(options)
    trial, table = read_trial(subgroups, interim, plan, X, outcomes, options.missing)
    sizes = table.enrolled.sum(axis=(1, 2)).astype(int)
    protocol = Protocol(
        policy,
        sizes[0],
        sizes[1],
        interim.propensity,
        interim.known_prevalence,
        _follow_up(trial, table),
    )
    levels = two_levels(outcomes.outcome)
    result = _infer(protocol, trial, levels, options)
    _warn_of_small_samples(trial, subgroups.labels, levels)
    _warn_of_limits(trial, policy, result, subgroups.labels, options)

    effects, stderrs = contrast(result.means.mean)[0], np.sqrt(result.means.variance[0].sum(axis=1))
    counts = (trial.stage1.count + trial.stage2.count)[0].sum(axis=1).astype(int)
    rows = pd.DataFrame(
        {"estimate": effects, "stderr": stderrs, "weight": result.weights[0], "n": counts}
    )
    rows.index = pd.Index([f"{subgroups.title}: {label}" for label in subgroups.labels])
    attributes = {
        "subgroups_": subgroups.array(),
        "subgroup_effects_": effects.copy(),
        "subgroup_stderrs_": stderrs,
    }
    method = "the influence function"
    if result.bootstrap is not None:
        corrected = effects - result.bootstrap.bias[0]
        rows["corrected"] = attributes["subgroup_effects_corrected_"] = corrected
        method = f"{result.bootstrap.n_usable[0]:,.0f} bootstrap reruns of the whole trial"
    if options.stage_adjusted:
        method += ", with arms compared within each stage"
    described = {"enrolled": wording.ENROLLED, "baseline": wording.BASELINE}
    return Analysis(
        float(result.estimate[0]),
        result.components,
        float(result.pvalue[0]),
        described.get(options.estimand, policy.target_description),
        method,
        _Lookup(subgroups, effects),
        partial(_every_estimand, protocol, trial, levels, options),
        attributes,
        rows,
    )


def _infer(
    protocol: Protocol, trial: Trial, levels: tuple[float, float] | None, options: Options
) -> Result:
    return infer(protocol, trial, options.method, levels, stream(options.seed, 1))


def _every_estimand(
    protocol: Protocol, trial: Trial, levels: tuple[float, float] | None, options: Options
) -> dict[str, tuple[float, Components]]:
    names = "optimal", "enrolled", "baseline"
    results = {x: _infer(protocol, trial, levels, replace(options, estimand=x)) for x in names}
    return {name: (float(found.estimate[0]), found.components) for name, found in results.items()}


def _follow_up(trial: Trial, table: Table) -> FollowUp | None:
    """The observed shares of outcomes, which the bootstrap imitates."""
    early, late = table.enrolled[:1], table.enrolled[1:]
    seen = np.minimum(trial.interim.cells.count, early)
    if (seen == early).all() and (trial.stage2.count == late).all():
        return None
    later = np.clip((trial.stage1.count - seen) / np.maximum(early - seen, 1), 0, 1)
    stage2 = np.where(
        late > 0, trial.stage2.count / np.maximum(late, 1), trial.stage1.count / early
    )
    return FollowUp(seen / early, later, stage2)


def _warn_of_small_samples(
    trial: Trial, labels: list[Any], levels: tuple[float, float] | None
) -> None:
    caution = "so the test may reject too often. Check its size for this trial with simulate."
    small = trial.stage1.count[0].min(axis=1) < _MIN_STAGE1_CELL
    if small.any():
        warn(
            f"Stage 1 has fewer than {_MIN_STAGE1_CELL} outcomes in an arm of subgroup "
            f"{listing(compress(labels, small))}, {caution}"
        )
    propensity = np.concatenate([trial.stage1_propensity, trial.stage2_propensity])
    if levels is not None and np.abs(propensity - 0.5).max() > 0.01:
        pooled = trial.stage1.merge(trial.stage2)
        events = np.sum(pooled.count * (pooled.mean - levels[0])) / (levels[1] - levels[0])
        rarer = round(min(events, pooled.count.sum() - events))
        if rarer < _MIN_EVENTS:
            warn(
                f"Only {rarer} subjects have the rarer outcome and the arms are unequal, {caution}"
            )


def _warn_of_limits(
    trial: Trial, policy: Policy, result: Result, labels: list[Any], options: Options
) -> None:
    interim, pooled = trial.interim, trial.stage1.merge(trial.stage2)
    warn_of_constant_cells(trial.stage1 if options.stage_adjusted else pooled, labels)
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
    same_size = trial.stage1.count == interim.cells.count
    moved = np.abs(trial.stage1.mean - interim.cells.mean) > 1e-3 * np.sqrt(pooled.variance())
    if (trial.stage1.count < interim.cells.count).any() or (same_size & moved).any():
        warn(
            "The Stage 1 outcomes differ from those that the design was fitted on. If they were "
            'revised since, prefer estimand="enrolled", which does not rely on the interim values. '
            f"{plausibility.CHECK_DESIGN}"
        )
    lone = (trial.stage2.count[0] > 0).sum(axis=1) == 1
    if options.stage_adjusted and lone.any():
        warn(
            f"Stage 2 has only one arm in subgroup {listing(compress(labels, lone))}, so the "
            "stage-adjusted analysis takes that subgroup's effect from Stage 1 alone."
        )
