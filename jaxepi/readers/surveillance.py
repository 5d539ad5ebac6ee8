"""Readers of dated counts and rates. Each returns a frame of `date`, `group` and `value`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import bands, checks, dates, messages
from jaxepi.readers import calendars, strata, table
from jaxepi.readers.calendars import DATE_NAMES
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key

_MOST_ROWS = 10_000_000
_SATURDAY = 5

# What the layouts of CDC's hospital networks call their columns, and the rows that hold plain observed rates.
_NETWORKS = ("RSV-NET", "FluSurv-NET", "COVID-NET")
_NETWORK, _STATE, _AGE = (
    ("Surveillance Network", "Network"),
    ("State", "Site", "Catchment"),
    ("Age Category", "Age group"),
)
_STRATA = {"sex": ("Sex", "Sex Category"), "race": ("Race", "Race/Ethnicity", "Race Category", "Race Label")}
_PLAIN = {
    "Type": ("Crude Rate", "Unadjusted Rate"),
    "Rate Type": ("Observed", "Crude Rate", "Unadjusted Rate"),
    "Virus Type Category": ("Overall",),
}


def rsvnet(
    path: Readable,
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
    sheet: Sheet = None,
    network: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read weekly hospitalisation rates, per 100,000 people of each group, from CDC's RSV-NET, RESP-NET or FluSurv-NET.

    Args:
        path: the export, in any of its layouts: a file, or a DataFrame.
        season: such as "2023-24". By default, every season.
        state: by default the whole network, or the file's only state.
        age_groups: groups that do not overlap, in any usual spelling ("65+" finds "≥65 years"). By default, the
            file's groups if none overlap, or else all ages alone.
        sex: by default all, or the file's only one.
        race: likewise.
        column: "Rate", or "Cumulative Rate" for the season so far.
        date_format: as for `datetime.strptime`, where the order of day and month is in doubt.
        decimal: "." or ",", where the decimal mark is in doubt.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.
        sheet: which sheet of a workbook, or which file of a zip archive: its name, or its position from 0.
        network: in a file of several, by default "RSV-NET".
        where: the label to keep in any other column. By default the rates are crude and observed, and
            `{"Rate Type": "Estimated"}` takes others.

    Returns:
        `date` (the Saturday that ends the week), `group` (the file's age label) and `value` (NaN for a gap),
        youngest group first.

    Examples:
        >>> export = pd.DataFrame({"Week ending date": "2024-01-06", "Age Category": ["65+", "0-4"], "Rate": [9, 21]})
        >>> je.readers.rsvnet(export)
                date group  value
        0 2024-01-06   0-4   21.0
        1 2024-01-06   65+    9.0
    """
    frame = table.read_table(path, expect=["Week ending date", *_AGE], encoding=encoding, sheet=sheet)
    dated = calendars.date_columns(frame) or [table.find_column(frame, *DATE_NAMES[:2], "MMWR Week")]
    names = ["Rate", "Weekly Rate"] if name_key(column) in ("rate", "weeklyrate") else [column]
    if kind := table.optional_column(frame, "Data Type"):
        if "monthly" in name_key(column):
            raise ValueError("rsvnet reads weekly rates. For monthly ones, use readers.series with where=.")
        frame, names = strata.keep(frame, kind, names[-1:]), ["Estimate"]
    rate, frame = table.find_column(frame, *names), strata.filtered(_without_totals(frame, dated[0]), where)
    if week := table.optional_column(frame, "MMWR Week"):
        frame = frame[frame[week].str.casefold() != "overall"]  # the season's total
    for name, plain in _PLAIN.items():
        frame = strata.choose(frame, table.optional_column(frame, name), f"where={{{name!r}: ...}}", None, *plain)
    if frame.empty:
        raise ValueError(f"{frame.attrs['path']} has only the totals of seasons. Export its weeks.")
    days, values = calendars.days_of(frame, dated, date_format, "mmwr"), _counts(frame, rate, decimal)
    table.require(
        frame, dated[0], days.dt.day_of_week == _SATURDAY, "is not a Saturday. Check the order of day and month."
    )
    frame = _site(frame, network, state)
    if season is not None:
        frame = strata.keep(frame, table.find_column(frame, "Season", "Year"), [season])
    for option, wanted in (("sex", sex), ("race", race)):
        frame = strata.choose(frame, table.optional_column(frame, *_STRATA[option]), option, wanted, "All")
    frame, groups = _age_groups(frame, table.find_column(frame, *_AGE), age_groups)
    measured = [name for name in frame if name == rate or name_key(name).endswith("rate")]
    return _tidy(frame, days, groups, values, columns=measured, fix=strata.WHERE)


