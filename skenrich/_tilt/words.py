"""The sentences and tables that describe a tilt in summaries, protocols and reports."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skenrich._data.frames import name_column
from skenrich._data.populations import BASELINE
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import Passage
from skenrich._plan.plan import ClosedPlan
from skenrich._summary import Summary, in_words, spell, summarise
from skenrich._tilt.claims import FAVOURED
from skenrich._tilt.mode import family_of
from skenrich._words.designs import describe_learner, describe_trust, trust_facts
from skenrich._words.enrolment import (
    ENROLS_EVERYONE,
    describe_allocation,
    describe_budget,
    describe_screening,
)
from skenrich._words.interim import EXPECTED_EFFECT
from skenrich._words.names import EVERYONE
from skenrich._words.numbers import count, number, percent
from skenrich.learners._fitted import learned_by

if TYPE_CHECKING:
    from skenrich._tilt.blueprint import TiltBlueprint
    from skenrich._tilt.rule import TiltRule

# A tilt that accepts more than this share of candidates costs too little to remark on.
_NOTICEABLE = 0.95
_UTILITIES = {"effect": "benefit", "standardized": "benefit relative to its noise"}
_TITLES = {FAVOURED: "the favoured population", BASELINE: EVERYONE}
_CLAIMS = {
    FAVOURED: (
        "the favoured population, whose chance of acceptance is at least the mean one, on the last "
        "stage alone"
    ),
    BASELINE: "everyone, on Stage 1 alone",
}


def describe_blueprint(blueprint: "TiltBlueprint") -> list[str]:
    """Describe, for a protocol, the tilt's learners and how acceptance follows from them."""
    learners = blueprint.learners
    rate = blueprint.min_acceptance_rate
    if rate == 1:
        return [ENROLS_EVERYONE]
    effect = "a sparse regression" if learners.cate is None else describe_learner(learners.cate)
    models = (
        f"At each look the effect is learned from the covariates by {effect}, the outcome by "
        f"{describe_learner(learners.outcome)}"
    )
    if learners.variance is not None:
        models += f", and the variance by {describe_learner(learners.variance)}"
    if blueprint.penalty is None:
        cut = f"The next stage accepts the {rate:.0%} of candidates with the highest predicted benefit."
        return [f"{models}.", cut]
    utility = blueprint.utility
    ranked = _UTILITIES[utility] if isinstance(utility, str) else f"utility, by {spell(utility)}"
    strength = f"The penalty is {blueprint.penalty:g}."
    if blueprint.screening_cost is not None:
        strength = (
            "The tilt is as strong as the expected gain in power pays for, where a declined "
            f"candidate costs {blueprint.screening_cost:g} enrolled subjects."
        )
    return [
        f"{models}.",
        "The next stage accepts a candidate with a chance that rises exponentially with their "
        f"predicted {ranked}. {strength}",
        *describe_budget(rate),
        describe_allocation(blueprint.allocation, blueprint.min_propensity),
    ]


def describe_claims(
    blueprint: "TiltBlueprint", plan: ClosedPlan, null: str, combination: str
) -> str:
    """Describe the claims for a tilt's populations. Each has one stage, so `combination` is unused."""
    names = family_of(plan.populations).names
    text = f"{'; and for '.join(_CLAIMS[name] for name in names)}. {null}"
    if len(names) > 1:
        text += " Each has half of the level, and a claim for everyone passes its half on."
    return text


def name_claims(
    blueprint: "TiltBlueprint", plan: ClosedPlan, names: list[str], table: Any
) -> dict[str, str]:
    """Return the title of each simulated claim, by its name."""
    return {name: _TITLES[name] for name in names}


def titles(rule: "TiltRule", populations: Populations) -> list[str]:
    """Return the title that a report gives each population."""
    return [_TITLES[name] for name in populations.names]


