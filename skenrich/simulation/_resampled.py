"""A scenario made from a finished trial."""

from typing import Any

import numpy as np
from sklearn.neighbors import BallTree
from sklearn.preprocessing import scale

from skenrich._data.frames import as_table
from skenrich._data.outcomes import read_outcomes
from skenrich._data.settings import check_count, check_flag
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, read_trial
from skenrich._typing import Array
from skenrich.simulation._world import Cohort, Population, Scenario, World, describe, stack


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
        table = as_table(X)
        whole = read_trial(table, read_outcomes(table, y))
        trial = whole.with_outcomes(missing)
        X, treated = trial.X.table, trial.treatment
        pools = [np.flatnonzero(side | check_flag(null, "null")) for side in (~treated, treated)]
        if strata is None:
            own = Covariates(X)
            points, kind = np.unique(scale(own.matrix(own.encoder())), axis=0, return_inverse=True)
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

        self._world = _ResampledWorld(X, trial.outcome, kind, donors)
        by = {"n_neighbors": n_neighbors} if strata is None else {"strata": strata}
        self._description = describe(
            n_subjects=len(trial), n_missing=len(whole) - len(trial), **by, null=null
        )


class _ResampledWorld(World):
    """`donors` lists, for each arm and each `kind` of subject, those whose outcomes they can have."""

    def __init__(self, X: Any, outcome: Array, kind: Array, donors: list[list[Array]]) -> None:
        pools = [outcome[members] for sides in zip(*donors, strict=True) for members in sides]
        self._outcomes, self._sizes = np.concatenate(pools), np.array([len(x) for x in pools])
        self._starts = np.cumsum(self._sizes) - self._sizes
        means = np.array([pool.mean() for pool in pools]).reshape(-1, 2)
        variances = np.array([pool.var() for pool in pools]).reshape(-1, 2)
        variances = np.maximum(variances, 1e-12 * outcome.var())
        self._subjects = Cohort(X, means[kind], variances[kind], kind)

    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        cohort = self._subjects.take(rng.integers(len(self._subjects.source), size=size))
        return stack([cohort])  # renumbers the rows

    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        pool = 2 * cohort.source + arm
        return np.asarray(self._outcomes[self._starts[pool] + rng.integers(self._sizes[pool])])

    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X, means, variances, source = self._subjects
        return Population(X, np.ones(len(source)), means, variances)


def _neighbours(points: Array, kind: Array, pool: Array, size: int) -> list[Array]:
    """For each distinct point, its nearest subjects in the pool, with any ties."""
    tree = BallTree(points[kind[pool]])
    reach = tree.query(points, min(size, len(pool)))[0][:, -1] + 1e-9
    return [pool[np.sort(members)] for members in tree.query_radius(points, reach)]
