"""What a trial has shown, in the sentences of a report."""

from typing import NamedTuple

import pandas as pd

from skenrich._data.kinds import RESTRICTED_MEAN, SCORED, describe_direction
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.plan import EffectSettings
from skenrich._plan.results import EstimatorResult, SequentialResult
from skenrich._stats.comparison import Comparison
from skenrich._summary import in_words
from skenrich._words.numbers import interval, percent, pvalue, rounded
from skenrich._words.protocol import TARGET, name_sides, name_stage_null
from skenrich._words.stopping import describe_look
from skenrich._words.summaries import name_aim, note_unequal_stages

ESTIMANDS = {
    "optimal": "The design's target mixture of subgroups",
    "enrolled": "The population enrolled",
    "weighted": "Those enrolled, weighted by predicted benefit",
    "baseline": "Everyone, as before enrichment",
}


class Finding(NamedTuple):
    """A report's headline, such as whether the primary test passed, and the sentences that support it."""

    verdict: str
    result: str


def name_effect(comparison: Comparison, kind: str, is_binary: bool) -> str:
    """Return the column heading for an effect, such as "Hazard ratio" or "Risk difference"."""
    if comparison.is_hazard_ratio:
        return "Hazard ratio"
    if comparison.scale == "odds_ratio":
        return "Odds ratio"
    if comparison.is_ratio:
        return "Risk ratio" if is_binary else "Ratio of means"
    if kind in SCORED:
        return "Difference in log-rank scores"
    return "Risk difference" if is_binary else "Difference in means"


def name_restricted_effect(comparison: Comparison) -> str:
    """Return the column heading for an effect on the restricted mean survival time."""
    return "Ratio of restricted means" if comparison.is_ratio else "Difference in restricted means"


def name_result(result: EstimatorResult | SequentialResult | ClosedResult) -> str:
    """Return the column heading for the effects of a fitted analysis."""
    if result.record.kind == RESTRICTED_MEAN and result.record.tally.events is not None:
        return name_restricted_effect(result.plan.comparison)
    return name_effect(result.plan.comparison, result.record.kind, result.record.tally.binary)


def estimator_finding(result: EstimatorResult, alpha: float, confidence: float) -> Finding:
    """Return an estimator's finding, with its test at `alpha` and its interval at `confidence`."""
    plan = result.plan
    row = result.table(1 - confidence).iloc[0]
    text = (
        f"The {name_result(result).lower()} is "
        f"{rounded(row['estimate'], row['ci_upper'] - row['ci_lower'])} ({100 * confidence:g}% interval "
        f"{interval(row['ci_lower'], row['ci_upper'])}; {name_sides(plan)} p-value "
        f"{pvalue(row['pvalue'])}, against the level {alpha:g}). It is the average effect in "
        f"{result.analysis.population}. It does not by itself show a benefit in every patient, or in "
        "any one subgroup."
    )
    return Finding(_verdict(result.passes(alpha), ESTIMANDS[plan.estimand].lower(), plan), text)


def sequential_finding(result: SequentialResult, stopped_for_claims: bool) -> Finding:
    """Return the finding of a sequential test that has ended."""
    when = f"after Stage {result.stage} of {len(result.sizes)}"
    if result.stage == len(result.sizes):
        ending = "The trial ran to its end."
    elif result.advice == "continue":
        ending = f"The trial was ended {when}, although its test would have gone on."
    elif stopped_for_claims and result.decision == "futility":
        ending = (
            f"The trial stopped for the closed test's claims {when}, where the sequential test "
            "advised a stop for futility."
        )
    else:
        ending = f"The trial stopped for {result.decision} {when}."
    whom = "those enrolled in at least one stage"
    verdict = _verdict(result.decision == "efficacy", whom, result.plan)
    return Finding(verdict, f"{ending} {describe_sequential_result(result)}")


def claims_finding(result: ClosedResult) -> Finding:
    """Return the finding of a closed test."""
    table = claims_table(result)
    claimed = list(table.index[table["rejected"]])
    text = (
        f"{describe_claims(result)} The p-values are one-sided, at a familywise level of "
        f"{result.plan.alpha:g}."
    )
    if len(result.stages) < len(result.sizes):
        text = f"{describe_look(result)} {text}"
    return Finding(_verdict(bool(claimed), in_words(claimed), result.plan), text)


def describe_sequential_result(result: SequentialResult) -> str:
    """State a sequential test's estimate, repeated confidence interval and p-value where the trial ended."""
    lower, upper = result.limits
    kind = "" if result.advice == "continue" else "median-unbiased "
    return (
        f"The {kind}{name_result(result).lower()} is "
        f"{rounded(result.estimate, upper - lower)} (repeated {100 * result.plan.confidence:g}% "
        f"interval {interval(lower, upper)}; one-sided p-value {pvalue(result.pvalue)}, against the "
        f"level {result.plan.alpha:g}). The null hypothesis is {name_stage_null(result.plan)}. "
        f"The estimate and the interval are for {TARGET}.{note_unequal_stages(result)}"
    )


def claims_table(result: ClosedResult) -> pd.DataFrame:
    """Return the closed test's table, indexed by the populations' titles and in display order."""
    return result.table().set_axis(result.titles).iloc[result.populations.shown]


def describe_claims(result: ClosedResult) -> str:
    """State each claim that is made, with its effect, confidence interval and adjusted p-value."""
    table = claims_table(result)
    aim = name_aim(result.plan)
    if not result.has_spent_alpha:
        return f"{aim} is not shown in any population. None was tested, as no alpha had been spent."
    if not table["rejected"].any():
        return (
            f"{aim} is not shown in any population. The smallest adjusted p-value is "
            f"{pvalue(table['pvalue_adjusted'].min())}."
        )
    aside = ""
    if result.plan.kind and result.plan.procedure.direction < 0:
        aside = f" Here {describe_direction(result.plan.kind, -1)}."
    claims = " ".join(
        f"{aim} is shown in {name}: the {name_result(result).lower()} is "
        f"{rounded(row.estimate, row.ci_upper - row.ci_lower)} (simultaneous "
        f"{100 * (1 - 2 * result.plan.alpha):g}% interval {interval(row.ci_lower, row.ci_upper)}; "
        f"adjusted p-value {pvalue(row.pvalue_adjusted)})."
        for name, row in table[table["rejected"]].iterrows()
    )
    return claims + aside


def claims_notes(result: ClosedResult) -> list[str]:
    """Return notes on how to read the table of claims."""
    notes = [
        "The p-values are one-sided, and the chance of any false claim is at most "
        f"{result.plan.alpha:g}. These estimates weight the stages as the test does, and "
        "are not corrected for the choice of population. An "
        "interval adjusts for the whole family in one step, so it can disagree with the test; only "
        "the test makes a claim."
    ]
    if result.has_spent_alpha and not (result.bounds["ci_upper"].abs() < float("inf")).all():
        fate = "can no longer be claimed"
        if result.plan.claims_early:
            fate = "can be claimed only on the stages before it"
        notes.append(
            f"A population that a stage did not enrol in full {fate}, and may have no interval."
        )
    if result.learned is not None:
        notes.append(
            f"The favoured population is the {percent(result.learned.share)} of all candidates whose "
            f"chance of acceptance was at least the mean one. {result.learned.explanation.notes[0]}"
        )
    return notes


def _verdict(passed: bool, whom: str, settings: EffectSettings) -> str:
    test = "The primary test"
    if settings.comparison.margin:
        test += " of non-inferiority"
    return f"{test} passed, for {whom}." if passed else f"{test} did not pass."
