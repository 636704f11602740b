"""What `summary()` prints for each fitted analysis."""

from skenrich._data.kinds import describe_effect, describe_missing
from skenrich._data.problems import listing
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.mode import Describer
from skenrich._plan.plan import EffectSettings
from skenrich._plan.results import LIMITS, EstimatorResult, SequentialResult, TrialRecord
from skenrich._stats.closure import MAX_HYPOTHESES
from skenrich._stats.few_events import MIN_ADJUSTED_EVENTS
from skenrich._summary import Summary, format_number, summarise
from skenrich._words.designs import count_subjects
from skenrich._words.protocol import (
    TARGET,
    describe_assumption,
    describe_boundary,
    describe_logrank_null,
    describe_null,
    name_sides,
    name_stage_null,
    name_test,
)
from skenrich._words.stopping import describe_early_end, describe_look

_FAR_FEWER = 0.8
_ACTIONS = {
    "continue": "go on",
    "efficacy": "the test has passed; stop for efficacy",
    "futility": "stop for futility. That is not binding: going on would keep the test valid",
    "not rejected": "the trial has ended, and the test has not passed",
}
_ENDINGS = {
    "efficacy": "the trial has ended, and the test has passed",
    "futility": "the trial has ended with its rule for futility met, and the test has not passed",
}


def summarise_estimator(result: EstimatorResult, alpha: float) -> Summary:
    """Return the estimator's summary: the effect, its population, and the side that its p-value tests."""
    plan = result.plan
    tally = result.record.tally
    table = result.table(alpha)
    estimate, lower, upper = map(format_number, table[["estimate", *LIMITS]].iloc[0])
    aim = describe_null(plan, plan.direction)
    if plan.is_two_sided:
        aim = "for an effect in either direction"
    elif plan.comparison.margin:
        aim = f"for {aim}"
    notes = [
        f"The effect ({describe_effect(plan.comparison, plan.kind)}) is {estimate}, with a "
        f"{100 * (1 - alpha):g}% confidence interval from {lower} to {upper}. The estimand is "
        f"'{plan.estimand}': the average effect in {result.analysis.population}.",
        f"The p-value of {table['pvalue'].iloc[0]:.3g} is {name_sides(plan)}: it tests {aim}. The "
        f"interval matches a {name_sides(plan)} test at the level "
        f"{alpha if plan.is_two_sided else alpha / 2:g}.",
    ]
    if name_test(plan):
        notes.append(f"The p-value and that interval come from {name_test(plan)}.")
    if plan.comparison.is_hazard_ratio:
        notes[-1] += f" {describe_logrank_null(plan)}"
    subjects = count_subjects(tally)
    if tally.n_missing:
        subjects += f", of whom {tally.n_missing:,} {describe_missing(plan.missing)}"
    of_log = ", which is that of the log," if plan.comparison.is_ratio else ""
    notes.append(
        f"Based on {subjects}. The standard error{of_log} comes from {result.analysis.method}."
    )
    if len(table) > 1:
        correction = "; 'corrected' allows for that" if "corrected" in table else ""
        notes.append(
            "Subgroup rows describe the data and are not tests; 'weight' is each one's share in "
            f"the estimand. The subgroup that the interim favoured tends to look too good{correction}."
        )
    return summarise(table, "Final analysis", [*notes, *as_cautions(result.record.cautions)])


def note_unequal_stages(result: SequentialResult) -> str:
    """Return a warning sentence, with a leading space, if the estimate is far off its interval's centre."""
    if not result.is_off_centre:
        return ""
    centre = result.table.loc[result.stage, "estimate"]
    return (
        " The stages' effects differ so much that this estimate, which supposes one effect, misleads: "
        f"quote their weighted mean, {format_number(centre)}."
    )


