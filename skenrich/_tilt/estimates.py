"""The final estimates of a tilt: averages of cross-fitted AIPW scores."""

from typing import NamedTuple

import numpy as np

from skenrich._data.kinds import LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._stats.arms import arm_scores, contrast, effect_variance, residuals
from skenrich._stats.comparison import Comparison
from skenrich._stats.evidence import Evidence
from skenrich._stats.wald import Components
from skenrich._tilt.learning import borrowed_variance
from skenrich._typing import Array


class Scored(NamedTuple):
    """Subjects with outcomes, and each arm's AIPW score, whose mean given x is μ(d, x)."""

    outcomes: Outcomes
    scores: Array
    borrowed: Array  # the variance to allow an arm whose outcome is constant
    correction: Array  # to each subject's variance

    @classmethod
    def of(cls, outcomes: Outcomes, means: Array) -> "Scored":
        """Score the subjects with these out-of-fold predictions."""
        scores = arm_scores(outcomes.outcome, outcomes.treatment, outcomes.propensity, means)
        correction, chance = np.zeros(len(outcomes)), outcomes.propensity
        if outcomes.kind == LOGRANK:  # the arms share a variance, as in the log-rank test itself
            own = np.where(outcomes.treatment, chance, 1 - chance)
            squares = residuals(outcomes.outcome, outcomes.treatment, means) ** 2
            correction = squares * (1 / (chance * (1 - chance)) - 1 / own**2)
        return cls(outcomes, scores, borrowed_variance(outcomes), correction)

    def take(self, rows: Array) -> "Scored":
        """The given subjects."""
        return Scored(
            self.outcomes.take(rows), self.scores[rows], self.borrowed, self.correction[rows]
        )

    def linearised(self, slopes: Array) -> tuple[Array, Array]:
        """Each subject's score for the effect, and the variance that it cannot show."""
        unseen = effect_variance(slopes**2 * self.borrowed, self.outcomes.propensity)
        return contrast(slopes * self.scores), unseen + self.correction


class Estimate(NamedTuple):
    """An effect, on the linked scale; its variance; and the two arm means that it compares."""

    effect: float
    components: Components
    means: Array


def stage_average(scored: Scored, shares: Array, comparison: Comparison) -> Estimate:
    """The mean over the stages, by these shares.

    Reweighting the scores by the tilt would bring back the winner's curse.
    """
    stages = [scored.outcomes.stage == number for number in range(1, len(shares) + 1)]
    means = shares @ np.array([scored.scores[rows].mean(axis=0) for rows in stages])
    scores, unseen = scored.linearised(comparison.slopes(means))
    variances = np.array([(scores[x].var(ddof=1) + unseen[x].mean()) / x.sum() for x in stages])
    return Estimate(float(comparison.effect(means)), Components.of(shares**2 @ variances), means)


def weighted_average(scored: Scored, weights: Array, comparison: Comparison) -> Estimate:
    """The weighted estimate, Σ h φ / Σ h."""
    shares = weights / weights.sum()
    means, squares = shares @ scored.scores, shares**2
    scores, unseen = scored.linearised(comparison.slopes(means))
    # Kish's effective size takes the place of n in the usual n / (n − 1).
    spread = squares @ (scores - shares @ scores) ** 2 / (1 - squares.sum())
    return Estimate(
        float(comparison.effect(means)), Components.of(spread + squares @ unseen), means
    )


def weighted_evidence(
    scored: Scored, weights: Array, comparison: Comparison, fewest: int
) -> Evidence:
    """The test of that estimate; none without the `fewest` weighted subjects in each arm."""
    values = [np.nan] * 4
    if np.bincount(scored.outcomes.treatment, weights > 0, 2).min() >= fewest:
        effect, components, means = weighted_average(scored, weights, comparison)
        size, stderr = weights.sum() ** 2 / (weights @ weights), components.stderr()[0]
        if stderr > 0:
            values = [effect, stderr, size - 1, comparison.slopes(means)[1]]
    effects, stderrs, freedom, slope = np.reshape(values, (4, 1, 1))
    return Evidence(effects, stderrs, freedom, slope)
