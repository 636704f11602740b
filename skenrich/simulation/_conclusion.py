"""Where each simulated trial ends, and what it has shown by then.

Every trial is drawn to its last stage. The stopping rules are applied afterwards, to a whole batch.
"""

from typing import Any, NamedTuple

import numpy as np

from skenrich._stats.evidence import Evidence, pooled
from skenrich._stats.monitoring import DECISIONS
from skenrich._typing import Array
from skenrich.confirmatory._claims import Claims
from skenrich.simulation._study import Study, blank
from skenrich.simulation._timeline import Course

_EFFICACY, _FUTILITY = DECISIONS.index("efficacy"), DECISIONS.index("futility")


class Monitoring(NamedTuple):
    """For a sequential test: each stage's evidence and true effect, and the gain that each look expected."""

    stages: list[Evidence]
    truths: list[Array]
    gains: list[Any]


class Tested(NamedTuple):
    """For a closed test: its settings, each stage's evidence, and which claims would be false."""

    claims: Claims
    stages: list[Evidence]
    is_null: Array


def last_size(study: Study, stages: list[Evidence], gain: Any) -> Array:
    """The re-estimated size of the last stage."""
    monitor = study.monitor
    assert monitor is not None
    return monitor.last_size(
        monitor.statistics(stages)[-1], monitor.trend(stages, study.sizes, gain), study.sizes[-1]
    )


def conclude(
    study: Study,
    course: Course,
    verdict: dict[str, Any],
    path: Monitoring | None,
    tested: Tested | None,
) -> tuple[dict[str, Any], Array]:
    """The columns of some trials, and the last stage of each, counting from 0.

    `verdict` has the estimator's columns, unless there is a sequential test.
    """
    codes, columns = np.zeros(course.sizes.shape, np.int8), dict(verdict)
    if path is not None:
        statistics, codes = _monitor(study, course, path)
    ends = codes > 0
    if tested is not None:
        claimed = tested.claims.procedure.claims(tested.stages)
        if study.stops_for_claims and course.counts is not None:
            ends |= (settled := tested.claims.settled(claimed, course.counts))
    ends[-1] = True
    last, trials = ends.argmax(axis=0), np.arange(ends.shape[1])
    early = last < len(ends) - 1
    if path is not None:
        columns |= _sequential_verdict(study, path, statistics, last)
    columns["n_screened"] = course.n_screened[last, trials].astype(float)
    columns |= {name: x[last, trials].astype(float) for name, x in course.calendar.items()}
    if tested is not None:
        final = claimed[last, trials]
        columns |= {
            f"claim_{name}": x for name, x in zip(tested.claims.names, final.T, strict=True)
        }
        columns |= {
            "any_claim": final.any(axis=1),
            "false_claim": (final & tested.is_null).any(axis=1),
        }
    if not study.is_sequential:
        return columns, last
    futile = early & (codes[last, trials] == _FUTILITY)
    if study.stops_for_claims:
        futile &= ~settled[last, trials]
    if path is None:  # the estimator is for a trial that runs to its end
        columns |= {
            name: np.where(early, blank(1, np.asarray(x).dtype), x) for name, x in verdict.items()
        }
        columns["rejected"] = columns["any_claim"]
    columns |= {
        "stopped": early,
        "stopped_for_futility": futile,
        "last_stage": last + 1.0,
        "n_subjects": course.n_subjects[last, trials].astype(float),
    }
    if study.monitor is not None and study.monitor.target_power is not None:
        columns["enlarged"] = ~early & (course.sizes[-1] > study.sizes[-1])
    return columns, last


def enrolled_mixture(counts: list[Array], last: Array) -> Array:
    """Each subgroup's share of the stages that a trial ran."""
    totals = np.cumsum(counts, axis=0)[last, np.arange(len(last))]
    return np.asarray(totals / totals.sum(axis=1, keepdims=True))


def _monitor(study: Study, course: Course, path: Monitoring) -> tuple[Array, Array]:
    monitor, powers = study.monitor, []
    assert monitor is not None
    statistics = monitor.statistics(path.stages)
    for look, gain in enumerate(path.gains if monitor.futility is not None else []):
        trend = monitor.trend(path.stages[: look + 1], list(course.sizes), gain)
        powers.append(
            monitor.conditional_power(statistics[look], look, trend, sum(study.sizes[look + 1 :]))
        )
    return statistics, monitor.decisions(statistics, powers)


def _sequential_verdict(
    study: Study, path: Monitoring, statistics: Array, last: Array
) -> dict[str, Array]:
    """The median-unbiased estimate, and the repeated interval, of the look at which each trial ends."""
    monitor = study.monitor
    assert monitor is not None
    boundary, (estimate, stderr, target, distance) = monitor.boundary, np.empty((4, len(last)))
    for look in np.unique(last).tolist():
        rows = np.flatnonzero(last == look)
        stages = [x.take(rows) for x in path.stages[: look + 1]]
        estimate[rows], stderr[rows] = monitor.estimate(stages)
        # The stages' true effects, weighted as their estimates are.
        truths = [np.broadcast_to(x, last.shape)[rows, None] for x in path.truths]
        truth = pooled(stages, boundary.fractions, truths)[0]
        target[rows], distance[rows] = truth[:, 0], np.abs(monitor.statistics(stages, truth)[-1])
    statistic, critical = statistics[last, np.arange(len(last))], boundary.critical[last]
    return {
        "estimate": study.comparison.reported(estimate),
        "stderr": stderr,
        "target": study.comparison.reported(target),
        "rejected": statistic >= critical,
        "covered": distance < critical,
        "statistic": statistic,
    }
