"""One simulation study, and the record that either path makes of its trials."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._analysis.options import Options, describe_null
from skenrich._data.kinds import LOGRANK
from skenrich._data.subgroups import Subgroups
from skenrich._design.subgroups import SubgroupBlueprint
from skenrich._design.unwrap import unwrap
from skenrich._design.words import describe_design
from skenrich._stats.cells import weighted_sum
from skenrich._stats.comparison import Comparison
from skenrich._stats.monitoring import Monitor
from skenrich._stats.score import ScoreTest
from skenrich._stats.wald import Forecast, critical_value
from skenrich._summary import count_stages
from skenrich._typing import Array
from skenrich.confirmatory import ClosedTest
from skenrich.confirmatory._boundaries import CLOSED, SEQUENTIAL, describe_spending
from skenrich.confirmatory._closed_test import is_for_claims
from skenrich.confirmatory._sequential_test import TARGET, SequentialTest
from skenrich.confirmatory._stages import Reading
from skenrich.confirmatory._words import describe_closed, describe_estimator, describe_sequential
from skenrich.simulation._timeline import Calendar, Course
from skenrich.simulation._world import Scenario, World, scenario_in_words

# So many trials that are run subject by subject share one sample of the baseline population.
SUBJECT_CHUNK = 10


@dataclass(frozen=True)
class Study:
    """The checked arguments of `simulate`."""

    design: Any
    scenario: Scenario
    world: World
    estimator: AdaptiveATEEstimator
    options: Options
    sizes: tuple[int, ...]
    stage1_propensity: float
    alpha: float
    futility: float | None
    closed_test: ClosedTest | None
    sequential_test: SequentialTest | None
    monitor: Monitor | None
    confidence: float
    calendar: Calendar | None
    seed: int
    cautions: Sequence[str] = ()

    def __post_init__(self) -> None:
        populations = given_populations(self)
        if isinstance(populations, Mapping):
            _require_distinct_texts(populations, "populations")
        _require_distinct_texts(getattr(self.world, "labels", None) or [], "subgroups")

    @property
    def comparison(self) -> Comparison:
        """The scale and margin of the primary test."""
        test = self.sequential_test
        return self.options.comparison if test is None else Reading.of(test).comparison

    @property
    def stops_for_claims(self) -> bool:
        """Whether the closed test can end a trial early."""
        return self.closed_test is not None and self.closed_test.efficacy is not None

    @property
    def is_sequential(self) -> bool:
        """Whether a trial's length depends on a test."""
        return self.monitor is not None or self.stops_for_claims

    @property
    def rejects_by_claims(self) -> bool:
        """Whether a trial counts as rejecting by its claims, as no overall test follows every one."""
        return self.stops_for_claims and self.monitor is None

    @property
    def rejection_level(self) -> float:
        """The level of the test that the rejection rate belongs to."""
        if self.closed_test is not None and self.rejects_by_claims:
            return float(self.closed_test.alpha)
        return self.alpha

    def _stops_sequential(self) -> str | None:
        """The other rule that can end the sequential test early."""
        return CLOSED if self.stops_for_claims else None

    def _stops_closed(self) -> str | None:
        """The other rule that can end the closed test early."""
        if self.futility is not None:
            return "the futility rule"
        if self.monitor is not None and self.monitor.can_stop:
            return SEQUENTIAL
        return None

    def plan(self) -> str:
        """The sizes and the levels, in words."""
        options, kind = self.options, "repeated interval" if self.monitor else "interval"
        test = f"the test is '{options.alternative}' at level {self.alpha:g}"
        if self.comparison.margin:
            test += (
                ", for "
                f"{describe_null(self.comparison, -1 if options.alternative == 'less' else 1, options.kind)}"
            )
        closed = (
            ""
            if self.closed_test is None
            else f" The closed test is one-sided at level {self.closed_test.alpha:g}."
        )
        return (
            f"trials of {' + '.join(f'{n:,}' for n in self.sizes)} subjects. The estimand is "
            f"'{options.estimand}'; {test}, and the {kind} is two-sided at "
            f"{100 * self.confidence:g}%.{closed}"
        )

    def caveats(self) -> Iterator[str]:
        """What a reader of the figures must know."""
        errors = (
            "Rates are over all trials. Bias, SD, RMSE, coverage and width describe the error around "
            "each trial's target"
        )
        if self.monitor is not None:
            boundary = self.monitor.boundary
            yield (
                f"{errors}, at the look where it ended. The estimate is median-unbiased, so its mean "
                f"can be off. {describe_spending(boundary, SEQUENTIAL, self._stops_sequential())}"
            )
            yield f"The target is {TARGET}."
            if self.stops_for_claims:
                yield _describe_claim_stops(self.monitor)
        else:
            yield f"{errors}, among trials that reached a final analysis." + (
                " Those that stopped are left out, so the rest are a selected group. In the number screened, "
                "a trial that stopped counts as 0." * (self.futility is not None)
            )
            if self.stops_for_claims:
                yield (
                    "Trials stop for claims, so the rejection rate is that of any claim, and the "
                    "estimates are of a selected group."
                )
        if self.comparison.is_ratio:
            yield "The target is a ratio. Bias, SD, RMSE and width are those of its log."
        if self.comparison.statistic == "score":
            yield "Coverage is that of the score interval. The width is Wald's, which is close to it."
        if self.options.kind == LOGRANK:
            yield (
                "The outcome is the log-rank score. Its mean difference is not a hazard ratio and has a "
                "known true value only where it is zero, so bias and coverage are given only there."
            )
        if self.calendar is not None:
            yield (
                "What is known at a look, or at the end, is counted in "
                f"{'events' if self.options.kind else 'outcomes'}."
                + (
                    " A stage is tested once its follow-up has ended, and those enrolled meanwhile "
                    "count in the size."
                )
                * self.is_sequential
            )
        yield from self.world.notes

    def describe(self) -> dict[str, Any]:
        """The study in words, as plain data."""
        design, options = unwrap(self.design), self.options
        subgroups, sizes = isinstance(design.blueprint, SubgroupBlueprint), count_stages(self.sizes)
        enrolment = [
            *describe_design(design),
            f"The plan is for {sizes}, {sum(self.sizes):,} in all. In Stage 1 the chance of treatment "
            f"is {self.stage1_propensity:.3g}.",
            *([self.calendar.describe()] if self.calendar else []),
        ]
        if self.monitor is not None:
            overall = describe_sequential(
                self.monitor,
                Reading.of(self.sequential_test),
                options.kind,
                subgroups,
                self._stops_sequential(),
            )
        else:
            overall = describe_estimator(options, self.alpha, self.confidence, subgroups)
        if self.futility is not None:
            overall.append(
                "The trial may stop at the look if that test's conditional power is below "
                f"{self.futility:g}; this is not binding."
            )
        claims = []
        if self.closed_test is not None:
            claims = describe_closed(self.closed_test, design, options.kind, self._stops_closed())
        paragraphs = (
            [enrolment, claims, overall]
            if is_for_claims(self.design)
            else [enrolment, overall, claims]
        )
        side = "two-sided" if options.alternative == "two-sided" else "one-sided"
        levels = (
            f"The overall test is {side} at the level {self.alpha:g}, and intervals are two-sided at "
            f"{100 * self.confidence:g}%."
        )
        if self.closed_test is not None:
            levels += f" Claims are one-sided at a familywise level of {self.closed_test.alpha:g}."
        return {
            "protocol": [" ".join(x) for x in paragraphs if x],
            "levels": levels,
            "notes": list(self.caveats()),
            "n_subjects": sum(self.sizes),
            "truth": scenario_in_words(self.scenario),
            "seed": str(self.seed),
            "rejects_by_claims": self.rejects_by_claims,
        }

    def maturity(self, course: Course) -> Array:
        """For survival on a calendar, the share of Stage 1's events that the first look has seen."""
        if self.calendar is None or not self.options.kind:
            return np.ones(1)
        seen, final = course.calendar["known_at_look_1"][-1], course.calendar["n_known"][0]
        return np.asarray(np.maximum(seen, 1) / np.maximum(final, 1))

    def outlook(self, forecast: Forecast) -> Array:
        """The conditional power of the estimator's test."""
        side = self.options.alternative
        null = self.comparison.null(-1 if side == "less" else 1)
        return forecast._replace(mean=forecast.mean - null).power(side, self.alpha)

    def verdict(
        self, estimate: Any, stderr: Any, pvalue: Any, target: Any, score: ScoreTest | None
    ) -> dict[str, Any]:
        """The columns that every trial has, for one trial or an array of them, from the linked scale."""
        reported = self.comparison.reported
        critical = critical_value(1 - self.confidence)
        if score is None:
            covered = abs(estimate - target) <= critical * stderr
        else:
            covered = np.abs(score.statistic(np.reshape(target, (-1, 1)))[:, 0]) <= critical
        return {
            "estimate": reported(estimate),
            "stderr": stderr,
            "pvalue": pvalue,
            "target": reported(target),
            "rejected": pvalue <= self.alpha,
            "covered": covered,
        }


