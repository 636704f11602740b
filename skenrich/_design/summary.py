"""A fitted rule in words: its summary, and what deserves a warning at the interim."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.frames import name_column
from skenrich._data.kinds import describe_effect, describe_missing
from skenrich._data.problems import is_quiet, warn
from skenrich._design.rule import Rule
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.comparison import Comparison
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._summary import Summary, count_stages, in_words, summarise
from skenrich._tilt.automatic import LOWEST_RATE

# A tilt that accepts more than this share of candidates costs too little to remark on.
_NOTICEABLE = 0.95
_NO_BENEFIT = (
    "The interim data show no benefit in any population that this design could choose, so the plan "
    "follows noise."
)


def warn_of_plan(rule: Rule) -> None:
    """Warn of a plan that follows noise, or that would turn away nine candidates in ten."""
    if is_quiet():
        return
    if isinstance(rule, SubgroupRule) and rule.shows_no_benefit:
        warn(f"{_NO_BENEFIT} Consider stopping for futility, and check greater_is_better.")
    if isinstance(rule, SubgroupRule) and isinstance(rule.policy, ClaimPolicy):
        budget = rule.policy.min_acceptance_rate
        if budget is not None and rule.acceptance_rate < budget - 1e-9:
            warn(
                f"No population of the family is as broad as min_acceptance_rate={budget:g}. "
                f"{_screening_note(rule)}"
            )
    if rule.acceptance_rate < LOWEST_RATE - 1e-9:
        warn(
            f"{_screening_note(rule)} Set min_acceptance_rate, or a "
            "larger penalty, to screen fewer."
        )


def plan_cautions(rule: SubgroupRule | TiltRule) -> list[str]:
    """What a reader of the plan must know before acting on it."""
    if isinstance(rule, SubgroupRule):
        return [_NO_BENEFIT] * rule.shows_no_benefit
    interim = rule.interim
    gain, stderr = (
        rule.direction * (interim.stage2_effect - interim.baseline_effect),
        (interim.stderrs or [np.nan])[-1],
    )
    if rule.stage > 2 or not (rule.acceptance_rate < _NOTICEABLE and gain < stderr):
        return []
    return [
        f"This design declines {1 - rule.acceptance_rate:.0%} of candidates for no visible gain: "
        f"the benefit changes by {gain:+.2g}, with a standard error of {stderr:.2g}."
    ]


def summarise_rule(rule: SubgroupRule | TiltRule, columns: list[Any]) -> Summary:
    """The plan, in words and numbers."""
    return (
        _subgroup_summary(rule) if isinstance(rule, SubgroupRule) else _tilt_summary(rule, columns)
    )


def _subgroup_summary(rule: SubgroupRule) -> Summary:
    plan, parameters, count = rule.plan, rule.interim.parameters, rule.interim.cells.count
    fitted = rule.attributes()
    table = {
        "n": count[0].sum(axis=1).astype(int),
        "effect": parameters.effects[0],
        "stderr": np.sqrt((parameters.variances / count)[0].sum(axis=1)),
        "prevalence": plan.prevalence[0],
        "stage2_share": plan.stage2_mixture[0],
        "overall_share": plan.mixture[0],
        "accept": plan.acceptance[0],
        "treat": plan.propensity[0],
    }
    source = "estimated from Stage 1" if rule.interim.known_prevalence is None else "as given"
    notes = [
        *_choice_note(rule),
        "Whom to enrol: accept each candidate with the probability under 'accept' for their "
        "subgroup, and give the treatment with the probability under 'treat'. This moves the "
        f"subgroups from their prevalence ({source}) to the shares shown.",
        _screening_note(rule),
        f"Stage {rule.stage} differs from baseline by a KL divergence of "
        f"{fitted['kl_divergence_']:.3g} (0 is no change).",
        *plan_cautions(rule),
    ]
    shown = pd.DataFrame(table, index=rule.subgroups.index()).iloc[rule.subgroups.shown]
    return summarise(shown, f"Stage {rule.stage} plan, by subgroup", notes)


def _choice_note(rule: SubgroupRule) -> Iterator[str]:
    """For a design for a claim: the population chosen, and what the others promised."""
    policy = rule.policy
    if isinstance(policy, ClaimPolicy):
        power, _, allowed = (x[0] for x in policy.prospects(rule.interim))
        chances = (
            f"{name!r} {chance:.2f}" + " (beyond the screening budget)" * (not within)
            for name, chance, within in zip(policy.names, power, allowed, strict=True)
        )
        yield (
            f"Stage {rule.stage} enrols the population {policy.names[rule.population or 0]!r}. The "
            f"predictive power of a claim at the one-sided level {policy.alpha:g}, for each "
            f"population if it were the one enrolled, is: {'; '.join(chances)}."
        )


def _tilt_summary(rule: TiltRule, columns: list[Any]) -> Summary:
    interim, stage = rule.interim, f"Stage {rule.stage}"
    how = "out of fold" if interim.cross_fitted else "expected"
    late_stderr = (interim.stderrs or [np.nan])[0]
    early_stderr = np.sqrt(
        interim.baseline_variance / (interim.stage1_outcomes or interim.n_outcomes)
    )
    rows: dict[str, list[float]] = {
        "acceptance rate": [rule.acceptance_rate],
        f"planned {stage} subjects": [rule.n_stage2],
        "expected number to screen": [round(rule.n_stage2 / rule.acceptance_rate)],
        "KL divergence from baseline": [interim.kl_divergence],
        "effective sample size": [interim.effective_sample_size],
        "effect at baseline": [interim.baseline_effect, early_stderr],
        f"effect in {stage} ({how})": [interim.stage2_effect, late_stderr],
    }
    notes = [
        _whom_to_enrol(rule, columns),
        _screening_note(rule),
        f"The effective sample size is how many Stage 1 subjects stand for those whom {stage} "
        "favours. The two effects are interim estimates, not results.",
    ]
    for caution in plan_cautions(rule):
        remedy = 'penalty="auto" declines candidates only as far as the expected gain pays for it.'
        if interim.automatic:
            remedy = 'With penalty="auto", a higher screening_cost would decline fewer.'
        notes.insert(2, f"{caution} {remedy}")
    padded = [[*row, np.nan][:2] for row in rows.values()]
    table = pd.DataFrame(padded, list(rows), ["value", "stderr"], dtype=float)
    return summarise(table, f"{stage} plan, by covariates", notes)


def _whom_to_enrol(rule: TiltRule, columns: list[Any]) -> str:
    interim, utility = rule.interim, rule.utility
    treat = f"a probability of {utility.stage1_propensity:.3g}, Stage 1's average"
    if utility.allocation == "neyman":
        treat = "a probability that favours their noisier arm"
    if rule.cap == -np.inf:
        why = " No tilt promised a gain that was worth its screening." * interim.automatic
        return f"Whom to enrol: everyone.{why} Subjects are treated with {treat}."
    named = {"effect": "benefit", "standardized": "benefit relative to its noise"}
    favoured = named[utility.kind] if isinstance(utility.kind, str) else "utility"
    main = ", then ".join(name_column(columns[position]) for position in interim.main_columns or [])
    low, middle, high = interim.acceptance_quantiles
    return (
        f"Whom to enrol: the greater a candidate's predicted {favoured}, the likelier they are to be "
        f"accepted.{f' That depends most on {main}.' * bool(main)} The probability is {middle:.2f} for "
        f"the median candidate, and {low:.2f} and {high:.2f} at the 10th and 90th percentiles. "
        f"Subjects are treated with {treat}."
    )


def _screening_note(rule: Rule) -> str:
    """How many candidates the next stage needs."""
    return (
        f"Expect to accept {rule.acceptance_rate:.1%} of candidates: screen about "
        f"{rule.n_stage2 / rule.acceptance_rate:,.0f} to enrol the planned {rule.n_stage2:,} in Stage "
        f"{rule.stage}."
    )


def describe_basis(
    rule: SubgroupRule | TiltRule, kind: str, n_missing: int, n_weighted: int
) -> str:
    """What the design saw, and which way is up."""
    counts = {
        f"{describe_missing('drop')} of the estimates": n_missing - n_weighted,
        describe_missing("weight"): n_weighted,
    }
    missing = in_words([f"{n:,} {how}" for how, n in counts.items() if n])
    return (
        f"Based on {count_stages(rule.stage_sizes)}{', of whom ' * bool(missing)}{missing}. Each "
        f"effect is {describe_effect(Comparison(), kind)}, and "
        f"{'higher' if rule.direction > 0 else 'lower'} outcomes are better."
    )