def summarise_rule(rule: "TiltRule", columns: list[Any]) -> Summary:
    """Return the summary of the next stage's plan: whom it enrols, its screening and its expected effect."""
    interim = rule.interim
    stage = f"Stage {rule.stage}"
    how = "out of fold" if interim.cross_fitted else "expected"
    late_stderr = (interim.stderrs or [np.nan])[0]
    early_stderr = np.sqrt(
        interim.baseline_variance / (interim.stage1_outcomes or interim.n_outcomes)
    )
    values = {
        "acceptance rate": rule.acceptance_rate,
        f"planned {stage} subjects": rule.n_stage2,
        "expected number to screen": round(rule.n_stage2 / rule.acceptance_rate),
        "KL divergence from baseline": interim.kl_divergence,
        "effective sample size": interim.effective_sample_size,
        "effect at baseline": interim.baseline_effect,
        f"effect in {stage} ({how})": interim.stage2_effect,
    }
    table = pd.DataFrame({"value": values, "stderr": np.nan}, dtype=float)
    table.iloc[-2:, 1] = early_stderr, late_stderr
    remedy = 'penalty="auto" declines candidates only as far as the expected gain pays for it.'
    if interim.automatic:
        remedy = 'With penalty="auto", a higher screening_cost would decline fewer.'
    notes = [
        _whom_to_enrol(rule, columns),
        *describe_trust(rule.surfaces.cate_learner),
        describe_screening(rule.acceptance_rate, rule.n_stage2, rule.stage),
        *rule.warnings(),
        *(f"{caution} {remedy}" for caution in plan_cautions(rule)),
        f"The effective sample size is how many Stage 1 subjects stand for those whom {stage} "
        "favours. The two effects are interim estimates, not results.",
    ]
    return summarise(table, f"{stage} plan, by covariates", notes)


def _whom_to_enrol(rule: "TiltRule", columns: list[Any]) -> str:
    utility = rule.utility
    chance = f"a probability of {utility.stage1_propensity:.3g}, Stage 1's average"
    if rule.adapts_propensity:
        chance = "a probability that favours their noisier arm"
    if rule.cap == -np.inf:
        why = (
            " No tilt promised a gain that was worth its screening."
            if rule.interim.automatic
            else ""
        )
        return f"Whom to enrol: everyone.{why} Subjects are treated with {chance}."
    favoured = _UTILITIES[utility.kind] if isinstance(utility.kind, str) else "utility"
    text = (
        f"Whom to enrol: the greater a candidate's predicted {favoured}, the likelier they are to be "
        "accepted."
    )
    main = _main_columns(rule, columns)
    if main:
        text += f" That depends most on {', then '.join(main)}."
    low, middle, high = rule.interim.acceptance_quantiles
    return (
        f"{text} The probability is {middle:.2f} for the median candidate, and {low:.2f} and "
        f"{high:.2f} at the 10th and 90th percentiles. Subjects are treated with {chance}."
    )


def _main_columns(rule: "TiltRule", columns: list[Any]) -> list[str]:
    return [name_column(columns[position]) for position in rule.interim.main_columns or []]


def plan_cautions(rule: "TiltRule") -> list[str]:
    """Return a caution if the tilt declines candidates for a gain of less than one standard error."""
    interim = rule.interim
    gain = rule.direction * (interim.stage2_effect - interim.baseline_effect)
    stderr = (interim.stderrs or [np.nan])[-1]
    if rule.stage > 2 or not (rule.acceptance_rate < _NOTICEABLE and gain < stderr):
        return []
    return [
        f"This design declines {1 - rule.acceptance_rate:.0%} of candidates for no visible gain: "
        f"the benefit changes by {gain:+.2g}, with a standard error of {stderr:.2g}."
    ]


def describe_harm(n_stderrs: float, direction: int) -> str:
    """Return the warning for a look at which the treated did clearly worse than the controls."""
    return (
        f"The interim data show harm: on average the treated did worse than the controls, by "
        f"{n_stderrs:.1f} standard errors. Check greater_is_better, which is {direction > 0}, and "
        "which arm is the control. If both are right, consider stopping the trial."
    )


