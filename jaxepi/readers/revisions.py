"""Reading every release of a series that is revised."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi.readers import calendars, strata, table
from jaxepi.readers.sources import Readable


def releases(
    path: Readable,
    *,
    location: str | Sequence[str] | None = None,
    target: str | None = None,
    where: Mapping[str, object] | None = None,
    column: str | None = None,
) -> pd.DataFrame:
    """Read every release of a series, such as a forecasting hub's target data, for `nowcast` and `backtest`.

    Args:
        path: a file or a DataFrame, with the columns `target_end_date` or `date`, and `observation` or `value`. It may
            have `as_of`, the day on which a row was published; without that it is a single release.
        location: one or several, such as "US" or "06"; by default all.
        target: such as "wk inc flu hosp"; needed if the file has several. If it names none, this names its values.
        where: the label to keep in any other column. Of several age groups, the default is all ages ("0-130").
        column: the column of values, if it has another name.

    Returns:
        `date` and `value` (NaN for a gap), with those of `location`, `target` and `as_of` that are known. Locations
        and targets are spelled as in the file.

    Examples:
        >>> hub = pd.DataFrame({"as_of": ["2024-01-10", "2024-01-17"], "date": "2024-01-06", "value": [380, 410]})
        >>> je.readers.releases(hub.assign(location="06"), location="6")
          location      as_of       date  value
        0       06 2024-01-10 2024-01-06  380.0
        1       06 2024-01-17 2024-01-06  410.0
    """
    frame = strata.filtered(table.read_table(path), where)
    date = table.find_column(frame, "target_end_date", "date")
    value = table.find_column(frame, *([column] if column else ["observation", "value"]))
    if location is not None:
        frame = strata.keep(frame, table.find_column(frame, "location"), strata.several(location))
    if targets := table.optional_column(frame, "target"):
        frame = strata.choose(frame, targets, "target", target)
    if ages := table.optional_column(frame, "age_group"):
        frame = strata.choose(frame, ages, "where", None, "0-130")
    rows = pd.DataFrame(index=frame.index)
    for name in ("location", "target"):
        if column := table.optional_column(frame, name):
            spelled = strata.levels(frame, column)
            rows[name] = frame[column].map(
                {label: spelled[strata.label_key(label)] for label in frame[column].unique()}
            )
    if target is not None and not targets:
        rows["target"] = target
    for name, column in (("as_of", table.optional_column(frame, "as_of")), ("date", date)):
        if column:
            rows[name] = np.asarray(calendars.dates(frame, column), "datetime64[us]")
    strata.refuse_repeats(frame, rows, "release and date", values=[value], fix=strata.WHERE)
    values = table.numbers(frame, value)
    table.require(frame, value, ~(values < 0), "is negative. Correct it, or leave it empty if it is unknown.")
    return rows.assign(value=values).sort_values(list(rows), ignore_index=True)
