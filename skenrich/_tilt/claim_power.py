"""The conditional power of a tilt's claims.

Stage 1 has settled the baseline's test, or nearly, and the favoured population is tested on the last
stage alone. So the two z statistics are independent and normal.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from skenrich._data.populations import BASELINE
from skenrich._data.problems import warn
from skenrich._plan.evidence import Populations, is_claimed
from skenrich._plan.mode import N_FORECAST_DRAWS, Remainder, assumed_difference
from skenrich._plan.plan import ClosedPlan
from skenrich._plan.tally import Tally
from skenrich._stats.arms import contrast, effect_variance
from skenrich._stats.cells import Cells
from skenrich._stats.comparison import Comparison
from skenrich._stats.randomisation import stream
from skenrich._stats.score import ScoreTest
from skenrich._tilt.claims import FAVOURED
from skenrich._tilt.fitting.interim import TiltInterim
from skenrich._typing import Array

if TYPE_CHECKING:
    from skenrich._tilt.learned_rule import LearnedRule


class _Expected(NamedTuple):
    """A population's effect, and the variance of its estimate times the size of its stage."""

    effect: float
    variance: float


class _Arms(NamedTuple):
    """Stage 1's statistics by arm (control, treated), for turning a tilt's differences into ratios."""

    means: Array
    variances: Array
    half_event: Array
    propensity: Array
    binary: bool

    @classmethod
    def of(cls, tally: Tally) -> "_Arms":
        cells = Cells(tally.known[:1], tally.mean[:1], tally.squares[:1])
        count = cells.count[0, 0]
        propensity = np.asarray(count[1] / count.sum())
        return cls(cells.mean[0, 0], cells.variance()[0, 0], 0.5 / count, propensity, tally.binary)

    def adjusted_means(self, effect: float) -> Array:
        """Return the two arms' means, shifted so that they differ by the covariate-adjusted `effect`.

        The overall mean is kept, so the smaller arm moves more, as it does under chance imbalance.
        """
        shift = effect - contrast(self.means)
        means = self.means + shift * np.array([-self.propensity, 1 - self.propensity])
        if self.binary:  # an arm without events has no ratio
            means = np.clip(means, self.half_event, 1 - self.half_event)
        return np.asarray(means)

    def allows(self, means: Array) -> bool:
        """Return whether these arm means are possible for the outcome, and have a ratio."""
        return bool(means.min() > 0 and (means.max() < 1 or not self.binary))


def claim_power(
    rule: "LearnedRule",
    plan: ClosedPlan,
    populations: Populations,
    wanted: list[int] | None,
    remainder: Remainder,
    tally: Tally | None,
) -> float:
    """Return the conditional power of the `wanted` claims, if `rule` enrols the last stage.

    Each population's z is drawn as direction × (effect − null) / stderr + √u N(0, 1), where u is the share
    of its information that is still unseen. The power is the share of draws in which the claims are made.
    """
    interim = rule.interim
    comparison = plan.comparison.of_means
    procedure = plan.procedure
    maturity = remainder.maturity
    shares = np.diff(rule.schedule.times[rule.stage - 2 :])
    last_size = remainder.n_subjects * float(shares[-1] / shares.sum())
    if interim.favoured is None:
        raise ValueError(
            "A tilt that was locked in format 1 has no conditional power for a claim. "
            "Refit the design on the same data to get one."
        )
    favoured = _Expected(*interim.favoured)
    assumed = assumed_difference(rule.score_variance, remainder)
    if assumed is not None:
        favoured = favoured._replace(effect=float(assumed))
    differences = {FAVOURED: favoured.effect, BASELINE: interim.baseline_effect}
    baseline = _Expected(interim.baseline_effect, interim.baseline_variance)
    if comparison.is_ratio:
        assert tally is not None  # every format that stores `favoured` stores the tally
        arms = _Arms.of(tally)
        means = arms.adjusted_means(baseline.effect)
        if not arms.allows(means):
            raise ValueError(
                f"scale={comparison.scale!r} needs a positive mean in each arm, but Stage 1 has "
                f'{means[0]:.3g} and {means[1]:.3g}. Use scale="difference".'
            )
        baseline = _baseline_ratio(baseline, means, arms, comparison)
        if FAVOURED in populations.names:
            favoured = _favoured_ratio(favoured, means, arms, comparison, interim)
    seen = min(maturity, 1) * (interim.stage1_outcomes or 0) / interim.n_stage1
    if remainder.of_hazards:  # an assumed ratio holds for Stage 1's later events too
        baseline = baseline._replace(effect=seen * baseline.effect + (1 - seen) * favoured.effect)
    tests = {
        FAVOURED: (favoured.effect, maturity * favoured.variance / last_size, 1.0),
        BASELINE: (
            baseline.effect,
            min(maturity, 1) * baseline.variance / interim.n_stage1,
            1 - seen,
        ),
    }
    mean, variance, unseen = np.array([tests[name] for name in populations.names]).T
    noise = np.sqrt(unseen) * stream(0, 12).standard_normal((N_FORECAST_DRAWS, len(mean)))
    null = procedure.null
    if plan.comparison.is_hazard_ratio:
        null *= float(rule.score_variance)
    expected = (mean - null) / np.sqrt(variance)
    if comparison.statistic == "score":
        assert tally is not None  # a score test needs the tally, to know that the outcome is binary
        arms = _Arms.of(tally)
        control = arms.adjusted_means(interim.baseline_effect)[0]
        for index, name in enumerate(populations.names):
            risks = control + np.array([0, differences[name]])
            expected[index] = _score(risks, variance[index], arms, comparison, procedure.null)
    statistics = procedure.direction * expected + noise
    return float(is_claimed(rule.claimed(plan, statistics), wanted).mean())


