"""Choosing outputs, and laying their values out as tidy tables."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.network.formula.filters import respelled
from jaxepi.results.design import Design

Names = str | Iterable[str] | None


def chosen(design: Design, outputs: Names, default: Sequence[str] | None = None) -> list[str]:
    """The named outputs, or for None the default ones, or else all."""
    if outputs is None:
        return list(design.outputs if default is None else default)
    if not (names := list(dict.fromkeys(output(design, name) for name in checks.names(outputs)))):
        raise ValueError("Name at least one output.")
    return names


def output(design: Design, name: str) -> str:
    """An output's name as the results spell it. An unknown one is refused."""
    checks.require_known("output", name := respelled(name, design.outputs), design.outputs)
    return name


def split(
    design: Design, outputs: Names, by: Names, default: Sequence[str] | None = None
) -> dict[str, dict[tuple[Any, ...], str]]:
    """For each chosen output, the column that holds each combination of some attributes' levels; () for everybody."""
    if not (wanted := checks.names(by)):
        return {name: {(): name} for name in chosen(design, outputs, default or None)}
    found: dict[str, dict[tuple[Any, ...], str]] = {}
    by = wanted[0] if len(wanted) == 1 else wanted
    for column, (output, attribute, level) in design.groups.items():
        cell = dict(zip(attribute, level, strict=True)) if isinstance(attribute, tuple) else {attribute: level}
        if sorted(cell) == sorted(wanted):
            found.setdefault(output, {})[tuple(cell[name] for name in wanted)] = column
    if not found:
        raise ValueError(f"No output was split by {by!r}. Call simulate with by={[by] if len(wanted) > 1 else by!r}.")
    if outputs is None:
        found = {output: levels for output, levels in found.items() if default is None or output in default}
    for name in (names := list(found) if outputs is None else chosen(design, outputs)):
        checks.require_known(f"output split by {by}", name, found)
    if not names:
        raise ValueError(f"Name the outputs that you want by {by!r}.")
    return {name: found[name] for name in names}


def tidy(
    design: Design,
    outputs: Names,
    by: Names,
    compute: Callable[[list[str]], Mapping[str, np.ndarray]],
    axes: Mapping[str, Any],
    default: Sequence[str] | None = None,
) -> pd.DataFrame:
    """A table with a row for each scenario, each combination of `axes` and each level of `by`.

    Args:
        design: what was run.
        outputs: the outputs to show.
        by: the attributes to split them by, if any.
        compute: gives the values of some columns, with a dimension for the scenarios and one for each axis.
        axes: the labels along each of those dimensions, by name.
        default: the outputs to show if none are named; None for all.
    """
    labels = {"scenario": design.plan.names(np.arange(len(design.plan.scenarios))), **axes}
    if design.summary:
        labels.pop("time", None)
    if not (by := checks.names(by)):
        values = compute(chosen(design, outputs, default))
    else:
        columns = split(design, outputs, by, default)
        levels = [list(dict.fromkeys(each)) for each in zip(*next(iter(columns.values())), strict=True)]
        cells = list(itertools.product(*levels))
        if any(by_level.keys() != set(cells) for by_level in columns.values()):
            raise ValueError(
                f"These outputs were kept for different levels of {checks.listing(by)}. Ask for one at a time."
            )
        found = compute([column for by_level in columns.values() for column in by_level.values()])
        values = {name: np.stack([found[columns[name][cell]] for cell in cells], axis=-1) for name in columns}
        labels |= {name: pd.Categorical(own, own) for name, own in zip(by, levels, strict=True)}
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    table = pd.DataFrame({name: array.ravel() for name, array in values.items()}, index).reset_index()
    if "time" in labels and design.dated and design.plan.calendar:
        table.insert(2, "date", design.plan.calendar.dates(table["time"].to_numpy()))
    return design.marked(table)
