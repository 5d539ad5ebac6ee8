"""A state's layers: advancing them, and reading their ties."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp

from jaxepi import checks
from jaxepi.arrays.indexing import put, take
from jaxepi.network import pairsets
from jaxepi.network.moves import Move, moved
from jaxepi.network.pairsets import Pairs
from jaxepi.processes.turn import PRESENT, Turn, World


def named(turn: Turn, layers: str | Iterable[str] | None) -> tuple[str, ...]:
    """The checked names of some layers, or of all."""
    chosen = tuple(turn.setup.rules) if layers is None else checks.names(layers)
    for name in chosen:
        checks.require_known("layer", name, turn.setup.rules)
    return chosen


def move(turn: Turn, name: str, how: Move, changed: jax.Array | None = None) -> Turn:
    """Bring a layer's ties to this step."""
    (stream, _, movers), setup = turn.inputs, turn.setup
    people, ties = turn.people(setup.rules[name].attributes, changed), dict(turn.world.ties)
    if name in movers and name in ties:
        time, capacities = turn.world.time, setup.capacities
        ties[name] = moved(how, name, movers[name], stream, people, ties[name], time, capacities, turn.faults)
    drawn_among = {**turn.drawn_among, name: people} if name in setup.unbuilt and how == "advance" else turn.drawn_among
    return turn.changed(ties=ties, drawn_among=drawn_among, advanced=turn.advanced | {name})


def follow(old: World, turn: Turn) -> Turn:
    """Bring the layers that follow their people up to date, after a process has changed the world from `old`."""
    new = turn.world
    for name, rule in turn.setup.rules.items():
        if rule.resimulated or (turn.starting and name not in turn.advanced):
            continue
        # Identity tells, while tracing, which arrays the process can have changed.
        pairs = [(old.ids, new.ids)] + [(old.columns[each], new.columns[each]) for each in rule.attributes]
        if differences := [was != now for was, now in pairs if was is not now]:
            turn = move(turn, name, "advance", new.active & functools.reduce(operator.or_, differences))
    return turn


def current(turn: Turn, name: str, within: int = 0) -> Pairs:
    """A layer's ties as they stand, and those of `within` steps before."""
    if turn.starting and name not in turn.advanced:
        raise ValueError(f"Layer {name!r} has no ties yet. Put resimulate({name!r}) before this in `initial`.")
    is_current = name in turn.advanced or not turn.setup.rules[name].resimulated
    back = within + (not is_current)
    return pairsets.present(turn.world.ties[name], turn.world.time - back if back else turn.world.time)


def degree(turn: Turn, layers: str | Iterable[str] | None) -> jax.Array:
    """`State.degree`."""
    with jax.named_scope(PRESENT):
        total = jnp.zeros(turn.world.ids.shape, jnp.int32)
        return sum((pairsets.degrees(pairs, len(total)) for pairs in _read(turn, layers, 0)), total)


def count_neighbours(turn: Turn, mask: jax.Array, layers: str | Iterable[str] | None, within: int) -> jax.Array:
    """For each person, the ties now or in the last `within` steps that lead into the mask."""
    with jax.named_scope(PRESENT):
        total = jnp.zeros(mask.shape, jnp.int32)
        for a, b, valid in _read(turn, layers, within):
            total = put(put(total, a, 1, valid & take(mask, b), "add"), b, 1, valid & take(mask, a), "add")
        return total


def _read(turn: Turn, layers: str | Iterable[str] | None, within: int) -> list[Pairs]:
    read, chosen = turn.usage.read, named(turn, layers)
    read.update({name: max(within, read.get(name, 0)) for name in chosen})
    turn.usage.events.extend(("read", name) for name in chosen)
    return [current(turn, name, within) for name in chosen]
