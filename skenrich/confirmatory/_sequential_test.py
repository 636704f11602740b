"""The group-sequential test, with early stopping and sample size re-estimation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._analysis.base import PreparedTrial, enrolling_design, result_of
from skenrich._checks.liberal import Part, PlannedTest
from skenrich._data.conduct import current_conduct, planned_sizes
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import InsufficientDataError, recorded, warn
from skenrich._data.settings import read_looks, refuse_settings
from skenrich._design.unwrap import unwrap
from skenrich._plan.evaluate import CONTINUE, evaluate
from skenrich._plan.mode import Mode, with_next_stage
from skenrich._plan.on_record import pvalues_on_record, stages_on_record
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.resolve import plan_sequential
from skenrich._plan.results import SequentialResult
from skenrich._stats.evidence import Evidence
from skenrich._tilt.mode import NoDesign
from skenrich._typing import Seed
from skenrich._words.summaries import summarise_sequential
from skenrich._words.survival import unfinished_stages
from skenrich.confirmatory._base import StagewiseTest


class SequentialTest(StagewiseTest[SequentialResult]):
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
    efficacy : {"obrien-fleming", "pocock"}, float, list or None, default="obrien-fleming"
        The spending function, or the cumulative alpha at each look and the end, as in
        :func:`boundaries`.
    futility : float or list, optional
        Advise a stop when conditional power is below this; or, for a list, when the statistic is
        below its value for that look. The rule is non-binding.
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
    events : int, optional
        For a hazard ratio: the planned events of the whole trial, of which each stage has its part
        by its size. By default later stages are expected to be followed as long as the
        stages so far. Give it, and a stage that is tested too soon draws a warning.
    looks : sequence of float, optional
        Only without a design. The planned shares of all subjects at each look.
    alternative : {"auto", "greater", "less"}, default="auto"
        The side of benefit. "auto" is the design's, and "greater" when there is none.
    margin : float, default=0.0
        The harm that the test tolerates, as in :class:`~skenrich.AdaptiveATEEstimator`.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How a population's two arm means are compared. Times with events have a hazard ratio.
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
        What the rules say. The first look that crosses the boundary ends the test. It is never
        "continue" once a :class:`~skenrich.Trial` has ended.
    stage_ : int
        The stage after which that decision falls.
    rejected_ : bool
        Whether benefit is shown.
    pvalue_ : float
        The repeated p-value: the smallest `alpha` at which the test has passed by then.
    ate_ : float
        The effect. Once the rules end the trial it is median-unbiased, under the stage-wise ordering.
    conditional_power_ : float
        The chance of passing at the end with the planned sizes; NaN when there is nothing to come.
    next_stage_size_ : int
        The size of the next stage; 0 if the trial has passed or ended.
    next_stage_events_ : int or None
        For a hazard ratio, the events until which that stage is to be followed. Re-estimation
        raises both together.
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

    events: int | None = None  # for a subclass, or a pickle, from before this argument existed

    def __init__(
        self,
        design: Any = None,
        *,
        efficacy: str | float | Sequence[float] | None = "obrien-fleming",
        futility: float | Sequence[float | None] | None = None,
        alpha: float = 0.025,
        target_power: float | None = None,
        max_increase: float = 2.0,
        promising: float = 0.3,
        effect: float | None = None,
        events: int | None = None,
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
        self.events = events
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
            trial = self._read_trial(X, y, treatment, stage, propensity)
            mode = self._mode()
            test = plan_sequential(self, mode, trial.kind)
            schedule = mode.schedule
            assert schedule is not None
            n_stages = trial.require_stages(schedule)
            warn_of_sizes(trial.stage_sizes(), schedule, test.rules.max_increase)
            sizes = planned_sizes(schedule, trial.stage_sizes()[0], current_conduct())
            plan = AnalysisPlan(sizes, sequential=test, drops_populations=mode.drops_populations)
            design = enrolling_design(self.design, trial, test.missing, test.seed)
            prepared = PreparedTrial.of(design, trial, cautions)
            rule = prepared.analyser(test.direction, schedule)
            evidence = rule.reduce(plan, prepared.subjects).evidence(plan)
            evidence = replace(evidence, enrolled=stages_on_record(evidence.enrolled, test.null))
            _require_tests(evidence.enrolled)
            tally = prepared.record.tally
            for message in unfinished_stages(tally, sum(plan.sizes), test.rules.events):
                warn(message)
            fractions = test.rules.boundary.fractions
            parts = [Part(fractions[k], 1.0 * (trial.stage == k + 1)) for k in range(n_stages)]
            tests = [PlannedTest(test.comparison, test.direction, test.alpha, test.is_adjusted)]
            prepared.warn_of_stages(test.rules.boundary)
            prepared.warn_of_analysis(
                rule, test, tests, {"the overall effect": parts}, self.random_state
            )
        evaluation = evaluate(plan, evidence)
        if evaluation.decisions[-1, 0] == CONTINUE:  # only then is the design's next plan needed
            following = prepared.planning_rule(self.design, test, test.direction)
            evidence = with_next_stage(plan, evidence, following)
            evaluation = evaluate(plan, evidence)
        pvalues = pvalues_on_record(test.rules.procedure.test(evidence.enrolled))
        result = SequentialResult(test, plan.sizes, prepared.record, evidence, evaluation, pvalues)
        self._publish(
            trial.X.names,
            _result=result,
            _design=prepared.design,
            decision_=result.decision,
            stage_=result.stage,
            rejected_=bool(evaluation.rejected[0]),
            pvalue_=result.pvalue,
            ate_=result.estimate,
            conditional_power_=result.conditional_power,
            next_stage_size_=result.next_size,
            next_stage_events_=result.next_events,
            n_missing_=prepared.record.tally.n_missing,
        )
        return self

    def _mode(self) -> Mode:
        if self.design is not None:
            refuse_looks(self)
            return unwrap(self.design).mode
        if self.looks is None:
            raise ValueError(
                "SequentialTest needs a design, or else looks=, to know the planned stages."
            )
        return NoDesign(read_looks(self.looks))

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
        return result_of(self).limits

    def summary(self) -> pd.DataFrame:
        """Show the path so far, and say what to do.

        Returns
        -------
        DataFrame
            By stage: its size ``n``, and its own ``effect``, ``stderr`` and ``stage_pvalue``; then,
            over the stages so far, the ``statistic`` beside its ``critical_value``, the repeated
            ``pvalue``, the plain ``estimate`` with its repeated interval, and the ``decision``.
        """
        return summarise_sequential(result_of(self))


def refuse_looks(test: SequentialTest) -> None:
    """Raise if a test that has a design was given looks too."""
    refuse_settings(test, {"looks": None}, "beside a design, which has its own")


def _require_tests(stages: list[Evidence]) -> None:
    untested = np.flatnonzero(np.isnan([stage.effect[0, 0] for stage in stages]))
    if len(untested):
        raise InsufficientDataError(
            f"Stage {untested[0] + 1} cannot be tested: it needs two outcomes in each arm, and "
            "for a ratio positive means, or an event while both arms are at risk."
        )
