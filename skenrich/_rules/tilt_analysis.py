"""The final analysis by cross-fitted AIPW. It needs the propensities, but no fitted design."""

from functools import partial
from typing import Any

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import InsufficientDataError
from skenrich._data.settings import refuse_settings
from skenrich._rules import plausibility, wording
from skenrich._rules.protocol import Analysis, Options
from skenrich._subgroups.analysis import Components, wald_pvalue
from skenrich._subgroups.cells import effect_variance
from skenrich._tilt.learning import EffectFitter, borrowed_variance, predict_effect
from skenrich.learners._crossfit import Folds, aipw_scores


def check_tilt_estimand(estimand: str) -> None:
    """Raise if the estimand needs subgroups."""
    if estimand == "optimal":
        raise ValueError(
            'estimand="optimal" needs a subgroup design. For a tilt, or with design=None, use '
            '"enrolled" or "baseline".'
        )


def analyse_scores(X: Any, outcomes: Outcomes, options: Options) -> Analysis:
    """Average the AIPW scores. Reweighting them by the tilt would bring back the winner's curse."""
    check_tilt_estimand(options.estimand)
    refuse_settings(
        options,
        {"inference": "influence", "stage_adjusted": False},
        "without a subgroup design (the AIPW analysis is already valid under drift)",
    )
    outcomes = outcomes.with_stage1_propensity().require_propensity()
    observed = outcomes.observed(options.missing)
    counts = np.bincount(outcomes.stage[observed], minlength=3)[1:]
    if counts.min() < 2:
        raise InsufficientDataError(
            f"Stage {counts.argmin() + 1} has {counts.min()} outcomes; each stage needs at least 2."
        )
    plausibility.warn_of_randomisation(outcomes)
    folds = Folds.split(X, outcomes, observed, options.cv, options.seed, options.n_jobs)
    scores = aipw_scores(folds.outcomes, folds.outcome_means(options.outcome_learner, staged=True))

    stages = [folds.outcomes.stage == stage for stage in (1, 2)]
    unseen = effect_variance(borrowed_variance(folds.outcomes), folds.outcomes.propensity)
    means = np.array([scores[rows].mean() for rows in stages])
    variances = [scores[rows].var(ddof=1) + unseen[rows].mean() for rows in stages] / counts
    shares = {
        "enrolled": np.bincount(outcomes.stage)[1:] / len(outcomes),
        "baseline": np.array([1, 0]),
    }
    results = {
        name: (
            float(share @ means),
            Components(np.array([share**2 @ variances]), *np.zeros((2, 1))),
        )
        for name, share in shares.items()
    }
    estimate, components = results[options.estimand]
    if not components.stderr()[0] > 0:
        raise InsufficientDataError("The covariates predict the outcome without any error.")
    learner = EffectFitter(options.cate_learner, folds, scores).fit(options.outcome_learner)
    return Analysis(
        estimate,
        components,
        float(wald_pvalue(estimate / components.stderr()[0], options.alternative)),
        wording.BASELINE if options.estimand == "baseline" else wording.ENROLLED,
        "cross-fitted AIPW scores",
        partial(predict_effect, learner),
        results.copy,
        {"cate_learner_": learner},
    )
