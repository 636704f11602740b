"""What every designer does with its fitted rule."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skenrich._data.columns import check_aligned, check_lengths, read_indicator
from skenrich._data.frames import as_table, column_names
from skenrich._data.outcomes import Outcomes
from skenrich._data.plain import fingerprint, plain_names, to_plain
from skenrich._data.settings import check_choice, check_flag, check_number, entropy
from skenrich._rules.protocol import Rule
from skenrich._rules.subgroup import SubgroupRule
from skenrich._rules.tilt import TiltRule
from skenrich._subgroups.policy import Policy
from skenrich._summary import SummaryDisplayMixin, summarise
from skenrich._tilt.learning import Utility, learn
from skenrich._typing import Array
from skenrich.learners._base import TrialEstimator
from skenrich.learners._crossfit import Folds


class BaseDesigner(SummaryDisplayMixin, TrialEstimator):
    """Fits one rule at the interim. A subclass says which, through `_policy` or `_tilt_settings`."""

    _rule: Rule
    _fitted_settings: dict[str, Any]

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Plan Stage 2 from the Stage 1 data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled in Stage 1.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, a DataFrame with the same columns, or
            a plain outcome. Outcomes still pending are NaN, with ``missing="drop"``.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted design.
        """
        policy = self._policy()
        X = as_table(X)
        outcomes = self._read_outcomes(X, y, treatment, stage, propensity)
        outcomes.require_stages(final=False)
        outcomes = outcomes.with_stage1_propensity()
        observed = outcomes.observed(self.missing)
        rule: Rule
        if policy is None:
            rule = self._fit_tilt(X, outcomes, observed)
        else:
            rule = SubgroupRule.fit(X, outcomes, observed, self.subgroup, self.prevalence, policy)
        columns = column_names(X)
        return self._adopt(columns, rule, fingerprint(plain_names(columns), to_plain(rule.state())))

    def density_ratio(self, X: Any) -> Array:
        """How much likelier a subject like this is in Stage 2 than at baseline.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            dP⁽²⁾ / dQ, which averages one over the baseline population.
        """
        return self.acceptance_probability(X) / self._rule.acceptance_rate

    def acceptance_probability(self, X: Any) -> Array:
        """The probability that Stage 2 accepts each candidate.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            The probabilities.
        """
        X = self._read_new(X)
        return self._rule.enrolment(X).acceptance

    def treatment_probability(self, X: Any) -> Array:
        """The probability that Stage 2 treats each subject, once accepted.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_subjects,)
            e⁽²⁾(x).
        """
        X = self._read_new(X)
        return np.array(self._rule.enrolment(X).propensity)

    def predict_variance(self, X: Any, treatment: Any) -> Array:
        """Estimate the variance of the outcome in one arm.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates.
        treatment : {0, 1} or array-like of shape (n_subjects,)
            The arm, for all rows or for each.

        Returns
        -------
        ndarray of shape (n_subjects,)
            σ̂²(d, x).
        """
        X = self._read_new(X)
        check_aligned(X=X, treatment=treatment)
        if np.ndim(treatment) == 0:
            treatment = np.full(X.shape[0], treatment)
        treated = read_indicator(treatment, "treatment")
        check_lengths(X=X, treatment=treated)
        variances = self._rule.variances(X)
        return np.where(treated, variances[:, 1], variances[:, 0])

    def summary(self) -> pd.DataFrame:
        """Say whom Stage 2 enrols and how many candidates that takes.

        Returns
        -------
        DataFrame
            A table that prints with a few sentences of explanation.
        """
        check_is_fitted(self)
        summary = self._rule.summary()
        notes = [*summary.notes, f"Design fingerprint: {self.fingerprint_}."]
        return summarise(summary, summary.title, notes)

    @abstractmethod
    def _policy(self) -> Policy | None:
        """Check the settings; return the policy of a subgroup design, or None for a tilt."""

    def _fit_tilt(self, X: Any, outcomes: Outcomes, observed: Array) -> Rule:
        """Fit the tilt that `_tilt_settings` describes."""
        settings = self._tilt_settings()
        folds = Folds.split(
            X,
            outcomes,
            observed,
            settings["cv"],
            entropy(settings["random_state"]),
            settings["n_jobs"],
        )
        fraction, direction = self._common()
        utility = Utility(
            settings["utility"],
            direction,
            settings["allocation"],
            round(float(outcomes.propensity.mean()), 12),
            float(settings["min_propensity"]),
        )
        learners = (settings[f"{role}_learner"] for role in ("cate", "outcome", "variance"))
        learned = learn(folds, utility, *learners)
        penalty = settings["penalty"]
        if penalty is None:  # a hard cut-off, at which ties are accepted at random
            penalty = 1e-9 * (float(np.abs(learned.utility).max()) or 1.0)
        return TiltRule.calibrate(
            folds.X,
            learned,
            utility,
            penalty=float(penalty),
            min_acceptance_rate=settings["min_acceptance_rate"],
            stage1_propensity=outcomes.propensity,
            stage1_fraction=fraction,
        )

    def _tilt_settings(self) -> dict[str, Any]:
        """The settings of `KLEnrichmentDesigner` that give this design's tilt."""
        return dict(self.get_params(deep=False))

    def _common(self) -> tuple[float, int]:
        """κ, and 1 or −1 for the direction of benefit."""
        check_choice(self.missing, "missing", ("raise", "drop"))
        fraction = check_number(self.stage1_fraction, "stage1_fraction", 0, 1)
        return fraction, 1 if check_flag(self.greater_is_better, "greater_is_better") else -1

    def _adopt(self, columns: list[Any], rule: Rule, identity: str) -> Self:
        """Become the fitted design that holds `rule`."""
        self._publish(
            columns,
            _rule=rule,
            _fitted_settings=self.get_params(deep=False),
            acceptance_rate_=rule.acceptance_rate,
            expected_screened_=rule.n_stage2 / rule.acceptance_rate,
            fingerprint_=identity,
            **rule.attributes(),
        )
        return self

    def _effect(self, X: Any) -> Array:
        return self._rule.effect(X)

    def _strata(self, X: Any) -> Array | None:
        return self._rule.strata(X)

    def _with_propensity(self, X: Any, outcomes: Outcomes) -> Outcomes:
        outcomes = outcomes.with_stage1_propensity()
        unknown = np.isnan(outcomes.propensity)
        if unknown.any():
            outcomes.propensity[unknown] = self._rule.enrolment(X).propensity[unknown]
        return outcomes