def summarise_sequential(result: SequentialResult) -> Summary:
    """Return the sequential test's summary: the results of each look so far, and what to do."""
    plan = result.plan
    notes = [_describe_decision(result)]
    if result.next_size:
        planned = result.sizes[result.stage]
        size = "as planned"
        if result.next_size != planned:
            size = f"up from the planned {planned:,}, as the trend is promising"
        assumed = describe_assumption(plan, "the trend and the enrichment planned next")
        notes.append(
            f"Conditional power is {result.conditional_power:.3f}, under {assumed}. Stage "
            f"{result.stage + 1} has {result.next_size:,} subjects, {size}."
        )
        if result.next_events is not None:
            notes[-1] += (
                f" It is to be followed until {result.next_events:,} of them have had the event."
            )
            usual = result.next_size * result.usual_events_per_subject
            if usual < _FAR_FEWER * result.next_events:
                notes[-1] += (
                    f" The follow-up that the stages so far had would give only about {usual:,.0f}."
                )
    kind = "estimate so far" if result.decision == "continue" else "median-unbiased estimate"
    if result.was_cut_short:
        kind = "estimate"
    lower, upper = map(format_number, result.limits)
    notes += [
        f"The {kind} is {format_number(result.estimate)}, with a repeated {100 * plan.confidence:g}% "
        f"interval from {lower} to {upper}. It is for {TARGET}.{note_unequal_stages(result)} "
        f"{_describe_effects(plan)}.",
        f"The test is of {describe_null(plan, plan.direction)}. Its null hypothesis is "
        f"{name_stage_null(plan)}. {describe_boundary(plan.rules.boundary)}",
        *_note_statistic(plan),
    ]
    n_later = sum(result.record.tally.stage_sizes[result.stage :])
    if n_later:
        notes.append(
            f"The {n_later:,} subjects of later stages are shown, but take no part in the decision or "
            "the estimate."
        )
    notes += _closing_notes(plan, result.record)
    return summarise(result.table.dropna(axis=1, how="all"), "Sequential test", notes)


def _describe_decision(result: SequentialResult) -> str:
    n_planned = len(result.sizes)
    if result.was_cut_short:
        return f"{describe_early_end(result.stage, n_planned)} The test has not passed."
    action = _ACTIONS[result.decision]
    if result.decision == "futility" and result.keeps_none:
        action = "stop, as the design keeps no population"
    elif result.record.has_ended:
        action = _ENDINGS.get(result.decision, action)
    return f"After Stage {result.stage} of {n_planned}: {action}."


def summarise_closed(result: ClosedResult, rule: Describer) -> Summary:
    """Return the closed test's summary, which says in which populations benefit is shown."""
    plan = result.plan
    boundary = plan.procedure.boundary
    shown = listing(result.index[result.rejected], MAX_HYPOTHESES) or "no population"
    notes = [
        f"{name_aim(plan)} is shown in: {shown}. The chance of any false claim is at most "
        f"{plan.alpha:g}."
    ]
    if len(result.stages) < len(boundary.times):
        notes.append(describe_look(result))
    if plan.claims_early:
        notes.append(describe_boundary(boundary))
    tests = f"Each test is one-sided, of {describe_null(plan, plan.procedure.direction)}"
    notes += rule.claim_notes(result, tests, _describe_effects(plan))
    interval = f": a {100 * (1 - 2 * plan.alpha):g}% interval" if plan.alpha < 0.5 else ""
    notes.append(
        f"The lower bounds hold together at {100 * (1 - plan.alpha):g}%, and so do the upper "
        f"ones{interval}. The estimates are not corrected for the choice of population; those of "
        "selected_effects() are."
    )
    if result.bound_disagrees.any():
        notes.append(
            f"For {listing(result.index[result.bound_disagrees], MAX_HYPOTHESES)} the bound and the "
            "decision disagree. The bounds adjust for every population in one step, and the test "
            "does not; the decision stands."
        )
    notes += _note_statistic(plan) + _closing_notes(plan, result.record)
    return summarise(result.table().iloc[result.populations.shown], "Closed test", notes)


def name_aim(settings: EffectSettings) -> str:
    """Return "Benefit" or "Non-inferiority", whichever a rejection shows, to begin a sentence."""
    return "Non-inferiority" if settings.comparison.margin else "Benefit"


def as_cautions(messages: list[str] | tuple[str, ...]) -> list[str]:
    """Prefix each warning with "Caution:", as a summary repeats it."""
    return [f"Caution: {message}" for message in messages]


def _describe_effects(settings: EffectSettings) -> str:
    text = f"Each effect is {describe_effect(settings.comparison, settings.kind)}"
    if settings.is_adjusted:
        text += ", adjusted for the covariates by cross-fitting"
        if settings.comparison.reads_counts:
            text += f" unless an arm has fewer than {MIN_ADJUSTED_EVENTS} events"
    return text


def _note_statistic(settings: EffectSettings) -> list[str]:
    if name_test(settings) is None:
        return []
    note = f"Each stage's p-value comes from {name_test(settings)}."
    return [
        f"{note} {describe_logrank_null(settings)}" if settings.comparison.is_hazard_ratio else note
    ]


def _closing_notes(settings: EffectSettings, record: TrialRecord) -> list[str]:
    notes = []
    if record.tally.n_missing:
        notes.append(f"{record.tally.n_missing:,} subjects {describe_missing(settings.missing)}.")
    return notes + as_cautions(record.cautions)
