"""One replicate's start and one of its steps, as pure functions of its world and its inputs."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxepi.arrays.faults import Faults
from jaxepi.engine import tracing_errors
from jaxepi.engine.definition import Definition
from jaxepi.jax_internals import get_opaque_trace_state
from jaxepi.network import pairsets
from jaxepi.network.layer import FORMED, NEVER, TieSlots
from jaxepi.processes import immunity, infections, moving, on_demand, tallies
from jaxepi.processes.context import InfectionLog, PeopleChanges, ProcessCall, ProcessLog, StepContext
from jaxepi.processes.resimulation import resimulate
from jaxepi.processes.setup import Setup, Usage
from jaxepi.processes.state import Process, State, context_of
from jaxepi.processes.tallies import Amounts, Column
from jaxepi.processes.world import SUSPENDED, Inputs, World, clock_of, switch_of

ENDED = "ended"
"""The output that says whether a replicate has met the model's `stop_when`."""

_OVER = "_ended"


def blank(
    definition: Definition, capacities: Mapping[str, int], usage: Usage, *, complete: bool, traced: Iterable[str] = ()
) -> World:
    """The world before the initial processes, on the host: the population in the first slots, and no ties.

    A `complete` world also records when people entered each state and when each tie formed, even if this model reads
    neither. A model that continues from its checkpoint may read them. The layers in `traced` are drawn on demand.
    """
    size, slot = definition.population.size, np.arange(capacities["people"], dtype=np.int32)
    columns = {name: np.pad(column, (0, len(slot) - size), "edge") for name, column in definition.columns.items()}
    columns |= {name: np.zeros_like(slot) for name in usage.people.hidden}
    columns |= {name: np.ones_like(slot) for name in map(clock_of, definition.diseases) if complete or name in columns}
    variables = definition.variables | ({_OVER: np.zeros((), bool)} if definition.stop_when else {})
    variables |= {switch_of(name): np.array(NEVER, np.int32) for name in definition.layers_on}
    for name in traced:
        asked, keys = on_demand.memory_of(name, usage.layers.questions.get(name, []))
        columns, variables = columns | {key: np.zeros(len(slot), kind) for key, kind in asked.items()}, variables | keys
    ties: dict[str, TieSlots] = {}
    past: dict[str, TieSlots] = {}
    for name in definition.layers:
        types: dict[str, DTypeLike] = {key: each.dtype for key, each in definition.tie_attributes.get(name, {}).items()}
        types |= {SUSPENDED: bool} if (name, SUSPENDED) in usage.layers.columns else {}
        # New ties are told from old ones by the time at which they formed.
        if types or complete or (name, FORMED) in usage.layers.columns or f"{name}/past" in capacities:
            types[FORMED] = np.int32
        if f"{name}/ties" in capacities:
            ties[name] = pairsets.no_ties(capacities[f"{name}/ties"], types=types)
        if f"{name}/past" in capacities:
            kept = [
                key for key in types if complete or key in (FORMED, SUSPENDED) or (name, key) in usage.layers.remembered
            ]
            past[name] = pairsets.no_ties(capacities[f"{name}/past"], types={key: types[key] for key in kept})
    ids = np.where(slot < size, slot, -1)
    parts: Any = (np.int32(1), slot < size, ids, columns, variables, ties, past, np.int32(size))
    return World(*parts)


