"""Survival times and events inside `y`, and the score that stands for each subject's outcome."""

from typing import Any, NamedTuple

import numpy as np

from skenrich._data.columns import check_aligned, check_lengths, read_numbers
from skenrich._data.dates import is_date, is_duration, read_duration, read_durations
from skenrich._data.kinds import FIELD, HAZARDS, RESTRICTED_MEAN
from skenrich._data.problems import InsufficientDataError, is_quiet, listing, rows_of, warn
from skenrich._data.suspect_values import warn_of_censoring_flag, warn_of_codes
from skenrich._stats.life_table import weighted_scores
from skenrich._stats.pseudo_values import (
    continued_pseudo_values,
    final_survival,
    pseudo_values,
    short_follow_up,
)
from skenrich._stats.ties import TOLERANCE, merge_ties
from skenrich._typing import Array

SHORT_OF_HORIZON = "horizon beyond a stratum's follow-up"
# A later stage may enrol only a handful from a subgroup, and they may all be lost early.
_FEW = 10
# The most that may be unknown: of a stage's subjects, the share without an event if nobody has
# reached the horizon; and of an arm's restricted mean, the share of the horizon in any one cell.
_MOST_UNKNOWN = 0.1
_FLAG_NAMES = ("event", "events", "status", "cnsr", "censor", "censored")


class _ShortCell(NamedTuple):
    """One arm of one stage and subgroup, whose curve ends above zero before the horizon."""

    rows: Array
    arm_rows: Array  # that arm of that stage, in all subgroups
    description: str

    @property
    def is_small(self) -> bool:
        """Whether the cell has so few subjects that its short follow-up is never refused."""
        return len(self.rows) < _FEW

    @property
    def is_continued(self) -> bool:
        """Whether the cell's curve is continued with its arm's hazard. Otherwise the curve stays level."""
        return not self.is_small and len(self.rows) < len(self.arm_rows)


