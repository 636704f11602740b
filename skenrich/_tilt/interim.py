"""What a tilt keeps of Stage 1, and the final estimate that this leads one to expect."""

import math
from typing import NamedTuple

import numpy as np

from skenrich._stats.populations import divergence, planned_stage2
from skenrich._stats.wald import Forecast
from skenrich._tilt.learning import Lessons
from skenrich._typing import Array


class TiltInterim(NamedTuple):
    """Stage 1 statistics, as plain numbers. Its fields are part of the design format."""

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
    # Format 1 has none of these.
    stderrs: list[float] | None = None  # of the Stage 2 effect, and of its gain over baseline
    automatic: bool = False
    cross_fitted: bool = True
    main_columns: list[int] | None = None

    @classmethod
    def of(
        cls,
        lessons: Lessons,
        accepted: Array,
        propensity: Array,
        stage1_fraction: float,
        direction: int,
        automatic: bool,
    ) -> "TiltInterim":
        """`accepted` is for the subjects with outcomes, and `propensity` for all of Stage 1."""
        ratio, scores = accepted / accepted.mean(), lessons.scores
        # The effect to expect comes from weights that never saw the subject's own outcome.
        honest = np.empty(len(ratio))
        ordered = np.sort(accepted)
        honest[np.argsort(lessons.fold_utility, kind="stable")] = ordered / accepted.mean()
        deciles = np.array([0.1, 0.5, 0.9]) * (len(ordered) - 1)
        effect = np.mean(honest * scores)
        if not lessons.cross_fitted:  # or from the posterior mean, which has no winner's curse
            effect = scores.mean() + direction * (ordered @ lessons.benefit) / ordered.sum()
        return cls(
            n_stage1=len(propensity),
            propensity_range=[float(propensity.min()), float(propensity.max())],
            n_outcomes=len(scores),
            n_stage2=planned_stage2(len(propensity), stage1_fraction),
            acceptance_rate=float(accepted.mean()),
            kl_divergence=divergence(ratio),
            effective_sample_size=float(len(ratio) / np.mean(ratio**2)),
            acceptance_quantiles=np.interp(deciles, np.arange(len(ordered)), ordered).tolist(),
            stage2_mean_acceptance=float(np.mean(ratio * accepted)),
            baseline_effect=float(scores.mean()),
            baseline_variance=float(scores.var(ddof=1)),
            stage2_effect=float(effect),
            stage2_variance=float(np.mean(ratio * lessons.variance)),
            stderrs=[
                math.sqrt(x**2 @ (scores - scores.mean()) ** 2) / len(x)
                for x in (honest, honest - 1)
            ],
            automatic=automatic,
            cross_fitted=lessons.cross_fitted,
        )

    def forecast(self, n_stage2: int, effect: float) -> Forecast:
        """The enrolled estimate to expect, if `effect` is the true one in Stage 2."""
        size, seen = self.n_stage1 + n_stage2, self.baseline_variance * self.n_outcomes
        unseen = self.baseline_variance * self.n_stage1 - seen + self.stage2_variance * n_stage2
        total = np.array([self.n_stage1 * self.baseline_effect + n_stage2 * effect])
        return Forecast(total / size, np.sqrt([unseen]) / size, np.sqrt([seen + unseen]) / size)
