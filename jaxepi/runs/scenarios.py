"""Scenarios as users give them, turned into each parameter's value from each time on."""

import itertools
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.dates import Calendar, Time, is_date
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.parameters import Changes, changes
from jaxepi.readers.settings import NAME_COLUMNS, TIME_COLUMNS, scenario_table

Scenarios: TypeAlias = Mapping[str, Mapping[str, object]] | pd.DataFrame | str | os.PathLike[str] | Collection[str]
"""Changes of parameters by scenario, a table or a file of them, or the names of a model's own."""

_MOST_IN_SWEEP = 1_000_000


def sweep(**values: Iterable[object]) -> dict[str, dict[str, object]]:
    """Scenarios for every combination of some parameters' values, for `simulate(scenarios=...)`.

    A value that is not a single number or a word is named by its position, as in "departure_rates=#2".

    Examples:
        >>> scenarios = je.sweep(inf_prob=[0.1, 0.2], act_rate=[1, 2, 4])
        >>> len(scenarios)
        6
        >>> scenarios["inf_prob=0.1, act_rate=2"]
        {'inf_prob': 0.1, 'act_rate': 2}
    """
    if not values:
        raise ValueError("sweep needs a parameter and its values, as in sweep(inf_prob=[0.1, 0.2]).")
    axes = [_labelled(name, given) for name, given in values.items()]
    if (size := np.prod([float(len(axis)) for axis in axes])) > _MOST_IN_SWEEP:
        raise ValueError(f"This sweep has {size:,.0f} scenarios; the limit is {_MOST_IN_SWEEP:,}. Use draws= instead.")
    return {
        ", ".join(label for label, _ in point): dict(zip(values, (value for _, value in point), strict=True))
        for point in itertools.product(*axes)
    }


def _labelled(name: str, given: object) -> list[tuple[str, object]]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable) or not (values := list(given)):
        raise ValueError(f"sweep needs a list of values for {name}, not {given!r}.")
    for digits in (6, 17):
        labels = [
            f"{name}={value:.{digits}g}"
            if isinstance(value, int | float | np.number)
            else f"{name}={value if isinstance(value, str) else f'#{position}'}"
            for position, value in enumerate(values, start=1)
        ]
        if len(set(labels)) == len(labels):
            return list(zip(labels, values, strict=True))
    raise ValueError(f"sweep has the same value twice for {name}.")


def read_scenarios(model: Blueprint, given: Scenarios, calendar: Calendar | None) -> dict[str, Changes]:
    """Scenarios by name, from a mapping, a DataFrame, a file, or the names of the model's own."""
    if isinstance(given, str) and (given in model.scenarios or not _is_path(given)):
        given = [given]
    if isinstance(given, str | os.PathLike):
        given = _from_file(given, model)
    pairs: list[tuple[str, Mapping[str, object]]]
    if isinstance(given, pd.DataFrame):
        pairs = list(_from_table(given, model.defaults).items())
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, Collection) and all(isinstance(name, str) for name in given):
        for name in given:
            checks.require_known("scenario", name, model.scenarios)
        pairs = [(name, model.scenarios[name]) for name in given]
    else:
        raise TypeError(
            "scenarios must be a mapping such as {'base': {}, 'treat': {'rec_rate': 0.05}}, a DataFrame, a file, "
            "or the names of the model's own scenarios."
        )
    if not pairs:
        raise ValueError("scenarios is empty. Leave it out to run the model with its own parameters.")
    scenarios = {}
    for name, spec in pairs:
        if str(name) in scenarios:
            raise ValueError(f"Scenario {name!r} is given twice.")
        if name in model.defaults and not isinstance(spec, Mapping | pd.Series):
            raise TypeError(
                f"scenarios maps names to parameters, and {name!r} is itself a parameter. "
                f"Write scenarios={{'a name': {{{name!r}: value}}}}, or scenarios=sweep({name}=[...])."
            )
        scenarios[str(name)] = changes(model.checked, spec, f"scenario {name!r}", calendar)
    return scenarios


