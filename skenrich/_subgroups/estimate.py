"""The estimator's analysis of a real subgroup trial: its estimate, its table and its warnings."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skenrich._checks.losses import warn_of_drift, warn_of_weighting
from skenrich._checks.scales import require_ratio
from skenrich._data.problems import NO_REPLICATES, ONE_ARM, InsufficientDataError, listing, warn
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._plan.plan import EstimatorPlan
from skenrich._plan.results import Analysis
from skenrich._stats.arms import contrast
from skenrich._stats.comparison import Comparison
from skenrich._stats.estimate import Estimate
from skenrich._stats.logrank import LogrankTest, solve_each_stratum
from skenrich._stats.small_cells import SMALL_CELL
from skenrich._subgroups.cells.analysis import ArmMeans, CellTrial, subgroup_variances
from skenrich._subgroups.cells.hazards import risk_sets_of
from skenrich._subgroups.cells.inference import Inference
from skenrich._subgroups.evidence import CellBatch, overall_of
from skenrich._subgroups.mode import estimands
from skenrich._subgroups.policies.policy import Policy
from skenrich._subgroups.reading import batch_of, read
from skenrich._subgroups.small_cell_warnings import warn_of_empty_arms
from skenrich._subgroups.table import warn_of_constant_cells
from skenrich._typing import Array
from skenrich._words.protocol import POPULATIONS, describe_logrank_variance

if TYPE_CHECKING:
    from skenrich._subgroups.rule import SubgroupRule

# Below these, the study in docs/validation.md finds that the one-sided test can be too liberal.
_MIN_STAGE1_CELL = SMALL_CELL
_MIN_EVENTS = 25
# Warn if earlier outcomes take over more than this share of an estimate from later ones, and if that
# excess is also more than `_EVIDENT` standard errors.
_MAX_STAND_IN = 0.05
_EVIDENT = 3.3
_HOLM = "Holm's method, over the same test of every population on the design's grid"


@dataclass(frozen=True)
class _Lookup:
    """The CATE τ̂(x) of a subgroup analysis, which looks up the effect of each row's subgroup."""

    subgroups: Subgroups
    effects: Array

    def __call__(self, X: Covariates) -> Array:
        return np.asarray(self.effects[self.subgroups.codes(X.table)])


def analyse(rule: "SubgroupRule", plan: EstimatorPlan, subjects: Trial) -> Analysis:
    """Estimate the effect and its standard error."""
    subgroups = rule.subgroups
    comparison = plan.comparison
    cells = read(rule, plan, subjects, {})
    batch = batch_of(rule, plan, cells)
    result = batch.infer(plan, plan.estimand)
    _require_both_arms(result, comparison, subgroups.labels)
    require_ratio(result.estimate[0], comparison)
    _warn_of_trial(rule, plan, cells.subjects, cells.trial.unadjusted(), result)

    means = result.means
    effects, stderrs = _subgroup_effects(cells.trial, means, comparison)
    counts = cells.trial.pooled().count[0].sum(axis=1).astype(int)
    columns = {"estimate": effects, "stderr": stderrs, "weight": result.weights[0], "n": counts}
    if isinstance(result.score, LogrankTest):
        columns["weight"] = result.score.shares()[0, :, 0]
    attributes = {
        "subgroups_": subgroups.array(),
        "subgroup_effects_": comparison.reported(effects.copy()),
        "subgroup_stderrs_": stderrs.copy(),
    }
    overall = overall_of(result, cells.trial, comparison)
    if overall.selection is not None:
        columns["corrected"] = np.where(means.is_compared, overall.selection.corrected, np.nan)[0]
        attributes["subgroup_effects_corrected_"] = columns["corrected"].copy()
    population = POPULATIONS[plan.estimand]
    if plan.estimand == "optimal":
        population = rule.policy.optimum or population
    return Analysis(
        estimate=_estimate_of(result),
        overall=overall,
        population=population,
        method=_describe_method(plan, result),
        n_stages=len(cells.trial.stages),
        effect=_Lookup(subgroups, contrast(means.mean)[0]),
        estimands=partial(_every_estimand, batch, plan),
        attributes=attributes,
        by_stratum=partial(_subgroup_table, subgroups, columns),
        multiplicity="" if rule.policy.holm_family(rule.plan) is None else _HOLM,
    )


def _require_both_arms(result: Inference, comparison: Comparison, labels: list[Any]) -> None:
    """Raise if no subgroup of the estimand's population has outcomes in both arms."""
    is_member = result.weights[0] > 0
    if not comparison.is_hazard_ratio and not (is_member & result.means.is_compared[0]).any():
        raise InsufficientDataError(
            f"The estimand is about subgroup {listing(compress(labels, is_member))}, where an arm has "
            'no outcome. Use estimand="enrolled".',
            ONE_ARM,
        )


def _subgroup_effects(
    trial: CellTrial, means: ArmMeans, comparison: Comparison
) -> tuple[Array, Array]:
    """Return each subgroup's effect over all stages and its standard error; NaN where it has none."""
    if comparison.is_hazard_ratio:
        effects, stderrs, is_finite = solve_each_stratum(risk_sets_of(*trial.stages))
        return np.where(is_finite, effects, np.nan)[:, 0], np.where(is_finite, stderrs, np.nan)[
            :, 0
        ]
    variances = subgroup_variances(means, comparison.slopes(means.mean))
    effects, stderrs = np.where(
        means.is_compared, [comparison.effect(means.mean), np.sqrt(variances)], np.nan
    )
    return effects[0], stderrs[0]


