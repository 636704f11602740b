"""Deciding on candidates, each of them once, against whichever log is kept."""

from typing import Any

import numpy as np

from skenrich._data.frames import take
from skenrich._data.problems import listing, warn
from skenrich._data.spellings import Spellings
from skenrich._stats.randomisation import draw_candidates
from skenrich._store.decisions import Candidates, Decisions, Earlier, MemoryLog, with_blocks
from skenrich._store.log_tables import LogTables
from skenrich._typing import Array


def decide(
    tables: LogTables | MemoryLog, candidates: Candidates, earlier: dict[str, Earlier] | None = None
) -> Decisions:
    """Decide on new ids, and repeat the `earlier` decisions, which by default are the log's."""
    ids = candidates.ids
    if not ids:
        return _decide_new(tables, candidates)
    first = dict[str, int]()
    source = np.array([first.setdefault(str(id_), row) for row, id_ in enumerate(ids)])
    earlier = tables.lookup(first) if earlier is None else earlier
    if not earlier and len(first) == len(ids):
        return _decide_new(tables, candidates)
    check_unchanged(tables, candidates.X, ids, source, earlier)
    decisions = Decisions.blank(len(ids))
    for key, (_, *values) in earlier.items():
        for column, value in zip(decisions, values, strict=True):
            column[first[key]] = value
    new = np.array([row for key, row in first.items() if key not in earlier], dtype=int)
    if len(new):
        for column, made in zip(decisions, _decide_new(tables, candidates.take(new)), strict=True):
            column[new] = made
    return Decisions(*(column[source] for column in decisions))


def _decide_new(tables: LogTables | MemoryLog, candidates: Candidates) -> Decisions:
    """Decide on candidates who are all new, and record those screened before the stage fills."""
    terms = tables.terms
    _, _, acceptance, propensity, strata, _ = candidates
    position, n_enrolled = tables.counts()
    n_screened = len(acceptance)
    accepted, treated = draw_candidates(terms.seed, position, acceptance, propensity, terms.stage)
    if terms.n_subjects is not None:
        places = terms.n_subjects - n_enrolled
        taken = accepted.nonzero()[0]
        if len(taken) >= places:
            n_screened = int(taken[places - 1]) + 1 if places else 0
            accepted[n_screened:] = False
    if strata is not None:
        treated = with_blocks(terms, treated, accepted, strata, propensity, tables.enrolled_in)
    treatment = (accepted & treated).view(np.int8) - (~accepted).view(np.int8)
    if n_screened == len(acceptance):
        tables.append(candidates, treatment)
    elif n_screened:
        tables.append(candidates.take(np.arange(n_screened)), treatment[:n_screened])
    return Decisions(acceptance, propensity, treatment)


class ScreenedIds:
    """The ids in a log, by which a sampler recognises a candidate whose id comes in another spelling."""

    def __init__(self) -> None:
        self._known = Spellings()
        self._n_read = 0

    def conform(self, tables: LogTables | MemoryLog, candidates: Candidates) -> Candidates:
        """Spell the ids as the log does. A near match is an error if its covariates are the same too."""
        if not candidates.ids:
            return candidates
        added = tables.ids_since(self._n_read)
        self._known.add(added)
        self._n_read += len(added)
        ids = self._known.conform(candidates.ids)
        rows = {str(id_): row for row, id_ in enumerate(ids)}
        new = [ids[row] for key, row in rows.items() if self._known.same(key) is None]
        pairs = self._known.near_matches(new)

        def digests(id_: int | str) -> list[str]:
            if str(id_) not in rows:
                return [tables.lookup([str(id_)])[str(id_)].digest]
            return tables.digests(take(candidates.X, np.array([rows[str(id_)]])))[0]

        for id_, other in pairs:
            if set(digests(id_)) & set(digests(other)):
                raise ValueError(
                    f"The id {id_!r} nearly matches {other!r}, and has the same covariates, so one "
                    "person would be randomised twice. Use one spelling or, for two people, ids that "
                    "differ more. Nothing in this call was recorded."
                )
        if pairs:
            warn(
                f"The id {pairs[0][0]!r} nearly matches {pairs[0][1]!r}, but has other covariates. They "
                "are screened as two people."
            )
        return candidates._replace(ids=ids)


def check_unchanged(
    tables: LogTables | MemoryLog,
    X: Any,
    ids: list[int | str],
    source: Array,
    earlier: dict[str, Earlier],
    advice: str = "A first decision stands; a different person needs a different id.",
) -> None:
    """Raise if an id comes back with other covariates, in this call or from an earlier one."""
    repeats = np.flatnonzero((np.bincount(source)[source] > 1) | [str(x) in earlier for x in ids])
    digests = {key: decision.digest for key, decision in earlier.items()}
    changed = []
    for row, spellings in zip(repeats, tables.digests(take(X, repeats)), strict=True):
        if digests.setdefault(str(ids[row]), spellings[0]) not in spellings:
            changed.append(ids[row])
    if changed:
        raise ValueError(
            f"The id {listing(changed)} was screened before with other covariates. {advice} Nothing "
            "in this call was recorded."
        )
