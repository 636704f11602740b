"""The package's warning class, its error for insufficient data, and helpers for wording messages."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

_quiet: ContextVar[bool] = ContextVar("quiet", default=False)
_record: ContextVar[list[str] | None] = ContextVar("record", default=None)


class EnrichmentWarning(UserWarning):
    """A result was computed, but deserves a second look.

    Examples
    --------
    Turn these warnings into errors in a production analysis:

    >>> import warnings
    >>> from skenrich import EnrichmentWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", EnrichmentWarning)
    """


class InsufficientDataError(ValueError):
    """Data that chance alone can produce, but that cannot be analysed.

    A simulation counts these trials under `reason`; any other error stops it.
    """

    def __init__(self, message: str, reason: str = "insufficient data") -> None:
        super().__init__(message)
        self.reason = reason


TOO_FEW = "a subgroup absent from Stage 1, or fewer than two outcomes in an arm of every subgroup"
ONE_ARM = "one arm only"
CONSTANT = "constant outcome"
NEVER_FILLED = ("The design accepts almost nobody.", "Stage 2 never filled")
NO_RATIO = "no ratio, as an arm has no events"
NO_REPLICATES = "no usable bootstrap replicates"


def warn(message: str) -> None:
    """Issue an `EnrichmentWarning`, attributed to the first caller outside the package, unless in `quiet`."""
    if _quiet.get():
        return
    record = _record.get()
    if record is not None:
        if message in record:
            return
        record.append(message)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "skenrich":
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, EnrichmentWarning, stacklevel=level)


def is_quiet() -> bool:
    """Return whether warnings are silenced, so that a check that can only warn may be skipped."""
    return _quiet.get()


@contextmanager
def quiet() -> Iterator[None]:
    """Silence `warn` in this thread only, which `warnings.catch_warnings` cannot do."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Yield a list that collects the messages of `warn`, so that a summary can repeat them.

    Each distinct message is still issued, once.
    """
    messages: list[str] = []
    token = _record.set(messages)
    try:
        yield messages
    finally:
        _record.reset(token)


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """Return the reprs of the first `limit` values, separated by commas, and a count of the rest."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    text = ", ".join(repr(item) for item in items[:limit])
    return text if len(items) <= limit else f"{text} and {len(items) - limit:,} more"


def rows_of(mask: Any, column: Any = None) -> str:
    """Name the rows where `mask` holds: by the column's pandas index, or else by position."""
    rows = np.flatnonzero(mask)
    by = "counting from 0"
    shown = rows[:8]
    if isinstance(column, pd.Series):
        shown = column.index[shown]
        by = "by index"
    more = f" and {len(rows) - 8:,} more" if len(rows) > 8 else ""
    plural = "" if len(rows) == 1 else "s"
    if isinstance(column, pd.Series) and column.index.name == "id":
        return f"the row{plural} of the id {listing(shown)}{more}"
    return f"row{plural} {listing(shown)}{more} ({by})"
