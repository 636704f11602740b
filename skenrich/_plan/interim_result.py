"""A look as its committee sees it."""

from dataclasses import dataclass
from typing import NamedTuple

from skenrich._data.conduct import Conduct
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.results import SequentialResult
from skenrich._stats.comparison import Comparison


class Outlook(NamedTuple):
    """One test's chance of success: under the trend, any planned effect, and no effect."""

    test: str  # "claim", "sequential" or "overall"
    alpha: float
    powers: list[float]
    populations: list[str] | None = None  # that must all be claimed; None for any one
    is_made: bool = False


@dataclass(frozen=True)
class InterimResult:
    """A look as its committee sees it. The first of the `outlooks` is the one that matters most."""

    decision: str
    sequential: SequentialResult | None
    closed: ClosedResult | None
    outlooks: list[Outlook]
    next_size: int
    power: float  # that the futility rule reads
    futility: float | None
    comparison: Comparison | None  # that of its tests, if it has any
    maturity: float | None  # of the outcomes so far; None if that is in doubt
    sizes: tuple[int, ...]  # of every stage, as planned
    conduct: Conduct | None  # if it is a look of a `Trial`
