"""Which populations benefit, with the familywise error controlled."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skenrich._analysis.subgroups import read_cells
from skenrich._data.frames import as_table
from skenrich._data.labels import clean_key
from skenrich._data.outcomes import read_outcomes
from skenrich._data.problems import listing
from skenrich._data.settings import check_choice, check_number
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import read_trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.table import warn_of_constant_cells
from skenrich._design.unwrap import fitted_on_stage1, unwrap
from skenrich._stats.combination import combine
from skenrich._subgroups.closure import MAX_HYPOTHESES, MIN_STAGE2_ARM, Family
from skenrich._subgroups.policy import Policy
from skenrich._summary import SummaryDisplayMixin, summarise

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
        table = as_table(X)
        subjects = read_trial(table, read_outcomes(table, y, treatment, stage, propensity))
        subjects.require_stages(final=True)
        design = unwrap(fitted_on_stage1(self.design, subjects, self.missing, None))
        rule = design.rule
        if not isinstance(rule, SubgroupRule):
            raise ValueError(NEEDS_SUBGROUPS)
        names, family = family_of(self, rule.subgroups, rule.policy)
        trial, _ = read_cells(rule, design.prepare(subjects), self.missing)
        for part in trial.stages:
            warn_of_constant_cells(part.cells, rule.subgroups.labels)
        self._closed, self._fitted_family = family.test(trial), family
        default = [*rule.subgroups.shown, len(names) - 1]
        self._shown = default if self.populations is None else list(range(len(names)))
        self._level = float(self.alpha)
        self.populations_ = names
        self.pvalues_adjusted_ = self._closed.adjusted[0]
        self.rejected_ = self.pvalues_adjusted_ <= self.alpha
        self.n_missing_ = int(np.isnan(subjects.outcome).sum())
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
        stages, family = self._closed.stages, self._fitted_family
        combined = combine([stage.pvalue for stage in stages], family.fractions)
        columns = {f"effect_stage{k}": x.effect[0] for k, x in enumerate(stages, start=1)}
        columns |= {f"z_stage{k}": x.statistic[0] for k, x in enumerate(stages, start=1)}
        columns |= {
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
        untested = index[np.isnan(stages[-1].pvalue[0])]
        if len(untested):
            notes.append(
                f"Stage 2 has fewer than {MIN_STAGE2_ARM} outcomes in an arm of a subgroup of "
                f"{listing(untested, MAX_HYPOTHESES)}, so no claim can be made there."
            )
        if self.n_missing_:
            notes.append(f"{self.n_missing_:,} subjects had no outcome and were left out.")
        return summarise(pd.DataFrame(columns, index=index).iloc[self._shown], "Closed test", notes)


def family_of(test: ClosedTest, subgroups: Subgroups, policy: Policy) -> tuple[list[Any], Family]:
    """Check the settings; return the names of the populations and their hypotheses."""
    check_number(test.alpha, "alpha", 0, 1)
    check_choice(test.intersection, "intersection", ("simes", "bonferroni"))
    given, labels = test.populations, subgroups.labels
    if given is None:
        if _BASELINE in labels:
            raise ValueError("A subgroup is labelled 'baseline'; name the populations yourtest.")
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
    members = np.array([_members(name, parts, subgroups) for name, parts in given.items()]).T
    fractions = policy.stage1_fraction, 1 - policy.stage1_fraction
    return list(given), Family(members, test.intersection, fractions, policy.direction)


def _members(name: Any, parts: Any, subgroups: Subgroups) -> list[bool]:
    """Which subgroups a population holds."""
    labels, single = subgroups.labels, not pd.api.types.is_list_like(parts)
    if single or (isinstance(parts, tuple) and subgroups.find(parts) is not None):
        parts = labels if parts == _BASELINE and parts not in labels else [parts]
    places = {clean_key(part): subgroups.find(part) for part in parts}
    unknown = [part for part, place in places.items() if place is None]
    if unknown or not places:
        raise ValueError(
            f"The population {name!r} must list subgroups from {listing(labels)}; "
            f"got {listing(unknown) or 'none'}."
        )
    return [place in places.values() for place in range(len(labels))]
