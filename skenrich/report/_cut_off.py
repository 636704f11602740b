"""The data cut-off that a report was given, as text."""

import math
from collections.abc import Mapping
from datetime import date, datetime, time
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from skenrich._plan.tally import Tally
from skenrich._words.survival import ONE_END, describe_cut_off, describe_other_events
from skenrich.report import _page as page
from skenrich.report._page import Block

_FORMS = (
    'cut_off must be a date such as "2027-03-01", a number, a dict of those by stage, or the frame '
    "that cut_follow_up returns"
)


def cut_off_blocks(cut_off: Any, n_stages: int, *, is_expected: bool) -> list[Block]:
    """Return a paragraph that states the cut-off, or its absence if one `is_expected`."""
    if cut_off is None and not is_expected:
        return []
    return [page.paragraph(describe_cut_off(_read(cut_off), n_stages))]


def cut_off_cautions(cut_off: Any, tally: Tally | None) -> list[str]:
    """Return a caution if a `cut_follow_up` frame and the report's data differ in their number of events."""
    if tally is None or tally.events is None:
        return []
    if not isinstance(cut_off, pd.DataFrame) or "event" not in cut_off:
        return []
    n_cut = int(cut_off["event"].sum())
    if n_cut == tally.events.n_events:
        return []
    return [describe_other_events(n_cut, tally.events.n_events)]


def one_end_notes(cut_off: Any, tally: Tally) -> list[Block]:
    """Return a note on when stages may share one cut-off, if a survival trial's stages were given one."""
    if tally.events is None or len(tally.stage_sizes) == 1:
        return []
    if not isinstance(_read(cut_off), str):
        return []
    return page.notes([ONE_END])


def _read(cut_off: Any) -> str | dict[int, str] | None:
    """Return the cut-off as text: one string for the whole trial, a dict by stage, or None."""
    if cut_off is None:
        return None
    if isinstance(cut_off, pd.DataFrame):
        if "cut_off" not in cut_off.attrs:
            raise ValueError(
                f'{_FORMS}. This frame has no attrs["cut_off"], which a merge or a file can lose.'
            )
        cut_off = cut_off.attrs["cut_off"]
    if not isinstance(cut_off, Mapping):
        return _spell(cut_off)
    by_stage = {}
    for stage, end in cut_off.items():
        if not isinstance(stage, Real) or not float(stage).is_integer() or stage < 1:
            raise ValueError(f"The keys of cut_off must be stages, from 1; got {stage!r}.")
        by_stage[int(float(stage))] = _spell(end)
    return by_stage


def _spell(end: Any) -> str:
    """Return one cut-off, a date or a time, as text; raise if it is neither."""
    if isinstance(end, str):
        try:
            end = datetime.fromisoformat(end)
        except ValueError:
            raise ValueError(f"{_FORMS}; got {end!r}.") from None
    if isinstance(end, np.datetime64):
        end = pd.Timestamp(end)
    if end is pd.NaT or (isinstance(end, Real) and not math.isfinite(end)):
        raise ValueError(f"{_FORMS}; got {end!r}.")
    if isinstance(end, datetime):
        if end.time() == time():
            return end.date().isoformat()
        return end.isoformat(" ", "seconds")
    if isinstance(end, date):
        return end.isoformat()
    if isinstance(end, Real) and not isinstance(end, bool):
        return f"at time {float(end):,.6g}"
    raise TypeError(f"{_FORMS}; got {type(end).__name__}.")
