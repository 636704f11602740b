"""Entering candidates into a trial: their acceptance, their randomisation blocks and their arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from skenrich._data.columns import read_numbers
from skenrich._data.frames import column, column_names, select, take
from skenrich._data.labels import clean_key, factorise, match_labels, parse_number
from skenrich._data.plain import digest
from skenrich._data.problems import listing, rows_of, warn
from skenrich._data.records import gaps_in, record_digest, to_records
from skenrich._data.subgroups import cross, has_labels, locate
from skenrich._design.unwrap import unwrap
from skenrich._enrolment.screening import check_unchanged, decide
from skenrich._running.admission import Admission
from skenrich._running.arrivals import Arrivals
from skenrich._running.history import History
from skenrich._store.decisions import Candidates, Decisions, Earlier
from skenrich._store.trial_file import TrialTables
from skenrich._typing import Array

# Another system may go on randomising while a look is prepared, but not for a whole stage more.
_MOST_OVERRUN = 1.25
_IMPLAUSIBLE = 1e-5
_PROPENSITY_TOLERANCE = 0.01
_IF_IN_ERROR = (
    "Nothing in this call was recorded. To keep on file subjects who were randomised in error, say "
    "so with reason=."
)


def screen(admission: Admission, arrivals: Arrivals) -> Decisions:
    """Accept and randomise new candidates until the stage is full, and repeat earlier decisions."""
    tables = admission.tables
    earlier = _earlier_decisions(admission, arrivals)
    completed = _completed_since(tables, arrivals, earlier)
    if admission.history.n_closed == admission.history.stage:  # no second draw comes after the end
        earlier |= {key: _with_digest(earlier[key], arrivals, key) for key in completed}
        completed = {}
    is_new = np.array([key not in earlier or key in completed for key in arrivals.keys])
    decisions = Decisions.blank(len(is_new))
    if not is_new.all():
        known = arrivals.take(np.flatnonzero(~is_new))
        _check_same_dates(admission, known)
        for whole, own in zip(decisions, _repeated(tables, known, earlier), strict=True):
            whole[~is_new] = own
    if is_new.any():
        new = arrivals.take(np.flatnonzero(is_new))
        for whole, own in zip(decisions, _decide(admission, new, earlier, completed), strict=True):
            whole[is_new] = own
    return decisions


def _decide(
    admission: Admission, new: Arrivals, earlier: dict[str, Earlier], completed: dict[str, float]
) -> Decisions:
    """Decide on new candidates, and on the `completed` ones, whose missing values have arrived."""
    tables = admission.tables
    admission.history.require_enrolling()
    admission.check(new)
    admission.check_opening(new)
    history = admission.history
    candidates = candidates_of(history, new)
    unmoved = _give_second_chances(candidates, completed)
    standing = {key: _with_digest(earlier[key], new, key) for key in unmoved}
    may_enter = candidates.acceptance > 0
    if history.stage == 1:  # which accepts everyone, so it is known who finds it full
        may_enter = ~pd.Index(new.keys).duplicated()
        may_enter &= may_enter.cumsum() <= history.size - tables.counts()[1]
    _rehearse(admission, new, may_enter)
    admission.settle()

    n_screened, n_enrolled = tables.counts()
    tables.terms = tables.terms._replace(n_subjects=max(history.size, n_enrolled))
    decisions = decide(tables, candidates, standing)
    n_decided = tables.counts()[0] - n_screened
    keys = [key for key in dict.fromkeys(new.keys) if key not in unmoved]
    again = [key for key in keys[:n_decided] if key in completed]
    text = f"The id {list_every(again)} had been declined with a value missing, and was screened again."
    if n_decided:
        admission.put_on_record([text] if again else [])
    if n_decided < len(keys):
        remedy = (
            " Screen them again after the look." if history.stage < len(history.terms.sizes) else ""
        )
        warn(
            f"Stage {history.stage} is full, so the last {len(keys) - n_decided:,} new candidates "
            f"were not screened.{remedy}"
        )
    return decisions


def _earlier_decisions(admission: Admission, arrivals: Arrivals) -> dict[str, Earlier]:
    """Return the latest decision on each known id, matching any covariates that the id has ever had."""
    history = admission.history
    earlier = admission.tables.lookup(arrivals.keys)
    for key in history.in_error.keys() & arrivals.keys:
        subject = history.in_error[key]
        earlier[key] = Earlier(record_digest(subject["record"]), 0, np.nan, subject["treatment"])
    known = arrivals.take(np.flatnonzero([key in earlier for key in arrivals.keys]))
    for key, given in zip(known.keys, map(record_digest, to_records(known.X)), strict=True):
        if given != earlier[key].digest:
            corrected = [x.records[key] for x in history.corrections if key in x.records]
            if given in [*admission.tables.screenings_of(key), *map(record_digest, corrected)]:
                earlier[key] = earlier[key]._replace(digest=given)
    return earlier


def _repeated(tables: TrialTables, known: Arrivals, earlier: dict[str, Earlier]) -> Decisions:
    """Return the earlier decisions on the `known` candidates, and raise if their covariates changed."""
    advice = (
        "If a subject's values were wrong or missing, use Trial.correct. A candidate who was declined "
        "stays declined, even on a wrong value. Only a different person gets a different id."
    )
    check_unchanged(tables, known.X, known.ids, np.arange(len(known.ids)), earlier, advice)
    return Decisions(*map(np.array, zip(*(earlier[key][1:] for key in known.keys), strict=True)))


def _completed_since(
    tables: TrialTables, arrivals: Arrivals, earlier: dict[str, Earlier]
) -> dict[str, float]:
    """Find the declined candidates who differ now only by values that were missing.

    Return, by id, the chance with which any of their screenings so far would have accepted them.
    """
    rows = [
        j for j, key in enumerate(arrivals.keys) if key in earlier and earlier[key].treatment < 0
    ]
    completed = {}
    for row, record in zip(rows, to_records(take(arrivals.X, np.array(rows, int))), strict=True):
        key = arrivals.keys[row]
        if record_digest(record) == earlier[key].digest:
            continue
        gaps = tables.gaps_of(key)
        # A file of version 1 does not say which values were missing, so each column is tried.
        for blanked in [gaps] if gaps else [[j, *gaps_in(record)] for j in range(len(record))]:
            then = [None if j in blanked else cell for j, cell in enumerate(record)]
            if record_digest(then) == earlier[key].digest:
                chances = np.array(list(tables.screenings_of(key).values()))
                completed[key] = float(1 - np.prod(1 - chances))
    return completed


def _give_second_chances(candidates: Candidates, completed: dict[str, float]) -> list[str]:
    """Set the chances of the `completed` candidates, and return the ids that get no second draw.

    If the earlier draws had the chance p and the design now gives q, the next has (q - p) / (1 - p), so
    that all of them together accept with the chance q. Where q is no greater than p, the missing value
    was not why the candidate was declined.
    """
    unmoved = []
    for row, key in enumerate(map(str, candidates.ids or [])):
        if key in completed:
            gain = candidates.acceptance[row] - completed[key]
            candidates.acceptance[row] = max(gain, 0) / (1 - completed[key])
            unmoved += [key] if gain <= 0 else []
    if unmoved:
        warn(
            f"The id {listing(unmoved)} stays declined: the value that was missing does not raise their "
            "chance of acceptance, so there is no second draw."
        )
    return unmoved


def _with_digest(decision: Earlier, arrivals: Arrivals, key: str) -> Earlier:
    """Return a decision that also stands for the covariates with which its id has now come."""
    (record,) = to_records(take(arrivals.X, np.array([arrivals.keys.index(key)])))
    return decision._replace(digest=record_digest(record))


def _rehearse(admission: Admission, arrivals: Arrivals, may_enter: Array) -> None:
    if may_enter.any():
        admission.rehearse(arrivals.take(np.flatnonzero(may_enter)), admission.tables.totals()[1])


def _check_same_dates(admission: Admission, known: Arrivals) -> None:
    corrected = admission.history.corrected_dates
    for key, day in zip(known.keys, known.days, strict=True):
        first = None if np.isnan(day) else admission.tables.entry_of(key)[1]
        if first is not None and day not in (first, corrected.get(key)):
            assert known.clock is not None
            raise ValueError(
                f"The id {key!r} was enrolled on {known.clock.show(first)}, and now has another date. "
                "Repeat the first, or mend it with Trial.correct. Nothing in this call was recorded."
            )


def candidates_of(history: History, arrivals: Arrivals) -> Candidates:
    """Return the candidates with the latest stage's acceptance probabilities, propensities and strata."""
    terms = history.terms
    X = arrivals.X
    size = len(arrivals.ids)
    keys = [_labels_in(X, terms.stratify_by, "stratify_by")] if terms.stratify_by else []
    if history.stage == 1:
        acceptance = np.ones(size)
        propensity = np.full(size, terms.propensity)
        keys += _first_subgroups(history, X)
    else:
        design = unwrap(history.design(history.stage - 1))
        features = design.features(X)
        acceptance, propensity = map(np.array, design.rule.enrolment(features))
        subgroups = design.rule.strata(features)
        keys += [] if subgroups is None else [subgroups.tolist()]
    strata = None
    if terms.block_size is not None:
        rows = list(zip(*keys, strict=True)) if keys else [()] * size
        numbers = {row: int(digest(row)[:12], 16) for row in set(rows)}
        strata = np.array([numbers[row] for row in rows])
    dates = [None if np.isnan(day) else day for day in arrivals.days.tolist()]
    return Candidates(X, arrivals.ids, acceptance, propensity, strata, dates)


