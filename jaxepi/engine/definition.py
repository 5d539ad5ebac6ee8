"""A model's arguments, checked and turned into the arrays that a replicate starts from. Host code."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, labelled
from jaxepi.arrays.kinds import Level, Numbers, Truths
from jaxepi.engine import parameters
from jaxepi.engine.parameters import Declared
from jaxepi.network.layer import Layer, Rule, rule_of
from jaxepi.population import Population, code_type, encode, labels, obstacle, own_ids
from jaxepi.processes.levels import code_of
from jaxepi.processes.setup import Declarations, TieAttribute
from jaxepi.processes.state import Process, State
from jaxepi.processes.tallies import Measure
from jaxepi.processes.values import Value, arguments
from jaxepi.processes.world import STATUS, SUSPENDED, prefixed

RESERVED_OUTPUTS = ("scenario", "sim", "time", "quantile")
"""The columns that say what a row of results is, whose names no output may take."""

_RESERVED_ATTRIBUTES = ("run", "scenario", "sim", "time", "id", "slot", "where", "count")
_RESERVED_OF_TIES = (*_RESERVED_ATTRIBUTES, "layer", "a", "b", "start", "end", "censored", "age", "on", SUSPENDED)


@dataclass
class Definition:
    """What a model is made of.

    Attributes:
        diseases: the states of each, which are the levels of an attribute of its name.
        columns: each attribute's starting values, of shape (size,).
        labels: the levels of the categorical ones.
        unreadable: why each of the population's other attributes is not among them.
        drawn: the attributes whose starting values are functions of the state.
        initial, processes: by unique name, in order.
        layers_on: for each layer that can be switched off, whether it is on.
    """

    population: Population
    layers: dict[str, Layer]
    diseases: dict[str, tuple[str, ...]]
    parameters: dict[str, Declared]
    initial: dict[str, Process]
    processes: dict[str, Process]
    outputs: dict[str, Measure | Callable[[State], Numbers]]
    variables: dict[str, np.ndarray]
    stop_when: Callable[[State], Truths] | None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)
    drawn: dict[str, Callable[[State], Any]] = field(default_factory=dict)
    newcomers: dict[str, Any] = field(default_factory=dict)
    tie_attributes: dict[str, dict[str, TieAttribute]] = field(default_factory=dict)
    layers_on: dict[str, Value] = field(default_factory=dict)

    @property
    def counts(self) -> dict[str, tuple[str, str]]:
        """By the output that counts it, each disease and state."""
        return {prefixed(x, f"{state}_num"): (x, state) for x, states in self.diseases.items() for state in states}

    @property
    def declarations(self) -> Declarations:
        """What processes need to know of the model."""
        declared = self.parameters.items()
        return Declarations(
            diseases=tuple(self.diseases),
            labels=self.labels,
            newcomers=self.newcomers,
            rules=self.rules,
            tie_attributes=self.tie_attributes,
            limits={name: (each.low, each.high) for name, each in declared},
            words={name: tuple(each.levels) for name, each in declared if each.levels},
            unreadable=self.unreadable,
            indexes={name: each.labels for name, each in declared if each.labels},
            spans={name: int(x.max(initial=0)) + 1 for name, x in self.columns.items() if x.dtype.kind in "ib"},
        )

    @property
    def rules(self) -> dict[str, Rule]:
        """Each layer's rule."""
        return {name: rule_of(layer) for name, layer in self.layers.items()}

    def require_attribute(self, name: str, kind: str) -> None:
        """Refuse a name that is not that of an attribute which the model holds."""
        if name in self.unreadable:
            raise ValueError(self.unreadable[name])
        checks.require_known(kind, name, self.columns)

    def decoded(self, name: str) -> Any:
        """An attribute's starting values, with levels rather than codes."""
        column, levels = self.columns[name], self.labels.get(name)
        return column if levels is None else pd.Categorical.from_codes(column, list(levels))


