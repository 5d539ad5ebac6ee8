"""The worlds of many runs between two legs, from which later runs can branch.

On a CPU they are NumPy arrays, which need no compiling to be joined and reordered. Otherwise they stay on a device.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.arrays.devices import is_accelerator
from jaxepi.compiling.program import Capacities, Program
from jaxepi.processes.world import World


class Worlds(NamedTuple):
    """The worlds of some `runs` at the end of step `time`. An array has `rows` rows, or one that all the runs share."""

    world: World
    time: int
    capacities: Capacities
    runs: int
    rows: int

    def of(self, runs: np.ndarray, device: jax.Device) -> World:
        """The world of a batch of these runs, for a device."""
        if not is_accelerator(device):
            return taken(self.world, runs)
        return jax.device_put(_taken_on_device(self.world, runs.astype(np.int32)), device)


def taken(world: World, rows: np.ndarray) -> World:
    """Some runs' worlds."""
    return jax.tree.map(lambda x: x.take(rows, 0, mode="clip") if len(x) > 1 else x, world)


_taken_on_device = jax.jit(taken)


def joined(batches: Sequence[Worlds], program: Program, device: jax.Device) -> Worlds:
    """The worlds of some batches as one, with capacities that are enough for them all."""
    needs = {name: max(each.capacities[name] for each in batches) for name in program.capacities}
    capacities = program.holding(batches[0].capacities, needs, needs)[0]
    worlds = [
        each.world
        if each.capacities == capacities
        else program.resized(jax.tree.map(np.asarray, each.world), capacities)
        for each in batches
    ]
    xp, placed = (jnp, functools.partial(jax.device_put, device=device)) if is_accelerator(device) else (np, np.asarray)

    def join(*arrays: np.ndarray) -> np.ndarray:
        # In a batch of one, an array that is shared cannot be told from one that is not.
        if all(len(x) < each.rows for x, each in zip(arrays, batches, strict=True)):
            return placed(arrays[0])
        parts = [(placed(x), each.runs) for x, each in zip(arrays, batches, strict=True)]
        return xp.concatenate([x[:runs] if len(x) >= runs else x.repeat(runs, 0) for x, runs in parts])

    runs = sum(each.runs for each in batches)
    return Worlds(jax.tree.map(join, *worlds), batches[0].time, capacities, runs, runs)
