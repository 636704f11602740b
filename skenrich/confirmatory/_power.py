"""Conditional power of a fitted design."""

from dataclasses import replace
from typing import Any

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._checks.scales import check_scale, typical_outcomes
from skenrich._data.kinds import HAZARDS, LOGRANK, SCORED
from skenrich._data.problems import warn
from skenrich._data.settings import check_count, check_number
from skenrich._design.base import Fitted
from skenrich._design.unwrap import template_of, unwrap_fitted
from skenrich._plan.evidence import Populations, wanted_claims
from skenrich._plan.mode import Remainder
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.resolve import plan_closed, plan_estimator
from skenrich._stats.comparison import Comparison
from skenrich.confirmatory._closed_test import ClosedTest, default_test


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
    events: int | None = None,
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
        It is a difference even if the test is of a ratio. For survival without a horizon, give a
        hazard ratio.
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
        For survival: the events seen so far, as a share of those that the same subjects will have
        when their follow-up ends. Prefer `events`.
    events : int, optional
        For times with events: those planned for the final analysis, of which each stage has its part
        by its size. The maturity is then worked out from the events that the design saw.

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
    rule = fitted.rule
    size = rule.schedule.remaining(rule.stage_sizes[0], rule.stage)
    size = size if n_stage2 is None else check_count(n_stage2, "n_stage2")
    share = read_maturity(fitted, maturity, events, size)
    if share is None:
        remedy = "maturity=" if fitted.kind == LOGRANK else "events=, the planned number"
        warn(
            "Conditional power takes these log-rank scores as final. If subjects are still at risk, "
            f"give {remedy}."
        )
    remainder = remainder_of(fitted, size, effect, share)
    names_overall_test = (estimand, alternative) != ("auto", "auto")
    is_for_claims = rule.is_for_claims and not names_overall_test
    if claim is None and closed_test is None and not is_for_claims:
        level = 0.05 if alpha is None else check_number(alpha, "alpha", 0, 1)
        return overall_power(fitted, estimand, alternative, level, remainder)
    if names_overall_test:
        raise ValueError(
            'estimand and alternative have no meaning for a claim; leave them at "auto".'
        )
    plan = claim_plan(fitted, closed_test, alpha)
    populations = rule.family(plan)
    wanted = wanted_claims("any" if claim is None else claim, populations.names)
    return claim_power(fitted, plan, populations, wanted, remainder)


def read_maturity(
    fitted: Fitted, maturity: float | None, events: int | None, n_remaining: int
) -> float | None:
    """Return the maturity: the share of their final information that the outcomes have so far.

    From the planned `events`, it is the events seen over the enrolled subjects' part of that total. It is
    None for a survival outcome that may still be in follow-up, if neither argument is given.
    """
    seen = None if fitted.tally is None else fitted.tally.events
    if events is None and maturity is not None:
        return check_number(maturity, "maturity", 0, 1, "(]")
    if events is None:
        are_all_in = seen is not None and seen.n_events == sum(fitted.rule.stage_sizes)
        return None if fitted.kind in SCORED and not are_all_in else 1.0
    if maturity is not None:
        raise ValueError("maturity is worked out from events, so give only one of them.")
    if seen is None or fitted.kind != HAZARDS or fitted.tally is None:
        raise ValueError(
            "events needs a design that was fitted on trial_outcomes(time, arm, event=event), with "
            "no horizon."
        )
    n_enrolled = sum(fitted.rule.stage_sizes)
    n_subjects = n_enrolled + n_remaining
    if not seen.n_events < check_count(events, "events") <= n_subjects:
        raise ValueError(
            f"events is the total planned for the final analysis. It must be above the "
            f"{seen.n_events:,} so far, and at most the {n_subjects:,} subjects; got {events:,}."
        )
    # Above one, nothing is pending, and later subjects will have fewer events than these had.
    return max(seen.n_events, 1) / (events * n_enrolled / n_subjects)


def remainder_of(fitted: Fitted, n_subjects: int, effect: Any, maturity: float | None) -> Remainder:
    """Return what a forecast assumes of the rest of the trial, from `effect` as a user gives it.

    A hazard ratio is converted to minus its log.
    """
    remainder = Remainder(n_subjects, None, maturity or 1.0)
    if effect is None:
        return remainder
    effects = fitted.rule.read_effect(effect, "effect")
    if fitted.kind not in SCORED:
        return remainder._replace(effect=effects)
    if fitted.is_short_of_horizon:
        warn(
            "This look came before the horizon, so the design went by the hazards. effect is read as a "
            "hazard ratio, and not as a gain in the restricted mean."
        )
    if effects.min() <= 0:
        raise ValueError(
            "For log-rank tests, effect is a hazard ratio, so it must be positive; 1 is no effect."
        )
    return remainder._replace(effect=-np.log(effects), of_hazards=True)


def overall_power(
    fitted: Fitted, estimand: str, alternative: str, alpha: float, remainder: Remainder
) -> float:
    """Return the conditional power of the estimator's test, with these settings."""
    if fitted.rule.has_stopped:
        return 0.0
    estimator = AdaptiveATEEstimator(estimand=estimand, alternative=alternative)
    plan = replace(plan_estimator(estimator, fitted.rule, fitted.kind), alpha=alpha)
    return float(plan.power(fitted.rule.forecast(plan.estimand, remainder))[0])


def claim_plan(fitted: Fitted, closed_test: ClosedTest | None, alpha: float | None) -> ClosedPlan:
    """Return the plan of the `closed_test` template, or else of the design's default test at `alpha`."""
    if closed_test is None:
        test = default_test(fitted.rule)
        test.alpha = test.alpha if alpha is None else alpha
    else:
        test = template_of(closed_test, ClosedTest, "closed_test")
    if alpha is not None and alpha != test.alpha:
        raise ValueError(
            f"alpha={alpha!r} differs from closed_test's own {test.alpha!r}; give it once."
        )
    return plan_closed(test, fitted.rule, fitted.kind)


def claim_power(
    fitted: Fitted,
    plan: ClosedPlan,
    populations: Populations,
    wanted: list[int] | None,
    remainder: Remainder,
) -> float:
    """Return the conditional power of the `wanted` claims, or of any claim if that is None."""
    _check_comparison(fitted, plan.comparison)
    return fitted.rule.claim_power(plan, populations, wanted, remainder, fitted.tally)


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
