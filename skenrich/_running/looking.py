"""An interim analysis: from a trial's data at a date to its decision, next design and file entry."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skenrich._data.conduct import conducted
from skenrich._data.frames import take
from skenrich._data.labels import clean_key, keeping_spellings
from skenrich._data.plain import digest
from skenrich._data.problems import InsufficientDataError, listing, quiet, warn
from skenrich._design.base import adopt
from skenrich._design.unwrap import Unwrapped, unwrap
from skenrich._running.analyses import (
    CORRECTED,
    as_on_record,
    fit_analysis,
    statistics_entry,
    with_corrections,
)
from skenrich._running.borrowed import probe_borrowed
from skenrich._running.counts import count_lost, count_subjects
from skenrich._running.earlier_releases import corrected_methods
from skenrich._running.follow_up import FollowUp
from skenrich._running.history import History, StageData, plain
from skenrich._running.outcome import Look, Record
from skenrich._store.design import lock

_IF_TOO_FEW = (
    "The protocol is locked, so wait for more outcomes, mend a label with Trial.correct, or end the "
    "trial by finish with a reason."
)


@dataclass(frozen=True)
class Pending:
    """A look that is not yet on record.

    It holds only while the trial has the same entries and, if the look plans a stage, the same subjects.
    """

    follow_up: FollowUp
    design: Any  # the next stage's design; None if the look closes no stage
    n_tested: int
    decision: str
    last_size: int | None
    reason: str | None  # why the look came early
    is_by_test: bool = False  # whether a test stops the trial, and not the design
    analysis: Any = None
    moved: Sequence[str] = ()  # as departures, any stored statistics that could not be reproduced

    @property
    def history(self) -> History:
        """The trial's history as it stood when this look was made."""
        return self.follow_up.history

    @property
    def designer(self) -> Any:
        """The latest fitted designer: this look's, or else that of the look which opened the stage."""
        design = self.design or self.history.design(self.history.stage - 1)
        return unwrap(design).designer

    @property
    def id(self) -> str:
        """A digest that is equal for looks with the same history, date, data and reason."""
        data = self.follow_up.subjects.stored(self.follow_up.data, 1)
        return digest([self.history.entries, self.follow_up.date, data, self.reason])

    def design_after(self, n_stages: int) -> Any:
        """Return the design that was fitted on the first `n_stages` stages."""
        return self.history.design(n_stages) if n_stages <= len(self.history.plans) else self.design

    def test(self, follow_up: FollowUp, stages: list[StageData], statistics: Any = None) -> Any:
        """Fit the analysis to the stages that this look tests, with the design that was fitted on them."""
        design = self.design_after(self.n_tested)
        return fit_analysis(follow_up, stages[: self.n_tested], design, statistics=statistics)

    def tested(self) -> "Pending":
        """Return this look with its analysis fitted, keeping any statistics that are on record."""
        fit = partial(self.test, self.follow_up, self.follow_up.data)
        analysis, moved = as_on_record(self.history, fit)
        return replace(self, analysis=analysis, moved=moved)


def look_at(follow_up: FollowUp, reason: str | None) -> Look:
    """Run an interim analysis, and raise if none is due.

    A look is due when a stage before the last is full, or when a stage that the protocol tests has
    finished its follow-up. A `reason` closes a stage that is not full.
    """
    history = follow_up.history
    terms = history.terms
    stage = history.stage
    n_stages = len(terms.sizes)
    n_enrolled = len(follow_up.subjects.rows(stage))
    is_short = n_enrolled < history.size
    plans = stage < n_stages and (not is_short or (reason is not None and n_enrolled > 0))
    has_test_due = terms.tests_at_looks and follow_up.n_finished(stage - 1) > len(history.fixed)
    if plans and is_short and has_test_due:
        raise ValueError(
            f"reason would close Stage {stage} with {n_enrolled:,} of its {history.size:,} subjects, but "
            "an earlier stage is due for its test. Look and advance without a reason first."
        )
    n_tested = 0
    if terms.tests_at_looks:
        n_tested = follow_up.n_finished(stage if plans else stage - 1)
    if not plans and n_tested <= len(history.fixed):
        raise ValueError(_why_not_due(follow_up, n_enrolled))

    n_absent = follow_up.n_absent(stage)
    if n_absent and terms.endpoint == "survival":
        warn(f"{n_absent:,} subjects have no date in outcomes, so this look leaves them out.")
    try:
        design = fit_design(follow_up, stage) if plans else None
        pending = _decided(Pending(follow_up, design, n_tested, "continue", None, reason))
    except InsufficientDataError as error:
        raise InsufficientDataError(f"{error} {_IF_TOO_FEW}", error.reason) from None
    analysis = pending.analysis
    corrected, changes = with_corrections(follow_up, None if analysis is None else pending.test)
    departures = [*history.departures, *follow_up.confirmed, *pending.moved, *changes]
    departures += corrected_methods(follow_up, analysis)
    if reason is not None:
        departures.append(_describe_early(stage, n_enrolled, history.size, reason))
    next_size = 0
    if pending.decision == "continue":
        next_size = terms.sizes[stage - 1 + plans]
        if stage + plans == n_stages and pending.last_size is not None:
            next_size = pending.last_size
    cut_off = _shown(history, follow_up.date)
    shown = design or history.design(stage - 1)
    record = record_for(
        follow_up, unwrap(shown), cut_off, _notes(pending), departures, {CORRECTED: corrected}
    )
    record = record._replace(baseline=take(follow_up.subjects.X, follow_up.subjects.rows(1)))
    if not plans:
        record = record._replace(so_far=count_subjects(follow_up, unwrap(shown), follow_up.data))
    return Look(
        pending.decision, shown, analysis, corrected, next_size, departures, record, pending
    )


