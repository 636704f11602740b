"""The interim statistics that a tilt stores, and the forecast of the final estimate from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._stats.populations import Schedule, divergence
from skenrich._stats.wald import Forecast
from skenrich._tilt.fitting.calibration import is_favoured
from skenrich._tilt.fitting.learning import HeldOutFits
from skenrich._typing import Array


class TiltInterim(NamedTuple):
    """A look's statistics, as plain numbers. They are part of the design format.

    "Stage 2" is whichever stage comes next.
    """

    n_stage1: int
    propensity_range: list[float]
    n_outcomes: int
    n_stage2: int
    acceptance_rate: float
    kl_divergence: float
    effective_sample_size: float
    acceptance_quantiles: list[float]
    stage2_mean_acceptance: float
    baseline_effect: float
    baseline_variance: float
    stage2_effect: float
    stage2_variance: float
    # Designs that were locked in format 1 have none of the fields below.
    stderrs: list[float] | None = None  # of the Stage 2 effect, and of its gain over baseline
    automatic: bool = False
    cross_fitted: bool = True
    main_columns: list[int] | None = None
    looks: list[float] | None = None
    later_sizes: Sequence[int] = ()
    all_scores: list[float] | None = None  # the mean and variance of all stages' AIPW scores
    stage1_outcomes: int | None = None
    favoured: list[float] | None = None  # that population's effect, and its variance per subject
    # For a hazard ratio: the events per subject so far, and those expected in the next stage.
    event_rates: list[float] | None = None

    @property
    def so_far(self) -> list[float]:
        """The mean and variance of the AIPW scores of all the stages so far."""
        return self.all_scores or [self.baseline_effect, self.baseline_variance]

    @classmethod
    def of(
        cls,
        fits: HeldOutFits,
        accepted: Array,
        outcomes: Outcomes,
        schedule: Schedule,
        direction: int,
        automatic: bool,
        events: tuple[Array, Array] | None,
    ) -> "TiltInterim":
        """Compute a look's statistics from its fits.

        `accepted` is the probability of acceptance of each Stage 1 subject who has an outcome. For a
        hazard ratio, `events` holds the event indicators of all the subjects with an outcome, and of
        Stage 1's.
        """
        sizes = outcomes.stage_sizes().tolist()
        propensity = outcomes.propensity[outcomes.stage == 1]
        scores = fits.scores
        rate = accepted.mean()
        ratio = accepted / rate
        ordered = np.sort(accepted)
        # The effect to expect comes from weights that never saw the subject's own outcome.
        ranking = fits.fold_utility.argsort(kind="stable")
        honest = np.empty(len(ratio))
        honest[ranking] = ordered / rate
        region = is_favoured(accepted, rate)
        top = slice(np.count_nonzero(~region), None)
        if fits.cross_fitted:
            effect = np.mean(honest * scores)
            favoured = scores[ranking[top]].mean()
        else:  # a posterior mean has no winner's curse, so it needs no folds
            effect = fits.level + direction * (ordered @ fits.benefit) / ordered.sum()
            favoured = fits.level + direction * fits.benefit[top].mean()
        spread = np.mean(fits.variance[region] / ratio[region]) / region.mean()
        deciles = np.array([0.1, 0.5, 0.9]) * (len(ordered) - 1)
        baseline_effect = scores.mean()
        squares = (scores - baseline_effect) ** 2
        event_rates = None
        if events is not None:
            event_rates = [float(events[0].mean()), max(float(np.mean(ratio * events[1])), 1e-3)]
        return cls(
            n_stage1=len(propensity),
            propensity_range=[float(propensity.min()), float(propensity.max())],
            n_outcomes=len(fits.all_scores),
            n_stage2=schedule.planned(sizes[0], len(sizes) + 1),
            acceptance_rate=float(rate),
            kl_divergence=divergence(ratio),
            effective_sample_size=float(len(ratio) / np.mean(ratio**2)),
            acceptance_quantiles=np.interp(deciles, np.arange(len(ordered)), ordered).tolist(),
            stage2_mean_acceptance=float(np.mean(ratio * accepted)),
            baseline_effect=float(baseline_effect),
            baseline_variance=float(squares.sum() / (len(scores) - 1)),
            stage2_effect=float(effect),
            stage2_variance=float(np.mean(ratio * fits.variance)),
            stderrs=[math.sqrt(x**2 @ squares) / len(x) for x in (honest, honest - 1)],
            automatic=automatic,
            cross_fitted=fits.cross_fitted,
            looks=list(schedule.looks),
            later_sizes=sizes[1:],
            all_scores=[float(fits.all_scores.mean()), float(fits.all_scores.var(ddof=1))],
            stage1_outcomes=len(scores),
            favoured=[float(favoured), float(spread)],
            event_rates=event_rates,
        )

    def scaled(self, factor: float) -> "TiltInterim":
        """Return the statistics for the outcome multiplied by `factor`."""

        def scale(moments: list[float]) -> list[float]:
            return [moments[0] * factor, moments[1] * factor**2]

        return self._replace(
            baseline_effect=self.baseline_effect * factor,
            baseline_variance=self.baseline_variance * factor**2,
            stage2_effect=self.stage2_effect * factor,
            stage2_variance=self.stage2_variance * factor**2,
            stderrs=self.stderrs and [stderr * abs(factor) for stderr in self.stderrs],
            all_scores=self.all_scores and scale(self.all_scores),
            favoured=self.favoured and scale(self.favoured),
        )

    def forecast(
        self, n_remaining: int, effect: float, maturity: float = 1.0, pending: float | None = None
    ) -> Forecast:
        """Forecast the final "enrolled" estimate, if `effect` is the true effect in the subjects to come.

        The mean is the average, by size, of the mean score so far and `effect`. Only unseen outcomes add
        to the SD, while all add to the standard error. `pending` is the effect in the outcomes still to
        be seen of those already enrolled; by default, the trend. `maturity` is the share of their final
        information that the outcomes so far have.
        """
        mean, variance = self.so_far
        n_enrolled = (self.n_stage1 + sum(self.later_sizes)) / min(maturity, 1)
        n_coming = n_remaining / maturity
        size = n_enrolled + n_coming
        seen = variance * self.n_outcomes
        unseen = variance * n_enrolled - seen + self.stage2_variance * n_coming
        total = np.array([n_enrolled * mean + n_coming * effect])
        if pending is not None:
            total += (n_enrolled - self.n_outcomes) * (pending - mean)
        return Forecast(total / size, np.sqrt([unseen]) / size, np.sqrt([seen + unseen]) / size)
