"""What an outcome means, where that changes its analysis or the words for it."""

from typing import Any

import numpy as np

from skenrich._data.problems import listing
from skenrich._data.settings import check_choice
from skenrich._stats.comparison import HAZARD_RATIO, SCALES, Comparison

LOGRANK = "logrank"  # ready-made scores
HAZARDS = HAZARD_RATIO  # times with their events
RESTRICTED_MEAN = "restricted_mean"
FIELD = "outcome_kind"
# The outcome, and what a difference in it is.
MEANINGS = {
    LOGRANK: (
        "the log-rank score",
        "a difference in mean log-rank scores, treated minus control, which is not a hazard ratio",
    ),
    RESTRICTED_MEAN: ("the restricted mean event-free time", "event-free time up to the horizon"),
    HAZARDS: (
        "the time to the event",
        "a difference in mean log-rank scores, treated minus control, which is positive for a "
        "longer time and is not a hazard ratio",
    ),
}
# Their outcome is a log-rank score, whose variance is the same in both arms.
SCORED = (LOGRANK, HAZARDS)


class LogrankScores(np.ndarray[Any, Any]):
    """An array that `trial_outcomes` knows for log-rank scores. What is computed from it is plain."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def read_kind(outcome: Any, given: Any) -> str:
    """The kind that was given, once or for every row, or else the one that the outcome declares."""
    if given is None:
        return LOGRANK if isinstance(outcome, LogrankScores) else ""
    kinds = list(dict.fromkeys(np.ravel(given).tolist()))
    if len(kinds) > 1:
        raise ValueError(
            f"The outcomes are of different kinds: {listing(kinds)}. Give every row the same."
        )
    return check_choice(kinds[0], "kind", [LOGRANK, RESTRICTED_MEAN]) if kinds else ""


def describe_outcome(kind: str) -> str:
    """The outcome, in a sentence."""
    return MEANINGS[kind][0] if kind else "the outcome"


def describe_effect(comparison: Comparison, kind: str) -> str:
    """What the numbers of a summary compare."""
    if comparison.is_hazard_ratio:
        return "a hazard ratio, treated over control"
    if kind == RESTRICTED_MEAN:
        return f"{MEANINGS[kind][1]}, {SCALES[comparison.scale]}"
    return MEANINGS[kind][1] if kind else SCALES[comparison.scale]


def describe_direction(kind: str, direction: int) -> str:
    """Which way is up, as a clause."""
    if not kind:
        return f"{'higher' if direction > 0 else 'lower'} outcomes are better"
    if direction > 0:
        return "benefit means later events"
    if kind == RESTRICTED_MEAN:
        return "benefit means earlier events"
    return "benefit means earlier events, that is a hazard ratio above 1"


def describe_missing(missing: str) -> str:
    """How subjects without an outcome were counted, to follow "N subjects"."""
    how = "were left out"
    if missing == "weight":
        how = (
            "are allowed for by weighting, which takes outcomes to be missing at random given the "
            "covariates and the arm"
        )
    return f"had no outcome and {how}"