def _shown(history: History, day: float | None) -> Any:
    return None if day is None or history.clock is None else history.clock.show(day)


def fit_design(follow_up: FollowUp, n_stages: int) -> Any:
    """Fit the protocol's design to the first `n_stages` stages. The earlier looks must be on record."""
    history = follow_up.history
    design = clone(history.terms.design)
    if history.terms.plan.drops_populations:
        kept = unwrap(history.design(n_stages - 1)).designer.kept_ if history.plans else []
        unwrap(design).designer.set_params(kept=kept)
    stages = follow_up.data[:n_stages]
    with conducted(history.terms.conduct), keeping_spellings(history.is_from_version_1):
        return design.fit(*follow_up.subjects.with_outcomes(stages, history.terms.horizon))


def _decided(pending: Pending) -> Pending:
    """Test each newly finished stage in turn, up to the first that says to stop."""
    history = pending.history
    n_fixed = len(history.fixed)
    pending = replace(pending, last_size=history.looks[-1]["last_size"] if history.looks else None)
    for n_stages in range(n_fixed + 1, pending.n_tested + 1):
        pending = replace(pending, n_tested=n_stages).tested()
        if n_stages == len(history.terms.sizes) - 1 and history.terms.plan.can_grow:
            pending = replace(pending, last_size=_last_size(history, pending.analysis))
        if pending.analysis.decision_ != "continue":
            return replace(pending, decision=pending.analysis.decision_, is_by_test=True)
    if pending.analysis is None and n_fixed:
        with quiet():
            pending = pending.tested()
    if pending.design is not None and unwrap(pending.design).rule.has_stopped:
        return replace(pending, decision="futility")
    return pending


def _last_size(history: History, analysis: Any) -> int:
    """Return the last stage's size. It stays as planned where the test says to stop."""
    return int(analysis.next_stage_size_) or history.terms.sizes[-1]


def _why_not_due(follow_up: FollowUp, n_enrolled: int) -> str:
    history = follow_up.history
    stage = history.stage
    reasons = []
    if stage == len(history.terms.sizes):
        reasons.append(f"Stage {stage} is the last, which finish analyses")
    else:
        reasons.append(f"Stage {stage} has {n_enrolled:,} of its {history.size:,} subjects")
    n_fixed = len(history.fixed)
    if history.terms.tests_at_looks and n_fixed < stage - 1:
        reasons.append(f"Stage {n_fixed + 1} waits for {follow_up.stages[n_fixed].waits_for}")
    text = f"No look is due: {', and '.join(reasons)}."
    if history.looks and not n_enrolled:
        return f"{text} The look that opened Stage {stage} is already on record."
    if stage < len(history.terms.sizes):
        return f"{text} To close the stage short, say why with reason=."
    return text


def _notes(pending: Pending) -> list[str]:
    history = pending.history
    notes = []
    if pending.design is None:
        notes.append(
            f"This look tests a stage that has finished, and makes no new plan. Stage {history.stage} is "
            "already open. The plan, and any choice of population, are those of the look that opened it."
        )
    n_closed = history.stage - (pending.design is None)
    if (
        history.terms.tests_at_looks
        and pending.decision == "continue"
        and pending.n_tested < n_closed
    ):
        waits_for = pending.follow_up.stages[pending.n_tested].waits_for
        notes.append(
            f"Stage {pending.n_tested + 1} is not tested yet: it waits for {waits_for}. Look again then."
        )
    return notes


def _describe_early(stage: int, n_enrolled: int, size: int, reason: str) -> str:
    return (
        f"A look at Stage {stage}, with {n_enrolled:,} of its {size:,} subjects, has this on "
        f"record: {reason}"
    )


