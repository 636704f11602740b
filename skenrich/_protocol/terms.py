"""A protocol's settings, reconciled into the design and the analysis that every trial of it runs."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.conduct import Conduct
from skenrich._data.kinds import HAZARDS, RESTRICTED_MEAN
from skenrich._data.plain import describe_object
from skenrich._data.settings import (
    MAX_BLOCK_SIZE,
    check_choice,
    check_count,
    check_number,
    refuse_settings,
)
from skenrich._design.unwrap import unwrap
from skenrich._plan.mode import Blueprint
from skenrich._plan.plan import AnalysisPlan, side_of
from skenrich._plan.resolve import plan_closed, plan_estimator, plan_sequential
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._sequential_test import SequentialTest, refuse_looks
from skenrich.learners._borrowing import BorrowingLearner, borrowers_in, earlier_trial
from skenrich.learners._earlier_trial import require_outcome_kind
from skenrich.learners._regression import RIDGE
from skenrich.learners._seeding import seeded

ENDPOINTS = ("continuous", "binary", "survival")
Analysis = AdaptiveATEEstimator | ClosedTest | SequentialTest


@dataclass(frozen=True)
class Terms:
    """A protocol's reconciled settings.

    `design` and `analysis` are seeded copies of the user's, which agree with each other and with the
    other fields.
    """

    design: Any
    analysis: Analysis
    plan: AnalysisPlan
    endpoint: str
    horizon: float  # infinite unless the effect is a restricted mean
    event_share: float | None  # follow each stage until this share of subjects has had an event
    alpha: float
    propensity: float
    block_size: int | None
    stratify_by: list[Any]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The planned number of subjects in each stage."""
        return self.plan.sizes

    @property
    def kind(self) -> str:
        """The outcome's kind: `HAZARDS`, `RESTRICTED_MEAN`, or "" unless the endpoint is survival."""
        return _kind(self.endpoint, self.horizon)

    @property
    def blueprint(self) -> Blueprint:
        """The design's checked settings."""
        return unwrap(self.design).blueprint

    @property
    def tests_at_looks(self) -> bool:
        """Whether a finished stage is tested before the end."""
        return any(rules.can_stop or rules.forecasts for rules in self.plan.rules)

    @property
    def conduct(self) -> Conduct:
        """What a running trial tells the designs and analyses that it fits."""
        return Conduct(self.sizes, self.event_share, self.alpha)

    def events_for(self, n_subjects: int) -> int:
        """Return the number of events that ends the follow-up of a stage with `n_subjects`."""
        return self.conduct.events_for(n_subjects)


def terms_of(protocol: Any, *, has_covariates: bool = True, n_subjects: int | None = None) -> Terms:
    """Check a protocol's settings against each other, and return them as `Terms`.

    `has_covariates` says whether X holds more than the subgroup columns. `n_subjects` overrides the
    protocol's size, for a sample size search.
    """
    if n_subjects is None:
        if protocol.n_subjects is None:
            raise ValueError("The protocol needs n_subjects. sample_size finds it.")
        n_subjects = check_count(protocol.n_subjects, "n_subjects", 2)
    endpoint = check_choice(protocol.endpoint, "endpoint", ENDPOINTS)
    alpha = check_number(protocol.alpha, "alpha", 0, 0.5)
    horizon, event_share = _follow_up(protocol, endpoint)
    kind = _kind(endpoint, horizon)
    design = _design(protocol.design, alpha)
    blueprint = unwrap(design).blueprint.for_outcome(kind, kind)
    sizes = blueprint.schedule.sizes(n_subjects)
    if min(sizes) < 1:
        raise ValueError(f"n_subjects={n_subjects} leaves a stage empty at the design's looks.")

    analysis = _analysis(protocol.analysis, design, endpoint, has_covariates)
    _adopt(analysis, "alpha", alpha, "analysis")
    if event_share is not None:
        _adopt(analysis, "events", round(event_share * n_subjects), "analysis")
    _check_analysis(analysis, unwrap(design).designer, blueprint, endpoint)
    _check_borrowing(design, analysis, endpoint)
    plan = _plan(analysis, blueprint, kind, sizes, alpha)
    block_size, stratify_by = _blocks(protocol, unwrap(design).designer, blueprint)
    propensity = check_number(protocol.propensity, "propensity", 0, 1)
    return Terms(
        design,
        analysis,
        plan,
        endpoint,
        horizon,
        event_share,
        alpha,
        propensity,
        block_size,
        stratify_by,
    )


