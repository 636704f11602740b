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
    """The subjects who have an outcome, with their AIPW scores by arm.

    `scores` has shape (subject, 2). The mean of arm d's score, given x, is μ(d, x).
    """

    outcomes: Outcomes
    scores: Array
    borrowed: Array  # by arm: the variance to allow if its outcome is constant, else zero
    correction: Array  # added to each subject's variance; zero except for log-rank scores
    # Only for a hazard ratio, whose tests read this model and not the scores.
    prognosis: Prognosis | None = None

    @classmethod
    def of(cls, outcomes: Trial, means: Array, comparison: Comparison) -> "Scored":
        """Compute the AIPW scores μ̂(d, x) + 1{D = d} (Y − μ̂(d, x)) / P(D = d | x).

        `means` holds the out-of-fold μ̂, with shape (subject, 2). For a hazard ratio it must come from a
        model that did not see the arm.
        """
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
        """Return one stage's subjects and scores, as they stood at the end of that stage."""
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
        """Return each subject's delta-method score for the effect, and the variance that it misses.

        The score is s₁ φ₁ − s₀ φ₀, where s are the link's `slopes` at the arms' means. The missed
        variance is that of a constant arm, plus `correction`.
        """
        unseen = effect_variance(slopes**2 * self.borrowed, self.outcomes.propensity)
        return contrast(slopes * self.scores), unseen + self.correction


def stage_average(scored: Scored, shares: Array, comparison: Comparison) -> Estimate:
    """Estimate the effect from the stages' mean AIPW scores, weighted by `shares`, of shape (stage,).

    Each arm's mean is Σ sₖ φ̄ₖ, and the effect's variance is Σ sₖ² vₖ / nₖ, where stage k has the share
    sₖ and nₖ scores of variance vₖ. A hazard ratio comes instead from a log-rank test, stratified by
    stage, of the stages with a positive share. The scores are not reweighted by the tilt, since that
    would bring back the winner's curse.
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
    """Return the estimate Σ h φ / Σ h, where each `block` learned its weights h from earlier blocks."""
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
    """Return the test of the weighted mean score Σ h φ / Σ h, for `weights` h of shape (subject,).

    The test is blank if an arm has under `fewest` observed outcomes of positive weight. `levels` are the
    two values of a binary outcome.
    """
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
    """Return the two arms' weighted mean scores, and the variance of the effect.

    With the weights w scaled to sum to one, the variance is Σ w² (φ − φ̄)² / (1 − Σ w²) + Σ w² u, where φ
    and u are the score and the missed variance from `Scored.linearised`.
    """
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
    """Return the estimate from the arms' adjusted `means` and the effect's `variance`.

    Under a Wald test, the estimate is NaN if the raw outcomes have no ratio.
    """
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
    """Return the test of the adjusted `means` or, if an arm has too few events, of the raw means."""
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
    """Return each arm's inverse probability weighted mean outcome, as cells of their effective size."""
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
    """Return the all-NaN evidence of a population that cannot be tested."""
    blank = np.full((1, 1), np.nan)
    evidence = Evidence(blank, blank, blank, blank)
    if comparison.statistic != "score":
        return evidence
    assert levels is not None
    return evidence.scored_by(ScoreTest.blank(comparison, levels))
