"""A rehearsal runs a protocol's looks and its final analysis on made-up outcomes.

A protocol is locked, so a fault that showed only at a look would strand the subjects who had been
randomised by then. A protocol is therefore rehearsed when its trial starts, with the real columns
before the first subject is randomised, and whenever candidates bring a new kind of value. No
rehearsal sees a real outcome, and nothing that it fits is kept.
"""

import warnings
from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.conduct import conducted
from skenrich._data.event_times import EventTimes
from skenrich._data.frames import take
from skenrich._data.labels import clean_key, spelt_number
from skenrich._data.outcomes import Outcomes
from skenrich._data.plain import to_plain
from skenrich._data.populations import BASELINE
from skenrich._data.problems import InsufficientDataError, quiet
from skenrich._data.records import table_of
from skenrich._data.spellings import subgroup_key
from skenrich._data.subgroups import has_labels, locate
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol
from skenrich._protocol.terms import Terms, terms_of
from skenrich._store.design import lock
from skenrich._typing import Array

# A rehearsal is tried first with at most this many subjects in a stage, for each subgroup.
_QUICK_SIZE = 50
_FEWEST_SUBGROUPS = 2
_CANDIDATES_PER_SUBJECT = 3
_SHARE_CENSORED = 0.1
_FEWEST_DISTINCT = 5
_N_VARIED = 200


class Cast(NamedTuple):
    """The covariates and subgroups from which a rehearsal's subjects are drawn."""

    template: Any  # one row, with the names and the types of the columns
    rows: list[list[Any]]  # rows of covariates, with None for a missing value
    subgroups: list[tuple[Any, ...]]  # the labels in the subgroup columns


def named_subgroups(terms: Terms) -> list[tuple[Any, ...]]:
    """Return the subgroups that the protocol's settings mention, each as a label for each column."""
    designer = unwrap(terms.design).designer
    subgroup = terms.blueprint.subgroup
    if subgroup is None:
        return []
    width = _n_columns(subgroup)
    prevalence = getattr(designer, "prevalence", None)
    family = getattr(designer, "populations", None)
    thresholds = getattr(designer, "thresholds", None)
    mentions = [family, getattr(terms.analysis, "populations", None)]
    if has_labels(prevalence):
        mentions.append(list(prevalence.keys()))  # type: ignore[union-attr]
    if isinstance(thresholds, Mapping):
        names = [x for own in thresholds.values() if isinstance(own, Mapping) for x in own]
        names += list(thresholds) if family is None else []
        mentions.append([x for x in names if not isinstance(family, Mapping) or x not in family])
    found = {subgroup_key(labels): labels for labels in _labels_in(mentions, width)}
    return list(found.values())


def _n_columns(subgroup: Any) -> int:
    """Return how many columns the setting `subgroup` names."""
    return len(subgroup) if pd.api.types.is_list_like(subgroup) else 1


def _labels_in(setting: Any, width: int) -> Iterator[tuple[Any, ...]]:
    """Yield the labels in a nested setting. A crossed subgroup has `width` of them together."""
    if not pd.api.types.is_list_like(setting):
        if width == 1 and setting is not None and setting != BASELINE:
            yield (clean_key(setting),)
        return
    parts = list(setting.values() if isinstance(setting, Mapping) else setting)
    is_flat = not any(pd.api.types.is_list_like(x) or x is None for x in parts)
    if width > 1 and is_flat and len(parts) == width:
        yield clean_key(tuple(parts))
        return
    for part in parts:
        yield from _labels_in(part, width)


def rehearse_at_start(protocol: TrialProtocol) -> None:
    """Raise if the protocol fails on made-up columns, both with and without other covariates."""
    terms = terms_of(protocol)
    settings = [terms.blueprint.subgroup, getattr(unwrap(terms.design).designer, "columns", None)]
    names = [x for own in settings if own is not None for x in np.array(own, object).ravel()]
    if not all(isinstance(name, str) for name in names):
        return  # positions say nothing until there are columns
    fault = None
    for others in (["made-up 1", "made-up 2"], []):
        if others or terms.blueprint.subgroup is not None:
            every = [*dict.fromkeys([*names, *others])]
            template = pd.DataFrame([[np.nan] * len(every)], columns=every, dtype=object)
            cast = Cast(template, [[0.5] * len(every)], [])
            found = first_fault(terms_of(protocol, has_covariates=bool(others)), cast, invents=True)
            if found is None:
                return
            fault = fault or found
    raise ValueError(describe_fault(fault, "made-up subjects")) from fault


def describe_fault(fault: Exception | None, subjects: str) -> str:
    """Say that a rehearsal on these `subjects` failed, and how."""
    cause = str(fault) if type(fault) is ValueError else f"{type(fault).__name__}: {fault}"
    return (
        f"The protocol was rehearsed on {subjects}, and failed as it would at a look or at the end. "
        f"{cause.strip().rstrip('.')}."
    )


def first_fault(terms: Terms, cast: Cast, *, invents: bool) -> Exception | None:
    """Rehearse, and return the error that stops the trial, if any.

    With `invents`, the cast is varied, as too few subjects have arrived to show each column's spread.
    """
    cast = cast._replace(subgroups=_all_subgroups(terms, cast.subgroups, invents))
    if invents:
        cast = cast._replace(rows=_varied(cast.rows))
    quick = _QUICK_SIZE * max(len(cast.subgroups), _FEWEST_SUBGROUPS)
    capped = tuple(min(size, quick) for size in terms.sizes)
    fault = _fault_at(terms, cast, capped)
    if isinstance(fault, InsufficientDataError):  # too few data must not hide a later fault
        fault = _fault_at(terms, cast, (quick,) * len(capped))
    elif fault is not None and capped != terms.sizes:  # a user's model may need more subjects
        fault = _fault_at(terms, cast, terms.sizes)
    # Too few outcomes come by chance, and say nothing of the protocol.
    return None if isinstance(fault, InsufficientDataError) else fault


