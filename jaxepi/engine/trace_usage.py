"""Learning what a model's processes do by tracing them without their layers. Nothing is compiled."""

import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import checks, labelled, machine, messages
from jaxepi.arrays import slots
from jaxepi.arrays.kinds import Array, PyTree
from jaxepi.arrays.random import Stream
from jaxepi.compiling.digests import digest
from jaxepi.engine import runtime_checks, static_checks, tracing_errors
from jaxepi.engine.definition import RESERVED_OUTPUTS, Definition
from jaxepi.engine.step import Stepper, blank
from jaxepi.jax_internals import Jaxpr, equations, inner_jaxprs, origin_of
from jaxepi.population import code_type
from jaxepi.processes import moving
from jaxepi.processes.levels import Levels
from jaxepi.processes.setup import LayerUsage, Setup, Usage
from jaxepi.processes.state import State
from jaxepi.processes.world import SUSPENDED, Inputs, World

_JAX = f"{jax.__path__[0]}{os.sep}"


@dataclass(frozen=True)
class ModelTrace:
    """What tracing a model showed.

    Attributes:
        usage: what the initial processes and a step read and write. Its events and parameters are the step's alone.
        people: how many slots to start with.
        read_at_start: the parameters that only the initial processes read.
        outputs: the type of each output. The flows come last.
        flows: the outputs that count events in a step.
        code: a digest of this trace, which shows whether the model's functions have changed since.
        risky: whether they have arithmetic or indices that a run must check.
        transforms: whether they hand functions of their own to JAX, which keeps the traces of those.
    """

    usage: Usage
    people: int
    read_at_start: frozenset[str]
    outputs: Mapping[str, Any]
    flows: tuple[str, ...]
    code: str
    risky: bool
    transforms: bool

    @property
    def open(self) -> bool:
        """Whether people arrive or leave."""
        return self.usage.people.arrivals or self.usage.people.departures

    @property
    def read(self) -> frozenset[str]:
        """The parameters that a run depends on."""
        return self.read_at_start | self.usage.parameters.read


@machine.own_settings(on_cpu=True)
def checked_trace(definition: Definition, params: Mapping[str, Array]) -> ModelTrace:
    """Trace the model until its types and its capacity for people stop changing, and then check the traced code.

    This updates the types in `definition`: an integer attribute that a process sets to fractions becomes float32.
    """
    size = people = definition.population.size
    _type_drawn_attributes(definition, params)
    while True:
        trace, jaxpr = traced(definition, params, people)
        for name in trace.usage.people.fractional:
            if isinstance(name, tuple):
                definition.tie_attributes[name[0]][name[1]].dtype = np.dtype(np.float32)
                continue
            held = definition.columns if name in definition.columns else definition.variables
            held[name] = held[name].astype(np.float32)
        if trace.usage.people.arrivals and people == size:
            people = math.ceil((size + 2.5 * math.sqrt(size) + size / 200) / slots.WORD) * slots.WORD
        elif not trace.usage.people.fractional:
            break
    if traced(definition, params, people)[0].code != trace.code:
        raise ValueError(
            "A process uses numpy.random, random, or some other Python value that changes. It would be read once, and "
            "be the same in every step and replicate. Draw with sim.chance, sim.uniform, sim.normal, sim.choice or "
            "sim.key, and keep counts in variables."
        )
    static_checks.refuse_mistakes(jaxpr, people if trace.open else None, _lengths(definition, people).values())
    _require_alike(definition)
    _warn_of_positions(definition, trace.usage)
    for name, rule in definition.rules.items():
        if rule.resimulated and ("resimulate", name) not in trace.usage.events:
            raise ValueError(f"Layer {name!r} is never resimulated. Put resimulate() in `processes`, where it belongs.")
    return trace


