"""Enrolment after a look."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import check_aligned, check_lengths, read_ids
from skenrich._data.frames import as_candidates
from skenrich._data.settings import MAX_BLOCK_SIZE, check_count, entropy
from skenrich._design.unwrap import unwrap_fitted
from skenrich._enrolment.screening import ScreenedIds, decide
from skenrich._store.decisions import Candidates, Decisions, MemoryLog, Terms
from skenrich._store.log import FileLog, Opening
from skenrich._store.log_tables import Identity
from skenrich._typing import Seed


class TiltSampler:
    """Screen a stage's candidates by acceptance-rejection, and randomise those who are accepted.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The fitted design, for subgroups or a tilt.
    n_subjects : int, optional
        The size of the design's stage. Later candidates are not accepted, and do not count as screened.
    log : str or path-like, optional
        An SQLite file that keeps every decision, made if there is no file there. Enrolment resumes
        from it, and several processes may share it. It also keeps `n_subjects`, `block_size` and
        the seed, so these may be left out when resuming. With several looks, give every stage the
        same file: the next stage's design opens that stage, and closes the one before for good.
    block_size : int, optional
        Subgroup designs only. Randomise in permuted blocks of this size within each subgroup. By
        default each subject is randomised independently.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same decisions, however the candidates are batched. Whoever knows
        it can foresee them, so in a real trial leave it out and let the log keep its own.

    Notes
    -----
    - Screening an id again returns its first decision, so it is always safe to retry. The same id
      with other covariates is an error. Ids are compared as text: 7 is "7", but not "007".
    - Several processes can share a log, and never exceed `n_subjects` between them. Keep the file
      on a local disk: SQLite's locks are unreliable on network drives.
    - A log refuses another design, seed, `n_subjects` or `block_size`. A damaged log, or a file
      that is not one, is refused and left as it is.
    - Opening a stage before the last one is full warns first. It is one transaction, so a crash
      leaves the log at one stage or the other.
    - An id is decided once in the trial. Someone who was declined in Stage 2 stays declined.

    Where the probability of treatment times the block size is not whole, each block rounds up or
    down at random, so every subject keeps exactly that probability.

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
        rule = self._design.rule
        if rule.has_stopped:
            raise ValueError("The design kept no population, so the trial stops and enrols nobody.")
        n_subjects = None if n_subjects is None else check_count(n_subjects, "n_subjects")
        block_size = (
            None if block_size is None else check_count(block_size, "block_size", 2, MAX_BLOCK_SIZE)
        )
        if block_size is not None and not rule.stratum_labels.labels:
            raise ValueError(
                "block_size needs a subgroup design: a tilt has no strata to block in."
            )
        self._ids = ScreenedIds()
        self._log: MemoryLog | FileLog
        if log is None:
            self._log = MemoryLog(Terms(entropy(random_state), n_subjects, block_size, rule.stage))
        else:
            identity = Identity(designer.fingerprint_, rule.direction > 0, self._design.raw_columns)
            seed = None if random_state is None else entropy(random_state)
            asked = {"random_state": seed, "n_subjects": n_subjects, "block_size": block_size}
            self._log = FileLog(
                Path(log),
                identity,
                Opening(rule.stage, rule.schedule.looks, rule.stage_sizes),
                asked,
            )

    def __repr__(self) -> str:
        log = str(self._log.path) if isinstance(self._log, FileLog) else None
        return (
            f"TiltSampler(design={self._design.designer.fingerprint_!r}, "
            f"n_subjects={self._log.terms.n_subjects}, log={log!r})"
        )

    @property
    def n_screened_(self) -> int:
        """The number of candidates screened in this stage."""
        with self._log.transaction() as tables:
            return tables.counts()[0]

    @property
    def n_enrolled_(self) -> int:
        """The number of subjects enrolled in this stage."""
        with self._log.transaction() as tables:
            return tables.counts()[1]

    @property
    def log_(self) -> pd.DataFrame:
        """All decisions of the log, with ``id`` and ``time``. Without `ids`, the id counts from 0."""
        with self._log.transaction() as tables:
            return tables.frame()

    def screen(self, X: Any, ids: Any = None) -> pd.DataFrame:
        """Decide on candidates, in the order given. With a log, the decisions are on disk first.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_candidates, n_features)
            Covariates, with the columns that the design was fitted on. One candidate may also be
            a dict or a Series.
        ids : array-like of shape (n_candidates,), optional
            Whole numbers or text; required with a log. An id that was screened before, in any
            stage, gets its first decision again, and is an error if its covariates have changed. So
            is an id that nearly matches another, as 1 does "0001", if their covariates are the same.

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
        rule = self._design.rule
        features = self._design.features(X)
        strata = None if self._log.terms.block_size is None else rule.strata(features)
        candidates = Candidates(X, ids, *rule.enrolment(features), strata)
        with self._log.transaction(write=True) as tables:
            decisions = decide(tables, self._ids.conform(tables, candidates))
        return decisions.frame(index)
