"""The final estimates of a tilt: averages of cross-fitted AIPW scores."""

from typing import NamedTuple

import numpy as np

from skenrich._data.kinds import HAZARDS, LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._data.trial import Trial
from skenrich._stats.arms import arm_scores, contrast, effect_variance, residuals
from skenrich._stats.cells import Cells, Support
from skenrich._stats.comparison import Comparison
from skenrich._stats.estimate import Estimate
from skenrich._stats.evidence import Evidence
from skenrich._stats.few_events import lacks_events
from skenrich._stats.prognosis import Prognosis
from skenrich._stats.score import ScoreTest
from skenrich._stats.stratified import stratified_evidence
from skenrich._stats.wald import Components
from skenrich._tilt.fitting.learning import borrowed_variance
from skenrich._tilt.hazards import hazard_estimate, hazard_evidence
from skenrich._typing import Array
from skenrich.learners._prognosis import working_model


class Scored(NamedTuple):
    """Subjects with outcomes, and each arm's AIPW score, whose mean given x is μ(d, x)."""

    outcomes: Outcomes
    scores: Array
    borrowed: Array  # the variance to allow an arm whose outcome is constant
    correction: Array  # to each subject's variance
    prognosis: Prognosis | None = (
        None  # for a hazard ratio, whose tests read this and not the scores
    )

    @classmethod
    def of(cls, outcomes: Trial, means: Array, comparison: Comparison) -> "Scored":
        """Score the subjects with these out-of-fold predictions, which for a hazard ratio saw no arm."""
        scores = arm_scores(outcomes.outcome, outcomes.treatment, outcomes.propensity, means)
        correction = np.zeros(len(outcomes))
        if outcomes.kind == HAZARDS:
            prognosis = working_model(
                outcomes, means[:, 0], np.zeros(len(outcomes), int), comparison
            )
            return cls(outcomes, scores, np.zeros(2), correction, prognosis)
        chance = outcomes.propensity
        if outcomes.kind == LOGRANK:  # the arms share a variance, as in the log-rank test itself
            own = np.where(outcomes.treatment, chance, 1 - chance)
            squares = residuals(outcomes.outcome, outcomes.treatment, means) ** 2
            correction = squares * (1 / (chance * (1 - chance)) - 1 / own**2)
        return cls(outcomes, scores, borrowed_variance(outcomes), correction)

    def stage(self, number: int) -> "Scored":
        """One stage's subjects, as they stood at its end."""
        stage = self.outcomes.stage
        borrowed = self.borrowed
        if number < stage.max() and self.prognosis is None:
            borrowed = borrowed_variance(self.outcomes.take(np.flatnonzero(stage <= number)))
        rows = np.flatnonzero(stage == number)
        prognosis = None if self.prognosis is None else self.prognosis.take(rows)
        return Scored(
            self.outcomes.take(rows), self.scores[rows], borrowed, self.correction[rows], prognosis
        )

    def linearised(self, slopes: Array) -> tuple[Array, Array]:
        """Each subject's score for the effect, and the variance that it cannot show."""
        unseen = effect_variance(slopes**2 * self.borrowed, self.outcomes.propensity)
        return contrast(slopes * self.scores), unseen + self.correction


def stage_average(scored: Scored, shares: Array, comparison: Comparison) -> Estimate:
    """The mean over the stages, by these shares.

    Reweighting the scores by the tilt would bring back the winner's curse.
    """
    stage = scored.outcomes.stage - 1
    sizes = np.bincount(stage, minlength=len(shares))
    weights = (shares / sizes)[stage]
    if scored.prognosis is not None:
        return hazard_estimate(scored.outcomes, scored.prognosis, 1.0 * (weights > 0), stage)
    means = weights @ scored.scores
    scores, unseen = scored.linearised(comparison.slopes(means))
    deviations = scores - (np.bincount(stage, scores) / sizes)[stage]
    spreads = np.bincount(stage, deviations**2) / (sizes - 1) + np.bincount(stage, unseen) / sizes
    variances = spreads / sizes
    return _estimate(scored.outcomes, weights, means, shares**2 @ variances, comparison)


def weighted_average(
    scored: Scored, weights: Array, block: Array, comparison: Comparison
) -> Estimate:
    """The weighted estimate, Σ h φ / Σ h, where each `block` has its weights from the earlier ones."""
    if scored.prognosis is not None:
        # In a shared risk set, a subject would meet weights that their own outcome had shaped.
        return hazard_estimate(scored.outcomes, scored.prognosis, weights, block)
    means, variance = _weighted_moments(scored, weights, comparison)
    return _estimate(scored.outcomes, weights, means, variance, comparison)


