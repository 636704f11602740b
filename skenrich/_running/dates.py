"""A trial's dates. They are calendar days, or else numbers on one clock of the user's."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.date_columns import read_dates
from skenrich._data.dates import as_time_column, is_date, is_duration
from skenrich._data.problems import listing
from skenrich._typing import Array

_EPOCH = pd.Timestamp("1970-01-01")
# A number such as 20270301 is a date that was read as one.
_WRITTEN_AS_DIGITS = (19_000_101, 21_000_101)


class Clock(NamedTuple):
    """Dates are held as days since 1970. A time of day is dropped, so that an event on its day counts."""

    has_dates: bool

    @classmethod
    def of(cls, values: Any) -> "Clock":
        """That of the first dates that a trial is given."""
        return cls(is_date(values))

    def read(self, values: Any, name: str) -> Array:
        """A column, with NaN where it is blank."""
        column = pd.Series(as_time_column(values, name))
        is_given = np.array(column.notna() & ~column.isin(["", " "]))
        days = np.full(len(column), np.nan)
        given = column[is_given]
        if not len(given):
            return days
        if is_duration(given) or is_date(given) != self.has_dates:
            wanted = "dates" if self.has_dates else "numbers on the clock of the entries"
            raise ValueError(
                f"{name} must hold {wanted}, and not the time since entry; it has {listing(given, 3)}."
            )
        if self.has_dates:
            codes, distinct = pd.factorize(given)
            days[is_given] = (
                read_dates(distinct, name).local.normalize() - _EPOCH
            ).days.to_numpy()[codes]
        else:
            days[is_given] = read_numbers(given, name)
            if ((days > _WRITTEN_AS_DIGITS[0]) & (days < _WRITTEN_AS_DIGITS[1])).any():
                raise ValueError(
                    f"{name} has {listing(given, 1)}. Write a date as text, such as '2027-03-01'."
                )
        return days

    def read_one(self, value: Any, name: str) -> float:
        """A single date."""
        if np.ndim(value):
            raise TypeError(f"{name} must be one date; got a {type(value).__name__}.")
        (day,) = self.read([value], name)
        if np.isnan(day):
            raise ValueError(f"{name} is missing.")
        return float(day)

    def show(self, day: float) -> Any:
        """As a user would write it."""
        return (_EPOCH + pd.Timedelta(days=day)).date().isoformat() if self.has_dates else day