class EventTimes(NamedTuple):
    """Each subject's time from entry, and whether it ended in an event or was censored.

    A time is NaN if nothing is known of the subject. The `horizon` is that of a restricted mean survival
    time (RMST), and is infinite for hazard ratios.
    """

    time: Array
    event: Array
    horizon: float = np.inf

    @property
    def kind(self) -> str:
        """The kind of outcome: hazards, or a restricted mean if the horizon is finite."""
        return HAZARDS if np.isinf(self.horizon) else RESTRICTED_MEAN

    def take(self, rows: Array) -> "EventTimes":
        """Return the times and events of the subjects in `rows`."""
        return EventTimes(self.time[rows], self.event[rows], self.horizon)

    def scores(self, treatment: Array, stage: Array, groups: Array | None) -> Array:
        """Return one score for each subject, or NaN where the time is unknown.

        For hazards, these are log-rank scores weighted for censoring. For a restricted mean, they are
        jackknife pseudo-values within each stage, arm and group. No stage's scores depend on another's.
        """
        scores = np.full(len(stage), np.nan)
        is_known = ~np.isnan(self.time)
        if not is_known.any():
            return scores
        if self.kind == RESTRICTED_MEAN:
            time, event, _ = self.take(is_known)
            cell = _cells(treatment, stage, groups)[is_known]
            scores[is_known] = pseudo_values(time, event, cell, self.horizon)
            for short in self._short_cells(treatment, stage, groups):
                if short.is_continued:
                    time, event, _ = self.take(short.arm_rows)
                    is_member = np.isin(short.arm_rows, short.rows)
                    scores[short.rows] = continued_pseudo_values(
                        time, event, is_member, self.horizon
                    )
            return scores
        for number in np.bincount(stage[is_known]).nonzero()[0]:
            rows = np.flatnonzero(is_known & (stage == number))
            scores[rows] = weighted_scores(self.time[rows], self.event[rows], treatment[rows])
        return scores

    def require_horizon(self, treatment: Array, stage: Array, groups: Array | None) -> None:
        """Raise if too little is known of a restricted mean, and warn if a curve is extended."""
        cells = self._short_cells(treatment, stage, groups)
        for cell in cells:
            if not cell.is_small:
                self._require_little_unknown(cell, stage)
        # The cells are in order of size, and the largest of each kind stands for the rest.
        continued = [cell for cell in cells if cell.is_continued]
        level = [cell for cell in cells if not cell.is_continued]
        if continued:
            warn(
                f"{continued[0].description} Their curve is continued with the hazard of that "
                "whole arm. If the subgroup's own hazard differs, its restricted mean is biased, "
                "and a test may reject too often."
            )
        if level:
            warn(
                f"{level[0].description} Their curve is taken to stay level from there. That "
                "overstates their restricted mean, so a test may reject too often, above all if "
                "one arm has more drop-out than the other."
            )

    def describe_shortfall(
        self, treatment: Array, stage: Array, groups: Array | None
    ) -> str | None:
        """Describe the largest cell whose follow-up ends before the horizon; None if all such are small."""
        cells = self._short_cells(treatment, stage, groups)
        return next((cell.description for cell in cells if not cell.is_small), None)

    def _require_little_unknown(self, cell: _ShortCell, stage: Array) -> None:
        """Raise if a short cell leaves too much unknown of its stage's curve or its arm's restricted mean."""
        time, event, _ = self.take((stage == stage[cell.rows[0]]) & ~np.isnan(self.time))
        is_followed = time.max() >= self.horizon * (1 - TOLERANCE)
        if not is_followed and final_survival(time, event) > _MOST_UNKNOWN:
            raise InsufficientDataError(
                f"{cell.description} Follow that stage for longer, or use a shorter horizon.",
                SHORT_OF_HORIZON,
            )
        time, event, _ = self.take(cell.rows)
        share = len(cell.rows) / len(cell.arm_rows)
        unknown = share * final_survival(time, event) * (1 - time.max() / self.horizon)
        if unknown > _MOST_UNKNOWN:
            raise InsufficientDataError(
                f"{cell.description} That leaves the arm's restricted mean unknown by up to "
                f"{unknown:.0%} of the horizon. Follow those subjects for longer if they are not "
                "lost; otherwise use a shorter horizon, or compare hazards.",
                SHORT_OF_HORIZON,
            )

    def _short_cells(
        self, treatment: Array, stage: Array, groups: Array | None
    ) -> list[_ShortCell]:
        """Return the cells whose curves end above zero before the horizon, the largest first."""
        known = np.flatnonzero(~np.isnan(self.time))
        if self.kind == HAZARDS or not len(known):
            return []
        cell = _cells(treatment, stage, groups)[known]
        arm = _cells(treatment, stage, None)[known]
        ends = short_follow_up(self.time[known], self.event[known], cell, self.horizon)
        found = []
        for code in np.flatnonzero(~np.isnan(ends)):
            rows = known[cell == code]
            description = (
                f"horizon={self.horizon:g} is beyond the follow-up of Stage {stage[rows[0]]}'s "
                f"{'treated' if treatment[rows[0]] else 'control'} arm"
                f"{'' if groups is None else ' in one subgroup'}, which ends at {ends[code]:g} "
                f"({len(rows):,} subjects)."
            )
            found.append(_ShortCell(rows, known[arm == arm[cell == code][0]], description))
        return sorted(found, key=lambda short: -len(short.rows))


def _cells(treatment: Array, stage: Array, groups: Array | None) -> Array:
    """Return a code for each subject's combination of stage, arm and group."""
    cell = 2 * stage.astype(int) + treatment
    return cell if groups is None else np.asarray(cell + groups * (cell.max() + 1))