def parameter_columns(
    columns: Iterable[str], parameters: Mapping[str, np.ndarray], *, others: Sequence[str], kind: str
) -> dict[str, list[str]]:
    """By parameter, its column of a table, or for a vector its columns `name_1`, `name_2` and so on.

    Columns in `others` are passed over. Any other is refused, as an unknown `kind`.
    """
    columns = list(columns)
    found: dict[str, list[str]] = {}
    for column in columns:
        stem = re.sub(r"_\d+$", "", str(column))
        if columns.count(column) > 1:
            raise ValueError(f"Two {kind}s are called {column!r}.")
        if column in parameters:
            found[column] = [column]
        elif stem in parameters and np.ndim(parameters[stem]) == 1:
            size = len(parameters[stem])
            found[stem] = [f"{stem}_{position}" for position in range(1, size + 1)]
            if column not in found[stem] or stem in columns or not set(found[stem]) <= set(columns):
                raise ValueError(
                    f"{stem} has {size} values, so its {kind}s must be {stem}_1 to {stem}_{size}, and no more."
                )
        elif column not in others:
            remarks = f" If it holds remarks, write scenarios=je.readers.scenarios(table, remarks=[{column!r}])."
            raise ValueError(checks.unknown(kind, column, [*parameters, *others]) + remarks * ("scenario" in others))
    return found


def _is_path(text: str) -> bool:
    return os.path.isfile(text) or bool(re.search(r"[/\\]|\.([A-Za-z]{3,4}|gz|parquet)$", text))


def _from_file(path: str | os.PathLike[str], model: Blueprint) -> pd.DataFrame:
    words = [name for name, each in model.definition.parameters.items() if each.levels]
    try:
        return scenario_table(path, model.defaults, words, (), None)
    except ValueError as error:
        if option := re.search(r"\b(decimal|encoding|sheet)=", str(error)):
            raise ValueError(
                f"{error} To give that, write scenarios=je.readers.scenarios(path, {option[0]}...)."
            ) from None
        raise


def _from_table(table: pd.DataFrame, parameters: Mapping[str, np.ndarray]) -> dict[str, dict[str, dict[Time, object]]]:
    """One row for each scenario and time. Without a column of names, the index names the rows."""
    if table.index.name in NAME_COLUMNS and table.index.name not in table:
        table = table.reset_index()
    columns = parameter_columns(table, parameters, others=NAME_COLUMNS + TIME_COLUMNS, kind="scenario column")
    names = _one_of(table, NAME_COLUMNS, parameters) or table.index.tolist()
    times = _one_of(table, TIME_COLUMNS, parameters) or [1] * len(table)
    cells = {column: table[column].tolist() for column in table}
    scenarios: dict[str, dict[str, dict[Time, object]]] = {}
    for row, (name, time) in enumerate(zip(names, times, strict=True)):
        if pd.isna(name):
            raise ValueError(f"Row {row + 1} of the scenarios has no name.")
        time = 1 if _is_empty(time) else time
        time = time if is_date(time) else checks.whole_number(f"A time of scenario {name!r}", time)
        spec = scenarios.setdefault(name, {})
        for parameter, its_columns in columns.items():
            values = [cells[column][row] for column in its_columns]
            if all(map(_is_empty, values)):
                continue
            if any(map(_is_empty, values)):
                raise ValueError(f"In scenario {name!r}: give all of {parameter}'s values in a row, or none.")
            if any(isinstance(value, float) and np.isnan(value) for value in values):
                raise ValueError(
                    f"In scenario {name!r}: {parameter} is NaN. To leave a parameter as it is, make its cell None or "
                    "pandas.NA, as scenarios.convert_dtypes() does."
                )
            if time in spec.setdefault(parameter, {}):
                raise ValueError(f"In scenario {name!r}: two rows set {parameter} at time {time}.")
            spec[parameter][time] = values[0] if its_columns == [parameter] else values
    return scenarios


def _one_of(table: pd.DataFrame, spellings: Sequence[str], parameters: Mapping[str, np.ndarray]) -> list[Any]:
    present = [column for column in spellings if column in table and column not in parameters]
    if len(present) > 1:
        raise ValueError(f"The scenario columns {checks.listing(present)} mean the same. Keep one.")
    return table[present[0]].tolist() if present else []


def _is_empty(cell: object) -> bool:
    return cell is None or cell is pd.NA or cell is pd.NaT
