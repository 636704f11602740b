"""Stopping early, and re-estimating the size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skenrich._analysis.agreement import warn_of_direction
from skenrich._analysis.estimator import enrolling_design
from skenrich._analysis.liberal import Part
from skenrich._analysis.options import describe_null
from skenrich._analysis.record import Record
from skenrich._data.kinds import LOGRANK
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import InsufficientDataError, quiet, recorded
from skenrich._data.settings import (
    check_choice,
    check_number,
    read_comparison,
    read_looks,
    refuse_settings,
)
from skenrich._data.trial import Trial
from skenrich._design.base import Blueprint
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import fitted_on, unwrap
from skenrich._stats.closure import Closed
from skenrich._stats.evidence import Evidence, pooled
from skenrich._stats.monitoring import DECISIONS, Monitor
from skenrich._stats.populations import Schedule
from skenrich._summary import format_number, summarise
from skenrich._typing import Array, Seed
from skenrich.confirmatory._base import StagewiseTest
from skenrich.confirmatory._boundaries import boundary_of, describe_boundary
from skenrich.confirmatory._stages import Reading

_ACTIONS = {
    "continue": "go on",
    "efficacy": "the test has passed; stop for efficacy",
    "futility": "stop for futility. That is not binding: going on would keep the test valid",
    "not rejected": "the trial has ended, and the test has not passed",
}


NULL_HYPOTHESIS = "no benefit in any stage's population"
TARGET = (
    "the mean of the stages' effects, each weighted by its stage's weight over its standard error. "
    "That is the effect in all who were enrolled only if the stages share one effect"
)


@dataclass(frozen=True)
class Monitored:
    """All that a fitted sequential test holds."""

    monitor: Monitor
    reading: Reading
    record: Record
    stages: list[Evidence]
    closed: Closed
    powers: Array
    decisions: list[str]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each stage. It waits until asked for, as the intervals take longer than the test."""
        boundary = self.monitor.boundary
        reported = self.reading.comparison.reported
        sizes = self.record.tally.stage_sizes
        rows = []
        for look, stage in enumerate(self.stages):
            so_far = self.stages[: look + 1]
            lower, upper = self.monitor.closure.limits(so_far)
            row = {
                "effect": reported(stage.effect),
                "stderr": stage.stderr,
                "stage_pvalue": self.closed.pvalues[look],
                "statistic": self.closed.statistics[look],
                "critical_value": boundary.critical[look],
                "pvalue": self.closed.adjusted[look],
                "estimate": reported(pooled(so_far, boundary.fractions)[0]),
                "ci_lower": reported(lower),
                "ci_upper": reported(upper),
                "conditional_power": self.powers[look],
            }
            numbers = {name: value.item() for name, value in row.items()}
            rows.append({"n": sizes[look], **numbers, "decision": self.decisions[look]})
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="stage"))


