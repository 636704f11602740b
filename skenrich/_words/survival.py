"""Sentences and tables on a survival trial's follow-up, events and curves, in clinicians' terms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from skenrich._data.kinds import HAZARDS, describe_direction, describe_effect
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evidence import Strata
from skenrich._plan.interim_result import InterimResult
from skenrich._plan.lost import Lost
from skenrich._plan.mode import Passage, Rule
from skenrich._plan.results import EstimatorResult, SequentialResult
from skenrich._plan.tally import Tally
from skenrich._stats.comparison import Comparison
from skenrich._stats.life_table import LifeTable
from skenrich._summary import Sheet, in_words
from skenrich._typing import Array
from skenrich._words.interim import EXPECTED_EFFECT
from skenrich._words.names import name_strata
from skenrich._words.numbers import count, interval, number, percent, rounded

ARMS = ("Control", "Treated")
ALL_SUBJECTS = "All subjects"
AT_RISK = (
    "Those at risk had not had the event when last seen. They include both those who are still "
    "followed and those who were lost."
)
ALL_FOLLOW_UP = (
    "The test ends each stage's follow-up by a rule that no look can move. This section has every "
    "subject and every event of the export. It describes the trial, and makes no claim."
)
NO_CURVES = (
    "There are no Kaplan-Meier curves of the design's subjects: a design that was loaded from a file "
    "holds nobody's time. To see them, give the design as it was fitted, or a fitted test."
)
ON_SCORES = "The design measures benefit by differences in log-rank scores, not by hazard ratios."
ONE_END = (
    "All stages end together. The test is valid only if no look could move that end, as a look that "
    "enriches moves the date of the trial's last event."
)
_ENOUGH_EVENTS = 0.95
_MAX_SHARES = 4


class Group(NamedTuple):
    """Subjects who share a pair of Kaplan-Meier curves, and the stages that they come from."""

    title: str
    stages: str
    table: LifeTable


def name_stage_flags(flags: Array) -> str:
    """Name the stages whose flag is set, such as "Stages 1 and 3"."""
    numbers = [str(place + 1) for place in np.flatnonzero(flags)]
    if not numbers:
        return "none yet"
    noun = "Stage" if len(numbers) == 1 else "Stages"
    return f"{noun} {in_words(numbers)}"


def groups_by_stratum(tally: Tally, strata: Strata) -> list[Group]:
    """Return a group for each stratum and then one for everyone, or none if there are no life tables."""
    if tally.events is None or not tally.events.tables:
        return []
    tables = tally.events.tables
    known = tally.known.sum(axis=2)  # (stage, stratum)
    groups = []
    for title, place in zip(name_strata(strata), strata.shown, strict=True):
        groups.append(Group(title, name_stage_flags(known[:, place]), tables[place]))
    groups.append(Group(ALL_SUBJECTS, name_stage_flags(known.sum(axis=1)), tables[-1]))
    return groups


def groups_by_population(result: ClosedResult) -> list[Group]:
    """Return a group for each population of a closed test, over the stages that tested it."""
    if not result.life_tables:
        return []
    is_tested = ~np.isnan([stage.effect[0] for stage in result.stages])  # (stage, population)
    groups = []
    for place in result.populations.shown:
        stages = name_stage_flags(is_tested[:, place])
        groups.append(Group(result.titles[place], stages, result.life_tables[place]))
    return groups


def describe_cut_off(cut_off: str | Mapping[int, str] | None, n_stages: int) -> str:
    """State the data cut-off, for the whole trial or for each stage."""
    if cut_off is None:
        return "The cut-off date was not given to this report."
    if isinstance(cut_off, str):
        return f"The data cut-off is {cut_off}."
    ends = []
    for stage in sorted({*cut_off, *range(1, n_stages + 1)}):
        ends.append(f"{cut_off.get(stage, 'not given')} for Stage {stage}")
    return f"The data cut-off is {in_words(ends)}."


def describe_other_events(n_cut: int, n_analysed: int) -> str:
    """Return the warning for a `cut_off` frame whose number of events is not that of the analysed data."""
    return (
        f"The frame given as cut_off has {n_cut:,} events, but the data here have {n_analysed:,}. "
        "Check that every stage's outcomes come from that cut, and none from an earlier look."
    )


def unfinished_stages(tally: Tally, n_planned: int, events: int | None) -> list[str]:
    """Return a caution for each tested stage that is short of its part of the trial's planned `events`."""
    if events is None or tally.events is None:
        return []
    cautions = []
    for place, size in enumerate(tally.stage_sizes):
        planned = events * size / n_planned
        seen = tally.events.events[place].sum()
        if seen < _ENOUGH_EVENTS * planned - 1:
            cautions.append(
                f"Stage {place + 1} has {seen:,.0f} of its {planned:,.0f} planned events. If more are "
                "still to come, the stage is unfinished: its statistic will move, and the boundaries "
                "will not hold. Test a stage only once its follow-up has ended."
            )
    return cautions


