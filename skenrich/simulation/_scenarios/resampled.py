"""A scenario made from a finished trial."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.neighbors import BallTree
from sklearn.preprocessing import scale

from skenrich._checks.losses import warn_of_selective_source
from skenrich._data.frames import as_table
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.outcomes import two_levels
from skenrich._data.settings import check_choice, check_count, check_flag
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial, read_trial
from skenrich._kernels.averaging import fit_average
from skenrich._stats.arms import by_arm, contrast
from skenrich._typing import Array
from skenrich.learners._crossfit import OWN_FOLDING, checked_scores, held_out_scores
from skenrich.learners._missing import completed
from skenrich.simulation._scenarios.model import (
    Cohort,
    Population,
    Scenario,
    TrueModel,
    concatenate_cohorts,
    describe,
)
from skenrich.simulation._scenarios.resampled_survival import ResampledSurvival

_FLATTERS = (
    'This scenario has heterogeneity="observed", so it takes chance differences in the source trial '
    'for real ones. That flatters an adaptive design; plan with "shrunken", and check with "none".'
)


class ResampledScenario(Scenario):
    """Resample a finished trial within its arms.

    A candidate is a row of `X`, drawn with replacement. Their outcome is that of a similar subject
    from the arm to which they are randomised: someone in the same stratum, or else one of their
    nearest neighbours. So the true effects are known exactly. Outcomes are then shifted so that
    the overall effect is the source trial's, and varies as `heterogeneity` says. A binary outcome
    stays binary and, if it is coded 0 and 1, suits a protocol with ``endpoint="binary"``.

    For times with events, outcomes come from proportional hazards that are fitted to the source: its
    curve, its hazard ratio, and the prognosis that `strata`, or else X, gives. `heterogeneity` is
    then that of the hazard ratio. Subjects are censored as the source's were or, under an
    :class:`Accrual`, as that says; beyond the source's follow-up the last hazard goes on.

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
    heterogeneity : {"observed", "shrunken", "none"}, default="observed"
        How the effect varies. "observed" takes the source's differences at face value, chance
        included, which flatters an adaptive design. "shrunken" keeps only what
        :class:`~skenrich.learners.ModelAveragingRegressor` finds; prefer it for planning. "none"
        gives everyone the same effect, and shows what enrichment costs when it cannot help.
    null : bool, default=False
        Draw from both arms alike, so that the treatment has no effect on anyone.
    missing : {"raise", "drop", "weight"}, default="raise"
        "drop" leaves out subjects who have no outcome. "weight" keeps them as candidates, and takes
        the source's effects after weighting for who was lost. Simulated trials lose nobody either way.

    Attributes
    ----------
    effect_ : float
        The true effect in the baseline population: the source's difference in means. With `strata`
        it is the mean of the differences within them, and with `null` it is zero. For times with
        events it is the source's hazard ratio, stratified or adjusted, unless there is a horizon.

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
        heterogeneity: str = "observed",
        null: bool = False,
        missing: str = "raise",
    ) -> None:
        check_choice(heterogeneity, "heterogeneity", ("observed", "shrunken", "none"))
        table = as_table(X)
        whole = read_trial(table, read_outcomes(table, y))
        horizon = np.inf
        if whole.times is not None:
            horizon = whole.times.horizon
            whole = whole.followed_within(None).with_times(whole.times._replace(horizon=np.inf))
        groups = None if strata is None else Subgroups.learn(table, strata, "strata")[1]
        trial, observed = _source(whole, missing, groups)
        is_donor = ~np.isnan(observed)
        X = trial.X.table
        treated = trial.treatment
        null = check_flag(null, "null")
        pools = [np.flatnonzero((side | null) & is_donor) for side in (~treated, treated)]
        if strata is None:
            own = Covariates(X)
            points, kind = np.unique(scale(own.matrix(own.encoder())), axis=0, return_inverse=True)
            kind = kind.ravel()  # NumPy 2.0.0 returns a column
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

        self._model = model = _ResampledModel(X, observed, kind, donors)
        means = model.subjects.means
        if strata is not None and not null and not is_donor.all():
            cell = 2 * kind + treated
            means = (np.bincount(cell, trial.outcome) / np.bincount(cell)).reshape(-1, 2)[kind]
        centres = _arm_means(trial) if strata is None and not null else means.mean(axis=0)
        self.effect_ = float(contrast(centres))
        variation = contrast(means) * (heterogeneity == "observed")
        if heterogeneity == "shrunken" and not null:
            variation = _posterior_effects(trial, None if strata is None else kind)
        is_as_observed = strata is not None and heterogeneity == "observed"
        if trial.times is not None:
            codes = None if strata is None else kind
            spread = None if is_as_observed else variation
            self._model = survival = ResampledSurvival(trial, codes, spread, horizon, null)
            self.effect_ = survival.effect
        elif not null and not (is_as_observed and is_donor.all()):
            level = means.mean(axis=1)
            effects = self.effect_ + variation - variation.mean()
            model.move_to(level - level.mean() + centres.mean(), effects)
        self._model.finished_trial = whole
        if heterogeneity == "observed" and not null:
            self._model.notes = (_FLATTERS,)
        by = {"n_neighbors": n_neighbors} if strata is None else {"strata": strata}
        self._description = describe(
            n_subjects=len(trial),
            n_missing=len(whole) - len(trial),
            **by,
            heterogeneity=heterogeneity,
            null=null,
        )


