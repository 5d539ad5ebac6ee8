"""Recording tie spells and people's attributes, on the device. The transmission process logs its own table."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays import log
from jaxepi.arrays.faults import room_for
from jaxepi.arrays.indexing import take
from jaxepi.arrays.log import Log
from jaxepi.engine.definition import Definition
from jaxepi.engine.jobs import Request
from jaxepi.processes.context import World
from jaxepi.processes.spread import TRANSMISSION_COLUMNS

_TIE_EVENT = {**dict.fromkeys(("time", "layer", "a", "b"), jnp.int32), "on": jnp.bool_}


def capacities(request: Request, room: Mapping[str, int]) -> dict[str, int]:
    """First guesses at the length of each requested log, from the other buffers' lengths."""
    steps = request.last - request.first + 1
    layers = [name.removesuffix("/ties") for name in room if name.endswith("/ties")]
    turnover = sum(room.get(f"{name}/new", room.get(f"{name}/cross-section/new", 0)) for name in layers)
    guesses = {
        "transmissions": 2 * room["people"],
        "spells": sum(room[f"{name}/ties"] for name in layers) + 2 * steps * turnover,
        "people": room["people"] * len(request.people_at),
    }
    return {f"log/{name}": room_for(guesses[name]) for name in request.histories}


def empty(definition: Definition, request: Request, room: Mapping[str, int]) -> dict[str, Log]:
    """The requested logs, with no rows."""
    people = {"time": jnp.int32, "id": jnp.int32} | {name: each.dtype for name, each in definition.columns.items()}
    columns: dict[str, Any] = {"transmissions": TRANSMISSION_COLUMNS, "spells": _TIE_EVENT, "people": people}
    return {name: log.empty(columns[name], room[f"log/{name}"]) for name in request.histories}


def record(request: Request, layers: tuple[str, ...], before: World | None, world: World, time: jax.Array) -> World:
    """Log the end of a step. Without the world of the step `before`, every tie is logged as starting."""
    logs = dict(world.logs)
    if "people" in logs:
        columns = {"id": world.ids, **world.columns}

        def people(slot: jax.Array) -> dict[str, Any]:
            return {name: take(column, slot) for name, column in columns.items()} | {"time": time}

        due = (np.array(request.people_at, np.int32) == time).any()
        logs["people"] = log.append(logs["people"], world.active & due, people)
    if "spells" in logs:
        for number, name in enumerate(layers):
            now = _by_id(world, name, time)
            was = (*now[:2], jnp.zeros_like(now[2])) if before is None else _by_id(before, name, time - 1)
            kept = now[2] & was[2] & (now[0] == was[0]) & (now[1] == was[1])
            for on, (a, b, present) in ((False, was), (True, now)):

                def ties(slot: jax.Array, a: Any = a, b: Any = b, on: bool = on, layer: int = number) -> dict[str, Any]:
                    return {"time": time, "layer": layer, "a": take(a, slot), "b": take(b, slot), "on": on}

                logs["spells"] = log.append(logs["spells"], present & ~kept, ties)
    return world._replace(logs=logs)


def _by_id(world: World, layer: str, time: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    ties = world.ties[layer]
    a, b = take(world.ids, ties.a), take(world.ids, ties.b)
    return jnp.minimum(a, b), jnp.maximum(a, b), ties.end > time
