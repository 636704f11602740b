"""Stopping early, and re-estimating the size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from skenrich._analysis.estimator import enrolling_design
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
from skenrich._design.unwrap import Unwrapped, fitted_on, unwrap
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence, pooled
from skenrich._stats.monitoring import DECISIONS, Monitor
from skenrich._stats.populations import Schedule
from skenrich._summary import SummaryDisplayMixin, format_number, summarise
from skenrich._typing import Seed
from skenrich.confirmatory._boundaries import boundary_of, describe_boundary
from skenrich.confirmatory._stages import Reading, read_subjects

_ACTIONS = {
    "continue": "go on",
    "efficacy": "the test has passed; stop for efficacy",
    "futility": "stop for futility. That is not binding: going on would keep the test valid",
    "not rejected": "the trial has ended, and the test has not passed",
}


class Monitored(NamedTuple):
    """All that a fitted sequential test holds."""

    monitor: Monitor
    reading: Reading
    record: Record
    stages: list[Evidence]
    table: pd.DataFrame


class SequentialTest(SummaryDisplayMixin, BaseEstimator):  # type: ignore[misc]
    """Test the enrolled population at each look, on the stages so far.

    Each stage is tested on its own subjects, and the stages are joined by the inverse-normal rule
    with the planned weights. So the test stays valid however the population and the size were
    changed along the way. Fit it afresh at each look, on stages whose outcomes are all in. Subjects
    of a later stage who are still in follow-up take no part.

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
    outcome_learner : regressor, classifier or "ridge", optional
        Adjusts for the covariates in X. By default subgroups are not adjusted, and a tilt uses
        "ridge".
    cv : int, default=5
        The number of folds in which that learner is cross-fitted on Stage 1.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.
    random_state : int, Generator or RandomState, default=0
        Seeds the folds and the learner. Keep it the same at every look.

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
            subjects, reading = read_subjects(X, y, treatment, stage, propensity), Reading.of(self)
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
            stages = reading.enrolled(design and design.rule, prepared)
        untested = np.flatnonzero(np.isnan([x.effect[0, 0] for x in stages]))
        if len(untested):
            raise InsufficientDataError(
                f"Stage {untested[0] + 1} cannot be tested: it needs two outcomes in each arm, and "
                "for a ratio positive means."
            )

        statistics = monitor.statistics(stages)
        crossed = np.flatnonzero(
            monitor.decisions(statistics, [])[:, 0] == DECISIONS.index("efficacy")
        )
        end, powers = int(crossed[0]) + 1 if len(crossed) else last, np.full((last, 1), np.nan)
        self.next_stage_size_ = 0
        if not len(crossed) and last < schedule.n_stages:
            trend = monitor.trend(stages, sizes, self._gain(design, subjects, reading))
            powers[-1] = monitor.conditional_power(
                statistics[-1], last - 1, trend, schedule.remaining(sizes[0], last + 1)
            )
            self.next_stage_size_ = schedule.planned(sizes[0], last + 1)
            if last + 1 == schedule.n_stages:
                self.next_stage_size_ = int(
                    monitor.last_size(statistics[-1], trend, self.next_stage_size_)[0]
                )
        codes = monitor.decisions(statistics, list(powers))[:, 0]
        table = _path(monitor, reading.comparison, stages, sizes).assign(
            conditional_power=powers[:, 0],
            decision=[DECISIONS[x] if k < end else "" for k, x in enumerate(codes)],
        )
        self._monitored = Monitored(
            monitor, reading, Record.of(design, subjects, prepared, cautions), stages, table
        )
        self.decision_, self.stage_, self.rejected_ = (
            DECISIONS[codes[end - 1]],
            end,
            bool(len(crossed)),
        )
        self.pvalue_, self.ate_ = map(float, table.loc[end, ["pvalue", "estimate"]])
        if self.decision_ != "continue":
            self.ate_ = float(reading.comparison.reported(monitor.estimate(stages[:end])[0][0]))
        self.conditional_power_, self.n_missing_ = (
            float(powers[-1, 0]),
            int(np.isnan(subjects.outcome).sum()),
        )
        return self

    def _gain(self, design: Unwrapped | None, subjects: Trial, reading: Reading) -> float:
        """What enriching the next stage should add to the effect so far."""
        last = int(subjects.stage.max())
        if design is None:
            return 0.0
        if design.rule.stage != last + 1:
            with quiet():
                design = unwrap(
                    fitted_on(
                        clone(self.design), subjects, last, self.missing, reading.folding.seed
                    )
                )
        return design.rule.expected_gain if design.rule.stage == last + 1 else 0.0

    def conf_int(self) -> tuple[float, float]:
        """The repeated confidence interval at the look of the decision.

        The intervals of all looks hold together at the level 1 − 2 `alpha`, so this one holds
        wherever the trial stopped. It excludes the null exactly when that look crossed the boundary.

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
        monitor, reading, (design, _, _, outcome, cautions), _, table = monitored_state(self)
        boundary, (low, high) = monitor.boundary, map(format_number, self.conf_int())
        kind = "estimate so far" if self.decision_ == "continue" else "median-unbiased estimate"
        notes = [
            f"After Stage {self.stage_} of {len(boundary.times)}: {_ACTIONS[self.decision_]}.",
            f"The {kind} is {format_number(self.ate_)}, with a repeated {100 * (1 - 2 * boundary.alpha):g}% "
            f"interval from {low} to {high}. It is for the population enrolled in these stages. "
            f"{reading.describe(design and design.rule, outcome)}.",
            f"The test is of {describe_null(reading.comparison, monitor.direction, outcome)}. "
            f"{describe_boundary(boundary)}",
        ]
        if self.next_stage_size_:
            planned = Schedule(boundary.times[:-1]).planned(
                int(table["n"].iloc[0]), self.stage_ + 1
            )
            assumed = (
                "the trend and the enrichment planned next"
                if self.effect is None
                else f"an effect of {self.effect:g}"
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
        read_comparison(test.scale, test.margin),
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


def _path(
    monitor: Monitor, comparison: Comparison, stages: list[Evidence], sizes: list[int]
) -> pd.DataFrame:
    boundary, closed, rows = monitor.boundary, monitor.closure.test(stages), []
    for look, stage in enumerate(stages):
        so_far = stages[: look + 1]
        lower, upper = monitor.closure.limits(so_far)
        row = {
            "effect": comparison.reported(stage.effect),
            "stderr": stage.stderr,
            "stage_pvalue": closed.pvalues[look],
            "statistic": closed.statistics[look],
            "critical_value": boundary.critical[look],
            "pvalue": closed.adjusted[look],
            "estimate": comparison.reported(pooled(so_far, boundary.fractions)[0]),
            "ci_lower": comparison.reported(lower),
            "ci_upper": comparison.reported(upper),
        }
        rows.append({"n": sizes[look]} | {name: x.item() for name, x in row.items()})
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="stage"))
