"""The final analysis by cross-fitted AIPW. It needs the propensities, but no fitted design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skenrich._analysis.options import POPULATIONS, Analysis, Options
from skenrich._data.outcomes import N_STAGES
from skenrich._data.plausibility import (
    CHECK_DESIGN,
    Z_LIMIT,
    require_stage1_propensity,
    warn_of_other_propensity,
    warn_of_randomisation,
)
from skenrich._data.problems import InsufficientDataError, is_quiet, warn
from skenrich._data.settings import refuse_settings
from skenrich._data.trial import Trial
from skenrich._design.tilt import TiltRule
from skenrich._kernels.lasso import fit_lasso
from skenrich._stats.wald import wald_pvalue
from skenrich._tilt.effects import fit_effect
from skenrich._tilt.estimates import stage_averages, weighted_average
from skenrich._tilt.weights import assign_blocks, benefit_weights
from skenrich._typing import Array
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._base import predict_effect
from skenrich.learners._crossfit import outcome_means, scores_of
from skenrich.learners._folds import Folds

_N_CHECKED = 2000


def check_tilt_estimand(estimand: str) -> None:
    """Raise if the estimand needs subgroups."""
    if estimand == "optimal":
        raise ValueError(
            'estimand="optimal" needs a subgroup design. For a tilt, or with design=None, use '
            '"weighted", "enrolled" or "baseline".'
        )


def analyse_tilt(
    rule: TiltRule | None, trial: Trial, options: Options, *, predicts: bool
) -> Analysis:
    """Average the AIPW scores. Only if the analysis `predicts` is τ(x) learned from them too."""
    check_tilt_estimand(options.estimand)
    refuse_settings(
        options,
        {"inference": "influence", "stage_adjusted": False},
        "without a subgroup design (the AIPW analysis is already valid under drift)",
    )
    if rule is not None:
        trial = _compare_with_plan(rule, trial)
    trial = trial.with_stage1_propensity().require_propensity()
    observed = trial.observed(options.missing)
    counts = np.bincount(trial.stage[observed], minlength=N_STAGES + 1)[1:]
    if counts.min() < 2:
        raise InsufficientDataError(
            f"Stage {counts.argmin() + 1} has {counts.min()} outcomes; each stage needs at least 2."
        )
    warn_of_randomisation(trial)
    folds = Folds.split(trial, observed, options.folding)
    means = outcome_means(folds, options.outcome_learner, folds.splits(staged=True))
    scores = scores_of(folds.trial, means)
    results = stage_averages(folds.trial, scores, trial.stage_sizes())
    attributes: dict[str, Any] = {}
    if options.estimand == "weighted":
        weights = _weights(rule, trial, folds, options)
        results["weighted"] = weighted_average(folds.trial, scores, weights[folds.rows])
        attributes["weights_"] = weights / weights[folds.rows].mean()
    estimate, components = results[options.estimand]
    if not components.stderr()[0] > 0:
        raise InsufficientDataError("The covariates predict the outcome without any error.")
    effect = None
    if predicts:
        given = options.cate_learner
        if given is None and options.estimand == "weighted":
            given = ModelAveragingRegressor()
        learner, _ = fit_effect(given, fit_lasso, options.outcome_learner, folds, scores)
        effect, attributes["cate_learner_"] = partial(predict_effect, learner), learner
    return Analysis(
        estimate,
        components,
        float(wald_pvalue(estimate / components.stderr()[0], options.alternative)),
        POPULATIONS[options.estimand],
        "cross-fitted AIPW scores",
        effect,
        results.copy,
        attributes,
    )


def _weights(rule: TiltRule | None, trial: Trial, folds: Folds, options: Options) -> Array:
    """The weights, in the order of the trial's rows; zero for a subject without an outcome."""
    if not isinstance(options.cv, int):  # a user's splitter leaves the rows in their given order
        folds = Folds.split(trial, ~np.isnan(trial.outcome), options.folding._replace(cv=2))
    direction = {"greater": 1, "less": -1}.get(
        options.alternative, 1 if rule is None else rule.direction
    )
    block, weights = assign_blocks(folds.trial.stage), np.zeros(len(trial))
    weights[folds.rows] = benefit_weights(
        folds, block, options.cate_learner, options.outcome_learner, direction
    )
    return weights


def _compare_with_plan(rule: TiltRule, trial: Trial) -> Trial:
    """Fill in the propensities that were not recorded, and warn if the plan was not followed."""
    require_stage1_propensity(trial, np.array(rule.interim.propensity_range))
    late, propensity = np.flatnonzero(trial.stage > 1), trial.propensity.copy()
    unknown = np.isnan(propensity[late])
    if rule.utility.allocation == "fixed" or not unknown.any():
        # The models are then needed only for a check, which a sample of the rows can serve.
        propensity[late[unknown]] = rule.utility.stage1_propensity
        if is_quiet():
            return replace(trial, propensity=propensity)
        late = late[:: 1 + len(late) // _N_CHECKED]
    accepted, planned = rule.enrolment(trial.X.take(late))
    warn_of_other_propensity(propensity[late], planned)
    propensity[late] = np.where(np.isnan(propensity[late]), planned, propensity[late])

    expected = rule.interim.stage2_mean_acceptance
    noise = accepted.std() * np.sqrt(1 / len(accepted) + 1 / rule.interim.effective_sample_size)
    # The margin is the accuracy of the out-of-fold calibration itself.
    if expected - accepted.mean() > Z_LIMIT * noise + 0.05:
        warn(
            "Stage 2 covariates are implausible under the design: its subjects' mean acceptance "
            f"probability is {accepted.mean():.2f}, where {expected:.2f} was expected. {CHECK_DESIGN}"
        )
    return replace(trial, propensity=propensity)
