"""The conditional power that a closed test's rules for futility and sample size re-estimation read."""

from typing import NamedTuple

import numpy as np

from skenrich._plan.evidence import TrialEvidence
from skenrich._plan.plan import AnalysisPlan
from skenrich._stats.closure import ClosedProcedure
from skenrich._stats.combination import combine
from skenrich._stats.evidence import pooled
from skenrich._stats.sequential import Trend
from skenrich._typing import Array


class ClaimsOutlook(NamedTuple):
    """The best statistic and conditional power among the populations that go on.

    Both are (look, batch), and are NaN at a look that has no plan for the next stage.
    """

    statistics: Array  # the largest of the populations' own combined z statistics so far
    powers: Array
    next_size: Array  # (batch,): the size of the next stage, if the trial goes on


def outlook_of(plan: AnalysisPlan, evidence: TrialEvidence) -> ClaimsOutlook:
    """Return the best conditional power of a claim at each look, and the next stage's size.

    A population's conditional power is that of its least favourable intersection, under its current
    trend. It assumes that later stages test that population alone, and ignores any crossing of the
    boundary before the final analysis.
    """
    assert plan.closed is not None
    rules = plan.closed.rules
    closure = plan.closed.procedure
    assert isinstance(closure, ClosedProcedure)
    fractions = rules.boundary.fractions
    stages = evidence.by_population[: len(plan.sizes) - 1]
    own = combine([stage.pvalue(rules.null, rules.direction) for stage in stages], fractions)
    banked = closure.least_favourable(stages)
    statistics = np.full(own.shape[:2], np.nan)
    powers = np.full(own.shape[:2], np.nan)
    next_size = np.full(own.shape[1], (*plan.sizes, 0)[len(evidence.by_population)])
    for look, prospect in evidence.prospects.items():
        so_far = list(zip(stages[: look + 1], evidence.worth, strict=False))
        # A population's variance per subject of its own, rescaled to one per subject to be enrolled.
        squares = sum((worth * stage.stderr) ** 2 for stage, worth in so_far)
        variance = squares / np.maximum(sum(worth for _, worth in so_far) * prospect, 1e-100)
        trend = Trend(pooled(stages[: look + 1], fractions)[0], np.maximum(variance, 1e-300))
        drift = rules.drift(trend, sum(plan.sizes[look + 1 :]))
        is_open = (prospect > 0) & np.isfinite(banked[look])
        power = np.where(is_open, rules.conditional_power(banked[look], look, drift), 0)
        statistics[look] = np.where(is_open, own[look], -np.inf).max(axis=1)
        powers[look] = power.max(axis=1)
        if look + 1 == len(evidence.by_population) == len(plan.sizes) - 1:
            best = np.arange(len(power)), power.argmax(axis=1)
            leading = Trend(
                np.nan_to_num(trend.effect[best]), np.nan_to_num(trend.variance[best], nan=1)
            )
            statistic = np.where(is_open[best], banked[look][best], 0)
            enlarged = rules.last_size(statistic, leading, plan.sizes[-1])
            next_size = np.where(is_open[best], enlarged, next_size)
    return ClaimsOutlook(statistics, powers, next_size)