def define(given: Mapping[str, Any]) -> Definition:
    """Check the arguments of `Model`."""
    population = given["population"]
    if not isinstance(population, Population):
        raise TypeError(f"population must be a Population(...), not {type(population).__name__}.")
    states = given["states"] if isinstance(given["states"], Mapping) else {STATUS: given["states"]}
    diseases = {
        name: checks.levels("states" if name == STATUS else f"The states of {name!r}", states[name])
        for name in checks.levels("The diseases in states", states)
    }
    declared = {name: parameters.declared(name, x) for name, x in mapping("parameters", given["parameters"]).items()}
    layers, outputs, variables = (mapping(name, given[name]) for name in ("layers", "outputs", "variables"))
    for name, output in outputs.items():
        if not (isinstance(output, Measure) or callable(output)):
            raise TypeError(f"Output {name!r} must be count(...), mean(...) or a function, not {output!r}.")
    initial, processes = (_named(name, given[name]) for name in ("initial", "processes"))
    constants = {name: _numbers(f"Variable {name!r}", value) for name, value in variables.items()}
    if not ((stop_when := given["stop_when"]) is None or callable(stop_when)):
        raise TypeError('stop_when is a function of the state, such as lambda sim: sim.count(sim.is_in("i")) == 0.')
    definition = Definition(population, layers, diseases, declared, initial, processes, outputs, constants, stop_when)
    _add_population(definition)
    _add_attributes(definition, mapping("attributes", given["attributes"]))
    newcomers = mapping("newcomers", given["newcomers"])
    for name, value in newcomers.items():
        definition.require_attribute(name, "attribute in newcomers:")
        if name in definition.labels and not callable(value):
            code_of(name, value, definition.labels[name])
    # The user's values for newcomers go first in the order and override the defaults. An attribute's function can then
    # read them, as it reads the population at the start.
    definition.newcomers = newcomers | definition.newcomers | newcomers
    for name in (*definition.columns, *variables):
        if _is_taken(name):
            raise ValueError(f"The name {name!r} is taken by jaxepi. Rename that attribute or variable, or drop it.")
        if name in variables and name in definition.columns:
            raise ValueError(f"{name!r} is both an attribute and a variable. Rename one.")
    for name, layer in layers.items():
        _check_layer(definition, name, layer)
    definition.layers_on = mapping("layers_on", given.get("layers_on"))
    for name in definition.layers_on:
        checks.require_known("layer in layers_on:", name, layers)
    _add_tie_attributes(definition, mapping("tie_attributes", given["tie_attributes"]))
    if len(definition.counts) < sum(map(len, diseases.values())):
        raise ValueError("Two states would be counted by outputs of the same name. Rename a disease or a state.")
    return definition


def mapping(what: str, given: object) -> dict[str, Any]:
    """An argument as a dict, refused unless its keys are names. None gives an empty one."""
    if given is None:
        return {}
    if not isinstance(given := labelled.as_mapping(given, what), Mapping) or not all(
        isinstance(name, str) for name in given
    ):
        raise TypeError(f'{what} must be a mapping with names as keys, as in {what}={{"name": ...}}.')
    return dict(given)


def _is_taken(name: str) -> bool:
    return name in _RESERVED_ATTRIBUTES or name.startswith("_")


def _add_population(definition: Definition) -> None:
    population, diseases = definition.population, definition.diseases
    definition.labels = dict(diseases)
    columns = {name: np.zeros(population.size, int) for name in diseases}
    for name in population.attributes:
        taken = f"The name {name!r} is taken by jaxepi. Rename that attribute, to read it." * _is_taken(name)
        if name not in diseases and (reason := taken or obstacle(population, name)):
            definition.unreadable[name] = reason
            continue
        levels, columns[name] = labels(population).get(name, ()), encode(population, name)
        if name in diseases:
            if not levels:
                raise ValueError(f"The population's {name!r} must hold states: {checks.listing(diseases[name])}.")
            used, place = np.unique(columns[name], return_inverse=True)
            columns[name] = np.array([code_of(name, levels[code], diseases[name]) for code in used])[place]
        elif any(isinstance(level, str) for level in levels):
            definition.labels[name] = levels
        elif levels:
            # A categorical of numbers stays numbers, so that a process can set it to a degree or a count.
            columns[name] = _numbers(name, levels)[columns[name]]
    definition.columns = {
        name: column.astype(code_type(definition.labels[name])) if name in definition.labels else column
        for name, column in columns.items()
    }
    definition.newcomers |= {name: states[0] for name, states in diseases.items()}