def _kind(endpoint: str, horizon: float) -> str:
    if endpoint != "survival":
        return ""
    return HAZARDS if np.isinf(horizon) else RESTRICTED_MEAN


def _follow_up(protocol: Any, endpoint: str) -> tuple[float, float | None]:
    """Return the restricted mean's horizon (or infinity), and the share of subjects with events (or None)."""
    if endpoint != "survival":
        refuse_settings(protocol, {"events": None, "horizon": None}, 'unless endpoint="survival"')
        return np.inf, None
    if protocol.horizon is not None:
        refuse_settings(protocol, {"events": None}, "beside horizon, to which everyone is followed")
        return check_number(protocol.horizon, "horizon", 0), None
    if protocol.events is None:
        raise ValueError(
            "A survival protocol needs events=, the number for the final analysis, or horizon= for a "
            "restricted mean. Each stage's follow-up must end by a rule that no look can move."
        )
    events = check_number(protocol.events, "events", 0)
    if events < 1:
        return np.inf, events
    if protocol.n_subjects is None:
        raise ValueError("Without n_subjects, give events as a share of the subjects, below 1.")
    n_subjects = check_count(protocol.n_subjects, "n_subjects", 2)
    return np.inf, check_count(events, "events", 2, n_subjects - 1) / n_subjects


def _design(given: Any, alpha: float) -> Any:
    """Return a checked, unfitted copy of the design, seeded so that a repeated look gives the same plan."""
    unwrap(given)  # raises if this is not a design
    design = seeded(given, 0)
    unwrapped = unwrap(design)
    if unwrapped.is_fitted:
        raise ValueError("A protocol fits its design at each look, so it cannot take a frozen one.")
    designer = unwrapped.designer
    _adopt(designer, "alpha", alpha, "design")
    if designer.missing == "raise":  # outcomes are pending at most looks
        designer.set_params(missing="drop")
    if getattr(designer, "kept", None):
        raise ValueError(
            "kept records a real trial's looks, which a Trial does itself. Leave it out."
        )
    return design


def _adopt(part: Any, name: str, value: Any, role: str) -> None:
    """Set a parameter of the design or analysis to the protocol's value. Raise if it states another."""
    settings = part.get_params(deep=False)
    if name not in settings:
        return
    default = inspect.signature(type(part)).parameters[name].default
    if settings[name] not in (default, value):
        raise ValueError(
            f"The {role} has {name}={settings[name]!r}, but the protocol has {value!r}. State it once, "
            "on the protocol."
        )
    part.set_params(**{name: value})


def _analysis(given: Any, design: Any, endpoint: str, has_covariates: bool) -> Analysis:
    """Return a checked, seeded copy of the analysis, or of the recommended one if none is given."""
    if given is None:
        given = _recommended(design, endpoint, has_covariates)
    if not isinstance(given, Analysis):
        raise TypeError(
            "analysis must be one ClosedTest, SequentialTest or AdaptiveATEEstimator; got "
            f"{type(given).__name__}."
        )
    if given.design is not None:
        raise ValueError(
            "The analysis has a design of its own. Give the design once, to the protocol."
        )
    analysis: Analysis = clone(given)
    if analysis.random_state is None:
        analysis.set_params(random_state=0)
    if not isinstance(analysis.random_state, int | np.integer):
        raise ValueError(
            "The analysis's random_state must be a whole number, so that it repeats at every look."
        )
    if analysis.missing == "raise":  # once locked, a protocol cannot be told how to handle NaN
        weights = has_covariates and endpoint != "survival"
        analysis.set_params(missing="weight" if weights else "drop")
    if (
        getattr(analysis, "estimand", None) == "auto"
        and unwrap(design).blueprint.subgroup is not None
    ):
        analysis.set_params(estimand="enrolled")  # a protocol cannot have the "optimal" one
    return analysis