def given_populations(study: Study) -> Any:
    """The closed test's family as the user gave it, to the test or else to the design."""
    if study.closed_test is None:
        return None
    if study.closed_test.populations is not None:
        return study.closed_test.populations
    return getattr(unwrap(study.design).blueprint, "populations", None)


def _require_distinct_texts(names: Iterable[Any], what: str) -> None:
    """Each name becomes part of a column's, so two that print alike would share one column."""
    seen: dict[str, Any] = {}
    for name in names:
        if str(name) in seen:
            raise ValueError(
                f"The {what} {seen[str(name)]!r} and {name!r} print alike, so their results would "
                "share a column. Rename one."
            )
        seen[str(name)] = name


def _describe_claim_stops(monitor: Monitor) -> str:
    """Which test the stops belong to, in a study that has both."""
    if monitor.boundary.efficacy is None:
        return (
            "Every early stop for efficacy is the closed test's, for its claims. The rejection rate "
            "is the sequential test's, so it leaves those trials out: the chance of success is that "
            "of any claim. Their repeated intervals are unbounded, and count as covering."
        )
    return (
        "An early stop for efficacy is either the sequential test's, or the closed test's for its "
        "claims. The rejection rate is the sequential test's alone: a trial that stops for its "
        "claims counts only if it has crossed that boundary too."
    )


