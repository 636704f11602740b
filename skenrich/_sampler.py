"""Stage 2 enrolment."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import check_aligned, check_lengths, read_ids
from skenrich._data.frames import as_candidates, take
from skenrich._data.problems import listing
from skenrich._data.records import record_digest, to_records
from skenrich._data.settings import check_count, entropy
from skenrich._randomisation import block_arms, candidate_uniforms
from skenrich._store.decisions import Candidates, Decisions, Earlier, MemoryLog, Terms
from skenrich._store.log import Book, FileLog
from skenrich._typing import Array, Seed
from skenrich._unwrap import unwrap_fitted


class TiltSampler:
    """Screen Stage 2 candidates by acceptance-rejection, and randomise those who are accepted.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The fitted design, for subgroups or a tilt.
    n_subjects : int, optional
        The size of Stage 2. Later candidates are not accepted, and do not count as screened.
    log : str or path-like, optional
        An SQLite file that keeps every decision, made if absent. Enrolment resumes from it, and
        several processes may share it. It also keeps `n_subjects`, `block_size` and the seed, so
        these may be left out when resuming.
    block_size : int, optional
        Subgroup designs only. Randomise in permuted blocks of this size within each subgroup. By
        default each subject is randomised independently.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same decisions, however the candidates are batched. Whoever knows
        it can foresee them, so in a real trial leave it out and let the log keep its own.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner, TiltSampler
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(random_state=0).fit(*make_trial(400, random_state=0))
    >>> candidates, _ = make_trial(1000, random_state=1)
    >>> sampler = TiltSampler(design, n_subjects=100, random_state=7)
    >>> decisions = sampler.screen(candidates)
    >>> int(decisions["accepted"].sum()), sampler.n_enrolled_
    (100, 100)
    """

    def __init__(
        self,
        design: Any,
        *,
        n_subjects: int | None = None,
        log: str | os.PathLike[str] | None = None,
        block_size: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self._design = unwrap_fitted(design, "TiltSampler").snapshot()
        designer = self._design.designer
        n_subjects = None if n_subjects is None else check_count(n_subjects, "n_subjects")
        block_size = None if block_size is None else check_count(block_size, "block_size", 2)
        if block_size is not None and not hasattr(designer, "subgroups_"):
            raise ValueError(
                "block_size needs a subgroup design: a tilt has no strata to block in."
            )
        self._log: MemoryLog | FileLog
        if log is None:
            self._log = MemoryLog(Terms(entropy(random_state), n_subjects, block_size))
        else:
            identity = {
                "fingerprint": designer.fingerprint_,
                "greater_is_better": designer._rule.direction > 0,
                "columns": self._design.raw_columns,
            }
            seed = None if random_state is None else entropy(random_state)
            asked = {"random_state": seed, "n_subjects": n_subjects, "block_size": block_size}
            self._log = FileLog(Path(log), identity, asked)

    def __repr__(self) -> str:
        log = str(self._log.path) if isinstance(self._log, FileLog) else None
        return (
            f"TiltSampler(design={self._design.designer.fingerprint_!r}, "
            f"n_subjects={self._log.terms.n_subjects}, log={log!r})"
        )

    @property
    def n_screened_(self) -> int:
        """The number of candidates screened so far."""
        with self._log.transaction() as book:
            return book.counts()[0]

    @property
    def n_enrolled_(self) -> int:
        """The number of subjects enrolled so far."""
        with self._log.transaction() as book:
            return book.counts()[1]

    @property
    def log_(self) -> pd.DataFrame:
        """All decisions so far, with ``id`` and ``time``. Without `ids`, the id counts from 0."""
        with self._log.transaction() as book:
            return book.frame()

    def screen(self, X: Any, ids: Any = None) -> pd.DataFrame:
        """Decide on candidates, in the order given. With a log, the decisions are on disk first.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_candidates, n_features)
            Covariates, with the columns that the design was fitted on. One candidate may also be
            a dict or a Series.
        ids : array-like of shape (n_candidates,), optional
            Whole numbers or text; required with a log. An id that was screened before gets its
            first decision again, and is an error if its covariates have changed.

        Returns
        -------
        DataFrame
            With X's index: ``accepted``, ``acceptance_probability``, ``propensity``, and
            ``treatment``, which is missing unless accepted.
        """
        X = as_candidates(X, self._design.raw_columns)
        index = X.index if isinstance(X, pd.DataFrame) else None
        if ids is not None:
            check_aligned(X=X, ids=ids)
            ids = read_ids([ids] if np.isscalar(ids) else ids, "ids")
            check_lengths(X=X, ids=ids)
        elif isinstance(self._log, FileLog):
            raise ValueError("With a log, screen needs ids=, so that nobody is screened twice.")
        if not X.shape[0]:
            return Decisions.blank(0).frame(index)
        rule, features = self._design.designer._rule, self._design.features(X)
        strata = None if self._log.terms.block_size is None else rule.strata(features)
        candidates = Candidates(X, ids, *rule.enrolment(features), strata)
        with self._log.transaction(write=True) as book:
            decisions = self._decide_once_each(book, candidates)
        return decisions.frame(index)

    def _decide_once_each(self, book: Book | MemoryLog, candidates: Candidates) -> Decisions:
        """Decide on new ids, and repeat the first decision for the rest."""
        ids, first = candidates.ids or [], dict[str, int]()
        source = np.array([first.setdefault(str(id_), row) for row, id_ in enumerate(ids)])
        earlier = book.lookup(first)
        if not earlier and len(first) == len(ids):
            return self._decide(book, candidates)
        _check_unchanged(candidates.X, ids, source, earlier)
        decisions = Decisions.blank(len(ids))
        for key, (_, *values) in earlier.items():
            for column, value in zip(decisions, values, strict=True):
                column[first[key]] = value
        new = np.array([row for key, row in first.items() if key not in earlier], dtype=int)
        if len(new):
            for column, made in zip(
                decisions, self._decide(book, candidates.take(new)), strict=True
            ):
                column[new] = made
        return Decisions(*(column[source] for column in decisions))

    def _decide(self, book: Book | MemoryLog, candidates: Candidates) -> Decisions:
        """Decide on candidates who are all new, and record those screened before the trial fills."""
        seed, n_subjects, block_size = self._log.terms
        _, _, acceptance, propensity, strata = candidates
        position, n_enrolled = book.counts()
        uniforms, n_screened = candidate_uniforms(seed, position, len(acceptance)), len(acceptance)
        accepted, treated = uniforms[:, 0] < acceptance, uniforms[:, 1] < propensity
        if n_subjects is not None:
            places, taken = n_subjects - n_enrolled, np.flatnonzero(accepted)
            if len(taken) >= places:
                n_screened = int(taken[places - 1]) + 1 if places else 0
                accepted[n_screened:] = False
        if block_size is not None and strata is not None:
            for stratum in np.unique(strata[accepted]).tolist():
                rows = np.flatnonzero(accepted & (strata == stratum))
                start, chance = book.enrolled_in(stratum), propensity[rows[0]]
                treated[rows] = block_arms(seed, stratum, start, len(rows), chance, block_size)
        treatment = (accepted & treated).view(np.int8) - (~accepted).view(np.int8)
        if n_screened == len(acceptance):
            book.append(candidates, treatment)
        elif n_screened:
            book.append(candidates.take(np.arange(n_screened)), treatment[:n_screened])
        return Decisions(acceptance, propensity, treatment)


def _check_unchanged(
    X: Any, ids: list[int | str], source: Array, earlier: dict[str, Earlier]
) -> None:
    """Raise if an id comes back with other covariates, in this call or from an earlier one."""
    repeats = np.flatnonzero((np.bincount(source)[source] > 1) | [str(x) in earlier for x in ids])
    digests = {key: decision.digest for key, decision in earlier.items()}
    changed = []
    for row, record in zip(repeats, to_records(take(X, repeats)), strict=True):
        digest = record_digest(record)
        if digests.setdefault(str(ids[row]), digest) != digest:
            changed.append(ids[row])
    if changed:
        raise ValueError(
            f"The id {listing(changed)} was screened before with other covariates. A first decision "
            "stands; a different person needs a different id. Nothing in this call was recorded."
        )
