"""The dates of a table's rows, from days, weeks, months or years in any usual spelling."""

import contextlib
import re
from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from epiweeks import Week

from jaxepi import checks
from jaxepi.dates import MONTHS as MONTH_NAMES
from jaxepi.readers import table
from jaxepi.readers.splitting import name_key, words
from jaxepi.readers.table import fault_at

DATE_NAMES = ("date", "week ending date", "week ending", "week end", "target_end_date", "weekenddate")
WEEK_NAMES = [(f"{kind} year", f"{kind} week") for kind in ("mmwr", "epi", "iso")]
WEEK_NAMES += [("year", f"{kind}week") for kind in ("mmwr ", "epi ", "iso ", "")]

DAYS, MMWR_WEEKS, ISO_WEEKS, MONTHS = "D", "W-SAT", "W-MON", "MS"
"""What a table's dates stand for, each by pandas' name for the dates that it can have."""

_WEEK = re.compile(r"((?:19|20|21)\d\d)(?:[-/_ ]?(W|KW|EW) ?|[-/_ ]|(?=\d\d$))(\d\d?)", re.I)
_MONTH = re.compile(r"(\d{4})(?:[-/. ]|(M))?(\d\d?)|(\d{4})[-/ ]([a-z]{3,9})\.?|([a-z]{3,9})\.?[-/ ](\d{4})", re.I)
_DECIMAL_YEAR = re.compile(r"(1[5-9]|2[01])\d\d([.,]\d+)?")
_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I)
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%Y %B %d", "%d %b %y")
_DATE_ORDERS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")


class Spelling(NamedTuple):
    """What a user has said of a table's dates, as `series` takes it."""

    date_format: str | None = None
    weeks: str | None = None
    years: str | None = None


def date_columns(frame: pd.DataFrame) -> list[str]:
    """The column that is named for dates, or else those for years and their days, weeks or months; or none."""
    if found := table.optional_column(frame, *DATE_NAMES):
        return [found]
    layouts = [("year", "month", "day"), *WEEK_NAMES, ("year", "month")]
    pairs = ([table.optional_column(frame, name) or "" for name in names] for names in layouts)
    return next(filter(all, pairs), [])


def is_week(cell: str, column: str) -> bool:
    """Whether a cell is a year and a week. Without a W, as in 2024-05, it takes the column's name to say so."""
    found = _WEEK.fullmatch(cell)
    return bool(found and (found[2] or re.search("week|woche", name_key(column))))


def is_month(cell: str, column: str) -> bool:
    """Whether a cell is a year and a month. For one like 2024-05, it takes the column's name to say so."""
    found = _MONTH.fullmatch(cell)
    if found and not found[3]:
        return (found[5] or found[6])[:3].lower() in MONTH_NAMES
    return bool(found and (found[2] or _names_months(column)))


def days_of(
    frame: pd.DataFrame, columns: Sequence[str], spelling: Spelling, *, among: pd.DataFrame | None = None
) -> pd.Series:
    """Each row's date, named for what it stands for. An MMWR week is its Saturday, and any other period its first day.

    `among` is the table that the rows were chosen from. Its other rows may show the order of day and month.
    """
    if among is not None and len(among) > len(frame):
        with contextlib.suppress(ValueError):
            return days_of(among, columns, spelling)[frame.index]
    (date_format, weeks, years), column, first = spelling, columns[-1], frame[columns[-1]].iloc[0]
    if years is not None:
        return _from_years(frame, column, years)
    monthly = is_month(first, column) if len(columns) == 1 else len(columns) == 2 and any(map(_names_months, columns))
    if monthly and weeks:
        raise ValueError(f"{frame.attrs['path']}: {checks.listing(columns)} hold months, so leave out weeks=.")
    if len(columns) > 1:
        # Columns go by their names where those tell, and else are in the order of years, months and days.
        columns = columns if date_format else sorted(columns, key=_place_in_date)
        if monthly or date_format or len(columns) == 3:
            parts = [_plain(frame[name]) for name in columns]
            frame = frame.assign(**{(column := " and ".join(columns)): parts[0].str.cat(parts[1:], sep=" ")})
            columns = [column]
    if monthly and not date_format:
        return pd.Series(_months(frame, column), frame.index, name=MONTHS)
    if len(columns) == 1 and (date_format or not (is_week(first, column) or (weeks and _WEEK.fullmatch(first)))):
        unit = MONTHS if date_format and not re.search("%[dejUWV]", date_format) else DAYS
        return pd.Series(dates(frame, column, date_format=date_format), frame.index, name=unit)
    return _from_weeks(frame, columns, weeks)