def _fault_at(terms: Terms, cast: Cast, sizes: tuple[int, ...]) -> Exception | None:
    """Rehearse with these stage `sizes`, and return the error that is raised, if any."""
    try:
        # A library's warnings about made-up data would only puzzle the user.
        with quiet(), warnings.catch_warnings(action="ignore"), conducted(terms.conduct):
            _run(terms, cast, sizes)
    except Exception as error:  # a user's models can fail in any way
        return error
    return None


def _all_subgroups(
    terms: Terms, seen: list[tuple[Any, ...]], invents: bool
) -> list[tuple[Any, ...]]:
    """Return the subgroups `seen`, those the protocol names, and made-up ones for any more it needs."""
    subgroup = terms.blueprint.subgroup
    design = unwrap(terms.design)
    if subgroup is None or design.steps:
        return []
    keys = set(map(subgroup_key, seen))
    subgroups = seen + [x for x in named_subgroups(terms) if subgroup_key(x) not in keys]
    prevalence = getattr(design.designer, "prevalence", None)
    fewest = len(prevalence) if prevalence is not None else _FEWEST_SUBGROUPS if invents else 0
    width = _n_columns(subgroup)
    for number in range(len(subgroups), fewest):
        like = subgroups[0] if subgroups else ("made-up",) * width
        last = f"made-up {number}" if isinstance(like[-1], str) else 9000 + number
        subgroups.append((*like[:-1], last))
    return subgroups


def _varied(rows: list[list[Any]]) -> list[list[Any]]:
    """Return `rows` and many made-up ones, whose columns are drawn independently and have more values."""
    rng = np.random.default_rng(0)
    columns = []
    for cells in zip(*rows, strict=True):
        values = [cell for cell in dict.fromkeys(cells) if cell is not None] or [None]
        numbers = [x for x in values if isinstance(x, int | float) and not isinstance(x, bool)]
        if 0 < len(numbers) < _FEWEST_DISTINCT:
            values += [min(numbers) + step for step in range(1, 20)]
        elif len(values) == 1 and isinstance(values[0], str):
            values.append("made-up" if spelt_number(values[0]) is None else "1234")
        columns.append([values[place] for place in rng.integers(len(values), size=_N_VARIED)])
    return rows + list(map(list, zip(*columns, strict=True)))


def _run(terms: Terms, cast: Cast, sizes: tuple[int, ...]) -> None:
    """Enrol each stage by the design of the look before it, and analyse as a trial would."""
    rng = np.random.default_rng(0)
    pool = _candidates(terms, cast, _CANDIDATES_PER_SUBJECT * max(sizes))
    rows = np.arange(sizes[0])
    stage = np.ones(sizes[0], np.int8)
    propensity = np.full(sizes[0], terms.propensity)
    draws = rng.random((sum(sizes), 3))
    design = None
    for number in range(1, len(sizes) + 1):
        X = take(pool, rows)
        X = X.reset_index(drop=True) if isinstance(X, pd.DataFrame) else X
        y = _outcomes(terms, stage, propensity, draws[: len(rows)])
        has_ended = number == len(sizes)
        if not has_ended:
            design = clone(terms.design).fit(X, y)
            lock(design, X)
            has_ended = unwrap(design).rule.has_stopped
        if has_ended or terms.tests_at_looks:
            clone(terms.analysis).set_params(design=design).fit(X, y)
        if has_ended:
            return
        fitted = unwrap(design)
        acceptance, chance = fitted.rule.enrolment(fitted.features(pool))
        if not acceptance.any():
            return
        later = rng.choice(len(acceptance), sizes[number], p=acceptance / acceptance.sum())
        rows = np.concatenate([rows, later])
        stage = np.concatenate([stage, np.full(len(later), number + 1, np.int8)])
        propensity = np.concatenate([propensity, chance[later]])


def _candidates(terms: Terms, cast: Cast, size: int) -> Any:
    """Return `size` candidates, by repeating the cast's rows and sharing them equally among subgroups."""
    rows = [list(row) for row in islice(cycle(cast.rows), size)]
    if cast.subgroups:
        positions = locate(cast.template, terms.blueprint.subgroup, "subgroup")
        for row, labels in zip(rows, cycle(cast.subgroups)):
            for position, label in zip(positions, labels, strict=True):
                row[position] = label
    return table_of(cast.template, to_plain(rows, str))


def _outcomes(terms: Terms, stage: Array, propensity: Array, draws: Array) -> Array:
    """Turn uniform `draws`, of shape (subject, 3), into arms and outcomes with a clear benefit."""
    treated = draws[:, 0] < propensity
    is_favoured = treated == (terms.blueprint.direction > 0)
    outcome = -np.log1p(-draws[:, 1]) * np.where(is_favoured, 1.0, 0.6)
    times = None
    if terms.endpoint == "binary":
        outcome = 1.0 * (outcome > 0.5)
    elif terms.endpoint == "survival":
        outcome = outcome * (terms.horizon if np.isfinite(terms.horizon) else 1.0)
        is_event = (draws[:, 2] > _SHARE_CENSORED) & (outcome <= terms.horizon)
        outcome = np.minimum(outcome, terms.horizon)
        times = EventTimes(outcome, is_event, terms.horizon)
    return Outcomes(outcome, treated, stage, propensity, times=times).pack()