def _labels_in(X: Any, columns: Any, argument: str) -> list[str]:
    """Return a key for each row's labels in `columns`, which is the same however they were typed."""
    positions = locate(X, columns, argument)
    names = [column_names(X)[position] for position in positions]
    codes, _ = cross([column(X, position) for position in positions], names)
    _, first = np.unique(codes, return_index=True)
    keys = [record_digest(record) for record in to_records(take(select(X, positions), first))]
    return [keys[code] for code in codes.tolist()]


def _first_subgroups(history: History, X: Any) -> list[list[str]]:
    """Return each Stage 1 candidate's subgroup key, and refuse a label that the protocol rules out."""
    design = unwrap(history.terms.design)
    subgroup = design.blueprint.subgroup
    if subgroup is None or design.steps:
        return []
    keys = _labels_in(X, subgroup, "subgroup")
    prevalence = getattr(design.designer, "prevalence", None)
    if prevalence is not None and has_labels(prevalence):
        positions = locate(X, subgroup, "subgroup")
        _, labels = cross(
            [column(X, position) for position in positions], [subgroup] * len(positions)
        )
        known = [clean_key(label) for label, _ in prevalence.items()]
        unknown = [
            x for x, place in zip(labels, match_labels(labels, known), strict=True) if place is None
        ]
        if unknown:
            raise ValueError(
                f"The subgroup {listing(unknown)} is not one of the protocol's: {listing(known)}."
            )
    return [keys]


