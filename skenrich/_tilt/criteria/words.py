"""The sentences and tables that describe eligibility criteria in summaries, protocols and reports."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from skenrich._data.populations import BASELINE
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import Passage
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.boundaries import Boundary
from skenrich._stats.conditional_error import critical_value
from skenrich._summary import Summary, in_words, spell, summarise
from skenrich._tilt.claims import FAVOURED
from skenrich._words.designs import describe_learner, describe_trust, trust_facts
from skenrich._words.enrolment import describe_screening
from skenrich._words.interim import EXPECTED_EFFECT
from skenrich._words.names import EVERYONE
from skenrich._words.numbers import chance, exact, number, percent

if TYPE_CHECKING:
    from skenrich._tilt.criteria.blueprint import CriteriaBlueprint
    from skenrich._tilt.criteria.rule import CriteriaRule

_IF_MISSING = "A missing value, or a label that Stage 1 did not have, does not meet a condition."
_TITLES = {FAVOURED: "those who meet the criteria", BASELINE: EVERYONE}


def _explain_blanks(rule: "CriteriaRule") -> str:
    """Say what becomes of a candidate who has a blank, or a new label, in a column of the criteria."""
    criteria = rule.criteria
    if not criteria.flags:
        return _IF_MISSING
    others = f" So does a missing value of {in_words(criteria.required)}." * bool(criteria.required)
    return (
        f"A blank in {in_words(criteria.flags)} means no, and is not a missing value. A label that "
        f"Stage 1 did not have makes a candidate ineligible.{others}"
    )


def describe_blueprint(blueprint: "CriteriaBlueprint") -> list[str]:
    """Describe, for a protocol, the learner and how the criteria follow from it."""
    how_many = "one condition" if blueprint.max_conditions == 1 else "one or two conditions"
    columns = "any column" if blueprint.columns is None else spell(blueprint.columns)
    learner = describe_learner(blueprint.learners.cate)
    return [
        f"At the look the effect is learned from the covariates by {learner}.",
        f"Eligibility criteria of {how_many}, on {columns}, are then written with rounded cuts: those "
        f"with the greatest expected benefit that at least {blueprint.min_acceptance_rate:.0%} of Stage 1 "
        f"met. {_IF_MISSING} In a column that has one value and is otherwise blank, a blank means "
        "no.",
        "Stage 2 enrols just those who meet them, or everyone if that promises about as much power at "
        f"the one-sided level {blueprint.alpha:g}.",
    ]


def describe_claims(
    blueprint: "CriteriaBlueprint", plan: ClosedPlan, null: str, combination: str
) -> str:
    """Describe the claim for whichever population Stage 2 enrols, and its test."""
    return (
        f"the population that Stage 2 enrols: {_TITLES[FAVOURED]}, or everyone. {null} "
        f"{_describe_test(plan.procedure.boundary)}"
    )


def _describe_test(boundary: Boundary) -> str:
    """State the conditional error rule by which Stage 1's z sets the level of Stage 2's test."""
    fraction = float(boundary.fractions[0])
    critical = critical_value(fraction, boundary.alpha)
    return (
        f"With z for everyone in Stage 1, let A be the standard normal probability below "
        f"({exact(fraction**0.5)} z - {exact(critical)}) / "
        f"{exact((1 - fraction) ** 0.5)}, or {boundary.alpha / 2:g} if that is more. If Stage 2 enrols "
        f"everyone, they are claimed if its p-value is at most A. Otherwise {_TITLES[FAVOURED]} are "
        f"claimed if it is at most both A and {boundary.alpha:g}."
    )


def name_claims(
    blueprint: "CriteriaBlueprint", plan: ClosedPlan, names: list[str], table: Any
) -> dict[str, str]:
    """Return the title of each simulated claim, by its name."""
    return {name: _TITLES[name] for name in names}


def titles(rule: "CriteriaRule", populations: Populations) -> list[str]:
    """Return the title that a report gives each population."""
    return [f"those with {rule.criteria}" if rule.enriches else "a narrower population", EVERYONE]


def summarise_rule(rule: "CriteriaRule", columns: list[Any]) -> Summary:
    """Return the summary of Stage 2's plan: the criteria, their screening and their expected effect."""
    interim = rule.interim
    values = {
        "acceptance rate": rule.acceptance_rate,
        "planned Stage 2 subjects": rule.n_stage2,
        "expected number to screen": round(rule.n_stage2 / rule.acceptance_rate),
        "effect at baseline": interim.baseline_effect,
        "effect in Stage 2 (expected)": interim.stage2_effect,
    }
    whom = f"Whom to enrol: {rule.criteria}."
    if rule.enriches:
        whom += f" {_explain_blanks(rule)}"
    notes = [
        f"{whom} Subjects are treated with a probability of {rule.utility.stage1_propensity:.3g}.",
        _reason(rule),
        *describe_trust(rule.cate_learner),
        describe_screening(rule.acceptance_rate, rule.n_stage2, rule.stage),
        *rule.warnings(),
        "The two effects are interim estimates, not results. Criteria are a bet on who benefits: a claim "
        "for those who meet them does not show that others do not.",
    ]
    return summarise(
        pd.DataFrame({"value": values}, dtype=float), "Stage 2 plan, by criteria", notes
    )