class SequentialTest(StagewiseTest):
    """Test for benefit in those who were enrolled, at each look, on the stages so far.

    Each stage is tested on its own subjects, and the stages are joined by the inverse-normal rule
    with the planned weights. So the test stays valid however the population and the size were
    changed along the way. Fit it afresh at each look, on stages whose outcomes are all in. Subjects
    of a later stage who are still in follow-up take no part.

    The null hypothesis is no benefit in any stage's population, so a rejection shows benefit in at
    least one of them. The estimate and the interval are for the mean of the stages' effects, each
    weighted by its stage's weight over its standard error.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator, optional
        Gives the looks, the direction of benefit and any subgroups. Conditional power allows for
        the enrichment that it plans next; unless it was fitted on these stages, a copy is. With
        None, the test runs from the recorded propensities and needs `looks`.
    efficacy : {"obrien-fleming", "pocock"}, float or None, default="obrien-fleming"
        The spending function, as in :func:`boundaries`.
    futility : float, optional
        Advise a stop when conditional power is below this. The rule is non-binding.
    alpha : float, default=0.025
        The one-sided level over all looks.
    target_power : float, optional
        At the last look, enlarge the last stage so that conditional power reaches this, if the
        trend is promising.
    max_increase : float, default=2.0
        The cap: the last stage is at most this many times its planned size.
    promising : float, default=0.3
        The promising zone begins at this conditional power. Below it, the size stays as planned.
    effect : float, optional
        The effect to assume for conditional power, on the test's scale. The default is the trend.
    looks : sequence of float, optional
        Only without a design. The planned shares of all subjects at each look.
    alternative : {"auto", "greater", "less"}, default="auto"
        The side of benefit. "auto" is the design's, and "greater" when there is none.
    margin : float, default=0.0
        The harm that the test tolerates, as in :class:`~skenrich.AdaptiveATEEstimator`.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How a population's two arm means are compared.
    statistic : {"wald", "score"}, default="wald"
        For a binary outcome, prefer "score". Its variance is taken under the null, so it keeps its
        level with unequal arms, a margin or few events.
    outcome_learner : regressor, classifier or "ridge", optional
        Adjusts for the covariates in X. By default subgroups are not adjusted, and a tilt uses
        "ridge".
    cv : int, default=5
        The number of folds in which that learner is cross-fitted on Stage 1.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.
    random_state : int, Generator or RandomState, default=0
        Seeds the folds and the learner. Keep it the same whole number at every look; None is 0.

    Attributes
    ----------
    decision_ : {"continue", "efficacy", "futility", "not rejected"}
        What the rules say. The first look that crosses the boundary ends the test.
    stage_ : int
        The stage after which that decision falls.
    rejected_ : bool
        Whether benefit is shown.
    pvalue_ : float
        The repeated p-value: the smallest `alpha` at which the test has passed by then.
    ate_ : float
        The effect. Once the trial ends it is median-unbiased, under the stage-wise ordering.
    conditional_power_ : float
        The chance of passing at the end with the planned sizes; NaN when there is nothing to come.
    next_stage_size_ : int
        The size of the next stage; 0 if the trial has passed or ended.
    n_missing_ : int
        The number of subjects without an outcome.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.confirmatory import SequentialTest
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", looks=[0.25, 0.5, 0.75])
    >>> X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    >>> first = y["stage"] == 1
    >>> test = SequentialTest(design).fit(X[first], y[first])
    >>> test.decision_, test.next_stage_size_
    ('continue', 200)
    >>> test.fit(X, y).decision_
    'efficacy'
    """

    _monitored: Monitored

    def __init__(
        self,
        design: Any = None,
        *,
        efficacy: str | float | None = "obrien-fleming",
        futility: float | None = None,
        alpha: float = 0.025,
        target_power: float | None = None,
        max_increase: float = 2.0,
        promising: float = 0.3,
        effect: float | None = None,
        looks: Sequence[float] | None = None,
        alternative: str = "auto",
        margin: float = 0.0,
        scale: str = "difference",
        statistic: str = "wald",
        outcome_learner: Any = None,
        cv: int = 5,
        missing: str = "raise",
        random_state: Seed = 0,
    ) -> None:
        self.design = design
        self.efficacy = efficacy
        self.futility = futility
        self.alpha = alpha
        self.target_power = target_power
        self.max_increase = max_increase
        self.promising = promising
        self.effect = effect
        self.looks = looks
        self.alternative = alternative
        self.margin = margin
        self.scale = scale
        self.statistic = statistic
        self.outcome_learner = outcome_learner
        self.cv = cv
        self.missing = missing
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Decide at the latest look.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled in the stages to be tested.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, with their stages.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted test.
        """
        with recorded() as cautions:
            subjects = self._read_trial(X, y, treatment, stage, propensity)
            reading = Reading.of(self)
            given = None if self.design is None else unwrap(self.design)
            monitor = monitor_of(
                self,
                None if given is None else given.rule if given.is_fitted else given.blueprint,
                subjects.kind,
            )
            schedule, sizes = Schedule(monitor.boundary.times[:-1]), subjects.stage_sizes().tolist()
            last, design = subjects.require_stages(schedule), None
            warn_of_sizes(subjects.stage_sizes(), schedule, monitor.max_increase)
            if given is not None:
                design = unwrap(
                    enrolling_design(self.design, subjects, self.missing, reading.folding.seed)
                ).snapshot()
            prepared = subjects if design is None else design.prepare(subjects)
            record = Record.of(design, subjects, prepared, cautions)
            rule = record.rule(monitor.direction)
            stages = reading.enrolled(rule, prepared)
            _require_tests(stages)
            if design is not None:
                warn_of_direction(design.rule, "greater" if monitor.direction > 0 else "less")
            reading.warn_of_trial(design, subjects, prepared, schedule.n_stages, self.random_state)
            parts = [
                Part(monitor.boundary.fractions[index], 1.0 * (subjects.stage == index + 1))
                for index in range(last)
            ]
            reading.warn_if_liberal(
                rule, prepared, {"the overall effect": parts}, monitor.boundary, monitor.direction
            )

        statistics = monitor.statistics(stages)
        crossed = np.flatnonzero(
            monitor.decisions(statistics, [])[:, 0] == DECISIONS.index("efficacy")
        )
        end, powers = int(crossed[0]) + 1 if len(crossed) else last, np.full((last, 1), np.nan)
        next_size = 0
        if not len(crossed) and last < schedule.n_stages:
            gain = self._gain(record, subjects, reading, monitor.direction)
            trend = monitor.trend(stages, sizes, gain)
            powers[-1] = monitor.conditional_power(
                statistics[-1], last - 1, trend, schedule.remaining(sizes[0], last + 1)
            )
            next_size = schedule.planned(sizes[0], last + 1)
            if last + 1 == schedule.n_stages:
                next_size = int(monitor.last_size(statistics[-1], trend, next_size)[0])
        codes = monitor.decisions(statistics, list(powers))[:, 0]
        decisions = [DECISIONS[code] if look < end else "" for look, code in enumerate(codes)]
        closed = monitor.closure.test(stages)
        if decisions[end - 1] == "continue":
            estimate = pooled(stages, monitor.boundary.fractions)[0]
        else:
            estimate = monitor.estimate(stages[:end])[0]
        self._publish(
            subjects.X.names,
            _monitored=Monitored(monitor, reading, record, stages, closed, powers, decisions),
            decision_=decisions[end - 1],
            stage_=end,
            rejected_=bool(len(crossed)),
            pvalue_=closed.adjusted[end - 1].item(),
            ate_=float(reading.comparison.reported(estimate.item())),
            conditional_power_=float(powers[-1, 0]),
            next_stage_size_=next_size,
            n_missing_=record.tally.n_missing,
        )
        return self

    def _gain(self, record: Record, subjects: Trial, reading: Reading, direction: int) -> float:
        """What enriching the next stage should add to the effect so far, in this outcome's units."""
        last = int(subjects.stage.max())
        if record.design is None:
            return 0.0
        if record.design.rule.stage != last + 1:
            with quiet():
                copy = fitted_on(
                    clone(self.design), subjects, last, self.missing, reading.folding.seed
                )
                refitted = unwrap(copy)
                record = Record.of(refitted, subjects, refitted.prepare(subjects), [])
        rule = record.rule(direction)
        assert rule is not None
        return rule.expected_gain if rule.stage == last + 1 else 0.0

    def conf_int(self) -> tuple[float, float]:
        """The repeated confidence interval at the look of the decision.

        The intervals of all looks hold together at the level 1 − 2 `alpha`, so this one holds
        wherever the trial stopped. It excludes the null exactly when that look crossed the boundary.
        If the stages' effects differ, it is for their weighted mean, as `ate_` is, which need not
        be the effect in all who were enrolled.

        Returns
        -------
        lower, upper : float
            The limits; infinite at a look that spends no `alpha`.
        """
        lower, upper = monitored_state(self).table.loc[self.stage_, ["ci_lower", "ci_upper"]]
        return float(lower), float(upper)

    def summary(self) -> pd.DataFrame:
        """Show the path so far, and say what to do.

        Returns
        -------
        DataFrame
            By stage: its size ``n``, and its own ``effect``, ``stderr`` and ``stage_pvalue``; then,
            over the stages so far, the ``statistic`` beside its ``critical_value``, the repeated
            ``pvalue``, the plain ``estimate`` with its repeated interval, and the ``decision``.
        """
        state = monitored_state(self)
        monitor = state.monitor
        reading = state.reading
        table = state.table
        design, _, _, outcome, cautions = state.record
        boundary, (low, high) = monitor.boundary, map(format_number, self.conf_int())
        kind = "estimate so far" if self.decision_ == "continue" else "median-unbiased estimate"
        notes = [
            f"After Stage {self.stage_} of {len(boundary.times)}: {_ACTIONS[self.decision_]}.",
            f"The {kind} is {format_number(self.ate_)}, with a repeated {100 * (1 - 2 * boundary.alpha):g}% "
            f"interval from {low} to {high}. It is for {TARGET}. "
            f"{reading.describe(design and design.rule, outcome)}.",
            f"The test is of {describe_null(reading.comparison, monitor.direction, outcome)}. "
            f"Its null hypothesis is {NULL_HYPOTHESIS}. {describe_boundary(boundary)}",
            *reading.note_statistic(),
        ]
        if self.next_stage_size_:
            planned = Schedule(boundary.times[:-1]).planned(
                int(table["n"].iloc[0]), self.stage_ + 1
            )
            assumed = (
                "the trend and the enrichment planned next"
                if monitor.assumed is None
                else f"an effect of {reading.comparison.reported(monitor.assumed):g}"
            )
            size = (
                "as planned"
                if self.next_stage_size_ == planned
                else f"up from the planned {planned:,}, as the trend is promising"
            )
            notes.insert(
                1,
                f"Conditional power is {self.conditional_power_:.3f}, under {assumed}. Stage "
                f"{self.stage_ + 1} has {self.next_stage_size_:,} subjects, {size}.",
            )
        if self.stage_ < len(table):
            notes.append(
                f"The {table['n'].iloc[self.stage_ :].sum():,} subjects of later stages are shown, "
                "but take no part in the decision or the estimate."
            )
        notes += [*reading.note_missing(self.n_missing_), *(f"Caution: {x}" for x in cautions)]
        return summarise(table.dropna(axis=1, how="all"), "Sequential test", notes)


