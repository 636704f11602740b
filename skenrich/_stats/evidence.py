"""What one stage shows about each population, whichever kind of design enrolled it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from skenrich._typing import Array

# Below this many degrees of freedom a normal p-value is noticeably too small, and Welch's is used.
LARGE_SAMPLE_FREEDOM = 200
_HALVINGS = 48


class Evidence(NamedTuple):
    """Arrays of shape (batch, population). The effect is NaN where the stage has no test."""

    effect: Array
    stderr: Array
    freedom: Array
    slope: Array  # of the effect in the treated mean: one, unless the effect is a log ratio
    correlation: Array | None = None  # (batch, population, population)
    leader: Array | None = None  # flags the population that stands for every set that holds it

    def take(self, rows: Array | slice) -> "Evidence":
        """The given trials."""
        parts: Any = (None if x is None else x[rows] for x in self)
        return Evidence(*parts)

    def statistic(self, null: Array | float, direction: int) -> Array:
        """The Wald statistic, which is positive for a benefit."""
        return np.asarray(direction * (self.effect - null) / self.stderr)

    def pvalue(self, null: Array | float, direction: int) -> Array:
        """Its one-sided p-value."""
        statistic = self.statistic(null, direction)
        pvalue = ndtr(-statistic)
        small = (self.freedom < LARGE_SAMPLE_FREEDOM) & ~np.isnan(statistic)
        pvalue[small] = stdtr(self.freedom[small], -statistic[small])
        return np.asarray(pvalue)


def pooled(
    stages: Sequence[Evidence], fractions: Array, values: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """The effect at which the combined statistic is zero, and its standard error.

    Stages without a test are passed over. `values` are averaged in place of the effects, if given.
    """
    total = weight = share = np.zeros(1)
    for index, (stage, fraction) in enumerate(zip(stages, fractions, strict=False)):
        tested = ~np.isnan(stage.effect)
        own = np.where(tested, np.sqrt(fraction) / stage.stderr, 0)
        total = total + own * np.where(tested, values[index] if len(values) else stage.effect, 0)
        weight, share = weight + own, share + fraction * tested
    weight = np.where(weight > 0, weight, np.nan)
    return total / weight, np.sqrt(share) / weight


def invert(rejects: Callable[[Array], Array], centre: Array, stderr: Array, side: int) -> Array:
    """The confidence limit on one `side`: the nearest null that a test still rejects."""
    near, far = -16.0 * np.ones_like(centre), 4096.0 * np.ones_like(centre)
    reached = rejects(centre + side * far * stderr)
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        beyond = rejects(centre + side * middle * stderr)
        near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
    return np.where(reached, centre + side * far * stderr, side * np.inf)
