"""Candidates on their way into a trial: their checks, their chances and their blocks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binom

from skenrich._data.columns import (
    check_aligned,
    check_lengths,
    is_numeric,
    is_polars,
    read_ids,
    read_numbers,
)
from skenrich._data.frames import (
    as_candidates,
    column,
    column_names,
    describe_column,
    is_frame,
    select,
    take,
)
from skenrich._data.labels import clean_key, factorise, match_labels, parse_number
from skenrich._data.plain import digest
from skenrich._data.problems import listing, quiet, rows_of, warn
from skenrich._data.records import describe_table, record_digest, to_cells, to_records
from skenrich._data.subgroups import cross, has_labels, locate
from skenrich._data.trial import Covariates
from skenrich._design.unwrap import unwrap
from skenrich._enrolment.screening import check_unchanged, decide
from skenrich._running.dates import Clock
from skenrich._running.history import History, plain
from skenrich._store.decisions import Candidates, Decisions
from skenrich._store.trial_file import TrialTables
from skenrich._typing import Array
from skenrich.learners._borrowing import borrowers_in, require_usable

# Another system may go on randomising while a look is prepared, but not for a whole stage more.
_MOST_OVERRUN = 1.25
_IMPLAUSIBLE = 1e-5
_PROPENSITY_TOLERANCE = 0.01
_FEWEST_TO_TELL = 5
_LEAKS = ("treatment", "arm", "outcome", "event")


class Arrivals(NamedTuple):
    """Checked candidates, with the trial's columns in its order. A date is NaN if none was given."""

    X: Any
    ids: list[int | str]
    days: Array
    clock: Clock | None
    labels: Any  # of their rows, for the answer


def read_arrivals(
    history: History, X: Any, ids: Any, date: Any, *, needs_dates: bool = True
) -> Arrivals:
    """Anything that a look could not read must be refused now, while nobody has been enrolled by it."""
    template = history.template
    names = [] if template is None else column_names(template)
    if template is None and isinstance(X, dict) and not any(np.ndim(x) for x in X.values()):
        names = list(X)
    X = as_candidates(X, names)
    if is_polars(X):
        X = pd.DataFrame(to_cells(X), columns=X.columns).infer_objects()
    labels = X.index if is_frame(X) else None
    if ids is None:
        raise ValueError("A trial needs ids=, so that nobody is screened twice.")
    check_aligned(X=X, ids=ids, date=date)
    ids = read_ids([ids] if np.isscalar(ids) else ids, "ids")
    check_lengths(X=X, ids=ids)
    if len(ids):
        X = _like(X, template) if template is not None else _as_first(history, X, ids)
    if date is None and needs_dates and history.terms.endpoint == "survival":
        raise ValueError("A survival trial needs date=, on which each candidate is randomised.")
    clock, days = _read_entry_dates(history, date, len(ids))
    return Arrivals(X, ids, days, clock, labels)


def _as_first(history: History, X: Any, ids: list[int | str]) -> Any:
    names = column_names(X)
    for position, name in enumerate(names):
        is_named_so = str(name).casefold() in ("id", "date", *_LEAKS)
        if is_named_so or (len(ids) >= _FEWEST_TO_TELL and list(column(X, position)) == ids):
            raise ValueError(
                f"X has the column {name!r}, but must hold only what was known of a candidate before "
                "randomisation, without ids or dates. Leave it out, or rename it if it is such a covariate."
            )
    with quiet():  # a few candidates say nothing of a column as a whole
        Covariates(X).encoder()
        for learner in borrowers_in(history.terms.design, history.terms.analysis):
            require_usable(learner, Covariates(X))
    return X


def _like(X: Any, template: Any) -> Any:
    names = column_names(template)
    if set(column_names(X)) != set(names) or X.shape[1] != len(names):
        raise ValueError(
            f"The trial has the columns {listing(names, 30)}, but X has {listing(column_names(X), 30)}."
        )
    X = select(X, [column_names(X).index(name) for name in names])
    for position, name in enumerate(names):
        first = column(template, position)
        if is_numeric(first) and not pd.isna(first).all():
            read_numbers(column(X, position), describe_column(name))
    return X


