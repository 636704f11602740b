"""Non-binding futility bounds, by beta spending."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from skenrich._stats.boundaries import Boundary
from skenrich._stats.crossing import Running
from skenrich._stats.spending import log_increments
from skenrich._typing import Array

# Every trial that is still running exceeds this z.
_FLOOR = -39.0


class BetaSpending(NamedTuple):
    """A beta spending function, and the design that has this `power` if its futility bounds are obeyed."""

    shape: str | float
    power: float
    drift: float  # the mean of the final z under the alternative
    inflation: float  # the maximum sample size, over that of a trial with no interim analysis


class Futility(NamedTuple):
    """Futility bounds: the least z with which a trial goes on at each look, without the end.

    `spending` is None if the user listed the bounds.
    """

    bounds: tuple[float, ...]
    spending: BetaSpending | None = None


def spend_beta(boundary: Boundary, shape: str | float, power: float) -> Futility:
    """Return the futility bounds that spend the type II error, 1 − `power`, by this `shape`.

    The drift is the one at which they meet the efficacy boundary at the end. That boundary ignores them,
    so they are non-binding.
    """
    beta = 1 - power
    increments = log_increments(shape, np.array(boundary.times), beta)

    def excess(drift: float) -> float:
        return _follow(boundary, increments, drift)[1] - beta

    # No test at this level needs less drift than the one with no look (Neyman and Pearson).
    fixed_drift = float(ndtri(power) - ndtri(boundary.alpha))
    enough = fixed_drift + 1
    while excess(enough) > 0:
        enough += 1
    drift = float(brentq(excess, fixed_drift - 0.01, enough, xtol=1e-12))
    bounds, _ = _follow(boundary, increments, drift)
    spending = BetaSpending(shape, power, drift, inflation=(drift / fixed_drift) ** 2)
    return Futility(tuple(bounds[:-1].tolist()), spending)


def _follow(boundary: Boundary, increments: Array, drift: float) -> tuple[Array, float]:
    """Return the futility bound at each look and the end, and the type II error, at this `drift`.

    `increments` is the log of the beta that each look spends. The recursion follows the shortfall, drift
    √t − z. The shortfall has the null distribution, and exceeds a bound when z is futile, so beta is
    spent on it just as alpha is on z. At too large a drift the two boundaries meet early, and less than
    beta is spent.
    """
    times = boundary.times
    bounds = boundary.critical.copy()
    running = Running.at_start()
    spent = 0.0
    for look, time in enumerate(times):
        mean = drift * np.sqrt(time)
        lower = max(mean - boundary.critical[look], _FLOOR)
        log_not_passing = float(running.crossing(lower, time))
        if look + 1 == len(times) or log_not_passing < increments[look] + 1e-9:
            break
        upper = running.find_bound(increments[look], time, lower)
        bounds[look] = mean - upper
        spent += np.exp(increments[look])
        running = running.advance(lower, upper, time, times[look + 1])
    return bounds, float(spent + np.exp(log_not_passing))