def _source(whole: Trial, missing: str, groups: Array | None) -> tuple[Trial, Array]:
    """Return the source subjects who can be drawn, after any weighting, and their observed outcomes."""
    filled = completed(whole, missing, None, OWN_FOLDING, groups)
    rows = np.flatnonzero(filled.observed("drop" if missing == "weight" else missing))
    if missing == "drop":
        warn_of_selective_source(whole, groups)
    return filled if len(rows) == len(whole) else filled.take(rows), whole.outcome[rows]


class _ResampledModel(TrueModel):
    """A model that gives each subject the outcome of a similar subject of the source trial.

    `kind` codes each subject's stratum or distinct covariate row. `donors[arm][kind]` holds the source
    subjects whose outcomes a subject of that kind can have in that arm.
    """

    def __init__(self, X: Any, outcome: Array, kind: Array, donors: list[list[Array]]) -> None:
        pools = [outcome[members] for sides in zip(*donors, strict=True) for members in sides]
        self._outcomes = np.concatenate(pools)
        self._sizes = np.array([len(x) for x in pools])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._centres = np.array([x.mean() for x in pools])
        self._floor = 1e-12 * np.nanvar(outcome)
        self._levels = two_levels(outcome)
        self.binary = self._levels == (0, 1)
        self._moved = False
        variances = np.maximum([pool.var() for pool in pools], self._floor).reshape(-1, 2)
        self.subjects = Cohort(X, self._centres.reshape(-1, 2)[kind], variances[kind], kind)

    def move_to(self, level: Array, effects: Array) -> None:
        """Set each subject's true effect to `effects`, and their mean over the two arms to `level`.

        For an outcome with two values, both are confined so that the risks stay in [0, 1].
        """
        variances = self.subjects.variances
        self._moved = True
        if self._levels is not None:
            low, high = self._levels
            effects = _confine(effects, low - high, high - low)
            level = _confine(level, low + np.abs(effects) / 2, high - np.abs(effects) / 2)
        means = by_arm(level - effects / 2, level + effects / 2)
        if self._levels is not None:
            variances = np.maximum((means - low) * (high - means), self._floor)
        self.subjects = self.subjects._replace(means=means, variances=variances)

    def draw(self, size: int, rng: np.random.Generator) -> Cohort:
        cohort = self.subjects.take(rng.integers(len(self.subjects.source), size=size))
        return concatenate_cohorts([cohort])  # renumbers the rows

    def respond(self, cohort: Cohort, arm: Array, stage: int, rng: np.random.Generator) -> Array:
        pool = 2 * cohort.source + arm
        mean = cohort.means[np.arange(len(arm)), arm]
        if self._moved and self._levels is not None:
            low, high = self._levels
            return np.where(rng.uniform(low, high, len(arm)) < mean, high, low)
        donated = self._outcomes[self._starts[pool] + rng.integers(self._sizes[pool])]
        return np.asarray(donated + (mean - self._centres[pool]))

    def population(self, n_subjects: int, rng: np.random.Generator) -> Population:
        X, means, variances, source = self.subjects
        return Population(X, np.ones(len(source)), means, variances)


def _arm_means(trial: Trial) -> Array:
    """Return each arm's mean outcome, with inverse probability weighting if propensities were recorded."""
    chance = np.full(len(trial), 0.5) if np.isnan(trial.propensity).any() else trial.propensity
    weights = 1 / np.where(trial.treatment, chance, 1 - chance)
    return np.asarray(
        np.bincount(trial.treatment, weights * trial.outcome)
        / np.bincount(trial.treatment, weights)
    )


def _posterior_effects(trial: Trial, strata: Array | None) -> Array:
    """Return each subject's shrunken CATE, by Bayesian model averaging on the strata or else on X."""
    chance = np.where(np.isnan(trial.propensity), trial.treatment.mean(), trial.propensity)
    trial = Trial.of(Covariates(trial.X.table), replace(trial, propensity=chance))
    if strata is None:
        matrix = trial.X.encoding.matrix
        scores = checked_scores(trial)
    else:
        matrix = np.eye(strata.max() + 1)[strata]
        scores = held_out_scores(trial, strata)
    return fit_average(matrix, scores, [np.arange(len(trial))])[0].predict(matrix)


def _confine(values: Array, low: Array | float, high: Array | float) -> Array:
    """Return clip(values + shift, low, high), with the shift that best keeps the mean of `values`."""
    target = values.mean()
    left = float(np.min(low - values))
    right = float(np.max(high - values))
    for _ in range(60):
        shift = (left + right) / 2
        short = np.clip(values + shift, low, high).mean() < target
        left, right = (shift, right) if short else (left, shift)
    return np.asarray(np.clip(values + shift, low, high))


def _neighbours(points: Array, kind: Array, pool: Array, size: int) -> list[Array]:
    """Return the `size` nearest subjects in `pool` to each distinct point, with any who tie."""
    tree = BallTree(points[kind[pool]])
    reach = tree.query(points, min(size, len(pool)))[0][:, -1] + 1e-9
    return [pool[np.sort(members)] for members in tree.query_radius(points, reach)]
