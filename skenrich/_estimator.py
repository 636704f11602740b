"""The final analysis."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from skenrich._data.frames import as_table, column_names
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import recorded, warn
from skenrich._data.settings import check_choice, check_count, check_flag, check_number, entropy
from skenrich._rules.protocol import Analysis, Options
from skenrich._rules.tilt_analysis import analyse_scores
from skenrich._subgroups.analysis import critical_value
from skenrich._summary import SummaryDisplayMixin, format_number, summarise
from skenrich._typing import Array, Seed
from skenrich._unwrap import Unwrapped, fitted_on_stage1, unwrap
from skenrich.learners._base import TrialEstimator

_SIDES = {
    "greater": "one-sided: it tests whether treatment raises the outcome",
    "less": "one-sided: it tests whether treatment lowers the outcome",
    "two-sided": "two-sided: it tests for an effect in either direction",
}


class AdaptiveATEEstimator(SummaryDisplayMixin, TrialEstimator):
    """Estimate the average treatment effect of a two-stage enrichment trial.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator, optional
        The design that enrolled Stage 2. A fitted one is used as it is, and an unfitted one is
        fitted on the Stage 1 rows. With None, the analysis runs from the recorded propensities.
        Note that ``clone`` unfits a design, unless it is in a ``FrozenEstimator``.
    estimand : {"auto", "optimal", "enrolled", "baseline"}, default="auto"
        The population whose effect is estimated: the mixture that the true parameters would choose
        (subgroups only, and their default), the one that this trial was set to enrol (the default
        otherwise), or the baseline population.
    inference : {"influence", "bootstrap"}, default="influence"
        The source of the standard error. The bootstrap, for subgroups only, reruns both stages and
        the interim decision.
    alternative : {"auto", "greater", "less", "two-sided"}, default="auto"
        The side that the p-value tests. "auto" is one-sided towards the design's direction of
        benefit, and "greater" when there is no design.
    stage_adjusted : bool, default=False
        Subgroups only. Compare arms within each stage, which guards against drift.
    outcome_learner : regressor or classifier, optional
        Not for subgroups. Learns μ(d, x) for the AIPW scores; the default is ridge regression.
        Under a pipeline, it sees the covariates as the designer does.
    cate_learner : estimator, optional
        Not for subgroups. Learns the τ̂(x) that `predict` gives; it does not affect `ate_`.
    cv : int or splitter, default=5
        Not for subgroups. The folds for cross-fitting. Stage 1 is cross-fitted on its own; Stage 2
        is held out in two halves, the even and the odd folds.
    n_bootstrap : int, default=2000
        The number of bootstrap reruns, B.
    missing : {"raise", "drop"}, default="raise"
        "drop" leaves out subjects without an outcome, which assumes that they are like the rest.
    n_jobs : int, optional
        The number of folds fitted at once.
    random_state : int, Generator or RandomState, optional
        Seeds the folds, the learners and the bootstrap. Fix it in the protocol.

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
        The number of subjects left out for want of an outcome.
    subgroups_, subgroup_effects_, subgroup_stderrs_ : ndarray
        Subgroups only. The labels, and each subgroup's effect over both stages.
    subgroup_effects_corrected_ : ndarray
        With the bootstrap only. The same effects, less the bias from adaptive enrolment.
    cate_learner_ : estimator
        Not for subgroups. The effect learner, fitted on both stages.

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

    _analysis: Analysis
    _unwrapped: Unwrapped | None

    def __init__(
        self,
        design: Any = None,
        *,
        estimand: str = "auto",
        inference: str = "influence",
        alternative: str = "auto",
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
            Covariates of everyone enrolled, in both stages.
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
        X = as_table(X)
        outcomes = self._read_outcomes(X, y, treatment, stage, propensity)
        outcomes.require_stages(final=True)
        with recorded() as cautions:
            design, unwrapped = self._fitted_design(X, outcomes), None
            if design is None:
                options = self._options("enrolled", 1)
                analysis = analyse_scores(X, outcomes, options)
            else:
                unwrapped = unwrap(design).snapshot()
                rule = unwrapped.designer._rule
                options = self._options(rule.default_estimand, rule.direction)
                analysis = rule.analyse(unwrapped.features(X), outcomes, options)
        components = {name: float(x[0]) for name, x in analysis.components._asdict().items()}
        self._publish(
            column_names(X),
            _analysis=analysis,
            _unwrapped=unwrapped,
            _cautions=cautions,
            _fitted_options=options,
            _stage_sizes=np.bincount(outcomes.stage)[1:].tolist(),
            design_=design,
            ate_=analysis.estimate,
            stderr_=float(analysis.components.stderr()[0]),
            pvalue_=analysis.pvalue,
            estimand_=options.estimand,
            alternative_=options.alternative,
            variance_components_=Bunch(**components),
            n_missing_=int(np.isnan(outcomes.outcome).sum()),
            **analysis.attributes,
        )
        return self

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A two-sided Wald interval for the effect.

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
        margin = critical_value(check_number(alpha, "alpha", 0, 1)) * self.stderr_
        return self.ate_ - margin, self.ate_ + margin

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
        analysis, (n_stage1, n_stage2) = self._analysis, self._stage_sizes
        row = {"estimate": self.ate_, "stderr": self.stderr_, "pvalue": self.pvalue_}
        row |= {"alternative": self.alternative_, "n": n_stage1 + n_stage2 - self.n_missing_}
        table = pd.DataFrame(row, index=[self.estimand_])
        left_out = f", of whom {self.n_missing_:,} had no outcome and were left out"
        notes = [
            f"The effect (treated minus control) is {format_number(self.ate_)}, with a "
            f"{100 * (1 - alpha):g}% confidence interval from {format_number(low)} to "
            f"{format_number(high)}. The estimand is '{self.estimand_}': the average effect in "
            f"{analysis.population}.",
            f"The p-value of {self.pvalue_:.3g} is {_SIDES[self.alternative_]}.",
            f"Based on {n_stage1:,} Stage 1 and {n_stage2:,} Stage 2 subjects"
            f"{left_out * bool(self.n_missing_)}. The standard error comes from {analysis.method}.",
        ]
        if analysis.subgroups is not None:
            table = pd.concat([table, analysis.subgroups]).fillna({"alternative": ""})
            notes.append(
                "Subgroup rows describe the data and are not tests; 'weight' is each one's share in "
                "the estimand. The subgroup that the interim favoured tends to look too good"
                + ("; 'corrected' allows for that." if "corrected" in table else ".")
            )
        notes += [f"Caution: {message}" for message in self._cautions]
        margin = critical_value(alpha) * table["stderr"]
        table.insert(2, "ci_lower", table["estimate"] - margin)
        table.insert(3, "ci_upper", table["estimate"] + margin)
        return summarise(table.rename_axis("estimand"), "Final analysis", notes)

    def _options(self, default_estimand: str, direction: int) -> Options:
        """The checked settings, with "auto" resolved."""
        estimand = check_choice(
            self.estimand, "estimand", ("auto", "optimal", "enrolled", "baseline")
        )
        side = check_choice(self.alternative, "alternative", ("auto", *_SIDES))
        return Options(
            estimand=default_estimand if estimand == "auto" else estimand,
            inference=check_choice(self.inference, "inference", ("influence", "bootstrap")),
            alternative=side if side != "auto" else "greater" if direction > 0 else "less",
            stage_adjusted=check_flag(self.stage_adjusted, "stage_adjusted"),
            outcome_learner=self.outcome_learner,
            cate_learner=self.cate_learner,
            cv=self.cv,
            n_bootstrap=check_count(self.n_bootstrap, "n_bootstrap", 2),
            missing=check_choice(self.missing, "missing", ("raise", "drop")),
            n_jobs=self.n_jobs,
            seed=entropy(self.random_state),
        )

    def _fitted_design(self, X: Any, outcomes: Outcomes) -> Any:
        if self.design is None:
            return None
        given = unwrap(self.design)
        settings = given.designer.get_params(deep=False)
        relearned = not given.is_fitted and given.designer._policy() is None
        if relearned and settings.get("allocation") == "neyman":
            unrecorded = np.isnan(outcomes.propensity[outcomes.stage == 2]).any()
            if unrecorded:
                warn(
                    "The Stage 2 propensities come from refitting the tilt, and a refit need not "
                    "repeat the fit that randomised. Pass the fitted design, or record propensity=."
                )
        seed = None if self.random_state is None else entropy(self.random_state)
        return fitted_on_stage1(self.design, X, outcomes, self.missing, seed)

    def _effect(self, X: Any) -> Array:
        return self._analysis.effect(X if self._unwrapped is None else self._unwrapped.features(X))

    def _strata(self, X: Any) -> Array | None:
        design = self._unwrapped
        return None if design is None else design.designer._strata(design.features(X))

    def _with_propensity(self, X: Any, outcomes: Outcomes) -> Outcomes:
        if self._unwrapped is None:
            return super()._with_propensity(X, outcomes)
        return self._unwrapped.designer._with_propensity(self._unwrapped.features(X), outcomes)
