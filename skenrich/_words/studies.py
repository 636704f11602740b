"""A simulation study's plan and its caveats, in sentences."""

from typing import Any

from skenrich._data.kinds import HAZARDS, LOGRANK, SCORED
from skenrich._plan.plan import AnalysisPlan, SequentialPlan
from skenrich._summary import in_words
from skenrich._words.protocol import (
    SEQUENTIAL,
    TARGET,
    describe_null,
    describe_spending,
    name_closed_stop,
    name_sides,
)

ESTIMATES = {
    "naive": "plain estimate",
    "conditional": "unbiased estimate",
    "last_stage": "last stage alone",
}
LOOKS_WAIT = (
    "No accrual was given, so each look sees its stage's final events. A real look sees fewer, which "
    "costs power: give accrual= to allow for that, and for the duration."
)
NO_BLOCKS = "The simulated subjects are randomised independently, and not in the protocol's blocks."
SELECTION_RATES = (
    "selected_<name> is the share of all trials in which a look chose that population for the last "
    "stage that the trial ran, even if it then stopped early. A trial that ends with Stage 1 selects none."
)
_ERRORS = (
    "Rates are over all trials. Bias, SD, RMSE, coverage and width describe the error around each "
    "trial's target"
)


def describe_trials(plan: AnalysisPlan, n_trials: int) -> str:
    """Describe, for a summary, the number and sizes of the simulated trials, and the tests' levels."""
    opening = f"{n_trials:,} trials of {' + '.join(f'{size:,}' for size in plan.sizes)} subjects."
    if plan.has_only_claims:
        return f"{opening} {describe_levels(plan)}"
    overall = plan.overall
    test = f"the test is '{overall.alternative}' at level {overall.alpha:g}"
    if overall.comparison.margin:
        test += f", for {describe_null(overall, overall.direction)}"
    kind = "interval" if plan.sequential is None else "repeated interval"
    text = (
        f"{opening} The estimand is "
        f"'{overall.estimand}'; {test}, and the {kind} is two-sided at {100 * overall.confidence:g}%."
    )
    if plan.closed is not None:
        text += f" The closed test is one-sided at level {plan.closed.alpha:g}."
    return text


def describe_levels(plan: AnalysisPlan) -> str:
    """State, for a report, the significance and confidence levels of the simulated tests."""
    overall = plan.overall
    sentences = []
    if not plan.has_only_claims:
        sentences.append(
            f"The overall test is {name_sides(overall)} at the level {overall.alpha:g}, and intervals "
            f"are two-sided at {100 * overall.confidence:g}%."
        )
    if plan.closed is not None:
        sentences.append(f"Claims are one-sided at a familywise level of {plan.closed.alpha:g}.")
    return " ".join(sentences)


def study_caveats(plan: AnalysisPlan, has_calendar: bool) -> list[str]:
    """Return the notes that are needed to read a simulation's operating characteristics."""
    overall = plan.overall
    notes = ["Rates are over all trials."] if plan.has_only_claims else _overall_caveats(plan)
    notes += _selection_caveats(plan)
    if overall.kind in SCORED:
        notes.append(
            "A claim is false if nobody in its population benefits. Where hazard ratios lie on both "
            "sides of the null, it means benefit on balance over the events seen, and counts as "
            "neither false nor covered."
        )
    if has_calendar:
        unit = "events" if overall.kind else "outcomes"
        notes.append(f"What is known at a look, or at the end, is counted in {unit}.")
        if plan.is_sequential:
            notes[-1] += (
                " A stage is tested once its follow-up has ended, and those enrolled meanwhile count "
                "in the size."
            )
        if plan.drops_populations:
            notes[-1] += (
                " A look that keeps no population ends the trial on that day, unless an efficacy "
                "boundary can still give a claim."
            )
    return notes


def study_limits(plan: AnalysisPlan, *, has_calendar: bool) -> list[str]:
    """Return sentences on what a simulation study cannot show."""
    limits = [
        "The figures hold for these scenarios alone. A simulation cannot show that the error rate is "
        "kept under others.",
        "Subjects are independent, every accepted candidate enrols and takes the assigned treatment, "
        "and covariates are measured without error.",
    ]
    if not has_calendar:
        limits.append("There is no calendar, so no outcome is pending at a look.")
    if plan.is_sequential:
        limits.append("Every trial follows its rules for stopping, which a committee may not.")
    if plan.closed is not None and not plan.estimates_selected:
        limits.append(
            "The bias and coverage of each claim's estimate were not simulated, as the selected "
            "effects were not asked for."
        )
    return limits