def _estimate_of(result: Inference) -> Estimate:
    return Estimate(float(result.estimate[0]), result.components, result.score)


def _every_estimand(batch: CellBatch, plan: EstimatorPlan) -> dict[str, Estimate]:
    names = estimands(batch.design.policy, batch.design.schedule, plan)
    return {name: _estimate_of(batch.infer(plan, name)) for name in names}


def _subgroup_table(subgroups: Subgroups, columns: dict[str, Array]) -> pd.DataFrame:
    index = [f"{subgroups.title}: {label}" for label in subgroups.labels]
    return pd.DataFrame(columns, index=index).iloc[subgroups.shown]


def _describe_method(plan: EstimatorPlan, result: Inference) -> str:
    if plan.comparison.is_hazard_ratio:
        return describe_logrank_variance(plan)
    method = "the influence function"
    if result.bootstrap is not None:
        method = f"{result.bootstrap.n_usable[0]:,.0f} bootstrap reruns of the whole trial"
    if plan.stage_adjusted:
        method += ", with arms compared within each stage"
    if result.means.shared is not None:
        method += ", after a cross-fitted adjustment for the covariates"
    return method


def _warn_of_trial(
    rule: "SubgroupRule", plan: EstimatorPlan, subjects: Trial, trial: CellTrial, result: Inference
) -> None:
    labels = rule.subgroups.labels
    if rule.stage < len(trial.stages):
        warn(
            f"This design planned Stage {rule.stage}, so Stage {len(trial.stages)} counts at its "
            "realised shares. Pass the design that enrolled the last stage, or an unfitted one."
        )
    if plan.comparison.is_hazard_ratio:  # the other warnings are for means, pooled over the stages
        return
    has_empty_arm = ~result.means.is_compared[0] & (trial.population(plan.estimand)[0] > 0)
    if has_empty_arm.any():
        warn_of_empty_arms(f"subgroup {listing(compress(labels, has_empty_arm))}")
    _warn_of_small_samples(trial, labels, subjects.levels, plan.comparison)
    if plan.missing == "weight":
        warn_of_weighting(subjects)
    else:
        _warn_of_stand_ins(trial, result.weights[0], labels, plan.estimand)
    if not plan.stage_adjusted:
        variances = subgroup_variances(result.means, np.ones(2))[0]
        stderr = np.sqrt(result.weights[0] ** 2 @ variances)
        warn_of_drift(subjects, rule.strata(subjects.X), stderr)
    _warn_of_limits(trial, rule.policy, result, labels, plan)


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
    """Warn if pooling lets earlier outcomes stand in for many missing later ones.

    The design chose whom to enrol by those earlier outcomes, so the estimate is then too favourable.
    """
    if estimand == "baseline" or np.ptp(trial.population(estimand) / trial.plan.prevalence) < 1e-6:
        return
    counted = np.cumsum([x.cells.count[0].sum(axis=1) for x in trial.stages], axis=0)
    enrolled = np.cumsum([x.enrolled[0] for x in trial.stages], axis=0)
    enrolled[-1] = np.maximum(enrolled[-1], 1)
    expected = enrolled / enrolled[-1]
    excess = counted / np.maximum(counted[-1], 1) - expected
    # The variance of that share, if outcomes were lost at random.
    noise = expected * (1 - expected) * (1 / np.maximum(counted[-1], 1) - 1 / enrolled[-1])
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
    trial: CellTrial, policy: Policy, result: Inference, labels: list[Any], plan: EstimatorPlan
) -> None:
    """Warn of constant cells, lost bootstrap reruns, an irregular optimum and one-armed stages."""
    warn_of_constant_cells(trial.stages[0].cells if plan.stage_adjusted else trial.pooled(), labels)
    if result.bootstrap is not None:
        if np.isnan(result.stderr[0]):
            raise InsufficientDataError(
                "Nearly every bootstrap rerun had a Stage 1 cell with fewer than two outcomes. "
                'Merge small subgroups, or use inference="influence".',
                NO_REPLICATES,
            )
        lost = plan.n_bootstrap - int(result.bootstrap.n_usable[0])
        if lost > 0.05 * plan.n_bootstrap:
            warn(f"{lost:,} of {plan.n_bootstrap:,} bootstrap reruns had too few outcomes to use.")
    if plan.estimand == "optimal":
        reason = policy.irregularity(trial.interim.parameters, trial.plan)
        if reason is not None:
            warn(
                f"The interval for the optimal estimand may cover too rarely: {reason}. Use "
                'estimand="enrolled", which holds for any rule, or plan with a larger penalty.'
            )
    if not plan.stage_adjusted:
        return
    for number, stage in enumerate(trial.stages[1:], start=2):
        has_one_arm = (stage.cells.count[0] > 0).sum(axis=1) == 1
        if has_one_arm.any():
            warn(
                f"Stage {number} has only one arm in subgroup {listing(compress(labels, has_one_arm))}, "
                "so the stage-adjusted analysis leaves that stage out of the subgroup's effect."
            )
