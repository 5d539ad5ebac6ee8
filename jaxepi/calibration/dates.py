"""Dates as day numbers, and the stretch of days that a dated observation covers."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

CALENDAR_PERIODS = {"week": "W-SUN", "mmwr": "W-SAT", "month": "M"}
"""pandas names a week by its last day: calendar weeks end on Sunday, and MMWR weeks on Saturday."""

_EPOCH = pd.Timestamp("1970-01-01")
_DAY = pd.Timedelta(days=1)


def is_date(value: Any) -> bool:
    """Whether `value` is meant as a date, as opposed to a step."""
    return isinstance(value, str | datetime.date | np.datetime64)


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
    return np.asarray((dates - _EPOCH) / _DAY, float)


def from_days(days: Any) -> Any:
    """The inverse of `to_days`, to the minute, for one number or an array."""
    return _EPOCH + pd.to_timedelta(np.round(np.asarray(days) * 1440)[()], unit="min")


def calendar_window(dates: pd.DatetimeIndex, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of the week or month that holds each date."""
    periods = dates.to_period(CALENDAR_PERIODS[period])
    return to_days(periods.start_time), to_days(periods.end_time.normalize())
