"""Checks on settings, and the seeds made from them."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skenrich._data.problems import listing
from skenrich._typing import Seed

# Far above real use, and listed in docs/inputs.md.
MAX_SUBJECTS = 10**9
MAX_DRAWN_SUBJECTS = 10**7
MAX_TRIALS = 10**8
MAX_BLOCK_SIZE = 10**6


def check_number(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, closed: str = "()"
) -> float:
    """Return a finite number in a range, whose ends are written as in `closed`, such as "[)"."""
    allowed = f"a number in {closed[0]}{low:g}, {high:g}{closed[1]}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}; got {value!r}.")
    number = float(value)
    above = number >= low if closed[0] == "[" else number > low
    below = number <= high if closed[1] == "]" else number < high
    if not (above and below and math.isfinite(number)):
        raise ValueError(f"{name} must be {allowed}; got {number!r}.")
    return number


def check_count(value: Any, name: str, low: int = 1, high: int = MAX_SUBJECTS) -> int:
    """Return a whole number from `low` to `high`; 600.0 is one."""
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be a whole number of at least {low}; got {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value}.")
    if int(value) > high:
        raise ValueError(f"{name} is over the limit of {high:,}; got {int(value):,}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return one of the named options."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")
    return value


def check_flag(value: Any, name: str) -> bool:
    """Return True or False; the string "False" is neither."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def refuse_settings(owner: Any, defaults: dict[str, Any], context: str) -> None:
    """Raise if a setting that has no meaning in this context has left its default."""
    for name, default in defaults.items():
        value = getattr(owner, name)
        if value is not default and not (isinstance(value, str | Real) and value == default):
            raise ValueError(f"{name} has no meaning {context}; leave it at {default!r}.")


def entropy(random_state: Seed) -> int:
    """One non-negative integer from any kind of `random_state`; fresh for None."""
    if random_state is None:
        return int.from_bytes(np.random.default_rng().bytes(16))
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16))
    if isinstance(random_state, bool) or not isinstance(random_state, Integral):
        raise TypeError(
            "random_state must be None, a whole number, a Generator or a RandomState; "
            f"got a {type(random_state).__name__}."
        )
    if random_state < 0:
        raise ValueError("random_state must not be negative.")
    return int(random_state)
