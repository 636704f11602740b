"""A trial's final analysis: at its planned end, or after a stop."""

from functools import partial
from typing import Any

from skenrich._analysis.base import design_of
from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.problems import InsufficientDataError, quiet, warn
from skenrich._protocol.terms import Terms
from skenrich._running.analyses import (
    CORRECTED,
    as_on_record,
    fit_analysis,
    statistics_entry,
    with_corrections,
)
from skenrich._running.counts import count_all_follow_up
from skenrich._running.earlier_releases import corrected_methods
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import StageData
from skenrich._running.looking import fit_design, record_for
from skenrich._running.outcome import Result
from skenrich._running.overrun import Overrun, with_overrun
from skenrich.confirmatory._closed_test import ClosedTest

# A stage may end with this share of its subjects unaccounted for. More is an export that came too soon.
_MOST_ABSENT = 0.1
_OVERRUN = "With the overrun"


def finish(follow_up: FollowUp, reason: str | None) -> tuple[Result, dict[str, Any]]:
    """Run the final analysis, and return its result with the file's entry that fixes its data.

    A trial that has already finished keeps the entry that it has.
    """
    history = follow_up.history
    data = follow_up.data
    entry = history.end
    departures = list(history.departures)
    if entry is None:
        n_wanted = _stages_wanted(follow_up, reason)
        own = [*follow_up.confirmed, *_shortfalls(follow_up, n_wanted, reason)]
        n_used, analysis, moved, left_out = _as_many_as_can_be(follow_up, n_wanted, reason)
        n_fixed = len(history.fixed)
        entry = statistics_entry(analysis) | {
            "date": follow_up.date,
            "n_used": n_used,
            "answered": list(follow_up.answered),
            "fixed": follow_up.subjects.stored(data[n_fixed:n_used], n_fixed + 1),
            "departures": own + left_out,
        }
        departures += entry["departures"]
    else:
        n_used = entry["n_used"]
        analysis, moved = _primary(follow_up, n_used) if n_used else (None, [])
    corrected, changes = with_corrections(
        follow_up, (lambda own, stages: _analyse(own, stages[:n_used])) if n_used else None
    )
    departures += [*moved, *changes, *corrected_methods(follow_up, analysis)]
    departures = list(dict.fromkeys(departures))
    with quiet():
        overrun = Overrun()
        if history.stop is not None:
            pooled = partial(_analyse_pooled, follow_up.aside("also counts the overrun"))
            overrun = with_overrun(follow_up, analysis, n_used, pooled)
    cut_offs = None
    if history.clock is not None and history.terms.endpoint == "survival":
        cut_offs = {
            k: history.clock.show(stage.end or 0) for k, stage in enumerate(data[:n_used], start=1)
        }
    design = None if analysis is None else design_of(analysis)
    others = {_OVERRUN: overrun.analysis, CORRECTED: corrected}
    record = record_for(follow_up, design, cut_offs, [], departures, others)
    record = record._replace(overrun_note=overrun.note)
    if design is not None:
        record = record._replace(all_follow_up=count_all_follow_up(follow_up, design, n_used))
    return Result(analysis, overrun.analysis, corrected, departures, record), entry


def _stages_wanted(follow_up: FollowUp, reason: str | None) -> int:
    """Return how many stages to analyse: up to one whose test stopped the trial, or else all so far."""
    history = follow_up.history
    stop = history.stop
    if stop is not None:
        return int(stop["n_tested"]) if stop["by_test"] else history.stage
    if history.stage < len(history.terms.sizes) and reason is None:
        raise ValueError(
            f"The trial is in Stage {history.stage} of {len(history.terms.sizes)}, and no look has "
            "stopped it. Use look and advance. To end it for a reason outside its results, give reason=."
        )
    return len(follow_up.stages)


def _as_many_as_can_be(
    follow_up: FollowUp, n_wanted: int, reason: str | None
) -> tuple[int, Any, list[str], list[str]]:
    """Analyse as many of the first `n_wanted` stages as the data allow; fewer need a `reason`.

    Return the number of stages analysed, the analysis, any departure for stored statistics that could not
    be reproduced, and a departure for each stage that was left out.
    """
    left_out: list[str] = []
    for n_stages in range(n_wanted, _fewest_stages(follow_up.history.terms) - 1, -1):
        try:
            return n_stages, *_primary(follow_up, n_stages), left_out
        except InsufficientDataError as error:
            if reason is None:
                remedy = "To end the trial without its last stage, say why with reason=."
                raise InsufficientDataError(f"{error} {remedy}", error.reason) from None
            left_out.append(f"Stage {n_stages} is left out of the analysis: {error}")
    return 0, None, [], left_out