def whom(rule: "TiltRule", columns: list[Any]) -> str:
    """Return a phrase on whom the tilt favours, and by which columns, to follow "Go on, and enrich:"."""
    text = "favour the candidates who are predicted to benefit most"
    main = _main_columns(rule, columns)
    return f"{text}, judged mainly by {in_words(main)}" if main else text


def plan_facts(rule: "TiltRule") -> dict[str, str]:
    """Return a report's entries on the chances of acceptance and treatment, and the expected effect."""
    interim = rule.interim
    low, middle, high = map(percent, interim.acceptance_quantiles)
    treated = percent(rule.utility.stage1_propensity)
    return {
        "Chance of acceptance": (
            f"{middle} for the median candidate; {low} and {high} at the 10th and 90th percentiles"
        ),
        "Chance of treatment": "higher in the noisier arm" if rule.adapts_propensity else treated,
        EXPECTED_EFFECT: (
            f"{number(interim.stage2_effect)} in this stage, against "
            f"{number(interim.baseline_effect)} in Stage 1"
        ),
    }


def diagnostics(rule: "TiltRule") -> dict[str, str]:
    """Return a report's entries on the tilt's strength: its penalty and its effective sample size."""
    size = count(rule.interim.effective_sample_size)
    penalty = number(rule.penalty)
    return trust_facts(rule.surfaces.cate_learner) | {
        "Penalty": "none, as no tilt was worth its screening"
        if np.isinf(rule.penalty)
        else penalty,
        "Effective sample size": f"{size} Stage 1 subjects stand for those who are favoured",
    }


def claim_notes(rule: "TiltRule", result: ClosedResult, tests: str, effects: str) -> list[str]:
    """Return the closed test's notes on who is in each population, and which stage tests it."""
    notes = [f"{tests}. {effects}."]
    if result.learned is not None:
        share, explanation = result.learned
        influence = explanation["influence"]
        main = [name_column(name) for name in influence.index[influence > 0.2 * influence.max()]]
        columns = f" Acceptance depends most on {in_words(main[:3])}." if main else ""
        notes.append(
            f"'favoured' is the {share:.0%} of the baseline population whose chance of acceptance "
            f"is at least the mean one, {rule.acceptance_rate:.2f}; contains(X) says whether a patient "
            f"is in it. It is tested on Stage {len(result.stages)} alone.{columns} "
            f"{explanation.notes[0]}"
        )
    if BASELINE in result.populations.names:
        notes.append("'baseline' is tested on Stage 1 alone.")
        if len(result.titles) > 1:
            notes[-1] += " Each has half of alpha, and a claim for 'baseline' passes its half on."
    return notes


def claim_workings(rule: "TiltRule", result: ClosedResult) -> list[Passage]:
    """Explain how two populations share the significance level; one population needs nothing."""
    if len(result.titles) == 1:
        return []
    return [
        "Everyone's adjusted p-value is twice its own. The favoured population's is twice its own "
        "or, if that is smaller, the larger of its own and everyone's adjusted one."
    ]


def read_as(rule: "TiltRule", position: int) -> str:
    """Say how the CATE learner encoded the column at `position`, such as "number" or "3 labels"."""
    learned = learned_by(rule.surfaces.cate_learner)
    encoder = None if learned is None else learned.model.encoder
    if encoder is None:
        return "not used" if rule.surfaces.is_ours else "by your learner"
    if position in encoder.levels:
        common = encoder.levels[position].common
        labels = f"{sum(label is not None for label in common)} labels"
        return f"{labels}, or missing" if None in common else labels
    place = int(np.searchsorted(encoder.numeric, position))
    return f"number, {encoder.median[place]:g} if missing" if encoder.has_gaps[place] else "number"
