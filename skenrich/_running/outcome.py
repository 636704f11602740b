"""The results that `Trial.look` and `Trial.finish` return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._analysis.base import result_of
from skenrich._design.unwrap import unwrap
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.lost import Lost
from skenrich._plan.results import EstimatorResult
from skenrich._protocol.terms import Terms
from skenrich._running.counts import AllFollowUp, Counted
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Array
from skenrich._words.findings import claims_table, describe_claims
from skenrich._words.stopping import describe_deciding_power
from skenrich._words.survival import describe_all_follow_up

NO_ANALYSIS = "The trial ended before its analysis could be run, and makes no claim."


class Record(NamedTuple):
    """The facts about a trial, beside its fitted analyses, that a report needs."""

    terms: Terms
    fingerprint: str  # of the protocol
    cut_offs: Any  # a look's date, or the final analysis's dates by stage; None if there are none
    n_screened: Array
    n_enrolled: Array
    notes: list[str]
    departures: list[str]
    others: dict[str, Any]  # the same analysis of other data, by a title
    n_lost: int
    has_dates: bool
    lost: Lost | None  # the subjects lost before the end of their stage's follow-up
    sizes: tuple[int, ...]  # of the stages that have opened, as planned or as re-estimated
    n_in_error: int  # randomised, but in no test
    baseline: Any = None  # at a look, Stage 1's covariates
    so_far: Counted | None = None  # at a look that makes no plan, the subjects at its own cut-off
    overrun_note: str = ""
    all_follow_up: AllFollowUp | None = None

    @property
    def only_tests(self) -> bool:
        """Whether the look makes no plan, and so shows the design of an earlier look."""
        return self.so_far is not None


@dataclass(frozen=True, repr=False)
class Look(ShowsSummary):
    """What :meth:`Trial.look` returns. It is unblinded, and for the committee alone.

    Attributes
    ----------
    decision : {"continue", "efficacy", "futility"}
        What the protocol's rules say.
    design : designer or pipeline
        Fitted for the next stage or, if this look closes no stage, that of the current one.
    analysis : ClosedTest or SequentialTest or None
        Fitted on the finished stages, if the protocol tests at its looks and there are any.
    corrected : ClosedTest or SequentialTest or None
        The same on today's data, if those of a fixed stage have changed.
    next_stage_size : int
        0 if the rules say to stop.
    departures : list of str
        From the protocol, so far.
    """

    decision: str
    design: Any
    analysis: Any
    corrected: Any
    next_stage_size: int
    departures: Sequence[str]
    _record: Record
    _state: Any

    def summary(self) -> pd.DataFrame:
        """Give the decision, and the plan or the test behind it.

        Returns
        -------
        DataFrame
            The design's summary or, after a test that stops the trial, that test's.
        """
        has_stopped = self.decision != "continue" and self.analysis is not None
        inner = (self.analysis if has_stopped else self._state.designer).summary()
        opening = f"The decision is: {self.decision}. Nothing is on record until Trial.advance."
        if self.next_stage_size:
            designer = self._state.designer
            opening += f" Stage {designer.stage_} is to have {self.next_stage_size:,} subjects."
            rule = unwrap(designer).rule
            if rule.n_stage2 != self.next_stage_size:
                opening += (
                    f" That means screening about {self.next_stage_size / rule.acceptance_rate:,.0f}; "
                    f"the design's own figures, below, are for {rule.n_stage2:,} subjects."
                )
        notes = [opening]
        tested = None if has_stopped or self.analysis is None else result_of(self.analysis)
        if isinstance(tested, ClosedResult) and tested.rejected.any():
            notes.append(describe_claims(tested))
        if tested is not None:
            notes += describe_deciding_power(tested)
        notes += [*_notes_of(self._record, self.analysis), *inner.notes]
        return summarise(inner, inner.title, notes)


@dataclass(frozen=True, repr=False)
class Result(ShowsSummary):
    """What :meth:`Trial.finish` returns.

    Attributes
    ----------
    analysis : ClosedTest, SequentialTest or AdaptiveATEEstimator
        The fitted primary analysis; None if the trial was ended with too little data for it.
    with_overrun : the same, or None
        After a stop, with those who were enrolled meanwhile counted in the stage that stopped it.
        In a closed test they count only for the populations that they still represent.
    corrected : the same, or None
        On today's data, if those of a fixed stage have changed.
    departures : list of str
        From the protocol.
    """

    analysis: Any
    with_overrun: Any
    corrected: Any
    departures: Sequence[str]
    _record: Record

    def summary(self) -> pd.DataFrame:
        """Give the primary analysis, with any departures.

        Returns
        -------
        DataFrame
            The analysis's own summary.
        """
        if self.analysis is None:
            notes = [NO_ANALYSIS, *_notes_of(self._record, None)]
            sizes = self._record.n_enrolled
            stages = pd.RangeIndex(1, len(sizes) + 1, name="stage")
            return summarise(pd.DataFrame({"subjects": sizes}, stages), "Result", notes)
        inner = self.analysis.summary()
        return summarise(
            inner, inner.title, [*_notes_of(self._record, self.analysis), *inner.notes]
        )


def record_of(outcome: Look | Result) -> Record:
    """Return the private record of a look or a result, which a report needs."""
    return outcome._record


def state_of(look: Look) -> Any:
    """Return the pending look that `Trial.advance` commits."""
    return look._state


def side_by_side(record: Record, primary: Any) -> pd.DataFrame:
    """Tabulate the ``estimate`` and ``pvalue`` of the primary analysis and of each side analysis."""
    tables = {
        title: _headline(x)
        for title, x in ({"As the protocol has it": primary} | record.others).items()
    }
    return pd.concat(tables)


def _headline(analysis: Any) -> pd.DataFrame:
    result = result_of(analysis)
    if isinstance(result, ClosedResult):
        table = claims_table(result)
        return pd.DataFrame({"estimate": table["estimate"], "pvalue": table["pvalue_adjusted"]})
    name = "the overall effect" if isinstance(result, EstimatorResult) else "those enrolled"
    return pd.DataFrame({"estimate": analysis.ate_, "pvalue": analysis.pvalue_}, [name])


def _notes_of(record: Record, primary: Any) -> list[str]:
    notes = [*record.notes, *(f"Departure: {text}" for text in record.departures)]
    for title, rows in (
        side_by_side(record, primary).groupby(level=0, sort=False) if record.others else ()
    ):
        parts = [
            f"{name}, {row.estimate:.4g} (p = {row.pvalue:.3g})"
            for (_, name), row in rows.iterrows()
            if not np.isnan(row.estimate)
        ]
        notes.append(f"{title}: {'; '.join(parts)}.")
    if record.overrun_note:
        notes.append(record.overrun_note)
    if record.all_follow_up is not None:
        notes.append(describe_all_follow_up(*record.all_follow_up, 1 - 2 * record.terms.alpha))
    return notes
