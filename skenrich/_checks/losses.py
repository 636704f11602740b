"""Warnings where missing outcomes can mislead an analysis."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._stats.arms import ARM_SIGN
from skenrich._stats.cells import Support
from skenrich._typing import Array
from skenrich.learners._regression import arms

# The chance that each check warns where outcomes are lost completely at random.
_FALSE_ALARM = 1e-3
# A bias of this many standard errors raises a type I error of 2.5% to 3%.
_TOLERATED_BIAS = 0.08
# With fewer degrees of freedom, a z test at 2.5% has a type I error above about 2.8%.
_MIN_FREEDOM = 50
# Up to this share of a stage's outcomes is taken as lost for good, and not as pending.
_ORDINARY_LOSS = 0.05
_are_finished = ContextVar("are_finished", default=False)
_MAX_UNWEIGHTED = 4
# With fewer outcomes per column, both models used in weighting are shrunk so far that bias remains.
_OUTCOMES_PER_COLUMN = 6


def warn_of_selective_loss(trial: Trial, strata: Array | None, missing: str) -> None:
    """Warn if missingness depends on X or the arm, and the `missing` policy cannot correct for that.

    Dropping subjects cannot. Inverse probability weighting can, unless X has too many columns.
    """
    seen = ~np.isnan(trial.outcome)
    if is_quiet() or seen.all():
        return
    if missing == "weight" and not _is_too_wide(trial, seen):
        return
    cause = _covariate_of_loss(trial, seen, _by_stage(trial, strata))
    if missing == "weight":
        if cause is not None:
            warn(
                f"Who has an outcome depends on {cause}, and an arm has fewer than "
                f"{_OUTCOMES_PER_COLUMN} outcomes for each column of X. Weighting then removes only "
                "part of the bias, and the test may reject too often. Plan the analysis with the few "
                "columns that matter."
            )
        return
    if cause is None and strata is None and _differs_by_arm(trial, seen):
        cause = "the arm"  # subgroups compare the arms' own means, and so allow for this
    if cause is not None:
        warn(
            f"Who has an outcome depends on {cause}, so the {np.sum(~seen):,} subjects who were left "
            'out are not like the rest. That can bias the effect and make false claims; missing="weight" '
            "allows for it."
        )


def warn_of_selective_source(trial: Trial, strata: Array | None) -> None:
    """Warn if missingness depends on X in a finished trial that a scenario resamples as the truth."""
    seen = ~np.isnan(trial.outcome)
    cause = None if seen.all() else _covariate_of_loss(trial, seen, _by_stage(trial, strata))
    if cause is not None:
        warn(
            f"Who has an outcome depends on {cause}, so the effect among those who do may be far from "
            'the true one, and so may a sample size that rests on it. missing="weight" allows for it.'
        )


def warn_of_drift(trial: Trial, strata: Array, stderr: float) -> None:
    """Warn if the arms lost outcomes in different stages, and that biases a difference in pooled means.

    The bias arises if the outcome's level drifts between the stages. `stderr` is the standard error of
    the difference in means.
    """
    seen = ~np.isnan(trial.outcome)
    if is_quiet() or seen.all():
        return
    levels = _stratum_means(trial.outcome[:, None], _by_stage(trial, strata), seen)[:, 0]
    shift = _shift(levels, trial, seen, strata)
    if abs(shift.z) > _limit(1) and abs(shift.bias) > _TOLERATED_BIAS * stderr:
        warn(
            "The arms lost their outcomes in different stages, and the outcome's level differs "
            f"between the stages. That moves the difference in means by about {shift.bias:.2g}. Use "
            "stage_adjusted=True, SequentialTest or ClosedTest."
        )


class _Shift(NamedTuple):
    """The bias that missing outcomes add to the difference between the arms' means of a column, and its z."""

    bias: float
    z: float


def _by_stage(trial: Trial, strata: Array | None) -> Array:
    """Return a code for each subject's combination of stage and subgroup."""
    stage = trial.stage.astype(int)
    return stage if strata is None else np.asarray(stage + strata * (stage.max() + 1))


