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
    """A stand-in for a test whose z is already known, for use where only one null is asked about."""

    values: Array

    def statistic(self, null: Array | float) -> Array:
        """Return the stored z, whatever the `null`."""
        return self.values

    def take(self, rows: Array | slice) -> "KnownStatistic":
        """Return the statistics of the given trials."""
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
    """One stage's estimate and test of each population, as arrays of shape (batch, population).

    The effect is on the linked scale, and is NaN where the stage has no test. `freedom` is the
    Welch-Satterthwaite degrees of freedom. A `score` test takes the place of Wald's.
    """

    effect: Array
    stderr: Array
    freedom: Array
    slope: Array  # the effect's derivative in the treated mean; 1 for a difference or hazards
    correlation: Array | None = None  # (batch, population, population)
    leader: Array | None = None  # flags the population whose test serves every subset that holds it
    score: NullTest | None = None
    is_kept: Array | None = None  # flags the populations not yet dropped, if the design drops any

    @classmethod
    def of_logrank(cls, test: LogrankTest, *, exactly: bool = True) -> "Evidence":
        """Return the evidence of a log-rank test.

        Without `exactly`, the effects are one-step estimates. That suits a simulation, since decisions do
        not read the effects.
        """
        effect, stderr, _ = test.solve(exactly=exactly)
        covariance = test.covariance()
        sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-300))
        correlation = covariance / (sd[..., None] * sd[:, None])
        freedom = np.full(effect.shape, np.inf)
        return cls(effect, stderr, freedom, np.ones(effect.shape), correlation, score=test)

    def take(self, rows: Array | slice) -> "Evidence":
        """Return the evidence of the given trials."""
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
        """Join the evidence on several populations of the same trials, without their correlations."""
        scores: list[Any] = [part.score for part in parts if part.score is not None]
        return Evidence(
            np.hstack([part.effect for part in parts]),
            np.hstack([part.stderr for part in parts]),
            np.hstack([part.freedom for part in parts]),
            np.hstack([part.slope for part in parts]),
            score=scores[0].join(scores) if scores else None,
        )

    def scored_by(self, score: ScoreTest) -> "Evidence":
        """Return this evidence with a score test in place of Wald's.

        The degrees of freedom become infinite, since a variance taken under the null needs no t
        correction.
        """
        return self._replace(freedom=np.full(self.effect.shape, np.inf), score=score)

    def statistic(self, null: Array | float, direction: int) -> Array:
        """Return the test statistic against `null`, signed by `direction` to be positive for a benefit."""
        if self.score is None:
            return np.asarray(direction * (self.effect - null) / self.stderr)
        return np.where(np.isnan(self.effect), np.nan, direction * self.score.statistic(null))

    def pvalue(self, null: Array | float, direction: int) -> Array:
        """Return the one-sided p-value: from Student's t with few degrees of freedom, and else normal."""
        statistic = self.statistic(null, direction)
        pvalue = ndtr(-statistic)
        small = (self.freedom < LARGE_SAMPLE_FREEDOM) & ~np.isnan(statistic)
        pvalue[small] = stdtr(self.freedom[small], -statistic[small])
        return np.asarray(pvalue)


def pooled(
    stages: Sequence[Evidence], fractions: Array, values: Sequence[Array] = ()
) -> tuple[Array, Array]:
    """Return the effect at which the inverse-normal Wald statistic is zero, and its standard error.

    With w = √fraction / stderr in each stage, they are Σ w effect / Σ w and √(Σ fraction) / Σ w, both
    (batch, population). Stages without a test are passed over. `values` are averaged in place of the
    effects, if given.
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
    """Return a confidence limit by inverting a test: the nearest null on one `side` that it `rejects`.

    `side` is −1 for the lower limit and 1 for the upper. The bisection runs from 16 standard errors on
    the other side of `centre` to 4096 on this side. The limit is infinite if that far end is not
    rejected.
    """
    near = -16.0 * np.ones_like(centre)
    far = 4096.0 * np.ones_like(centre)
    reached = rejects(centre + side * far * stderr)
    for _ in range(n_halvings):
        middle = (near + far) / 2
        beyond = rejects(centre + side * middle * stderr)
        near = np.where(beyond, near, middle)
        far = np.where(beyond, middle, far)
    return np.where(reached, centre + side * far * stderr, side * np.inf)
