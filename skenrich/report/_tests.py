"""The sequential and the closed test as a report shows them, with all that their p-values come from."""

from collections.abc import Callable
from itertools import compress

import numpy as np
import pandas as pd

from skenrich._analysis.options import SCORE_TEST
from skenrich._design.naming import EVERYONE, name_populations
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.boundaries import Boundary
from skenrich._stats.closure import Closure
from skenrich._stats.combination import subsets
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import LARGE_SAMPLE_FREEDOM, Evidence
from skenrich._summary import in_words
from skenrich._tilt.claims import FAVOURED
from skenrich._typing import Array
from skenrich.confirmatory._boundaries import (
    CLOSED,
    SEQUENTIAL,
    boundary_table,
    describe_boundary,
    describe_spending,
)
from skenrich.confirmatory._claims import Claims
from skenrich.confirmatory._findings import Findings
from skenrich.confirmatory._sequential_test import (
    NULL_HYPOTHESIS,
    TARGET,
    Monitored,
    SequentialTest,
    monitored_state,
)
from skenrich.plotting._results import BoundaryDisplay, IntervalsDisplay
from skenrich.report import _page as page
from skenrich.report._numbers import exact, interval, number, percent, pvalue, rounded
from skenrich.report._page import Block
from skenrich.report._subjects import estimate_columns, name_effect

_MAX_INTERSECTIONS = 63
_STAGE_RULE = (
    "Each stage's statistic is its effect, less the null value, over its standard error, signed so "
    "that benefit is positive; a ratio enters by its logarithm. Its p-value is the upper tail of the "
    "normal distribution or, where degrees of freedom are shown, of Student's t."
)
_INTERSECTION_RULES = {
    "dunnett": (
        "the chance that the largest of standard normals, with the correlations shown, exceeds the "
        "normal score of its smallest p-value"
    ),
    "simes": "the smallest of its members' ordered p-values, each times their number over its rank",
    "bonferroni": "its smallest p-value times the number of its members",
}


def population_names(found: Findings) -> list[str]:
    """The family, with the full population called "everyone"."""
    return name_claims(found.claims, found.design.rule)


def name_claims(claims: Claims, rule: SubgroupRule | TiltRule) -> list[str]:
    """The same, for claims that were matched to this rule."""
    if isinstance(rule, TiltRule):  # its two names are ours, and no user's
        return ["the favoured population" if x == FAVOURED else EVERYONE for x in claims.names]
    assert claims.family is not None
    return name_populations(claims.names, claims.family.members.T, rule.subgroups)


def claims_results(found: Findings) -> pd.DataFrame:
    """Each population's estimate and bounds, in the order to show them."""
    table = found.bounds.assign(
        estimate=found.effects(), pvalue=found.closed.adjusted[-1, 0], rejected=found.rejected
    )
    return table.set_axis(population_names(found)).iloc[found.claims.shown]


def claims_section(found: Findings) -> list[Block]:
    """Which claims are made, and how large the effects are."""
    record, procedure, comparison = (
        found.record,
        found.claims.procedure,
        found.claims.reading.comparison,
    )
    results, level = claims_results(found), f"{100 * (1 - 2 * procedure.boundary.alpha):g}%"
    effect, tested = (
        name_effect(comparison, record.kind, record.tally.binary),
        results[np.isfinite(results["ci_upper"])],
    )
    columns = {
        "Claim": ["yes" if x else "no" for x in results["rejected"]],
        "Adjusted p-value": map(pvalue, results["pvalue"]),
        **estimate_columns(results, effect, f"Simultaneous {level} interval"),
    }
    notes = [
        "The p-values are one-sided, and the chance of any false claim is at most "
        f"{procedure.boundary.alpha:g}. Estimates are not corrected for the choice of population. An "
        "interval adjusts for the whole family in one step, so it can disagree with the test; only "
        "the test makes a claim."
    ]
    if len(tested) < len(results):
        notes.append(
            "A population that a stage did not enrol in full can no longer be claimed, and may have "
            "no interval."
        )
    if found.favoured is not None:
        share, explained = found.favoured
        notes.append(
            f"The favoured population is the {percent(share)} of all candidates whose chance of "
            f"acceptance was at least the mean one. {explained.notes[0]}"
        )
    blocks = [
        page.table("Population", results.index, columns),
        *(page.paragraph(x, "note") for x in notes),
    ]
    if len(tested) > 1:
        display = IntervalsDisplay(
            tested,
            f"{effect}, with simultaneous {level} intervals",
            comparison,
            procedure.direction,
        )
        blocks.append(page.figure(display, "The effect in each population that has an interval."))
    return blocks