def _limit(n_tests: int) -> float:
    """Return the two-sided critical z at the level `_FALSE_ALARM`, Bonferroni-corrected for `n_tests`."""
    return -float(ndtri(_FALSE_ALARM / (2 * n_tests)))


def _is_too_wide(trial: Trial, seen: Array) -> bool:
    """Return whether an arm with more than ordinary loss has too few outcomes for the columns of X."""
    needed = _OUTCOMES_PER_COLUMN * trial.X.encoding.matrix.shape[1]
    return any(
        seen[arm].sum() < min(needed, (1 - _ORDINARY_LOSS) * arm.sum())
        for arm in arms(trial.treatment)
    )


def _covariate_of_loss(trial: Trial, seen: Array, stratum: Array) -> str | None:
    """Return a phrase for the columns, or the prognosis, that missingness depends on, or None."""
    names = _columns_of_loss(trial, seen, stratum)
    if names:
        return f"the column {listing(names)} of X"
    if abs(_shift(_prognosis(trial, seen, stratum), trial, seen, stratum).z) > _limit(1):
        return "the prognosis that X gives"
    return None


def _columns_of_loss(trial: Trial, seen: Array, stratum: Array) -> list[Any]:
    """Return the names of the columns of X that are associated with missingness, in either arm."""
    encoder, matrix, _, _ = trial.X.encoding
    is_related = np.zeros(matrix.shape[1], bool)
    for arm in arms(trial.treatment):
        surplus, variance = _surplus(matrix[arm], seen[arm], stratum[arm])
        is_related |= np.abs(surplus) > _limit(2 * matrix.shape[1]) * np.sqrt(variance)
    sources = encoder.sources()
    return list(dict.fromkeys(trial.X.names[sources[j]] for j in np.flatnonzero(is_related)))


def _prognosis(trial: Trial, seen: Array, stratum: Array) -> Array:
    """Return a ridge prediction of each subject's outcome, less the mean of their stratum.

    One test of this prognostic score has more power than a test of each column.
    """
    matrix = trial.X.encoding.matrix
    outcome = trial.outcome - _stratum_means(trial.outcome[:, None], stratum, seen)[:, 0]
    (model,) = fit_ridge(matrix, np.nan_to_num(outcome), [np.flatnonzero(seen)])
    return model.predict(matrix)


def _differs_by_arm(trial: Trial, seen: Array) -> bool:
    surplus, variance = _surplus(1.0 * trial.treatment[:, None], seen, trial.stage)
    return bool(abs(surplus[0]) > _limit(1) * np.sqrt(variance[0]))


def _shift(column: Array, trial: Trial, seen: Array, stratum: Array) -> _Shift:
    """Return the bias that using only the observed subjects adds to a column's difference between arms.

    The bias is S₁ / m₁ − S₀ / m₀, where m counts an arm's observed outcomes and S is its `_surplus`.
    """
    bias = 0.0
    variance = 0.0
    for sign, arm in zip(ARM_SIGN, arms(trial.treatment), strict=True):
        surplus, noise = _surplus(column[arm, None], seen[arm], stratum[arm])
        bias += sign * surplus[0] / seen[arm].sum()
        variance += noise[0] / seen[arm].sum() ** 2
    return _Shift(bias, bias / np.sqrt(variance) if variance else 0.0)


def _surplus(columns: Array, seen: Array, stratum: Array) -> tuple[Array, Array]:
    """Return each column's score statistic for association with being observed, and its variance.

    The score is S = Σ (R − r) (x − m), where R is `seen`, and r and m are the means of R and x in the
    subject's stratum. The variance is the greater of the permutation variance,
    Σ r (1 − r) (x − m)² n / (n − 1) with n subjects in the stratum, and the empirical one,
    Σ (R − r)² (x − m)². `columns` has shape (subject, column), and both results have shape (column,).
    """
    everyone = np.ones(len(seen), bool)
    centred = columns - _stratum_means(columns, stratum, everyone)
    centred[np.abs(centred) < 1e-9 * np.abs(columns).max(axis=0)] = 0
    rates = _stratum_means(1.0 * seen[:, None], stratum, everyone)[:, 0]
    sizes = np.bincount(stratum)[stratum]
    expected = rates * (1 - rates) * sizes / np.maximum(sizes - 1, 1)
    surplus = seen - rates
    # A rare value has a long tail, which the observed variance allows for.
    return surplus @ centred, np.maximum(expected @ centred**2, surplus**2 @ centred**2)


