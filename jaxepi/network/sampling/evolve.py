"""Running a layer alone, for fitting and diagnostics."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.arrays import compiling, faults
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.random import Stream
from jaxepi.network import pairsets
from jaxepi.network.layer import Dynamics, People, Ties
from jaxepi.population import Population, encode, labels

Observer = Callable[[People, Ties, jax.Array, Ties], Any]

_SLOTS_A_BATCH = 60_000
_COMPILING = threading.Lock()


def evolve(
    dynamics: Dynamics, population: Population, observe: Observer, *, replicates: int, steps: int, seed: int
) -> Any:
    """`observe(people, ties, time, previous ties)` at times 1 to `steps`, as arrays (replicates, steps, ...).

    Compiled code is reused while `observe` is the same object and only coefficients change.
    """
    frame = population.to_frame()
    usable = [name for name in frame if not frame[name].isin([np.inf, -np.inf]).any() and frame[name].notna().all()]
    columns = {name: encode(population, name) for name in usable}
    active = np.ones(population.size, bool)
    levels = tuple(labels(population).items())
    capacities = dynamics.capacities()
    workers = compiling.cores()
    width = max(1, min(_SLOTS_A_BATCH // (len(active) + capacities["ties"]), 32, -(-replicates // workers)))
    width = 2 ** (width.bit_length() - 1)

    def batch(first: int) -> Any:
        nonlocal capacities
        while True:
            room = capacities
            arguments = (dynamics, Stream.from_seed(seed), active, columns, np.arange(first, first + width))
            with _COMPILING:
                run = _compiled(observe, steps, tuple(room.items()), levels, *_shapes(arguments))
            seen, reports = jax.device_get(run(*arguments))
            needs, error = faults.worst(reports)
            if (larger := faults.grown(room, needs)) is None:
                if error:
                    raise ValueError(error)
                return seen
            capacities = {name: max(length, capacities[name]) for name, length in larger.items()}

    with ThreadPoolExecutor(workers) as pool:
        batches = list(pool.map(batch, range(0, replicates, width)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *batches)


def _shapes(arguments: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda same: same, arguments))
    return structure, tuple(leaves)


@lru_cache(maxsize=16)
def _compiled(observe: Observer, steps: int, room: Any, levels: Any, structure: Any, shapes: Any) -> Callable[..., Any]:
    capacities = dict(room)

    def run(dynamics: Dynamics, root: Stream, active: jax.Array, columns: Any, replicate: jax.Array) -> Any:
        people = People(active, columns, dict(levels), jnp.arange(len(active), dtype=jnp.int32))

        def step(previous: Ties, time: jax.Array, first: bool = False) -> tuple[Ties, Any]:
            stream, found = root.at(replicate).at(time), Faults()
            if first:
                ties = dynamics.start(stream, people, capacities, found)
            else:
                ties = dynamics.advance(stream, people, previous, time, capacities, found)
            return ties, (observe(people, ties, time, previous), found.report())

        ties, (seen, report) = step(pairsets.no_ties(capacities["ties"]), jnp.int32(1), first=True)
        seen, reports = jax.tree.map(lambda x: jnp.asarray(x)[None], seen), [report]
        if steps > 1:
            later, report = lax.scan(step, ties, jnp.arange(2, steps + 1, dtype=jnp.int32))[1]
            seen, reports = jax.tree.map(lambda *both: jnp.concatenate(both), seen, later), [*reports, report]
        return seen, reports

    batched = jax.jit(jax.vmap(run, in_axes=(None, None, None, None, 0)), compiler_options=compiling.options())
    return batched.lower(*jax.tree.unflatten(structure, shapes)).compile()
