"""The final estimates of a tilt: averages of cross-fitted AIPW scores."""

import numpy as np

from skenrich._data.outcomes import Outcomes
from skenrich._stats.arms import effect_variance
from skenrich._stats.wald import Components
from skenrich._tilt.learning import borrowed_variance
from skenrich._typing import Array


def stage_averages(
    outcomes: Outcomes, scores: Array, enrolled: Array
) -> dict[str, tuple[float, Components]]:
    """The `enrolled` and `baseline` estimates. `enrolled` counts each stage, outcome or not.

    Reweighting the scores by the tilt would bring back the winner's curse.
    """
    stages = [outcomes.stage == number for number in range(1, len(enrolled) + 1)]
    unseen = effect_variance(borrowed_variance(outcomes), outcomes.propensity)
    means = np.array([scores[rows].mean() for rows in stages])
    variances = np.array([(scores[x].var(ddof=1) + unseen[x].mean()) / x.sum() for x in stages])
    shares = {"enrolled": enrolled / enrolled.sum(), "baseline": np.eye(len(enrolled))[0]}
    return {
        name: (
            float(share @ means),
            Components.of(share**2 @ variances),
        )
        for name, share in shares.items()
    }


def weighted_average(outcomes: Outcomes, scores: Array, weights: Array) -> tuple[float, Components]:
    """The `weighted` estimate, Σ h φ / Σ h."""
    shares = weights / weights.sum()
    estimate, squares = float(shares @ scores), shares**2
    # Kish's effective size takes the place of n in the usual n / (n − 1).
    spread = squares @ (scores - estimate) ** 2 / (1 - squares.sum())
    unseen = squares @ effect_variance(borrowed_variance(outcomes), outcomes.propensity)
    return estimate, Components.of(spread + unseen)
