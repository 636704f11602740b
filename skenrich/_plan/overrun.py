"""A closed test in which an overrun counts for some populations, and not for the others."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skenrich._plan.closed_result import ClosedResult
from skenrich._plan.evaluate import evaluate
from skenrich._plan.plan import AnalysisPlan
from skenrich._stats.evidence import Evidence, NullTest
from skenrich._typing import Array


class _EitherTest(NamedTuple):
    """Two tests of one family, of which each population takes one."""

    is_covered: Array  # (population,)
    pooled: NullTest
    plain: NullTest

    def statistic(self, null: Array | float) -> Array:
        """Return each population's z against `null`."""
        return np.where(self.is_covered, self.pooled.statistic(null), self.plain.statistic(null))

    def take(self, rows: Array | slice) -> "_EitherTest":
        """Return the tests of the given trials."""
        return _EitherTest(self.is_covered, self.pooled.take(rows), self.plain.take(rows))


def count_where_covered(
    pooled: ClosedResult, plain: ClosedResult, is_covered: Array, drops_populations: bool
) -> ClosedResult:
    """Test the family again, with the overrun counted only for the populations that it covers.

    `pooled` has the overrun in its latest stage, and `plain` does not. `is_covered` has a flag for
    each population.
    """
    if is_covered.all():
        return pooled
    stages = [*plain.stages[:-1], _either(pooled.stages[-1], plain.stages[-1], is_covered)]
    worth = [
        np.where(is_covered, more, less)
        for more, less in zip(pooled.evidence.worth, plain.evidence.worth, strict=True)
    ]
    evidence = replace(plain.evidence, by_population=stages, worth=worth)
    plan = AnalysisPlan(plain.sizes, closed=plain.plan, drops_populations=drops_populations)
    tables = zip(pooled.life_tables, plain.life_tables, is_covered, strict=False)
    return replace(
        pooled,
        evidence=evidence,
        evaluation=evaluate(plan, evidence),
        pvalues=plain.plan.procedure.test(stages),
        life_tables=[more if counts else less for more, less, counts in tables],
    )


def _either(pooled: Evidence, plain: Evidence, is_covered: Array) -> Evidence:
    """Return one stage's tests: the pooled one of each covered population, else the plain one."""
    score: Any = None
    if pooled.score is not None and plain.score is not None:
        score = _EitherTest(is_covered, pooled.score, plain.score)
    stderr = np.where(is_covered, pooled.stderr, plain.stderr)
    correlation = plain.correlation
    if correlation is not None:
        correlation = _diluted(correlation, np.fmin(stderr / plain.stderr, 1))
    return plain._replace(
        effect=np.where(is_covered, pooled.effect, plain.effect),
        stderr=stderr,
        freedom=np.where(is_covered, pooled.freedom, plain.freedom),
        slope=np.where(is_covered, pooled.slope, plain.slope),
        correlation=correlation,
        score=score,
    )


def _diluted(correlation: Array, shrinkage: Array) -> Array:
    """Return the statistics' correlations, once some populations have gained new subjects.

    A population whose standard error has shrunk by the factor s has the statistic
    s z + sqrt(1 - s^2) e, where z is its old statistic and e that of the new subjects. The e are
    independent of the z and are correlated as the z are, so a correlation r between two populations
    becomes r (s s' + sqrt((1 - s^2)(1 - s'^2))).

    `correlation` is (batch, population, population), and `shrinkage` is (batch, population).
    """
    loadings = np.stack([shrinkage, np.sqrt(1 - shrinkage**2)], axis=-1)
    return np.asarray(correlation * (loadings @ loadings.swapaxes(1, 2)))
