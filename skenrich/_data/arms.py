"""The check of a column of arms in a table of outcomes against the arms that were assigned."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skenrich._data.columns import as_column
from skenrich._data.frames import column_names
from skenrich._data.labels import clean_key, factorise, match_labels
from skenrich._data.problems import listing, warn
from skenrich._typing import Array

_ARM_COLUMNS = ("treatment", "arm")
_CONTROL_LABELS = ("control", "placebo")


def arm_columns(table: Any) -> list[Any]:
    """Return the names of the columns that are called "treatment" or "arm", in any case."""
    return [name for name in column_names(table) if str(name).strip().casefold() in _ARM_COLUMNS]


def usual_control(labels: Sequence[Any]) -> Any:
    """Return the label of the control arm if convention settles it, and otherwise None."""
    if {str(label).casefold() for label in labels} <= {"0", "1", "false", "true"}:
        return next((label for label in labels if str(label).casefold() in ("0", "false")), 0)
    return next((label for label in labels if str(label).casefold() in _CONTROL_LABELS), None)


def check_arms(
    values: Any, treated: Array, ids: Sequence[Any], *, control: Any = None, advice: str
) -> None:
    """Raise if a column of arms contradicts the arms that were assigned.

    `values`, the boolean `treated` and `ids` have one entry for each row. A blank value is not
    checked. If neither `control` nor convention says which label is the control, the labels must
    still divide the subjects as the arms do, and a warning says how they were read. `advice` is a
    sentence that tells the user how to name the control.
    """
    codes, labels = factorise(as_column(values, "treatment"), "treatment")
    is_given = codes >= 0
    if control is None:
        control = usual_control(labels)
    is_inferred = control is None
    if is_inferred:
        if len(labels) != 2:
            raise ValueError(
                f"The arms in outcomes are {listing(labels)}, and it is unclear which is the "
                f"control. {advice}"
            )
        control = labels[int(np.mean((codes == treated)[is_given]) < 0.5)]
    is_treated = [place is None for place in match_labels(labels, [clean_key(control)])]
    if sum(is_treated) > 1:
        raise ValueError(
            f"The arms in outcomes are {listing(labels)}, but must be the control, {control!r}, and "
            "one other."
        )
    differs = is_given & (np.array([*is_treated, False])[codes] != treated)
    if differs.any():
        raise ValueError(
            f"The id {listing(ids[row] for row in np.flatnonzero(differs).tolist())} has another arm in "
            "outcomes than in the trial. The analysis goes by the arm that was assigned. If the "
            "column records the treatment that was received, leave it out."
        )
    if is_inferred:
        warn(
            f"The arm {control!r} in outcomes is the trial's control arm. Check that this is right. "
            f"{advice}"
        )
