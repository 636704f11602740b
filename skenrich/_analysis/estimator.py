"""`AdaptiveATEEstimator`: the final estimate and test of a trial's average treatment effect."""

from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.utils import Bunch

from skenrich._analysis.base import PreparedTrial, TrialAnalysis, enrolling_design, result_of
from skenrich._analysis.repeatable import warn_of_generator
from skenrich._checks.liberal import Part, PlannedTest
from skenrich._data.conduct import current_conduct
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import recorded, warn
from skenrich._data.settings import entropy, fixed_seed
from skenrich._data.trial import Covariates, Trial
from skenrich._design.unwrap import unwrap
from skenrich._plan.mode import Mode
from skenrich._plan.on_record import overall_on_record
from skenrich._plan.resolve import plan_estimator
from skenrich._plan.results import EstimatorResult
from skenrich._stats.populations import Schedule
from skenrich._tilt.mode import NoDesign
from skenrich._typing import Array, Seed
from skenrich._words.summaries import summarise_estimator
from skenrich.learners._base import TrialEstimator
from skenrich.learners._evidence_use import forgetting_cautions, refuse_own_model

_IF_REVISED = (
    ' If they were revised since, prefer estimand="enrolled", which does not rely on the '
    "interim values."
)


class AdaptiveATEEstimator(TrialAnalysis[EstimatorResult], TrialEstimator):
    """Estimate the average treatment effect of an enrichment trial that ran to its planned end.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator, optional
        The design that enrolled the last stage. A fitted one is used as it is, and an unfitted one
        is fitted on the earlier rows. With None, the analysis runs from the recorded propensities.
        Note that ``clone`` unfits a design, unless it is in a ``FrozenEstimator``.
    estimand : {"auto", "optimal", "enrolled", "weighted", "baseline"}, default="auto"
        The population whose effect is estimated: the mixture that the true parameters would choose
        (subgroups with one look, and their default except for survival outcomes or "weight"); the
        one that this trial was set to enrol (the default otherwise); the subjects enrolled,
        weighted towards predicted benefit (not for subgroups, and the most powerful when effects
        vary); or the baseline population.
    inference : {"influence", "bootstrap"}, default="influence"
        The source of the standard error. The bootstrap, for subgroups only, reruns both stages and
        the interim decision.
    alternative : {"auto", "greater", "less", "two-sided"}, default="auto"
        The side that the p-value tests. "auto" is one-sided towards the design's direction of
        benefit, and "greater" when there is no design. For survival, greater means a longer time.
    margin : float, default=0.0
        The harm that the test tolerates, which makes it one of non-inferiority. For a ratio it is
        a factor above 1: 1.25 puts the null at 1.25 if lower is better, and at 0.8 if higher is. For a
        hazard ratio it puts the null at 1.25 if a longer time is better.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How the population's two arm means are compared. For a ratio, `ate_` and the interval are
        ratios, and `stderr_` is that of the log. `predict` always gives differences. Times with
        events are compared by their hazard ratio, unless they have a horizon.
    statistic : {"wald", "score"}, default="wald"
        For a binary outcome, prefer "score". Its variance is taken under the null, so it keeps its
        level with unequal arms, a margin or few events. It changes the p-value and the interval.
    stage_adjusted : bool, default=False
        Subgroups only. Compare arms within each stage, which guards against drift.
    outcome_learner : regressor, classifier or "ridge", optional
        Adjusts for covariates. For a tilt it learns μ(d, x) for the AIPW scores, and the default
        is "ridge", which takes text and missing values. Subgroups are adjusted only if it is given.
        Under a pipeline, it sees the covariates as the designer does.
    cate_learner : estimator, optional
        Not for subgroups. Learns the τ̂(x) that `predict` gives. It affects `ate_` only under
        "weighted", where it also learns the weights and the default is
        :class:`~skenrich.learners.ModelAveragingRegressor`.
    cv : int or splitter, default=5
        The folds for cross-fitting. Stage 1 is cross-fitted on its own; each later stage
        is held out in two halves, the even and the odd folds.
    n_bootstrap : int, default=2000
        The number of bootstrap reruns, B.
    missing : {"raise", "drop", "weight"}, default="raise"
        "drop" leaves out subjects without an outcome, which assumes that they are like the rest.
        "weight" assumes that only of subjects with the same covariates and arm. In large samples it
        is right if either `outcome_learner` or a logistic model of who has an outcome is right. In
        a trial of ordinary size some bias can remain, and the analysis warns where it finds some.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, the learners and the bootstrap. None is the same as 0. Fix a whole number
        in the protocol.

    Attributes
    ----------
    ate_, stderr_, pvalue_ : float
        The effect τ̂ (treated minus control, or a ratio), its standard error and the p-value.
    estimand_, alternative_ : str
        The estimand and the side that were used.
    variance_components_ : Bunch
        ``outcome``, ``decision`` and ``covariance``, which sum to ``stderr_ ** 2``.
    design_ : estimator or None
        The fitted design.
    n_missing_ : int
        The number of subjects without an outcome.
    subgroups_, subgroup_effects_, subgroup_stderrs_ : ndarray
        Subgroups only. The labels, and each subgroup's effect over all stages.
    subgroup_effects_corrected_ : ndarray
        With the bootstrap only. The same effects, less the bias from adaptive enrolment.
    weights_ : ndarray of shape (n_subjects,)
        With "weighted" only. h, in the order of the rows. It averages one over the subjects who
        have an outcome, and is zero for the rest.
    cate_learner_ : estimator
        Not for subgroups. The effect learner, fitted on all stages.

    Notes
    -----
    An arm with few events is read from the raw counts, in the same way for subgroups and tilts:

    - With fewer than 5 events in an arm, a ratio or a score test is not adjusted for covariates.
    - A single stage of a combined test gives an arm without events half of one, for its estimate
      and its Wald statistic. So does the estimator with a score test; with a Wald test it refuses
      such an arm.
    - In a ratio, a subgroup without events borrows its variance from its own arm.

    With `statistic="score"`, intervals hold the nulls that the test does not reject, but the rows
    for single subgroups in the summary keep their Wald intervals. For a KL mixture with one look,
    the bootstrap gives `subgroup_effects_corrected_`. It estimates the bias that belongs to each
    rank of enrichment, and subtracts it. That correction is for differences, is partial, and has no
    interval.

    Examples
    --------
    >>> from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1.0)
    >>> X, y = make_trial(800, n_subgroups=2, design=design, random_state=0)
    >>> result = AdaptiveATEEstimator(design).fit(X, y)
    >>> result.estimand_
    'optimal'
    >>> low, high = result.conf_int()
    >>> 0 < low < result.ate_ < high
    True
    """

    def __init__(
        self,
        design: Any = None,
        *,
        estimand: str = "auto",
        inference: str = "influence",
        alternative: str = "auto",
        margin: float = 0.0,
        scale: str = "difference",
        statistic: str = "wald",
        stage_adjusted: bool = False,
        outcome_learner: Any = None,
        cate_learner: Any = None,
        cv: Any = 5,
        n_bootstrap: int = 2000,
        missing: str = "raise",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.design = design
        self.estimand = estimand
        self.inference = inference
        self.alternative = alternative
        self.margin = margin
        self.scale = scale
        self.statistic = statistic
        self.stage_adjusted = stage_adjusted
        self.outcome_learner = outcome_learner
        self.cate_learner = cate_learner
        self.cv = cv
        self.n_bootstrap = n_bootstrap
        self.missing = missing
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Analyse the finished trial.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled, in all stages.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, with their stages; a DataFrame with the
            same columns; or a plain outcome.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted analysis.
        """
        with recorded() as cautions:
            trial = self._read_trial(X, y, treatment, stage, propensity)
            design = None
            mode: Mode = NoDesign()
            if self.design is not None:
                mode = unwrap(self.design).mode
            _check_stages(trial, mode.schedule)
            if self.design is not None:
                seed = entropy(fixed_seed(self.random_state))
                design = enrolling_design(self.design, trial, self.missing, seed)
                mode = unwrap(design).rule
            plan = plan_estimator(self, mode, trial.kind)
            conduct = current_conduct()
            if conduct is not None:
                plan = replace(plan, alpha=conduct.alpha, confidence=1 - 2 * conduct.alpha)
            mode.check_estimator(plan)
            for message in forgetting_cautions(self):
                warn(message)
            advice = _IF_REVISED if plan.estimand in ("optimal", "baseline") else ""
            prepared = PreparedTrial.of(design, trial, cautions, advice)
            if design is not None:
                refuse_own_model(self.cate_learner, unwrap(design).designer, prepared.subjects.X)
            rule = prepared.analyser(None if plan.is_two_sided else plan.direction)
            analysis = overall_on_record(rule.analyse(plan, prepared.subjects), plan.null)
            if plan.inference == "bootstrap":
                warn_of_generator(self.random_state)
            directions = [1, -1] if plan.is_two_sided else [plan.direction]
            tests = [
                PlannedTest(plan.comparison, x, plan.alpha, plan.is_adjusted) for x in directions
            ]
            populations = {
                "the overall effect": [Part(1.0, 1.0 * (trial.stage <= analysis.n_stages))]
            }
            prepared.warn_of_analysis(rule, plan, tests, populations, self.random_state)
        components = analysis.estimate.components._asdict()
        self._publish(
            trial.X.names,
            _result=EstimatorResult(plan, prepared.record, analysis),
            _design=prepared.design,
            design_=design,
            estimand_=plan.estimand,
            alternative_=plan.alternative,
            variance_components_=Bunch(**{name: part.item() for name, part in components.items()}),
            n_missing_=prepared.record.tally.n_missing,
            ate_=float(plan.comparison.reported(analysis.estimate.effect)),
            stderr_=analysis.overall.stderr.item(),
            pvalue_=analysis.overall.pvalue.item(),
            **analysis.attributes,
        )
        return self

    def conf_int(self, alpha: float | None = None) -> tuple[float, float]:
        """A two-sided interval for the effect, which agrees with its test.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. The default is 0.05 or, for the analysis of a
            :class:`~skenrich.Trial`, twice its protocol's one-sided `alpha`.

        Returns
        -------
        lower, upper : float
            The limits.
        """
        result = result_of(self)
        limits = result.analysis.estimate.limits(result.interval_alpha(alpha))
        lower, upper = result.plan.comparison.reported_limits(*limits)
        return float(lower), float(upper)

    def summary(self, alpha: float | None = None) -> pd.DataFrame:
        """Say what the effect is, in which population, and which side the p-value tests.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. The default is 0.05 or, for the analysis of a
            :class:`~skenrich.Trial`, twice its protocol's one-sided `alpha`.

        Returns
        -------
        DataFrame
            A row for the estimand and one for each subgroup. It prints with a few sentences of
            explanation.
        """
        result = result_of(self)
        return summarise_estimator(result, result.interval_alpha(alpha))

    def _effect(self, X: Covariates) -> Array:
        features = X if self._design is None else self._design.features(X.table)
        return self._result.analysis.effect(features)

    def _strata(self, X: Covariates) -> Array | None:
        design = self._design
        return None if design is None else design.rule.strata(design.features(X.table))

    def _with_propensity(self, trial: Trial) -> Trial:
        design = self._design
        if design is None:
            return super()._with_propensity(trial)
        return replace(design.rule.with_propensities(design.prepare(trial)), X=trial.X)


def _check_stages(trial: Trial, schedule: Schedule | None) -> None:
    """Raise if the trial has too few stages, and warn if it ended early or departs from the planned sizes."""
    n_stages = trial.require_stages(schedule, fewest=2)
    if schedule is None:
        return
    warn_of_sizes(trial.stage_sizes(), schedule)
    if n_stages < schedule.n_stages:
        warn(
            f"These are {n_stages} of the {schedule.n_stages} planned stages. If the trial stopped in "
            "view of its results, this estimate is biased and its test is not valid: use "
            "SequentialTest."
        )