def _overall_caveats(plan: AnalysisPlan) -> list[str]:
    overall = plan.overall
    if plan.sequential is None:
        notes = _estimator_caveats(plan)
    else:
        notes = _sequential_caveats(plan, plan.sequential)
    if overall.comparison.is_ratio:
        notes.append("The target is a ratio. Bias, SD, RMSE and width are those of its log.")
    if overall.comparison.statistic == "score":
        notes.append(
            "Coverage is that of the score interval. The width is Wald's, which is close to it."
        )
    if overall.kind == LOGRANK:
        notes.append(
            "The outcome is the log-rank score. Its mean difference is not a hazard ratio and has a "
            "known true value only where it is zero, so bias and coverage are given only there. "
            "A scenario of times and events gives hazard ratios."
        )
    if overall.kind == HAZARDS:
        notes.append(
            "Bias and coverage are given where all subjects have one hazard ratio at all times. "
            "Prognosis that the analysis leaves out draws its estimate from that ratio towards 1. "
            "Coverage is that of the log-rank interval. The width is Wald's, which is close to it."
        )
    return notes


def _selection_caveats(plan: AnalysisPlan) -> list[str]:
    if plan.closed is None or not plan.estimates_selected:
        return []
    note = (
        "A population's own bias, RMSE, coverage and width are among the trials whose last planned "
        f"stage tested it, with intervals at {100 * (1 - 2 * plan.closed.alpha):g}%."
    )
    if plan.closed.comparison.is_ratio:
        note += " They are on the log scale."
    if plan.closed.kind in SCORED:
        note += " Only a population with one hazard ratio at all times has a true value."
    if plan.futility is not None or (
        plan.sequential is not None and plan.sequential.rules.can_stop
    ):
        note += " The conditional estimates allow for the closed test's stops, and for no others."
    return [note]


def _estimator_caveats(plan: AnalysisPlan) -> list[str]:
    notes = [f"{_ERRORS}, among trials that reached a final analysis."]
    if plan.futility is not None:
        notes[0] += (
            " Those that stopped are left out, so the rest are a selected group. In the number "
            "screened, a trial that stopped counts as 0."
        )
    if plan.stops_for_claims:
        notes.append(
            "Trials stop for claims, so the rejection rate is that of any claim, and the estimates "
            "are of a selected group."
        )
    elif plan.ends_unplanned:
        success = "that of any claim" if plan.rejects_by_claims else "among all trials"
        notes.append(
            f"A look can change a trial's length, so the rejection rate is {success}, and the "
            "estimates are of a selected group."
        )
    return notes


def _sequential_caveats(plan: AnalysisPlan, test: SequentialPlan) -> list[str]:
    boundary = test.rules.boundary
    notes = [
        f"{_ERRORS}, at the look where it ended. The estimate is median-unbiased, so its mean can be "
        f"off. {describe_spending(boundary, SEQUENTIAL, name_closed_stop(plan.closed))}",
        f"The target is {TARGET}.",
    ]
    if plan.stops_for_claims and boundary.efficacy is None:
        notes.append(
            "Every early stop for efficacy is the closed test's, for its claims. The rejection rate "
            "is the sequential test's, so it leaves those trials out: the chance of success is that "
            "of any claim. Their repeated intervals are unbounded, and count as covering."
        )
    elif plan.stops_for_claims:
        notes.append(
            "An early stop for efficacy is either the sequential test's, or the closed test's for its "
            "claims. The rejection rate is the sequential test's alone: a trial that stops for its "
            "claims counts only if it has crossed that boundary too."
        )
    return notes


def label_stops(plan: AnalysisPlan) -> dict[str, str]:
    """Return labels for the `efficacy_at_look_*` measures, if claims can stop the trial early."""
    if not plan.stops_for_claims:
        return {}
    reason = "its claims"
    if plan.sequential is not None and plan.sequential.rules.boundary.efficacy is not None:
        reason = "its claims or the overall test"
    looks = range(1, len(plan.sizes))
    return {f"efficacy_at_look_{look}": f"Stops for {reason} at look {look}" for look in looks}


def describe_claim(claim: Any) -> str:
    """Name the claim that a power refers to, such as "any claim"."""
    if isinstance(claim, str) and claim == "any":
        return "any claim"
    wanted = claim if isinstance(claim, list) else [claim]
    noun = "a claim" if len(wanted) == 1 else "claims"
    return f"{noun} in {in_words([repr(name) for name in wanted])}"


def name_position(index: int) -> str:
    """Name a subgroup that is known only by its position, where `index` counts from 0."""
    number = index + 1
    suffix = {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    if number % 100 in (11, 12, 13):
        suffix = "th"
    return f"the {number}{suffix} subgroup in sorted order"