def hubverse(
    path: Readable,
    *,
    location: str | None = None,
    target: str | None = None,
    age_groups: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    as_of: Any = None,
) -> pd.DataFrame:
    """Read a forecasting or scenario hub's target data, in the hubverse time-series layout.

    Args:
        path: the file, or a DataFrame.
        location: such as "US" or "06"; needed if the file has several.
        target: such as "inc hosp"; needed if the file has several.
        age_groups: groups that do not overlap. By default, the file's groups if none overlap, or else all ages
            ("0-130") alone.
        where: the label to keep in any other column, such as `{"sex": "female"}`.
        date_format, decimal, encoding, sheet: as for `rsvnet`.
        as_of: in a file of several releases, each value is the last that was published by this date. By default it
            is the last of all.

    Returns:
        `date`, `group` (the file's age label, or "All" if it has none) and `value` (NaN for a gap), youngest group
        first.

    Examples:
        >>> hub = pd.DataFrame({"date": "2024-01-06", "location": ["06", "US"], "observation": [410, 5200]})
        >>> je.readers.hubverse(hub, location="06")
                date group  value
        0 2024-01-06   All  410.0
    """
    frame = table.read_table(path, expect=["location", "observation"], encoding=encoding, sheet=sheet)
    date = table.find_column(frame, "target_end_date", "date")
    value = table.find_column(frame, "observation", "value")
    frame = _without_totals(frame, date)
    days, values = calendars.days_of(frame, [date], date_format), _counts(frame, value, decimal)
    frame = strata.choose(frame, table.optional_column(frame, "location"), "location", location)
    frame = strata.choose(frame, table.optional_column(frame, "target"), "target", target)
    frame = _as_published(strata.filtered(frame, where), days, as_of, date_format)
    if age_groups is None and table.optional_column(frame, "age_group") is None:
        groups = pd.Series("All", frame.index)
    else:
        frame, groups = _age_groups(frame, table.find_column(frame, "age_group"), age_groups)
    return _tidy(frame, days, groups, values, columns=[value], fix=strata.WHERE)


def ilinet(
    path: Readable,
    *,
    column: str | Sequence[str] = "% WEIGHTED ILI",
    region: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
) -> pd.DataFrame:
    """Read CDC FluView's weekly visits for influenza-like illness.

    Args:
        path: ILINet.csv, the zip archive that FluView downloads, or a DataFrame.
        column: the column to read, such as "ILITOTAL", or several age columns that do not overlap.
        region: needed if the file has several.
        decimal, encoding, sheet: as for `rsvnet`.

    Returns:
        `date` (the Saturday that ends the MMWR week), `group` (the column's name) and `value`, which is NaN for a
        gap and for a week in which no patient was reported.

    Examples:
        >>> je.readers.ilinet(pd.DataFrame({"YEAR": 2024, "WEEK": [1, 2], "% WEIGHTED ILI": [5.7, 4.7]}))
                date           group  value
        0 2024-01-06  % WEIGHTED ILI    5.7
        1 2024-01-13  % WEIGHTED ILI    4.7
    """
    frame = table.read_table(path, expect=["WEEK", "REGION TYPE"], encoding=encoding, sheet=sheet, prefer="ILINet")
    frame = _without_totals(frame, table.find_column(frame, "YEAR"))
    names = {name: table.find_column(frame, name) for name in strata.several(column)}
    if clash := bands.overlap(["All" if name_key(name) == "ilitotal" else name for name in names.values()]):
        raise ValueError(f"The columns for {clash[0]!r} and {clash[1]!r} count the same visits. Read them apart.")
    values = {name: _counts(frame, found, decimal) for name, found in names.items()}
    if patients := table.optional_column(frame, "TOTAL PATIENTS"):
        # Before 2003 nobody reported in summer, and the file writes those weeks as zeros.
        reported = _counts(frame, patients, decimal) != 0
        values = {name: counts.where(reported) for name, counts in values.items()}
    days = calendars.days_of(frame, [table.find_column(frame, name) for name in ("YEAR", "WEEK")], None, "mmwr")
    frame = strata.choose(frame, table.optional_column(frame, "REGION"), "region", region)
    parts = [
        _tidy(frame, days, pd.Series(name, frame.index), values[name], columns=list(frame))
        for name in sorted(names, key=_label_order)
    ]
    return pd.concat(parts, ignore_index=True)