def _stratum_means(columns: Array, stratum: Array, rows: Array) -> Array:
    """Return each subject's stratum means of `columns`, of shape (subject, column), over the mask `rows`.

    A stratum with none of those rows takes the means over all of them.
    """
    totals = np.zeros((int(stratum.max()) + 1, columns.shape[1]))
    np.add.at(totals, stratum[rows], columns[rows])
    sizes = np.bincount(stratum[rows], minlength=len(totals))[:, None]
    means = np.where(sizes > 0, totals / np.maximum(sizes, 1), columns[rows].mean(axis=0))
    return np.asarray(means[stratum])


def _warn_of_unweighted(outcomes: Outcomes) -> None:
    """Warn if weighting left out subjects because their cell had too few observed outcomes."""
    is_left = np.isnan(outcomes.outcome)
    if is_left.sum() > _MAX_UNWEIGHTED:
        stages = listing(np.unique(outcomes.stage[is_left]))
        warn(
            f"Weighting cannot allow for {is_left.sum():,} subjects of Stage {stages}: their arm, in "
            "their stage and any subgroup, has fewer than two outcomes. They are left out, so the "
            "other stages count in their place, and the test may reject too often. Use "
            "SequentialTest or ClosedTest."
        )


def warn_of_weighting(outcomes: Outcomes) -> None:
    """Warn where inverse probability weighting can inflate the type I error of a z test of pooled stages."""
    _warn_of_heavy_weights(outcomes)
    _warn_of_unweighted(outcomes)


def _warn_of_heavy_weights(outcomes: Outcomes) -> None:
    """Warn if a few large inverse probability weights leave too few degrees of freedom for a z test."""
    if outcomes.weighting is None:
        return
    support = Support.from_rows(np.zeros(len(outcomes), int), outcomes.weights, 1)
    freedom = support.freedom[0, 0, 0]
    if freedom < min(_MIN_FREEDOM, support.n_observed[0, 0, 0] / 2):
        warn(
            f"A few outcomes stand for many missing ones, up to {outcomes.weights.max():.0f} each. "
            f"The standard error has only about {freedom:.0f} degrees of freedom, so the test may "
            "reject too often. SequentialTest and ClosedTest allow for that."
        )


@contextmanager
def finished_stages() -> Iterator[None]:
    """Silence `warn_of_pending`, for a caller that knows who is lost and reports pending outcomes itself."""
    token = _are_finished.set(True)
    try:
        yield
    finally:
        _are_finished.reset(token)


def warn_of_pending(outcomes: Outcomes) -> None:
    """Warn at an interim analysis if the latest stage lacks more outcomes than are ordinarily lost."""
    if _are_finished.get():
        return
    missing = np.isnan(outcomes.outcome)
    last = int(outcomes.stage.max())
    latest = missing[outcomes.stage == last]
    earlier = missing[outcomes.stage < last]
    ordinary = _ORDINARY_LOSS
    if len(earlier):
        noise = np.sqrt(missing.var() * (1 / len(latest) + 1 / len(earlier)))
        ordinary = max(ordinary, earlier.mean() - ndtri(_FALSE_ALARM) * noise)
    if latest.mean() > ordinary:
        warn(
            f"Stage {last} lacks {latest.sum():,} of its {len(latest):,} outcomes. If they are still "
            "to come, the stage is unfinished: its statistic will move, and the boundaries will not "
            "hold. Test a stage only once no more of its outcomes can come in."
        )