def claims_path(found: Findings) -> list[Block]:
    """The boundary, with each population's least favourable intersection at each look."""
    boundary, sets = found.claims.procedure.boundary, subsets(len(found.claims.names))
    if boundary.efficacy is None:
        return []
    paths = {
        x: found.closed.statistics[:, 0, holds].min(axis=1)
        for x, holds in zip(population_names(found), sets.T, strict=True)
    }
    return _path(
        boundary,
        describe_boundary(boundary),
        paths,
        "For each population, the least favourable of the intersections that hold it. One that has "
        "crossed at an earlier look stays rejected.",
    )


def sequential_path(state: Monitored, other: str | None) -> list[Block]:
    """The boundary, with the statistic at each look. `other` is another rule that can stop early."""
    boundary = state.monitor.boundary
    paths = {"those enrolled": state.table["statistic"].to_numpy()}
    return _path(
        boundary,
        describe_spending(boundary, SEQUENTIAL, other),
        paths,
        "The trial may stop for efficacy once the statistic reaches the boundary.",
    )


def other_stop(found: Findings | None) -> str | None:
    """The closed test, in words, if it can stop the trial early."""
    if found is None or found.claims.procedure.boundary.efficacy is None:
        return None
    return CLOSED


def _path(boundary: Boundary, spending: str, paths: dict[str, Array], caption: str) -> list[Block]:
    plan = boundary_table(boundary)
    columns = {
        "Share of the trial": map(percent, plan["fraction"]),
        "Level spent": [f"{x:.5f}" for x in plan["cumulative_alpha"]],
        "Critical value": [
            "no stop" if np.isinf(x) else f"{x:.3f}" for x in plan["critical_value"]
        ],
    }
    for name, path in paths.items() if len(paths) <= 4 else ():
        columns[f"Statistic: {name}"] = [
            *(rounded(x, 0.1) for x in path),
            *[""] * (len(plan) - len(path)),
        ]
    return [
        page.paragraph(spending),
        page.table("After stage", plan.index, columns),
        page.figure(BoundaryDisplay(boundary, paths), caption),
    ]


def _stage_rule(comparison: Comparison) -> str:
    if comparison.statistic == "wald":
        return _STAGE_RULE
    return (
        f"Each stage's statistic is that of {SCORE_TEST}, signed so that benefit is positive. It does "
        "not use the standard error shown. Its p-value is the upper tail of the normal distribution."
    )


def _stage_table(
    stages: list[Evidence], names: list[str], comparison: Comparison, null: float, direction: int
) -> Block:
    rows = [
        (k, j) for k, stage in enumerate(stages) for j in np.flatnonzero(~np.isnan(stage.effect[0]))
    ]

    def cells(values: Callable[[Evidence], Array]) -> list[float]:
        return [values(stages[k])[0, j] for k, j in rows]

    columns = {
        "Logarithm of the effect" if comparison.is_ratio else "Effect": map(
            exact, cells(lambda x: x.effect)
        ),
        "Standard error": map(exact, cells(lambda x: x.stderr)),
        "Statistic": map(exact, cells(lambda x: x.statistic(null, direction))),
        "Degrees of freedom": [
            number(x, 4) if x < LARGE_SAMPLE_FREEDOM else "" for x in cells(lambda x: x.freedom)
        ],
        "One-sided p-value": map(exact, cells(lambda x: x.pvalue(null, direction))),
    }
    labels = [f"Stage {k + 1}, {names[j]}" for k, j in rows]
    return page.table(
        "Test",
        labels,
        columns,
        f"Each stage on its own, against a null value of {exact(null) if null else 0}",
    )


def _combination(boundary: Boundary, n_stages: int) -> str:
    weights = in_words([exact(x) for x in np.sqrt(boundary.fractions[:n_stages])])
    rule = (
        f"The combined statistic is the sum of the stages' normal scores, with the weights {weights}, "
        "over the root of the sum of the squared weights."
    )
    if boundary.efficacy is None:
        return f"{rule} Its p-value is the upper normal tail."
    return (
        f"{rule} Its p-value is the smallest level at which this spending function's boundary would "
        "have been crossed by now."
    )


def sequential_workings(state: Monitored) -> list[Block]:
    """From each stage's effect to the repeated p-value."""
    monitor, stages = state.monitor, state.stages
    return [
        page.paragraph(_stage_rule(state.reading.comparison)),
        page.paragraph(_combination(monitor.boundary, len(stages))),
        _stage_table(
            stages,
            ["those enrolled"],
            state.reading.comparison,
            monitor.null,
            monitor.direction,
        ),
    ]


