"""A model's arguments, checked and turned into the arrays that a replicate starts from. Host code."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.network.layer import Layer, Rule, rule_of
from jaxepi.population import Population, code_type, encode, labels
from jaxepi.processes.levels import code_of
from jaxepi.processes.state import Process, State
from jaxepi.processes.tallies import Measure
from jaxepi.processes.turn import STATUS

RESERVED_OUTPUTS = ("scenario", "sim", "time", "quantile")
"""The columns that say what a row of results is, whose names no output may take."""

_RESERVED_ATTRIBUTES = ("run", "scenario", "sim", "time", "id", "slot", "where", "count")


@dataclass
class Definition:
    """What a model is made of.

    Attributes:
        columns: each attribute's starting values, of shape (size,).
        labels: the levels of the categorical ones.
        drawn: the attributes whose starting values are functions of the state.
        initial, processes: by unique name, in order.
    """

    population: Population
    layers: dict[str, Layer]
    states: tuple[str, ...]
    initial: dict[str, Process]
    processes: dict[str, Process]
    outputs: dict[str, Measure | Callable[[State], Any]]
    variables: dict[str, np.ndarray]
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    drawn: dict[str, Callable[[State], Any]] = field(default_factory=dict)
    newcomers: dict[str, Any] = field(default_factory=dict)

    @property
    def rules(self) -> dict[str, Rule]:
        """Each layer's rule."""
        return {name: rule_of(layer) for name, layer in self.layers.items()}

    def decoded(self, name: str) -> Any:
        """An attribute's starting values, with levels rather than codes."""
        column, levels = self.columns[name], self.labels.get(name)
        return column if levels is None else pd.Categorical.from_codes(column, list(levels))


def define(given: Mapping[str, Any]) -> Definition:
    """Check the arguments of `Model`."""
    population = given["population"]
    if not isinstance(population, Population):
        raise TypeError(f"population must be a Population(...), not {type(population).__name__}.")
    states = _levels("states", checks.names(given["states"]))
    layers, outputs, variables = (mapping(name, given[name]) for name in ("layers", "outputs", "variables"))
    for name, output in outputs.items():
        if not (isinstance(output, Measure) or callable(output)):
            raise TypeError(f"Output {name!r} must be count(...), mean(...) or a function, not {output!r}.")
    initial, processes = (_named(name, given[name]) for name in ("initial", "processes"))
    constants = {name: _numbers(f"Variable {name!r}", value) for name, value in variables.items()}
    definition = Definition(population, layers, states, initial, processes, outputs, constants)
    _add_population(definition)
    _add_attributes(definition, mapping("attributes", given["attributes"]))
    newcomers = mapping("newcomers", given["newcomers"])
    for name, value in newcomers.items():
        checks.require_known("attribute in newcomers:", name, definition.columns)
        if name in definition.labels and not callable(value):
            code_of(name, value, definition.labels[name])
    # These come first, so that an attribute's function can read them, as it reads the population at the start.
    definition.newcomers = newcomers | definition.newcomers | newcomers
    for name in (*definition.columns, *variables):
        if name in _RESERVED_ATTRIBUTES or name.startswith("_"):
            raise ValueError(f"The name {name!r} is taken by jaxepi. Rename that attribute or variable, or drop it.")
        if name in variables and name in definition.columns:
            raise ValueError(f"{name!r} is both an attribute and a variable. Rename one.")
    for name, layer in layers.items():
        _check_layer(definition, name, layer)
    return definition


