"""Readers of dated counts and rates. Each returns a frame of `date`, `group` and `value`."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from epiweeks import Week

from jaxepi import checks
from jaxepi.readers import ages, strata, table
from jaxepi.readers.splitting import FilePath

_DATE_NAMES = ("date", "week ending date", "week ending", "week end", "target_end_date")
_MOST_ROWS = 10_000_000
_SATURDAY = 5


def rsvnet(
    path: FilePath,
    *,
    season: str | None = None,
    state: str | None = None,
    age_groups: str | Sequence[str] | None = None,
    sex: str | None = None,
    race: str | None = None,
    column: str = "Rate",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CDC RSV-NET's crude weekly hospitalisation rates, per 100,000 people of each group.

    Args:
        path: the CSV export.
        season: such as "2023-24". By default, every season.
        state: by default the whole network ("RSV-NET"), or the file's only state.
        age_groups: groups that do not overlap, in any usual spelling ("65+" finds "≥65 years"). By default, the
            file's groups if none overlap, or else "All" alone.
        sex: by default "All", or the file's only one.
        race: likewise.
        column: "Rate", or "Cumulative Rate" for the season so far.
        date_format: as for `datetime.strptime`, where the order of day and month is in doubt.
        decimal: "." or ",", where the decimal mark is in doubt.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.

    Returns:
        `date` (the Saturday that ends the week), `group` (the file's age label) and `value` (NaN for a gap),
        youngest group first.
    """
    frame = table.read_table(path, expect=["Week ending date", "Age Category"], encoding=encoding)
    date, rate = table.find_column(frame, *_DATE_NAMES), table.find_column(frame, column)
    frame = _without_totals(frame, date)
    days = _days(frame, date, date_format)
    table.require(frame, date, days.dt.day_of_week == _SATURDAY, "is not a Saturday. Check the order of day and month.")
    values = _counts(frame, rate, decimal)
    if kind := table.optional_column(frame, "Type"):
        frame = strata.keep(frame, kind, ["Crude Rate"])
    frame = strata.choose(frame, table.optional_column(frame, "State"), "state", state, overall="RSV-NET")
    if season is not None:
        season = re.sub(r"^(\d{4})[-/–](?:\d\d)?(\d\d)$", r"\1-\2", str(season))
        frame = strata.keep(frame, table.find_column(frame, "Season"), [season])
    frame = strata.choose(frame, table.optional_column(frame, "Sex"), "sex", sex, overall="All")
    frame = strata.choose(frame, table.optional_column(frame, "Race"), "race", race, overall="All")
    frame, groups = _age_groups(frame, table.find_column(frame, "Age Category"), age_groups)
    return _tidy(frame, days, groups, values, columns=["Rate", "Cumulative Rate"])