def _score(
    risks: Array, variance: float, arms: _Arms, comparison: Comparison, null: float
) -> float:
    """Return the score statistic at the arms' `risks`, where the Wald test would have this `variance`."""
    risks = np.clip(risks, arms.half_event, 1 - arms.half_event)[None, None]
    test = ScoreTest.of(
        comparison,
        (0.0, 1.0),
        cell_means=risks,
        cell_sizes=0.5 / arms.half_event[None, None],
        cell_noise=np.zeros((1, 1, 1, 2)),
        weights=np.ones((1, 1, 1)),
        means=risks,
        slopes=comparison.slopes(risks),
        variance=np.full((1, 1), variance),
    )
    return float(test.statistic(null)[0, 0])


def _baseline_ratio(
    difference: _Expected, means: Array, arms: _Arms, comparison: Comparison
) -> _Expected:
    """Convert the baseline population's expected difference to a log ratio, by the delta method.

    With the slopes s of the link, the propensity e, and covariates that explain a variance R in each arm,
    the variance is:

        s₁² σ₁² / e + s₀² σ₀² / (1 − e) − R ((1 − e) s₁ + e s₀)² / (e (1 − e))

    R is found from what the covariates saved for the difference, where both slopes are one.
    """
    chance = arms.propensity
    slopes = comparison.slopes(means)
    saved = effect_variance(arms.variances, chance) - difference.variance
    # The covariates cannot explain more than the variance of either arm.
    saved = min(saved, arms.variances.min() / (chance * (1 - chance)))
    blend = (1 - chance) * slopes[1] + chance * slopes[0]
    variance = effect_variance(slopes**2 * arms.variances, chance) - saved * blend**2
    return _Expected(float(comparison.effect(means)), float(variance))


def _favoured_ratio(
    difference: _Expected,
    baseline_means: Array,
    arms: _Arms,
    comparison: Comparison,
    interim: TiltInterim,
) -> _Expected:
    """Convert the favoured population's expected difference to a log ratio, by the delta method.

    A tilt does not store that population's mean under control, so the baseline population's is used.
    Weighting and adjustment are taken to change the variance by the same factor as for the difference.
    """
    means = baseline_means[0] + np.array([0, difference.effect])
    if not arms.allows(means):
        means = baseline_means[1] - np.array([difference.effect, 0])
        if not arms.allows(means):
            raise ValueError(
                f"effect is treated minus control on every scale, and {difference.effect:.3g} is not "
                f"possible beside Stage 1's means of {baseline_means[0]:.3g} and "
                f"{baseline_means[1]:.3g}."
            )
        warn(
            f"An effect of {difference.effect:.3g} is not possible at Stage 1's mean under control, "
            f"{baseline_means[0]:.3g}. Conditional power takes the favoured population's to be "
            f"{means[0]:.3g}, which keeps the treated mean as it was."
        )
    if comparison.margin:  # without a margin, the control mean hardly matters
        warn(
            "With a margin on a ratio, conditional power depends on the favoured population's mean "
            f"under control. A tilt does not keep that, so it is taken as {means[0]:.3g}, from all of "
            "Stage 1. If their prognosis differs, use simulate."
        )
    factor = difference.variance / effect_variance(arms.variances, arms.propensity)
    variances = arms.variances
    if arms.binary:
        variances = means * (1 - means)
        factor /= _rise_from_trend(interim, baseline_means, arms)
    variance = factor * effect_variance(comparison.slopes(means) ** 2 * variances, arms.propensity)
    return _Expected(float(comparison.effect(means)), float(variance))


def _rise_from_trend(interim: TiltInterim, baseline_means: Array, arms: _Arms) -> float:
    """Return the factor in a binary outcome's learned Stage 2 variance that the interim effect explains.

    The assumed effect replaces the interim one, so this factor must not count twice. It is the learned
    ratio of Stage 2's variance to baseline's, clipped between 1 and the ratio that the interim effect
    implies, since the learner may have seen no change.
    """
    assert interim.favoured is not None
    risks = np.clip(baseline_means[0] + np.array([0, interim.favoured[0]]), 0, 1)
    at_trend = effect_variance(risks * (1 - risks), arms.propensity)
    implied = float(at_trend / effect_variance(arms.variances, arms.propensity))
    learned = interim.stage2_variance / interim.baseline_variance
    return float(np.clip(learned, min(implied, 1), max(implied, 1)))
