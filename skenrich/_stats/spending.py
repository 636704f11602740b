"""Spending functions: how much of an error rate has been used by each look."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri

from skenrich._typing import Array


@dataclass(frozen=True)
class ListedSpending:
    """The cumulative share of the error rate at each look, then 1. It scales with that rate."""

    shares: tuple[float, ...]


# A function's name, Hwang, Shih and DeCani's γ, a list, or None to keep everything for the end.
Spending = str | float | ListedSpending | None


def log_cumulative(spending: Spending, times: Array, total: float) -> Array:
    """Return the log of the part of the error rate `total` that is spent by each of these `times`.

    For a total α at the time t, the functions are:

    - Lan and DeMets's O'Brien-Fleming type, 2 Φ(Φ⁻¹(α / 2) / √t);
    - their Pocock type, α log(1 + (e − 1) t);
    - Hwang, Shih and DeCani's, α (1 − exp(−γ t)) / (1 − exp(−γ)).
    """
    if spending == "obrien-fleming":
        return np.asarray(np.log(2) + log_ndtr(ndtri(total / 2) / np.sqrt(times)))
    if spending is None:
        return np.where(times < 1, -np.inf, np.log(total))
    if isinstance(spending, ListedSpending):
        return _log_part(total, np.array(spending.shares))
    shares = times
    if spending == "pocock":
        shares = np.log1p((np.e - 1) * times)
    elif spending != 0:
        gamma = float(spending)
        shares = np.expm1(-gamma * times) / np.expm1(-gamma)
    return np.asarray(np.log(total * shares))


def log_increments(spending: str | float | ListedSpending, times: Array, total: float) -> Array:
    """Return the log of the error rate that each look itself spends; -inf where a list gives it none."""
    if isinstance(spending, ListedSpending):
        return _log_part(total, np.diff(spending.shares, prepend=0))
    spent = log_cumulative(spending, times, total)
    before = np.append(-np.inf, spent[:-1])
    # A steep spending function can leave a late look less than rounding can tell from nothing.
    return np.asarray(spent + np.log(np.maximum(-np.expm1(before - spent), 1e-16)))


def _log_part(total: float, shares: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(total) + np.log(shares))