def record_for(
    follow_up: FollowUp,
    design: Unwrapped | None,
    cut_offs: Any,
    notes: list[str],
    departures: list[str],
    others: dict[str, Any],
) -> Record:
    """Gather what a report needs. Lost subjects are counted in the strata of `design`, if there is one.

    `others` holds the side analyses by title; any that is None is left out.
    """
    history = follow_up.history
    subjects = follow_up.subjects
    n_enrolled = np.bincount(subjects.stage, minlength=len(subjects.n_screened) + 1)[1:]
    others = {title: other for title, other in others.items() if other is not None}
    return Record(
        history.terms,
        history.locked["fingerprint"],
        cut_offs,
        subjects.n_screened,
        n_enrolled,
        notes,
        departures,
        others,
        follow_up.n_lost,
        history.clock is not None and history.clock.has_dates,
        None if design is None else count_lost(follow_up, design),
        (*history.terms.sizes[: history.stage - 1], history.size),
        len(history.in_error),
    )


def entry_for(pending: Pending, enrol: Any, go_on: bool, reason: str | None) -> dict[str, Any]:
    """Return the file's entry for a look, after applying anything that a committee overrules."""
    history = pending.history
    stage = history.stage
    subjects = pending.follow_up.subjects
    departures = [*pending.follow_up.confirmed, *pending.moved]
    if pending.reason is not None:
        departures.append(
            _describe_early(stage, len(subjects.rows(stage)), history.size, pending.reason)
        )
    chosen = _overruled(pending, enrol, go_on, reason)
    if reason is not None:
        what = [f"to enrol {listing(_as_list(enrol))}"] if enrol is not None else []
        what += ["to go on in spite of futility"] if pending.decision == "futility" else []
        departures.append(
            f"At the look after Stage {stage}, the committee chose {' and '.join(what)}: {reason}"
        )
    locked = None
    if chosen.design is not None:
        locked = lock(chosen.design, subjects.X)
    newly_fixed = pending.follow_up.data[len(history.fixed) : pending.n_tested]
    return {
        "id": pending.id,
        "date": pending.follow_up.date,
        "advised": pending.decision,
        "decision": chosen.decision,
        "choice": plain([None if enrol is None else _as_list(enrol), reason]),
        "design": locked,
        "n_tested": pending.n_tested,
        "by_test": pending.is_by_test,
        "fixed": subjects.stored(newly_fixed, len(history.fixed) + 1),
        "seen": subjects.stored(pending.follow_up.data[pending.n_tested :], pending.n_tested + 1),
        "last_size": chosen.last_size,
        "borrowed": probe_borrowed(history, subjects),
        "answered": list(pending.follow_up.answered),
        "departures": departures,
    } | statistics_entry(pending.analysis)


def _overruled(pending: Pending, enrol: Any, go_on: bool, reason: str | None) -> Pending:
    """Return the look with a committee's choice: to `enrol` other populations, or `go_on` past futility."""
    if enrol is None and not go_on:
        if reason is not None:
            raise ValueError(
                "reason goes with a choice of the committee's: give enrol=, or go_on=True after futility."
            )
        return pending
    if reason is None:
        raise ValueError("A committee's own choice needs its reason=, which goes on record.")
    if pending.decision == "efficacy" or (enrol is None and pending.decision != "futility"):
        raise ValueError(
            f"The decision is {pending.decision!r}. A committee may overrule the choice of population, or a "
            "stop for futility."
        )
    chosen = replace(pending, decision="continue")
    if enrol is not None:
        chosen = replace(chosen, design=_enrolling(pending.design, _as_list(enrol)))
    if chosen.design is not None and unwrap(chosen.design).rule.has_stopped:
        raise ValueError("The design kept no population, so say which to go on with, by enrol=.")
    history = pending.history
    if (
        enrol is not None
        and history.terms.plan.can_grow
        and pending.n_tested == len(history.terms.sizes) - 1
    ):
        with quiet():
            chosen = replace(chosen, last_size=_last_size(history, chosen.tested().analysis))
    return chosen


def _enrolling(design: Any, names: list[Any]) -> Any:
    """Return a copy of the fitted design that keeps the populations in `names`."""
    if design is None:
        raise ValueError(
            "This look closes no stage, so it has no choice of population to overrule."
        )
    choices = {str(name): name for name in unwrap(design).rule.choices}
    if not choices:
        raise ValueError(
            "This design has no family of named populations, so enrol has nothing to choose from."
        )
    wanted = [str(clean_key(name)) for name in names]
    if not wanted or not set(wanted) <= set(choices):
        raise ValueError(
            f"enrol must name populations among {listing(choices.values())}; got {names}."
        )
    design = copy.deepcopy(design)
    unwrapped = unwrap(design)
    fitted = unwrapped.fitted
    rule = fitted.rule.overruled([choices[name] for name in wanted])
    adopt(unwrapped.designer, replace(fitted, rule=rule, locked=None))
    return design


def _as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list) else [names]
