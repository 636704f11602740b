"""Checks on stopping rules that are given as a list, with a value for each look."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from skenrich._data.problems import listing
from skenrich._stats.boundaries import Boundary
from skenrich._stats.populations import MAX_STAGES
from skenrich._stats.spending import ListedSpending
from skenrich._typing import Array

# The relative tolerance for a value that was copied, rounded, from another program's output.
_ROUNDING = 1e-6


def is_listed(setting: Any) -> bool:
    """Return whether a setting is a list, tuple, array or Series, and not a name or one number."""
    if isinstance(setting, str | bytes):
        return False
    return isinstance(setting, Sequence) or getattr(setting, "ndim", 0) > 0


def read_listed_alpha(efficacy: Any, n_stages: int, alpha: float) -> ListedSpending:
    """Return the spending function for a list of the cumulative alpha at each look and at the end.

    The list must end at `alpha`. It is stored as shares of `alpha`.
    """
    spent = _read_numbers(_read_entries(efficacy, "efficacy"), "efficacy")
    got = f"Got [{listing(spent, MAX_STAGES)}]."
    if len(spent) != n_stages:
        raise ValueError(
            "efficacy must list the cumulative alpha at each look and at the end, which counts "
            f"too: {n_stages} values for this trial, not {len(spent)}. {got}"
        )
    _check_chances(spent, got)
    _check_accumulation(spent, alpha, got)
    shares = spent / alpha
    shares[-1] = 1.0
    if spent[-2] == spent[-1] or shares[-2] > 1 - _ROUNDING:
        raise ValueError(
            "efficacy leaves no alpha for the end, so the last stage could never pass. Keep some "
            f"for it, or plan the trial to end at the last look that spends any. {got}"
        )
    return ListedSpending(tuple(shares.tolist()))


def _check_chances(spent: Array, got: str) -> None:
    """Raise unless every value of `spent` is a probability."""
    if np.isnan(spent).any():
        raise ValueError(
            "efficacy must not hold NaN. A look that spends nothing repeats the value before it, "
            f"or has 0 if it is the first. {got}"
        )
    if np.abs(spent).max() > 1:
        raise ValueError(
            "efficacy looks like z bounds or percentages, but must list the cumulative alpha, such "
            f"as [0.0125, 0.025]. {got}"
        )
    if spent.min() < 0:
        raise ValueError(f"efficacy lists the cumulative alpha, which cannot be negative. {got}")


def _check_accumulation(spent: Array, alpha: float, got: str) -> None:
    """Raise unless the cumulative alpha in `spent` never falls, and ends at `alpha`."""
    if spent.max() > alpha * (1 + _ROUNDING):
        raise ValueError(
            f"efficacy spends more than alpha={alpha:g}. It lists the cumulative one-sided alpha, "
            f"and must end at alpha. {got}"
        )
    ends_at_alpha = math.isclose(spent[-1], alpha, rel_tol=_ROUNDING)
    if not ends_at_alpha and math.isclose(spent.sum(), alpha, rel_tol=_ROUNDING):
        totals = ", ".join(f"{total:g}" for total in np.cumsum(spent))
        raise ValueError(
            f"efficacy adds up to alpha={alpha:g}, so it looks like increments. It must be "
            f"cumulative: if so, write [{totals}]. {got}"
        )
    if (np.diff(spent) < 0).any():
        raise ValueError(
            "efficacy lists the cumulative alpha, which cannot fall. A look that spends nothing "
            f"repeats the value before it. {got}"
        )
    if spent[-1] == 0:
        raise ValueError(f"efficacy spends nothing, but must end at alpha={alpha:g}. {got}")
    if not ends_at_alpha:
        raise ValueError(
            f"efficacy ends below alpha={alpha:g}. End it at {alpha:g} to use the whole level, or "
            f"set alpha={spent[-1]:.8g} to test at that one. It lists the cumulative alpha, not "
            f"each look's nominal p-value. {got}"
        )


def read_futility_bounds(futility: Any, boundary: Boundary) -> tuple[float, ...]:
    """Return the futility bound on z at each interim analysis, or -inf where a look has none."""
    entries = _read_entries(futility, "futility")
    bounds = _read_numbers([-math.inf if x is None else x for x in entries], "futility")
    got = f"Got [{listing(entries, MAX_STAGES)}]."
    critical = boundary.critical
    n_looks = len(critical) - 1
    if len(bounds) == n_looks + 1 and _is_end_value(bounds[-1], critical[-1]):
        bounds = bounds[:-1]
    if len(bounds) != n_looks:
        raise ValueError(
            f"futility must list the least z at each look, without the end: {n_looks} for this "
            f"trial, not {len(bounds)}. At the end, the critical value decides. {got}"
        )
    if np.isnan(bounds).any():
        raise ValueError(
            f"futility must not be NaN at a look. Use -inf or None for no stop there. {got}"
        )
    for look, bound in enumerate(bounds):
        if bound >= critical[look]:
            raise ValueError(
                f"futility must be below the efficacy boundary, but at look {look + 1} it is "
                f"{bound:g} and the critical value is {critical[look]:g}. {got}"
            )
    return tuple(bounds.tolist())


def _is_end_value(bound: float, last_critical: float) -> bool:
    """Return whether a last futility bound is only a placeholder: NaN, or the final critical value."""
    return math.isnan(bound) or math.isclose(bound, last_critical, rel_tol=_ROUNDING)


def _read_entries(setting: Any, name: str) -> list[Any]:
    if not is_listed(setting) or getattr(setting, "ndim", 1) != 1:
        raise TypeError(f"{name} must be a flat list of numbers; got {setting!r}.")
    return list(setting)


def _read_numbers(entries: list[Any], name: str) -> Array:
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, Real):
            raise TypeError(f"Each value of {name} must be a number; got {entry!r}.")
    return np.array(entries, dtype=float)