def claims_workings(found: Findings) -> list[Block]:
    """From each stage's effects, through the intersections, to the adjusted p-values."""
    procedure, names, stages = found.claims.procedure, population_names(found), found.stages
    blocks = [
        page.paragraph(_stage_rule(found.claims.reading.comparison)),
        _stage_table(
            stages, names, found.claims.reading.comparison, procedure.null, procedure.direction
        ),
    ]
    if not isinstance(procedure, Closure):
        rule = (
            "Everyone's adjusted p-value is twice its own. The favoured population's is twice its "
            "own or, if that is smaller, the larger of its own and everyone's adjusted one."
        )
        return blocks + [page.paragraph(rule)] * (len(names) > 1)
    leaders = "".join(
        f" In Stage {k} one that holds {names[int(x.leader.argmax())]} takes that population's p-value."
        for k, x in enumerate(stages, start=1)
        if x.leader is not None and x.leader.any()
    )
    blocks.append(
        page.paragraph(
            "In each stage an intersection's p-value is "
            f"{_INTERSECTION_RULES[procedure.intersection]}, among the members that the stage "
            f"tested.{leaders} {_combination(procedure.boundary, len(stages))} A population's "
            "adjusted p-value is the largest over the intersections that hold it."
        )
    )
    for k, stage in enumerate(stages if procedure.intersection == "dunnett" else [], start=1):
        tested = np.flatnonzero(~np.isnan(stage.effect[0]))
        if (
            stage.correlation is not None
            and len(tested) - (stage.leader is not None and stage.leader.any()) > 1
        ):
            columns = {
                names[j]: [f"{x:.4f}" for x in stage.correlation[0, tested, j]] for j in tested
            }
            blocks.append(
                page.table(
                    "Population", [names[j] for j in tested], columns, f"Correlations in Stage {k}"
                )
            )
    return [*blocks, _intersections(found, names)]


def _intersections(found: Findings, names: list[str]) -> Block:
    (pvalues, statistics, _), sets, boundary = (
        found.closed,
        subsets(len(names)),
        found.claims.procedure.boundary,
    )
    levels = np.min([boundary.level(x[0], look) for look, x in enumerate(statistics)], axis=0)
    rows, caption = np.argsort(-sets.sum(axis=1), kind="stable"), "The intersections"
    if len(rows) > _MAX_INTERSECTIONS:
        rows, caption = (
            np.unique((levels[:, None] * sets).argmax(axis=0)),
            "The intersection that decides each population",
        )
    columns = {f"Stage {k} p-value": map(exact, x[0, rows]) for k, x in enumerate(pvalues, start=1)}
    columns |= {
        "Combined statistic": map(exact, statistics[-1, 0, rows]),
        "P-value": map(exact, levels[rows]),
    }
    return page.table(
        "Intersection", [" and ".join(compress(names, sets[x])) for x in rows], columns, caption
    )


def describe_claims(found: Findings) -> str:
    """The claims that are made, each with its effect."""
    record, comparison, results = (
        found.record,
        found.claims.reading.comparison,
        claims_results(found),
    )
    effect, made = (
        name_effect(comparison, record.kind, record.tally.binary).lower(),
        results[results["rejected"]],
    )
    level = f"simultaneous {100 * (1 - 2 * found.claims.procedure.boundary.alpha):g}% interval"
    shown = "Non-inferiority" if comparison.margin else "Benefit"
    if made.empty:
        return (
            f"{shown} is not shown in any population. The smallest adjusted p-value is "
            f"{pvalue(results['pvalue'].min())}."
        )
    return " ".join(
        f"{shown} is shown in {name}: the {effect} is {rounded(x.estimate, x.ci_upper - x.ci_lower)} "
        f"({level} {interval(x.ci_lower, x.ci_upper)}; adjusted p-value {pvalue(x.pvalue)})."
        for name, x in made.iterrows()
    )


def describe_sequential_result(test: SequentialTest) -> str:
    """The effect where the trial ended."""
    state, (lower, upper) = monitored_state(test), test.conf_int()
    effect = name_effect(
        state.reading.comparison, state.record.kind, state.record.tally.binary
    ).lower()
    return (
        f"The median-unbiased {effect} is "
        f"{rounded(test.ate_, upper - lower)} (repeated "
        f"{100 * (1 - 2 * state.monitor.boundary.alpha):g}% interval {interval(lower, upper)}; "
        f"one-sided p-value {pvalue(test.pvalue_)}, against the level "
        f"{state.monitor.boundary.alpha:g}). The null hypothesis is {NULL_HYPOTHESIS}. The estimate "
        f"and the interval are for {TARGET}."
    )
