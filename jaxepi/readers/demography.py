"""Readers of life tables and age distributions."""

import math
import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, checks, messages
from jaxepi.bands import EVERYBODY, Band
from jaxepi.readers import strata, table
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key, words
from jaxepi.readers.strata import AGE_NAMES, Where

_LIFE_AGE_NAMES = ("age", "x", *AGE_NAMES)
_DEATH_NAMES = ("qx", "nqx", "death probability", "probability of dying", "probability of dying q(x,n)")
_RATE_NAMES = ("mx", "nmx", "death rate", "mortality rate", "central death rate", "central death rate m(x,n)")
_VALUE_NAMES = ("FactValueNumeric", "Numeric", "value")
_SEX = re.compile(r"(?<![a-z])((?:fe)?males?|both sexes)(?![a-z])", re.I)
_YEAR = re.compile(r"((?:19|20)\d\d)(\.\d+)?")  # pandas numbers the names that repeat
_SIZE_NAMES = ("people", "population", "size", "count", "PopTotal", "OBS_VALUE", "value")
_OLDEST = 150


def life_table(
    path: Readable,
    *,
    year: int | None = None,
    steps_per_year: float = 1,
    where: Where = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    sex: str | None = None,
    column: str | None = None,
) -> pd.Series:
    """Read a life table as the probability of dying in one step, for `departures(rate, by="age")`.

    The hazard is constant within each row's ages. A last row with q = 1 says that everybody dies in the end, not that
    they die within a year, so it gets the hazard 1 / e(x), which keeps its life expectancy. Where the table has no
    e(x), it gets the hazard of the row before.

    Args:
        path: a table with a column of ages and one of death probabilities ("qx") or yearly rates ("mx"), in single
            years or abridged (0, 1-4, 5-9, ...). Sexes and years may stand side by side, as ONS and WHO have them.
        year: needed if the file has several.
        steps_per_year: 365 for daily steps, 52 for weekly ones.
        where: the label to keep in any other column, such as `{"country": "Chile"}`.
        decimal: "." or ",", where the decimal mark is in doubt.
        encoding: the code page of a file that is neither UTF-8 nor UTF-16.
        sheet: which sheet of a workbook, or which file of a zip archive: its name, or its position from 0.
        sex: "female" or "male". By default both together, or the file's only one.
        column: the column to read. It holds rates if its name has the word "mx" or "rate", and else probabilities.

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
    names = [*_DEATH_NAMES, *_RATE_NAMES] if column is None else [column]
    frame = table.read_table(path, expect=[*names, "Indicator"], encoding=encoding, sheet=sheet)
    by_name = column is not None and (_SEX.search(str(column)) or _YEAR.fullmatch(str(column)))
    frame = strata.filtered(frame if by_name else _by_indicator(_stacked(frame)), where)
    age, death = table.find_column(frame, *_LIFE_AGE_NAMES), table.find_column(frame, *names)
    frame = strata.choose(frame, table.optional_column(frame, "year", "period", "time"), "year", year)
    frame = strata.choose(frame, table.optional_column(frame, "sex"), "sex", sex, "All", "Total")
    frame, widths = _age_intervals(frame, age, death)
    of_rates = name_key(death) in map(name_key, _RATE_NAMES) or bool({"mx", "rate"} & set(words(death)))
    hazards = (_from_rates if of_rates else _from_probabilities)(frame, death, widths, decimal)
    index = pd.RangeIndex(len(hazards), name="age")
    return pd.Series(-np.expm1(-hazards / float(steps_per_year)), index, name="death_probability")


def age_distribution(
    path: Readable,
    *,
    ages: Sequence[float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    column: str | Sequence[str] | None = None,
) -> pd.Series:
    """Read the number of people in each age group, as it comes with a contact matrix.

    Args:
        path: a table with a row for each group, or with a column for each. One of two columns, the group and its
            size, needs no header.
        ages: the groups' lower bounds in years: for a file that only numbers its groups, or to add up finer ones.
        decimal, encoding, sheet, where: as for `life_table`.
        column: the column of sizes, where there are several; or the columns to take, where each is a group.

    Returns:
        Sizes, indexed as `contact_matrix` indexes its rows. `attrs` has the end of a last band that is closed.

    Examples:
        >>> table = pd.DataFrame({"age": ["0-17", "18-64", "65+"], "people": [220, 610, 170]})
        >>> je.readers.age_distribution(table).to_dict()
        {0: 220.0, 18: 610.0, 65: 170.0}
    """
    frame = table.read_table(path, header=False, expect=_SIZE_NAMES, encoding=encoding, sheet=sheet)
    source, top = frame.attrs["path"], frame.iloc[0].tolist()
    across = [name for name in top if _is_age(name)]
    begins_with_group = len(top) <= 2 and (len(across) == 1 or any(map(table.is_number, top)))
    if begins_with_group and name_key(top[0]) not in map(name_key, AGE_NAMES):
        across = []
    else:
        frame = table.headed(frame)
    frame = strata.filtered(frame, where)
    frame = strata.choose(frame, table.optional_column(frame, "sex"), "where={'sex': ...}", None, "All", "Total")
    if len(across) > 1 and not table.optional_column(frame, *AGE_NAMES):
        labels = across if column is None else [table.find_column(frame, name) for name in strata.several(column)]
        strata.refuse_repeats(frame, frame[[]].assign(ages="all"), "ages", values=across, fix=strata.WHERE)
        sizes, are_ages = np.concatenate([_sizes(frame, table.find_column(frame, x), decimal) for x in labels]), True
    elif column is None or np.ndim(column) == 0:
        labelling = [
            table.find_column(frame, name) for name in where or () if name_key(name) not in map(name_key, AGE_NAMES)
        ]
        labels, sizes, are_ages = _sizes_down(frame, None if column is None else str(column), labelling, decimal)
    else:
        raise ValueError(f"{source} has a row for each age, so column= is one column.")
    return _indexed(source, labels, sizes, ages, are_ages=are_ages)


def _indexed(
    source: str, labels: list[str], sizes: np.ndarray, ages: Sequence[float] | None, *, are_ages: bool
) -> pd.Series:
    """Sizes by group, from the youngest. They are added up if `ages` has fewer bands than they have."""
    if are_bands := all(map(bands.parse, labels)):
        order = sorted(range(len(labels)), key=lambda row: bands.parse(labels[row]) or EVERYBODY)
        labels, sizes = [labels[row] for row in order], sizes[order]
    # Labels that count from 0 or 1 may be single years of age, but as often they just number the groups.
    numbered = strata.are_numbered(labels) and (not are_ages or ages is not None and len(ages) == len(labels))
    if ages is not None and len(ages) < len(labels) and are_bands and not numbered:
        places = bands.places(labels, bands.of_option(ages, "ages"), "the bands of ages=")
        _, attrs = strata.group_index(source, labels, len(labels), None)
        attrs = {key: (ages[-1], high) for key, (_, high) in attrs.items() if high > ages[-1]}
        index, sizes = pd.Index(ages, name="age"), np.bincount(places, sizes, len(ages))
    else:
        index, attrs = strata.group_index(source, None if numbered else labels, len(labels), ages)
    found = pd.Series(sizes, index, name="people")
    found.attrs.update(attrs)
    return found


def _from_rates(frame: pd.DataFrame, death: str, widths: np.ndarray, decimal: str | None) -> np.ndarray:
    """The yearly hazard at each whole age, from central death rates."""
    rates = table.numbers(frame, death, decimal=decimal)
    table.require(frame, death, rates >= 0, "is not a death rate. Every age needs one, from 0 up.")
    if np.median(rates) > 1 or rates[0] > 1:
        raise ValueError(
            f"{frame.attrs['path']}: {death!r} is too high for deaths a person and year. Divide it by its base."
        )
    return np.repeat(rates, np.where(np.isfinite(widths), widths, 1).astype(int))


def _from_probabilities(frame: pd.DataFrame, death: str, widths: np.ndarray, decimal: str | None) -> np.ndarray:
    """The same, from the probabilities of dying within each row's ages."""
    q = table.numbers(frame, death, decimal=decimal)
    table.require(frame, death, (q >= 0) & (q <= 1), "is not a probability. Every age needs one, from 0 to 1.")
    table.require(frame, death, (q < 1) | (np.cumsum(q[::-1] < 1)[::-1] == 0), "leaves nobody for the later ages.")
    closed = int(np.sum((q < 1) & np.isfinite(widths)))
    if not closed:
        raise ValueError(f"{frame.attrs['path']} has no age with a probability below 1. Check the column {death!r}.")
    hazards = np.repeat(-np.log1p(-q[:closed]) / widths[:closed], widths[:closed].astype(int))
    if closed == len(q):
        return hazards
    # An open row with q below 1 can only be giving the probability for one year.
    last = -math.log1p(-q[closed]) if q[closed] < 1 else _open_hazard(frame, closed, decimal) or hazards[-1]
    return np.append(hazards, last)


