"""What a run keeps, checked against its model. Host code."""

import collections
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.arrays.kinds import Numbers
from jaxepi.engine.blueprint import Blueprint
from jaxepi.engine.definition import Definition
from jaxepi.network.formula.groups import AllLevels
from jaxepi.network.formula.monitor import Monitor
from jaxepi.network.formula.statistics import monitor_for
from jaxepi.network.formula.terms import Term
from jaxepi.network.law import Factor
from jaxepi.population import Population, columns_of, labels
from jaxepi.processes.tallies import Column, Split

_MOST_GROUPS, _MOST_NUMBERS, _MOST_SPLIT = 5000, 20, 200


@dataclass(frozen=True)
class Details:
    """What `diagnose` measures besides a layer's own statistics: `monitored` terms, and `ends` for degree by group."""

    monitored: tuple[Term, ...]
    ends: Term

    @property
    def attributes(self) -> tuple[str, ...]:
        return Monitor((*self.monitored, self.ends)).attributes


@dataclass(frozen=True)
class Checks:
    """The times at which fitted layers are measured, in the first `replicates` of each scenario."""

    times: tuple[int, ...]
    replicates: int
    details: Mapping[str, Details] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """What a run keeps.

    Attributes:
        first: the first time reported: 1, or the time after the saved state that the run continues from.
        last: the last time.
        outputs: the outputs to keep, or None for all.
        unsplit: whether to keep all outputs that are not split by group, besides those.
        by: attributes by which every count and mean of people is also split, as `<output>_<level>`.
        crossed: those of them that are split together too, as `<output>_<level>_<level>`.
        bands: the lower bounds, for those of them that are split in bands.
        monitor: pairs of a layer and a formula, whose statistics are reported as `<layer>.<statistic>`.
        histories: which histories are recorded.
        people_at: the times at which the history "people" is taken.
        summary: reduces one replicate's outputs (name -> array over time) to a mapping of scalars.
        keep_state: whether the final state comes back, to continue from.
        new_layers: the layers that are not known to be those of the saved state.
        saved_ties: the layers whose saved ties must be put in slots, though the model alone would not build them.
        checks: None for none.
    """

    first: int
    last: int
    outputs: tuple[str, ...] | None = None
    by: tuple[str, ...] = ()
    monitor: tuple[tuple[str, str], ...] = ()
    histories: tuple[str, ...] = ()
    people_at: tuple[int, ...] = ()
    summary: Callable[[Mapping[str, jax.Array]], Mapping[str, Numbers]] | None = None
    keep_state: bool = False
    new_layers: tuple[str, ...] = ()
    saved_ties: tuple[str, ...] = ()
    checks: Checks | None = None
    unsplit: bool = False
    bands: tuple[tuple[str, tuple[float, ...]], ...] = ()
    crossed: tuple[tuple[str, ...], ...] = ()


@dataclass(frozen=True)
class Series:
    """The series that a request keeps of a model.

    Attributes:
        columns: the type of each.
        by: the groups into which outputs are split.
        monitors: the statistics of each monitored layer.
    """

    columns: dict[Column, Any]
    by: tuple[Factor, ...]
    monitors: dict[str, Monitor]