@dataclass(frozen=True)
class Stepper:
    """Runs a model's processes under a `Setup`, and records in `usage` what they read and write."""

    definition: Definition
    setup: Setup
    usage: Usage

    def init(self, world: World, inputs: Inputs) -> StepContext:
        """Time 1: the attributes' starting values, the initial processes, and the networks that those left undrawn."""
        ctx = self.begun(world, inputs, starting=True)
        for name, draw in self.definition.drawn.items():
            ctx = _run(ctx, f"attribute {name}", functools.partial(_drawn, name, draw))
        ctx = self._switched(ctx)
        for name, process in self.definition.initial.items():
            ctx = _run(ctx, name, process)
        undrawn = [name for name in ctx.model.rules if name not in ctx.layers.advanced]
        return self._closed(_run(ctx, "the first networks", resimulate(undrawn)))

    def step(self, world: World, inputs: Inputs) -> StepContext:
        """A later time: the processes, in order."""
        ctx = self.begun(world, inputs, starting=False)
        ctx = replace(
            ctx, infections=InfectionLog(noted={x: (world.columns[x], world.active) for x in ctx.model.diseases})
        )
        if self.definition.stop_when:
            # A replicate that is over may share its batch with others, so its processes still run but do nothing.
            ctx = replace(ctx.calling(due=(going := ~world.variables[_OVER])), faults=ctx.faults.when(going))
        ctx = self._switched(ctx)
        for name, process in self.definition.processes.items():
            ctx = infections.noted(_run(ctx, name, process), departures=False)
        return self._closed(ctx.calling(due=None))

    def _switched(self, ctx: StepContext) -> StepContext:
        for name, on in self.definition.layers_on.items():
            with tracing_errors.explained(label := f"the switch of {name}"):
                ctx = moving.switched(ctx.of(label), name, on)
        return ctx

    def _closed(self, ctx: StepContext) -> StepContext:
        """The end of a step, at which a replicate may be over."""
        if self.definition.stop_when:
            with tracing_errors.explained("stop_when"):
                over = jnp.asarray(self.definition.stop_when(State(ctx.of("stop_when"))))
                if over.shape or over.dtype != bool:
                    raise TypeError("it must give one True or False, as sim.count(mask) == 0 does.")
            ctx = ctx.changed(variables=ctx.world.variables | {_OVER: ctx.world.variables[_OVER] | over})
        return infections.noted(immunity.noted(ctx))

    def outputs(self, ctx: StepContext) -> Amounts:
        """The counts and the model's own outputs, at the end of a step."""
        counts = self.definition.counts.items()
        usual: dict[str, Any] = {name: tallies.count(state, disease=disease) for name, (disease, state) in counts}
        mine = self.definition.outputs
        # An output named like a count, such as `i_num` over several states, is listed among the counts.
        wanted = usual | {name: output for name, output in mine.items() if name.endswith("_num")}
        wanted |= {"num": tallies.count()} | mine
        found: Amounts = {}
        # An output that is split by an attribute adds columns for its levels, and leaves the count of its name.
        split = [(name, each) for name, each in usual.items() if getattr(mine.get(name), "by", None) is not None]
        for name, output in [*split, *wanted.items()]:
            with tracing_errors.explained(f"output {name}"):
                own = ctx.of(f"output {name}")
                found |= tallies.measure(State(own), own, name, output)
        if self.definition.stop_when:
            if Column(ENDED) in found:
                raise ValueError(f"The output name {ENDED!r} is taken in a model with stop_when. Choose another.")
            found[Column(ENDED)] = (ctx.world.variables[_OVER].astype(jnp.int32),)
        return found

    def begun(self, world: World, inputs: Inputs, *, starting: bool) -> StepContext:
        """The `StepContext` at the beginning of a step, before any process has run."""
        model, call = self.definition.declarations, ProcessCall(ProcessLog(), get_opaque_trace_state())
        changes = PeopleChanges(world, exposed=None if starting else world)
        return StepContext(model, self.setup, self.usage, inputs, Faults(), starting, world, changes, call)


def _drawn(name: str, draw: Any, sim: State) -> State:
    return sim.set(**{name: draw(sim)})


def _run(ctx: StepContext, name: str, process: Process) -> StepContext:
    before = ctx.of(name)
    with tracing_errors.explained(name):
        after = process(State(before))
        tracing_errors.require_latest(after, before)
        return moving.follow(before.world, context_of(after))