def record(
    admission: Admission, arrivals: Arrivals, arms: Array, propensity: Any, reason: str | None
) -> Decisions:
    """Enrol subjects whom another system randomised. A `reason` marks them as randomised in error."""
    tables = admission.tables
    require_distinct(arrivals)
    earlier = _earlier_decisions(admission, arrivals)
    if reason is not None:  # a site may have randomised a candidate who was declined
        earlier = {key: decision for key, decision in earlier.items() if decision.treatment >= 0}
    is_new = np.array([key not in earlier for key in arrivals.keys])
    decisions = Decisions(np.zeros(len(arms)), np.full(len(arms), np.nan), arms)
    if not is_new.all():
        known = arrivals.take(np.flatnonzero(~is_new))
        first = _repeated(tables, known, earlier)
        _require_same_arms(known, first.treatment, arms[~is_new])
        _check_same_dates(admission, known)
        decisions.acceptance[~is_new] = first.acceptance
        decisions.propensity[~is_new] = first.propensity
    if is_new.any():
        new = arrivals.take(np.flatnonzero(is_new))
        chances = _enter(admission, new, arms[is_new], reason)
        decisions.acceptance[is_new] = chances.acceptance
        decisions.propensity[is_new] = chances.propensity
    if propensity is not None:
        _check_propensity(arrivals, propensity, decisions.propensity)
    return decisions


def _enter(admission: Admission, new: Arrivals, arms: Array, reason: str | None) -> Decisions:
    """Enrol the new subjects whom the design allows, and file any others as randomised in error."""
    tables = admission.tables
    is_over = admission.history.n_closed == admission.history.stage
    if is_over and reason is None:
        try:
            admission.history.require_enrolling()
        except ValueError as error:
            raise ValueError(f"{error} {_IF_IN_ERROR}") from None
    admission.check(new)
    history = admission.history
    if reason is None:
        admission.check_opening(new)
        is_allowed = candidates_of(history, new).acceptance > 0
        _require_room(history, tables.counts()[1], new, is_allowed)
    else:
        is_allowed = np.array(
            [not is_over and could_enter(history, new, j) for j in range(len(arms))]
        )
    decisions = Decisions(np.zeros(len(arms)), np.full(len(arms), np.nan), arms)
    departures = []
    if is_allowed.any():
        _rehearse(admission, new, is_allowed)
        candidates = candidates_of(history, new.take(np.flatnonzero(is_allowed)))
        tables.append(candidates._replace(strata=None), arms[is_allowed])
        _check_balance(*tables.arms(), history.stage)
        decisions.acceptance[is_allowed] = candidates.acceptance
        decisions.propensity[is_allowed] = candidates.propensity
        if reason is not None:
            departures.append(
                f"The id {list_every(candidates.ids or [])} was randomised in error, and is analysed in "
                f"Stage {history.stage}, whose design could have accepted them: {reason}"
            )
    outside = new.take(np.flatnonzero(~is_allowed))
    in_error = [
        {"id": id_, "record": record, "date": None if np.isnan(day) else day}
        | {"stage": history.stage, "treatment": int(arm)}
        for id_, record, day, arm in zip(
            outside.ids, to_records(outside.X), outside.days, arms[~is_allowed], strict=True
        )
    ]
    if in_error:
        how = (
            "after enrolment had ended"
            if is_over
            else "from outside the populations being enrolled"
        )
        departures.append(
            f"The id {list_every(outside.ids)} was randomised in error, {how}, and is in no test: {reason}"
        )
    admission.put_on_record(departures, in_error)
    return decisions


