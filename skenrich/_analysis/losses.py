"""Warnings where missing outcomes can mislead an analysis."""

import numpy as np
from scipy.special import ndtri

from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import is_quiet, listing, warn
from skenrich._data.trial import Trial
from skenrich._design.rule import Rule
from skenrich._stats.cells import Support
from skenrich._typing import Array

# The chance that each check warns where outcomes are lost completely at random.
_FALSE_ALARM = 1e-3
# With fewer degrees of freedom, a normal test at 2.5% has a size above 2.8%.
_MIN_FREEDOM = 50
# Up to this share of a stage's outcomes is taken as lost for good, and not as pending.
_ORDINARY_LOSS = 0.05


def warn_of_selective_loss(rule: Rule | None, trial: Trial) -> None:
    """Say so if "drop" leaves out subjects who evidently differ from those that it keeps."""
    seen = ~np.isnan(trial.outcome)
    if is_quiet() or seen.all():
        return
    encoder, matrix, _, _ = trial.X.encoding
    strata = None if rule is None else rule.strata(trial.X)
    stratum = trial.stage.astype(int)
    if strata is not None:
        stratum += strata * (stratum.max() + 1)
    by_arm = [
        _association(matrix[x], seen[x], stratum[x]) for x in (~trial.treatment, trial.treatment)
    ]
    strength = np.abs(by_arm).max(axis=0)
    limit = -ndtri(_FALSE_ALARM / (4 * len(strength) + 2))
    sources = encoder.sources()
    names = dict.fromkeys(trial.X.names[sources[j]] for j in np.flatnonzero(strength > limit))
    if names:
        cause = f"the column {listing(names)} of X"
    elif strata is None and _differs_by_arm(trial, seen, limit):
        cause = "the arm"  # subgroups compare the arms' own means, and so allow for this
    else:
        return
    warn(
        f"Who has an outcome depends on {cause}, so the {np.sum(~seen):,} subjects who were left out "
        'are not like the rest. That can bias the effect and make false claims; missing="weight" '
        "allows for it."
    )


def _differs_by_arm(trial: Trial, seen: Array, limit: float) -> bool:
    return bool(abs(_association(trial.treatment[:, None], seen, trial.stage)[0]) > limit)


def _association(columns: Array, seen: Array, stratum: Array) -> Array:
    """For each column, the z of its covariance with having an outcome, within the strata."""
    _, stratum, sizes = np.unique(stratum, return_inverse=True, return_counts=True)
    rates = (np.bincount(stratum, seen) / sizes)[stratum]
    totals = np.zeros((len(sizes), columns.shape[1]))
    np.add.at(totals, stratum, columns)
    centred = columns - (totals / sizes[:, None])[stratum]
    centred[np.abs(centred) < 1e-12 * np.abs(columns)] = 0
    surplus = seen - rates
    expected = rates * (1 - rates) * (sizes / np.maximum(sizes - 1, 1))[stratum]
    # A rare value has a long tail, which the observed variance allows for.
    variance = np.maximum(expected @ centred**2, surplus**2 @ centred**2)
    return np.asarray(surplus @ centred / np.sqrt(np.maximum(variance, 1e-300)))


def warn_of_heavy_weights(outcomes: Outcomes) -> None:
    """Say so if a few outcomes stand for so many that a normal test is too liberal."""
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


def warn_of_pending(outcomes: Outcomes) -> None:
    """At a look, say so if the latest stage lacks more outcomes than are ordinarily lost."""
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
