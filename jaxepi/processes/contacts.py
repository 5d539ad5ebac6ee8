"""A state's layers: advancing them, and reading their ties."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import put, take
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.pairsets import Pairs
from jaxepi.network.sampling.proposal import Source

if TYPE_CHECKING:
    from jaxepi.processes.state import Process, State


def resimulate(layers: str | Iterable[str] | None = None) -> Process:
    """The process that moves layers on by a step: ties form and dissolve. All layers by default.

    Among a model's `initial` processes it draws the first network, which is otherwise drawn after them all.
    """
    chosen = None if layers is None else checks.names(layers)

    def network(sim: State) -> State:
        for name in named(sim, chosen):
            if sim._context.starting or sim._context.plan.layers[name]._resimulated:
                if name in sim._advanced and not sim._context.starting:
                    raise ValueError(f"Layer {name!r} is resimulated twice in a step.")
                sim._context.usage.events.append(("resimulate", name))
                sim = advance(sim, name)
        return sim

    network.__name__ = "resimulate" + (f" {', '.join(chosen)}" if chosen else "")
    return network


def named(sim: State, layers: str | Iterable[str] | None) -> tuple[str, ...]:
    """The checked names of some layers, or of all."""
    known = sim._context.plan.layers
    chosen = tuple(known) if layers is None else checks.names(layers)
    for name in chosen:
        checks.require_known("layer", name, known)
    return chosen


def stream_of(sim: State, name: str) -> Stream:
    """A layer's stream in this step. It does not depend on the process that draws from it."""
    return sim._context.step.named(f"layer {name}")


def faults_of(sim: State, name: str) -> Faults:
    """Where a layer reports."""
    return sim._context.faults.within(f"{name}/", f"In layer {name!r}: ")


def advance(sim: State, name: str, changed: jax.Array | None = None) -> State:
    """The state with a layer's ties at this step."""
    plan, ties, sources = sim._context.plan, dict(sim._world.ties), dict(sim._sources)
    if plan.dynamics:
        dynamics: Any = plan.dynamics[name]
        people, faults = sim._people(changed), faults_of(sim, name)
        room = {buffer: plan.capacities[f"{name}/{buffer}"] for buffer in dynamics.capacities() if name in ties}
        if name in plan.streamed and not sim._context.starting:
            sources[name] = Source(dynamics.independent, people, faults)
        if name in ties and sim._context.starting and changed is None:
            ties[name] = dynamics.start(stream_of(sim, name), people, room, faults)
        elif name in ties:
            ties[name] = dynamics.advance(stream_of(sim, name), people, ties[name], sim.time, room, faults)
    return sim._with(ties=ties, _sources=sources, _advanced=sim._advanced | {name})


def follow(before: State, sim: State) -> State:
    """Bring the layers that follow their people up to date, after a process took `before` to `sim`."""
    old, new = before._world, sim._world
    for name, layer in sim._context.plan.layers.items():
        if layer._resimulated or (sim._context.starting and name not in sim._advanced):
            continue
        # Identity tells, while tracing, which arrays the process can have changed.
        pairs = [(old.ids, new.ids)] + [(old.columns[each], new.columns[each]) for each in layer._attributes]
        differences = [was != now for was, now in pairs if was is not now]
        if differences:
            sim = advance(sim, name, new.active & jnp.stack(differences).any(0))
    return sim


def current(sim: State, name: str, within: int = 0) -> Pairs:
    """A layer's ties as they stand, and those of `within` steps before."""
    if sim._context.starting and name not in sim._advanced:
        raise ValueError(f"Layer {name!r} has no ties yet. Put resimulate({name!r}) before this in `initial`.")
    is_current = name in sim._advanced or not sim._context.plan.layers[name]._resimulated
    return pairsets.present(sim._world.ties[name], sim.time - (0 if is_current else 1) - within)


def degree(sim: State, layers: str | Iterable[str] | None) -> jax.Array:
    """`State.degree`."""
    total = jnp.zeros(sim.ids.shape, jnp.int32)
    return sum((pairsets.degrees(pairs, len(total)) for pairs in _read(sim, layers, 0)), total)


def count_neighbours(sim: State, mask: jax.Array, layers: str | Iterable[str] | None, within: int) -> jax.Array:
    """For each person, the ties now or in the last `within` steps that lead into the mask."""
    total = jnp.zeros(mask.shape, jnp.int32)
    for a, b, valid in _read(sim, layers, within):
        total = put(put(total, a, 1, valid & take(mask, b), "add"), b, 1, valid & take(mask, a), "add")
    return total


def _read(sim: State, layers: str | Iterable[str] | None, within: int) -> list[Pairs]:
    read, chosen = sim._context.usage.read, named(sim, layers)
    read.update({name: max(within, read.get(name, 0)) for name in chosen})
    sim._context.usage.events.extend(("read", name) for name in chosen)
    return [current(sim, name, within) for name in chosen]
