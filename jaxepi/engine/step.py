"""One replicate's start and one of its steps, as pure functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import iota
from jaxepi.arrays.log import Log
from jaxepi.arrays.random import Stream
from jaxepi.engine import mistakes
from jaxepi.engine.definition import Definition
from jaxepi.network import pairsets
from jaxepi.processes import contacts, tallies
from jaxepi.processes.context import ENTERED, Context, Parameters, Plan, Usage, World
from jaxepi.processes.state import Process, State
from jaxepi.processes.tallies import Amount, Column


class Moment(NamedTuple):
    """What a step is given besides the world."""

    replicate: Stream
    time: jax.Array
    params: Mapping[str, jax.Array]
    faults: Faults


@dataclass(frozen=True)
class Stepper:
    """A model's processes under a plan. What they do is noted in `usage`."""

    definition: Definition
    plan: Plan
    usage: Usage

    def blank(self, columns: Mapping[str, jax.Array], logs: dict[str, Log], timed: bool) -> World:
        """The world before the initial processes: the population in the first slots, and no ties."""
        size, capacities = self.definition.population.size, self.plan.capacities
        slot = iota(capacities["people"])
        columns = {name: jnp.pad(column, (0, len(slot) - size), "edge") for name, column in columns.items()}
        if timed:
            columns[ENTERED] = jnp.ones_like(slot)
        built = [name for name in self.plan.layers if f"{name}/ties" in capacities]
        ties = {name: pairsets.no_ties(capacities[f"{name}/ties"]) for name in built}
        variables = {name: jnp.asarray(value) for name, value in self.definition.variables.items()}
        ids = jnp.where(slot < size, slot, -1)
        return World(slot < size, ids, columns, variables, ties, jnp.int32(size), jnp.int32(0), logs)

    def start(self, world: World, moment: Moment) -> State:
        """Time 1: the attributes' starting values, the initial processes, and the networks that those left undrawn."""
        sim = self.view(world, moment, starting=True)
        for name, draw in self.definition.drawn.items():
            sim = self.run(sim, f"attribute {name}", lambda sim, name=name, draw=draw: sim.set(**{name: draw(sim)}))
        for name, process in self.definition.initial.items():
            sim = self.run(sim, name, process)
        undrawn = [name for name in self.plan.layers if name not in sim._advanced]
        return self.run(sim, "the first networks", contacts.resimulate(undrawn))

    def step(self, world: World, moment: Moment) -> State:
        """A later time: the processes, in order."""
        sim = self.view(world, moment, starting=False)
        for name, process in self.definition.processes.items():
            sim = self.run(sim, name, process)
        return sim

    def outputs(self, sim: State) -> dict[Column, Amount]:
        """The counts and the model's own outputs, at the end of a step."""
        wanted: dict[str, Any] = {f"{state}_num": tallies.count(state) for state in self.definition.states}
        own = self.definition.outputs
        # An output named like a count, such as `i_num` over several states, stands with the counts.
        wanted |= {name: output for name, output in own.items() if name.endswith("_num")}
        wanted |= {"num": tallies.count()} | own
        found: dict[Column, Amount] = {}
        for name, output in wanted.items():
            with mistakes.explained(f"output {name}"):
                found |= tallies.measure(self._turn(sim, f"output {name}"), name, output)
        return found

    def view(self, world: World, moment: Moment, starting: bool) -> State:
        """The world as processes see it."""
        stream = moment.replicate.at(moment.time)
        params = Parameters(moment.params, self.usage.params)
        return State(world, Context(self.plan, self.usage, params, moment.time, stream, moment.faults, starting))

    def run(self, sim: State, name: str, process: Process | Callable[..., State]) -> State:
        """One process's turn."""
        before = self._turn(sim, name)
        with mistakes.explained(name):
            after = process(before)
            mistakes.require_latest(after, before._context)
            return contacts.follow(before, after)

    @staticmethod
    def _turn(sim: State, name: str) -> State:
        turn = sim._with()
        turn._context, turn._updates = replace(sim._context, process=name, draws=0, updates=0), 0
        return turn
