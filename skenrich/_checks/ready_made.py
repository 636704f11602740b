"""Warnings where ready-made log-rank scores do not give a log-rank test."""

import numpy as np

from skenrich._data.kinds import LOGRANK
from skenrich._data.outcomes import Outcomes
from skenrich._data.problems import is_quiet, warn
from skenrich._typing import Array

_REMEDY = "Give the times themselves, as trial_outcomes(time, arm, event=event)."
_UNEVEN = 0.05


def warn_of_scores(trial: Outcomes, strata: Array | None) -> None:
    """Warn if ready-made log-rank scores were computed within the wrong strata.

    Scores sum to zero within their strata, which should include the stage and any subgroup, but not the
    arm. `strata` has each subject's subgroup in the design, if there are any.
    """
    if trial.kind != LOGRANK or is_quiet():
        return
    stage = trial.stage.astype(int)
    if _sum_to_zero(trial, 2 * stage + trial.treatment):
        warn(
            "These log-rank scores sum to zero within each arm, so the arm was among the strata of "
            f"logrank_scores, and they can show no effect at all. {_REMEDY}"
        )
    elif not _sum_to_zero(trial, stage):
        warn(
            "These log-rank scores do not sum to zero within each stage, so one stage's scores "
            "depend on another's subjects, and the test may not be valid. Put the stage among the "
            f"strata of logrank_scores. Or better: {_REMEDY[0].lower()}{_REMEDY[1:]}"
        )
    elif strata is not None and not _sum_to_zero(trial, stage + strata * (stage.max() + 1)):
        warn(
            "These log-rank scores do not sum to zero within each subgroup, so it was not among the "
            "strata of logrank_scores. If the arms drop out at different rates, the test may reject "
            f"too often. {_REMEDY}"
        )


def warn_of_scored_test(trial: Outcomes, *, is_weighted: bool) -> None:
    """Warn if ready-made log-rank scores are analysed with a tilt or with unequal arms.

    Either is invalid if the arms drop out at different rates, which the scores cannot show. The trial's
    propensities must be known.
    """
    if trial.kind != LOGRANK:
        return
    if is_weighted:
        warn(
            "With a tilt, ready-made log-rank scores make false claims if the arms drop out at "
            f"different rates. {_REMEDY}"
        )
    elif np.abs(trial.propensity - 0.5).max() > _UNEVEN:
        warn(
            "With unequal arms, ready-made log-rank scores have the wrong variance if the arms drop "
            f"out at different rates. {_REMEDY}"
        )


def _sum_to_zero(trial: Outcomes, groups: Array) -> bool:
    sums = np.bincount(groups, np.nan_to_num(trial.outcome))
    return bool(np.abs(sums).max() <= 1e-4 * len(trial) ** 0.5)