def read_event_times(time: Any, event: Any, horizon: Any) -> EventTimes:
    """Check and return a user's times, event flags and horizon. Durations become days."""
    check_aligned(outcome=time, event=event)
    warn_of_censoring_flag(event)
    end = np.inf if horizon is None else read_horizon(horizon, time)
    times = read_durations(time, "The time")
    flags = read_numbers(event, "event")
    check_lengths(outcome=times, event=flags)
    if (times < 0).any():
        raise ValueError(
            f"With event=, the outcome is the time from entry to the event or to censoring, and must "
            f"be 0 or more. It is {listing(times[times < 0])} in {rows_of(times < 0)}. Give the times "
            "themselves, and not scores."
        )
    is_known = ~np.isnan(times)
    is_bad = (flags != 0) & (flags != 1) & (is_known | ~np.isnan(flags))
    if is_bad.any():
        raise ValueError(
            f"event must be 1 (or True) for an event and 0 if censored, but has "
            f"{listing(np.unique(flags[is_bad]))} in {rows_of(is_bad)}."
        )
    is_undated = ~is_known & (flags == 1)
    if is_undated.any():
        raise ValueError(
            f"{is_undated.sum():,} events have no time, in {rows_of(is_undated)}. Leaving out a known "
            "event biases the effect: give its time, or the one that the protocol imputes."
        )
    if not is_quiet() and is_known.any():
        warn_of_codes(times, "the time")
    return EventTimes(tie_times(times, end), flags == 1, end)


def read_horizon(horizon: Any, time: Any) -> float:
    """Return the horizon as a number, in the unit that `time` is read in."""
    number = read_duration(horizon, "horizon")
    # Dates are refused later, with their own remedy.
    if is_duration(horizon) and not is_duration(time) and not is_date(time):
        raise TypeError(
            "horizon is a duration, but time holds plain numbers, whose unit is unknown. Give "
            "horizon as a number in that unit, or time as durations."
        )
    return number


def tie_times(time: Array, horizon: float) -> Array:
    """Return the times, tying any that differ only by rounding from each other or from a finite horizon."""
    if np.isinf(horizon):
        return merge_ties(time)
    merged = merge_ties(np.append(time, horizon))
    return np.where(merged[:-1] == merged[-1], horizon, merged[:-1])


def holds_events(y: Any, names: Any) -> bool:
    """Say whether the table `y`, with the columns `names`, is survival data, and warn if in doubt."""
    if FIELD in names:
        return False
    if "event" not in names:
        _warn_of_other_flags(names)
        return False
    if "horizon" in names or "outcome" not in names:
        return "outcome" in names or "time" in names
    doubt = _doubt_of_times(y, names)
    if doubt is not None:
        warn(
            f"y has a column 'event', but {doubt}. So it is read as a plain outcome, and the events "
            "take no part. For survival, use trial_outcomes(time, treatment, event=event); "
            "otherwise leave that column out."
        )
    return doubt is None


def _warn_of_other_flags(names: Any) -> None:
    flags = [name for name in names if str(name).casefold() in _FLAG_NAMES]
    if flags:
        warn(
            f"y has a column {listing(flags)}, which takes no part: its outcome is read as it is, with "
            "nobody censored. For survival, use trial_outcomes(time, treatment, event=event)."
        )


def _doubt_of_times(y: Any, names: Any) -> str | None:
    """Return why a table with a column "event" does not look like survival data, or None if it does."""
    outcome = read_durations(y["outcome"], "outcome")
    try:
        flags = read_numbers(y["event"], "event")
        time = read_durations(y["time"], "time") if "time" in names else outcome
    except (TypeError, ValueError):
        return "it does not hold 0 and 1 beside times"
    if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
        return "it does not hold 0 and 1"
    if not np.array_equal(time, outcome, equal_nan=True):
        return "its outcome is not its column 'time'"
    if (outcome < 0).any() or np.isin(outcome[~np.isnan(outcome)], (0, 1)).all():
        return "its outcome does not look like times"
    return None


def horizon_of(y: Any, names: Any) -> float | None:
    """Return the horizon that all the rows of `y` share, or None if they have none."""
    if "horizon" not in names:
        return None
    horizons = np.unique(read_durations(y["horizon"], "horizon"))
    if len(horizons) > 1:
        found = listing(None if np.isnan(x) else x for x in horizons)
        raise ValueError(f"The rows of y have different horizons: {found}. Give them all the same.")
    return None if np.isnan(horizons).all() else float(horizons[0])
