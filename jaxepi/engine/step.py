"""One replicate's start and one of its steps, as pure functions of its world and its inputs."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.arrays.faults import Faults
from jaxepi.engine import mistakes
from jaxepi.engine.definition import Definition
from jaxepi.network import pairsets
from jaxepi.network.layer import FORMED, TieSlots
from jaxepi.processes import infections, moving, on_demand, tallies
from jaxepi.processes.resimulation import resimulate
from jaxepi.processes.setup import Setup, Usage
from jaxepi.processes.state import Process, State, turn_of
from jaxepi.processes.tallies import Amount, Column
from jaxepi.processes.turn import SUSPENDED, Inputs, Turn, World, clock_of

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
    columns |= {name: np.zeros_like(slot) for name in usage.hidden}
    columns |= {name: np.ones_like(slot) for name in map(clock_of, definition.diseases) if complete or name in columns}
    variables = definition.variables | ({_OVER: np.zeros((), bool)} if definition.stop_when else {})
    for name in traced:
        asked, keys = on_demand.memory_of(name, usage.questions.get(name, []))
        columns, variables = columns | {key: np.zeros(len(slot), kind) for key, kind in asked.items()}, variables | keys
    ties: dict[str, TieSlots] = {}
    past: dict[str, TieSlots] = {}
    for name in definition.layers:
        types = {key: each.dtype for key, each in definition.tie_attributes.get(name, {}).items()}
        types |= {SUSPENDED: bool} if (name, SUSPENDED) in usage.tie_columns else {}
        # New ties are told from old ones by the time at which they formed.
        if types or complete or (name, FORMED) in usage.tie_columns or f"{name}/past" in capacities:
            types[FORMED] = np.int32
        if f"{name}/ties" in capacities:
            ties[name] = pairsets.no_ties(capacities[f"{name}/ties"], types=types)
        if f"{name}/past" in capacities:
            kept = [key for key in types if complete or key in (FORMED, SUSPENDED) or (name, key) in usage.remembered]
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

    def init(self, world: World, inputs: Inputs) -> Turn:
        """Time 1: the attributes' starting values, the initial processes, and the networks that those left undrawn."""
        turn = self.begun(world, inputs, starting=True)
        for name, draw in self.definition.drawn.items():
            turn = _run(turn, f"attribute {name}", functools.partial(_drawn, name, draw))
        for name, process in self.definition.initial.items():
            turn = _run(turn, name, process)
        undrawn = [name for name in self.setup.rules if name not in turn.advanced]
        return self._closed(_run(turn, "the first networks", resimulate(undrawn)))

    def step(self, world: World, inputs: Inputs) -> Turn:
        """A later time: the processes, in order."""
        turn = self.begun(world, inputs, starting=False)
        turn = replace(turn, noted={name: (world.columns[name], world.active) for name in self.setup.diseases})
        if self.definition.stop_when:
            # A replicate that is over may share its batch with others, so its processes still run but do nothing.
            turn = replace(turn, due=(going := ~world.variables[_OVER]), faults=turn.faults.when(going))
        for name, process in self.definition.processes.items():
            turn = infections.noted(_run(turn, name, process), departures=False)
        return self._closed(replace(turn, due=None))

    def _closed(self, turn: Turn) -> Turn:
        """The end of a step, at which a replicate may be over."""
        if self.definition.stop_when:
            with mistakes.explained("stop_when"):
                over = jnp.asarray(self.definition.stop_when(State(turn.of("stop_when"))))
                if over.shape or over.dtype != bool:
                    raise TypeError("it must give one True or False, as sim.count(mask) == 0 does.")
            turn = turn.changed(variables=turn.world.variables | {_OVER: turn.world.variables[_OVER] | over})
        return infections.noted(turn)

    def outputs(self, turn: Turn) -> dict[Column, Amount]:
        """The counts and the model's own outputs, at the end of a step."""
        counts = self.definition.counts.items()
        usual: dict[str, Any] = {name: tallies.count(state, disease=disease) for name, (disease, state) in counts}
        own = self.definition.outputs
        # An output named like a count, such as `i_num` over several states, is listed among the counts.
        wanted = usual | {name: output for name, output in own.items() if name.endswith("_num")}
        wanted |= {"num": tallies.count()} | own
        found: dict[Column, Amount] = {}
        # An output that is split by an attribute adds columns for its levels, and leaves the count of its name.
        split = [(name, each) for name, each in usual.items() if getattr(own.get(name), "by", None) is not None]
        for name, output in [*split, *wanted.items()]:
            with mistakes.explained(f"output {name}"):
                own_turn = turn.of(f"output {name}")
                found |= tallies.measure(State(own_turn), own_turn, name, output)
        if self.definition.stop_when:
            if Column(ENDED) in found:
                raise ValueError(f"The output name {ENDED!r} is taken in a model with stop_when. Choose another.")
            found[Column(ENDED)] = (turn.world.variables[_OVER].astype(jnp.int32),)
        return found

    def begun(self, world: World, inputs: Inputs, *, starting: bool) -> Turn:
        """The `Turn` at the beginning of a step, before any process has run."""
        return Turn(self.setup, self.usage, inputs, Faults(), starting, world, world)


def _drawn(name: str, draw: Any, sim: State) -> State:
    return sim.set(**{name: draw(sim)})


def _run(turn: Turn, name: str, process: Process) -> Turn:
    before = turn.of(name)
    with mistakes.explained(name):
        after = process(State(before))
        mistakes.require_latest(after, before)
        return moving.follow(before.world, turn_of(after))
