"""The table of stopping boundaries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skenrich._data.settings import check_number, read_efficacy, read_looks
from skenrich._stats.boundaries import Boundary
from skenrich._stats.populations import Schedule
from skenrich._summary import summarise

CLOSED = "the closed test"
SEQUENTIAL = "the sequential test"
_NAMES = {"obrien-fleming": "O'Brien-Fleming", "pocock": "Pocock"}


def boundaries(
    looks: Sequence[float], *, efficacy: str | float | None = "obrien-fleming", alpha: float = 0.025
) -> pd.DataFrame:
    """The critical values of a one-sided group-sequential test, by alpha spending.

    Parameters
    ----------
    looks : sequence of float
        The planned shares of all subjects at each look, without the end.
    efficacy : {"obrien-fleming", "pocock"}, float or None, default="obrien-fleming"
        Lan and DeMets' spending function of that type; a number for Hwang, Shih and DeCani's γ; or
        None, to keep all of `alpha` for the end.
    alpha : float, default=0.025
        The one-sided level over all looks.

    Returns
    -------
    DataFrame
        A row for each look and the end, by the stage that it closes: ``fraction``, the
        ``critical_value`` on the z scale (infinite where the trial cannot stop), its
        ``nominal_pvalue``, ``cumulative_alpha``, and the stage's inverse-normal ``weight``.

    Examples
    --------
    >>> from skenrich.confirmatory import boundaries
    >>> boundaries([0.5])["critical_value"].round(3).tolist()
    [2.963, 1.969]
    """
    boundary = boundary_of(read_looks(looks), efficacy, alpha)
    return summarise(boundary_table(boundary), "Stopping boundaries", [describe_boundary(boundary)])


def boundary_of(schedule: Schedule, efficacy: Any, alpha: Any) -> Boundary:
    """Check the settings of a boundary."""
    efficacy = read_efficacy(efficacy)
    return Boundary(
        schedule.times, efficacy, check_number(alpha, "alpha", 0, 1 if efficacy is None else 0.5)
    )


def boundary_table(boundary: Boundary) -> pd.DataFrame:
    """A row for each stage."""
    columns = {
        "fraction": boundary.times,
        "critical_value": boundary.critical,
        "nominal_pvalue": ndtr(-boundary.critical),
        "cumulative_alpha": np.exp(boundary.log_spent()),
        "weight": np.sqrt(boundary.fractions),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(boundary.times) + 1, name="stage"))


def describe_spending(boundary: Boundary, test: str, other: str | None) -> str:
    """How `test` spends its level. `other` names another rule that can stop the trial early."""
    if other is None or boundary.efficacy is not None:
        return describe_boundary(boundary)
    return (
        f"{test.capitalize()} can pass only at the last stage, at its one-sided level of "
        f"{boundary.alpha:g}. It does not pass in a trial that {other} stops before then."
    )


def describe_boundary(boundary: Boundary) -> str:
    """The spending, in a sentence."""
    level, shape = f"The one-sided level of {boundary.alpha:g}", boundary.efficacy
    if shape is None:
        return f"{level} is all kept for the end."
    function = (
        f"Lan and DeMets' function of the {_NAMES[shape]} type"
        if isinstance(shape, str)
        else f"Hwang, Shih and DeCani's function with γ = {shape:g}"
    )
    return f"{level} is spent over the looks by {function}."