def describe_horizon(horizon: float) -> str:
    """Define the restricted mean survival time at this `horizon`."""
    return f"A restricted mean is the mean event-free time up to the horizon of {horizon:,g}."


def describe_at_risk(lost: Lost | None) -> str:
    """Say who counts as at risk, which depends on whether anyone is marked as `lost`."""
    if lost is None:
        return AT_RISK
    return (
        "Those at risk had not had the event when last seen, and are not marked as lost. The lost are "
        "censored at their last contact, or left out if they had none."
    )


def describe_events(n_events: int, n_followed: int) -> str:
    """State the numbers of events and of subjects at risk, for both arms together."""
    events = "has been 1 event" if n_events == 1 else f"have been {count(n_events)} events"
    n_at_risk = n_followed - n_events
    at_risk = "1 subject is" if n_at_risk == 1 else f"{count(n_at_risk)} subjects are"
    return f"There {events}, and {at_risk} at risk."


def describe_all_follow_up(
    tally: Tally, n_tested: int, n_late: int, n_overrun: int, confidence: float
) -> str:
    """Count the events that a test leaves out, and give the hazard ratio with all of them.

    `tally` has all follow-up. The test has `n_tested` events. In its stages `n_late` more came after
    follow-up had ended, and `n_overrun` are in later stages.
    """
    assert tally.events is not None
    n_events = tally.events.n_events
    text = f"The export holds {count(n_events)} events, and the test uses {count(n_tested)}."
    parts = []
    if n_late:
        parts.append(f"{count(n_late)} that came after the follow-up of their stage had ended")
    if n_overrun:
        parts.append(f"{count(n_overrun)} in stages that it does not test")
    text += f" As the protocol requires, it leaves out {in_words(parts)}."
    ratio, lower, upper = tally.events.hazard_ratios(confidence)[-1]
    if np.isnan(ratio):
        return text
    return (
        f"{text} On all follow-up, the hazard ratio among the {count(tally.enrolled.sum())} subjects, "
        f"as they were enrolled, is {rounded(ratio, upper - lower)} ({100 * confidence:g}% interval "
        f"{interval(lower, upper)}). That describes the data, and is no test."
    )


def describe_no_total(n_followed: int) -> str:
    """Say why an open report leaves out a table of hazard ratios that has no row for all subjects."""
    return (
        f"The table given to this report has no row for all {count(n_followed)} subjects, so their "
        "events are not shown."
    )


def pooled_sheet(tally: Tally, lost: Lost | None) -> Sheet:
    """Tabulate the subjects and events by stage, with nothing about the arms or the strata."""
    columns = _follow_up_columns(tally, lost, [0, 1])
    capitalised = {name.capitalize(): cells for name, cells in columns.items()}
    return Sheet("Stage", _name_stage_rows(tally), capitalised)


def stages_sheet(tally: Tally, lost: Lost | None) -> Sheet:
    """Tabulate the subjects and events by stage and arm."""
    columns = {}
    for arm, arm_name in enumerate(ARMS):
        own = _follow_up_columns(tally, lost, [arm])
        for name, cells in own.items():
            columns[f"{arm_name}: {name}"] = cells
    return Sheet("Stage", _name_stage_rows(tally), columns, "Events and those at risk")


def _name_stage_rows(tally: Tally) -> list[str]:
    names = [str(stage) for stage in range(1, len(tally.enrolled) + 1)]
    if len(names) > 1:
        names.append("All")
    return names