def hubverse(
    path: FilePath,
    *,
    location: str | None = None,
    target: str | None = None,
    age_groups: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a forecasting or scenario hub's target data, in the hubverse time-series layout.

    Args:
        path: the CSV file.
        location: such as "US" or "06"; needed if the file has several.
        target: such as "inc hosp"; needed if the file has several.
        age_groups: groups that do not overlap. By default, the file's groups if none overlap, or else all ages
            ("0-130") alone.
        where: the label to keep in any other column, such as `{"as_of": "2025-01-04"}`.
        date_format, decimal, encoding: as for `rsvnet`.

    Returns:
        `date`, `group` (the file's age label, or "All" if it has none) and `value` (NaN for a gap), youngest group
        first.
    """
    frame = table.read_table(path, expect=["location", "observation"], encoding=encoding)
    date = table.find_column(frame, "target_end_date", "date")
    value = table.find_column(frame, "observation", "value")
    frame = _without_totals(frame, date)
    days, values = _days(frame, date, date_format), _counts(frame, value, decimal)
    frame = strata.choose(frame, table.optional_column(frame, "location"), "location", location)
    frame = strata.choose(frame, table.optional_column(frame, "target"), "target", target)
    frame = strata.filtered(frame, where)
    if age_groups is None and table.optional_column(frame, "age_group") is None:
        groups = pd.Series("All", frame.index)
    else:
        frame, groups = _age_groups(frame, table.find_column(frame, "age_group"), age_groups)
    return _tidy(frame, days, groups, values, columns=[value], fix=strata.WHERE)


def ilinet(
    path: FilePath,
    *,
    column: str | Sequence[str] = "% WEIGHTED ILI",
    region: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CDC FluView's weekly visits for influenza-like illness.

    Args:
        path: ILINet.csv.
        column: the column to read, such as "ILITOTAL", or several age columns that do not overlap.
        region: needed if the file has several.
        decimal, encoding: as for `rsvnet`.

    Returns:
        `date` (the Saturday that ends the MMWR week), `group` (the column's name) and `value`, which is NaN for a
        gap and for a week in which no patient was reported.
    """
    frame = table.read_table(path, expect=["WEEK", "REGION TYPE"], encoding=encoding)
    frame = _without_totals(frame, table.find_column(frame, "YEAR"))
    names = {name: table.find_column(frame, name) for name in strata.several(column)}
    if clash := ages.overlap(["All" if table.name_key(name) == "ilitotal" else name for name in names.values()]):
        raise ValueError(f"The columns for {clash[0]!r} and {clash[1]!r} count the same visits. Read them apart.")
    values = {name: _counts(frame, found, decimal) for name, found in names.items()}
    if patients := table.optional_column(frame, "TOTAL PATIENTS"):
        # Before 2003 nobody reported in summer, and the file writes those weeks as zeros.
        reported = _counts(frame, patients, decimal) != 0
        values = {name: counts.where(reported) for name, counts in values.items()}
    days = _mmwr_saturdays(frame)
    frame = strata.choose(frame, table.optional_column(frame, "REGION"), "region", region)
    parts = [
        _tidy(frame, days, pd.Series(name, frame.index), values[name], columns=list(frame))
        for name in sorted(names, key=_label_order)
    ]
    return pd.concat(parts, ignore_index=True)


def series(
    path: FilePath,
    *,
    column: str | Sequence[str] | None = None,
    date: str | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read any table of dates and values.

    Args:
        path: a delimited text file with a header.
        column: the column of values, or several, each of which becomes a group. By default, the one called "value",
            or else the only one with numbers.
        date: the column of dates. By default, the one called "date", or else the only one with dates.
        group: a column of group labels; by default the one called "group", if there is one. Age groups that overlap,
            or a total beside its parts, are refused.
        where: the label or labels to keep in any columns, such as `{"region": "North"}`.
        date_format, decimal, encoding: as for `rsvnet`.

    Returns:
        `date`, `group` (a label, or the name of the column of values) and `value` (NaN for a gap), sorted by group
        and date.
    """
    wanted = [] if column is None else strata.several(column)
    frame = table.read_table(path, expect=[*wanted, *([date] if date else _DATE_NAMES)], encoding=encoding)
    if date is None:
        date = table.optional_column(frame, *_DATE_NAMES) or _only_column(frame, "date", list(frame), table.is_date)
    date = table.find_column(frame, date)
    frame = _without_totals(frame, date)
    if group is not None:
        group = table.find_column(frame, group)
    elif len(wanted) < 2:
        group = table.optional_column(frame, "group")
    if not wanted:
        labelling = [date, group, *(table.find_column(frame, name) for name in where or ())]
        others = [name for name in frame if name not in labelling]
        wanted = [table.optional_column(frame, "value") or _only_column(frame, "column", others, table.is_number)]
    if group is not None and len(wanted) > 1:
        raise ValueError("Give either one column with group=, or several columns, each of which is a group.")
    if clash := ages.overlap(list(map(str, wanted))):
        raise ValueError(f"The columns {clash[0]!r} and {clash[1]!r} count the same people. Read them apart.")
    names = {str(name): table.find_column(frame, name) for name in wanted}
    days = _days(frame, date, date_format)
    values = {name: pd.Series(table.numbers(frame, at, decimal=decimal), frame.index) for name, at in names.items()}
    frame = strata.filtered(frame, where)
    fix = strata.WHERE + (", or keep both with group={column!r}" if group is None and len(names) == 1 else "")
    parts = []
    for name in sorted(names, key=_label_order):
        groups = pd.Series(name, frame.index) if group is None else _groups(frame, group)
        parts.append(_tidy(frame, days, groups, values[name], columns=list(names.values()), fix=fix))
    return pd.concat(parts, ignore_index=True)


def _only_column(frame: pd.DataFrame, option: str, names: list[str], fits: Callable[[str], bool]) -> str:
    found = [name for name in names if any(map(fits, frame[table.find_column(frame, name)].unique()))]
    if len(found) != 1:
        kind = "dates" if option == "date" else "values"
        raise ValueError(
            f"{frame.attrs['path']}: cannot tell which column holds the {kind}. "
            f"Choose one with {option}=, from {checks.listing(found or frame)}."
        )
    return found[0]


def _without_totals(frame: pd.DataFrame, date: str) -> pd.DataFrame:
    """Drop a last row of totals, which has that word in place of a date or beside an empty one."""
    last = [cell.casefold().rstrip(":") for cell in frame.iloc[-1]]
    totals = {"total", "totals", "grand total", "sum"}
    undated = last[list(frame).index(date)] in {"", *totals}
    return frame.iloc[:-1] if len(frame) > 1 and undated and totals.intersection(last) else frame


def _days(frame: pd.DataFrame, column: str, date_format: str | None) -> pd.Series:
    return pd.Series(table.dates(frame, column, date_format=date_format), frame.index)


def _counts(frame: pd.DataFrame, column: str, decimal: str | None) -> pd.Series:
    values = table.numbers(frame, column, decimal=decimal)
    table.require(frame, column, ~(values < 0), "is negative. Correct it, or leave it empty if it is unknown.")
    return pd.Series(values, frame.index)


def _mmwr_saturdays(frame: pd.DataFrame) -> pd.Series:
    year, week = table.find_column(frame, "YEAR"), table.find_column(frame, "WEEK")
    years, weeks = table.numbers(frame, year, decimal="."), table.numbers(frame, week, decimal=".")
    table.require(frame, year, np.isin(years, range(1900, 2200)), "is not a year. Write all four digits.")
    table.require(frame, week, np.isin(weeks, range(1, 54)), "is not an MMWR week. Weeks run from 1 to 53.")
    days = []
    for line, its_year, its_week in zip(frame.index, years.astype(int), weeks.astype(int), strict=True):
        try:
            days.append(Week(int(its_year), int(its_week)).enddate())
        except ValueError:
            raise table.fault(frame, week, line, f"is not an MMWR week of {its_year}, which has 52.") from None
    return pd.Series(np.array(days, "datetime64[D]"), frame.index)


def _age_groups(frame: pd.DataFrame, column: str, wanted: Any) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of age groups that do not overlap, and the label of each row."""
    frame = frame.assign(**{column: frame[column].map({old: ages.repaired(old) for old in frame[column].unique()})})
    labels = strata.levels(frame, column, strata.age_key)
    known = frame[column].isin([label for label in frame[column].unique() if ages.span(label)])
    if wanted is None and ages.overlap(list(labels.values())):
        if ages.EVERYBODY not in labels:
            raise ValueError(
                f"{frame.attrs['path']} has age groups that overlap. Choose some that do not with age_groups=, "
                f"from {checks.listing(sorted(labels.values(), key=_label_order))}."
            )
        wanted = labels[ages.EVERYBODY]
    if wanted is None:
        table.require(frame, column, known, "is not an age group. Correct it, or choose others with age_groups=.")
    else:
        frame = strata.keep(frame, column, strata.several(wanted), strata.age_key)
    return frame, _disjoint(frame, column, strata.age_key, "age_groups=")


def _groups(frame: pd.DataFrame, column: str) -> pd.Series:
    """The label of each row, where the groups may or may not be ages."""
    labels = frame[column].unique().tolist()
    repairs = {label: ages.repaired(label) for label in labels}
    # 4-Jan is taken for 1-4 only among other age groups.
    are_ages = all(map(ages.span, labels)) and any(repairs[label] == label for label in labels)
    if are_ages:
        frame = frame.assign(**{column: frame[column].map(repairs)})
    return _disjoint(frame, column, strata.age_key if are_ages else strata.label_key, f"where={{{column!r}: [...]}}")


def _disjoint(frame: pd.DataFrame, column: str, key: Callable[[Any], Hashable], option: str) -> pd.Series:
    labels = strata.levels(frame, column, key)
    if clash := ages.overlap([label for label in labels.values() if ages.repaired(label) == label]):
        raise ValueError(
            f"{frame.attrs['path']}: the groups {clash[0]!r} and {clash[1]!r} overlap, so some people would count "
            f"twice. Choose groups that do not with {option}, and read the others in a second call."
        )
    return frame[column].map({label: labels[key(label)] for label in frame[column].unique()})


def _label_order(label: str) -> tuple[ages.Span, str]:
    """Age groups from the youngest, then other labels alphabetically."""
    return ages.span(label) or ages.Span(np.inf, np.inf), label.casefold()


def _tidy(
    frame: pd.DataFrame, days: pd.Series, groups: pd.Series, values: pd.Series, *, columns: list[str], fix: str = ""
) -> pd.DataFrame:
    """The chosen rows as one value for every group and date. `days` and `values` may cover other rows too."""
    rows = pd.DataFrame({"group": groups, "date": days[frame.index], "value": values[frame.index]})
    strata.refuse_repeats(frame, rows[["group", "date"]], "group and date", values=columns, fix=fix)
    calendar = np.unique(rows["date"].to_numpy("datetime64[D]"))
    gaps = np.diff(calendar).astype(int)
    for period in (7, 1):
        if len(gaps) and not (gaps % period).any() and np.median(gaps) == period:
            calendar = calendar[0] + np.arange(0, gaps.sum() + 1, period).astype("timedelta64[D]")
    labels = sorted(groups.unique().tolist(), key=_label_order)
    if len(labels) * len(calendar) > _MOST_ROWS:
        raise ValueError(
            f"{frame.attrs['path']} has {len(labels):,} groups and runs from {calendar[0]} to {calendar[-1]}, which "
            f"makes over {_MOST_ROWS:,} rows. Check those dates, or choose fewer groups."
        )
    grid = pd.MultiIndex.from_product([labels, calendar.astype("datetime64[us]")], names=["group", "date"])
    rows = rows.astype({"date": "datetime64[us]"}).set_index(["group", "date"]).reindex(grid)
    return rows.reset_index()[["date", "group", "value"]]
