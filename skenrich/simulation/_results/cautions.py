"""A study's cautions: failed trials, and an inflated type I error."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from skenrich._data.kinds import SCORED
from skenrich._data.problems import TOO_FEW
from skenrich._design.unwrap import unwrap
from skenrich._plan.plan import EffectSettings
from skenrich.simulation._study import Study

# The type I error counts as inflated when it is a fifth over nominal, and chance does not explain that.
_SIZE_MARGIN = 1.2


def is_null(trials: pd.DataFrame, study: Study) -> bool:
    """Return whether the null hypothesis holds in every trial, so that rejections are type I errors."""
    test = study.plan.overall
    if "target" not in trials:  # only claims are judged
        return "no_benefit" in trials and bool(trials["no_benefit"][trials["failure"].isna()].all())
    excess = test.comparison.linked(trials["target"].to_numpy()) - test.null
    if test.kind in SCORED:
        excess = np.array(study.model.effect_range) - test.null
    is_below = np.fmax.reduce(excess) <= 1e-12
    is_above = np.fmin.reduce(excess) >= -1e-12
    sides = {"greater": is_below, "less": is_above, "two-sided": is_below and is_above}
    return bool(sides[test.alternative])


def cautions_of(trials: pd.DataFrame, study: Study) -> list[str]:
    """Return the cautions about a study's settings, and those about its failed trials and error rates."""
    plan = study.plan
    cautions = list(study.cautions)
    n_analysed = len(trials)
    if len(trials["failure"].cat.categories):
        counts = trials["failure"].value_counts()
        n_analysed -= counts.sum()
        causes = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())
        cautions.append(
            f"{counts.sum():,} of {len(trials):,} trials could not be analysed ({causes}). They count "
            "as not rejecting."
        )
        if TOO_FEW in counts and study.calendar is not None and study.calendar.delay:
            cautions.append(
                f"A look has no outcomes from those enrolled within delay={study.calendar.delay:g} of "
                "it. Look later, or accrue more slowly."
            )
    if plan.closed is not None and "false_claim" in trials:
        share = _inflated(trials["false_claim"], n_analysed, plan.closed.alpha)
        if share is not None:
            remedy = ' Use statistic="score".' if _could_use_score(plan.closed, study) else ""
            cautions.append(
                f"{share:.1%} of analysed trials made a false claim, at a familywise level of "
                f"{plan.closed.alpha:g}. Do not rely on this closed test here.{remedy}"
            )
    if not plan.rejects_by_claims and is_null(trials, study):
        share = _inflated(trials["rejected"], n_analysed, plan.overall.alpha)
        if share is not None:
            argument = "estimator" if plan.sequential is None else "sequential_test"
            which = "" if plan.closed is None else f", in the overall test that {argument}= sets"
            cautions.append(
                f"There is no benefit in this scenario, yet {share:.1%} of analysed trials rejected "
                f"at the {plan.overall.alpha:g} level{which}. Do not rely on this test here; try "
                f"{', '.join(_remedies(study))}."
            )
    return cautions


def _inflated(errors: pd.Series, n_trials: int, alpha: float) -> float | None:
    """Return the rate of `errors` in `n_trials` trials if it is clearly above `alpha`, or else None.

    The rate must exceed `_SIZE_MARGIN` × alpha, with a one-sided binomial p-value below 0.001.
    """
    count = int(np.count_nonzero(errors))
    if count <= _SIZE_MARGIN * alpha * n_trials or binom.sf(count - 1, n_trials, alpha) >= 1e-3:
        return None
    return count / n_trials


def _could_use_score(settings: EffectSettings, study: Study) -> bool:
    return settings.comparison.statistic == "wald" and study.model.binary


def _remedies(study: Study) -> list[str]:
    """Return the ways to lower the type I error that the study has not already taken."""
    remedies = []
    if "penalty" in unwrap(study.design).designer.get_params(deep=False):
        remedies.append("a larger penalty")
    if study.plan.overall.estimand != "enrolled":
        remedies.append('estimand="enrolled"')
    remedies += study.blueprint.remedies(study.plan.estimator)
    if _could_use_score(study.plan.overall, study):
        remedies.append('statistic="score"')
    return [*remedies, "more subjects"]
