"""The stopping rules, applied to evidence. Real trials, both engines and the reports all use them.

Arrays are (look, batch) unless they say otherwise, and the final analysis counts as the last look.
"""

from typing import NamedTuple

import numpy as np

from skenrich._plan.claims_outlook import ClaimsOutlook, outlook_of
from skenrich._plan.evidence import TrialEvidence, is_claimed
from skenrich._plan.plan import AnalysisPlan
from skenrich._stats.evidence import pooled
from skenrich._stats.sequential import SequentialRules
from skenrich._typing import Array

# Where two tests disagree, the decision that comes later in this tuple prevails.
DECISIONS = ("continue", "not rejected", "futility", "efficacy")
CONTINUE, NOT_REJECTED, FUTILITY, EFFICACY = range(len(DECISIONS))


class SequentialPath(NamedTuple):
    """The group sequential test at each look. A crossing of the boundary stands at later looks."""

    statistics: Array
    powers: Array
    decisions: Array
    next_size: Array  # (batch,): the size of the next stage, if the trial goes on


class ClaimsPath(NamedTuple):
    """The closed test at each look. A claim stands at later looks."""

    claimed: Array  # (look, batch, population)
    decisions: Array
    outlook: ClaimsOutlook | None  # None without a rule for futility or re-estimation


class Evaluation(NamedTuple):
    """The decisions and estimates for a batch. `decisions` is (look, batch); other arrays are (batch,)."""

    decisions: Array
    last: Array  # the first look that does not say to continue, or else the latest
    rejected: Array
    estimate: Array | None  # of the overall effect, at the `last` look
    stderr: Array | None
    sequential: SequentialPath | None
    claims: ClaimsPath | None

    def at_last(self, values: Array) -> Array:
        """Return each trial's value at its `last` look, from `values` of shape (look, batch)."""
        return _at(values, self.last)


def evaluate(plan: AnalysisPlan, evidence: TrialEvidence) -> Evaluation:
    """Apply every stopping rule and test of the plan. A test may have seen only the first stages."""
    decisions = _undecided(plan, len(evidence.sizes), len(evidence.sizes[0]))
    if plan.futility is not None:
        for look, power in evidence.powers.items():
            decisions[look, power < plan.futility] = FUTILITY
    sequential = None if plan.sequential is None else _follow_sequential(plan, evidence)
    claims = None if plan.closed is None else _follow_claims(plan, evidence)
    for path in (sequential, claims):
        if path is not None:
            latest = np.minimum(np.arange(len(decisions)), len(path.decisions) - 1)
            np.maximum(decisions, path.decisions[latest], out=decisions)
    if plan.drops_populations:
        _stop_without_populations(decisions, evidence, claims)
    last = np.full(decisions.shape[1], len(decisions) - 1)
    for look in reversed(range(len(decisions) - 1)):
        last[decisions[look] != CONTINUE] = look

    estimate = None
    stderr = None
    rejected = np.zeros(len(last), bool)
    if plan.sequential is not None and sequential is not None:
        tested = np.minimum(last, len(sequential.decisions) - 1)
        has_ended = _at(decisions, last) != CONTINUE
        estimate, stderr = _estimate(plan.sequential.rules, evidence, tested, has_ended)
        rejected = _at(sequential.decisions, tested) == EFFICACY
    elif plan.estimator is not None and evidence.overall is not None:
        estimate = evidence.overall.estimate
        stderr = evidence.overall.stderr
        rejected = evidence.overall.pvalue <= plan.estimator.alpha
        if plan.drops_populations:
            rejected &= last == len(plan.sizes) - 1
    if claims is not None and plan.rejects_by_claims:
        rejected = is_claimed(_at(claims.claimed, np.minimum(last, len(claims.claimed) - 1)), None)
    return Evaluation(decisions, last, rejected, estimate, stderr, sequential, claims)


def _stop_without_populations(
    decisions: Array, evidence: TrialEvidence, claims: ClaimsPath | None
) -> None:
    """Stop, in place, each trial at a look that keeps no population.

    The stop is for efficacy if the trial has made a claim by then, and otherwise for futility.
    """
    for look, kept in evidence.kept.items():
        ending = np.full(len(kept), FUTILITY)
        if claims is not None:
            ending[claims.claimed[min(look, len(claims.claimed) - 1)].any(axis=1)] = EFFICACY
        decisions[look] = np.maximum(decisions[look], np.where(kept.any(axis=1), CONTINUE, ending))


def last_size(plan: AnalysisPlan, evidence: TrialEvidence) -> Array:
    """Return the last stage's re-estimated size, which a simulation needs before it draws that stage."""
    if plan.sequential is not None:
        return _follow_sequential(plan, evidence).next_size
    return outlook_of(plan, evidence).next_size