def series_for(blueprint: Blueprint, request: Request) -> Series:
    """The wanted outputs with their groups, and the monitored statistics."""
    definition, trace = blueprint.definition, blueprint.trace
    single = {name: _factor(definition, name, dict(request.bands).get(name)) for name in request.by}
    by = (*single.values(), *(Factor.crossing([single[name] for name in each]) for each in request.crossed))
    if large := [x for x in by if x.size > _MOST_GROUPS]:
        raise ValueError(f"by={large[0].attributes} has {large[0].size:,} cells, and the most is {_MOST_GROUPS:,}.")
    monitors = {name: monitor_in(definition, name, formula) for name, formula in request.monitor}
    statistics = [Column(f"{layer}.{name}") for layer, monitor in monitors.items() for name in monitor.names]
    columns = {Column(name): dtype for name, dtype in trace.outputs.items()}
    columns |= dict.fromkeys(statistics, np.dtype(np.float32))
    for name in (name for name in trace.outputs if name in trace.usage.people.counted):
        columns |= {column: trace.outputs[name] for x in by for column in Split(name, x).columns}
    names = collections.Counter(column.name for column in columns)
    if repeated := {name for name, count in names.items() if count > 1}:
        raise ValueError(f"`by` gives two outputs the name {checks.listing(repeated)}. Rename a level or an output.")
    if (wanted := request.outputs) is not None:
        for name in wanted:
            checks.require_known("output", name, names)
        always = [x for x in columns if x.attribute is None] if request.unsplit else statistics
        columns = {x: dtype for x, dtype in columns.items() if {x.name, x.output} & {*wanted} or x in always}
    for (name,), (levels,) in ((x.attributes, x.values) for x in single.values() if not any(x.banded)):
        made = sum(column.attribute == name for column in columns)
        if (
            name not in {**definition.labels, **labels(definition.population)}
            and len(levels) > _MOST_NUMBERS
            and made > _MOST_SPLIT
        ):
            raise ValueError(
                f"by={name!r} has {len(levels)} values, and would make {made:,} outputs. Name fewer outputs=. "
                + _bands_advice(name)
            )
    return Series(columns, by, monitors)


def levels_of(definition: Definition, name: str) -> tuple[object, ...] | np.ndarray:
    """An attribute's levels, or False and True; or for a number, the distinct values that people start with."""
    definition.require_attribute(name, "attribute in by:")
    column, declared = definition.columns[name], definition.labels.get(name) or labels(definition.population).get(name)
    return tuple(declared) if declared else (False, True) if column.dtype == bool else np.unique(column)


def _factor(definition: Definition, name: str, bounds: tuple[float, ...] | None) -> Factor:
    """The groups of an attribute: bands, levels, False and True, or the whole numbers that people start with."""
    levels = levels_of(definition, name)
    if bounds is not None:
        if len(bounds) > _MOST_GROUPS:
            raise ValueError(f"by= takes up to {_MOST_GROUPS:,} bands of {name!r}, not {len(bounds)}.")
        return Factor((name,), (bounds,), (True,))
    if (isinstance(levels, np.ndarray) and levels.dtype.kind == "f") or len(levels) > _MOST_GROUPS:
        raise ValueError(
            f"by={name!r} needs at most {_MOST_GROUPS:,} groups, named by text, booleans or whole numbers. "
            + _bands_advice(name)
        )
    return Factor((name,), (levels if isinstance(levels, tuple) else tuple(levels.tolist()),))


def _bands_advice(name: str) -> str:
    return f"For bands of a number, give their lower bounds, as in by={{{name!r}: [0, 18, 65]}}."


def people_for(definition: Definition, name: str) -> Population:
    """The population against which to parse a formula for a layer. It has all the model's attributes and levels."""
    rule = definition.rules[name]
    own = rule.population if rule.population.size == definition.population.size else definition.population
    absent = {each: definition.decoded(each) for each in definition.columns if each not in own.attributes}
    frame = pd.DataFrame(columns_of(own.assign(**absent)))
    for each, levels in labels(own).items():
        frame[each] = frame[each].cat.add_categories([x for x in definition.labels.get(each, ()) if x not in levels])
    return AllLevels(frame)


def monitor_in(definition: Definition, name: str, formula: str, terms: tuple[Any, ...] = ()) -> Monitor:
    """A formula's statistics, for a layer of a model."""
    checks.require_known("layer in monitor:", name, definition.layers)
    monitor = monitor_for(formula, people_for(definition, name), definition.rules[name].terms + terms)
    for attribute in monitor.attributes:
        definition.require_attribute(attribute, "attribute in monitor:")
    return monitor