def series(
    path: Readable,
    *,
    column: str | Sequence[str] | None = None,
    date: str | tuple[str, str] | None = None,
    group: str | None = None,
    where: Mapping[str, Any] | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    weeks: str | None = None,
) -> pd.DataFrame:
    """Read any table of dates and values.

    Args:
        path: a table with a header: a file, or a DataFrame.
        column: the column of values, or several, each of which becomes a group. By default, the one called "value",
            or else the only one with numbers.
        date: the column of dates or of weeks, or the two of years and weeks. By default, those with such names, or
            else the only one with dates.
        group: a column of group labels; by default the one called "group", if there is one. Age groups that overlap,
            or a total beside its parts, are refused.
        where: the label or labels to keep in any columns, such as `{"region": "North"}`.
        date_format, decimal, encoding, sheet: as for `rsvnet`.
        weeks: "mmwr" or "iso", where the table does not show which. An MMWR week is dated by its Saturday, and an
            ISO week by its Monday.

    Returns:
        `date`, `group` (a label, or the name of the column of values) and `value` (NaN for a gap), sorted by group
        and date.

    Examples:
        >>> je.readers.series(pd.DataFrame({"day": ["1 Mar 2024", "2 Mar 2024"], "cases": [3, 8]}))
                date  group  value
        0 2024-03-01  cases    3.0
        1 2024-03-02  cases    8.0
    """
    wanted = [] if column is None else strata.several(column)
    dated = list(checks.names(date))
    if len(dated) > 2:
        raise ValueError("date is one column, or the two of years and weeks, as in date=('year', 'week').")
    frame = table.read_table(path, expect=[*wanted, *(dated or DATE_NAMES)], encoding=encoding, sheet=sheet)
    dated = [table.find_column(frame, name) for name in dated] or _dated(frame)
    frame = _without_totals(frame, dated[0])
    if group is not None:
        group = table.find_column(frame, group)
    elif len(wanted) < 2:
        group = table.optional_column(frame, "group")
    if not wanted:
        labelling = [*dated, group, *(table.find_column(frame, name) for name in where or ())]
        others = [name for name in frame if name not in labelling]
        wanted = [
            table.optional_column(frame, "value")
            or _only_column(frame, "column", others, lambda cell, _: table.is_number(cell))
        ]
    if group is not None and len(wanted) > 1:
        raise ValueError("Give either one column with group=, or several columns, each of which is a group.")
    if clash := bands.overlap(list(map(str, wanted))):
        raise ValueError(f"The columns {clash[0]!r} and {clash[1]!r} count the same people. Read them apart.")
    names = {str(name): table.find_column(frame, name) for name in wanted}
    days = calendars.days_of(frame, dated, date_format, weeks)
    values = {name: pd.Series(table.numbers(frame, at, decimal=decimal), frame.index) for name, at in names.items()}
    frame = strata.filtered(frame, where)
    fix = strata.WHERE + (", or keep both with group={column!r}" if group is None and len(names) == 1 else "")
    parts = []
    for name in sorted(names, key=_label_order):
        groups = pd.Series(name, frame.index) if group is None else _groups(frame, group)
        parts.append(_tidy(frame, days, groups, values[name], columns=list(names.values()), fix=fix))
    return pd.concat(parts, ignore_index=True)


def _only_column(frame: pd.DataFrame, option: str, names: list[str], fits: Callable[[str, str], bool]) -> str:
    found = [name for name in names if any(fits(cell, name) for cell in frame[table.find_column(frame, name)].unique())]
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


def _dated(frame: pd.DataFrame) -> list[str]:
    """The columns that date a series. Weeks are ambiguous, so a column of days wins whatever its name."""
    named = calendars.date_columns(frame)
    has_days = any(map(table.is_date, frame.iloc[0]))
    if len(named) == 1 or (named and not has_days):
        return named
    return [
        _only_column(
            frame,
            "date",
            list(frame),
            lambda x, name: table.is_date(x) or (not has_days and calendars.is_week(x, name)),
        )
    ]


