"""The result of an interim analysis, as a data monitoring committee sees it."""

from dataclasses import dataclass
from typing import NamedTuple

from skenrich._data.conduct import Conduct
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.results import SequentialResult
from skenrich._stats.comparison import Comparison


class Outlook(NamedTuple):
    """One test's conditional power: under the current trend, any planned effect, and no effect."""

    test: str  # "claim", "sequential" or "overall"
    alpha: float
    powers: list[float]
    populations: list[str] | None = None  # those that must all be claimed; None if any one will do
    is_made: bool = False


@dataclass(frozen=True)
class InterimResult:
    """The result of an interim analysis. The first of the `outlooks` is the one that matters most."""

    decision: str
    sequential: SequentialResult | None
    closed: ClosedResult | None
    outlooks: list[Outlook]
    next_size: int
    power: float  # the conditional power that the futility rule reads
    futility: float | None
    comparison: Comparison | None  # the scale and margin of the tests, if there are any
    maturity: float | None  # the share of their information that the outcomes have; None if unsure
    sizes: tuple[int, ...]  # of every stage, as planned
    conduct: Conduct | None  # None unless this is a look of a `Trial`