def _plain(cells: pd.Series) -> pd.Series:
    """Cells with one spelling for each whole number."""
    return cells.map({cell: str(table.whole(cell) or cell) for cell in cells.unique()})


def _names_months(column: str) -> bool:
    return bool({"month", "months", "mon", "mo", "mm", "yearmonth", "yearmon"} & set(words(column)))


def _place_in_date(column: str) -> int:
    named = set(words(column))
    return 0 if named & {"year", "yr", "yyyy"} and "week" not in named else 2 if named & {"day", "dd"} else 1


def _months(frame: pd.DataFrame, column: str) -> np.ndarray:
    firsts = {}
    for text in frame[column].unique():
        found = _MONTH.fullmatch(text)
        name = found and (found[5] or found[6] or "")[:3].lower()
        month = MONTH_NAMES.index(name) + 1 if name in MONTH_NAMES else int(found[3] or 0) if found else 0
        if not (found and 1 <= month <= 12):
            raise fault_at(frame, column, text, "is not a year and a month, such as 2024-01. Correct it.")
        firsts[text] = date(int(found[1] or found[4] or found[7]), month, 1)
    return np.array(frame[column].map(firsts).tolist(), "datetime64[D]")


def _from_years(frame: pd.DataFrame, column: str, years: str) -> pd.Series:
    """Times such as 1950.25. Where all are twelfths of a year they are the ends of calendar months."""
    checks.require_known("years", years, ("start", "end"))
    time = table.numbers(frame, column) - 1970
    table.require(frame, column, np.abs(time) < 500, "is not a time in years. Correct it.")
    if (np.abs(time * 12 - np.round(time * 12)) < 0.045).all():
        days, unit = np.round(time * 12).astype(int).astype("datetime64[M]").astype("datetime64[D]"), MONTHS
    else:
        year = np.floor(time).astype(int).astype("datetime64[Y]")
        begin, end = year.astype("datetime64[D]"), (year + 1).astype("datetime64[D]")
        days, unit = begin + np.round(time % 1 * (end - begin).astype(int)).astype(int), DAYS
    return pd.Series(days - int(years == "end"), frame.index, name=DAYS if years == "end" else unit)


def _from_weeks(frame: pd.DataFrame, columns: Sequence[str], weeks: str | None) -> pd.Series:
    column, first = columns[-1], frame[columns[-1]].iloc[0]
    if len(columns) > 1:
        years = table.numbers(frame, columns[0], decimal=".")
        table.require(frame, columns[0], np.isin(years, range(1900, 2200)), "is not a year. Write all four digits.")
    texts = (
        frame[column]
        if len(columns) == 1
        else years.astype(int).astype(str).astype(object) + "-" + _plain(frame[column])
    )
    system, days = _system(frame, columns, first, weeks), {}
    for text in texts.unique():
        parts = _WEEK.fullmatch(re.sub(r"[.,]0+$", "", text))
        try:
            week = Week(int(parts[1]), int(parts[3]), "cdc" if system == "mmwr" else "iso")  # type: ignore[index]
        except (TypeError, ValueError):
            problem = f"is not an {system.upper()} week" + (f" of {parts[1]}" if parts else "")
            raise table.fault(frame, column, texts.index[(texts == text).argmax()], f"{problem}. Correct it.") from None
        days[text] = week.enddate() if system == "mmwr" else week.startdate()
    unit = MMWR_WEEKS if system == "mmwr" else ISO_WEEKS
    return pd.Series(np.array(texts.map(days).tolist(), "datetime64[D]"), frame.index, name=unit)


