"""The sentences and tables that describe a subgroup design."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from skenrich._data.populations import BASELINE, read_populations
from skenrich._data.problems import listing
from skenrich._data.subgroups import Subgroups
from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evidence import Populations
from skenrich._plan.mode import Objective, Passage
from skenrich._plan.plan import ClosedPlan
from skenrich._stats.closure import MAX_HYPOTHESES
from skenrich._stats.combination import subsets
from skenrich._stats.populations import divergence
from skenrich._subgroups.evidence import cell_family
from skenrich._summary import Sheet, Summary, in_words, spell, summarise
from skenrich._typing import Array
from skenrich._words.enrolment import describe_screening
from skenrich._words.names import EVERYONE, describe_family, name_populations, name_strata
from skenrich._words.numbers import exact, percent
from skenrich._words.workings import describe_combining

if TYPE_CHECKING:
    from skenrich._subgroups.blueprint import SubgroupBlueprint
    from skenrich._subgroups.rule import SubgroupRule

_MAX_NAMED = 5
_MAX_INTERSECTIONS = 63
_TESTS = {"dunnett": "Dunnett's test", "simes": "Simes' test", "bonferroni": "Bonferroni's test"}
_INTERSECTION_RULES = {
    "dunnett": (
        "the chance that the largest of standard normals, with the correlations shown, exceeds the "
        "normal score of its smallest p-value"
    ),
    "simes": "the smallest of its members' ordered p-values, each times their number over its rank",
    "bonferroni": "its smallest p-value times the number of its members",
}


def describe_blueprint(blueprint: "SubgroupBlueprint") -> list[str]:
    """Return sentences for a protocol on the subgroups and the policy's rule."""
    columns = [
        f'the column "{key}"' if isinstance(key, str) else f"column {key} of the data"
        for key in np.atleast_1d(np.array(blueprint.subgroup, dtype=object))
    ]
    shares = "estimated from Stage 1"
    if blueprint.prevalence is not None:
        shares = f"taken as {spell(blueprint.prevalence)}"
    return [
        f"Subgroups are defined by {in_words(columns)}, and their prevalence is {shares}.",
        *blueprint.policy.describe(describe_family(blueprint.populations)),
    ]


def describe_claims(
    blueprint: "SubgroupBlueprint", plan: ClosedPlan, null: str, combination: str
) -> str:
    """Return a protocol's text on the family of populations and its closed test."""
    family = describe_family(_given_family(blueprint, plan))
    text = f"{family}. {null} The closed test uses {_TESTS[plan.intersection]} within each stage."
    if blueprint.claim_level is not None:
        text += (
            " After Stage 1, an intersection that holds the enrolled population takes that "
            "population's p-value."
        )
    text += f" {combination}"
    if blueprint.drops_populations:
        text += " A stage tests only the populations that the look before it kept."
    if plan.claims_early and plan.stop_when == "any":
        text += " The trial stops at the first claim."
    elif plan.claims_early:
        text += " The trial stops once the claims cover every subgroup that it is enrolling."
    return text


def name_claims(
    blueprint: "SubgroupBlueprint", plan: ClosedPlan, names: list[str], table: Any
) -> dict[str, str]:
    """Return each simulated claim's title, by name."""
    given = _given_family(blueprint, plan)
    if table is not None:
        subgroups, _ = Subgroups.learn(table, blueprint.subgroup)
        family = read_populations(given, subgroups)
        texts = name_populations(list(family), family.values(), subgroups)
        return dict(zip(map(str, family), texts, strict=True))
    if given is not None:  # each trial finds its own subgroups, so only the names are certain
        return {name: f'"{name}"' for name in names}
    # The default family is each subgroup and everyone, and it refuses a subgroup called "baseline".
    return {name: EVERYONE if name == BASELINE else f"subgroup {name}" for name in names}


def _given_family(blueprint: "SubgroupBlueprint", plan: ClosedPlan) -> Any:
    return blueprint.populations if plan.populations is None else plan.populations


def summarise_rule(rule: "SubgroupRule", columns: list[Any]) -> Summary:
    """Return the summary of the next stage's plan, with a row for each subgroup."""
    plan = rule.plan
    parameters = rule.interim.parameters
    count = rule.interim.cells.count
    table = {
        "n": count[0].sum(axis=1).astype(int),
        "effect": parameters.effects[0],
        "stderr": np.sqrt((parameters.variances / np.maximum(count, 1))[0].sum(axis=1)),
        "prevalence": plan.prevalence[0],
        "stage2_share": plan.stage2_mixture[0],
        "overall_share": plan.mixture[0],
        "accept": plan.acceptance[0],
        "treat": plan.propensity[0],
    }
    shown = pd.DataFrame(table, index=rule.subgroups.index()).iloc[rule.subgroups.shown]
    if rule.has_stopped:
        title = f"Look {rule.stage - 1}, by subgroup"
        return summarise(shown.loc[:, :"prevalence"], title, rule.reasons())
    source = "estimated from Stage 1" if rule.interim.known_prevalence is None else "as given"
    notes = [
        *rule.policy.notes(rule.interim, plan),
        "Whom to enrol: accept each candidate with the probability under 'accept' for their "
        "subgroup, and give the treatment with the probability under 'treat'. This moves the "
        f"subgroups from their prevalence ({source}) to the shares shown.",
        describe_screening(rule.acceptance_rate, rule.n_stage2, rule.stage),
        f"Stage {rule.stage} differs from baseline by a KL divergence of "
        f"{divergence(plan.density_ratio, plan.prevalence):.3g} (0 is no change).",
        *plan_cautions(rule),
    ]
    return summarise(shown, f"Stage {rule.stage} plan, by subgroup", notes)