def weighted_evidence(
    scored: Scored,
    weights: Array,
    comparison: Comparison,
    fewest: int,
    levels: tuple[float, float] | None,
) -> Evidence:
    """The test of that estimate; none without the `fewest` observed outcomes in each arm."""
    outcomes = scored.outcomes
    own_weights = weights * outcomes.weights
    is_too_small = np.bincount(outcomes.treatment, own_weights > 0, 2).min() < fewest
    if scored.prognosis is not None:
        return hazard_evidence(outcomes, scored.prognosis, None if is_too_small else weights)
    if is_too_small:
        return _no_evidence(comparison, levels)
    means, variance = _weighted_moments(scored, weights, comparison)
    evidence = _evidence(outcomes, weights, means, variance, comparison, levels)
    if not evidence.stderr[0, 0] > 0:
        return _no_evidence(comparison, levels)
    if evidence.score is not None or (outcomes.weights == 1).all():
        return evidence
    chances = np.where(outcomes.treatment, outcomes.propensity, 1 - outcomes.propensity)
    support = Support.from_rows(np.zeros(len(weights), int), own_weights / chances, 1)
    return evidence._replace(freedom=np.maximum(support.freedom[..., 0], 1))


def _weighted_moments(
    scored: Scored, weights: Array, comparison: Comparison
) -> tuple[Array, float]:
    """The two arms' means, and the variance of the effect."""
    shares = weights / weights.sum()
    means = shares @ scored.scores
    squares = shares**2
    scores, unseen = scored.linearised(comparison.slopes(means))
    # Kish's effective size takes the place of n in the usual n / (n − 1).
    spread = squares @ (scores - shares @ scores) ** 2 / (1 - squares.sum())
    return means, spread + squares @ unseen


def _estimate(
    outcomes: Outcomes, weights: Array, means: Array, variance: float, comparison: Comparison
) -> Estimate:
    """Beside a Wald test, an estimate is NaN where the raw outcomes have no ratio."""
    if not comparison.reads_counts:
        return Estimate(float(comparison.effect(means)), Components.of(variance), None)
    evidence = _evidence(outcomes, weights, means, variance, comparison, outcomes.levels)
    effect = evidence.effect.item()
    if evidence.score is None and np.isnan(comparison.effect(_raw_cells(outcomes, weights).mean)):
        effect = np.nan
    return Estimate(effect, Components.of(evidence.stderr.item() ** 2), evidence.score)


def _evidence(
    outcomes: Outcomes,
    weights: Array,
    means: Array,
    variance: float,
    comparison: Comparison,
    levels: tuple[float, float] | None,
) -> Evidence:
    """The test of these adjusted means or, where an arm has too few events, of the raw ones."""
    slopes = comparison.slopes(means)
    size = weights.sum() ** 2 / (weights @ weights)
    values = [comparison.effect(means), np.sqrt(max(variance, 0)), size - 1, slopes[1]]
    effect, stderr, freedom, slope = np.reshape(values, (4, 1, 1))
    evidence = Evidence(effect, stderr, freedom, slope)
    if not comparison.reads_counts:
        return evidence
    cells = _raw_cells(outcomes, weights)
    whole = np.ones((1, 1, 1))
    if lacks_events(cells, whole, comparison, levels).any():
        # A stage with no events at all still needs the size of one.
        reference = Cells.from_rows(np.arange(2), np.array(levels or (0.0, 1.0)), 1)
        raw = stratified_evidence(cells, whole, comparison, reference=reference, levels=levels)
        return raw._replace(correlation=None)
    if comparison.statistic != "score":
        return evidence
    assert levels is not None
    score = ScoreTest.of(
        comparison,
        levels,
        cell_means=cells.mean,
        cell_sizes=cells.count,
        cell_noise=np.zeros((1, 1, 1, 2)),  # neither arm is constant
        weights=whole,
        means=means[None, None],
        slopes=slopes[None, None],
        variance=stderr**2,
    )
    return evidence.scored_by(score)


def _raw_cells(outcomes: Outcomes, weights: Array) -> Cells:
    """Each arm's unadjusted mean at these weights, counted at its effective size."""
    chances = np.where(outcomes.treatment, outcomes.propensity, 1 - outcomes.propensity)
    weights = weights / chances
    count = Support.from_rows(outcomes.treatment.astype(int), weights * outcomes.weights, 1).size
    mean = np.zeros(2)
    variance = np.zeros(2)
    for arm in (0, 1):
        rows = (outcomes.treatment == arm) & (weights > 0)
        if not rows.any():
            continue
        shares = weights[rows] / weights[rows].sum()
        origin = outcomes.outcome[rows][0]  # so that a constant arm has no rounding
        mean[arm] = origin + shares @ (outcomes.outcome[rows] - origin)
        squares = shares**2 @ (outcomes.outcome[rows] - mean[arm]) ** 2
        variance[arm] = squares / max(1 - shares @ shares, 1e-300)
    return Cells(count, mean[None, None], variance * count * (count - 1))


def _no_evidence(comparison: Comparison, levels: tuple[float, float] | None) -> Evidence:
    blank = np.full((1, 1), np.nan)
    evidence = Evidence(blank, blank, blank, blank)
    if comparison.statistic != "score":
        return evidence
    assert levels is not None
    return evidence.scored_by(ScoreTest.blank(comparison, levels))
