"""Dates as day numbers, the days that a dated observation covers, and the calendar of a run."""

import datetime
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
CALENDAR_PERIODS = {"week": "W-SUN", "mmwr": "W-SAT", "month": "M"}
"""pandas names a week by its last day: calendar weeks end on Sunday, and MMWR weeks on Saturday."""
CALENDAR_PERIODS |= {f"week ending {day}": f"W-{day[:3].upper()}" for day in WEEKDAYS}

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)


def is_date(value: Any) -> bool:
    """Whether `value` is meant as a date, as opposed to a step."""
    return isinstance(value, str | datetime.date | np.datetime64)


def looks_like_date(value: Any) -> bool:
    """Whether `value` is a date, where other text would be a name."""
    return bool(re.match(r"\d+[-/.]\d+[-/.]\d", value)) if isinstance(value, str) else is_date(value)


def day_of(value: Any, what: str) -> float:
    """One date, in days since 1970."""
    return float(to_days(parse([value], what))[0])


def parse(values: Any, what: str) -> pd.DatetimeIndex:
    """Dates, in their own time zone. Text must be ISO 8601, since 01/02/2024 is two different days."""
    values = list(values)
    dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601", errors="coerce")).tz_localize(None)
    for value, date in zip(values, dates, strict=True):
        if not is_date(value) or pd.isna(date):
            raise ValueError(f"{what} has {value!r} where a date is needed. Write dates as 2024-01-31.")
    return dates


def to_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Days since 1970-01-01, with the time of day as a fraction."""
    return np.array((dates - _EPOCH) / _DAY, float)


def from_days(days: Any) -> Any:
    """The inverse of `to_days`, to the minute, for one number or an array."""
    return _EPOCH + pd.to_timedelta(np.round(np.asarray(days) * 1440)[()], unit="min")


def spelled(day: float) -> str:
    """A day since 1970, for a message."""
    return f"{from_days(day):%Y-%m-%d}"


def week_ending(weekday: int) -> str:
    """The shortest name of the weeks that end on a day, where Monday is 0."""
    return next(name for name, code in CALENDAR_PERIODS.items() if code == f"W-{WEEKDAYS[weekday][:3].upper()}")


def calendar_window(days: np.ndarray, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of the week or month that holds each day."""
    periods = from_days(days).to_period(CALENDAR_PERIODS[period])
    return to_days(periods.start_time), to_days(periods.end_time.normalize())


START, STEP_DAYS = "_start_date", "_step_days"
"""The hidden parameters by which a process learns its run's calendar."""


@dataclass(frozen=True, eq=False)
class Calendar:
    """When the steps of some replicates fall.

    Attributes:
        starts: the day on which step 1 begins: (1,) for all replicates, or (replicates,).
        step_days: the days in a step.
    """

    starts: np.ndarray
    step_days: float

    def first_days(self, replicates: Any = None) -> np.ndarray:
        """The start day of each of some replicates, or else the earliest of all.

        Starts are rounded to whole days, unless a step is shorter than a day.
        """
        starts = self.starts.min() if replicates is None else self.starts[replicates % len(self.starts)]
        return np.round(starts) if self.step_days >= 1 else starts

    def step_of(self, day: Any, replicates: Any = None) -> Any:
        """The step in which a day begins."""
        return np.floor((day - self.first_days(replicates)) / self.step_days + 1e-6).astype(int) + 1

    def dates(self, times: Any, replicates: Any = None) -> Any:
        """The dates on which some steps begin."""
        return from_days(self.first_days(replicates) + (np.asarray(times) - 1) * self.step_days)

    def steps_late(self, replicates: np.ndarray) -> np.ndarray:
        """How many steps each of some replicates starts after the earliest of all."""
        return np.round((self.first_days(replicates) - self.first_days()) / self.step_days).astype(int)

    def aligned(self, values: np.ndarray, replicates: np.ndarray, *, flow: bool) -> np.ndarray:
        """Shift (replicates, times) values onto the time axis of the replicate that starts earliest.

        Before a replicate's own start, a flow is 0 and any other output has its first value.
        """
        if len(self.starts) == 1:
            return values
        own = np.arange(values.shape[1]) - self.steps_late(replicates)[:, None]
        moved = np.take_along_axis(values, own.clip(0), 1)
        return np.where(own < 0, 0, moved) if flow else moved


def step_length(step_days: Any) -> float:
    """The days in a step, checked."""
    if isinstance(step_days, bool) or not isinstance(step_days, numbers.Real) or not 0 < float(step_days) < math.inf:
        raise ValueError(f"step_days must be a positive number of days, not {step_days!r}.")
    return float(step_days)
