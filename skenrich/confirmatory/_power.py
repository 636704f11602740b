"""Conditional power of a fitted design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator, options_of
from skenrich._analysis.forecast import as_scores, assumed_effects, forecast_of
from skenrich._analysis.options import check_scale, typical_outcomes
from skenrich._data.kinds import LOGRANK
from skenrich._data.problems import warn
from skenrich._data.settings import check_count, check_number
from skenrich._design.base import Fitted
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import template_of, unwrap_fitted
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._subgroups.sampling import Look
from skenrich.confirmatory._claims import Claims, claims_of, wanted_claims
from skenrich.confirmatory._closed_test import ClosedTest, default_test, is_for_claims
from skenrich.confirmatory._subgroup_power import subgroup_power
from skenrich.confirmatory._tilt_power import tilt_power


def conditional_power(
    design: Any,
    *,
    effect: Any = None,
    n_stage2: int | None = None,
    alpha: float | None = None,
    estimand: str = "auto",
    alternative: str = "auto",
    claim: Any = None,
    closed_test: ClosedTest | None = None,
    maturity: float | None = None,
) -> float:
    """The probability that the final test succeeds, given the data that the design saw.

    Without `claim`, that is the Wald test of :class:`~skenrich.AdaptiveATEEstimator`, with no
    adjustment for multiplicity. With it, it is the closed test. Both are normal approximations.
    They take the rest of the trial to follow this plan and every outcome to come in, so they are too
    high where many will be lost. They do not count on covariate adjustment
    in subgroups. For a tilt's claim on a ratio, the favoured population is taken to have Stage 1's
    mean under control.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The fitted design.
    effect : float, dict, Series or array-like, optional
        The true effect (treated minus control) to assume for subjects still to come: one number,
        or one for each subgroup, by label or in the order of ``subgroups_``. The default is the
        interim estimate, which for subgroups is optimistic about those that the design favours.
        It is a difference even if the test is of a ratio. For log-rank scores, give a hazard ratio.
    n_stage2 : int, optional
        The number of subjects still to enrol; by default, what the plan implies.
    alpha : float, optional
        The level of the final test. The default is 0.05, or for a claim the closed test's own.
    estimand, alternative : str, default="auto"
        As in the final analysis. Not for a claim.
    claim : name, list or "any", optional
        A population of the closed test, several that must all be claimed, or any one. It is "any"
        by default for a :class:`ClaimDesigner`, or with `closed_test`. The chance
        comes from 40,000 draws of the remaining data, which are the same in every call. Its Monte
        Carlo error is at most 0.0025. A large family over many stages or subgroups gets fewer, down
        to 1,000 draws and an error of at most 0.016.
    closed_test : ClosedTest, optional
        A template for the test of that claim; by default, the design's own.
    maturity : float, optional
        For log-rank scores: the events seen so far, as a share of those that the same subjects will
        have when their follow-up ends.

    Returns
    -------
    float
        The conditional power.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.confirmatory import conditional_power
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup")
    >>> design = design.fit(*make_trial(200, n_subgroups=2, random_state=0))
    >>> conditional_power(design, effect=0.0) < conditional_power(design, effect=0.3)
    True
    """
    fitted = unwrap_fitted(design, "conditional_power").fitted
    if maturity is None and fitted.kind == LOGRANK:
        warn(
            "Conditional power takes these log-rank scores as final. If subjects are still at risk, "
            "give maturity=."
        )
    rule, maturity = (
        fitted.rule,
        1.0 if maturity is None else check_number(maturity, "maturity", 0, 1, "(]"),
    )
    if effect is not None and fitted.kind == LOGRANK:
        effect = as_scores(rule, effect)
    size = rule.schedule.remaining(rule.stage_sizes[0], rule.stage)
    size = size if n_stage2 is None else check_count(n_stage2, "n_stage2")
    plain = (estimand, alternative) != ("auto", "auto")
    if claim is None and (closed_test is not None or (is_for_claims(design) and not plain)):
        claim = "any"
    if claim is None:
        options = options_of(
            AdaptiveATEEstimator(estimand=estimand, alternative=alternative), rule, fitted.kind
        )
        level = 0.05 if alpha is None else check_number(alpha, "alpha", 0, 1)
        return float(
            forecast_of(rule, size, effect, options.estimand, maturity).power(
                options.alternative, level
            )[0]
        )
    if plain:
        raise ValueError(
            'estimand and alternative have no meaning for a claim; leave them at "auto".'
        )
    test = (
        default_test(design)
        if closed_test is None
        else template_of(closed_test, ClosedTest, "closed_test")
    )
    if alpha is not None:
        if closed_test is not None and alpha != test.alpha:
            raise ValueError(
                f"alpha={alpha!r} differs from closed_test's own {test.alpha!r}; give it once."
            )
        test.set_params(alpha=alpha)
    return claim_power(fitted, claims_of(test, rule), claim, size, effect, maturity)


def claim_power(
    fitted: Fitted,
    claims: Claims,
    claim: Any,
    size: int,
    effect: Any,
    maturity: float,
    tested: Sequence[Evidence] = (),
) -> float:
    """The chance of a claim, with `size` subjects to come. `effect` is a difference in the outcome."""
    rule = fitted.rule
    _check_comparison(fitted, claims.reading.comparison)
    wanted = wanted_claims(claim, claims.names)
    shares = np.diff(rule.schedule.times[rule.stage - 2 :])
    if isinstance(rule, TiltRule):
        last_size = size * float(shares[-1] / shares.sum())
        assumed = None if effect is None else check_number(effect, "effect")
        return tilt_power(rule, fitted.tally, claims, wanted, last_size, assumed, maturity)
    sizes = np.round(size * shares / shares.sum()).astype(int).tolist()
    look = Look(rule.interim, rule.plan)
    effects = assumed_effects(rule, effect)
    return subgroup_power(look, claims, wanted, sizes, effects, maturity, tested)


def _check_comparison(fitted: Fitted, comparison: Comparison) -> None:
    """Raise unless the outcome that the design saw is one that the test can compare."""
    is_binary = fitted.tally is not None and fitted.tally.binary
    if comparison.statistic == "score" and not is_binary:
        raise ValueError(
            'Conditional power with statistic="score" needs a design that was fitted on an outcome of '
            "0 and 1."
        )
    if is_binary:
        check_scale(np.array([0.0, 1.0]), comparison, fitted.kind)
    elif fitted.tally is not None:
        outcomes = fitted.tally.whole(len(fitted.tally.known))
        check_scale(typical_outcomes(outcomes.mean, outcomes.variance()), comparison, fitted.kind)


def can_forecast_claims(rule: SubgroupRule | TiltRule) -> bool:
    """Whether a design holds what the conditional power of its claims needs."""
    return isinstance(rule, SubgroupRule) or rule.interim.favoured is not None
