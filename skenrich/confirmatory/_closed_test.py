"""Which populations benefit, with the familywise error controlled."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._analysis.base import PreparedTrial, design_of, enrolling_design, result_of
from skenrich._analysis.looks import looks_on_record
from skenrich._checks.liberal import Part, PlannedTest
from skenrich._data.conduct import planned_sizes
from skenrich._data.frames import as_candidates, take
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import listing, recorded, warn
from skenrich._data.settings import entropy, fixed_seed
from skenrich._data.trial import Trial
from skenrich._design.unwrap import Unwrapped, unwrap
from skenrich._plan.closed_result import ClosedResult, LearnedPopulation
from skenrich._plan.evaluate import evaluate
from skenrich._plan.event_tally import life_table
from skenrich._plan.mode import Mode, with_next_stage
from skenrich._plan.on_record import pvalues_on_record, stages_on_record
from skenrich._plan.overrun import count_where_covered
from skenrich._plan.plan import AnalysisPlan
from skenrich._plan.resolve import plan_closed
from skenrich._stats.life_table import LifeTable
from skenrich._typing import Array, Seed
from skenrich._words.selected import summarise_selected
from skenrich._words.summaries import summarise_closed
from skenrich.confirmatory._base import StagewiseTest
from skenrich.inspection._explain import explain


class ClosedTest(StagewiseTest[ClosedResult]):
    """Test for benefit in several populations, with strong control of the familywise error.

    With subgroups, each stage is tested on its own, and the stages are joined by the inverse-normal
    rule with the planned weights: √κ and √(1 − κ) for one look. A population of several subgroups
    weights them by baseline prevalence in every stage, so its hypothesis keeps its meaning when the
    mixture shifts. A tilt has two populations: "favoured", tested on the last stage, and
    "baseline", tested on Stage 1. Tests are one-sided, towards the design's direction of benefit.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The design that enrolled the last stage; if unfitted, it is fitted on the earlier rows.
        Leave it out only in a template, as for :func:`~skenrich.simulation.simulate`.
    populations : dict or list, optional
        The whole family, at most 16 populations. A dict maps each name to a list of subgroup
        labels, to one label, or to ``"baseline"``; a list holds labels or ``"baseline"``. The
        default is the family of a :class:`ClaimDesigner`, both populations of a tilt, and otherwise
        each subgroup and the baseline.
    intersection : {"auto", "dunnett", "simes", "bonferroni"}, default="auto"
        The test of each intersection hypothesis. "dunnett" uses the populations' correlations, and
        takes at most 8. "auto" is "dunnett" for a :class:`ClaimDesigner`, and otherwise "simes".
    alpha : float, default=0.025
        The one-sided familywise level.
    efficacy : {"obrien-fleming", "pocock"}, float or list, optional
        Subgroups only, as are the next five. Spend `alpha` over the looks, as in :func:`boundaries`;
        a list has the cumulative alpha at each look and the end. By default there are no claims
        before the end.
    stop_when : {"all", "any"}, default="all"
        Stop once the claims cover all who are being enrolled, or at the first claim.
    futility : float or list, optional
        Advise a stop if there is no claim yet, and no population that goes on has this conditional
        power; or, for a list, a combined z of its value for that look. It is not binding.
    target_power, max_increase, promising : float
        Re-estimate the last stage's size, as in :class:`SequentialTest`, for the population with the
        greatest conditional power.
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
    populations_ : list
        The names of the populations.
    pvalues_adjusted_ : ndarray
        For each population, the smallest `alpha` at which it is rejected by now.
    rejected_ : ndarray of bool
        Whether benefit is shown. A claim made at one look stands at the later ones.
    effects_ : ndarray
        Each population's effect, over the stages that tested it. It is not corrected for the
        choice of population, nor for stopping; :meth:`selected_effects` is.
    decision_ : {"continue", "efficacy", "futility", "not rejected"}
        At a look, "efficacy" as `stop_when` says, and "futility" by that rule or if the design keeps
        no population. At the end, or wherever a :class:`~skenrich.Trial` was ended, "efficacy" if
        there is any claim.
    conditional_power_ : float
        With `futility` or `target_power`, the greatest among the populations that go on; otherwise
        NaN. Each is under its own trend, as if the later stages tested it alone.
    next_stage_size_ : int
        The size of the next stage; 0 if the trial has passed, ended or kept no population.
    next_stage_events_ : int or None
        For a hazard ratio, the events that it has at the rate of the stages so far or, in a
        :class:`~skenrich.Trial`, by the protocol.
    n_missing_ : int
        The number of subjects without an outcome.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    Notes
    -----
    - A population cannot be claimed once a later stage has closed one of its subgroups, or has fewer
      than 5 outcomes in an arm of the whole population. A small subgroup costs only a little power;
      see :doc:`/method`.
    - A stage's p-value is normal, or Welch's below 200 degrees of freedom. A score statistic's is
      normal.
    - An estimated prevalence adds an error that all stages share. The stages are combined as if
      they were independent, so each one's variance includes that error multiplied by the number of
      stages, which is enough for any weights. Give `prevalence` if you know it.
    - An intersection that is rejected at one look stays rejected. The trial stops once the claims
      cover every subgroup that it is enrolling or, with `stop_when="any"`, at the first claim.
    - Futility and re-estimation go by the best of the populations that go on: its own combined z,
      or its conditional power. A trial that has made a claim is never futile.
    - That power is under the population's own trend, from its least favourable intersection so far,
      as if the later stages tested it alone. `conditional_power(design, claim="any")` counts the
      whole family.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.confirmatory import ClosedTest
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    >>> X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    >>> ClosedTest(design).fit(X, y).summary()["rejected"].to_dict()
    {0: False, 1: True, 'baseline': True}
    """

    # Defaults for a subclass, or a pickle, from before these were constructor arguments.
    stop_when = "all"
    futility: Any = None
    target_power: float | None = None
    max_increase = 2.0
    promising = 0.3

    def __init__(
        self,
        design: Any = None,
        *,
        populations: Any = None,
        intersection: str = "auto",
        alpha: float = 0.025,
        efficacy: str | float | Sequence[float] | None = None,
        stop_when: str = "all",
        futility: float | Sequence[float | None] | None = None,
        target_power: float | None = None,
        max_increase: float = 2.0,
        promising: float = 0.3,
        margin: float = 0.0,
        scale: str = "difference",
        statistic: str = "wald",
        outcome_learner: Any = None,
        cv: int = 5,
        missing: str = "raise",
        random_state: Seed = 0,
    ) -> None:
        self.design = design
        self.populations = populations
        self.intersection = intersection
        self.alpha = alpha
        self.efficacy = efficacy
        self.stop_when = stop_when
        self.futility = futility
        self.target_power = target_power
        self.max_increase = max_increase
        self.promising = promising
        self.margin = margin
        self.scale = scale
        self.statistic = statistic
        self.outcome_learner = outcome_learner
        self.cv = cv
        self.missing = missing
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        stage: Any = None,
        propensity: Any = None,
        earlier_designs: Any = None,
    ) -> Self:
        """Run the closed test on the finished trial or, if it can stop early, on the stages so far.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled in the stages to be tested.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, with their stages.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.
        earlier_designs : list, optional
            With several looks, the fitted designs of those before the last. Only
            :meth:`selected_effects` reads them, where outcomes came in after a look.

        Returns
        -------
        self
            The fitted test.
        """
        with recorded() as cautions:
            trial = self._read_trial(X, y, treatment, stage, propensity)
            mode = unwrap(self.design).mode
            schedule = mode.schedule
            rules = self.efficacy, self.futility, self.target_power
            has_looks = mode.drops_populations or any(rule is not None for rule in rules)
            n_stages = trial.require_stages(schedule, fewest=1 if has_looks else schedule.n_stages)
            seed = entropy(fixed_seed(self.random_state))
            design = enrolling_design(self.design, trial, self.missing, seed)
            prepared = PreparedTrial.of(design, trial, cautions)
            rule = prepared.rule()
            if rule.drops_populations and rule.stage < n_stages and not rule.has_stopped:
                raise ValueError(
                    f"This design planned Stage {rule.stage}, so it does not know what was kept for Stage "
                    f"{n_stages}. Give the design that enrolled the last stage."
                )
            test = replace(plan_closed(self, rule, trial.kind), estimates_selected=True)
            warn_of_sizes(trial.stage_sizes(), schedule, test.rules.max_increase)
            populations = rule.family(test)
            for message in rule.claim_cautions(test, populations):
                warn(message)
            sizes = planned_sizes(schedule, trial.stage_sizes()[0], prepared.record.conduct)
            plan = AnalysisPlan(sizes, closed=test, drops_populations=rule.drops_populations)
            looks = looks_on_record(prepared, self.design, earlier_designs)
            reduced = rule.reduce(plan, prepared.subjects).after(*looks)
            evidence = reduced.evidence(plan)
            stages = stages_on_record(evidence.by_population, test.procedure.null)
            evidence = replace(evidence, by_population=stages)
            reasons = rule.reasons()
            if plan.reads_prospects and n_stages < len(sizes):
                following = prepared.planning_rule(
                    self.design, test, rule.direction, is_needed=True
                )
                reasons = reasons if following is None else following.reasons()
                evidence = with_next_stage(plan, evidence, following)
            result = ClosedResult(
                test,
                sizes,
                prepared.record,
                evidence,
                evaluate(plan, evidence),
                pvalues_on_record(test.procedure.test(stages)),
                rule.titles(populations),
                partial(reduced.selected, plan, evidence),
                reasons,
            )
            members = rule.members(populations, prepared.subjects.X)
            tests = [PlannedTest(test.comparison, rule.direction, test.alpha, test.is_adjusted)]
            parts = _tested_parts(result, members, trial.stage)
            prepared.warn_of_stages(test.procedure.boundary)
            prepared.warn_of_analysis(rule, test, tests, parts, self.random_state)
        if trial.times is not None:
            result = replace(result, life_tables=_life_tables(result, members, trial))
        if populations.learned is not None:
            early = np.flatnonzero(trial.stage == 1)
            share = float(members[early, populations.learned].mean())
            explanation = explain(design, take(trial.X.table, early))
            result = replace(result, learned=LearnedPopulation(share, explanation))
        return self._adopt(result, prepared.design, trial.X.names)

    def _adopt(
        self, result: ClosedResult, design: Unwrapped | None, columns: list[Any] | None = None
    ) -> Self:
        """Set the fitted attributes from `result`. Without `columns`, those of the last fit stay."""
        self._publish(
            self._columns if columns is None else columns,
            _result=result,
            _design=design,
            populations_=list(result.populations.names),
            pvalues_adjusted_=result.pvalues.adjusted[-1, 0].copy(),
            rejected_=result.rejected,
            effects_=result.effects,
            decision_=result.decision,
            conditional_power_=result.conditional_power,
            next_stage_size_=result.next_size,
            next_stage_events_=result.next_events,
            n_missing_=result.record.tally.n_missing,
        )
        return self

    def conf_int(self) -> pd.DataFrame:
        """Simultaneous confidence bounds.

        All the lower bounds hold together with a chance of at least 1 − `alpha`, at every look, and
        so do all the upper ones. They adjust for every population in a single step, while the test
        goes step by step. So a claim can come with a bound that does not exclude the null; see
        :doc:`/confirmatory`.

        Returns
        -------
        DataFrame
            By population, ``ci_lower`` and ``ci_upper``, from the last look that tested it. They
            are infinite for one that was dropped before any `alpha` was spent.
        """
        return result_of(self).bounds.copy()

    def selected_effects(self) -> pd.DataFrame:
        """Estimate each effect, allowing for the choice of population and for the looks.

        It asks the design's own rule, and this test's, where else they would have decided as they
        did. Nothing is drawn at random. Where that cannot be known, as after a choice that no rule
        made, only the later stages are used. The table says so when it prints; see
        :doc:`/confirmatory`.

        Returns
        -------
        DataFrame
            A row for each population that the last stage tested. ``naive`` pools the stages by their
            precision. Given the decisions at the looks, ``unbiased`` is right on average (a ratio, on
            the log scale), ``median`` is too high half of the time, and ``ci_lower`` and ``ci_upper``
            each miss with the chance `alpha`. After an early stop the middle two are NaN, and the
            limits are those of :meth:`conf_int`.

        Examples
        --------
        >>> from skenrich.baselines import PickTheWinner
        >>> from skenrich.confirmatory import ClosedTest
        >>> from skenrich.datasets import make_trial
        >>> design = PickTheWinner(subgroup="subgroup")
        >>> X, y = make_trial(400, n_subgroups=3, design=design, random_state=0)
        >>> effects = ClosedTest(design).fit(X, y).selected_effects()
        >>> bool((effects["unbiased"] < effects["naive"]).all())
        True
        """
        result = result_of(self)
        if result.decision == "continue":
            raise ValueError(
                f"After Stage {len(result.stages)} the trial goes on, so nothing is selected for good. "
                "Fit the test on the finished trial; conf_int() gives the bounds so far."
            )
        return summarise_selected(result)

    def intersections(self) -> pd.DataFrame:
        """The test of each intersection hypothesis.

        Returns
        -------
        DataFrame
            By subset of the family: each stage's p-value, the combined ``statistic`` at the latest
            look, and whether it has been ``rejected``.
        """
        return result_of(self).intersections()

    def contains(self, X: Any) -> pd.DataFrame:
        """Say which populations new patients belong to, such as a tilt's favoured one.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates, with the columns that the design takes. One patient may also be a dict or a
            Series.

        Returns
        -------
        DataFrame
            With X's index, and a column of booleans for each population.
        """
        result = result_of(self)
        design = design_of(self)
        assert design is not None
        X = as_candidates(X, design.raw_columns)
        members = design.rule.members(result.populations, design.features(X))
        return pd.DataFrame(members, X.index if isinstance(X, pd.DataFrame) else None, result.index)

    def summary(self) -> pd.DataFrame:
        """Say in which populations benefit is shown.

        Returns
        -------
        DataFrame
            By population: each stage's effect and statistic, the combined ``pvalue`` before
            adjustment, ``pvalue_adjusted`` and ``rejected``; then the ``estimate`` and its bounds.
        """
        design = design_of(self)
        assert design is not None
        return summarise_closed(result_of(self), design.rule)


def count_overrun(pooled: ClosedTest, plain: ClosedTest, is_covered: Array) -> ClosedTest:
    """Update and return the `pooled` test, with the `plain` one's evidence where `is_covered` is False.

    `pooled` counts the overrun (the subjects enrolled after the stage that stopped the trial), and
    `plain` does not. `is_covered` has a flag for each population.
    """
    design = design_of(pooled)
    assert design is not None
    result = count_where_covered(
        result_of(pooled), result_of(plain), is_covered, design.rule.drops_populations
    )
    return pooled._adopt(result, design)


def _tested_parts(result: ClosedResult, members: Array, stage: Array) -> dict[str, list[Part]]:
    """Return each tested stage's planned share and subjects, by population that can still be claimed."""
    fractions = result.plan.procedure.boundary.fractions
    is_tested = ~np.isnan([evidence.effect[0] for evidence in result.stages])
    parts = {}
    for place in np.flatnonzero(is_tested.any(axis=0) & ~np.isnan(result.statistics)):
        parts[listing([result.populations.names[place]])] = [
            Part(fractions[look], 1.0 * (members[:, place] & (stage == look + 1)))
            for look in np.flatnonzero(is_tested[:, place])
        ]
    return parts


def _life_tables(result: ClosedResult, members: Array, trial: Trial) -> list[LifeTable]:
    """Return each population's life table, over the stages that tested it."""
    is_tested = ~np.isnan([evidence.effect[0] for evidence in result.stages])
    is_counted = members & is_tested[trial.stage - 1]
    return [life_table(trial, np.flatnonzero(column)) for column in is_counted.T]


def default_test(mode: Mode) -> ClosedTest:
    """Return the default closed test for a design, at the alpha that the design planned for, if any."""
    return ClosedTest() if mode.claim_level is None else ClosedTest(alpha=mode.claim_level)
