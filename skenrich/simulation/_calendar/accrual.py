"""How fast candidates come, and how long their outcomes take."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.problems import listing, warn
from skenrich._data.settings import check_count, check_number
from skenrich._typing import Array
from skenrich.simulation._calendar.timeline import Calendar
from skenrich.simulation._scenarios.model import TrueModel, describe
from skenrich.simulation._scenarios.survival import SurvivalModel

# Candidates in a unit of time, where a stage is to enter all at once.
_AT_ONCE = 1e8


class Accrual:
    """Put a simulated trial on a calendar.

    Candidates arrive at random, so a design that declines some takes longer to fill. Enrolment goes
    on while outcomes are pending, and a look sees only what is known by then. Use one unit of time
    throughout, the same as a survival scenario's.

    Parameters
    ----------
    rate : float or dict
        Candidates per unit of time. A dict, or a list of pairs, gives the rate from each time on,
        starting at 0: ``{0: 10, 6: 30}``. A rate may be zero.
    delay : float, default=0.0
        The wait from entry to the outcome. Not for survival.
    follow_up : float, optional
        Survival only. The longest that any subject is followed.
    dropout : float, default=0.0
        The rate of loss per unit of time, whatever the arm: 0.01 loses about 1% in each unit. A
        subject who is lost is censored, or has no outcome.
    events : int, float or list of int, optional
        Log-rank scenarios only. The events of the final analysis: a count, or below 1 a share of
        the subjects. Each stage is followed until it has its part of them, in proportion to its
        size, which no look can change. A list also sets the looks: it has the trial's total at
        each, and then the final count. Otherwise a look comes when its stage is full. To follow
        everyone to the end, leave it out; 1.0 is refused.

    Notes
    -----
    A look comes when its stage is full or, with a list of `events`, at that count. The stage is
    then whoever has entered, so set `stage1_fraction` near `enrolled_at_look_1` over N: it fixes
    the weights. A plan that most trials cannot keep is an error, which says why.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import Accrual, SubgroupScenario, simulate
    >>> design, scenario = KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4])
    >>> result = simulate(design, scenario, n_subjects=400, n_trials=200, accrual=Accrual(20, delay=3))
    >>> bool(result.trials["duration"].mean() > 400 / 20 + 3)
    True
    """

    def __init__(
        self,
        rate: Any,
        *,
        delay: float = 0.0,
        follow_up: float | None = None,
        dropout: float = 0.0,
        events: Any = None,
    ) -> None:
        look_events, final = _read_events(events)
        self._calendar = Calendar(
            *_read_rates(rate),
            check_number(delay, "delay", 0, closed="[)"),
            np.inf if follow_up is None else check_number(follow_up, "follow_up", 0),
            check_number(dropout, "dropout", 0, closed="[)"),
            look_events,
            final,
        )
        given = {"delay": delay, "follow_up": follow_up, "dropout": dropout, "events": events}
        self._description = describe(
            rate=rate, **{name: x for name, x in given.items() if np.any(x)}
        )

    def __repr__(self) -> str:
        return f"Accrual({self._description.code})"


def ending_by(accrual: Any, event_share: float | None) -> Accrual:
    """Return a copy of the accrual in which a stage's follow-up ends once `event_share` have had events.

    If `accrual` is None, each stage enters at once, and its look waits for the end of its follow-up.
    """
    if accrual is None:
        accrual = Accrual(_AT_ONCE)
        accrual._calendar = accrual._calendar._replace(waits=True)
    calendar = _checked(accrual)
    if calendar.events is not None:
        raise ValueError(
            "The protocol states the events, and looks when a stage is full. Leave Accrual's events out."
        )
    ending: Accrual = copy.copy(accrual)
    ending._calendar = calendar._replace(events=event_share)
    return ending


def _checked(accrual: Any) -> Calendar:
    if not isinstance(accrual, Accrual):
        raise TypeError(f"accrual must be an Accrual; got {type(accrual).__name__}.")
    return accrual._calendar


def _read_rates(rate: Any) -> tuple[Array, Array]:
    """Return the start of each period of accrual, and the rate of candidates in it."""
    pairs: Any = (
        list(rate.items())
        if isinstance(rate, Mapping | pd.Series)
        else rate
        if np.iterable(rate)
        else [(0, rate)]
    )
    if isinstance(rate, str) or not len(pairs) or any(np.shape(pair) != (2,) for pair in pairs):
        raise TypeError(
            "rate must be a number, or a dict of the rate from each time on, such as "
            f"{{0: 10, 6: 30}}; got {rate!r}."
        )
    starts, rates = np.array(
        [
            [
                check_number(a, "Each time in rate", 0, closed="[)"),
                check_number(b, "rate", 0, closed="[)"),
            ]
            for a, b in pairs
        ]
    ).T
    if starts[0] or (np.diff(starts) <= 0).any():
        raise ValueError(f"The times in rate must start at 0 and increase; got {listing(starts)}.")
    if not rates.any():
        raise ValueError("rate is zero throughout, so no candidate would ever come.")
    return starts, rates


def _read_events(events: Any) -> tuple[tuple[int, ...], float | None]:
    """Return the event counts at the looks, and the count or the share of events at the final analysis."""
    if events is None:
        return (), None
    given = list(events) if np.ndim(events) else [events]
    if not given:
        raise TypeError("events must be a whole number, a share, or a list of counts; it is empty.")
    if len(given) == 1 and isinstance(given[0], float | np.floating) and given[0] == 1:
        raise ValueError(
            "events=1.0 could be one event or every subject. A share must be below 1; to follow "
            "every subject to their event or their loss, leave events out."
        )
    if not np.ndim(events) and isinstance(events, float | np.floating) and 0 < events < 1:
        return (), float(events)
    counts = [check_count(count, "events, unless it is one share below 1,") for count in given]
    if (np.diff(counts) <= 0).any():
        raise ValueError(
            f"events must increase from look to look, and to the end; got {listing(counts)}."
        )
    if counts == [1]:
        warn(
            "events=1 is a count of one event, and not a share. To follow every subject to their "
            "event or their loss, leave events out."
        )
    return tuple(counts[:-1]), counts[-1]


def calendar_of(accrual: Any, model: TrueModel, sizes: Sequence[int]) -> Calendar | None:
    """Return a study's calendar, after checking it against the model and the stage sizes.

    Without an accrual the calendar is None, and every outcome is known at once.
    """
    if accrual is None:
        return None
    calendar = _checked(accrual)
    n_subjects = sum(sizes)
    if calendar.supply < n_subjects:
        raise ValueError(
            f"Accrual ends after about {calendar.supply:,.0f} candidates, too few for "
            f"n_subjects={n_subjects:,}. End with a rate above zero."
        )
    if not isinstance(model, SurvivalModel):
        if calendar.events is not None or calendar.follow_up < np.inf:
            raise ValueError(
                "follow_up and events are for a SurvivalScenario. For another outcome, give its delay."
            )
        if calendar.dropout and not calendar.delay:
            raise ValueError(
                "dropout is a rate over time, so with no delay nobody could drop out. Give the delay."
            )
        return calendar
    if calendar.delay:
        raise ValueError(
            "delay has no meaning for a SurvivalScenario, whose events set their own time. Use "
            "follow_up or events."
        )
    if model.horizon < np.inf:
        if calendar.events is not None or calendar.follow_up < model.horizon:
            raise ValueError(
                f"A restricted mean needs every stage followed to horizon={model.horizon:g}, so it "
                "takes no events and no shorter follow_up. Use horizon=None."
            )
        return calendar._replace(follow_up=model.horizon)
    if calendar.events is not None and calendar.events > n_subjects:
        raise ValueError(
            f"n_subjects={n_subjects:,} cannot have events={calendar.events:,}. In a search for the "
            "size, give events as a share."
        )
    if len(calendar.look_events) not in (0, len(sizes) - 1):
        raise ValueError(
            f"events has {len(calendar.look_events) + 1} counts, but the design has {len(sizes)} "
            "stages. Give one for each look and one for the end."
        )
    return calendar