def could_enter(history: History, arrivals: Arrivals, row: int) -> bool:
    """Say whether the latest stage's design could accept the candidate in this row."""
    try:
        return bool(candidates_of(history, arrivals.take(np.array([row]))).acceptance[0] > 0)
    except ValueError:  # the design has no plan for this subgroup
        return False


def _require_room(history: History, n_enrolled: int, new: Arrivals, is_allowed: Array) -> None:
    """Raise if the design could not have accepted a new subject, or the stage would be far too large."""
    if not is_allowed.all():
        barred = new.take(np.flatnonzero(~is_allowed)).ids
        raise ValueError(
            f"Stage {history.stage}'s design could not have accepted the id {listing(barred)}. "
            f"{_IF_IN_ERROR}"
        )
    if n_enrolled + len(new.ids) > _MOST_OVERRUN * history.size:
        raise ValueError(
            f"Stage {history.stage} is planned for {history.size:,} subjects, and these would make it "
            f"{n_enrolled + len(new.ids):,}. Record each stage after the look that opens it. "
            f"{_IF_IN_ERROR}"
        )


def require_distinct(arrivals: Arrivals) -> None:
    """Raise if an id has more than one row."""
    is_repeat = pd.Index(arrivals.keys).duplicated()
    if is_repeat.any():
        repeated = arrivals.take(np.flatnonzero(is_repeat)).ids
        raise ValueError(f"ids has {listing(repeated)} more than once.")


def _require_same_arms(known: Arrivals, first: Array, arms: Array) -> None:
    if (first < 0).any():
        declined = known.take(np.flatnonzero(first < 0)).ids
        raise ValueError(f"The id {listing(declined)} was declined by this trial. {_IF_IN_ERROR}")
    if (first != arms).any():
        changed = known.take(np.flatnonzero(first != arms)).ids
        raise ValueError(
            f"The id {listing(changed)} is already in the trial with another arm. Nothing in this call "
            "was recorded."
        )


def _check_propensity(arrivals: Arrivals, propensity: Any, planned: Array) -> None:
    """Raise if another system's propensities differ from the `planned` ones (NaN for subjects in error)."""
    if not np.ndim(propensity):
        propensity = np.where(arrivals.is_given, np.array(propensity, object), np.array(None))
    given = read_numbers(arrivals.own(propensity, "propensity"), "propensity")
    differs = ~(np.abs(given - planned) <= _PROPENSITY_TOLERANCE) & ~np.isnan(planned)
    if differs.any():
        raise ValueError(
            f"propensity is {given[differs][0]:.3g} in {rows_of(differs)}, where the protocol and the "
            f"design have {planned[differs][0]:.3g}."
        )


def _check_balance(n_subjects: int, n_treated: int, expected: float, stage: int) -> None:
    """Raise if a two-sided binomial test finds the number treated implausible, given the `expected`."""
    arms = binom(n_subjects, expected / n_subjects)
    if 2 * min(arms.cdf(n_treated), arms.sf(n_treated - 1)) < _IMPLAUSIBLE:
        raise ValueError(
            f"{n_treated:,} of Stage {stage}'s {n_subjects:,} subjects would be treated, where the "
            f"protocol's propensity gives about {expected:,.0f}. Check that the arms are not swapped, "
            "and record both arms together. Nothing in this call was recorded."
        )


def read_arms(values: Any, control: Any, treated: Any) -> Array:
    """Return each subject's arm, as 1 for treated or 0 for control.

    Other labels need both `control` and `treated`, since a call's few subjects may all share one arm.
    """
    if (control is None) != (treated is None):
        raise ValueError("Name the labels of both arms, with control= and treated=.")
    codes, labels = factorise(pd.Series(np.asarray(values, object).ravel()), "treatment")
    if (codes < 0).any():
        raise ValueError(f"treatment is missing in {rows_of(codes < 0)}.")
    if control is None:
        arms: list[Any] = [parse_number(label) for label in labels]
    else:
        arms = list(match_labels(labels, [clean_key(control), clean_key(treated)]))
    strays = [label for label, arm in zip(labels, arms, strict=True) if arm not in (0, 1)]
    if strays:
        raise ValueError(
            f"treatment has the label {listing(strays)}. It must be 1 or 0, or else one of the two that "
            "control= and treated= name."
        )
    return np.asarray(np.array(arms, int)[codes])


def list_every(ids: Sequence[int | str]) -> str:
    """List all the ids, without shortening the list, since a departure is a permanent record."""
    return listing(ids, len(ids))
