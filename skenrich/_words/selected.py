"""Estimates after selection: what they are, which to quote, and why they are what they are."""

import numpy as np

from skenrich._data.kinds import describe_effect
from skenrich._plan.results import ClosedResult
from skenrich._plan.selected import Obstacle
from skenrich._summary import Summary, in_words, summarise
from skenrich._words.findings import name_result
from skenrich._words.numbers import interval, rounded

_OBSTACLES = {
    Obstacle.LEARNED: "whom to enrol was learned from the earlier ones",
    Obstacle.REVEALED: (
        "the design's shares follow the interim effects exactly, which leaves nothing of the earlier "
        "stages to use"
    ),
    Obstacle.OVERRULED: (
        "after look {look} the trial did not do what its rules say, and no estimate can allow for a "
        "choice that no rule made"
    ),
    Obstacle.SEARCHED: "a search chose the rule from the earlier ones",
    Obstacle.OTHER_OUTCOME: "look {look} went by another outcome than this one, or by other values",
    Obstacle.REFITTED: (
        "the design was fitted again, on outcomes that the look may not have seen. To use every stage, "
        "give the test the design that was fitted at the look"
    ),
    Obstacle.UNRECORDED: (
        "what look {look} saw is not on record, and outcomes have come in since. To use every stage, "
        "give the test the design of the last look, and its fit the others as earlier_designs"
    ),
}
BESIDE_SEQUENTIAL = (
    "These estimates do not allow for the sequential test's rules for stopping or for the size."
)
DISAGREEMENT = (
    "An interval can disagree with a claim. It is for one population, given that it was chosen, while "
    "the test allows for the whole family. Only the test makes a claim."
)


def summarise_selected(result: ClosedResult) -> Summary:
    """The table of `selected_effects`."""
    effect = f"Each effect is {describe_effect(result.plan.comparison, result.plan.kind)}."
    notes = [*selected_notes(result), effect]
    return summarise(result.selected_table, "Effects, given the selection", notes)


def selected_notes(result: ClosedResult) -> list[str]:
    """Which estimate to quote, and what it allows for."""
    level = name_level(result)
    if result.stopped_early:
        return [
            f"The trial stopped after Stage {len(result.stages)}. No estimate is unbiased given a stop, "
            "as no later stage is free of it, and a stop for efficacy favours a lucky one. Quote the "
            f"plain estimate as such, with these simultaneous {level} bounds. They allow for the looks "
            "and for the choice of population."
        ]
    if not len(result.selected_table):
        return ["The last stage tested no population of the family, so none has an estimate."]
    on_log = ", on the log scale" if result.plan.comparison.is_ratio else ""
    notes = [
        f"Quote the unbiased estimate, with its {level} interval. Among trials that make the same "
        f"decisions it is right on average{on_log}, and the median is too high as often as too low. "
        "The plain (naive) estimate weights the stages by their precision, and keeps any luck that "
        "had the population chosen.",
    ]
    first_stage = int(result.selected.first_stage[0])
    if first_stage:
        stages = [str(number + 1) for number in range(first_stage, len(result.stages))]
        reason = _OBSTACLES[Obstacle(result.selected.obstacle[0])].format(look=first_stage)
        noun = "Stage" if len(stages) == 1 else "Stages"
        notes.append(
            f"All but the plain estimate rest on {noun} {in_words(stages)} alone: {reason}."
        )
    elif result.plan.runs_trial:
        notes.append(
            "They allow for the choice of population, and for this test's rules at each look."
        )
    return [*notes, DISAGREEMENT]


def advise_briefly(result: ClosedResult) -> str:
    """The same for a figure."""
    if result.stopped_early:
        return "No estimate is unbiased after an early stop. Quote the plain one with these bounds."
    first_stage = int(result.selected.first_stage[0])
    basis = (
        f"uses no stage before Stage {first_stage + 1}"
        if first_stage
        else "allows for the selection"
    )
    return f"Quote the unbiased estimate, which {basis}. {DISAGREEMENT}"


def name_level(result: ClosedResult) -> str:
    """That of the intervals, such as "95%"."""
    return f"{100 * (1 - 2 * result.plan.alpha):g}%"


def describe_selected(result: ClosedResult) -> list[str]:
    """For the opening of a report: the estimates to quote for the populations that are claimed."""
    if result.stopped_early:
        return []
    sentences = []
    table = result.selected_table
    for place, (_, row) in zip(result.selected_places, table.iterrows(), strict=True):
        if result.rejected[place]:
            width = row["ci_upper"] - row["ci_lower"]
            estimate = rounded(row["unbiased"], width if np.isfinite(width) else row["unbiased"])
            limits = interval(row["ci_lower"], row["ci_upper"])
            sentences.append(
                f"{estimate} in {result.titles[place]} ({name_level(result)} interval {limits})"
            )
    if not sentences:
        return []
    return [
        f"Allowing for the selection, the {name_result(result).lower()} to quote is {in_words(sentences)}."
    ]
