"""Readers of scenarios, and of EpiModel's table of parameters."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.dates import looks_like_date
from jaxepi.readers import strata, table
from jaxepi.readers.sources import Readable, Sheet
from jaxepi.readers.splitting import name_key
from jaxepi.readers.strata import Where

Value = float | bool | str | None

NAME_COLUMNS = ("scenario", ".scenario.id")
TIME_COLUMNS = ("time", ".at", "date")

_UNSET = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan")
_BOOLEANS = {"true": True, "false": False}
_INFINITE = {sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")}
_TYPES = ("numeric", "integer", "logical", "character")


def scenarios(
    path: Readable,
    *,
    remarks: str | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    column: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table of scenarios, for `simulate(scenarios=...)`. A file that needs no option can be given there.

    Args:
        path: a file or a DataFrame, with a row for each scenario and time, and a column for each parameter.
        remarks: columns that are for the reader alone.
        decimal, encoding, sheet, where: as for `rsvnet`. A column that `where` names is no parameter.
        column: the parameters to take; by default all.

    Returns:
        The table, with None where a cell is empty or NA, which leaves the parameter as it is.

    Examples:
        >>> table = pd.DataFrame({"scenario": ["none", "masks"], "inf_prob": ["", "0.05"], "why": ["", "a trial"]})
        >>> je.readers.scenarios(table, remarks="why")
          scenario inf_prob
        1     none     None
        2    masks     0.05
    """
    return scenario_table(path, (), (), checks.names(remarks), decimal, encoding, sheet, where, column)


def scenario_table(
    path: Readable,
    known: Collection[str],
    words: Collection[str],
    remarks: Sequence[str],
    decimal: str | None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    wanted: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """`scenarios`, given the names of a model's parameters, and of those among them that are words."""
    text = table.read_table(
        path, expect=[*NAME_COLUMNS, *TIME_COLUMNS, *known], sparse=True, encoding=encoding, sheet=sheet
    )
    text, keys = strata.filtered(text, where), {name_key(key): key for key in NAME_COLUMNS + TIME_COLUMNS}
    labelling = [name for name in where or () if name_key(name) not in keys]
    if wanted is not None:
        taken = [table.find_column(text, name) for name in strata.several(wanted)]
        labelling = [name for name in text if name not in (*taken, "1") and name_key(name) not in keys]
    text = text.drop(columns=[table.find_column(text, name) for name in (*remarks, *labelling)])
    text.columns = [it if it in known else keys.get(name_key(it), it) for it in text.columns]
    if text.columns.has_duplicates:
        raise ValueError(f"Two scenario columns are called {text.columns[text.columns.duplicated()][0]!r}.")
    names = [str(row) for row in range(1, len(text) + 1)]
    if text.columns[:1].tolist() == ["1"]:  # the row names that R and pandas write
        names, text = text["1"].tolist(), text.iloc[:, 1:]
    columns = {}
    for column in text:
        if column in NAME_COLUMNS:
            table.require(text, column, text[column] != "", "is empty. Name the scenario in every row.")
            spelling = text[column].groupby([cell.casefold().rstrip(".") for cell in text[column]]).transform("first")
            problem = "is nearly the name of an earlier row's scenario. Spell them alike, or more differently."
            table.require(text, column, text[column] == spelling, problem)
        kind = "character" if column in (*NAME_COLUMNS, *words) else "numeric" if column in known else None
        columns[column] = text[column].tolist() if column in NAME_COLUMNS else _values(text, column, kind, decimal)
    return pd.DataFrame(columns, index=names, dtype=object)


def parameters(
    path: Readable,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: Sheet = None,
    where: Where = None,
    column: str = "value",
) -> dict[str, Value | np.ndarray]:
    """Read EpiModel's table of parameters, for `Model(parameters=...)` or `simulate(params=...)`.

    Args:
        path: a file or a DataFrame, with the columns `param`, `value` and optionally `type`. Others are not read.
        decimal, encoding, sheet, where: as for `rsvnet`.
        column: the column of values.

    Returns:
        Values by name, with underscores for dots. Rows `name_1`, `name_2` and so on make one array.

    Examples:
        >>> table = pd.DataFrame({"param": ["inf.prob", "act.rate_1", "act.rate_2"], "value": [0.1, 2, 3]})
        >>> je.readers.parameters(table)
        {'inf_prob': 0.1, 'act_rate': array([2., 3.])}
    """
    frame = table.read_table(path, expect=["param", "parameter"], encoding=encoding, sheet=sheet)
    frame = strata.filtered(frame, where)
    name, value = table.find_column(frame, "param", "parameter", "name"), table.find_column(frame, column)
    table.require(frame, name, frame[name] != "", "is empty. Name the parameter in every row.")
    names = frame[name].str.replace(".", "_", regex=False)
    strata.refuse_repeats(frame, names.to_frame(), "parameter", values=[value], fix=strata.WHERE)
    kinds = frame[value].map(
        lambda cell: "numeric" if table.is_number(cell) or cell.casefold() in _BOOLEANS | _INFINITE else _TYPES[3]
    )
    if typed := table.optional_column(frame, "type"):
        kinds = frame[typed].str.casefold()
        table.require(frame, typed, kinds.isin(_TYPES), f"is not a type. Choose from {checks.listing(_TYPES)}.")
    table.require(frame, value, ~frame[value].isin(_UNSET), "is missing. Give every parameter its value.")
    values: dict[int, Value] = {}
    for kind, rows in frame.groupby(kinds):
        values |= dict(zip(rows.index, _values(rows, value, kind, decimal), strict=True))
    parts: dict[str, dict[int, Value]] = {}
    for line, given in frame[name].items():
        stem, position = re.fullmatch(r"(.*?)(?:_([1-9]\d{0,5}))?", given).groups()  # type: ignore[union-attr]
        parts.setdefault(stem.replace(".", "_"), {})[int(position or 0)] = values[line]
    for stem, each in parts.items():
        if sorted(each) not in ([0], list(range(1, len(each) + 1))):
            rows = checks.listing(f"{stem}_{at}" if at else stem for at in sorted(each))
            raise ValueError(f"{frame.attrs['path']} has {rows}, but a vector's rows run from {stem}_1 with no gap.")
    return {stem: each[0] if 0 in each else np.array([each[at] for at in sorted(each)]) for stem, each in parts.items()}


def _values(frame: pd.DataFrame, column: str, kind: str | None, decimal: str | None) -> Sequence[Value]:
    """A column as text, or as numbers, booleans and dates; None where it is unset. Without a kind, its cells say."""
    cells = [None if cell in _UNSET else cell for cell in frame[column]]
    spelled = _BOOLEANS | ({"t": True, "f": False, "1": True, "0": False} if kind == "logical" else _INFINITE)
    words = {
        cell: spelled.get(cell.casefold(), cell)
        for cell in cells
        if cell and (cell.casefold() in spelled or looks_like_date(cell))
    }
    if kind == "character" or (kind is None and not words and not any(table.is_number(cell) for cell in cells if cell)):
        return cells
    rest = frame[[cell is not None and cell not in words for cell in cells]]
    numbers = table.numbers(rest, column, decimal=decimal)
    problem = "is not a number. Give one, or leave the cell empty to leave the parameter as it is."
    table.require(rest, column, ~np.isnan(numbers), problem)
    table.require(rest, column, [kind != "logical"] * len(rest), "is not TRUE or FALSE. Correct it, or its type.")
    return list(map((words | dict(zip(rest[column], numbers.tolist(), strict=True))).get, cells))  # type: ignore[arg-type]