def _sizes_down(
    frame: pd.DataFrame, column: str | None, labelling: list[str], decimal: str | None
) -> tuple[list[str], np.ndarray, bool]:
    """From a table with a row for each group: their labels, their sizes, and whether the labels are called ages."""
    free = [name for name in table.without_row_numbers(frame) if name not in labelling]
    spelled = [
        x for x in free if any(bands.parse(y) not in (None, EVERYBODY) and bands.number(y) is None for y in frame[x])
    ]
    group = table.optional_column(frame, *AGE_NAMES, "group") or (spelled[0] if len(spelled) == 1 else None)
    size = table.find_column(frame, column) if column is not None else table.optional_column(frame, *_SIZE_NAMES)
    if group is None and len(free) == 2:
        group = free[size == free[0]]
    if group is None:
        raise ValueError(f"{frame.attrs['path']}: none of {checks.listing(frame)} holds ages. Call that column 'age'.")
    numeric = [name for name in free if name != group and (len(free) == 2 or any(map(table.is_number, frame[name])))]
    if size is None and len(numeric) != 1:
        raise ValueError(
            f"{frame.attrs['path']}: cannot tell which column holds the numbers of people. Choose one with column=, "
            f"from {checks.listing(numeric or frame)}."
        )
    size = size or numeric[0]
    if not (parts := frame[[bands.parse(label) != EVERYBODY for label in frame[group]]]).empty:
        frame = parts
    table.require(frame, group, frame[group] != "", "is empty. Give every row its group.")
    strata.refuse_repeats(frame, frame[[group]], "group", values=[size], fix=strata.WHERE)
    sizes = _sizes(frame, size, decimal)
    is_age = np.array([bands.parse(label) is not None for label in frame[group]])
    if is_age.mean() > 0.5:  # A row for unknown ages may have nobody in it.
        frame, sizes = frame[is_age | (sizes > 0)], sizes[is_age | (sizes > 0)]
    # A census may give the total under a code: 999 among ages, or 0 among the numbers of groups.
    codes, are_ages = (
        [bands.number(label) for label in frame[group]],
        name_key(group) in ("age", "ageyears", "agegrpstart"),
    )
    is_code = [code is not None and (code > _OLDEST or code == 0 and not are_ages and len(codes) > 3) for code in codes]
    if (total := is_code & np.isclose(2 * sizes, sizes.sum(), rtol=1e-4) & (len(sizes) > 2)).any():
        messages.say(f"{frame.attrs['path']}: {group} {frame[group][total].iloc[0]} is the total, and is left out.")
        frame, sizes = frame[~total], sizes[~total]
    plausible = [not found or found.low <= _OLDEST for found in map(bands.parse, frame[group])]
    advice = "Put the group first and its size second, or if it is a code, choose the other rows with where=."
    table.require(frame, group, plausible, f"is not an age. {advice}")
    return frame[group].tolist(), sizes, are_ages


def _sizes(frame: pd.DataFrame, column: str, decimal: str | None) -> np.ndarray:
    sizes = table.numbers(frame, column, decimal=decimal)
    table.require(frame, column, sizes >= 0, "is not a number of people. Every group needs one, from 0 up.")
    return sizes


def _is_age(label: str) -> bool:
    return (band := bands.parse(label)) is not None and band != EVERYBODY and band.low <= _OLDEST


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
            and (not labels[at] or name_key(name) in map(name_key, _LIFE_AGE_NAMES))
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
        (_LIFE_AGE_NAMES, ["sex"], ["year", "period"], ["location", "country"]),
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
        all(bands.number(label) is not None for label in frame[age])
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
    column = table.optional_column(frame, "ex", "life expectancy", "expectation of life e(x)")
    expectancy = table.numbers(frame.iloc[[row]], column, decimal=decimal)[0] if column else math.nan
    return 1 / expectancy if expectancy > 0 else None
