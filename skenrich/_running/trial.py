"""The public `Trial`, which runs a protocol and keeps everything in one file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from skenrich._data.columns import check_aligned
from skenrich._data.frames import is_frame
from skenrich._data.problems import listing, warn
from skenrich._data.settings import check_choice, check_flag, entropy
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol
from skenrich._protocol.terms import ENDPOINTS, terms_of
from skenrich._running import corrections, ending, entry
from skenrich._running.admission import Admission
from skenrich._running.arrivals import Arrivals, read_arrivals
from skenrich._running.dictionary import Dictionary
from skenrich._running.history import History, fingerprint_of, lock_protocol
from skenrich._running.intake import data_of, follow
from skenrich._running.looking import entry_for, look_at
from skenrich._running.outcome import Look, Result, state_of
from skenrich._running.progress import describe_progress
from skenrich._running.rehearsal import rehearse_at_start
from skenrich._running.subjects import Subjects
from skenrich._store.decisions import Decisions, log_frame
from skenrich._store.log_format import StageRow
from skenrich._store.log_tables import now
from skenrich._store.trial_file import TrialTables, create, open_tables
from skenrich._typing import Array, Seed
from skenrich.learners._borrowing import borrowers_in
from skenrich.learners._evidence_use import forgetting_cautions
from skenrich.learners._seeding import parts_of


class Trial:
    """Run a protocol. One file holds it, every enrolment, each look and each design.

    Make one with :meth:`start`, and later with :meth:`open`. Whatever a method returns is already on
    disk, and a call that fails changes nothing. Any call that changes the file can be repeated after a
    crash, and several processes may share it. Printing a trial shows nothing unblinded, but the file
    holds the arms and the seed: keep it from the sponsor.

    Parameters
    ----------
    path : str or path-like
        The trial's file.
    trusted : bool, default=False
        Allow your own learners, functions and pipeline steps to be loaded. They are pickled, so loading
        them can run any code.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> from skenrich import Trial, TrialProtocol
    >>> from skenrich.confirmatory import ClaimDesigner
    >>> protocol = TrialProtocol(ClaimDesigner(subgroup="marker"), n_subjects=80, block_size=4)
    >>> trial = Trial.start(protocol, pathlib.Path(tempfile.mkdtemp(), "trial.sqlite"))
    >>> X = pd.DataFrame({"marker": ["positive", "negative"] * 20})
    >>> arm = trial.screen(X, ids=X.index)["treatment"]
    >>> gain = 3 * arm * (X["marker"] == "positive") + X.index % 3
    >>> look = trial.look(pd.DataFrame({"id": X.index, "outcome": gain}))
    >>> look.decision, look.design.population_
    ('continue', 'positive')
    >>> trial.advance(look).stage
    2
    """

    def __init__(self, path: str | os.PathLike[str], *, trusted: bool = False) -> None:
        self._path = Path(path).absolute()
        self._history = History(self._path)
        self._dictionary = Dictionary()
        self._seen: tuple[Any, ...] = ()
        with self._tables() as (_, history):
            locked = history.locked
        if locked["models"] is not None and trusted is not True:
            raise ValueError(
                f"{path} holds pickled models, and loading them can run code. Pass trusted=True if you "
                "know where the file came from."
            )

    @classmethod
    def start(
        cls, protocol: TrialProtocol, path: str | os.PathLike[str], *, random_state: Seed = None
    ) -> Self:
        """Lock a protocol in a new file. If the file already holds this protocol, it is opened.

        A file with the same settings is opened as if with ``trusted=True``.
        The protocol is first rehearsed on made-up subjects, so that a setting which no look could run
        is refused now. One with your own models is rehearsed when the first candidates are screened.

        Parameters
        ----------
        protocol : TrialProtocol
            Later changes to it do not reach the trial.
        path : str or path-like
            The file.
        random_state : int, Generator or RandomState, optional
            Seeds acceptance and the arms. Whoever knows it can foresee them, so in a real trial leave
            it out.

        Returns
        -------
        Trial
            The trial, in Stage 1.
        """
        if not isinstance(protocol, TrialProtocol):
            raise TypeError(f"protocol must be a TrialProtocol; got {type(protocol).__name__}.")
        for message in [x for part in parts_of(protocol) for x in forgetting_cautions(part)]:
            warn(message)
        terms = terms_of(protocol)
        locked = lock_protocol(clone(protocol))
        path = Path(path)
        seed = entropy(random_state)
        if not path.exists():
            if locked["models"] is None and not borrowers_in(terms.design, terms.analysis):
                rehearse_at_start(protocol)
            first = StageRow(
                1, locked["fingerprint"], None, terms.sizes[0], terms.block_size, 0, 0, now()
            )
            try:
                create(path, locked, seed, first)
            except OSError:
                if not path.exists():  # else another process was quicker
                    raise
        trial = cls(path, trusted=True)  # the file is not used unless it has these settings
        with trial._tables() as (tables, history):
            is_same = fingerprint_of(history.locked) == locked["fingerprint"]
            if not is_same or (random_state is not None and tables.terms.seed != seed):
                raise ValueError(
                    f"{path} holds a trial with another protocol or seed, and neither can change once it "
                    "has started. Go on with Trial.open, or start a new trial in a new file."
                )
        return trial

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, trusted: bool = False) -> Self:
        """Open a trial, and check all of its file.

        Parameters
        ----------
        path, trusted
            As for the class.

        Returns
        -------
        Trial
            The trial as it stands. It sees what other processes add.
        """
        return cls(path, trusted=trusted)

    @property
    def protocol(self) -> TrialProtocol:
        """A copy of the locked protocol."""
        protocol: TrialProtocol = clone(self._history.protocol)
        return protocol

    @property
    def stage(self) -> int:
        """The latest stage that has opened."""
        with self._tables() as (_, history):
            return history.stage

    @property
    def log(self) -> pd.DataFrame:
        """Every decision so far, as :func:`read_log` gives them. It is unblinded.

        A subject who was randomised in error, from outside the populations that were being enrolled,
        has an ``acceptance_probability`` of 0. A candidate who was screened again has a second row.
        """
        with self._tables() as (tables, history):
            log = tables.frame()
        if not history.in_error:
            return log
        others = pd.DataFrame(history.in_error.values())
        chances = np.zeros(len(others)), np.full(len(others), np.nan)
        decisions = Decisions(*chances, others["treatment"].to_numpy())
        rows = log_frame(decisions, others["id"], others["time"].tolist())
        both = pd.concat([log, rows.assign(stage=others["stage"])])
        return both.sort_values("time", kind="stable", ignore_index=True)

    def __repr__(self) -> str:
        with self._tables() as (tables, history):
            return describe_progress(history, tables.totals()[1], tables.counts()[1])

    def screen(
        self, X: Any, ids: Any = None, *, date: Any = None, confirm: str | None = None
    ) -> pd.DataFrame:
        """Decide on candidates in the order given, and randomise those who are accepted.

        Stage 1 accepts everyone. Once a stage is full, the rest are not screened, with a warning.
        Every row is first checked against the trial's columns, labels, ids and dates so far; see
        :doc:`/running-a-trial`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_candidates, n_features)
            What is known before randomisation, with the same columns in every call. One candidate may
            also be a dict.
        ids : array-like of shape (n_candidates,)
            Whole numbers or text. An id that was screened before gets its first decision again, and is
            an error if its covariates have changed. Only a candidate who was declined for a missing
            value is screened again once it has arrived, as a departure.
        date : date or array-like, optional
            That of randomisation, for all or for each; needed for survival. Numbers will do, if every
            date of the trial is a number on the same clock.
        confirm : str, optional
            Why rows are right that were refused as doubtful, such as two people whose ids nearly
            match. It goes on record, with the doubt.

        Returns
        -------
        DataFrame
            With X's index: ``accepted``, ``acceptance_probability``, ``propensity``, and
            ``treatment``, which is 1 or 0, and missing unless accepted.
        """
        with self._admitting(X, ids, date, confirm) as (admission, arrivals):
            decisions = entry.screen(admission, arrivals) if arrivals.ids else Decisions.blank(0)
        return arrivals.answer(decisions)

    def record(
        self,
        X: Any,
        ids: Any = None,
        *,
        treatment: Any,
        date: Any = None,
        control: Any = None,
        treated: Any = None,
        propensity: Any = None,
        reason: str | None = None,
        confirm: str | None = None,
    ) -> pd.DataFrame:
        """Enrol subjects whom another system accepted and randomised, once they fit the design.

        It refuses a subject whom the design could not have accepted, and arms that are implausible at
        the design's chance of treatment.

        Parameters
        ----------
        X, ids, date, confirm
            As in :meth:`screen`.
        treatment : array-like of shape (n_subjects,)
            1 or 0; or two labels, with `control` and `treated`.
        control, treated : label, optional
            Those of the two arms. Any other is refused.
        propensity : float or array-like, optional
            The chance of treatment that the other system used, to be checked against the design's.
        reason : str, optional
            Why these subjects were randomised in error. They are kept on file, as a departure. One whom
            the stage's design could have accepted is analysed as randomised. Any other, as from a closed
            subgroup or after a stop, is in no test and does not count towards the stage's size.

        Returns
        -------
        DataFrame
            As from :meth:`screen`.
        """
        check_aligned(X=X, treatment=treatment, propensity=propensity)
        reason = _read_reason(reason)
        with self._admitting(X, ids, date, confirm) as (admission, arrivals):
            given = arrivals.own(treatment if np.ndim(treatment) else [treatment], "treatment")
            arms = entry.read_arms(given, control, treated)
            decisions = Decisions.blank(0)
            if arrivals.ids:
                decisions = entry.record(admission, arrivals, arms, propensity, reason)
        return arrivals.answer(decisions)

    def correct(
        self, X: Any, ids: Any = None, *, reason: str, date: Any = None, confirm: str | None = None
    ) -> None:
        """Correct subjects' covariates or dates of entry, at any time, as a departure.

        Until a subject's stage closes, the new values replace the old. After that the primary analysis
        keeps the covariates that the subject had, and so their subgroup, and ``corrected`` has the
        result with the new ones. The same holds at once for new values that the stage's design could not
        have accepted. A new date of entry is used unless the stage's outcomes are fixed.

        Parameters
        ----------
        X, ids, date, confirm
            As in :meth:`screen`, with every column. Without a date, the date stays as it was.
        reason : str
            It goes on record.
        """
        if _read_reason(reason) is None:
            raise ValueError("A correction needs its reason=, which goes on record.")
        with self._admitting(X, ids, date, confirm, corrects=True) as (admission, arrivals):
            if arrivals.ids:
                corrections.correct(admission, arrivals, reason)

    def look(
        self,
        outcomes: Any,
        *,
        date: Any = None,
        reason: str | None = None,
        confirm: str | None = None,
        **columns: Any,
    ) -> Look:
        """Apply the protocol's rules to the outcomes so far. It changes nothing.

        A look is due when a stage is full; and, if the analysis can stop the trial or change its size,
        when a closed stage's follow-up has ended. The design sees all that is known, and the test only
        the finished stages.

        Parameters
        ----------
        outcomes : DataFrame
            For the whole trial so far: ``id`` and ``outcome``. For survival: ``id``, the ``date`` of the
            event or the last contact, and ``event``. A subject who is absent or blank is pending,
            unless a column ``lost`` is 1. A column ``treatment`` or ``arm`` is checked.
        date : date, optional
            The cut-off of the export; needed for survival.
        reason : str, optional
            Why to close a stage that is not full. It goes on record.
        confirm : str, optional
            Why outcomes are right that were refused as doubtful. It goes on record, with the doubt.
        **columns
            Other names for those columns: ``id=``, ``outcome=``, ``event_date=``, ``event=``, ``lost=``
            and ``treatment=``, with its ``control=``. ``censored="CNSR"`` stands in for ``event``.

        Returns
        -------
        Look
            With its ``decision``, its ``design`` and any ``analysis``. Give it to
            :func:`~skenrich.report.interim_report`, and then to :meth:`advance`.
        """
        reason = _read_reason(reason)
        with self._tables(check=True) as (tables, history):
            history.require_enrolling()
            subjects = Subjects.of(tables, history)
        confirm = _read_reason(confirm, "confirm")
        return look_at(follow(history, subjects, outcomes, date, columns, confirm), reason)

    def advance(
        self, look: Look, *, enrol: Any = None, go_on: bool = False, reason: str | None = None
    ) -> Self:
        """Commit a look: fix its finished stages, and open the next stage or stop the trial.

        Parameters
        ----------
        look : Look
            From :meth:`look`, with nothing else put on record since.
        enrol : name or list of names, optional
            A committee's own choice among the design's populations. The test stays valid.
        go_on : bool, default=False
            Whether to overrule a stop for futility. Giving `enrol` does so too.
        reason : str, optional
            The committee's words, which either of those needs.

        Returns
        -------
        self
            The trial.
        """
        if not isinstance(look, Look):
            raise TypeError(f"look must be what Trial.look returned; got {type(look).__name__}.")
        pending = state_of(look)
        body = entry_for(pending, enrol, check_flag(go_on, "go_on"), _read_reason(reason))
        with self._tables(write=True) as (tables, history):
            same = [other for other in history.looks if other["id"] == body["id"]]
            if same and same[0]["choice"] == body["choice"]:
                return self
            if same:
                raise ValueError(
                    "This look is already on record, with another choice. That stands."
                )
            subjects = pending.follow_up.subjects
            is_stale = body["design"] is not None and tables.totals()[1] != len(subjects.ids)
            # A restored copy shares the trial's entries, but may have enrolled others since.
            is_copy = tables.checksum_after(int(subjects.n_screened.sum())) != subjects.checksum
            if is_stale or is_copy or history.entries != pending.history.entries:
                raise ValueError(
                    "This look is of another trial or of a copy that differs, or something has been put "
                    "on record since it was made. Nothing was changed; look again."
                )
            tables.add("look", body)
            history = history.brought_up_to(tables)
            if history.stage > tables.terms.stage:
                fingerprint = unwrap(history.design(history.stage - 1)).designer.fingerprint_
                tables.open_stage(fingerprint, "", history.size, history.terms.block_size)
        return self

    def finish(
        self,
        outcomes: Any,
        *,
        date: Any = None,
        reason: str | None = None,
        confirm: str | None = None,
        **columns: Any,
    ) -> Result:
        """Run the final analysis, at the planned end or after a stop, and fix its data.

        It can be called again. The result then stays as it was, and any change in the data is shown
        beside it.

        Parameters
        ----------
        outcomes, date, confirm, **columns
            As in :meth:`look`.
        reason : str, optional
            Why to finish short of the planned stages, subjects or events. It goes on record. The trial
            then ends, on as many stages as can be analysed.

        Returns
        -------
        Result
            With the fitted ``analysis``; ``with_overrun`` and ``corrected``, where they apply; and the
            ``departures``. Give it to :func:`~skenrich.report.final_report`.
        """
        reason = _read_reason(reason)
        confirm = _read_reason(confirm, "confirm")
        while True:
            with self._tables(check=True) as (tables, history):
                subjects = Subjects.of(tables, history)
            follow_up = follow(history, subjects, outcomes, date, columns, confirm)
            result, body = ending.finish(follow_up, reason)
            if history.end is not None:
                return result
            # The analysis held no lock, so another process may have added to the trial meanwhile.
            with self._tables(write=True) as (tables, latest):
                if latest.entries == history.entries and tables.totals()[1] == len(subjects.ids):
                    tables.add("end", body)
                    return result

    def data(
        self,
        outcomes: Any,
        date: Any = None,
        *,
        endpoint: str | None = None,
        confirm: str | None = None,
        **columns: Any,
    ) -> tuple[Any, Array]:
        """Join an export to the subjects, for a further analysis such as a secondary endpoint.

        It changes nothing, and is unblinded. The outcomes are this export's, with all follow-up to
        `date`, whatever a look has fixed. The covariates are those of the primary analysis.

        The trial's type I error covers only the analysis in its protocol. An analysis of these data is
        **descriptive**, unless the written protocol planned it, with its own share of alpha. Even then
        it must allow for the enrichment: ``AdaptiveATEEstimator()`` gives the effect in those who were
        enrolled, and ``ClosedTest(result.analysis.design)`` tests named populations. Neither allows
        for an early stop on another endpoint, nor for follow-up whose length depended on the results.

        Parameters
        ----------
        outcomes, date, confirm, **columns
            As in :meth:`look`.
        endpoint : {"continuous", "binary", "survival"}, optional
            The kind of these outcomes, if it is not the protocol's. Times to an event take the
            protocol's horizon, if it has one.

        Returns
        -------
        X : DataFrame or ndarray
            A row for each subject, in the order of enrolment. A frame has the ids as its index. Those who
            were randomised in error and are in no test are left out, with a warning; :attr:`log` has them.
        y : structured array
            As from :func:`trial_outcomes`, with arms, stages and chances of treatment. An outcome that
            is pending or lost is NaN.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import pandas as pd
        >>> from skenrich import Trial, TrialProtocol
        >>> from skenrich.confirmatory import ClaimDesigner
        >>> protocol = TrialProtocol(ClaimDesigner(subgroup="marker"), n_subjects=80)
        >>> trial = Trial.start(protocol, pathlib.Path(tempfile.mkdtemp(), "trial.sqlite"))
        >>> _ = trial.screen(pd.DataFrame({"marker": ["positive", "negative"]}), ids=["A", "B"])
        >>> export = pd.DataFrame({"id": ["B", "A"], "nausea": ["Y", "N"]})
        >>> X, y = trial.data(export, endpoint="binary", outcome="nausea")
        >>> X.index.tolist(), y["outcome"].tolist()
        (['A', 'B'], [0.0, 1.0])
        """
        if endpoint is not None:
            check_choice(endpoint, "endpoint", ENDPOINTS)
        confirm = _read_reason(confirm, "confirm")
        with self._tables(check=True) as (tables, history):
            subjects = Subjects.of(tables, history)
        X, y = data_of(history, subjects, outcomes, date, columns, confirm, endpoint)
        if history.in_error:
            warn(f"The id {listing(history.in_error)} was randomised in error, and is left out.")
        return (X.set_axis(pd.Index(subjects.ids, name="id")) if is_frame(X) else X), y

    @contextmanager
    def _admitting(
        self, X: Any, ids: Any, date: Any, confirm: Any, *, corrects: bool = False
    ) -> Iterator[tuple[Admission, Arrivals]]:
        """Open a transaction, and read a call's rows in the trial's own columns and spellings."""
        confirm = _read_reason(confirm, "confirm")
        with self._tables(write=True) as (tables, history):
            dictionary = self._dictionary
            dictionary.update(tables, history)
            arrivals = read_arrivals(
                history, X, ids, date, empty=dictionary.empty, needs_dates=not corrects
            )
            if corrects:
                keys = dictionary.conform(arrivals).keys
                dictionary = Dictionary({x for x in keys if tables.stage_of(x) > history.n_closed})
                dictionary.update(tables, history)
            admission = Admission(tables, history, dictionary, confirm)
            try:
                yield admission, dictionary.conform(arrivals)
            except ValueError as error:
                try:  # a doubtful label or date is the likelier cause, and the clearer message
                    admission.settle()
                except ValueError as doubt:
                    raise doubt from None
                raise error

    @contextmanager
    def _tables(
        self, *, write: bool = False, check: bool = False
    ) -> Iterator[tuple[TrialTables, History]]:
        """Open one transaction, and yield the file's tables with an up-to-date history.

        The whole file is verified on first use, if `check` is set, or if it was modified without gaining
        any rows.
        """
        with open_tables(self._path, write=write) as tables:
            counts = *tables.totals(), len(tables.entries)
            seen = counts, self._path.stat().st_mtime_ns
            if self._seen and counts < self._seen[0]:
                raise ValueError(f"{self._path} was replaced by an older copy while it was in use.")
            if check or not self._seen or (counts == self._seen[0] and seen != self._seen):
                tables.check_content()
            history = self._history.brought_up_to(tables)
            self._history = history
            yield tables, history
            counts = *tables.totals(), len(tables.entries)
        self._seen = counts, self._path.stat().st_mtime_ns


def _read_reason(reason: Any, name: str = "reason") -> str | None:
    if reason is not None and not (isinstance(reason, str) and reason.strip()):
        raise ValueError(f"{name} must be some text; got {reason!r}.")
    return reason