def _read_entry_dates(history: History, date: Any, size: int) -> tuple[Clock | None, Array]:
    if date is None:
        return history.clock, np.full(size, np.nan)
    clock = history.clock or Clock.of(date)
    days = clock.read(date if np.ndim(date) else [date] * size, "date")
    check_lengths(X=np.empty(size), date=days)
    if np.isnan(days).any():
        raise ValueError(f"date is missing in {rows_of(np.isnan(days))}.")
    return clock, days


def candidates_of(history: History, arrivals: Arrivals) -> Candidates:
    """With their chances under the latest stage's design, and their blocks."""
    terms = history.terms
    X = arrivals.X
    size = len(arrivals.ids)
    keys = [_labels_in(X, terms.stratify_by, "stratify_by")] if terms.stratify_by else []
    if history.stage == 1:
        chances = np.ones(size), np.full(size, terms.propensity)
        keys += _first_subgroups(history, X)
    else:
        design = unwrap(history.design(history.stage - 1))
        features = design.features(X)
        chances = design.rule.enrolment(features)
        subgroups = design.rule.strata(features)
        keys += [] if subgroups is None else [subgroups.tolist()]
    strata = None
    if terms.block_size is not None:
        rows = list(zip(*keys, strict=True)) if keys else [()] * size
        numbers = {row: int(digest(row)[:12], 16) for row in set(rows)}
        strata = np.array([numbers[row] for row in rows])
    dates = [None if np.isnan(day) else day for day in arrivals.days.tolist()]
    return Candidates(X, arrivals.ids, *chances, strata, dates)


def _labels_in(X: Any, columns: Any, argument: str) -> list[str]:
    """For each row, a key that is the same however its labels were typed."""
    positions = locate(X, columns, argument)
    names = [column_names(X)[position] for position in positions]
    codes, _ = cross([column(X, position) for position in positions], names)
    _, first = np.unique(codes, return_index=True)
    keys = [record_digest(record) for record in to_records(take(select(X, positions), first))]
    return [keys[code] for code in codes.tolist()]


def _first_subgroups(history: History, X: Any) -> list[list[str]]:
    """Stage 1's, where the protocol says which columns they are. A label that it rules out is refused."""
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


def admit(tables: TrialTables, history: History, arrivals: Arrivals, is_new: Array) -> None:
    """Check that the trial can take these new candidates. The first ones fix its columns."""
    _check_same_dates(tables, history, arrivals, np.flatnonzero(~is_new))
    if not is_new.any():
        return
    history.require_enrolling()
    is_early = is_new & (arrivals.days < (-np.inf if history.opened is None else history.opened))
    if is_early.any():
        assert arrivals.clock is not None
        raise ValueError(
            f"Stage {history.stage} opened on {arrivals.clock.show(history.opened or 0)}, but the date is "
            f"earlier in {rows_of(is_early)}. Nothing in this call was recorded."
        )
    if history.template is None or history.clock != arrivals.clock:
        table = describe_table(take(arrivals.X, np.arange(1))) | {"index": [[0]]}
        columns = history.columns or {"table": plain(table)}
        has_dates = None if arrivals.clock is None else arrivals.clock.has_dates
        tables.add("columns", columns | {"has_dates": has_dates})


def _check_same_dates(
    tables: TrialTables, history: History, arrivals: Arrivals, rows: Array
) -> None:
    corrected = history.corrected_dates
    for row in rows[~np.isnan(arrivals.days[rows])]:
        key = str(arrivals.ids[row])
        first = tables.date_of(key)
        if first is not None and arrivals.days[row] not in (first, corrected.get(key)):
            assert arrivals.clock is not None
            raise ValueError(
                f"The id {arrivals.ids[row]!r} was enrolled on {arrivals.clock.show(first)}, and now has "
                "another date. Repeat the first, or mend it with Trial.correct. Nothing in this call "
                "was recorded."
            )


