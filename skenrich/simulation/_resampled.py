"""A scenario made from a finished trial."""

from typing import Any

import numpy as np
from sklearn.neighbors import BallTree
from sklearn.preprocessing import scale

from skenrich._data.encoding import encode
from skenrich._data.frames import as_table, take
from skenrich._data.outcomes import read_outcomes
from skenrich._data.settings import check_count, check_flag
from skenrich._data.subgroups import Subgroups
from skenrich._rules.protocol import Population
from skenrich._typing import Array
from skenrich.simulation._cohort import Cohort, Scenario, describe, stack


class ResampledScenario(Scenario):
    """Resample a finished trial within its arms.

    A candidate is a row of `X`, drawn with replacement. Their outcome is that of a similar subject
    from the arm to which they are randomised: someone in the same stratum, or else one of their
    nearest neighbours. So the true effects are known exactly. They include the source trial's
    chance differences, which flatter an adaptive design.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n_subjects, n_features)
        Covariates of a trial that enrolled from the baseline population.
    y : structured array or DataFrame
        Its outcomes, from :func:`~skenrich.trial_outcomes`.
    strata : str, int or list of them, optional
        Columns of X within which to resample. Give them for a subgroup design, so that the true
        subgroup effects are those of the source trial.
    n_neighbors : int, default=20
        Without `strata`, the number of neighbours in each arm, by standardised covariates. Subjects
        who tie with the last of them count too.
    null : bool, default=False
        Draw from both arms alike, so that the treatment has no effect on anyone.
    missing : {"raise", "drop"}, default="raise"
        What to do with subjects who have no outcome.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.simulation import ResampledScenario, simulate
    >>> X, y = make_trial(500, n_subgroups=2, random_state=0)
    >>> scenario = ResampledScenario(X, y, strata="subgroup", null=True)
    >>> design = KLEnrichmentDesigner(subgroup="subgroup")
    >>> simulate(design, scenario, n_subjects=200, n_trials=2).trials["target"].tolist()
    [0.0, 0.0]
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        strata: Any = None,
        n_neighbors: int = 20,
        null: bool = False,
        missing: str = "raise",
    ) -> None:
        X = as_table(X)
        outcomes = read_outcomes(X, y)
        rows = np.flatnonzero(outcomes.observed(missing))
        X, treated, self._outcome = take(X, rows), outcomes.treatment[rows], outcomes.outcome[rows]
        pools = [np.flatnonzero(side | check_flag(null, "null")) for side in (~treated, treated)]
        if strata is None:
            points, kind = np.unique(scale(encode(X)), axis=0, return_inverse=True)
            size = check_count(n_neighbors, "n_neighbors", 2)
            donors = [_neighbours(points, kind, pool, size) for pool in pools]
        else:
            subgroups, kind = Subgroups.learn(X, strata, "strata")
            donors = [
                [pool[kind[pool] == j] for j in range(len(subgroups.labels))] for pool in pools
            ]
            for label, *sides in zip(subgroups.labels, *donors, strict=True):
                if min(map(len, sides)) < 2:
                    raise ValueError(
                        f"The stratum {label!r} has fewer than two outcomes in an arm."
                    )

        flat = [members for sides in zip(*donors, strict=True) for members in sides]
        self._donors, self._sizes = (
            np.concatenate(flat),
            np.array([len(members) for members in flat]),
        )
        self._starts = np.cumsum(self._sizes) - self._sizes
        means = np.array([self._outcome[members].mean() for members in flat]).reshape(-1, 2)
        variances = np.array([self._outcome[members].var() for members in flat]).reshape(-1, 2)
        variances = np.maximum(variances, 1e-12 * self._outcome.var())
        self._subjects = Cohort(X, means[kind], variances[kind], kind)
        by = {"n_neighbors": n_neighbors} if strata is None else {"strata": strata}
        self._description = describe(
            n_subjects=len(rows), n_missing=len(outcomes) - len(rows), **by, null=null
        )

    def _draw(self, size: int, rng: np.random.Generator) -> Cohort:
        cohort = self._subjects.take(rng.integers(len(self._outcome), size=size))
        return stack([cohort])  # renumbers the rows

    def _respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        pool = 2 * cohort.source + arm
        return np.asarray(
            self._outcome[self._donors[self._starts[pool] + rng.integers(self._sizes[pool])]]
        )

    def _population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X, means, variances, source = self._subjects
        return Population(X, np.ones(len(source)), means, variances)


def _neighbours(points: Array, kind: Array, pool: Array, size: int) -> list[Array]:
    """For each distinct point, its nearest subjects in the pool, with any ties."""
    tree = BallTree(points[kind[pool]])
    reach = tree.query(points, min(size, len(pool)))[0][:, -1] + 1e-9
    return [pool[np.sort(members)] for members in tree.query_radius(points, reach)]
