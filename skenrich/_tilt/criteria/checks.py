"""Whether criteria mean what they say, and whether Stage 2 was enrolled by them."""

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

from skenrich._data.frames import column, name_column
from skenrich._data.problems import is_quiet, quiet, rows_of, warn
from skenrich._data.trial import Covariates
from skenrich._tilt.criteria.conditions import Criteria
from skenrich._typing import Array

# Stage 2 is another population if some column's distribution differs by this much, and not by chance.
_LARGEST_GAP = 0.15
_CHANCE = 1e-4


def warn_of_enrolment(
    criteria: Criteria, X: Covariates, is_eligible: Array, is_late: Array
) -> None:
    """Warn if Stage 2 enrolled a wider or a narrower population than the criteria describe.

    A narrower one is detected by a Kolmogorov-Smirnov test of each encoded column, between the eligible
    subjects of the two stages. `is_late` marks Stage 2.
    """
    is_stranger = is_late & ~is_eligible
    if is_stranger.any():
        warn(
            f"{is_stranger.sum():,} of Stage 2's {is_late.sum():,} subjects do not meet the criteria, "
            f"{criteria}: {rows_of(is_stranger)}. They are left out of the claim's test. Check that this "
            "is the design that enrolled them."
        )
    if is_quiet() or not (is_eligible & is_late).any() or not (is_eligible & ~is_late).any():
        return
    with quiet():
        encoder = X.encoding.encoder
        matrix = X.encoding.matrix
    test = ks_2samp(matrix[is_eligible & ~is_late], matrix[is_eligible & is_late], method="asymp")
    gaps = np.where(test.pvalue < _CHANCE / matrix.shape[1], test.statistic, 0)
    if gaps.max() > _LARGEST_GAP:
        name = name_column(X.names[encoder.sources()[gaps.argmax()]])
        warn(
            f"By the design, Stage 2 enrolled {criteria if criteria.conditions else 'everyone'}. But in "
            f"{name} it differs clearly from such subjects in Stage 1, so a claim may name more people "
            "than were tested. Check that this is the design that enrolled them."
        )


def step_cautions(criteria: Criteria, raw: Covariates, features: Covariates) -> list[str]:
    """Return a caution if the criteria name a column that a pipeline changed, as if it were the raw one."""
    names = [name_column(name) for name in raw.names]
    for condition in criteria.conditions:
        after = np.asarray(column(features.table, condition.position))
        if condition.name in names:
            before = np.asarray(column(raw.table, names.index(condition.name)))
            is_misleading = not _are_same(before, after)
        else:  # a column that a step made has its own name, unless it has none
            is_misleading = not isinstance(features.names[condition.position], str)
        if is_misleading:
            return [
                f"The criteria, {criteria}, are of the pipeline's output, where {condition.name} is not "
                "as it was recorded. Read literally they name other people than are enrolled and "
                "tested. Put the steps inside cate_learner, so that the criteria are of the raw columns."
            ]
    return []


def _are_same(before: Array, after: Array) -> bool:
    are_blank = pd.isna(before)
    if not np.array_equal(are_blank, pd.isna(after)):
        return False
    return bool(np.all(before[~are_blank] == after[~are_blank]))