def _reason(rule: "CriteriaRule") -> str:
    """Explain the choice between the best region and everyone, by their predictive powers."""
    region, everyone = map(chance, rule.powers)
    if rule.considered == EVERYONE:
        return "No criteria promised a greater benefit than everyone's."
    return (
        f"The predictive power of a claim is {region} for those with {rule.considered}, and {everyone} "
        "for everyone."
    )


def whom(rule: "CriteriaRule", columns: list[Any]) -> str:
    """Return a phrase that names the criteria, to follow "Go on, and enrich:"."""
    return f"enrol only those with {rule.criteria}"


def plan_facts(rule: "CriteriaRule") -> dict[str, str]:
    """Return a report's entries on the criteria, the chance of treatment and the expected effect."""
    interim = rule.interim
    return {
        "Eligible": f"{rule.criteria}. {_explain_blanks(rule)}" if rule.enriches else EVERYONE,
        "Chance of treatment": percent(rule.utility.stage1_propensity),
        EXPECTED_EFFECT: (
            f"{number(interim.stage2_effect)} in this stage, against "
            f"{number(interim.baseline_effect)} in Stage 1"
        ),
    }


def diagnostics(rule: "CriteriaRule") -> dict[str, str]:
    """Return a report's entries on why the criteria were chosen, and on any earlier evidence."""
    return {"The choice": _reason(rule)} | trust_facts(rule.cate_learner)


def claim_notes(rule: "CriteriaRule", result: ClosedResult, tests: str, effects: str) -> list[str]:
    """Return the closed test's notes on who is in each population, and which stages test it."""
    who = "Stage 2 enrolled everyone, so only 'baseline' can be claimed, from both stages."
    if rule.enriches:
        required = rule.criteria.required
        known = f"; {in_words(required)} must be known" if required else ""
        who = (
            f"'favoured' is those with {rule.criteria}, {rule.acceptance_rate:.0%} of Stage 1{known}. "
            "Its effect is Stage 2's alone. 'baseline' can no longer be claimed."
        )
    return [f"{tests}. {effects}.", who, _describe_test(result.plan.procedure.boundary)]


def claim_workings(rule: "CriteriaRule", result: ClosedResult) -> list[Passage]:
    """Explain how Stage 1 sets Stage 2's significance level, and what the adjusted p-value is."""
    rule_in_words = _describe_test(result.plan.procedure.boundary)
    return [
        f"{rule_in_words} The adjusted p-value is the least level at which that rule would claim."
    ]
