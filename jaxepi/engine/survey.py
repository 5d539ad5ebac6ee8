"""Learning what a model's processes do by tracing them without their layers. Nothing is compiled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import checks
from jaxepi.arrays import slots
from jaxepi.arrays.random import Stream
from jaxepi.compiling.digests import calls_python, digest
from jaxepi.engine import mistakes, overflow, slips
from jaxepi.engine.definition import RESERVED_OUTPUTS, Definition
from jaxepi.engine.step import Stepper, blank
from jaxepi.processes.levels import Levels
from jaxepi.processes.state import State
from jaxepi.processes.turn import Inputs, Setup, Usage, World


@dataclass(frozen=True)
class Survey:
    """What tracing a model showed.

    Attributes:
        usage: over the initial processes and a step. Its events and parameters are a step's.
        people: how many slots to start with.
        read_at_start: the parameters that only the initial processes read.
        outputs: the type of each output. The flows come last.
        flows: the outputs that count events in a step.
        code: a digest of the traced code, which is the same in any process.
        calls_python: whether that code calls back to Python, so that the digest does not tell all.
        multiplies: whether it has products of whole numbers, which a run must check.
    """

    usage: Usage
    people: int
    read_at_start: frozenset[str]
    outputs: Mapping[str, Any]
    flows: tuple[str, ...]
    code: str
    calls_python: bool
    multiplies: bool

    @property
    def open(self) -> bool:
        """Whether people arrive or leave."""
        return self.usage.arrivals or self.usage.departures

    @property
    def read(self) -> frozenset[str]:
        """The parameters that a run depends on."""
        return self.read_at_start | self.usage.params


def surveyed(definition: Definition, params: Mapping[str, Any]) -> Survey:
    """Trace the model until what it does agrees with what was assumed. Settles the types in `definition`."""
    size = people = definition.population.size
    _type_drawn_attributes(definition, params)
    while True:
        survey, jaxpr = traced(definition, params, people)
        for name in survey.usage.fractional:
            held = definition.columns if name in definition.columns else definition.variables
            held[name] = held[name].astype(np.float32)
        if survey.usage.arrivals and people == size:
            people = math.ceil((size + 2.5 * math.sqrt(size) + size / 200) / slots.WORD) * slots.WORD
        elif not survey.usage.fractional:
            break
    if traced(definition, params, people)[0].code != survey.code:
        raise ValueError(
            "A process uses numpy.random, random, or some other Python value that changes. It would be read once, and "
            "be the same in every step and replicate. Draw with sim.chance, sim.uniform, sim.normal, sim.choice or "
            "sim.key, and keep counts in variables."
        )
    slips.refuse_slips(jaxpr, people if survey.open else None)
    for name, rule in definition.rules.items():
        if rule.resimulated and ("resimulate", name) not in survey.usage.events:
            raise ValueError(f"Layer {name!r} is never resimulated. Put resimulate() in `processes`, where it belongs.")
    return survey


def traced(definition: Definition, params: Mapping[str, Any], people: int) -> tuple[Survey, Any]:
    """One trace of the start and a step, and its jaxpr."""
    stepper, world, inputs = _without_layers(definition, params, people)
    usage, at_start, outputs, flows = stepper.usage, set[str](), dict[str, Any](), list[str]()

    def both(world: World, inputs: Inputs) -> Any:
        first = stepper.init(slips.marked(world), inputs)
        usage.events.clear()
        at_start.update(usage.params)
        usage.params.clear()
        turn = stepper.step(first.world, inputs)
        stocks = stepper.outputs(turn)
        recorded = {key: first.flows.get(key, ()) + turn.flows.get(key, ()) for key in {**first.flows, **turn.flows}}
        flows.extend(column.name for column in recorded)
        names = [*RESERVED_OUTPUTS, *(column.name for column in stocks), *flows]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"The output name {checks.listing(repeated)} is taken. Choose another.")
        for column, parts in (stocks | recorded).items():
            outputs[column.name] = np.dtype(np.float32 if any(x.dtype.kind == "f" for x in parts) else np.int32)
        return turn.world, [*stocks.values(), *recorded.values()]

    closed = jax.make_jaxpr(both)(world, inputs)
    code = digest(closed, usage, outputs, sorted(params), list(definition.initial), list(definition.processes))
    only_at_start, jaxpr = frozenset(at_start - usage.params), closed.jaxpr
    checked = calls_python(jaxpr), bool(overflow.products(jaxpr))
    return Survey(usage, people, only_at_start, outputs, tuple(flows), code, *checked), jaxpr


def _without_layers(definition: Definition, params: Mapping[str, Any], people: int) -> tuple[Stepper, World, Inputs]:
    # The checks of traced code tell arrays of ties from arrays of people by their length.
    capacities = {"people": people} | {f"{name}/ties": 2 + (people == 2) for name in definition.layers}
    stepper = Stepper(definition, Setup(definition.labels, definition.newcomers, definition.rules, capacities), Usage())
    return stepper, blank(definition, capacities, timed=True), Inputs(Stream.of_name("survey"), params, {})


def _type_drawn_attributes(definition: Definition, params: Mapping[str, Any]) -> None:
    """An attribute that starts as a function takes its type, or its levels, from what the function returns."""
    size = definition.population.size
    for name, draw in definition.drawn.items():
        stepper, *arguments = _without_layers(definition, params, size)

        def first_value(
            world: World, inputs: Inputs, name: str = name, draw: Any = draw, stepper: Any = stepper
        ) -> Any:
            with mistakes.explained(f"attribute {name}"):
                value = draw(State(stepper.begun(world, inputs, starting=True)))
                if isinstance(value, Levels):
                    definition.labels[name] = value.levels
                    return value.codes
                return jnp.asarray(value)

        kind = jax.eval_shape(first_value, *arguments).dtype.kind
        definition.columns[name] = np.zeros(size, {"b": np.bool_, "f": np.float32}.get(kind, np.int32))
