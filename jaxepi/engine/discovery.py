"""Learning what a model's processes do by tracing them, and planning its layers from that. Nothing is compiled."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi import checks
from jaxepi.arrays import slots
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.random import Stream
from jaxepi.engine import mistakes
from jaxepi.engine.definition import RESERVED_OUTPUTS, Definition
from jaxepi.engine.step import Moment, Stepper
from jaxepi.network.layer import Dynamics, Setting
from jaxepi.population import Population
from jaxepi.processes.context import Plan, Usage
from jaxepi.processes.levels import Levels


@dataclass
class Discovery:
    """What tracing a model showed.

    Attributes:
        usage: over the initial processes and a step. Its events and parameters are a step's.
        people: how many slots to start with.
        read_at_start: the parameters that only the initial processes read.
        stocks, flows: the names of the outputs.
        traced: the jaxpr.
    """

    definition: Definition
    usage: Usage
    people: int
    read_at_start: set[str]
    stocks: tuple[str, ...]
    flows: tuple[str, ...]
    traced: Any

    @property
    def open(self) -> bool:
        return self.usage.arrivals or self.usage.departures

    @cached_property
    def dynamics(self) -> dict[str, Dynamics]:
        """Each layer's behaviour in this model."""
        definition, usage = self.definition, self.usage
        planned = {}
        for name, layer in definition.layers.items():
            # Attributes that a run draws for itself are best guessed from the people that the layer was made for.
            rows = np.arange(size := definition.population.size) * layer.population.size // size
            guide = layer.population.to_frame().iloc[rows]
            columns = {
                each: guide[each] if each in usage.written else definition.decoded(each) for each in layer._attributes
            }
            people = Population(columns, size=size)
            setting = Setting(people, frozenset(usage.written), self.open, usage.departures, usage.read.get(name, 0))
            with mistakes.explained(f"layer {name}"):
                planned[name] = layer._dynamics(setting)
        return planned

    @cached_property
    def streamed(self) -> frozenset[str]:
        """The layers whose ties transmission need not see.

        Their pairs are independent and last one step, and one transmission follows their draw, with no arrival between.
        """
        events, chosen = self.usage.events, set()
        for name, dynamics in self.dynamics.items():
            if getattr(dynamics, "independent", None) is not None and events.count(("transmit", name)) == 1:
                drawn, used = events.index(("resimulate", name)), events.index(("transmit", name))
                if drawn < used and ("arrive", "") not in events[drawn:used]:
                    chosen.add(name)
        return frozenset(chosen)

    def looks_back(self, layer: str) -> int:
        """How many steps before the last one a step needs a layer's ties for: 0 for the last alone, -1 for none."""
        events, memory = [kind for kind, name in self.usage.events if name == layer], self.usage.read.get(layer, 0)
        return -1 if layer in self.streamed and events[0] == "resimulate" and not memory else memory

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the people, the layers and the traced code, which is the same in any process."""
        names = repr((self.definition.labels, self.stocks, self.flows, list(self.dynamics)))
        return digest(self.traced, names, self.definition.columns, self.definition.variables, self.dynamics)


def digest(traced: Any, *more: Any) -> str:
    """A hash of traced code and of further arrays, which is the same in any process."""
    hashed = hashlib.sha256(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", str(traced)).encode())
    for leaf in jax.tree.leaves((traced.consts, more)):
        hashed.update(np.ascontiguousarray(leaf).tobytes())
    return hashed.hexdigest()


def discover(definition: Definition, params: Mapping[str, np.ndarray]) -> Discovery:
    """Trace the model until what it does agrees with what was assumed. Settles the types in `definition`."""
    size = people = definition.population.size
    _type_drawn_attributes(definition, params)
    while True:
        found = _trace(definition, params, people)
        for name in found.usage.fractional:
            held = definition.columns if name in definition.columns else definition.variables
            held[name] = held[name].astype(np.float32)
        if found.usage.arrivals and people == size:
            people = math.ceil((size + 2.5 * math.sqrt(size) + size / 200) / slots.WORD) * slots.WORD
        elif not found.usage.fractional:
            break
    mistakes.require_repeatable(found.traced, _trace(definition, params, people).traced)
    # Shorter arrays could be the package's own blocks.
    mistakes.refuse_silent_slips(found.traced, people if found.open and people > 256 else None)
    _check(found)
    return found


def _tracer(definition: Definition, people: int, usage: Usage) -> Stepper:
    capacities = {"people": people} | {f"{name}/ties": slots.WORD for name in definition.layers}
    plan = Plan(definition.labels, definition.newcomers, definition.layers, {}, frozenset(), capacities, (), False)
    return Stepper(definition, plan, usage)


def _type_drawn_attributes(definition: Definition, params: Mapping[str, np.ndarray]) -> None:
    """An attribute that starts as a function takes its type, or its levels, from what the function returns."""
    size = definition.population.size
    for name, draw in definition.drawn.items():

        def first_value(columns: Any, params: Any, time: Any, name: str = name, draw: Any = draw) -> Any:
            stepper = _tracer(definition, size, Usage())
            moment = Moment(Stream.from_seed(0), time, params, Faults())
            with mistakes.explained(f"attribute {name}"):
                value = draw(stepper.view(stepper.blank(columns, {}, timed=True), moment, starting=True))
                if isinstance(value, Levels):
                    definition.labels[name] = value.levels
                    return value.codes
                return jnp.asarray(value)

        kind = jax.eval_shape(first_value, definition.columns, params, np.int32(1)).dtype.kind
        definition.columns[name] = np.zeros(size, {"b": np.bool_, "f": np.float32}.get(kind, np.int32))


def _trace(definition: Definition, params: Mapping[str, np.ndarray], people: int) -> Discovery:
    usage, names, at_start = Usage(), list[tuple[str, ...]](), set[str]()
    stepper = _tracer(definition, people, usage)

    def both(columns: Any, params: Any, stream: Stream, time: Any) -> Any:
        moment = Moment(stream, time, params, Faults())
        first = stepper.start(stepper.blank(columns, {}, timed=True), moment)
        usage.events.clear()
        at_start.update(usage.params)
        usage.params.clear()
        sim = stepper.step(first._world, moment)
        stocks, flows = stepper.outputs(sim), {**first._flows, **sim._flows}
        names.extend(tuple(column.name for column in each) for each in (stocks, flows))
        return sim._world, list(stocks.values()), list(flows.values())

    traced = jax.make_jaxpr(both)(definition.columns, params, Stream.from_seed(0), np.int32(1))
    return Discovery(definition, usage, people, at_start - usage.params, names[0], names[1], traced)


def _check(found: Discovery) -> None:
    for name, layer in found.definition.layers.items():
        if layer._resimulated and ("resimulate", name) not in found.usage.events:
            raise ValueError(f"Layer {name!r} is never resimulated. Put resimulate() in `processes`, where it belongs.")
    outputs = [*RESERVED_OUTPUTS, *found.stocks, *found.flows]
    repeated = {name for name in outputs if outputs.count(name) > 1}
    if repeated:
        raise ValueError(f"The output name {checks.listing(repeated)} is taken. Choose another.")