def monitored_state(test: SequentialTest) -> Monitored:
    """What a fitted test holds."""
    check_is_fitted(test)
    return test._monitored


def monitor_of(
    test: SequentialTest, design: Blueprint | SubgroupRule | TiltRule | None, kind: str
) -> Monitor:
    """Check the rules, and match them to a design."""
    side = check_choice(test.alternative, "alternative", ("auto", "greater", "less"))
    direction = {"greater": 1, "less": -1}.get(side, 1 if design is None else design.direction)
    if design is None and test.looks is None:
        raise ValueError(
            "SequentialTest needs a design, or else looks=, to know the planned stages."
        )
    if design is not None:
        refuse_settings(test, {"looks": None}, "beside a design, which has its own")
    schedule, comparison = (
        read_looks(test.looks) if design is None else design.schedule,
        read_comparison(test.scale, test.margin, test.statistic),
    )
    monitor = Monitor(
        boundary_of(schedule, test.efficacy, check_number(test.alpha, "alpha", 0, 0.5)),
        direction,
        comparison.null(direction),
        None if test.futility is None else check_number(test.futility, "futility", 0, 1, "[]"),
    )
    if kind == LOGRANK:
        refuse_settings(
            test, {"effect": None}, "for log-rank scores, where the test follows the trend"
        )
    if test.effect is not None:
        effect = check_number(test.effect, "effect", 0 if comparison.is_ratio else -np.inf)
        monitor = replace(monitor, assumed=comparison.linked(effect))
    if test.target_power is None:
        refuse_settings(test, {"max_increase": 2.0, "promising": 0.3}, "without target_power")
        return monitor
    target = check_number(test.target_power, "target_power", 0, 1)
    return replace(
        monitor,
        target_power=target,
        max_increase=check_number(
            test.max_increase, "max_increase, a multiple of the last stage's size,", 1, 100, "[]"
        ),
        promising=check_number(test.promising, "promising", 0, target, "[)"),
    )


def _require_tests(stages: list[Evidence]) -> None:
    untested = np.flatnonzero(np.isnan([stage.effect[0, 0] for stage in stages]))
    if len(untested):
        raise InsufficientDataError(
            f"Stage {untested[0] + 1} cannot be tested: it needs two outcomes in each arm, and "
            "for a ratio positive means."
        )
