"""The final analysis."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skenrich._analysis.adjustment import with_weighting
from skenrich._analysis.agreement import warn_of_direction
from skenrich._analysis.liberal import Part, PlannedTest, warn_if_liberal
from skenrich._analysis.losses import (
    warn_of_heavy_weights,
    warn_of_selective_loss,
    warn_of_unweighted,
)
from skenrich._analysis.options import (
    POPULATIONS,
    SCORE_TEST,
    Analysis,
    Options,
    check_outcomes,
    describe_null,
)
from skenrich._analysis.record import Record
from skenrich._analysis.repeatable import fixed_seed, warn_of_generator
from skenrich._analysis.subgroups import analyse_subgroups, subgroup_estimands
from skenrich._analysis.tilt import analyse_tilt
from skenrich._data.kinds import describe_effect, describe_missing
from skenrich._data.outcomes import MISSING
from skenrich._data.plausibility import warn_of_sizes
from skenrich._data.problems import recorded, warn
from skenrich._data.settings import (
    MAX_TRIALS,
    check_choice,
    check_count,
    check_flag,
    check_number,
    entropy,
    read_comparison,
)
from skenrich._data.trial import Covariates, Trial
from skenrich._design.base import Blueprint
from skenrich._design.rule import with_planned_propensity
from skenrich._design.subgroups import SubgroupBlueprint, SubgroupRule
from skenrich._design.tilt import TiltBlueprint, TiltRule
from skenrich._design.unwrap import fitted_on, unwrap
from skenrich._stats.populations import Schedule
from skenrich._stats.wald import wald_interval
from skenrich._summary import SummaryDisplayMixin, count_stages, format_number, summarise
from skenrich._typing import Array, Seed
from skenrich.learners._base import TrialEstimator
from skenrich.learners._folds import Folding
from skenrich.learners._missing import after_weighting
from skenrich.learners._seeding import set_aside

# An estimator has no level of its own, so its cautions are for this one.
_USUAL_LEVEL = 0.025
_IF_REVISED = (
    ' If they were revised since, prefer estimand="enrolled", which does not rely on the '
    "interim values."
)


class Finished(NamedTuple):
    """All that a fitted analysis holds, for its summary, figures and report."""

    analysis: Analysis
    options: Options
    record: Record


class AdaptiveATEEstimator(SummaryDisplayMixin, TrialEstimator):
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
        benefit, and "greater" when there is no design.
    margin : float, default=0.0
        The harm that the test tolerates, which makes it one of non-inferiority. For a ratio it is
        a factor above 1: 1.25 puts the null at 1.25 if lower is better, and at 0.8 if higher is.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        How the population's two arm means are compared. For a ratio, `ate_` and the interval are
        ratios, and `stderr_` is that of the log. `predict` always gives differences.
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
        "weight" assumes that only of subjects with the same covariates and arm. It is right if
        either `outcome_learner` or a logistic model of who has an outcome is right.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, the learners and the bootstrap. None is the same as 0. Fix a whole number
        in the protocol.

    Attributes
    ----------
    ate_, stderr_, pvalue_ : float
        The effect τ̂ (treated minus control), its standard error and the p-value.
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

    _finished: Finished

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
            _check_stages(trial, None if self.design is None else unwrap(self.design).schedule)
            design = self._fitted_design(trial)
            unwrapped = None if design is None else unwrap(design).snapshot()
            subjects = trial if unwrapped is None else unwrapped.prepare(trial)
            options = options_of(self, None if unwrapped is None else unwrapped.rule, trial.kind)
            advice = _IF_REVISED if options.estimand in ("optimal", "baseline") else ""
            record = Record.of(unwrapped, trial, subjects, cautions, advice)
            if unwrapped is not None:
                warn_of_direction(unwrapped.rule, options.alternative)
            rule = record.rule(options.direction)
            analysis = analyse(rule, subjects, options, predicts=True)
            _warn_of_analysis(rule, subjects, options, analysis, self.random_state)
        components = {name: float(x[0]) for name, x in analysis.components._asdict().items()}
        self._publish(
            trial.X.names,
            _finished=Finished(analysis, options, record),
            design_=design,
            estimand_=options.estimand,
            alternative_=options.alternative,
            variance_components_=Bunch(**components),
            n_missing_=int(np.isnan(trial.outcome).sum()),
            **analysis.attributes(),
        )
        return self

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A two-sided interval for the effect, which agrees with its test.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        lower, upper : float
            The limits.
        """
        check_is_fitted(self)
        analysis = self._finished.analysis
        limits = analysis.limits(check_number(alpha, "alpha", 0, 1))
        lower, upper = map(analysis.comparison.reported, limits)
        return float(lower), float(upper)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Say what the effect is, in which population, and which side the p-value tests.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for the estimand and one for each subgroup. It prints with a few sentences of
            explanation.
        """
        low, high = self.conf_int(alpha)
        analysis, options, record = self._finished
        comparison, side, sizes = analysis.comparison, self.alternative_, record.tally.stage_sizes
        row = {"estimate": analysis.estimate, "stderr": self.stderr_, "pvalue": self.pvalue_}
        row |= {
            "alternative": side,
            "n": sum(sizes) - self.n_missing_ * (not options.weights_missing),
        }
        table = pd.DataFrame(row, index=[self.estimand_])
        left_out = f", of whom {self.n_missing_:,} {describe_missing(options.missing)}"
        null = describe_null(comparison, -1 if side == "less" else 1, options.kind)
        test = f"one-sided: it tests {'for ' * bool(comparison.margin)}{null}"
        if side == "two-sided":
            test = "two-sided: it tests for an effect in either direction"
        notes = [
            f"The effect ({describe_effect(comparison, options.kind)}) is {format_number(self.ate_)}, with a "
            f"{100 * (1 - alpha):g}% confidence interval from {format_number(low)} to "
            f"{format_number(high)}. The estimand is '{self.estimand_}': the average effect in "
            f"{analysis.population}.",
            f"The p-value of {self.pvalue_:.3g} is {test}. The interval matches a "
            f"{'two' if side == 'two-sided' else 'one'}-sided test at the level "
            f"{alpha if side == 'two-sided' else alpha / 2:g}.",
            f"Based on {count_stages(sizes)}{left_out * bool(self.n_missing_)}. The standard error"
            f"{', which is that of the log,' * comparison.is_ratio} comes from {analysis.method}.",
        ]
        if analysis.score is not None:
            notes.insert(2, f"The p-value and that interval come from {SCORE_TEST}.")
        if analysis.subgroups is not None:
            table = pd.concat([table, analysis.subgroups()]).fillna({"alternative": ""})
            notes.append(
                "Subgroup rows describe the data and are not tests; 'weight' is each one's share in "
                "the estimand. The subgroup that the interim favoured tends to look too good"
                + ("; 'corrected' allows for that." if "corrected" in table else ".")
            )
        notes += [f"Caution: {message}" for message in record.cautions]
        lower, upper = map(
            comparison.reported, wald_interval(table["estimate"], table["stderr"], alpha)
        )
        table.insert(2, "ci_lower", [low, *lower.iloc[1:]])
        table.insert(3, "ci_upper", [high, *upper.iloc[1:]])
        table["estimate"] = comparison.reported(table["estimate"])
        return summarise(table.rename_axis("estimand"), "Final analysis", notes)

    def _fitted_design(self, trial: Trial) -> Any:
        if self.design is None:
            return None
        seed = entropy(fixed_seed(self.random_state))
        return enrolling_design(self.design, trial, self.missing, seed)

    def _effect(self, X: Covariates) -> Array:
        design, effect = self._finished.record.design, self._finished.analysis.effect
        assert effect is not None
        return effect(X if design is None else design.features(X.table))

    def _strata(self, X: Covariates) -> Array | None:
        design = self._finished.record.design
        return None if design is None else design.rule.strata(design.features(X.table))

    def _with_propensity(self, trial: Trial) -> Trial:
        design = self._finished.record.design
        if design is None:
            return super()._with_propensity(trial)
        return replace(with_planned_propensity(design.rule, design.prepare(trial)), X=trial.X)


def enrolling_design(design: Any, trial: Trial, missing: str, seed: int | None) -> Any:
    """The design as it is if fitted, else a copy fitted on all but the last of the stages."""
    given, last = unwrap(design), int(trial.stage.max())
    blueprint = None if given.is_fitted else given.blueprint
    relearned = isinstance(blueprint, TiltBlueprint) and blueprint.allocation == "neyman"
    if relearned and np.isnan(trial.propensity[trial.stage > 1]).any():
        warn(
            f"The Stage {last} propensities come from refitting the tilt, and a refit need not "
            "repeat the fit that randomised. Pass the fitted design, or record propensity=."
        )
    return fitted_on(design, trial, max(last - 1, 1), missing, seed)


def _warn_of_analysis(
    rule: SubgroupRule | TiltRule | None,
    trial: Trial,
    options: Options,
    analysis: Analysis,
    random_state: Seed,
) -> None:
    """What could make this analysis mislead, on these subjects."""
    is_adjusted = analysis.subgroups is None or options.outcome_learner is not None
    lacks_outcomes = np.isnan(trial.outcome).any()
    if (
        is_adjusted
        or options.inference == "bootstrap"
        or (options.weights_missing and lacks_outcomes)
    ):
        warn_of_generator(random_state)
    warn_of_selective_loss(rule, trial, options.missing)
    weights = np.ones(len(trial))
    if options.estimand == "baseline" and analysis.subgroups is None:
        weights = 1.0 * (trial.stage == 1)
    populations = {"the overall effect": [Part(1.0, weights)]}
    for direction in [1, -1] if options.direction is None else [options.direction]:
        test = PlannedTest(options.comparison, direction, _USUAL_LEVEL, is_adjusted)
        warn_if_liberal(rule, trial, test, populations)


def _check_stages(trial: Trial, schedule: Schedule | None) -> None:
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


def finished_state(estimator: AdaptiveATEEstimator) -> Finished:
    """What a fitted analysis holds."""
    check_is_fitted(estimator)
    return estimator._finished


def options_of(
    estimator: AdaptiveATEEstimator,
    design: Blueprint | SubgroupRule | TiltRule | None,
    kind: str = "",
) -> Options:
    """The checked settings, with "auto" resolved for this design."""
    estimand = check_choice(estimator.estimand, "estimand", ("auto", "optimal", *POPULATIONS))
    missing = check_choice(estimator.missing, "missing", MISSING)
    if estimand == "auto":
        estimand = "enrolled"
        if isinstance(design, SubgroupBlueprint | SubgroupRule):
            estimand = subgroup_estimands(
                design.policy, design.schedule, bool(kind) or missing == "weight"
            )[0]
    side = check_choice(
        estimator.alternative, "alternative", ("auto", "greater", "less", "two-sided")
    )
    if side == "auto":
        side = "greater" if design is None or design.direction > 0 else "less"
    comparison = read_comparison(estimator.scale, estimator.margin, estimator.statistic)
    if comparison.margin and side == "two-sided":
        raise ValueError(
            'A margin makes the test one-sided; leave alternative at "auto", or give the side of benefit.'
        )
    folding = Folding.of(estimator.cv, fixed_seed(estimator.random_state), estimator.n_jobs)
    return Options(
        estimand=estimand,
        inference=check_choice(estimator.inference, "inference", ("influence", "bootstrap")),
        alternative=side,
        stage_adjusted=check_flag(estimator.stage_adjusted, "stage_adjusted"),
        outcome_learner=set_aside(estimator.outcome_learner),
        cate_learner=set_aside(estimator.cate_learner),
        cv=folding.cv,
        n_bootstrap=check_count(estimator.n_bootstrap, "n_bootstrap", 2, MAX_TRIALS),
        missing=missing,
        n_jobs=folding.n_jobs,
        seed=folding.seed,
        comparison=comparison,
        kind=kind,
        weights_missing=missing == "weight",
    )


def analyse(
    rule: SubgroupRule | TiltRule | None, trial: Trial, options: Options, *, predicts: bool
) -> Analysis:
    """Analyse a finished trial, with its covariates as the rule sees them."""
    check_outcomes(trial, options.comparison)
    trial = with_weighting(rule, trial, options.missing, options.outcome_learner, options.folding)
    if options.weights_missing:
        warn_of_heavy_weights(trial)
        warn_of_unweighted(trial)
    missing, learner = after_weighting(options.missing, options.outcome_learner)
    options = replace(options, missing=missing, outcome_learner=learner)
    if isinstance(rule, SubgroupRule):
        return analyse_subgroups(rule, trial, options)
    return analyse_tilt(rule, trial, options, predicts=predicts)
