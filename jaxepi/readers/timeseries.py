"""The reader of any table of dated values: long or wide, new or cumulative, or with a row for each case."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, checks, messages
from jaxepi.readers import calendars, strata, table, tidy
from jaxepi.readers.calendars import Spelling
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import words
from jaxepi.readers.strata import Where

_LINE_LIST = "If each row is one case, give line_list=True"
_COUNTS = {"n", "count", "counts", "cases", "deaths", "admissions", "total"}


def series(
    path: Readable,
    *,
    column: str | Sequence[str] | None = None,
    date: str | Sequence[str] | None = None,
    group: str | None = None,
    where: Where = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    weeks: str | None = None,
    years: str | None = None,
    age_groups: str | Sequence[str] | None = None,
    cumulative: bool = False,
    line_list: bool = False,
) -> pd.DataFrame:
    """Read any table of dates and values. Its dates may run down a column or along the top.

    Args:
        path: a table with a header: a file, or a DataFrame.
        column: the column of values, or several, each of which becomes a group. By default, the one called "value",
            or else the only one with numbers.
        date: the column of days, weeks or months; or those of years and weeks, of years and months, or of years,
            months and days. By default, those with such names, or else the only one with dates.
        group: a column of group labels; by default the one called "group", if there is one. Age groups that overlap,
            or a total beside its parts, are refused.
        where: the label or labels to keep in any columns, such as `{"region": "North"}`.
        date_format, decimal, encoding, sheet: as for `rsvnet`.
        weeks: "mmwr" or "iso", where the table does not show which. An MMWR week is dated by its Saturday, an ISO week
            by its Monday, and a month by its first day.
        years: for times such as 1950.25, whether each is the "end" of what its value covers, as in pomp, or its
            "start", as in R's time series.
        age_groups: the groups to take, where `group` holds ages. Counts of finer ones are added up.
        cumulative: whether the values are running totals. The result then has the increases, from the second date on,
            and a column `period` with the days that each covers.
        line_list: whether each row is one case. The result then counts them, with zeros for days that have none.

    Returns:
        `date`, `group` (a label, or the name of the column of values) and `value` (NaN for a gap), sorted by group
        and date.

    Examples:
        >>> je.readers.series(pd.DataFrame({"day": ["1 Mar 2024", "2 Mar 2024"], "cases": [3, 8]}))
                date  group  value
        0 2024-03-01  cases    3.0
        1 2024-03-02  cases    8.0
    """
    wanted, dated = [] if column is None else strata.several(column), list(checks.names(date))
    if len(dated) > 3:
        raise ValueError("date is one column, or up to three, as in date=('year', 'month', 'day').")
    if line_list and (wanted or cumulative):
        raise ValueError("A line list is counted by its rows, so leave out column= and cumulative=.")
    spelling, expect = Spelling(date_format, weeks, years), [*wanted, *(dated or calendars.DATE_NAMES)]
    whole = table.read_table(path, expect=expect, encoding=encoding, sheet=sheet, dates_across=not (wanted or dated))
    across = [] if wanted or dated else table.dates_among(list(whole))
    if not across:
        dated = [table.find_column(whole, name) for name in dated] or _dated(whole, spelling)
        whole = tidy.without_totals(whole, dated[0])
    frame, source = strata.filtered(whole, where), whole.attrs["path"]
    if group is not None:
        group = table.find_column(frame, group)
    elif age_groups is not None:
        group = table.find_column(frame, *strata.AGE_NAMES, "group")
    elif len(wanted) < 2:
        group = table.optional_column(frame, "group")
    if line_list:
        return _counted(frame, dated, spelling, group, age_groups)
    if not (wanted or across):
        labelling = [*dated, group, *(table.find_column(frame, name) for name in where or ())]
        wanted = [table.optional_column(frame, "value") or _values_column(frame, labelling)]
    if group is not None and len(wanted) > 1:
        raise ValueError("Give either one column with group=, or several columns, each of which is a group.")
    if clash := bands.overlap(list(map(str, wanted))):
        raise ValueError(f"The columns {clash[0]!r} and {clash[1]!r} count the same people. Read them apart.")

    labels, sums = None, dict[str, str]()
    if group is not None and age_groups is not None:
        labels, sums = tidy.age_groups(frame, group, age_groups, "".join(map(str, wanted)))
        frame = frame.loc[labels.index]
    elif group is not None:
        labels = tidy.groups(frame, group)
    fix = strata.WHERE + (", or keep both with group={column!r}" if group is None and len(wanted) < 2 else "")
    if across:
        rows, days = _unstacked(frame, across, labels, date_format, decimal, fix)
    else:
        days = calendars.days_of(frame, dated, spelling, among=whole)
        names = {str(name): table.find_column(frame, name) for name in wanted}
        rows = pd.concat(
            tidy.distinct(
                frame,
                days,
                pd.Series(name, frame.index) if labels is None else labels,
                table.numbers(frame, found, decimal=decimal),
                list(names.values()),
                fix,
                hint=f" {_LINE_LIST}.",
            )
            for name, found in names.items()
        )
    rows = tidy.completed(source, rows, sums)
    return _increases(source, rows, str(days.name)) if cumulative else rows


def _only_column(frame: pd.DataFrame, option: str, names: list[str], fits: Callable[[str, str], bool]) -> str:
    found = [name for name in names if any(fits(cell, name) for cell in frame[table.find_column(frame, name)].unique())]
    if len(found) != 1:
        kind, hint = ("dates", "") if option == "date" else ("values", f" {_LINE_LIST}.")
        raise ValueError(
            f"{frame.attrs['path']}: cannot tell which column holds the {kind}. "
            f"Choose one with {option}=, from {checks.listing(found or frame)}.{hint}"
        )
    return found[0]


def _values_column(frame: pd.DataFrame, labelling: list[str | None]) -> str:
    """The only column with numbers, unless it may describe single cases."""
    others = [name for name in table.without_row_numbers(frame) if name not in labelling]
    found = _only_column(frame, "column", others, lambda cell, _: table.is_number(cell))
    has_ids = any("id" in words(name) and frame[name].nunique() == len(frame) > 1 for name in others)
    if not _COUNTS & set(words(found)) and (has_ids or words(found)[:1] == ["age"] and not bands.parse(found)):
        raise ValueError(
            f"{frame.attrs['path']} looks like a line list, and its only numbers are in {found!r}. {_LINE_LIST}. "
            f"If those are the values, give column={found!r}."
        )
    return found


def _dated(frame: pd.DataFrame, spelling: Spelling) -> list[str]:
    """The columns that date a series. Weeks are ambiguous, so a column of days wins whatever its name."""
    named = calendars.date_columns(frame)
    has_days = any(map(table.is_date, frame.iloc[0]))
    if len(named) == 1 or (named and not has_days):
        return named
    if spelling.years and (timed := table.optional_column(frame, "time", "year")):
        return [timed]

    def fits(cell: str, name: str) -> bool:
        return table.is_date(cell) or not has_days and (calendars.is_week(cell, name) or calendars.is_month(cell, name))

    return [_only_column(frame, "date", list(frame), fits)]


def _unstacked(
    frame: pd.DataFrame,
    across: list[str],
    labels: pd.Series | None,
    date_format: str | None,
    decimal: str | None,
    fix: str,
) -> tuple[pd.DataFrame, pd.Series]:
    """The rows of a table that has a column for each date, and those dates."""
    labels = pd.Series("value", frame.index) if labels is None else labels
    strata.refuse_repeats(frame, labels.to_frame(), "group", values=across, fix=fix)
    header = pd.DataFrame(
        {"header": [name.lstrip("Xx") for name in across]}, [frame.attrs["header line"]] * len(across)
    )
    header.attrs = frame.attrs
    days = calendars.days_of(header, ["header"], Spelling(date_format))
    table.require(header, "header", ~days.duplicated(), "is there twice. Keep one column for each date.")
    values = np.concatenate([table.numbers(frame, name, decimal=decimal) for name in across])
    rows = {"group": np.tile(labels, len(across)), "date": days.to_numpy().repeat(len(frame)), "value": values}
    return pd.DataFrame(rows), days


def _counted(
    frame: pd.DataFrame, dated: list[str], spelling: Spelling, group: str | None, ages: str | Sequence[str] | None
) -> pd.DataFrame:
    """The number of a line list's rows in each group, on every date from its first to its last."""
    source = frame.attrs["path"]
    for name in filter(None, [*dated, group]):
        if (unknown := frame[name].str.casefold().isin(table.MISSING - {"x", "none"})).any() and not unknown.all():
            cases = f"{unknown.sum():,} of {len(frame):,} cases, from line {unknown.idxmax()},"
            messages.warn(f"{source}: {cases} have no {name!r}, and are left out.")
            frame = frame[~unknown]
    days = calendars.days_of(frame, dated, spelling)
    names = ["cases"] if ages is None else list(map(str, strata.several(ages)))
    if group is None:
        labels = pd.Series("cases", frame.index)
    elif ages is None:
        names = list((labels := tidy.groups(frame, group)).unique())
    else:
        wider, holding = bands.read(names, "age_groups", gaps=True), {}
        for cell in frame[group].unique():
            age, band = bands.number(cell), bands.parse(cell)
            band = band if age is None else bands.Band(age, np.nextafter(age, np.inf))
            inside = [name for name, each in zip(names, wider, strict=True) if band and each.holds(band)]
            if not band or not 0 <= band.low <= bands.OLDEST or not inside and bands.meets(band, wider):
                raise table.fault_at(frame, group, cell, "is not an age within one of age_groups. Correct it.")
            holding[cell] = inside[0] if inside else None
        labels = frame[group].map(holding)
    calendar = pd.date_range(days.min(), days.max(), freq=str(days.name)).to_numpy("datetime64[D]")
    counts = pd.DataFrame({"group": labels, "date": days}).value_counts().astype(float).reset_index(name="value")
    nobody = pd.DataFrame({"group": names, "date": days.min(), "value": 0.0})
    rows = pd.concat([counts, nobody]).drop_duplicates(["group", "date"])
    return tidy.completed(source, rows, calendar=calendar).fillna({"value": 0.0})


def _increases(source: str, totals: pd.DataFrame, unit: str) -> pd.DataFrame:
    """Running totals as what was added since the last one that is known. Each is dated by the last day it covers."""
    if unit == calendars.MONTHS:
        totals = totals.assign(date=totals["date"] + pd.offsets.MonthEnd())
    elif unit == calendars.ISO_WEEKS:
        totals = totals.assign(date=totals["date"] + pd.Timedelta(days=6))
    known = totals.dropna().groupby("group", sort=False)
    rows = totals.assign(value=known["value"].diff(), period=known["date"].diff().dt.days.astype(float))
    if rows["value"].isna().all():
        raise ValueError(f"{source} needs running totals on two dates or more, to have an increase between them.")
    if (falls := rows["value"] < 0).any():
        messages.warn(
            f"{source}: the running total falls {falls.sum():,} times, first on {rows['date'][falls].min():%Y-%m-%d}, "
            "which gives negative values. Make revisions NaN, or choose one season with where=."
        )
    return rows[rows["date"] > rows["date"].min()].reset_index(drop=True)
