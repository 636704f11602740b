"""A criteria design's validated settings, and the criteria that they give at the interim analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._data.problems import quiet
from skenrich._data.subgroups import locate
from skenrich._data.trial import Trial
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.truth import Reference
from skenrich._stats.boundaries import Boundary
from skenrich._tilt.blueprint import TiltBlueprint, events_of
from skenrich._tilt.criteria import words
from skenrich._tilt.criteria.claims import CriteriaMode, RegionOrEveryone
from skenrich._tilt.criteria.conditions import Criteria
from skenrich._tilt.criteria.rule import CriteriaRule
from skenrich._tilt.criteria.search import best_criteria
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._tilt.fitting.learning import HeldOutFits
from skenrich._tilt.fitting.surfaces import Utility
from skenrich._typing import Array
from skenrich.learners._folds import Folds

# A narrower claim, and more screening, must promise at least this much more power.
_WORTH_NARROWING = 0.01


@dataclass(frozen=True, kw_only=True)
class CriteriaBlueprint(CriteriaMode, TiltBlueprint):
    """The validated settings of a criteria design, which learns as a tilt with `penalty="auto"` does.

    `columns` are those that the criteria may name, as the user gave them.
    """

    columns: Any
    max_conditions: int
    alpha: float

    describe = words.describe_blueprint
    describe_claims = words.describe_claims
    name_claims = words.name_claims

    def scenario_cautions(
        self, reference: Callable[[], Reference], closed: ClosedPlan | None
    ) -> list[str]:
        return [] if closed is None else self.claim_cautions(closed, None)

    def refit_cautions(self, trial: Trial) -> list[str]:
        if not (trial.kind or np.isnan(trial.outcome).any()):
            return []
        return [
            "The criteria are written again from the outcomes as they are now, so they may not be those "
            "that enrolled Stage 2. Give the fitted design."
        ]

    def rule_for(
        self, trial: Trial, folds: Folds, utility: Utility, fits: HeldOutFits
    ) -> CriteriaRule:
        X = folds.trial.X
        benefit = np.empty(len(X))
        benefit[np.argsort(fits.fold_utility)] = fits.benefit
        positions = list(range(len(X.names)))
        if self.columns is not None:
            positions = sorted(locate(X.table, self.columns, "columns"))
        least_share = self.min_acceptance_rate or 0
        criteria = best_criteria(X, benefit, positions, self.max_conditions, least_share)
        n_next = self.schedule.planned(len(trial), 2)
        with quiet():
            is_inside = criteria.are_met(X)
        powers = self._powers(fits.scores, float(benefit[is_inside].mean()), n_next)
        considered = criteria
        if powers[0] < powers[1] + _WORTH_NARROWING:
            criteria = Criteria()
            is_inside = np.ones(len(X), bool)

        accepted = 1.0 * is_inside
        ranked = benefit[np.argsort(accepted, kind="stable")]
        fits = fits._replace(fold_utility=accepted, benefit=ranked, cross_fitted=False)
        interim = TiltInterim.of(
            fits, accepted, trial, self.schedule, self.direction, True, events_of(folds)
        )
        outside = benefit[~is_inside].mean() if criteria.conditions else 0.0
        effects = fits.level + self.direction * np.array([outside, benefit[is_inside].mean()])
        return CriteriaRule(
            criteria=criteria,
            considered=str(considered),
            powers=powers,
            alpha=self.alpha,
            utility=utility,
            interim=interim,
            effects=effects.tolist(),
            arm_variances=fits.surfaces.compact_variances(X).mean(axis=0).tolist(),
            cate_learner=fits.surfaces.cate_learner,
        )

    def _powers(self, scores: Array, gain: float, n_next: int) -> list[float]:
        """Return the predictive power of a claim for the region, and of a claim for everyone.

        `scores` are the AIPW scores of the n subjects of Stage 1, and `gain` is the region's mean benefit
        beyond everyone's. Each power is Φ((m − c) / √(1 + n_next / n)), where m is Stage 2's expected z
        and c is the critical value that Stage 1 leaves it.
        """
        spread = scores.std(ddof=1)
        level = self.direction * scores.mean()
        test = RegionOrEveryone(
            Boundary(self.schedule.times, None, self.alpha), self.direction, 0.0
        )
        needed = -ndtri(test.thresholds(level / spread * np.sqrt(len(scores))))
        expected = np.array([level + gain, level]) / spread * np.sqrt(n_next)
        powers: list[float] = ndtr((expected - needed) / np.sqrt(1 + n_next / len(scores))).tolist()
        return powers