def plan_cautions(rule: "SubgroupRule") -> list[str]:
    """Return a caution if no population that the design could choose shows a benefit."""
    if not rule.policy.best_benefit(rule.interim, rule.plan)[0] <= 0:
        return []
    return [
        "The interim data show no benefit in any population that this design could choose, so the "
        "plan follows noise."
    ]


def plan_warnings(rule: "SubgroupRule") -> list[str]:
    """Return the plan's cautions with advice, and a message for any setting that it could not keep."""
    advice = "Consider stopping for futility, and check greater_is_better."
    screening = describe_screening(rule.acceptance_rate, rule.n_stage2, rule.stage)
    return [
        *(f"{caution} {advice}" for caution in plan_cautions(rule)),
        *(f"{setting} {screening}" for setting in rule.policy.unmet(rule.acceptance_rate)),
    ]


def whom(rule: "SubgroupRule", columns: list[Any]) -> str:
    """Return a phrase for the population that the rule chose, or else the subgroups that it favours."""
    populations, chosen = _own_family(rule)
    if chosen is not None:
        return f"enrol only {populations[chosen]}"
    is_favoured = rule.plan.density_ratio[0, rule.subgroups.shown] > 1
    favoured = list(compress(name_strata(rule.stratum_labels), is_favoured))
    listed = " or ".join(favoured)
    if len(favoured) > _MAX_NAMED:
        listed = f"one of {len(favoured)} values"
    verb = "enrol only" if np.count_nonzero(rule.plan.acceptance) == len(favoured) else "favour"
    return f"{verb} those whose {rule.subgroups.title} is {listed}"


def _own_family(rule: "SubgroupRule") -> tuple[list[str], int | None]:
    """Return the titles of the policy's populations, and the position of any one that it enrols."""
    family = rule.policy.family or {}
    members = list(family.values())
    enrolled = (rule.plan.stage2_mixture[0] > 0).tolist()
    chosen = members.index(enrolled) if enrolled in members else None
    return name_populations(list(family), members, rule.subgroups), chosen


def plan_sheet(rule: "SubgroupRule") -> Sheet:
    """Return a table of each subgroup's shares and its probabilities of acceptance and treatment."""
    plan = rule.plan
    shares = {
        "Prevalence": plan.prevalence,
        f"Share of Stage {rule.stage}": plan.stage2_mixture,
        "Chance of acceptance": plan.acceptance,
        "Chance of treatment": np.where(plan.acceptance > 0, plan.propensity, np.nan),
    }
    columns = {
        name: map(percent, values[0, rule.subgroups.shown]) for name, values in shares.items()
    }
    return Sheet(rule.subgroups.title, name_strata(rule.stratum_labels), columns)


def objective(rule: "SubgroupRule", subgroup: Any) -> Objective | None:
    """Return the objective that the policy maximised, for a plot; None if it has none.

    A curve runs along the share of `subgroup`, by default the most enriched one.
    """
    labels = rule.subgroups.labels
    index = (
        int(rule.plan.density_ratio.argmax()) if subgroup is None else rule.subgroups.find(subgroup)
    )
    trace = None if len(labels) < 2 else rule.policy.trace(rule.interim, rule.plan, index or 0)
    if trace is None:
        return None
    replan = partial(_replan, rule)
    if trace.shares is None:
        if subgroup is not None:
            raise ValueError(
                "subgroup has no meaning for a ClaimDesigner, which chooses among populations."
            )
        names = pd.Index(list(rule.policy.family or {}), name="population", tupleize_cols=False)
        return Objective(
            pd.DataFrame(trace.columns, names), trace.penalty, replan, *_own_family(rule)
        )
    if index is None:
        raise ValueError(f"subgroup={subgroup!r} is not among {listing(labels)}.")
    return Objective(
        pd.DataFrame(trace.columns, pd.Index(trace.shares, name="share")),
        trace.penalty,
        replan,
        subgroup=f"{rule.subgroups.title} = {labels[index]}",
        optimum=(rule.plan.mixture[0, index], trace.best),
        baseline=rule.plan.prevalence[0, index],
    )


