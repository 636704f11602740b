"""Formatting numbers with the digits that a reader needs. NaN is left blank."""

import math
from typing import Any

import numpy as np


def number(value: float, digits: int = 3) -> str:
    """Format a value to `digits` significant digits, with no exponent unless it is tiny."""
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    places = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:,.{places}f}" if places < digits + 5 else f"{value:.{digits - 1}e}"


def exact(value: float) -> str:
    """Format a value to five significant digits, which is enough to recompute a result from."""
    return number(value, 5)


def count(value: float) -> str:
    """Format a value as a whole number, with thousands separators."""
    return "" if np.isnan(value) else f"{value:,.0f}"


def percent(share: float, places: int = 0) -> str:
    """Format a share as a percentage, which reads 0% or 100% only if it is exactly that."""
    step = 10**-places / 100
    if 0 < share < step / 2 or 1 - step / 2 < share < 1 - 1e-12:
        return f"under {step:.{places}%}" if share < 0.5 else f"over {1 - step:.{places}%}"
    return "" if np.isnan(share) else f"{share:.{places}%}"


def chance(value: float) -> str:
    """Format a forecast probability as a percentage that never reads 0% or 100%."""
    return percent(float(np.clip(value, 1e-9, 1 - 1e-9)))


def pvalue(value: float) -> str:
    """Format a p-value to three significant digits, or as "below 0.0001"."""
    return "below 0.0001" if value < 1e-4 else number(value)


def interval(lower: float, upper: float, width: float | None = None) -> str:
    """Format an interval to the decimal place that `width` calls for; by default, its own width."""
    if np.isnan(lower) or np.isnan(upper):
        return ""
    if np.isinf(upper):
        return "none"
    return " to ".join(
        rounded(x, upper - lower if width is None else width) for x in (lower, upper)
    )


def rounded(value: float, width: float) -> str:
    """Format a value to the decimal place at which half of `width` has two significant digits."""
    if not 1e-6 < width < np.inf or np.isnan(value):
        return number(value)
    return f"{value:z,.{max(1 - math.floor(math.log10(width / 2)), 0)}f}"


def typical(widths: Any) -> float:
    """Return the median finite width, to round a whole column by so that its decimal points line up."""
    finite = np.asarray(widths, float)[np.isfinite(widths)]
    return float(np.median(finite)) if len(finite) else np.nan


def with_error(value: float, error: float, scale: float = 1, unit: str = "") -> str:
    """Format a simulated value as "value +/- error", to the first digit of its Monte Carlo error."""
    if np.isnan(value):
        return ""
    if unit and abs(value) < 1e-12:  # a share this small is rounding
        return f"0{unit}"
    if not error > 1e-9 * abs(value):
        return (count if (scale * value) % 1 == 0 else number)(scale * value) + unit
    places = max(-math.floor(math.log10(scale * max(error, 1e-3 * abs(value)))), 0)
    error = max(error, 10.0**-places / scale)
    return f"{scale * value:z,.{places}f}{unit} +/- {scale * error:,.{places}f}"
