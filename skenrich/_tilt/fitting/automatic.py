"""`penalty="auto"`: how hard to tilt, from the gain that the interim data lead one to expect.

The acceptance rate r maximises the squared final z statistic for each unit of cost:

    (δ + (1 − κ) gain(r))² / (1 + c (1 − κ)(1/r − 1))

Here c is `screening_cost`, κ is the share enrolled so far, and gain(r) is the rise in predicted benefit
among the top r. The penalty λ is then the largest that keeps 99% of that gain.

Unless the learner gives a posterior mean, its spread is first shrunk by the slope of the AIPW scores φ on
its out-of-fold predictions. Model averaging needs no folds when there are ten subjects for each column,
and the summary then calls Stage 2's effect "expected".
"""

import math

import numpy as np

from skenrich._stats.populations import LOWEST_RATE
from skenrich._tilt.fitting.calibration import acceptance
from skenrich._typing import Array

# The number of acceptance rates tried, from 1 down to the budget or else to `LOWEST_RATE`.
_N_RATES = 41
# The rule is made as smooth as it can be while it keeps this share of a hard cut-off's gain.
_KEPT = 0.99
_PENALTIES = np.geomspace(0.01, 1, 9)[:, None]  # in SDs of the utility
_HALVINGS = 14
_PRIOR_SCALE = 0.1


def detectable_effect(score_sd: float, n_subjects: float) -> float:
    """Return δ = 2 `score_sd` / √n: twice the standard error of a plain trial of this size."""
    return 2 * float(score_sd) / math.sqrt(n_subjects)


def calibration_slope(predicted: Array, scores: Array) -> float:
    """Return the calibration slope of a learner, which says how much of its spread is real.

    `predicted` holds centred out-of-sample predictions, and `scores` the AIPW scores φ, both of shape
    (n,). The least-squares slope of φ on the predictions is floored at zero, and shrunk by w / (1 + w),
    where w = n `_PRIOR_SCALE`².
    """
    squares = float(predicted @ predicted)
    if not squares > 1e-20 * float(scores @ scores):
        return 0.0
    weight = len(scores) * _PRIOR_SCALE**2
    return max(float(predicted @ (scores - scores.mean())) / squares, 0) * weight / (1 + weight)


def choose_tilt(
    utility: Array, benefit: Array, effect: float, share: float, cost: float, budget: float | None
) -> tuple[float, float]:
    """Return the penalty and the acceptance rate. The penalty is infinite if no tilt pays.

    `utility` and `benefit` have shape (subject,). `benefit` is each subject's expected benefit, in order
    from the least utility to the greatest. `effect` is δ, `share` is that of the subjects still to enrol,
    and `cost` is that of a declined candidate, in enrolled subjects. `budget` is the least rate allowed.
    """
    utility = np.sort(utility)
    benefit = benefit - benefit.mean()
    size = len(utility)
    # Subjects who tie are accepted alike, so they count at their mean.
    tie = np.unique(utility, return_inverse=True)[1]
    benefit = (np.bincount(tie, benefit) / np.bincount(tie))[tie]
    rates = np.linspace(1, LOWEST_RATE if budget is None else budget, _N_RATES)
    totals = np.concatenate([[0], np.cumsum(benefit[::-1])])
    gains = np.interp(rates * size, np.arange(size + 1), totals) / (rates * size)
    # The squared final z statistic, for each unit spent on subjects and on screening.
    worth = np.maximum(effect + share * gains, 0) ** 2 / (1 + cost * share * (1 / rates - 1))
    best = int((worth >= worth.max() * (1 - 1e-9)).argmax())
    if not best:
        return np.inf, 1.0

    penalties = _PENALTIES * utility.std()
    caps = np.full(penalties.shape, utility[0])
    step = utility[-1] - utility[0]
    for _ in range(_HALVINGS):
        step /= 2
        caps += (
            step
            * (acceptance(utility, caps + step, penalties).mean(axis=1) >= rates[best])[:, None]
        )
    accepted = acceptance(utility, caps, penalties)
    kept = accepted @ benefit / accepted.sum(axis=1) >= _KEPT * gains[best]
    kept[0] = True
    return float(penalties[kept].max()), float(rates[best])
