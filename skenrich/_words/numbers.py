"""Numbers with the digits that a reader needs. What is not known is left blank."""

import math
from typing import Any

import numpy as np


def number(value: float, digits: int = 3) -> str:
    """Return so many significant digits, with no exponent unless the value is tiny."""
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    places = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return f"{value:,.{places}f}" if places < digits + 5 else f"{value:.{digits - 1}e}"


def exact(value: float) -> str:
    """Enough digits to compute from."""
    return number(value, 5)


def count(value: float) -> str:
    """A whole number."""
    return "" if np.isnan(value) else f"{value:,.0f}"


def percent(share: float, places: int = 0) -> str:
    """A share. It shows 0% or 100% only if it is exactly that."""
    step = 10**-places / 100
    if 0 < share < step / 2 or 1 - step / 2 < share < 1 - 1e-12:
        return f"under {step:.{places}%}" if share < 0.5 else f"over {1 - step:.{places}%}"
    return "" if np.isnan(share) else f"{share:.{places}%}"


def chance(value: float) -> str:
    """A forecast, which is never quite certain."""
    return percent(float(np.clip(value, 1e-9, 1 - 1e-9)))


def pvalue(value: float) -> str:
    """Three digits, down to one in ten thousand."""
    return "below 0.0001" if value < 1e-4 else number(value)


def interval(lower: float, upper: float, width: float | None = None) -> str:
    """Both limits to the decimal place that a `width` calls for; by default their own."""
    if np.isnan(lower) or np.isnan(upper):
        return ""
    if np.isinf(upper):
        return "none"
    return " to ".join(
        rounded(x, upper - lower if width is None else width) for x in (lower, upper)
    )


def rounded(value: float, width: float) -> str:
    """A number to the place at which an interval or a spread of this width has about two digits."""
    if not 1e-6 < width < np.inf or np.isnan(value):
        return number(value)
    return f"{value:z,.{max(1 - math.floor(math.log10(width / 2)), 0)}f}"


def typical(widths: Any) -> float:
    """One width for a whole column, so that its decimal points line up."""
    finite = np.asarray(widths, float)[np.isfinite(widths)]
    return float(np.median(finite)) if len(finite) else np.nan


def with_error(value: float, error: float, scale: float = 1, unit: str = "") -> str:
    """A simulated figure, to the first digit of its Monte Carlo error."""
    if np.isnan(value):
        return ""
    if unit and abs(value) < 1e-12:  # a share this small is rounding
        return f"0{unit}"
    if not error > 1e-9 * abs(value):
        return (count if (scale * value) % 1 == 0 else number)(scale * value) + unit
    places = max(-math.floor(math.log10(scale * max(error, 1e-3 * abs(value)))), 0)
    error = max(error, 10.0**-places / scale)
    return f"{scale * value:z,.{places}f}{unit} +/- {scale * error:,.{places}f}"