def _site(frame: pd.DataFrame, network: str | None, state: str | None) -> pd.DataFrame:
    """The rows of one network and state. FluSurv-NET files list each state under the part of it that it belongs to."""
    networks, states = (table.optional_column(frame, *names) for names in (_NETWORK, _STATE))
    if network is not None or (networks and frame[networks].isin(_NETWORKS[::2]).any()):
        frame = strata.choose(frame, networks, "network", network, "RSV-NET")
    frame = strata.choose(frame, states, "state", state, *_NETWORKS, "Entire Network", "All")
    return strata.choose(frame, networks, "network", None, "FluSurv-NET")


def _as_published(frame: pd.DataFrame, days: pd.Series, as_of: Any, date_format: str | None) -> pd.DataFrame:
    """For each date, the rows of the last release that has it, up to `as_of`."""
    if (column := table.optional_column(frame, "as_of")) is None:
        if as_of is not None:
            raise ValueError(f"{frame.attrs['path']} has no column 'as_of', to say when its values were published.")
        return frame
    released = calendars.days_of(frame, [column], date_format)
    if as_of is None and released.nunique() > 1:
        messages.say(
            f"{frame.attrs['path']} has several releases. Taking the latest values; as_of= takes earlier ones."
        )
    elif as_of is not None:
        if (last := dates.parse([as_of], "as_of")[0]) < released.min():
            raise ValueError(
                f"{frame.attrs['path']} has no release by {last:%Y-%m-%d}. Its first is of {released.min():%Y-%m-%d}."
            )
        released = released[released <= last]
    keys = [days[released.index], *(frame[name] for name in filter(None, [table.optional_column(frame, "age_group")]))]
    return frame.loc[released.index[released == released.groupby(keys).transform("max")]]


def _counts(frame: pd.DataFrame, column: str, decimal: str | None) -> pd.Series:
    values = table.numbers(frame, column, decimal=decimal)
    table.require(frame, column, ~(values < 0), "is negative. Correct it, or leave it empty if it is unknown.")
    return pd.Series(values, frame.index)


def _age_groups(frame: pd.DataFrame, column: str, wanted: Any) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of age groups that do not overlap, and the label of each row."""
    frame = frame.assign(**{column: frame[column].map({old: bands.repaired(old) for old in frame[column].unique()})})
    labels = strata.levels(frame, column, strata.age_key)
    known = frame[column].isin([label for label in frame[column].unique() if bands.parse(label)])
    if wanted is None and bands.overlap(list(labels.values())):
        if bands.EVERYBODY not in labels:
            raise ValueError(
                f"{frame.attrs['path']} has age groups that overlap. Choose some that do not with age_groups=, "
                f"from {checks.listing(sorted(labels.values(), key=_label_order))}."
            )
        wanted = labels[bands.EVERYBODY]
    if wanted is None:
        table.require(frame, column, known, "is not an age group. Correct it, or choose others with age_groups=.")
    else:
        frame = strata.keep(frame, column, strata.several(wanted), strata.age_key)
    return frame, _disjoint(frame, column, strata.age_key, "age_groups=")


def _groups(frame: pd.DataFrame, column: str) -> pd.Series:
    """The label of each row, where the groups may or may not be ages."""
    labels = frame[column].unique().tolist()
    repairs = {label: bands.repaired(label) for label in labels}
    # 4-Jan is taken for 1-4 only among other age groups.
    are_ages = all(map(bands.parse, labels)) and any(repairs[label] == label for label in labels)
    if are_ages:
        frame = frame.assign(**{column: frame[column].map(repairs)})
    return _disjoint(frame, column, strata.age_key if are_ages else strata.label_key, f"where={{{column!r}: [...]}}")


def _disjoint(frame: pd.DataFrame, column: str, key: Callable[[Any], Hashable], option: str) -> pd.Series:
    labels = strata.levels(frame, column, key)
    if clash := bands.overlap([label for label in labels.values() if bands.repaired(label) == label]):
        raise ValueError(
            f"{frame.attrs['path']}: the groups {clash[0]!r} and {clash[1]!r} overlap, so some people would count "
            f"twice. Choose groups that do not with {option}, and read the others in a second call."
        )
    return frame[column].map({label: labels[key(label)] for label in frame[column].unique()})


def _label_order(label: str) -> tuple[bands.Band, str]:
    """Age groups from the youngest, then other labels alphabetically."""
    return bands.parse(label) or bands.Band(np.inf, np.inf), label.casefold()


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
