"""Validation of settings, and conversion of `random_state` to seeds."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from skenrich._data.problems import listing
from skenrich._data.stopping import is_listed, read_listed_alpha
from skenrich._stats.boundaries import SPENDING, Boundary
from skenrich._stats.comparison import HAZARD_RATIO, SCALES, STATISTICS, Comparison
from skenrich._stats.populations import MAX_STAGES, Schedule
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


def fixed_seed(random_state: Seed) -> Seed:
    """Return `random_state`, or 0 for None, so that an unseeded analysis is reproducible."""
    return 0 if random_state is None else random_state


def entropy(random_state: Seed) -> int:
    """Return a non-negative integer seed from any kind of `random_state`. None gives a fresh one."""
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


# The smallest share of the trial in one stage. Closer looks would leave a stage nearly empty.
_LEAST_STAGE = 0.005


def read_looks(looks: Any) -> Schedule:
    """Return the schedule for `looks`: the shares of the trial at the interim analyses, rising in (0, 1)."""
    if isinstance(looks, str | Mapping | set) or np.ndim(looks) != 1:
        raise TypeError(
            f"looks must be a list of shares of the trial, such as [0.25, 0.5, 0.75]; got {looks!r}."
        )
    times = tuple(check_number(x, "Each of looks (the end is not one)", 0, 1) for x in looks)
    if not 1 <= len(times) < MAX_STAGES:
        raise ValueError(
            f"looks must have 1 to {MAX_STAGES - 1} entries, for up to {MAX_STAGES} stages; got {len(times)}."
        )
    if np.diff([0, *times, 1]).min() < _LEAST_STAGE - 1e-12:
        raise ValueError(
            f"looks must be in increasing order, and leave each stage at least {_LEAST_STAGE:.1%} of "
            f"the trial; got {listing(times, MAX_STAGES)}."
        )
    return Schedule(times)


def read_efficacy(
    shape: Any,
    name: str = "efficacy",
    listed: str = "the cumulative alpha at each look and the end",
) -> str | float | None:
    """Check an alpha-spending setting: a function's name, Hwang-Shih-DeCani's gamma, or None.

    `name` and `listed` are for the error message: the setting's name, and what it holds when it is
    given as a list.
    """
    if shape is None:
        return None
    if isinstance(shape, str):
        return check_choice(shape, name, SPENDING)
    if not isinstance(shape, Real):
        raise TypeError(
            f"{name} must be the name of a spending function, a number for Hwang-Shih-DeCani's gamma, "
            f"a list of {listed}, or None; got {shape!r}."
        )
    return check_number(shape, f"{name}, as Hwang-Shih-DeCani's gamma,", -40, 10, "[]")


def read_comparison(scale: Any, margin: Any, statistic: Any, *, of_hazards: bool) -> Comparison:
    """Check the effect scale, the test statistic and the non-inferiority margin, as a `Comparison`.

    On a ratio scale the margin is stored as its log. One between 0 and 1 is refused there, because it
    could be misread.
    """
    comparison = Comparison(
        scale=check_choice(scale, "scale", list(SCALES)),
        statistic=check_choice(statistic, "statistic", STATISTICS),
    )
    if of_hazards:
        if scale == "odds_ratio":
            raise ValueError(
                'Times with events are compared by a hazard ratio, and not by scale="odds_ratio".'
            )
        comparison = Comparison(HAZARD_RATIO)  # its one test is a score test
    margin = check_number(margin, "margin, the size of the harm that is tolerated,", 0, closed="[)")
    if not comparison.is_ratio:
        return comparison._replace(margin=margin)
    if 0 < margin < 1 and of_hazards:
        raise ValueError(
            "For a hazard ratio, margin is the factor of harm that is tolerated, and is above 1: 1.3 "
            f"allows a ratio up to 1.3 if a longer time is better. Got {margin:g}."
        )
    if 0 < margin < 1:
        raise ValueError(
            f"With scale={scale!r}, margin is the factor of harm that is tolerated, and is above 1: 1.25 "
            f"allows a ratio up to 1.25 if lower is better, and down to 0.8 if higher is. Got {margin:g}."
        )
    return comparison._replace(margin=math.log(margin or 1))


def read_boundary(schedule: Schedule, efficacy: Any, alpha: Any) -> Boundary:
    """Return the efficacy boundary that spends the type I error `alpha` over the schedule's looks."""
    if is_listed(efficacy):
        alpha = check_number(alpha, "alpha", 0, 0.5)
        spending = read_listed_alpha(efficacy, schedule.n_stages, alpha)
        return Boundary(schedule.times, spending, alpha)
    efficacy = read_efficacy(efficacy)
    alpha = check_number(alpha, "alpha", 0, 1 if efficacy is None else 0.5)
    return Boundary(schedule.times, efficacy, alpha)


def require_one_look(schedule: Schedule, option: str, remedy: str) -> None:
    """Raise if the trial has several looks, for an `option` that supports only one."""
    if schedule.n_stages > 2:
        raise ValueError(
            f"{option} exists for one look only, and this trial has {len(schedule.looks)}. {remedy}"
        )


def read_levels(alpha: Any, confidence: Any) -> tuple[float, float]:
    """Return the checked significance level and confidence level, which by default is 1 − `alpha`."""
    alpha = check_number(alpha, "alpha", 0, 1)
    return alpha, 1 - alpha if confidence is None else check_number(confidence, "confidence", 0, 1)
