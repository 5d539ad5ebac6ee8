"""Readers of life tables and age distributions."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import bands
from jaxepi.bands import EVERYBODY, Band
from jaxepi.readers import strata, table
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key

_AGE_NAMES = ("age", "x", "age (years)", "age group", "age interval", "exact age", "age class")
_DEATH_NAMES = ("qx", "nqx", "death probability", "probability of dying")
_VALUE_NAMES = ("FactValueNumeric", "Numeric", "value")
_SEX = re.compile(r"(?<![a-z])((?:fe)?males?|both sexes)(?![a-z])", re.I)
_YEAR = re.compile(r"((?:19|20)\d\d)(\.\d+)?")  # pandas numbers the names that repeat
_SIZE_NAMES = ("people", "population", "size", "count")
_OLDEST = 150


def life_table(
    path: Readable,
    *,
    year: int | None = None,
    steps_per_year: float = 1,
    where: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    sex: str | None = None,
) -> pd.Series:
    """Read a life table as the probability of dying in one step, for `departures(rate, by="age")`.

    The hazard is constant within each row's ages. A last row with q = 1 says that everybody dies in the end, not that
    they die within a year, so it gets the hazard 1 / e(x), which keeps its life expectancy. Where the table has no
    e(x), it gets the hazard of the row before.

    Args:
        path: a table with a column of ages ("age" or "x") and one of death probabilities ("qx" or "q(x)"), in single
            years or abridged (0, 1-4, 5-9, ...). Sexes and years may stand side by side, as ONS and WHO have them.
        year: needed if the file has several.
        steps_per_year: 365 for daily steps, 52 for weekly ones.
        where: the label to keep in any other column, such as `{"country": "Chile"}`.
        decimal: "." or ",", where the decimal mark is in doubt.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.
        sheet: which sheet of a workbook, or which file of a zip archive: its name, or its position from 0.
        sex: "female" or "male". By default both together, or the file's only one.

    Returns:
        Probabilities indexed by whole age from 0. The last serves everybody older.

    Examples:
        >>> table = pd.DataFrame({"age": ["0", "1-4"], "qx": [0.006, 0.002]})
        >>> je.readers.life_table(table).round(4).tolist()
        [0.006, 0.0005, 0.0005, 0.0005, 0.0005]
    """
    if isinstance(steps_per_year, bool) or not isinstance(steps_per_year, numbers.Real):
        raise TypeError(f"steps_per_year must be a number, not {steps_per_year!r}.")
    if not 0 < float(steps_per_year) < math.inf:
        raise ValueError(f"steps_per_year must be above 0 and finite, not {steps_per_year}.")
    frame = table.read_table(path, expect=[*_DEATH_NAMES, "Indicator"], encoding=encoding, sheet=sheet)
    frame = _by_indicator(_stacked(frame))
    age, death = table.find_column(frame, *_AGE_NAMES), table.find_column(frame, *_DEATH_NAMES)
    frame = strata.filtered(strata.choose(frame, table.optional_column(frame, "year", "period"), "year", year), where)
    frame = strata.choose(frame, table.optional_column(frame, "sex"), "sex", sex, "All", "Total")
    frame, widths = _age_intervals(frame, age, death)
    q = table.numbers(frame, death, decimal=decimal)
    table.require(frame, death, (q >= 0) & (q <= 1), "is not a probability. Every age needs one, from 0 to 1.")
    table.require(frame, death, (q < 1) | (np.cumsum(q[::-1] < 1)[::-1] == 0), "leaves nobody for the later ages.")
    closed = int(np.sum((q < 1) & np.isfinite(widths)))
    if not closed:
        raise ValueError(f"{frame.attrs['path']} has no age with a probability below 1. Check the column {death!r}.")
    hazards = np.repeat(-np.log1p(-q[:closed]) / widths[:closed], widths[:closed].astype(int))
    if closed < len(q):
        # An open row with q below 1 can only be giving the probability for one year.
        last = -math.log1p(-q[closed]) if q[closed] < 1 else _open_hazard(frame, closed, decimal) or hazards[-1]
        hazards = np.append(hazards, last)
    index = pd.RangeIndex(len(hazards), name="age")
    return pd.Series(-np.expm1(-hazards / float(steps_per_year)), index, name="death_probability")


def age_distribution(
    path: Readable,
    *,
    ages: Sequence[float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
) -> pd.Series:
    """Read the number of people in each age group, as it comes with a contact matrix.

    Args:
        path: two columns, the group and its size, with or without a header.
        ages: the groups' lower bounds in years, for a file that only numbers its groups.
        decimal, encoding, sheet: as for `life_table`.

    Returns:
        Sizes, indexed as `contact_matrix` indexes its rows.

    Examples:
        >>> table = pd.DataFrame({"age": ["0-17", "18-64", "65+"], "people": [220, 610, 170]})
        >>> je.readers.age_distribution(table).to_dict()
        {0: 220.0, 18: 610.0, 65: 170.0}
    """
    frame = table.read_table(path, header=False, expect=_SIZE_NAMES, encoding=encoding, sheet=sheet)
    group = size = None
    if not any(table.is_number(cell) or bands.parse(cell) not in (None, EVERYBODY) for cell in frame.iloc[0]):
        frame = table.headed(frame)
        group, size = table.optional_column(frame, *_AGE_NAMES, "group"), table.optional_column(frame, *_SIZE_NAMES)
    if group is None or size is None:
        if frame.shape[1] != 2:
            raise ValueError(
                f"{frame.attrs['path']} has {frame.shape[1]} columns. Keep two, or call two of them 'age' and 'people'."
            )
        group, size = frame.columns[::-1] if group == frame.columns[1] or size == frame.columns[0] else frame.columns
    if len(frame) > 1:
        frame = frame[[bands.parse(label) != EVERYBODY for label in frame[group]]]
    sizes = table.numbers(frame, size, decimal=decimal)
    table.require(frame, size, sizes >= 0, "is not a number of people. Every group needs one, from 0 up.")
    table.require(frame, group, frame[group] != "", "is empty. Give every row its group.")
    spans = [bands.parse(label) for label in frame[group]]
    plausible = [not found or found.low <= _OLDEST for found in spans]
    table.require(frame, group, plausible, "is not an age. Put the group first and its size second.")
    if all(spans):
        order = sorted(range(len(frame)), key=lambda row: spans[row] or EVERYBODY)
        frame, sizes = frame.iloc[order], sizes[order]
    return pd.Series(
        sizes, strata.group_index(frame.attrs["path"], frame[group].tolist(), len(frame), ages), name="people"
    )


def _stacked(frame: pd.DataFrame) -> pd.DataFrame:
    """A wide table made long: blocks of columns headed by a sex or a year are stacked, with `sex` and `year` added."""
    names, labels = list(frame), [dict[str, str]() for _ in frame]
    for row, is_header in [*((row, False) for row in frame.attrs["above"]), (list(frame), True)]:
        spanning: dict[str, str] = {}
        for at, cell in enumerate(row):
            if cell:
                sex, year = _SEX.search(cell) if is_header else _SEX.fullmatch(cell), _YEAR.fullmatch(cell)
                spanning = {"sex": sex[1]} if sex else {"year": year[1]} if year else {}
                names[at] = (
                    (_SEX.sub("", cell).strip(" _-.()") if sex else "") or "value"
                    if is_header and spanning
                    else names[at]
                )
            labels[at] |= {key: x for key, x in spanning.items() if not table.optional_column(frame, key)}
    deaths = [
        bool(each) for name, each in zip(names, labels, strict=True) if name_key(name) in map(name_key, _DEATH_NAMES)
    ]
    if any(deaths) and not all(deaths):
        raise ValueError(f"{frame.attrs['path']}: put each sex or year above the first of the columns that it heads.")
    blocks = []
    for block in dict.fromkeys(tuple(each.items()) for each in labels if each):
        own = [at for at, each in enumerate(labels) if tuple(each.items()) == block]
        # Columns that stand once, such as the ages, serve every block.
        shared = [
            at
            for at, name in enumerate(names)
            if at not in own
            and names.count(name) == 1
            and (not labels[at] or name_key(name) in map(name_key, _AGE_NAMES))
        ]
        blocks.append(
            frame.iloc[:, shared + own].set_axis([names[at] for at in shared + own], axis=1).assign(**dict(block))
        )
    if not blocks or any(each.columns.has_duplicates for each in blocks[1:]):
        return frame
    return blocks[0] if len(blocks) == 1 else pd.concat(blocks).fillna("")


def _by_indicator(frame: pd.DataFrame) -> pd.DataFrame:
    """WHO has a row for each indicator. This has the rows of "nqx", with that and "ex" as columns."""
    if not (column := table.optional_column(frame, "Indicator", "GHO (DISPLAY)")):
        return frame
    # Its data portal names each dimension in a column beside it.
    kinds = {f"Dim{k}": frame[f"Dim{k} type"].iloc[0] for k in (1, 2) if f"Dim{k} type" in frame}
    frame, indicator = frame.rename(columns=kinds), frame[column].str.split(" ").str[0].str.casefold().to_numpy()
    if "nqx" not in indicator:
        raise ValueError(f"{frame.attrs['path']} has no indicator nqx, the probability of dying. Export it with that.")
    value, known = (
        table.find_column(frame, *_VALUE_NAMES),
        (_AGE_NAMES, ["sex"], ["year", "period"], ["location", "country"]),
    )
    keys = [name for names in known if (name := table.optional_column(frame, *names))]
    expectancy = frame[indicator == "ex"].drop_duplicates(keys, keep=False)[[*keys, value]]
    deaths = frame[indicator == "nqx"].rename(columns={value: "nqx"})
    return deaths.assign(ex=deaths[keys].merge(expectancy, "left")[value].fillna("").to_numpy())


def _age_intervals(frame: pd.DataFrame, age: str, death: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows in order of age, with the width of each in years (inf if it is open)."""
    spans = [bands.parse(label) or Band(math.nan, math.nan) for label in frame[age]]
    starts, ends = np.array(spans).T
    whole = np.isin(starts, range(_OLDEST)) & np.array([found != EVERYBODY for found in spans])
    table.require(frame, age, whole, "is not an age in whole years. Correct it, or delete the row.")
    strata.refuse_repeats(frame, pd.DataFrame({"age": starts.astype(int)}), "age", values=[death], fix=strata.WHERE)
    order = np.argsort(starts)
    frame, starts, ends = frame.iloc[order], starts[order], ends[order]
    if starts[0] != 0:
        raise table.fault(frame, age, frame.index[0], "is the youngest age, but a life table must start at 0.")
    steps = np.diff(starts[starts >= 5])
    if (
        all(map(table.is_number, frame[age]))
        and len(starts) > 2
        and set(starts % 5) <= {0, 1}
        and (steps == steps[:1]).all()
        and starts[2] >= 5
    ):
        ends = np.append(starts[1:], 2 * starts[-1] - starts[-2])  # an abridged table, by its lower bounds
    # Agencies write the first year of life as 0-1, or as 0 before 1-4: the second row shows which this one does.
    ends = ends - (len(starts) > 1 and ends[0] == starts[1] + 1)
    table.require(
        frame, age, [True, *(starts[1:] == ends[:-1])], "does not follow on from the age before. Add the rest."
    )
    table.require(frame, age, (ends > starts) & (ends == np.floor(ends)), "does not cover whole years. Correct it.")
    return frame, ends - starts


def _open_hazard(frame: pd.DataFrame, row: int, decimal: str | None) -> float | None:
    """The constant hazard that gives an open row its life expectancy, if the table has one."""
    column = table.optional_column(frame, "ex", "life expectancy")
    expectancy = table.numbers(frame.iloc[[row]], column, decimal=decimal)[0] if column else math.nan
    return 1 / expectancy if expectancy > 0 else None
