"""Notices for an older trial whose statistics have changed because a method was since corrected.

A trial of format 1 stored no statistics, so the old numbers cannot be compared or kept. Each
correction that applies to its data is shown as a departure. docs/upgrading.md describes them.
"""

from typing import Any

from skenrich._analysis.base import result_of
from skenrich._analysis.loss_drivers import first_stage_with_drivers
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import quiet
from skenrich._data.trial import read_trial
from skenrich._plan.results import EstimatorResult
from skenrich._running.follow_up import FollowUp
from skenrich._stats.small_cells import is_small


def corrected_methods(follow_up: FollowUp, analysis: Any) -> list[str]:
    """Return a departure for each corrected method that enters this analysis of an older trial."""
    history = follow_up.history
    if analysis is None or not history.is_from_version_1:
        return []
    result = result_of(analysis)
    plan = result.plan
    tally = result.record.tally
    methods = []

    stages = follow_up.data[: len(tally.stage_sizes)]
    X, y = follow_up.subjects.with_outcomes(stages, history.terms.horizon)
    with quiet():
        subjects = read_trial(X, read_outcomes(X, y))
    if first_stage_with_drivers(analysis, subjects) is not None:
        methods.append("the weighting for missing outcomes")

    if plan.comparison.is_hazard_ratio and plan.comparison.margin > 0 and plan.is_adjusted:
        methods.append("the adjustment of a hazard ratio at a margin")

    known = tally.known
    if isinstance(result, EstimatorResult) and not result.plan.stage_adjusted:
        known = known.sum(axis=0, keepdims=True)
    has_small_cell = (is_small(known).any(axis=2) & known.any(axis=2)).any()
    is_logrank = plan.comparison.is_hazard_ratio and history.terms.plan.closed is None
    if result.record.strata.labels and has_small_cell and not is_logrank:
        methods.append("the rule for a subgroup with fewer than five outcomes in an arm")

    forecasts = any(rules.forecasts for rules in history.terms.plan.rules)
    if forecasts and tally.stage_sizes[0] != history.terms.sizes[0]:
        methods.append("the conditional power after a Stage 1 of another size than planned")
    return [
        f"The trial was started with an earlier release of skenrich, and {method} has been corrected "
        "since. This analysis uses the corrected method, so its statistics may differ from those of "
        "that release, at the earlier looks too."
        for method in methods
    ]