class Chunk(NamedTuple):
    """Columns for some trials, and for each cause of failure the trials that it struck."""

    columns: dict[str, Array]
    failures: dict[str, Array]


def blank(size: int, dtype: Any) -> Array:
    """A column for trials that have no result: False for a flag, otherwise NaN."""
    return np.zeros(size, bool) if np.dtype(dtype).kind == "b" else np.full(size, np.nan)


def arrange(columns: dict[str, Any], details: dict[str, Any]) -> dict[str, Any]:
    """The columns that every study has, then the design's own, then the rest."""
    names = list(columns)
    return (
        {name: columns[name] for name in names[: names.index("n_screened") + 1]} | details | columns
    )


def mixture_columns(mixture: Array, subgroups: Subgroups, world: World) -> dict[str, Array]:
    """A column for each subgroup's share, by label if the scenario was given labels."""
    if world.labelled:
        return {f"mixture_{subgroups.labels[j]}": mixture[:, j] for j in subgroups.shown}
    return {f"mixture_{index}": shares for index, shares in enumerate(mixture.T)}


def selection_columns(
    density_ratio: Array, plain: Array, corrected: Array, truth: Array
) -> dict[str, Array]:
    """The error in the most enriched subgroup's effect, before and after its correction."""
    favoured = density_ratio >= density_ratio.max(axis=1, keepdims=True) - 1e-9
    favoured = favoured / favoured.sum(axis=1, keepdims=True)
    return {
        "selected_error": weighted_sum(favoured, plain - truth)[:, 0],
        "selected_error_corrected": weighted_sum(favoured, corrected - truth)[:, 0],
    }
