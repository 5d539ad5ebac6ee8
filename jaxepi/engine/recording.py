"""Checking what a request asks of a model: groups, network statistics and outputs. Host code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi import checks
from jaxepi.engine.definition import Definition
from jaxepi.engine.jobs import HISTORIES, Request
from jaxepi.network.formula.statistics import monitor_for
from jaxepi.network.law import Factor
from jaxepi.population import labels
from jaxepi.processes import contacts
from jaxepi.processes.state import State
from jaxepi.processes.tallies import Amount, Column

_MOST_GROUPS = 200


def check(request: Request) -> None:
    """Refuse histories and times that do not exist."""
    for name in request.histories:
        checks.require_known("history", name, HISTORIES)
    for time in request.people_at:
        checks.whole_number("A time in people_at", time, request.first, request.last)


def factors(definition: Definition, by: tuple[str, ...]) -> tuple[Factor, ...]:
    """The groups of each attribute: its levels, False and True, or the whole numbers that people start with."""
    found = []
    for name in by:
        checks.require_known("attribute in by:", name, definition.columns)
        column = definition.columns[name]
        declared = definition.labels.get(name) or labels(definition.population).get(name)
        levels = declared or ((False, True) if column.dtype == bool else np.unique(column).tolist())
        if (column.dtype.kind == "f" and not declared) or len(levels) > _MOST_GROUPS:
            raise ValueError(
                f"by={name!r} needs at most {_MOST_GROUPS} groups, named by text, booleans or whole numbers. "
                "Keep the groups in an attribute of their own."
            )
        found.append(Factor((name,), (tuple(levels),)))
    return tuple(found)


def monitor(definition: Definition, request: Request) -> Callable[[State], dict[Column, Amount]]:
    """The function that gives the requested network statistics of a state."""
    monitors = []
    for name, formula in request.monitor:
        checks.require_known("layer in monitor:", name, definition.layers)
        layer: Any = definition.layers[name]
        own = layer.population if layer.population.size == definition.population.size else definition.population
        absent = {each: definition.decoded(each) for each in definition.columns if each not in own.attributes}
        statistics = monitor_for(formula, own.assign(**absent), getattr(layer, "_terms", ()))
        for attribute in statistics.attributes:
            checks.require_known("attribute in monitor:", attribute, definition.columns)
        monitors.append((name, statistics, layer._eligible))

    def measure(sim: State) -> dict[Column, Amount]:
        found: dict[Column, Amount] = {}
        for name, statistics, eligible in monitors:
            people = sim._people()
            if eligible is not None:
                people = replace(people, active=people.active & people.columns[eligible].astype(bool))
            values = statistics(people, *contacts.current(sim, name), contacts.faults_of(sim, name))
            found |= {Column(f"{name}.{each}"): (values[place],) for place, each in enumerate(statistics.names)}
        return found

    return measure


def kept(columns: list[Column], wanted: tuple[str, ...] | None, monitored: tuple[str, ...]) -> list[Column]:
    """The columns of the wanted outputs, with their groups, and the monitored statistics."""
    names = [column.name for column in columns]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise ValueError(f"`by` gives two outputs the name {checks.listing(repeated)}. Rename a level or an output.")
    if wanted is None:
        return columns
    for name in wanted:
        checks.require_known("output", name, names)
    prefixes = tuple(f"{layer}." for layer in monitored)
    return [each for each in columns if each.name in wanted or each.output in wanted or each.name.startswith(prefixes)]