def _recommended(design: Any, endpoint: str, has_covariates: bool) -> Analysis:
    """Return the default analysis for this design and endpoint."""
    unwrapped = unwrap(design)
    blueprint = unwrapped.blueprint
    settings: dict[str, Any] = {"statistic": "score" if endpoint == "binary" else "wald"}
    if has_covariates and not blueprint.adjusts(None):
        settings["outcome_learner"] = RIDGE
    if blueprint.is_for_claims:
        scale = getattr(unwrapped.designer, "scale", "difference")
        return ClosedTest(scale="difference" if endpoint == "survival" else scale, **settings)
    if blueprint.subgroup is not None or not hasattr(unwrapped.designer, "cate_learner"):
        return AdaptiveATEEstimator(estimand="enrolled", **settings)
    learner = unwrapped.designer.cate_learner
    borrowing = learner if isinstance(learner, BorrowingLearner) else None
    return AdaptiveATEEstimator(estimand="weighted", cate_learner=borrowing, **settings)


def _check_analysis(analysis: Analysis, designer: Any, blueprint: Blueprint, endpoint: str) -> None:
    side = side_of(blueprint.direction)
    if getattr(analysis, "alternative", "auto") not in ("auto", side):
        raise ValueError(
            f"The analysis has alternative={analysis.alternative!r}, but a protocol's test is one-sided, "
            f'towards the design\'s greater_is_better={blueprint.direction > 0}. Leave it at "auto".'
        )
    family = getattr(analysis, "populations", None)
    has_two = blueprint.is_for_claims and blueprint.subgroup is not None and family is not None
    if has_two and describe_object(family) != describe_object(blueprint.populations):
        raise ValueError(
            "The analysis has other populations than the design chooses among. State the family "
            "once, on the design."
        )
    if endpoint != "binary" and (analysis.statistic == "score" or analysis.scale == "odds_ratio"):
        raise ValueError(
            f"The analysis has a setting for a binary outcome, but endpoint={endpoint!r}. Check statistic "
            "and scale."
        )
    if endpoint != "binary" and getattr(designer, "scale", None) == "odds_ratio":
        raise ValueError(f'The design has scale="odds_ratio", but endpoint={endpoint!r}.')
    if blueprint.drops_populations and isinstance(analysis, AdaptiveATEEstimator):
        raise ValueError(
            "This design can stop the trial, which AdaptiveATEEstimator cannot allow for. Use a "
            "ClosedTest, or leave analysis at None."
        )


def _check_borrowing(design: Any, analysis: Analysis, endpoint: str) -> None:
    """Refuse a `BorrowingLearner` that would fail at the first look, before the protocol is locked."""
    for learner in borrowers_in(design, analysis):
        if unwrap(design).steps:
            raise ValueError(
                "A pipeline's steps are fitted on the new trial, so a BorrowingLearner's evidence cannot "
                "pass through them. Leave the steps out: it takes raw frames, with text and gaps."
            )
        earlier = earlier_trial(learner)
        if earlier is not None:
            require_outcome_kind(earlier.subjects, endpoint)


def _plan(
    analysis: Analysis, blueprint: Blueprint, kind: str, sizes: tuple[int, ...], alpha: float
) -> AnalysisPlan:
    plan = AnalysisPlan(sizes, drops_populations=blueprint.drops_populations)
    if isinstance(analysis, ClosedTest):
        return replace(plan, closed=plan_closed(analysis, blueprint, kind))
    if isinstance(analysis, SequentialTest):
        refuse_looks(analysis)
        return replace(plan, sequential=plan_sequential(analysis, blueprint, kind))
    estimator = replace(
        plan_estimator(analysis, blueprint, kind), alpha=alpha, confidence=1 - 2 * alpha
    )
    blueprint.check_estimator(estimator)
    if estimator.estimand == "optimal":
        raise ValueError(
            'estimand="optimal" needs every Stage 1 outcome to be known at the look, which a protocol '
            'cannot promise. Give the analysis estimand="enrolled".'
        )
    return replace(plan, estimator=estimator)


def _blocks(protocol: Any, designer: Any, blueprint: Blueprint) -> tuple[int | None, list[Any]]:
    """Return the checked size of the permuted blocks (or None), and the columns to stratify by."""
    if protocol.block_size is None:
        refuse_settings(protocol, {"stratify_by": None}, "without block_size")
        return None, []
    if blueprint.subgroup is None and getattr(designer, "allocation", "fixed") != "fixed":
        raise ValueError(
            "block_size needs one chance of treatment in a stratum, which this tilt does not keep."
        )
    columns = protocol.stratify_by
    if columns is None:
        columns = []
    if not isinstance(columns, list | tuple):
        columns = [columns]
    return check_count(protocol.block_size, "block_size", 2, MAX_BLOCK_SIZE), list(columns)
