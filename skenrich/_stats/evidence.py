"""What one stage shows about each population, whichever kind of design enrolled it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, stdtr

from skenrich._stats.logrank import LogrankTest
from skenrich._stats.score import ScoreTest
from skenrich._typing import Array

# Below this many degrees of freedom a normal p-value is noticeably too small, and Welch's is used.
LARGE_SAMPLE_FREEDOM = 200
_HALVINGS = 48


class KnownStatistic(NamedTuple):
    """Stands in for any test, where only one null is asked about."""

    values: Array

    def statistic(self, null: Array | float) -> Array:
        """The z against that null."""
        return self.values

    def take(self, rows: Array | slice) -> "KnownStatistic":
        """The given trials."""
        return KnownStatistic(self.values[rows])


class ShiftedTest(NamedTuple):
    """A test whose z is moved by the same amount at every null, so that it meets a stored value."""

    test: "NullTest"
    shift: Array

    def statistic(self, null: Array | float) -> Array:
        """Return the z against this null."""
        return self.test.statistic(null) + self.shift

    def take(self, rows: Array | slice) -> "ShiftedTest":
        """Return the given trials."""
        return ShiftedTest(self.test.take(rows), self.shift[rows])


# A test whose variance is taken under the null, so that it takes the place of Wald's.
NullTest: TypeAlias = ScoreTest | LogrankTest | KnownStatistic | ShiftedTest


class Evidence(NamedTuple):
    """Arrays of shape (batch, population). The effect is NaN where the stage has no test."""

    effect: Array
    stderr: Array
    freedom: Array
    slope: Array  # of the effect in the treated mean: one, unless the effect is a log ratio
    correlation: Array | None = None  # (batch, population, population)
    leader: Array | None = None  # flags the population that stands for every set that holds it
    score: NullTest | None = None
    is_kept: Array | None = None  # flags those that a design which drops populations has left

    @classmethod
    def of_logrank(cls, test: LogrankTest, *, exactly: bool = True) -> "Evidence":
        """Decisions do not read the effects, so a simulation need not have them `exactly`."""
        effect, stderr, _ = test.solve(exactly=exactly)
        covariance = test.covariance()
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
        correlation = covariance / (sd[..., None] * sd[:, None])
        freedom = np.full(effect.shape, np.inf)
        return cls(effect, stderr, freedom, np.ones(effect.shape), correlation, score=test)

    def take(self, rows: Array | slice) -> "Evidence":
        """The given trials."""
        return Evidence(
            self.effect[rows],
            self.stderr[rows],
            self.freedom[rows],
            self.slope[rows],
            None if self.correlation is None else self.correlation[rows],
            None if self.leader is None else self.leader[rows],
            None if self.score is None else self.score.take(rows),
            None if self.is_kept is None else self.is_kept[rows],
        )

    @staticmethod
    def join(parts: Sequence["Evidence"]) -> "Evidence":
        """Several populations of the same trials side by side, without their correlations."""
        scores: list[Any] = [part.score for part in parts if part.score is not None]
        return Evidence(
            np.hstack([part.effect for part in parts]),
            np.hstack([part.stderr for part in parts]),
            np.hstack([part.freedom for part in parts]),
            np.hstack([part.slope for part in parts]),
            score=scores[0].join(scores) if scores else None,
        )

    def scored_by(self, score: ScoreTest) -> "Evidence":
        """With a score test, whose variance is no estimate that degrees of freedom must allow for."""
        return self._replace(freedom=np.full(self.effect.shape, np.inf), score=score)

    def statistic(self, null: Array | float, direction: int) -> Array:
        """The test statistic, which is positive for a benefit."""
        if self.score is None:
            return np.asarray(direction * (self.effect - null) / self.stderr)
        return np.where(np.isnan(self.effect), np.nan, direction * self.score.statistic(null))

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
        weight = weight + own
        share = share + fraction * tested
    weight = np.where(weight > 0, weight, np.nan)
    return total / weight, np.sqrt(share) / weight


def invert(
    rejects: Callable[[Array], Array],
    centre: Array,
    stderr: Array,
    side: Array | int,
    n_halvings: int = _HALVINGS,
) -> Array:
    """The confidence limit on one `side`: the nearest null that a test still rejects."""
    near = -16.0 * np.ones_like(centre)
    far = 4096.0 * np.ones_like(centre)
    reached = rejects(centre + side * far * stderr)
    for _ in range(n_halvings):
        middle = (near + far) / 2
        beyond = rejects(centre + side * middle * stderr)
        near = np.where(beyond, near, middle)
        far = np.where(beyond, middle, far)
    return np.where(reached, centre + side * far * stderr, side * np.inf)