def _follow_sequential(plan: AnalysisPlan, evidence: TrialEvidence) -> SequentialPath:
    assert plan.sequential is not None
    rules = plan.sequential.rules
    stages = evidence.enrolled
    statistics = rules.statistics(stages)
    powers = np.full(statistics.shape, np.nan)
    next_size = np.full(statistics.shape[1], (*plan.sizes, 0)[len(stages)])
    for look, gain in evidence.gains.items():
        trend = rules.trend(stages[: look + 1], evidence.sizes, gain, sum(plan.sizes))
        drift = rules.drift(trend, sum(plan.sizes[look + 1 :]))
        powers[look] = rules.conditional_power(statistics[look], look, drift)
        if look + 1 == len(stages) == len(plan.sizes) - 1:
            next_size = rules.last_size(statistics[look], trend, plan.sizes[-1])
    decisions = _undecided(plan, *statistics.shape)
    if rules.can_give_up:
        for look in evidence.gains:
            decisions[look, rules.is_futile(look, statistics[look], powers[look])] = FUTILITY
    crossed = statistics >= rules.boundary.critical[: len(stages), None]
    decisions[np.logical_or.accumulate(crossed)] = EFFICACY
    return SequentialPath(statistics, powers, decisions, next_size)


def _follow_claims(plan: AnalysisPlan, evidence: TrialEvidence) -> ClaimsPath:
    """Return the closed test's claims and decision at each look.

    At the final analysis any claim is a success. A trial that has made a claim is never futile.
    """
    assert plan.closed is not None
    rules = plan.closed.rules
    claimed = plan.closed.procedure.claims(evidence.by_population)
    decisions = _undecided(plan, *claimed.shape[:2])
    outlook = outlook_of(plan, evidence) if rules.forecasts else None
    for look in range(len(claimed)):
        has_claim = claimed[look].any(axis=1)
        if look == len(plan.sizes) - 1:
            decisions[look, has_claim] = EFFICACY
            continue
        if outlook is not None and look in evidence.prospects:
            is_futile = rules.is_futile(look, outlook.statistics[look], outlook.powers[look])
            decisions[look, is_futile & ~has_claim] = FUTILITY
        if np.isfinite(rules.boundary.critical[look]):
            decisions[look, has_claim & _are_enough(plan, evidence, claimed[look], look)] = EFFICACY
    return ClaimsPath(claimed, decisions, outlook)


def _are_enough(plan: AnalysisPlan, evidence: TrialEvidence, claimed: Array, look: int) -> Array:
    """Return whether a look's claims are enough to stop each trial for efficacy.

    Under `stop_when="any"` they always are. Otherwise they must cover every stratum that the look's stage
    enrolled or, if the design drops populations, every stratum that the look keeps.
    """
    assert plan.closed is not None
    assert evidence.populations is not None
    if plan.closed.stop_when == "any":
        return np.ones(len(claimed), bool)
    members = np.array(evidence.populations.members)
    is_covered = claimed @ members
    are_enough = (is_covered | (evidence.counts[look] == 0)).all(axis=1)
    if plan.drops_populations and look in evidence.prospects:
        are_enough |= (is_covered | ~((evidence.prospects[look] > 0) @ members)).all(axis=1)
    return np.asarray(are_enough)


def _estimate(
    rules: SequentialRules, evidence: TrialEvidence, last: Array, has_ended: Array
) -> tuple[Array, Array]:
    """Return the estimate and its standard error at each trial's `last` look.

    The estimate is median-unbiased if the trial ended there, and is otherwise the pooled one.
    """
    estimate = np.empty(len(last))
    stderr = np.empty(len(last))
    for look in np.unique(last).tolist():
        rows = np.flatnonzero(last == look)
        stages = [stage.take(rows) for stage in evidence.enrolled[: look + 1]]
        plain, plain_stderr = pooled(stages, rules.boundary.fractions)
        estimate[rows] = plain[:, 0]
        stderr[rows] = plain_stderr[:, 0]
        if has_ended[rows].any():
            estimate[rows] = np.where(has_ended[rows], rules.estimate(stages), plain[:, 0])
    return estimate, stderr


def _undecided(plan: AnalysisPlan, n_looks: int, n_trials: int) -> Array:
    """Return the default decisions: "continue" at each interim look, and "not rejected" at the end."""
    decisions = np.full((n_looks, n_trials), CONTINUE, np.int8)
    decisions[len(plan.sizes) - 1 :] = NOT_REJECTED
    return decisions


def _at(values: Array, looks: Array) -> Array:
    return np.asarray(values[looks, np.arange(len(looks))])