def mapping(what: str, given: Any) -> dict[str, Any]:
    """An argument that has names as keys."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f'{what} must be a mapping with names as keys, as in {what}={{"name": ...}}.')
    return dict(given)


def _add_population(definition: Definition) -> None:
    population, states = definition.population, definition.states
    definition.labels = {STATUS: states}
    columns = {}
    for name in population.attributes:
        levels = labels(population).get(name, ())
        if name != STATUS:
            columns[name] = encode(population, name)
            # A categorical of numbers stays numbers, so that a process can set it to a degree or a count.
            if any(isinstance(level, str) for level in levels):
                definition.labels[name] = levels
            elif levels:
                columns[name] = _numbers(name, levels)[columns[name]]
    status = np.zeros(population.size, int)
    if STATUS in population.attributes:
        if STATUS not in labels(population):
            raise ValueError(f"The population's 'status' must hold states: {checks.listing(states)}.")
        used, status = np.unique(encode(population, STATUS), return_inverse=True)
        status = np.array([code_of(STATUS, labels(population)[STATUS][code], states) for code in used])[status]
    definition.columns = {
        name: column.astype(code_type(definition.labels[name])) if name in definition.labels else column
        for name, column in ({STATUS: status} | columns).items()
    }
    definition.newcomers[STATUS] = states[0]


def _add_attributes(definition: Definition, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        if name in definition.columns:
            raise ValueError(f"Attribute {name!r} exists already. To give it new values at the start, use `initial`.")
        start: Any
        if callable(value):
            definition.drawn[name], start = value, np.float32(0)
        elif isinstance(value, list | tuple) and all(isinstance(level, str) for level in value):
            definition.labels[name] = _levels(f"The levels of {name!r}", value)
            start, value = code_type(value)(0), value[0]
        elif isinstance(value, str) or np.ndim(value):
            raise TypeError(
                f"Attribute {name!r} takes one number or boolean for everybody, a list of levels (the first for "
                "everybody), or a function of the state. Values that differ by person belong in the Population."
            )
        else:
            start = _numbers(f"Attribute {name!r}", value)
        definition.columns[name] = np.full(definition.population.size, start)
        definition.newcomers[name] = value


def _check_layer(definition: Definition, name: str, layer: Any) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(f"Layer {name!r} must come from fit_network or a *_layer function, not {type(layer).__name__}.")
    if not rule_of(layer).scales and layer.population.size != definition.population.size:
        raise ValueError(
            f"Layer {name!r} was made for {layer.population.size:,} people, "
            f"but the model has {definition.population.size:,}."
        )
    for attribute in rule_of(layer).attributes:
        checks.require_known(f"attribute, which layer {name!r} reads:", attribute, definition.columns)
        is_text = any(isinstance(level, str) for level in labels(layer.population).get(attribute, ()))
        if is_text != (attribute in definition.labels):
            raise ValueError(
                f"Attribute {attribute!r} is text in one of layer {name!r} and the model, and not in both."
            )


def _named(what: str, processes: Iterable[Process] | None) -> dict[str, Process]:
    """Each process under its own name, which also keys its random draws."""
    if processes is not None and not isinstance(processes, list | tuple):
        raise TypeError(f"{what} must be a list of functions, in the order in which they run.")
    named: dict[str, Process] = {}
    for position, process in enumerate(processes or (), 1):
        if not callable(process):
            raise TypeError(
                f"Item {position} of {what} is {process!r}, but a process is a function of the state. "
                "A Transition goes inside progression(...)."
            )
        name = getattr(getattr(process, "func", process), "__name__", type(process).__name__)
        name = f"{what} item {position}" if name == "<lambda>" else name
        copies = sum(taken == name or taken.startswith(f"{name} #") for taken in named)
        named[f"{name} #{copies + 1}" if copies else name] = process
    return named


def _levels(what: str, levels: Iterable[Any]) -> tuple[str, ...]:
    levels = tuple(levels)
    if not levels or not all(isinstance(level, str) and level for level in levels) or len(set(levels)) < len(levels):
        raise ValueError(f"{what} must be a list of different names, not {list(levels)!r}.")
    return levels


def _numbers(what: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must start as a number, True or False, not {value!r}.")
    return array.astype({"b": np.bool_, "f": np.float32}.get(array.dtype.kind, np.int32))