def _follow_up_columns(tally: Tally, lost: Lost | None, arms: list[int]) -> dict[str, list[str]]:
    """Count the subjects of these arms by stage, each in one state. Several stages get a total."""
    assert tally.events is not None
    events = tally.events.events
    at_risk = tally.known - events
    unseen = tally.enrolled - tally.known
    counts = {"enrolled": tally.enrolled, "events": events, "at risk": at_risk}
    if lost is not None:
        counts |= {"at risk": at_risk - lost.censored, "lost": lost.total}
        unseen = unseen - lost.unseen
    if unseen.any():
        counts["no follow-up"] = unseen
    columns = {}
    for name, cells in counts.items():
        values = cells[..., arms].sum(axis=(1, 2))
        columns[name] = [count(value) for value in values]
        if len(values) > 1:
            columns[name].append(count(values.sum()))
    return columns


def arm_columns(arm: int, events: Array, sizes: Array, medians: Array) -> dict[str, list[str]]:
    """Return one arm's columns of events and of median survival time, with a row for each group."""
    fractions = []
    times = []
    for n_events, size, median in zip(events, sizes, medians, strict=True):
        fractions.append(f"{count(n_events)} of {count(size)}")
        if not size:
            times.append("")
        elif np.isnan(median):
            times.append("not reached")
        else:
            times.append(number(median))
    return {f"{ARMS[arm]}: events": fractions, f"{ARMS[arm]}: median": times}


def populations_sheet(groups: Sequence[Group]) -> Sheet:
    """Tabulate each arm's events and median survival time in the populations of a closed test."""
    events = np.array([group.table.events.sum(axis=0) for group in groups])
    sizes = np.array([group.table.exits.sum(axis=0) for group in groups])
    medians = np.array([group.table.medians() for group in groups])
    columns = {"Tested on": [group.stages for group in groups]}
    for arm in range(len(ARMS)):
        columns |= arm_columns(arm, events[:, arm], sizes[:, arm], medians[:, arm])
    titles = [group.title for group in groups]
    return Sheet("Population", titles, columns, "Events and medians in each population")


def describe_hazard_ratios(tally: Tally, strata: Strata) -> str:
    """Say how the descriptive medians and hazard ratios were estimated."""
    factors = []
    if len(tally.enrolled) > 1:
        factors.append("stage")
    if strata.labels:
        factors.append("subgroup")
    model = "a Cox model"
    if factors:
        model += f" that is stratified by {in_words(factors)}"
    return (
        f"Medians are Kaplan and Meier's. Each hazard ratio is treated over control, from {model}; "
        "below 1, the treated have later events. There is no adjustment for covariates, for the "
        "looks or for multiplicity."
    )


def describe_restricted_means(horizon: float, comparison: Comparison) -> str:
    """Say how the descriptive restricted means and medians were estimated."""
    sides = "treated over control" if comparison.is_ratio else "treated minus control"
    return (
        f"{describe_horizon(horizon)} It is estimated within each stage and any subgroup, and then "
        f"averaged over the subjects. Each comparison is {sides}, with no adjustment for "
        "covariates, for the looks or for multiplicity. Medians are Kaplan and Meier's."
    )


def enrichment_notes(tally: Tally, strata: Strata, n_stages: int | None = None) -> list[str]:
    """Return a note on how the subjects of the first `n_stages` stages (or all) differ from Stage 1's.

    There is no note if those are Stage 1 alone.
    """
    counts = tally.enrolled[:n_stages].sum(axis=2)  # (stage, stratum)
    if len(counts) == 1:
        return []
    total = counts.sum()
    opening = f"A result for all {count(total)} subjects"
    if len(counts) < len(tally.enrolled):
        opening += f" of {name_stage_flags(np.ones(len(counts)))}"
    opening += " describes them as they were enrolled, and not the general population."
    if len(strata.labels) < 2:
        later = counts[1:].sum()
        return [
            f"{opening} Of them, {percent(later / total)} ({count(later)}) were enrolled after "
            "Stage 1, and so after any enrichment."
        ]
    shares = counts.sum(axis=0)[strata.shown] / total
    early_shares = counts[0, strata.shown] / counts[0].sum()
    moved_most = np.argsort(-np.abs(shares - early_shares), kind="stable")[:_MAX_SHARES]
    names = name_strata(strata)
    phrases = []
    for place in np.sort(moved_most):
        phrases.append(
            f'"{names[place]}" is {percent(shares[place])} of them, against '
            f"{percent(early_shares[place])} in Stage 1"
        )
    lead = f"By {strata.title}"
    if len(names) > _MAX_SHARES:
        lead += ", where the shares moved most"
    return [f"{opening} {lead}: {'; '.join(phrases)}."]