def screen(tables: TrialTables, history: History, arrivals: Arrivals) -> Decisions:
    """Accept and randomise, until the stage is full."""
    earlier = tables.lookup(map(str, arrivals.ids))
    is_new = np.array([str(id_) not in earlier for id_ in arrivals.ids])
    candidates = candidates_of(history, arrivals)
    admit(tables, history, arrivals, is_new)
    n_screened, n_enrolled = tables.counts()
    tables.terms = tables.terms._replace(n_subjects=max(history.size, n_enrolled))
    decisions = decide(tables, candidates)
    n_new = len({str(id_) for id_ in arrivals.ids} - set(earlier))
    n_waiting = n_new - (tables.counts()[0] - n_screened)
    if n_waiting:
        remedy = (
            " Screen them again after the look." if history.stage < len(history.terms.sizes) else ""
        )
        warn(
            f"Stage {history.stage} is full, so the last {n_waiting:,} new candidates were not "
            f"screened.{remedy}"
        )
    return decisions


def record(
    tables: TrialTables, history: History, arrivals: Arrivals, treated: Array, propensity: Any
) -> Decisions:
    """Enrol subjects who already have their arms."""
    ids = arrivals.ids
    keys = list(map(str, ids))
    if len(set(keys)) < len(keys):
        raise ValueError(
            f"ids has {listing(pd.Index(ids)[pd.Index(keys).duplicated()])} more than once."
        )
    earlier = tables.lookup(keys)
    check_unchanged(tables, arrivals.X, ids, np.arange(len(ids)), earlier)
    changed = [
        x
        for x, key, arm in zip(ids, keys, treated, strict=True)
        if key in earlier and earlier[key].treatment != arm
    ]
    if changed:
        raise ValueError(
            f"The id {listing(changed)} is already in the trial with another arm, or was declined. Nothing "
            "in this call was recorded."
        )
    is_new = np.array([key not in earlier for key in keys])
    candidates = candidates_of(history, arrivals)
    decisions = Decisions(
        candidates.acceptance.copy(), candidates.propensity.copy(), treated.astype(int)
    )
    for row in np.flatnonzero(~is_new):
        _, decisions.acceptance[row], decisions.propensity[row], _ = earlier[keys[row]]
    _check_chances(decisions, is_new, propensity, history.stage)
    admit(tables, history, arrivals, is_new)
    if is_new.any():
        n_enrolled = tables.counts()[1] + is_new.sum()
        if n_enrolled > _MOST_OVERRUN * history.size:
            raise ValueError(
                f"Stage {history.stage} is planned for {history.size:,} subjects, and these would make it "
                f"{n_enrolled:,}. Record each stage after the look that opens it."
            )
        new = np.flatnonzero(is_new)
        tables.append(candidates.take(new)._replace(strata=None), treated[new].astype(int))
        _check_balance(*tables.arms(), history.stage)
    return decisions


def _check_chances(decisions: Decisions, is_new: Array, propensity: Any, stage: int) -> None:
    is_barred = is_new & (decisions.acceptance == 0)
    if is_barred.any():
        raise ValueError(
            f"Stage {stage}'s design could not have accepted the subjects in {rows_of(is_barred)}. Nothing "
            "in this call was recorded."
        )
    if propensity is None:
        return
    given = read_numbers(
        propensity if np.ndim(propensity) else [propensity] * len(is_new), "propensity"
    )
    check_lengths(X=is_new, propensity=given)
    differs = ~(np.abs(given - decisions.propensity) <= _PROPENSITY_TOLERANCE)
    if differs.any():
        raise ValueError(
            f"propensity is {given[differs][0]:.3g} in {rows_of(differs)}, where the protocol and the design "
            f"have {decisions.propensity[differs][0]:.3g}."
        )


def _check_balance(n_subjects: int, n_treated: int, expected: float, stage: int) -> None:
    arms = binom(n_subjects, expected / n_subjects)
    if 2 * min(arms.cdf(n_treated), arms.sf(n_treated - 1)) < _IMPLAUSIBLE:
        raise ValueError(
            f"{n_treated:,} of Stage {stage}'s {n_subjects:,} subjects would be treated, where the "
            f"protocol's propensity gives about {expected:,.0f}. Check that the arms are not swapped, "
            "and record both arms together. Nothing in this call was recorded."
        )


def read_arms(values: Any, control: Any, treated: Any) -> Array:
    """1 or 0 for each subject. Both labels must be named, as a few subjects may all be in one arm."""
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
