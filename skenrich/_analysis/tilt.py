"""The final analysis by cross-fitted AIPW. It needs the propensities, but no fitted design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skenrich._analysis.options import POPULATIONS, Analysis, Options, require_ratio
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
from skenrich._stats.arms import contrast
from skenrich._tilt.effects import fit_effect
from skenrich._tilt.estimates import Scored, stage_average, weighted_average
from skenrich._tilt.weights import assign_blocks, benefit_weights
from skenrich._typing import Array
from skenrich.learners._averaging import ModelAveragingRegressor
from skenrich.learners._base import predict_effect
from skenrich.learners._crossfit import outcome_means
from skenrich.learners._folds import Folding, Folds
from skenrich.learners._stagewise import stagewise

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
    trial, comparison = with_propensities(rule, trial, options.missing), options.comparison
    folds = Folds.split(trial, ~np.isnan(trial.outcome), options.folding)
    scored = Scored.of(
        folds.trial, outcome_means(folds, options.outcome_learner, folds.splits(staged=True))
    )
    sizes = trial.stage_sizes()
    shares = {"enrolled": sizes / sizes.sum(), "baseline": np.eye(len(sizes))[0]}
    results = {name: stage_average(scored, x, comparison) for name, x in shares.items()}
    attributes: dict[str, Any] = {}
    if options.estimand == "weighted":
        weights = _weights(rule, trial, folds, options)
        results["weighted"] = weighted_average(scored, weights[folds.rows], comparison)
        attributes["weights_"] = weights / weights[folds.rows].mean()
    estimate, components, score = results[options.estimand]
    require_ratio(estimate, comparison)
    if not components.stderr()[0] > 0:
        raise InsufficientDataError("The covariates predict the outcome without any error.")
    effect = None
    if predicts:
        given = options.cate_learner
        if given is None and options.estimand == "weighted":
            given = ModelAveragingRegressor()
        learner, _ = fit_effect(
            given, fit_lasso, options.outcome_learner, folds, contrast(scored.scores)
        )
        effect, attributes["cate_learner_"] = partial(predict_effect, learner), learner
    return Analysis(
        estimate,
        comparison,
        components,
        float(options.method.pvalue(np.array([estimate]), components.stderr(), score)[0]),
        POPULATIONS[options.estimand],
        "cross-fitted AIPW scores",
        effect,
        results.copy,
        attributes,
        score=score,
    )


def with_propensities(rule: TiltRule | None, trial: Trial, missing: str) -> Trial:
    """The trial with every propensity known, once it has been checked against its design."""
    if rule is not None:
        trial = _compare_with_plan(rule, trial)
    trial = trial.with_stage1_propensity().require_propensity()
    counts = np.bincount(trial.stage, trial.observed(missing) & (trial.weights > 0))[1:]
    if counts.min() < 2:
        raise InsufficientDataError(
            f"Stage {counts.argmin() + 1} has {counts.min():.0f} outcomes; each stage needs at least 2."
        )
    warn_of_randomisation(trial)
    return trial


def score_stages(trial: Trial, learner: Any, folding: Folding) -> tuple[Scored, Array]:
    """Scores that later stages leave as they are, and the rows that they belong to."""
    seen = ~np.isnan(trial.outcome)
    means = stagewise(
        trial, folding, lambda folds, splits: outcome_means(folds, learner, splits), seen
    )
    rows = np.flatnonzero(seen)
    return Scored.of(trial.take(rows), means[rows]), rows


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
    late, propensity = np.flatnonzero(trial.stage == rule.stage), trial.propensity.copy()
    if not rule.adapts_propensity:
        propensity[np.isnan(propensity) & (trial.stage > 1)] = rule.utility.stage1_propensity
    if not np.isnan(propensity[late]).any():
        # The models are then needed only for a check, which a sample of the rows can serve.
        if is_quiet() or not len(late):
            return replace(trial, propensity=propensity)
        late = late[:: 1 + len(late) // _N_CHECKED]
    accepted, planned = rule.enrolment(trial.X.take(late))
    warn_of_other_propensity(propensity[late], planned, rule.stage)
    propensity[late] = np.where(np.isnan(propensity[late]), planned, propensity[late])

    expected = rule.interim.stage2_mean_acceptance
    noise = accepted.std() * np.sqrt(1 / len(accepted) + 1 / rule.interim.effective_sample_size)
    # The margin is the accuracy of the out-of-fold calibration itself.
    if expected - accepted.mean() > Z_LIMIT * noise + 0.05:
        warn(
            f"Stage {rule.stage} covariates are implausible under the design: its subjects' mean acceptance "
            f"probability is {accepted.mean():.2f}, where {expected:.2f} was expected. {CHECK_DESIGN}"
        )
    return replace(trial, propensity=propensity)
