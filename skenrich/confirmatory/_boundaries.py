"""The table of stopping boundaries."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from skenrich._data.settings import check_number, read_boundary, read_efficacy, read_looks
from skenrich._data.stopping import is_listed, read_futility_bounds
from skenrich._plan.results import boundary_table
from skenrich._stats.boundaries import Boundary
from skenrich._stats.futility import Futility, spend_beta
from skenrich._summary import summarise
from skenrich._words.protocol import describe_boundary


def boundaries(
    looks: Sequence[float],
    *,
    efficacy: str | float | Sequence[float] | None = "obrien-fleming",
    alpha: float = 0.025,
    futility: str | float | Sequence[float | None] | None = None,
    power: float | None = None,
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
    futility : {"obrien-fleming", "pocock"}, float or sequence, optional
        A function that spends the type II error, 1 − `power`, named as for `efficacy`: a number is
        γ, and not a conditional power. Or a list of the least z at each look, without the end, with
        None or -inf for no stop. It is not binding, so the critical values do not change.
    power : float, optional
        The power, above 0.5, if the futility values are obeyed. A spending function for `futility`
        needs it, and it is refused otherwise.

    Returns
    -------
    DataFrame
        A row for each look and the end, by the stage that it closes: ``fraction``, the
        ``critical_value`` on the z scale (infinite where the trial cannot stop), its
        ``nominal_pvalue``, ``cumulative_alpha``, and the stage's inverse-normal ``weight``.
        With `futility`, also the ``futility_value``, below which the trial may stop; at the end it
        is the critical value. With `power`, the printed notes give the drift, which is the mean of
        the last z, and the inflation of the largest size over that of a trial with no look.

    Examples
    --------
    >>> from skenrich.confirmatory import boundaries
    >>> boundaries([0.5])["critical_value"].round(3).tolist()
    [2.963, 1.969]
    >>> boundaries([0.25, 0.5], efficacy=[0, 0.0125, 0.025])["critical_value"].round(3).tolist()
    [inf, 2.241, 2.125]
    >>> table = boundaries([0.5], futility="obrien-fleming", power=0.9)
    >>> table["futility_value"].round(3).tolist()
    [0.267, 1.969]
    """
    boundary = read_boundary(read_looks(looks), efficacy, alpha)
    rule = _plan_futility(futility, power, boundary)
    table = boundary_table(boundary, None if rule is None else rule.bounds)
    return summarise(table, "Stopping boundaries", [describe_boundary(boundary, rule)])


def _plan_futility(futility: Any, power: Any, boundary: Boundary) -> Futility | None:
    """Return the futility bounds, as listed or by beta spending, or None if there are none."""
    shape = None
    if not is_listed(futility):
        shape = read_efficacy(futility, "futility", "the least z at each look")
    if shape is not None:
        if power is None:
            raise ValueError(
                f"futility={futility!r} spends the type II error, so it needs power, such as 0.9. "
                "Here a number is Hwang-Shih-DeCani's gamma, and not a conditional power; bounds on z "
                "go in a list."
            )
        power = check_number(power, "power", max(0.5, boundary.alpha), 1)
        return spend_beta(boundary, shape, power)
    if power is not None:
        raise ValueError(
            'power has no meaning unless futility is a spending function, such as "obrien-fleming"; '
            "leave it at None."
        )
    if futility is None:
        return None
    return Futility(read_futility_bounds(futility, boundary))