def result_notes(result: EstimatorResult | SequentialResult | ClosedResult) -> list[str]:
    """Return the notes that must be read beside the effect from a time-to-event analysis."""
    record = result.record
    if record.tally.events is None:
        return []
    notes = []
    if record.kind != HAZARDS:
        notes.append(describe_horizon(record.tally.events.horizon))
    if isinstance(result, ClosedResult):  # its claims give the direction, and are not enriched
        return notes
    if result.plan.direction < 0:
        notes.append(f"Here {describe_direction(record.kind, -1)}.")
    if isinstance(result, SequentialResult):
        notes += enrichment_notes(record.tally, record.strata, result.stage)
    elif result.plan.estimand != "baseline":
        notes += enrichment_notes(record.tally, record.strata)
    return notes


def caption_curves(horizon: float, *, by_population: bool) -> str:
    """Return the caption for a figure of Kaplan-Meier curves."""
    caption = "Kaplan-Meier curves. A tick marks censoring."
    if np.isfinite(horizon):
        caption += " The dotted line is the horizon."
    if by_population:
        caption += (
            " Each population is drawn over the stages that tested it. Curves and medians count "
            "every subject once, so enrichment within a population can move them."
        )
    return caption


def maturity_notes(look: InterimResult) -> list[str]:
    """Return notes on the maturity (the share of final events seen) that conditional power assumed."""
    forecasts = {outlook.test for outlook in look.outlooks if not outlook.is_made}
    notes = []
    if look.maturity is not None and forecasts - {"sequential"}:
        notes.append(
            f"Conditional power assumes a maturity of {percent(min(look.maturity, 1))}: the subjects so far "
            "have had that share of the events that they will have when their follow-up ends."
        )
    if "sequential" in forecasts:
        notes.append(
            "The sequential test takes the follow-up of its tested stages as complete, which is a "
            "maturity of 100%."
        )
    return notes


def describe_next_events(look: InterimResult, rule: Rule, events: int | None) -> str:
    """Say how many events the next stage needs. `events` is the planned total, if the report has one."""
    if look.conduct is not None and look.conduct.event_share is not None:
        n_events = look.conduct.events_for(look.next_size)
        return f"Stage {rule.stage} is followed until it has {count(n_events)} events."
    test = look.sequential
    if test is not None and test.plan.rules.events is not None:
        events = test.plan.rules.events
    if events is not None:
        n_planned = sum(look.sizes)
        rate = events / n_planned
        basis = f"the planned {count(events)} events in {count(n_planned)} subjects"
    elif test is not None and test.plan.comparison.is_hazard_ratio:
        rate = test.events_per_subject
        basis = "the tested stages, as no planned total was given"
    else:
        return (
            "The planned number of events was not given to this report, so it cannot say how many "
            f"Stage {rule.stage} needs."
        )
    return (
        f"Stage {rule.stage} needs {count(round(rate * look.next_size))} events among its "
        f"{count(look.next_size)} subjects. That is the rate of {basis}."
    )


def label_scores(plan: Passage) -> Passage:
    """Return a design's plan, with any expected effect marked as being in log-rank scores."""
    if not isinstance(plan, dict) or EXPECTED_EFFECT not in plan:
        return plan
    scale = describe_effect(Comparison(), HAZARDS)
    return plan | {EXPECTED_EFFECT: f"{plan[EXPECTED_EFFECT]}. Each is {scale}."}


def are_of_hazard_ratios(studies: Sequence[Mapping[str, Any]]) -> bool:
    """Return whether these recorded simulation studies all test a hazard ratio."""
    return {study.get("kind") for study in studies} == {HAZARDS}
