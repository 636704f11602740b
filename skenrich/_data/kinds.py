"""The kinds of survival outcome, which change the analysis or its wording. Other outcomes have kind ""."""

from typing import Any

import numpy as np

from skenrich._data.problems import listing
from skenrich._data.settings import check_choice
from skenrich._stats.comparison import HAZARD_RATIO, SCALES, Comparison

LOGRANK = "logrank"  # log-rank scores that the user has already computed
HAZARDS = HAZARD_RATIO  # event times with their event indicators
RESTRICTED_MEAN = "restricted_mean"
FIELD = "outcome_kind"
# For each kind, the words for the outcome and for a difference between the arms.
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
# The kinds whose outcome is a log-rank score, which has the same variance in both arms.
SCORED = (LOGRANK, HAZARDS)


class LogrankScores(np.ndarray[Any, Any]):
    """An array that `trial_outcomes` recognises as log-rank scores. Arithmetic on it gives a plain array."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def read_kind(outcome: Any, given: Any) -> str:
    """Return the outcome's kind: `given`, as one value or a column, or else what the outcome's type says."""
    if given is None:
        return LOGRANK if isinstance(outcome, LogrankScores) else ""
    kinds = list(dict.fromkeys(np.ravel(given).tolist()))
    if len(kinds) > 1:
        raise ValueError(
            f"The outcomes are of different kinds: {listing(kinds)}. Give every row the same."
        )
    return check_choice(kinds[0], "kind", [LOGRANK, RESTRICTED_MEAN]) if kinds else ""


def describe_outcome(kind: str) -> str:
    """Return the name of this kind of outcome, for use in a sentence."""
    return MEANINGS[kind][0] if kind else "the outcome"


def describe_effect(comparison: Comparison, kind: str) -> str:
    """Return a phrase for the effect measure of a summary, such as a hazard ratio."""
    if comparison.is_hazard_ratio:
        return "a hazard ratio, treated over control"
    if kind == RESTRICTED_MEAN:
        return f"{MEANINGS[kind][1]}, {SCALES[comparison.scale]}"
    return MEANINGS[kind][1] if kind else SCALES[comparison.scale]


def describe_direction(kind: str, direction: int) -> str:
    """Return a clause that states the direction of benefit, such as "higher outcomes are better"."""
    if not kind:
        return f"{'higher' if direction > 0 else 'lower'} outcomes are better"
    if direction > 0:
        return "benefit means later events"
    if kind == RESTRICTED_MEAN:
        return "benefit means earlier events"
    return "benefit means earlier events, that is a hazard ratio above 1"


def describe_missing(missing: str) -> str:
    """Return a clause, to follow "N subjects", that says how their missing outcomes were handled."""
    how = "were left out"
    if missing == "weight":
        how = (
            "are allowed for by weighting, which takes outcomes to be missing at random given the "
            "covariates and the arm"
        )
    return f"had no outcome and {how}"
