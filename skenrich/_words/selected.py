"""Sentences on estimates after selection: which to quote, and what each allows for."""

import numpy as np

from skenrich._data.kinds import describe_effect
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.selected import Obstacle
from skenrich._summary import Summary, in_words, summarise
from skenrich._typing import Array
from skenrich._words.findings import name_result
from skenrich._words.numbers import interval, rounded

_NOTABLE_PREVALENCE_ERROR = 0.15
_OBSTACLES = {
    Obstacle.LEARNED: "whom to enrol was learned from the earlier ones",
    Obstacle.REVEALED: (
        "the design's shares follow the interim effects exactly, which leaves nothing of the earlier "
        "stages to use"
    ),
    Obstacle.OVERRULED: (
        "on these data, the rules at look {look} say otherwise than the trial did. They were overruled, "
        "or judged on other data, and no estimate can allow for a choice that no rule made"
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
_BESIDE_THE_TEST = (
    "The naive estimate weights the stages by their precision, and the test by its planned weights, so "
    "the two can differ a little."
)
BESIDE_SEQUENTIAL = (
    "These estimates do not allow for the sequential test's rules for stopping or for the size."
)
DISAGREEMENT = (
    "An interval can disagree with a claim. It is for one population, given that it was chosen, while "
    "the test allows for the whole family. Only the test makes a claim."
)


def summarise_selected(result: ClosedResult) -> Summary:
    """Return the table that `ClosedTest.selected_effects` gives, with its notes."""
    effect = f"Each effect is {describe_effect(result.plan.comparison, result.plan.kind)}."
    notes = selected_notes(result)
    if result.stopped_early:
        notes.append(_BESIDE_THE_TEST)
    notes.append(effect)
    return summarise(result.selected_table, "Effects, given the selection", notes)


def selected_notes(result: ClosedResult) -> list[str]:
    """Return notes on which estimate to quote, and what it allows for."""
    level = name_level(result)
    if result.stopped_early:
        return [f"The trial stopped after Stage {len(result.stages)}. {_after_a_stop(result)}"]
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
    return [*notes, *_doubts(result), DISAGREEMENT]


def _after_a_stop(result: ClosedResult) -> str:
    """Say what to quote after an early stop, when no estimate is unbiased."""
    text = "No estimate is unbiased given a stop, which favours luck of its own kind."
    if not np.isfinite(result.selected_table["ci_upper"]).any():
        return f"{text} No alpha had been spent, so there are no bounds. The plain estimate only describes."
    return (
        f"{text} Quote the closed test's estimate as uncorrected, with its simultaneous "
        f"{name_level(result)} bounds, which allow for the looks and for the choice of population."
    )


def _doubts(result: ClosedResult) -> list[str]:
    """Return notes on populations with too few events, or whose estimated prevalences matter."""

    def titles_where(flags: Array) -> str:
        return in_words(
            [result.titles[place] for place in result.selected_places if flags[0, place]]
        )

    notes = []
    too_few = titles_where(np.isnan(result.selected.unbiased))
    if too_few:
        notes.append(
            f"For {too_few}, the events are too few for an unbiased ratio, and the interval is that of "
            "the last stage alone."
        )
    uncertain = titles_where(result.selected.prevalence_error > _NOTABLE_PREVALENCE_ERROR)
    if uncertain:
        notes.append(
            f"For {uncertain}, the subgroups' effects differ so much that their estimated shares matter. "
            "Luck in those shares is not removed; give the design prevalence= if it is known."
        )
    return notes


def advise_briefly(result: ClosedResult) -> str:
    """Say which estimate to quote, briefly enough for a figure."""
    if result.stopped_early:
        return _after_a_stop(result)
    first_stage = int(result.selected.first_stage[0])
    basis = (
        f"uses no stage before Stage {first_stage + 1}"
        if first_stage
        else "allows for the selection"
    )
    return f"Quote the unbiased estimate, which {basis}. {DISAGREEMENT}"


def name_level(result: ClosedResult) -> str:
    """Return the confidence level of the intervals, such as "95%"."""
    return f"{100 * (1 - 2 * result.plan.alpha):g}%"


def describe_selected(result: ClosedResult) -> list[str]:
    """State, for the opening of a report, the unbiased estimate in each population that is claimed."""
    if result.stopped_early:
        return []
    sentences = []
    table = result.selected_table
    for place, (_, row) in zip(result.selected_places, table.iterrows(), strict=True):
        if result.rejected[place] and not np.isnan(row["unbiased"]):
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
