"""The estimator's analysis by cross-fitted AIPW. It needs the propensities, but no fitted design."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from skenrich._checks.losses import warn_of_weighting
from skenrich._checks.scales import check_scale, require_ratio
from skenrich._data.plausibility import warn_of_randomisation
from skenrich._data.problems import InsufficientDataError
from skenrich._data.trial import Trial
from skenrich._kernels.lasso import fit_lasso
from skenrich._plan.evidence import Overall
from skenrich._plan.plan import EffectSettings, EstimatorPlan
from skenrich._plan.results import Analysis
from skenrich._stats.arms import contrast
from skenrich._stats.estimate import Estimate
from skenrich._stats.wald import wald_pvalue
from skenrich._tilt.fitting.effects import fit_effect
from skenrich._tilt.scores import Scored, stage_average, weighted_average
from skenrich._tilt.weights import benefit_weights, blocks_for
from skenrich._typing import Array
from skenrich._words.protocol import POPULATIONS, describe_logrank_variance
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._base import predict_effect
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._folds import Folds

if TYPE_CHECKING:
    from skenrich._tilt.mode import ScoredAnalyser

Settings = TypeVar("Settings", bound=EffectSettings)


class ScoredEstimate(NamedTuple):
    """One trial's estimate and its inputs. `plan` and `trial` are after weighting for missing outcomes."""

    plan: EstimatorPlan
    trial: Trial
    folds: Folds
    scored: Scored
    estimate: Estimate
    overall: Overall
    weights: Array | None


def prepare(
    rule: "ScoredAnalyser", settings: Settings, subjects: Trial, groups: Array | None
) -> tuple[Trial, Settings]:
    """Return the checked trial, with every propensity filled in, and the settings for analysing it.

    Any weighting for missing outcomes is done here, and is normalised within `groups`.
    """
    subjects = subjects.followed_within(None)
    check_scale(subjects.outcome, settings.comparison, subjects.kind)
    trial, settings = settings.weigh(subjects, groups)
    trial = rule.compared_with_plan(trial).with_stage1_propensity().require_propensity()
    counts = np.bincount(trial.stage, trial.observed(settings.missing) & (trial.weights > 0))[1:]
    if counts.min() < 2:
        raise InsufficientDataError(
            f"Stage {counts.argmin() + 1} has {counts.min():.0f} outcomes; each stage needs at least 2."
        )
    warn_of_randomisation(trial)
    return trial, settings


def estimate(rule: Any, plan: EstimatorPlan, subjects: Trial) -> ScoredEstimate:
    """Estimate and test one trial's effect, by averaging its cross-fitted AIPW scores."""
    trial, plan = prepare(rule, plan, subjects, None)
    folds = Folds.split(trial, ~np.isnan(trial.outcome), plan.folding)
    splits = folds.splits(staged=True)
    blind = plan.comparison.is_hazard_ratio
    means = outcome_means(folds, plan.outcome_learner, splits, blind=blind, any_order=True)
    scored = Scored.of(folds.trial, means, plan.comparison)
    weights = None
    if plan.estimand == "weighted":
        weights, block = _weights(
            trial, folds, plan, rule.direction if plan.is_two_sided else plan.direction
        )
        found = weighted_average(scored, weights[folds.rows], block[folds.rows], plan.comparison)
        weights = weights / weights[folds.rows].mean()
    else:
        found = _stage_average(scored, trial, plan, plan.estimand)
    require_ratio(found.effect, plan.comparison)
    stderr = found.components.stderr()
    if not stderr[0] > 0:
        raise InsufficientDataError("The covariates predict the outcome without any error.")
    pvalue = wald_pvalue(np.array([found.statistic(plan.null)]), plan.alternative)
    overall = Overall(np.array([found.effect]), stderr, pvalue, found.score)
    return ScoredEstimate(plan, trial, folds, scored, found, overall, weights)


def analyse(rule: "ScoredAnalyser", plan: EstimatorPlan, subjects: Trial) -> Analysis:
    """Return the full analysis of a real trial: its estimates, and the CATE τ(x) learned from the scores."""
    found = estimate(rule, plan, subjects)
    if plan.missing == "weight":
        warn_of_weighting(found.trial)
    estimands = {
        name: _stage_average(found.scored, found.trial, plan, name)
        for name in ("enrolled", "baseline")
    }
    estimands[plan.estimand] = found.estimate
    given = plan.cate_learner
    attributes: dict[str, Any] = {}
    if found.weights is not None:
        attributes["weights_"] = found.weights
        given = ModelAveragingRegressor() if given is None else given
    scores = contrast(found.scored.scores)
    learner, _ = fit_effect(given, fit_lasso, found.plan.outcome_learner, found.folds, scores)
    method = "cross-fitted AIPW scores"
    if plan.comparison.is_hazard_ratio:
        method = describe_logrank_variance(plan)
    return Analysis(
        estimate=found.estimate,
        overall=found.overall,
        population=POPULATIONS[plan.estimand],
        method=method,
        n_stages=1 if plan.estimand == "baseline" else int(subjects.stage.max()),
        effect=partial(predict_effect, learner),
        estimands=estimands.copy,
        attributes=attributes | {"cate_learner_": learner},
    )


def _stage_average(scored: Scored, trial: Trial, plan: EstimatorPlan, estimand: str) -> Estimate:
    """Return the "baseline" estimate, from Stage 1 alone, or the "enrolled" one, from all stages by size."""
    sizes = trial.stage_sizes()
    shares = np.eye(len(sizes))[0] if estimand == "baseline" else sizes / sizes.sum()
    return stage_average(scored, shares, plan.comparison)


def _weights(
    trial: Trial, folds: Folds, plan: EstimatorPlan, direction: int
) -> tuple[Array, Array]:
    """Return each subject's weight h and block, in the trial's row order; zero if they have no outcome."""
    if not isinstance(plan.cv, int):  # a user's splitter leaves the rows in their given order
        folds = Folds.split(trial, ~np.isnan(trial.outcome), plan.folding._replace(cv=2))
    block = blocks_for(folds.trial.stage, plan.cate_learner)
    weights = np.zeros(len(trial))
    weights[folds.rows] = benefit_weights(
        folds, block, plan.cate_learner, plan.outcome_learner, direction
    )
    blocks = np.zeros(len(trial), int)
    blocks[folds.rows] = block
    return weights, blocks
