"""The table of stopping boundaries."""

from collections.abc import Sequence

import pandas as pd

from skenrich._data.settings import read_boundary, read_looks
from skenrich._plan.results import boundary_table
from skenrich._summary import summarise
from skenrich._words.protocol import describe_boundary


def boundaries(
    looks: Sequence[float],
    *,
    efficacy: str | float | Sequence[float] | None = "obrien-fleming",
    alpha: float = 0.025,
) -> pd.DataFrame:
    """The critical values of a one-sided group-sequential test, by alpha spending.

    Parameters
    ----------
    looks : sequence of float
        The planned shares of all subjects at each look, without the end.
    efficacy : {"obrien-fleming", "pocock"}, float, sequence or None, default="obrien-fleming"
        Lan and DeMets' spending function of that type; a number for Hwang, Shih and DeCani's γ; a
        list of the cumulative alpha at each look and the end; or None, to keep all of `alpha` for
        the end. A list must end at `alpha`, and leave some of it for the end. A look that repeats
        the value before it, or a first look with 0, spends nothing and has no stop.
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
    >>> boundaries([0.25, 0.5], efficacy=[0, 0.0125, 0.025])["critical_value"].round(3).tolist()
    [inf, 2.241, 2.125]
    """
    boundary = read_boundary(read_looks(looks), efficacy, alpha)
    return summarise(boundary_table(boundary), "Stopping boundaries", [describe_boundary(boundary)])
