"""Which populations benefit, with the familywise error controlled."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skenrich._data.frames import as_table
from skenrich._data.outcomes import read_outcomes
from skenrich._data.problems import listing
from skenrich._data.settings import check_choice, check_number
from skenrich._data.subgroups import clean_key
from skenrich._rules.subgroup import SubgroupRule
from skenrich._rules.subgroup_analysis import read_trial
from skenrich._rules.subgroup_cells import warn_of_constant_cells
from skenrich._subgroups.policy import Policy
from skenrich._summary import SummaryDisplayMixin, summarise
from skenrich._unwrap import fitted_on_stage1, unwrap
from skenrich.confirmatory._closure import MAX_HYPOTHESES, MIN_STAGE2_ARM, Family, combine

_BASELINE = "baseline"
NEEDS_SUBGROUPS = (
    "A closed test needs a subgroup design: a tilt has no populations named in advance."
)


class ClosedTest(SummaryDisplayMixin, BaseEstimator):  # type: ignore[misc]
    """Test for benefit in several populations, with strong control of the familywise error.

    Each stage is tested on its own, and the two are joined by the inverse-normal rule with the
    planned weights √κ and √(1 − κ). A population of several subgroups weights them by baseline
    prevalence in both stages, so its hypothesis keeps its meaning when the mixture shifts. Tests
    are one-sided, towards the design's direction of benefit.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        The subgroup design that enrolled Stage 2; if unfitted, it is fitted on the Stage 1 rows.
        Leave it out only in a template for :func:`~skenrich.simulation.simulate`.
    populations : dict or list, optional
        The whole family, at most 16 populations. A dict maps each name to a list of subgroup
        labels, to one label, or to ``"baseline"``; a list holds labels or ``"baseline"``. The
        default is each subgroup and the baseline.
    intersection : {"simes", "bonferroni"}, default="simes"
        The test of each intersection hypothesis.
    alpha : float, default=0.025
        The one-sided familywise level.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome.

    Attributes
    ----------
    populations_ : list
        The names of the populations.
    pvalues_adjusted_ : ndarray
        For each population, the smallest `alpha` at which it is rejected.
    rejected_ : ndarray of bool
        Whether benefit is shown.
    n_missing_ : int
        The number of subjects left out for want of an outcome.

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

    def __init__(
        self,
        design: Any = None,
        *,
        populations: Any = None,
        intersection: str = "simes",
        alpha: float = 0.025,
        missing: str = "raise",
    ) -> None:
        self.design = design
        self.populations = populations
        self.intersection = intersection
        self.alpha = alpha
        self.missing = missing

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, stage: Any = None, propensity: Any = None
    ) -> Self:
        """Run the closed test on the finished trial.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_subjects, n_features)
            Covariates of everyone enrolled, in both stages.
        y : structured array, DataFrame or array-like
            Outcomes from :func:`~skenrich.trial_outcomes`, with their stages.
        treatment, stage, propensity : array-like, optional
            The other columns, when `y` is a plain outcome.

        Returns
        -------
        self
            The fitted test.
        """
        X = as_table(X)
        outcomes = read_outcomes(X, y, treatment, stage, propensity)
        outcomes.require_stages(final=True)
        design = unwrap(fitted_on_stage1(self.design, X, outcomes, self.missing, None))
        rule = design.designer._rule
        if not isinstance(rule, SubgroupRule):
            raise ValueError(NEEDS_SUBGROUPS)
        names, family = self._family(rule.subgroups.labels, rule.policy)
        features = design.features(X)
        trial, _ = read_trial(
            rule.subgroups, rule.interim, rule.plan, features, outcomes, self.missing
        )
        for cells in (trial.stage1, trial.stage2):
            warn_of_constant_cells(cells, rule.subgroups.labels)
        self._closed, self._fitted_family = family.test(trial), family
        self._level = float(self.alpha)
        self.populations_ = names
        self.pvalues_adjusted_ = self._closed.adjusted[0]
        self.rejected_ = self.pvalues_adjusted_ <= self.alpha
        self.n_missing_ = int(np.isnan(outcomes.outcome).sum())
        return self

    def summary(self) -> pd.DataFrame:
        """Say in which populations benefit is shown.

        Returns
        -------
        DataFrame
            By population: each stage's effect and statistic, the combined ``pvalue`` before
            adjustment, ``pvalue_adjusted`` and ``rejected``.
        """
        check_is_fitted(self)
        (first, second, _), family = self._closed, self._fitted_family
        combined = combine(first.pvalue, second.pvalue, stage1_fraction=family.stage1_fraction)
        columns = {
            "effect_stage1": first.effect[0],
            "effect_stage2": second.effect[0],
            "z_stage1": first.statistic[0],
            "z_stage2": second.statistic[0],
            "pvalue": ndtr(-combined[0]),
            "pvalue_adjusted": self.pvalues_adjusted_,
            "rejected": self.rejected_,
        }
        index = pd.Index(self.populations_, dtype=object, name="population", tupleize_cols=False)
        shown = listing(index[self.rejected_], MAX_HYPOTHESES) or "no population"
        notes = [
            f"Benefit is shown in: {shown}. The chance of any false claim is at most {self._level:g}.",
            f"Each test is one-sided, of whether treatment {'raises' if family.direction > 0 else 'lowers'} "
            f"the outcome, with {family.intersection.capitalize()} intersections. Effects are treated "
            "minus control, with subgroups weighted by baseline prevalence.",
        ]
        untested = index[np.isnan(second.pvalue[0])]
        if len(untested):
            notes.append(
                f"Stage 2 has fewer than {MIN_STAGE2_ARM} outcomes in an arm of a subgroup of "
                f"{listing(untested, MAX_HYPOTHESES)}, so no claim can be made there."
            )
        if self.n_missing_:
            notes.append(f"{self.n_missing_:,} subjects had no outcome and were left out.")
        return summarise(pd.DataFrame(columns, index=index), "Closed test", notes)

    def _family(self, labels: list[Any], policy: Policy) -> tuple[list[Any], Family]:
        """Check the settings; return the names of the populations and their hypotheses."""
        check_number(self.alpha, "alpha", 0, 1)
        check_choice(self.intersection, "intersection", ("simes", "bonferroni"))
        given = self.populations
        if given is None:
            if _BASELINE in labels:
                raise ValueError(
                    "A subgroup is labelled 'baseline'; name the populations yourself."
                )
            given = [*labels, _BASELINE]
        if isinstance(given, list | tuple):
            given = {clean_key(name): name for name in given}
        if not isinstance(given, Mapping):
            raise TypeError(f"populations must be a dict or a list; got {given!r}.")
        if not 1 <= len(given) <= MAX_HYPOTHESES:
            raise ValueError(
                f"A closed test takes 1 to {MAX_HYPOTHESES} hypotheses, as its work doubles with "
                f"each; got {len(given):,}. Choose the ones that matter with populations=."
            )
        members = np.array([_members(name, parts, labels) for name, parts in given.items()]).T
        return list(given), Family(
            members, self.intersection, policy.stage1_fraction, policy.direction
        )


def _members(name: Any, parts: Any, labels: list[Any]) -> list[bool]:
    """Which subgroups a population holds."""
    single = not isinstance(parts, list | tuple | set | frozenset | range | np.ndarray)
    if single or (isinstance(parts, tuple) and clean_key(parts) in labels):
        parts = labels if parts == _BASELINE and parts not in labels else [parts]
    parts = [clean_key(part) for part in parts]
    unknown = [part for part in parts if part not in labels]
    if unknown or not parts:
        raise ValueError(
            f"The population {name!r} must list subgroups from {listing(labels)}; "
            f"got {listing(unknown) or 'none'}."
        )
    return [label in parts for label in labels]
