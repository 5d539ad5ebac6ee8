"""Readers of CDC's and the hubs' dated counts and rates. Each returns a frame of `date`, `group` and `value`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, dates, messages
from jaxepi.readers import calendars, strata, table, tidy
from jaxepi.readers.calendars import DATE_NAMES, Spelling
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key
from jaxepi.readers.strata import Where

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
    where: Where = None,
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
    rate, whole = table.find_column(frame, *names), tidy.without_totals(frame, dated[0])
    frame = strata.filtered(whole, where)
    if week := table.optional_column(frame, "MMWR Week"):
        frame = frame[frame[week].str.casefold() != "overall"]  # the season's total
    for name, plain in _PLAIN.items():
        frame = strata.choose(frame, table.optional_column(frame, name), f"where={{{name!r}: ...}}", None, *plain)
    if frame.empty:
        raise ValueError(f"{frame.attrs['path']} has only the totals of seasons. Export its weeks.")
    frame = _site(frame, network, state)
    if season is not None:
        frame = strata.keep(frame, table.find_column(frame, "Season", "Year"), [season])
    for option, wanted in (("sex", sex), ("race", race)):
        frame = strata.choose(frame, table.optional_column(frame, *_STRATA[option]), option, wanted, "All")
    groups, _ = tidy.age_groups(frame, table.find_column(frame, *_AGE), age_groups, "rate")
    frame = frame.loc[groups.index]
    days = calendars.days_of(frame, dated, Spelling(date_format, "mmwr"), among=whole)
    table.require(
        frame, dated[0], days.dt.day_of_week == _SATURDAY, "is not a Saturday. Check the order of day and month."
    )
    measured = [name for name in frame if name == rate or name_key(name).endswith("rate")]
    rows = tidy.distinct(frame, days, groups, _counts(frame, rate, decimal), measured, strata.WHERE)
    return tidy.completed(frame.attrs["path"], rows)


def hubverse(
    path: Readable,
    *,
    location: str | None = None,
    target: str | None = None,
    age_groups: str | Sequence[str] | None = None,
    where: Where = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    as_of: object = None,
    column: str | None = None,
) -> pd.DataFrame:
    """Read a forecasting or scenario hub's target data, in the hubverse's layout of time series or of oracle output.

    Args:
        path: the file, or a DataFrame.
        location: such as "US" or "06"; needed if the file has several.
        target: such as "inc hosp"; needed if the file has several.
        age_groups: groups that do not overlap. By default, the file's groups if none overlap, or else all ages
            ("0-130") alone. Counts of finer groups are added up.
        where: the label to keep in any other column, such as `{"sex": "female"}`.
        date_format, decimal, encoding, sheet: as for `rsvnet`.
        as_of: in a file of several releases, each value is the last that was published by this date. By default it
            is the last of all.
        column: the column of values, if it is not "observation", "oracle_value" or "value".

    Returns:
        `date`, `group` (the file's age label, or "All" if it has none) and `value` (NaN for a gap), youngest group
        first.

    Examples:
        >>> hub = pd.DataFrame({"date": "2024-01-06", "location": ["06", "US"], "observation": [410, 5200]})
        >>> je.readers.hubverse(hub, location="06")
                date group  value
        0 2024-01-06   All  410.0
    """
    whole = table.read_table(path, expect=["location", "observation"], encoding=encoding, sheet=sheet)
    date = table.find_column(whole, "target_end_date", "date")
    value = table.find_column(whole, *([column] if column else ["observation", "oracle_value", "value"]))
    frame = strata.filtered(whole := tidy.without_totals(whole, date), where)
    frame = strata.choose(frame, table.optional_column(frame, "location"), "location", location)
    frame = strata.choose(frame, targets := table.optional_column(frame, "target"), "target", target)
    groups, sums = pd.Series("All", frame.index), dict[str, str]()
    if age_groups is not None or table.optional_column(frame, "age_group"):
        measure = f"{frame[targets].iloc[0]}: {value}" if targets else value
        groups, sums = tidy.age_groups(frame, table.find_column(frame, "age_group"), age_groups, measure)
    days = calendars.days_of(frame := frame.loc[groups.index], [date], Spelling(date_format), among=whole)
    frame = _as_published(frame, whole, [days, groups], as_of, date_format)
    rows = tidy.distinct(frame, days, groups[frame.index], _counts(frame, value, decimal), [value], strata.WHERE)
    return tidy.completed(frame.attrs["path"], rows, sums)


def ilinet(
    path: Readable,
    *,
    column: str | Sequence[str] = "% WEIGHTED ILI",
    region: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
) -> pd.DataFrame:
    """Read CDC FluView's weekly visits for influenza-like illness.

    Args:
        path: ILINet.csv, the zip archive that FluView downloads, or a DataFrame.
        column: the column to read, such as "ILITOTAL", or several age columns that do not overlap.
        region: needed if the file has several.
        decimal, encoding, sheet, where: as for `rsvnet`.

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
    frame = strata.filtered(tidy.without_totals(frame, table.find_column(frame, "YEAR")), where)
    frame = strata.choose(frame, table.optional_column(frame, "REGION"), "region", region)
    names = {name: table.find_column(frame, name) for name in strata.several(column)}
    if clash := bands.overlap(["All" if name_key(name) == "ilitotal" else name for name in names.values()]):
        raise ValueError(f"The columns for {clash[0]!r} and {clash[1]!r} count the same visits. Read them apart.")
    values = {name: _counts(frame, found, decimal) for name, found in names.items()}
    if patients := table.optional_column(frame, "TOTAL PATIENTS"):
        # Before 2003 nobody reported in summer, and the file writes those weeks as zeros.
        reported = _counts(frame, patients, decimal) != 0
        values = {name: np.where(reported, counts, np.nan) for name, counts in values.items()}
    days = calendars.days_of(
        frame, [table.find_column(frame, name) for name in ("YEAR", "WEEK")], Spelling(weeks="mmwr")
    )
    rows = (tidy.distinct(frame, days, pd.Series(name, frame.index), x, list(frame), "") for name, x in values.items())
    return tidy.completed(frame.attrs["path"], pd.concat(rows))


def _site(frame: pd.DataFrame, network: str | None, state: str | None) -> pd.DataFrame:
    """The rows of one network and state. A network's own file lists each state under the part that it belongs to."""
    networks, states = (table.optional_column(frame, *names) for names in (_NETWORK, _STATE))
    listed = strata.levels(frame, networks) if networks else {}
    wholes = [key for key in map(strata.label_key, _NETWORKS) if key in listed]
    if len(wholes) > 1 or (network is not None and [strata.label_key(network)] != wholes):
        frame = strata.choose(frame, networks, "network", network, "RSV-NET")
    frame = strata.choose(frame, states, "state", state, *_NETWORKS, "Entire Network", "All")
    return strata.choose(frame, networks, "network", None, *_NETWORKS)


def _as_published(
    frame: pd.DataFrame, whole: pd.DataFrame, keys: list[pd.Series], as_of: object, date_format: str | None
) -> pd.DataFrame:
    """For each date and group, which `keys` give, the rows of the last release that has it, up to `as_of`."""
    if (column := table.optional_column(frame, "as_of")) is None:
        if as_of is not None:
            raise ValueError(f"{frame.attrs['path']} has no column 'as_of', to say when its values were published.")
        return frame
    released = calendars.days_of(frame, [column], Spelling(date_format), among=whole)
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
    latest = released.groupby([key[released.index] for key in keys]).transform("max")
    return frame.loc[released.index[released == latest]]


def _counts(frame: pd.DataFrame, column: str, decimal: str | None) -> np.ndarray:
    values = table.numbers(frame, column, decimal=decimal)
    table.require(frame, column, ~(values < 0), "is negative. Correct it, or leave it empty if it is unknown.")
    return values
