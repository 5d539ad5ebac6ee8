"""Dates as day numbers, weeks and months, and the one clock by which dates become steps.

The clock counts in whole numbers: a start is a day and a minute, and a step is a fraction of two whole numbers of days.
So the host and compiled code agree on the step of every date, however long the run.
"""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias, TypeVar

import jax
import numpy as np
import numpy.typing as npt
import pandas as pd

Date: TypeAlias = str | datetime.date | np.datetime64
Time: TypeAlias = int | Date
"""A step or a date."""

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
CALENDAR_PERIODS = {"week": "W-SUN", "mmwr": "W-SAT", "month": "M"}
"""pandas names a week by its last day: calendar weeks end on Sunday, and MMWR weeks on Saturday."""
CALENDAR_PERIODS |= {f"week ending {day}": f"W-{day[:3].upper()}" for day in WEEKDAYS}

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)
_MINUTES = 1440

_Integers = TypeVar("_Integers", np.ndarray, jax.Array)


def is_date(value: object) -> bool:
    """Whether `value` is meant as a date, as opposed to a step."""
    return isinstance(value, Date)


def looks_like_date(value: object) -> bool:
    """Whether `value` is a date, where other text would be a name."""
    return bool(re.match(r"\d+[-/.]\d+[-/.]\d", value)) if isinstance(value, str) else is_date(value)


def day_of(value: object, what: str) -> float:
    """One date, in days since 1970."""
    return float(to_days(parse([value], what))[0])


def parse(values: Iterable[object], what: str) -> pd.DatetimeIndex:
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


def from_days(days: npt.ArrayLike) -> pd.Timestamp | pd.DatetimeIndex:
    """The inverse of `to_days`, to the minute, for one number or an array."""
    return _EPOCH + pd.to_timedelta(np.round(np.asarray(days) * _MINUTES)[()], unit="min")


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


CLOCK = "_clock"
"""The hidden parameter by which a process learns its run's calendar, as `Calendar.clocks` gives it."""


def step_on(clock: _Integers, day: float) -> _Integers:
    """The step in which a day falls, by (..., 4) clocks. No number on the way needs more than 32 bits."""
    start_day, start_minute, days_in_cycle, steps_in_cycle = (clock[..., part] for part in range(4))
    whole, minute = divmod(round(day * _MINUTES), _MINUTES)
    days, minutes = whole - start_day + (minute - start_minute) // _MINUTES, (minute - start_minute) % _MINUTES
    return (days * steps_in_cycle + minutes * steps_in_cycle // _MINUTES) // days_in_cycle + 1


def day_on(clock: _Integers, step: _Integers) -> _Integers:
    """The day on which a step begins, with its fraction."""
    return clock[..., 0] + clock[..., 1] / _MINUTES + (step - 1) * (clock[..., 2] / clock[..., 3])


def in_steps(days: npt.ArrayLike, step_days: float) -> np.ndarray:
    """A stretch of days in steps, with their fraction. It is exactly whole where it should be."""
    length = _as_fraction(step_days)
    return np.round(np.asarray(days) * _MINUTES, 4) * length.denominator / (length.numerator * _MINUTES)


def _as_fraction(step_days: float) -> Fraction:
    return Fraction(float(step_days)).limit_denominator(max(10_000, round(1 / step_days)))


@dataclass(frozen=True, eq=False)
class Calendar:
    """When the steps of some replicates fall. Its methods take replicates from 0, or else go by the earliest start.

    Attributes:
        starts: the day on which step 1 begins: (1,) for all replicates, or (replicates,). A fitted start has a
            fraction, which a run rounds to a whole day, or to a minute if its steps are shorter than a day.
        step_days: the days in a step.
    """

    starts: np.ndarray
    step_days: float

    @property
    def staggered(self) -> bool:
        """Whether the replicates start on different dates."""
        return bool(np.ptp(self.first_days(self.each)))

    @property
    def each(self) -> np.ndarray:
        """A replicate for each start."""
        return np.arange(len(self.starts))

    def of(self, replicates: int) -> "Calendar":
        """The calendar of some replicates that go on from these ones in turn."""
        return self if len(self.starts) == 1 else Calendar(np.resize(self.starts, replicates), self.step_days)

    def first_days(self, replicates: npt.ArrayLike | None = None) -> np.ndarray:
        """The day on which step 1 begins."""
        starts = self.starts.min() if replicates is None else self.starts[np.asarray(replicates) % len(self.starts)]
        return np.round(starts) if self.step_days >= 1 else np.round(starts * _MINUTES) / _MINUTES

    def clocks(self, replicates: npt.ArrayLike | None = None) -> np.ndarray:
        """(..., 4) whole numbers: the day and the minute of the start, and some days with the steps that they hold."""
        start = np.divmod(np.round(self.first_days(replicates) * _MINUTES).astype(np.int64), _MINUTES)
        return np.stack(np.broadcast_arrays(*start, *_as_fraction(self.step_days).as_integer_ratio()), axis=-1)

    def step_of(self, day: float, replicates: npt.ArrayLike | None = None) -> np.ndarray:
        """The step in which a day falls."""
        return step_on(self.clocks(replicates), day)

    def elapsed(self, days: npt.ArrayLike, replicates: npt.ArrayLike | None = None) -> np.ndarray:
        """The steps, with their fraction, that have passed when some days begin."""
        return in_steps(days - self.first_days(replicates), self.step_days)

    def days(self, times: npt.ArrayLike, replicates: npt.ArrayLike | None = None) -> np.ndarray:
        """The first whole minute of some steps, in days."""
        minutes = day_on(self.clocks(replicates), np.asarray(times)) * _MINUTES
        return np.ceil(np.round(minutes, 5)) / _MINUTES

    def dates(self, times: npt.ArrayLike, replicates: npt.ArrayLike | None = None) -> pd.DatetimeIndex:
        """The dates on which some steps begin."""
        return from_days(self.days(times, replicates))

    def steps_late(self, replicates: np.ndarray) -> np.ndarray:
        """How many steps each of some replicates starts after the earliest of all."""
        return np.round(self.elapsed(self.first_days(replicates))).astype(int)

    def aligned(self, values: np.ndarray, replicates: np.ndarray, *, flow: bool) -> np.ndarray:
        """Shift (replicates, times) values onto the time axis of the replicate that starts earliest.

        Before a replicate's own start, a flow is 0 and any other output has its first value.
        """
        if len(self.starts) == 1:
            return values
        own = np.arange(values.shape[1]) - self.steps_late(replicates)[:, None]
        moved = np.take_along_axis(values, own.clip(0), 1)
        return np.where(own < 0, 0, moved) if flow else moved


class _Default(int):
    """A default that can be told from the same number when a user gives it."""


OWN_STEP = _Default(1)
"""`step_days` where none is given: the model's own, which is one day unless the model says otherwise."""