def _fewest_stages(terms: Terms) -> int:
    """Return the fewest stages that the protocol's analysis can be fitted to.

    A closed test with no interim analysis needs every planned stage.
    """
    if isinstance(terms.analysis, AdaptiveATEEstimator):
        return 2
    has_looks = terms.tests_at_looks or terms.plan.drops_populations
    if isinstance(terms.analysis, ClosedTest) and not has_looks:
        return len(terms.sizes)
    return 1


def _design_after(follow_up: FollowUp, n_stages: int) -> Any:
    """Return the design for the first `n_stages` stages: from the record, or fitted now if it has none."""
    if n_stages <= len(follow_up.history.plans):
        return follow_up.history.design(n_stages)
    try:
        return fit_design(follow_up, n_stages)
    except ValueError as error:  # as when a subgroup that the protocol names has no subject yet
        raise InsufficientDataError(str(error)) from error


def _shortfalls(follow_up: FollowUp, n_used: int, reason: str | None) -> list[str]:
    """Return how the trial's end departs from the plan, and raise if it is early without a `reason`."""
    history = follow_up.history
    terms = history.terms
    faults = []
    n_enrolled = len(follow_up.subjects.rows(history.stage))
    if history.stop is None and history.stage < len(terms.sizes):
        faults.append(f"it is in Stage {history.stage} of {len(terms.sizes)}")
    if history.stop is None and n_enrolled < history.size:
        faults.append(f"Stage {history.stage} has {n_enrolled:,} of its {history.size:,} subjects")
    n_fixed = len(history.fixed)
    has_test_due = terms.tests_at_looks and follow_up.n_finished(n_used - 1) > n_fixed
    if history.stop is None and has_test_due:
        faults.append(f"Stage {n_fixed + 1} is due for its own test, by look and advance")
    elif history.stop is None and terms.plan.can_grow and n_fixed < n_used - 1:
        faults.append("no look has yet re-estimated the last stage's size")
    departures = []
    # After a design has kept no population, follow-up matters only if a claim can still come.
    must_wait = history.stop is None or any(
        x.boundary.efficacy is not None for x in terms.plan.rules
    )
    for number in range(n_fixed + 1, n_used + 1):
        stage = follow_up.stages[number - 1]
        if not stage.waits_for:
            continue
        if must_wait and (stage.is_running or stage.share_absent > _MOST_ABSENT):
            faults.append(f"Stage {number} waits for {stage.waits_for}")
        else:
            departures.append(f"Stage {number} was analysed while it waited for {stage.waits_for}.")
            warn(departures[-1])
    if faults and reason is None:
        raise ValueError(
            f"The trial cannot finish yet: {'; '.join(faults)}. To end it so, say why with reason=."
        )
    if faults:
        departures.append(f"The trial was ended although {'; '.join(faults)}: {reason}")
    elif reason is not None:
        departures.append(f"The final analysis has this on record: {reason}")
    return departures


def _primary(follow_up: FollowUp, n_stages: int) -> tuple[Any, list[str]]:
    """Return the primary analysis of `n_stages` stages, and a departure if stored statistics differ."""
    fit = partial(_analyse, follow_up, follow_up.data[:n_stages], None)
    return as_on_record(follow_up.history, fit)


def _analyse(
    follow_up: FollowUp,
    stages: list[StageData],
    counted_in: int | None = None,
    statistics: Any = None,
) -> Any:
    """Fit the final analysis to `stages`, pooling any after Stage `counted_in` into that stage."""
    history = follow_up.history
    terms = history.terms
    n_stages = counted_in or len(stages)
    n_seen = min(n_stages, len(terms.sizes) - 1)
    if isinstance(terms.analysis, AdaptiveATEEstimator):
        n_seen = n_stages - 1
    earlier = {}
    if isinstance(terms.analysis, ClosedTest):
        earlier["earlier_designs"] = [history.design(k) for k in range(1, n_seen)]
    design = _design_after(follow_up, n_seen)
    return fit_analysis(
        follow_up,
        stages,
        design,
        has_ended=True,
        counted_in=counted_in,
        statistics=statistics,
        **earlier,
    )


def _analyse_pooled(follow_up: FollowUp, n_stages: int, counted_in: int) -> Any:
    """Analyse the first `n_stages` stages, pooling any after Stage `counted_in` into that stage."""
    return _analyse(follow_up, follow_up.data[:n_stages], counted_in)