def _system(frame: pd.DataFrame, columns: Sequence[str], cell: str, weeks: str | None) -> str:
    if weeks is not None:
        checks.require_known("kind of weeks", weeks, ("mmwr", "iso"))
        return weeks
    named = {re.sub(r"(year|yr|week|wk)+s?$", "", word) for column in columns for word in words(column)}
    if named & {"mmwr", "epi", "cdc"} or "ew" in cell.lower():
        return "mmwr"
    if "iso" in named or "w" in cell.lower():
        return "iso"
    raise ValueError(
        f"{frame.attrs['path']}: {columns[-1]!r} may hold MMWR weeks, which run from Sunday, or ISO weeks, which run "
        "from Monday. Say which, with weeks='mmwr' or weeks='iso'."
        + " For months, give date_format='%Y %m'."
        * (len(columns) > 1)
    )


def dates(frame: pd.DataFrame, column: str, *, date_format: str | None = None) -> np.ndarray:
    """A column as datetime64[D]. A time of day is dropped.

    Args:
        frame: from `read_table`.
        column: the name of the column.
        date_format: as for `datetime.strptime`. By default only one order of day and month may fit the whole column.
    """
    texts = frame[column].unique().tolist()
    if date_format is None:
        days = _recognised_dates(frame, column, texts)
        advice = "is not a date. Write it as YYYY-MM-DD, give date_format=, or delete the row if it holds no data."
    else:
        days = _parsed({text: text for text in texts}, date_format)
        advice = f"does not fit date_format={date_format!r}. Correct the one or the other."
    for text in texts:
        if text not in days:
            if date_format is None and re.fullmatch(r"\d{5}([.,]\d*)?", text):
                advice = "may be a spreadsheet's day number, whose origin varies. Format the column as dates."
            elif date_format is None and _DECIMAL_YEAR.fullmatch(text):
                advice = (
                    "may be a time in years. For `series`, say if it ends or starts its period: years='end' or 'start'."
                )
            raise fault_at(frame, column, text, advice)
    return np.array(list(map(days.get, texts)), "datetime64[D]")[pd.Index(texts).get_indexer(frame[column])]


def _parsed(spellings: dict[str, str], date_format: str) -> dict[str, date]:
    """The dates of those texts whose spelling fits the format."""
    days = {}
    for text, spelling in spellings.items():
        try:
            day = datetime.strptime(spelling, date_format).date()
        except ValueError:
            continue
        # strptime would put the pandemics of '57 and '68 in the future.
        days[text] = day.replace(year=day.year - 100) if "%y" in date_format and day.year >= 2050 else day
    return days


def _recognised_dates(frame: pd.DataFrame, column: str, texts: list[str]) -> dict[str, date]:
    left = {}
    for text in texts:
        spelling = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", _TIME_OF_DAY.sub("", text))
        left[text] = re.sub(r"[-/., ]+", " ", re.sub(r"(?i)\bsept\b", "Sep", spelling)).strip()
    days: dict[str, date] = {}
    for date_format in _PLAIN_DATES:
        days |= _parsed(left, date_format)
        left = {text: spelling for text, spelling in left.items() if text not in days}
    readings = {order: _parsed(left, order) for order in _DATE_ORDERS}
    best, *others = sorted(readings, key=lambda order: -len(readings[order]))
    for text in left:
        if text not in readings[best] and any(text in readings[order] for order in others):
            raise fault_at(frame, column, text, "is not spelled like the other dates. Write them all as YYYY-MM-DD.")
    for other in others:
        if len(readings[other]) == len(left) and readings[other] != readings[best]:
            text = next(text for text in left if readings[other][text] != readings[best][text])
            mark = re.findall(r"\D", text)[0]
            choices = [f"{readings[it][text]} (date_format={it.replace(' ', mark)!r})" for it in (best, other)]
            raise fault_at(frame, column, text, f"may be {' or '.join(choices)}. Give one, or write YYYY-MM-DD.")
    return days | readings[best]