def _replan(rule: "SubgroupRule", penalties: pd.Index) -> tuple[pd.DataFrame, pd.Series]:
    """Return the next stage's shares, and the expected candidates to screen, at each penalty."""
    policy: Any = rule.policy  # it has a trace, and so a penalty
    plans = [replace(policy, penalty=penalty).decide(rule.interim) for penalty in penalties]
    shares = [plan.stage2_mixture[0] for plan in plans]
    mixtures = pd.DataFrame(shares, penalties, rule.subgroups.index()).iloc[:, rule.subgroups.shown]
    return mixtures, pd.Series(
        [rule.n_stage2 * plan.density_ratio.max() for plan in plans], penalties
    )


def titles(rule: "SubgroupRule", populations: Populations) -> list[str]:
    """Return the title that a report gives each population."""
    return name_populations(populations.names, populations.members, rule.subgroups)


def claim_notes(rule: "SubgroupRule", result: ClosedResult, tests: str, effects: str) -> list[str]:
    """Return notes on the intersection test, and on the populations that each stage enrolled or lost."""
    weighting = "subgroups weighted by baseline prevalence"
    if result.plan.comparison.is_hazard_ratio:
        weighting = "each subgroup counting by the events that it has at its baseline share"
    notes = [
        f"{tests}, with {result.plan.intersection.capitalize()} intersections. {effects}, with "
        f"{weighting}."
    ]
    too_few = "has too few outcomes in an arm of"
    if result.plan.comparison.is_hazard_ratio:
        too_few = "has no events, or too few subjects in an arm, in"
    members = np.array(result.populations.members)
    is_untested = np.isnan([stage.effect[0] for stage in result.stages]) & ~result.rejected
    for look, stage in enumerate(result.stages):
        if stage.leader is not None and stage.leader.any():
            notes.append(
                f"Stage {look + 1} enrolled {listing(result.index[stage.leader[0]])}, whose p-value "
                "stands for every intersection that holds it."
            )
        is_lost = is_untested[look] & ~is_untested[:look].any(axis=0)
        is_left_out = members @ (result.evidence.counts[look][0] == 0)
        if rule.drops_populations and look:
            is_dropped = is_lost & ~_was_kept(rule, result.populations, look)
            is_lost &= ~is_dropped
            if is_dropped.any():
                notes.append(
                    f"Look {look} dropped {listing(result.index[is_dropped], MAX_HYPOTHESES)}, so no "
                    "later stage can make a claim there."
                )
        reasons = {
            "left out a subgroup of": is_lost & is_left_out,
            too_few: is_lost & ~is_left_out,
        }
        notes += [
            f"Stage {look + 1} {reason} "
            f"{listing(result.index[lost], MAX_HYPOTHESES)}, so no claim can be made there."
            for reason, lost in reasons.items()
            if lost.any()
        ]
    return notes


def _was_kept(rule: "SubgroupRule", populations: Populations, look: int) -> Array:
    looks: list[Any] = [*rule.interim.kept, rule.kept]
    places = cell_family(populations, rule.policy).places
    return np.asarray(looks[min(look, len(looks)) - 1][0, places])


def claim_workings(rule: "SubgroupRule", result: ClosedResult) -> list[Passage]:
    """Return passages that lead from the stages' p-values, through the intersections, to adjusted ones."""
    names = result.titles
    leaders = ""
    correlations = []
    for number, stage in enumerate(result.stages, start=1):
        tested = np.flatnonzero(~np.isnan(stage.effect[0]))
        n_compared = len(tested)
        if stage.leader is not None and stage.leader.any():
            n_compared -= 1
            leaders += (
                f" In Stage {number} one that holds {names[int(stage.leader.argmax())]} takes that "
                "population's p-value."
            )
        if (
            result.plan.intersection == "dunnett"
            and stage.correlation is not None
            and n_compared > 1
        ):
            columns = {
                names[j]: [f"{r:.4f}" for r in stage.correlation[0, tested, j]] for j in tested
            }
            correlations.append(
                Sheet("Population", columns, columns, f"Correlations in Stage {number}")
            )
    combining = describe_combining(result.plan.procedure.boundary, len(result.stages))
    return [
        f"In each stage an intersection's p-value is {_INTERSECTION_RULES[result.plan.intersection]}, "
        f"among the members that the stage tested.{leaders} {combining} A population's adjusted "
        "p-value is the largest over the intersections that hold it.",
        *correlations,
        _intersections(result),
    ]


def _intersections(result: ClosedResult) -> Sheet:
    sets = subsets(len(result.titles))
    levels = result.pvalues.levels[-1, 0]
    rows = np.argsort(-sets.sum(axis=1), kind="stable")
    caption = "The intersections"
    if len(rows) > _MAX_INTERSECTIONS:
        rows = np.unique((levels[:, None] * sets).argmax(axis=0))
        caption = "The intersection that decides each population"
    columns = {
        f"Stage {number} p-value": map(exact, pvalues[0, rows])
        for number, pvalues in enumerate(result.pvalues.pvalues, start=1)
    }
    columns["Combined statistic"] = map(exact, result.pvalues.statistics[-1, 0, rows])
    columns["P-value"] = map(exact, levels[rows])
    names = [" and ".join(compress(result.titles, sets[row])) for row in rows]
    return Sheet("Intersection", names, columns, caption)