def _declared(name: str, value: Any, function: str) -> tuple[Any, Any, tuple[str, ...] | None]:
    """An attribute's starting value as given, the same as a typed scalar, and its levels if it has any.

    For a function the scalar is a placeholder: the first trace finds its type.
    """
    if callable(value):
        return value, np.float32(0), None
    if isinstance(value, list | tuple) and all(isinstance(level, str) for level in value):
        return value and value[0], code_type(value)(0), checks.levels(f"The levels of {name!r}", value)
    if isinstance(value, str) or np.ndim(value):
        raise TypeError(
            f"Attribute {name!r} takes one number or boolean for all, a list of levels (the first for all), or a "
            f"function of {function}"
        )
    return value, _numbers(f"Attribute {name!r}", value), None


def _add_attributes(definition: Definition, attributes: Mapping[str, object]) -> None:
    for name, given in attributes.items():
        if name in definition.columns or (name in definition.unreadable and not _is_taken(name)):
            raise ValueError(f"Attribute {name!r} exists already. To give it new values at the start, use `initial`.")
        value, held, levels = _declared(
            name, given, "the state. Values that differ by person belong in the Population."
        )
        if callable(value):
            definition.drawn[name] = value
        if levels:
            definition.labels[name] = levels
        definition.columns[name] = np.full(definition.population.size, held)
        definition.newcomers[name] = value


def _add_tie_attributes(definition: Definition, by_layer: Mapping[str, object]) -> None:
    for layer, attributes in by_layer.items():
        if not isinstance(attributes, Mapping):
            raise TypeError(f'tie_attributes goes by layer, as in tie_attributes={{"main": {{{layer!r}: ...}}}}.')
        checks.require_known("layer in tie_attributes:", layer, definition.layers)
        for name, given in mapping("A layer's tie_attributes", attributes).items():
            if name in _RESERVED_OF_TIES or name.startswith("_"):
                raise ValueError(f"The name {name!r} is taken by jaxepi. Rename that attribute of ties.")
            if callable(given) and arguments(given) != 2:
                raise TypeError(f"The function for the ties' {name!r} must take two arguments: (sim, ties).")
            value, held, levels = _declared(name, given, "(sim, ties).")
            definition.tie_attributes.setdefault(layer, {})[name] = TieAttribute(value, held.dtype, levels)


def _check_layer(definition: Definition, name: str, layer: object) -> None:
    if not isinstance(layer, Layer):
        raise TypeError(f"Layer {name!r} must come from fit_network or a *_layer function, not {type(layer).__name__}.")
    if not rule_of(layer).scales and layer.population.size != definition.population.size:
        raise ValueError(
            f"Layer {name!r} was made for {layer.population.size:,} people, "
            f"but the model has {definition.population.size:,}."
        )
    ours, theirs = own_ids(definition.population), own_ids(layer.population)
    if not (rule_of(layer).scales or ours is None or theirs is None or ours.equals(theirs)):
        raise ValueError(
            f"Layer {name!r} was made for people with other ids, or in another order. Make it for the model's."
        )
    for attribute in rule_of(layer).attributes:
        definition.require_attribute(attribute, f"attribute, which layer {name!r} reads:")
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


def _numbers(what: str, value: object) -> np.ndarray:
    labelled.require_unlabelled(value, what)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must start as a number, True or False, not {value!r}.")
    if array.dtype.kind in "iu" and (array != array.astype(np.int32)).any():
        raise ValueError(f"{what} is a whole number beyond two billion. Give it as a float, such as 3e9.")
    return array.astype({"b": np.bool_, "f": np.float32}.get(array.dtype.kind, np.int32))