@machine.own_settings(on_cpu=True)
def traced(definition: Definition, params: Mapping[str, Array], people: int) -> tuple[ModelTrace, Jaxpr]:
    """One trace of the start and a step, and its jaxpr."""
    stepper, world, inputs = _without_layers(definition, params, people)
    usage, at_start, outputs, flows = stepper.usage, set[str](), dict[str, Any](), list[str]()

    def both(world: World, inputs: Inputs) -> PyTree:
        first = stepper.init(static_checks.marked(world), inputs)
        usage.events.clear()
        usage.layers.questions.clear()
        at_start.update(usage.parameters.read)
        usage.parameters.read.clear()
        ctx = stepper.step(first.world, inputs)
        stocks = stepper.outputs(ctx)
        recorded = {key: first.flows.get(key, ()) + ctx.flows.get(key, ()) for key in {**first.flows, **ctx.flows}}
        flows.extend(column.output for column in recorded)
        names = [*RESERVED_OUTPUTS, *(column.output for column in stocks), *flows]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"The output name {checks.listing(repeated)} is taken. Choose another.")
        for column, parts in (stocks | recorded).items():
            outputs[column.output] = np.dtype(np.float32 if any(x.dtype.kind == "f" for x in parts) else np.int32)
        return ctx.world, [*stocks.values(), *recorded.values()]

    closed = jax.make_jaxpr(both)(world, inputs)
    code = digest(
        closed,
        usage,
        outputs,
        sorted(params),
        definition.declarations.words,
        list(definition.initial),
        list(definition.processes),
    )
    only_at_start, jaxpr = frozenset(at_start - usage.parameters.read), closed.jaxpr
    inner = (each for equation in equations(jaxpr) for each in inner_jaxprs(equation))
    checked = (
        bool(runtime_checks.risky(jaxpr, {people, *_lengths(definition, people).values()})),
        not all(tracing_errors.is_own(each) or _JAX in origin_of(each) for each in inner),
    )
    return ModelTrace(usage, people, only_at_start, outputs, tuple(flows), code, *checked), jaxpr


def _lengths(definition: Definition, people: int) -> dict[str, int]:
    """A distinct length for each layer's arrays, by which `static_checks` tells them from all others."""
    return dict(zip(definition.layers, (x for x in itertools.count(41) if x != people), strict=False))


def _without_layers(definition: Definition, params: Mapping[str, Array], people: int) -> tuple[Stepper, World, Inputs]:
    capacities = {"people": people} | {f"{name}/ties": x for name, x in _lengths(definition, people).items()}
    assumed = Usage(layers=LayerUsage(columns={(name, SUSPENDED) for name in definition.layers}))
    world = blank(definition, capacities, assumed, complete=True)
    return (
        Stepper(definition, Setup(capacities), Usage()),
        world,
        Inputs(Stream.of_name("first trace"), params, {}),
    )


def _type_drawn_attributes(definition: Definition, params: Mapping[str, Array]) -> None:
    """An attribute that starts as a function takes its type, or its levels, from what the function returns."""
    size = definition.population.size

    def typed(name: str, draw: Any, layer: str | None = None) -> tuple[Any, Any]:
        stepper, *arguments = _without_layers(definition, params, size)
        found: list[Any] = []

        def first_value(world: World, inputs: Inputs) -> None:
            with tracing_errors.explained(f"attribute {name}"):
                ctx = stepper.begun(world, inputs, starting=layer is None)
                given = (
                    [State(ctx)] if layer is None else moving.new_ties(ctx, layer, world.ties[layer], jnp.bool_(True))
                )
                if isinstance(value := draw(*given), Levels):
                    found.extend((code_type(value.levels), value.levels))
                else:
                    found.extend(({"b": np.bool_, "f": np.float32}.get(jnp.asarray(value).dtype.kind, np.int32), None))

        jax.eval_shape(first_value, *arguments)
        return np.dtype(found[0]), found[1]

    for name, draw in definition.drawn.items():
        dtype, levels = typed(name, draw)
        definition.columns[name] = np.zeros(size, dtype)
        definition.labels |= {name: levels} if levels else {}
    for layer, attributes in definition.tie_attributes.items():
        for name, each in attributes.items():
            if callable(each.first):
                each.dtype, each.levels = typed(name, each.first, layer)


def _warn_of_positions(definition: Definition, usage: Usage) -> None:
    """Warn of a table without labels whose positions may not be what its author meant."""
    for name, length in sorted(usage.parameters.by_position):
        levels, column = definition.labels.get(name, ()), definition.columns.get(name, np.zeros(1))
        if labelled.order_has_changed(levels):
            concern = f"its levels are in the order {checks.listing(levels)}, as in R and unlike jaxepi 0.1.0"
        elif (
            not levels
            and name not in usage.people.written
            and column.min() > 0
            and (column.max() == length or len(np.unique(column)) == length)
        ):
            concern = f"its first rate is for {name} 0, which nobody has"
        else:
            continue
        messages.warn(f"A table by {name!r} has no labels, and {concern}. Give it as a mapping or a Series.")


def _require_alike(definition: Definition) -> None:
    """Refuse tie attributes of one name whose kinds differ between layers, since they share a column in tables."""
    kinds: dict[str, set[Any]] = {}
    for attributes in definition.tie_attributes.values():
        for name, each in attributes.items():
            kinds.setdefault(name, set()).add("levels" if each.levels else each.dtype == bool)
            if len(kinds[name]) > 1:
                raise ValueError(f"The ties' {name!r} must be of one kind in all layers: numbers, booleans or levels.")
